"""Groups in which an arm has no events. Its residuals are then all alike, and show no error."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._warnings import warn
from .dataset import Dataset

_UNSEEN = 2  # events, and as many others, that Agresti and Coull's interval adds to the rows


def unseen_errors(data: Dataset, arm: int, codes: np.ndarray, count: int) -> np.ndarray:
    """For each of ``count`` groups, an error for the arm's mean if all its outcomes are the same.

    It is J sqrt(p (1 - p) / (n + 4)), for p = 2 / (n + 4), the n effective rows, and the root mean
    square J of an event's size in the whole table. It is 0 for the other groups.
    """
    y, inside = data.outcomes, (data.essentials["arm"].to_numpy() == arm) & (codes >= 0)
    ends = pd.Series(y[inside]).groupby(codes[inside]).agg(["min", "max"])
    errors = np.zeros(count)
    for value, alike in ends[ends["min"] == ends["max"]].groupby("min"):
        events, at = y[y != value] - value, alike.index.to_numpy()
        sums, squares = (np.bincount(codes[inside], data.weight[inside] ** k)[at] for k in (1, 2))
        rows = sums**2 / squares + 2 * _UNSEEN
        size = np.sqrt(np.mean(events**2)) if len(events) else data.schema.outcome.range
        errors[at] = size * np.sqrt(_UNSEEN * (rows - _UNSEEN) / rows**3)
    return errors


def without_events(data: Dataset, arm: int, codes: np.ndarray, count: int) -> np.ndarray:
    """Which groups have one outcome in all their rows of the arm and the baseline."""
    inside = np.isin(data.essentials["arm"], [0, arm]) & (codes >= 0)
    ends = pd.Series(data.outcomes[inside]).groupby(codes[inside]).agg(["min", "max"])
    return (ends["min"] == ends["max"]).reindex(range(count), fill_value=False).to_numpy()


def warn_of_no_events(where: str, is_allowed_for: bool) -> None:
    errors = "allows for events that it missed" if is_allowed_for else "is far too narrow"
    warn(
        f"The rows of {where} have no events: the outcome is the same in all. That does not show "
        f"that there is no effect, and the interval {errors}. Widen the groups or the subset."
    )
