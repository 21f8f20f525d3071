"""Groups in which an arm has no events. Its residuals are then all alike, and show no error."""

from __future__ import annotations

import numpy as np

from .._warnings import warn
from .dataset import Dataset

_UNSEEN = 2  # events, and as many others, that Agresti and Coull's interval adds to the rows


def _lone_outcomes(data: Dataset, arms: list[int], codes: np.ndarray, count: int) -> np.ndarray:
    """Each group's outcome in these arms, or NaN if it has several."""
    inside = np.isin(data.essentials["arm"].to_numpy(), arms) & (codes >= 0)
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, codes[inside], data.outcomes[inside])
    np.maximum.at(high, codes[inside], data.outcomes[inside])
    return np.where(low == high, low, np.nan)


def unseen_errors(data: Dataset, arm: int, codes: np.ndarray, count: int) -> np.ndarray:
    """For each of ``count`` groups, an error for the arm's mean if all its outcomes are the same.

    It is J sqrt(p (1 - p) / (n + 4)), for p = 2 / (n + 4), the n effective rows, and the root mean
    square J of an event's size in the whole table. It is 0 for the other groups.
    """
    y, lone, errors = data.outcomes, _lone_outcomes(data, [arm], codes, count), np.zeros(count)
    inside = (data.essentials["arm"].to_numpy() == arm) & (codes >= 0)
    for value in np.unique(lone[~np.isnan(lone)]):
        events, at = y[y != value] - value, np.flatnonzero(lone == value)
        sums, squares = (np.bincount(codes[inside], data.weight[inside] ** k)[at] for k in (1, 2))
        rows = sums**2 / squares + 2 * _UNSEEN
        size = np.sqrt(np.mean(events**2)) if len(events) else data.schema.outcome.range
        errors[at] = size * np.sqrt(_UNSEEN * (rows - _UNSEEN) / rows**3)
    return errors / abs(data.per)


def without_events(data: Dataset, arm: int, codes: np.ndarray, count: int) -> np.ndarray:
    """Which groups have one outcome in all their rows of the arm and the baseline."""
    return ~np.isnan(_lone_outcomes(data, [0, arm], codes, count))


def warn_of_no_events(where: str, is_allowed_for: bool) -> None:
    errors = "allows for events that it missed" if is_allowed_for else "is far too narrow"
    warn(
        f"The rows of {where} have no events: the outcome is the same in all. That does not show "
        f"that there is no effect, and the interval {errors}. Widen the groups or the subset."
    )
