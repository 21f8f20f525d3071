"""The user's own fit, which DoWhy's refits are held to.

A refuter hands over a changed frame, and does not say what it changed. It may have drawn rows,
relabelled them, jittered the covariates, or replaced the treatment or the outcome.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_krrcate._bridge import levels

# Flipping some of two classes by y -> 1 - y leaves at most this many values; noise leaves more.
_MOST_FLIPPED_VALUES = 4


def _row_keys(old: pd.DataFrame, new: pd.DataFrame, names: list[str], by_index: bool) -> np.ndarray:
    """A code for each old row and then each new one, equal where these columns and labels are."""
    keys = np.zeros(len(old) + len(new), np.int64)
    parts = [pd.concat([old[name], new[name]]) for name in names]
    for part in parts + [old.index.append(new.index)] * by_index:
        codes, values = pd.factorize(part)
        keys = pd.factorize(keys * (len(values) + 1) + codes + 1)[0]
    return keys


@dataclass(frozen=True)
class Origin:
    """``labels`` are the arms before any control is chosen. ``classes`` is empty, or a discrete
    outcome's two, with the positive one last."""

    data: pd.DataFrame
    outcome: str
    treatment: str
    covariates: list[str]
    labels: list[Hashable]
    classes: list[Any]
    fit_params: dict[str, Any]

    def _is_in_place(self, data: pd.DataFrame, names: list[str]) -> bool:
        if not data.index.equals(self.data.index) or not set(names) <= set(data.columns):
            return False
        old, new = np.split(_row_keys(self.data, data, names, by_index=False), 2)
        return np.array_equal(old, new)

    def follow(self, values: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame | None:
        """Take values of the original rows to those of ``data``; None if that would be a guess."""
        observed = [self.outcome, self.treatment]
        if self._is_in_place(data, self.covariates or observed * (not data.index.is_unique)):
            return values.set_axis(data.index)  # at most the outcome and treatment changed
        for names, by_index in [
            (self.covariates + observed, True),  # drawn rows
            (observed, True),  # drawn rows, with jittered covariates
            (self.covariates + observed, False),  # drawn rows, with new labels
        ]:
            if not set(names) <= set(data.columns):
                continue
            old, new = np.split(_row_keys(self.data, data, names, by_index), [len(self.data)])
            first = np.unique(old, return_index=True)[1]  # the old rows' codes run from 0
            if new.max() < len(first):
                is_clear = values.iloc[first[old]].set_axis(values.index).equals(values)
                return values.iloc[first[new]].set_axis(data.index) if is_clear else None
        return None

    def is_reassigned(self, data: pd.DataFrame, treatment: str) -> bool:
        """Whether a placebo or a simulated confounder has given rows other arms."""
        return treatment != self.treatment or (
            self._is_in_place(data, self.covariates) and not self._is_in_place(data, [treatment])
        )

    def check_times(self, y: pd.Series) -> None:
        """A censored time means something only beside its own row's event."""
        if y.name != self.outcome or not y.isin(self.data[self.outcome]).all():
            raise ValueError(
                "This refuter or test replaces the outcome, which would part each censored time "
                "from its event. Use placebo_treatment_refuter, the default test of significance, "
                "or for a hidden cause estimate.estimator.estimator.sensitivity_summary()."
            )

    def read_outcome(self, y: pd.Series) -> tuple[pd.Series, bool]:
        """A refit's outcome on the estimate's scale, and whether it has the original classes."""
        if not self.classes:
            return y, False
        seen = levels(y)
        if y.name != self.outcome:  # a permutation, or a dummy outcome with a scale of its own
            return y, set(seen) == set(self.classes)
        if y.dtype.kind == "f" and len(seen) > _MOST_FLIPPED_VALUES:
            negative, positive = map(float, self.classes)
            return (y - negative) / (positive - negative), False
        return y, True
