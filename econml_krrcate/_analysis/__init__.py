"""Questions that follow a fit, and that need the rows again."""
