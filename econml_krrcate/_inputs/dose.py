"""A numeric treatment. It has no labels, and each row carries its dose in standard units."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._warnings import warn
from .column_rules import refuse_faults
from .limits import FEW_CLUSTERS
from .survey import Survey, as_numbers, kind_of
from .tables import as_series
from .treatment import PLACEBO_CURE, Treatment

LEAST_ROWS = 30  # ten for each split
_LEAST_CLUSTERS = 6  # two for each split


def read_numbers(value: Any, argument: str) -> np.ndarray:
    """A number or a column of them, of shape (values,)."""
    series = as_series(value if np.ndim(value) else [value], argument)
    if (kind := kind_of(series, argument)) != "number" or not len(series):
        raise ValueError(f"{argument} must be one or more numbers, not {str(value)[:40]!r}.")
    if not np.isfinite(values := as_numbers(series, kind)).all():
        raise ValueError(f"{argument} has missing or infinite values: replace or drop them.")
    return values


@dataclass(frozen=True)
class Dose(Treatment):
    """Standard units are (dose - ``centre``) / ``scale``. ``low`` and ``high`` are the user's."""

    has_arms: ClassVar[bool] = False
    centre: float
    scale: float
    low: float
    high: float

    @classmethod
    def describe(cls, name: Hashable, survey: Survey, categories: Any, role: str) -> Dose:
        label = f"The dose T ({name!r})"
        refuse_faults(label, survey, "Drop those rows: a dose cannot be imputed.")
        if survey.kind != "number":
            raise ValueError(
                f"{label} holds {survey.kind} values, not numbers. Convert it, as pd.to_numeric "
                "does; or, if its values are labels of arms, use KRRCate."
            )
        if not survey.spread:
            cure = PLACEBO_CURE if name == "placebo" else " Include rows with other doses."
            raise ValueError(
                f"{label} is {survey.low:g} in every row, so there is no effect to estimate.{cure}"
            )
        # The variance reaches this bound only if every value lies at one of the two ends.
        bound = (survey.mean - survey.low) * (survey.high - survey.mean)
        if survey.spread**2 > (1 - 1e-9) * bound:
            raise ValueError(
                f"{label} has only two values, {survey.low:g} and {survey.high:g}, so there is no "
                "curve to learn. Use KRRCate, which takes them as arms."
            )
        if survey.rows < LEAST_ROWS:
            raise ValueError(
                f"There are {survey.rows} rows, and a dose needs {LEAST_ROWS}: add rows."
            )
        return cls(name, [], survey.mean, survey.spread, survey.low, survey.high)

    def sizes(self, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
        return np.array([survey.rows]), np.array([survey.weight])

    def check_clusters(self, counts: np.ndarray) -> None:
        if (count := counts.sum()) < _LEAST_CLUSTERS:
            raise ValueError(
                f"groups has {count} distinct values, and a dose needs {_LEAST_CLUSTERS} "
                "clusters: use finer ones."
            )
        if count < 2 * FEW_CLUSTERS:
            warn(f"groups has only {count} clusters: expect intervals that are too narrow.")

    def codes(self, series: pd.Series, argument: str = "T") -> np.ndarray:
        """All rows are sampled and split alike."""
        return np.zeros(len(series), np.int8)

    def amounts(self, series: pd.Series) -> np.ndarray:
        return self.standardize(series, "T")[:, None] if len(series) else np.zeros((0, 1))

    def standardize(self, value: Any, argument: str) -> np.ndarray:
        return (read_numbers(value, argument) - self.centre) / self.scale

    def restore(self, t: np.ndarray) -> np.ndarray:
        """In the user's units, without the digits that standardizing rounded."""
        digits = 12 - int(np.floor(np.log10(max(abs(self.low), abs(self.high)))))
        return np.round(t * self.scale + self.centre, digits) + 0.0
