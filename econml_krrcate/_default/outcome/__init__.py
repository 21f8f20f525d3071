"""What moves the outcome, and how noisy is it? Hands over features, and rows' precisions."""
