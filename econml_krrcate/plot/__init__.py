"""Plots of a fit and its analysis. They need matplotlib, and each takes and returns an ``Axes``."""

from ._analysis import calibration, groups, policy, ranking, sensitivity
from ._fit import balance, effect, importances, refutation, selection
from ._kinds import compliers, curves, dose_response, event_study

__all__ = [
    "balance",
    "calibration",
    "compliers",
    "curves",
    "dose_response",
    "effect",
    "event_study",
    "groups",
    "importances",
    "policy",
    "ranking",
    "refutation",
    "selection",
    "sensitivity",
]
