"""Installed by econml-krrcate, so that DoWhy finds `cate_subset_refuter`."""

from dowhy_integration import CateSubsetRefuter

__all__ = ["CateSubsetRefuter"]
