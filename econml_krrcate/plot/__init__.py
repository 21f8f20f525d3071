"""Plots of a fit and its analysis. They need matplotlib, and each takes and returns an ``Axes``."""

from ._analysis import calibration, policy, ranking, sensitivity
from ._dose import dose_response
from ._fit import balance, importances, refutation, selection
from ._late import compliers, effect, groups

__all__ = [
    "balance",
    "calibration",
    "compliers",
    "dose_response",
    "effect",
    "groups",
    "importances",
    "policy",
    "ranking",
    "refutation",
    "selection",
    "sensitivity",
]
