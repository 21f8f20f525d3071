"""The estimator that every kind of study shares. It knows no kind."""
