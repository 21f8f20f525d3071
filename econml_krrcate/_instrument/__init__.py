"""KRRLate: three fits of KRRCate with the instrument as the arm, and what joins them."""
