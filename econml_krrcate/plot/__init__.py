"""Plots of a fit and its analysis. They need matplotlib, and each takes and returns an ``Axes``."""

from ._analysis import calibration, policy, ranking, sensitivity
from ._fit import balance, importances, refutation, selection
from ._late import compliers, effect, groups

__all__ = [
    "balance",
    "calibration",
    "compliers",
    "effect",
    "groups",
    "importances",
    "policy",
    "ranking",
    "refutation",
    "selection",
    "sensitivity",
]
