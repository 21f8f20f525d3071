"""Censored times: complete each row's outcome from fitted hazards, and fit arms to that."""
