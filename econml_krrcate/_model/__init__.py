"""Runs a fit; the fitted model, prediction and saving."""
