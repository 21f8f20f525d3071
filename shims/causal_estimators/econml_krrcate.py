"""Installed by econml-krrcate, so that DoWhy finds `KRRCate().dowhy`."""

from dowhy_integration import EconmlKrrcate

__all__ = ["EconmlKrrcate"]
