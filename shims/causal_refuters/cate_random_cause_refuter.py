"""Installed by econml-krrcate, so that DoWhy finds `cate_random_cause_refuter`."""

from dowhy_integration import CateRandomCauseRefuter

__all__ = ["CateRandomCauseRefuter"]
