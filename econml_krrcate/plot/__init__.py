"""Plots of a fit and its analysis. They need matplotlib, and each takes and returns an ``Axes``."""

from ._analysis import calibration, groups, policy, ranking, sensitivity
from ._fit import balance, effect, importances, refutation, selection

__all__ = [
    "balance",
    "calibration",
    "effect",
    "groups",
    "importances",
    "policy",
    "ranking",
    "refutation",
    "selection",
    "sensitivity",
]
