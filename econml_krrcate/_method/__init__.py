"""The estimator's mathematics, on encoded rows and a standardized outcome."""
