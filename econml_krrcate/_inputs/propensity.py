"""Known chances of assignment, from any form that ``fit`` takes to a column for each arm."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

_ROUNDING = 5.001e-4  # for each arm: chances written to three decimals still sum to 1


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    try:
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            "propensity must hold numbers, the chances of assignment: pass the column itself, "
            "converted with pd.to_numeric if it is text."
        ) from None
    if missing := int(np.isnan(values).sum()):
        raise ValueError(f"propensity has {missing} missing values: give every row its chance.")
    if len(outside := values[(values <= 0) | (values >= 1)]):
        raise ValueError(
            f"propensity must lie strictly between 0 and 1, but holds {outside[0]:g}. Write "
            "percentages as shares, and drop rows that had no chance of some arm."
        )
    return values


def _arm_of_one_column(name: Hashable, labels: list[Hashable]) -> int:
    """The arm that the column is named after; else the label 1 against 0; else not the baseline."""
    if isinstance(name, str) and name in labels:
        return labels.index(name)
    return labels.index(1) if set(labels) == {0, 1} else 1


def _column_order(columns: pd.Index, labels: list[Hashable]) -> list[int]:
    """Each arm's column: by name if the names are the labels, as such or as text."""
    if all(label in list(columns) for label in labels):
        return [list(columns).index(label) for label in labels]
    names = [str(name) for name in columns]
    if all(str(label) in names for label in labels):
        return [names.index(str(label)) for label in labels]
    if not isinstance(columns, pd.RangeIndex) and any(name in labels for name in columns):
        raise ValueError(
            f"propensity has the columns {list(columns)}, but the arms are {labels}: "
            "name a column after each."
        )
    return list(range(len(labels)))


def chances_by_arm(frame: pd.DataFrame, labels: list[Hashable]) -> np.ndarray:
    """Return shape (n, arms) in the order of ``labels``, or (n, 0) for a frame with no columns."""
    if not frame.shape[1]:
        return np.zeros((len(frame), 0))
    values = _numbers(frame)
    if frame.shape[1] == 1 and len(labels) == 2:
        is_own = np.arange(2) == _arm_of_one_column(frame.columns[0], labels)
        return np.where(is_own, values, 1 - values)
    if frame.shape[1] != len(labels):
        raise ValueError(
            f"propensity gives {frame.shape[1]} chance{'s' * (frame.shape[1] > 1)} a row, but "
            f"there are {len(labels)} arms: pass one for each of {labels}, in that order."
        )
    values = values[:, _column_order(frame.columns, labels)]
    totals = values.sum(axis=1)
    if len(wrong := totals[np.abs(totals - 1) > _ROUNDING * len(labels)]):
        raise ValueError(
            f"Each row of propensity must sum to 1, but one sums to {wrong[0]:g}: "
            "give the chance of every arm, the baseline included."
        )
    return values / totals[:, None]
