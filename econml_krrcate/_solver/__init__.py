"""Kernel ridge regression from sums over blocks of rows."""
