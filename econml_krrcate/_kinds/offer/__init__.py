"""KRRLate: three fits with the instrument as the arm, and what joins them."""
