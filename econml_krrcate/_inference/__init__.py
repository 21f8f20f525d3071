"""Averages, errors, bands, tests and overlap."""
