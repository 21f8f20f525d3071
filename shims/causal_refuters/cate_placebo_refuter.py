"""Installed by econml-krrcate, so that DoWhy finds `cate_placebo_refuter`."""

from dowhy_integration import CatePlaceboRefuter

__all__ = ["CatePlaceboRefuter"]
