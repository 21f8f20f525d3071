"""The treatment's arms, and which of them a call compares."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._warnings import warn
from .column_rules import refuse_faults
from .label_order import warn_if_unlikely_baseline
from .limits import FEW_CLUSTERS, MAX_ARMS, MIN_CLUSTERS_PER_ARM, MIN_ROWS_PER_ARM
from .spelling import MERGE_SPELLINGS, near_duplicates
from .survey import Survey, factorize
from .tables import as_series

PLACEBO_CURE = (
    " DoWhy's default placebo for a float treatment is all zeros: pass placebo_type='permute', "
    "or make the treatment an integer column."
)


def paired(before: np.ndarray, after: np.ndarray) -> Any:
    """T0 and T1, with the same length."""
    if len({len(before), len(after)} - {1}) > 1:
        raise ValueError(
            f"T0 has {len(before)} values and T1 has {len(after)}: they must each be one value, or "
            "one for each of the rows."
        )
    return np.broadcast_arrays(before, after)


@dataclass(frozen=True)
class Treatment:
    """Reads T as arms, of which ``labels[0]`` is the baseline."""

    has_arms: ClassVar[bool] = True
    name: Hashable
    labels: list[Hashable]

    @classmethod
    def describe(cls, name: Hashable, survey: Survey, categories: Any, role: str) -> Treatment:
        label = f"The {role} ({name!r})"
        refuse_faults(label, survey, "Drop those rows: a treatment cannot be imputed.")
        seen = survey.levels
        if len(seen) > MAX_ARMS:
            raise ValueError(
                f"{label} looks continuous: "
                f"it has over {MAX_ARMS} distinct values, the limit on arms. "
                "Use KRRDose, or cut it into a few arms. In DoWhy's unobserved-cause refuter, pass "
                "confounders_effect_on_treatment='binary_flip'."
            )
        if len(seen) < 2:
            cure = PLACEBO_CURE if name == "placebo" else " Include rows from both arms."
            raise ValueError(
                f"{label} has only one value, {seen}, so there is no effect to estimate.{cure}"
            )
        if np.inf in seen or -np.inf in seen:
            raise ValueError(f"{label} has infinite values. Replace or drop them.")
        if same := near_duplicates(seen):
            raise ValueError(
                f"{label} has labels that differ only by case or spaces, {same}, which would split "
                f"one arm in two. Merge them with {MERGE_SPELLINGS}."
            )
        if not isinstance(categories, str):
            wanted = list(categories)
            if absent := [level for level in wanted if level not in seen]:
                raise ValueError(f"categories names {absent}, which is not in T. T holds {seen}.")
            if len(wanted) != len(seen) or len(set(wanted)) != len(wanted):
                raise ValueError(
                    f"categories must list each of T's labels {seen} once, baseline first."
                )
            seen = [seen[seen.index(level)] for level in wanted]
        else:
            cure = "List the baseline first in categories= to choose it."
            warn_if_unlikely_baseline(seen, cure, bool(survey.order))
        for level in seen:
            if (count := survey.counts[level]) < MIN_ROWS_PER_ARM:
                raise ValueError(
                    f"{label} has too few rows in the arm {level!r}: {count}, where each arm needs "
                    f"{MIN_ROWS_PER_ARM}. Merge or drop that arm, or use KRRDose for a continuous "
                    "treatment; in DoWhy, pass init_params={'discrete_treatment': False}."
                )
        return cls(name, seen)

    def sizes(self, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the weight that a survey of T found, for each of the :meth:`codes`."""
        return (
            np.array([survey.counts[label] for label in self.labels]),
            np.array([survey.level_weights[label] for label in self.labels]),
        )

    def check_clusters(self, counts: np.ndarray) -> None:
        """``counts`` has the number of clusters that hold each of the :meth:`codes`."""
        label, count = self.labels[counts.argmin()], counts.min()
        if count < MIN_CLUSTERS_PER_ARM:
            held = "a single cluster" if count == 1 else f"only {count} clusters"
            raise ValueError(
                f"The arm {label!r} is held by {held} of groups, so its effect cannot be told from "
                f"the cluster's. Each arm needs at least {MIN_CLUSTERS_PER_ARM} clusters."
            )
        if count < FEW_CLUSTERS:
            warn(
                f"The arm {label!r} has only {count} clusters in groups: "
                "expect intervals that are too narrow."
            )

    def codes(self, series: pd.Series, argument: str = "T") -> np.ndarray:
        codes, seen = factorize(series)
        if unknown := [level for level in seen if level not in self.labels] + [np.nan] * bool(
            (codes < 0).any()
        ):
            raise ValueError(
                f"{argument} has the value {unknown[0]!r}, which is not an arm. "
                f"The arms are {self.labels}."
            )
        return np.array([self.labels.index(level) for level in seen], dtype=np.int8)[codes]

    def amounts(self, series: pd.Series) -> np.ndarray:
        """Each row's dose, as a column. Arms have none."""
        return np.zeros((len(series), 0))

    def _defaults(self, T0: Any, T1: Any, names: tuple[str, str]) -> tuple[Any, Any]:
        """EconML and DoWhy compare 1 with 0 unless told otherwise, whatever the labels."""
        numeric = any(isinstance(label, int | float) for label in self.labels)
        if not numeric and np.isscalar(T0) and np.isscalar(T1) and (T0, T1) == (0, 1):
            T0 = T1 = None
        if T0 is None:
            T0 = 0 if 0 in self.labels and 1 in self.labels else self.labels[0]
        if T1 is None:
            others = [label for label in self.labels if np.ndim(T0) or label != T0]
            if len(self.labels) > 2 and 1 not in others:
                raise ValueError(
                    f"The arms are {self.labels}: "
                    f"say which two to compare, with {' and '.join(names)}."
                )
            T1 = 1 if 1 in others else others[-1]
        return T0, T1

    def arms(self, T0: Any, T1: Any, names: tuple[str, str] = ("T0", "T1")) -> list[np.ndarray]:
        """The arm codes of T0 and T1, each one value or one per row."""
        return [
            self.codes(
                as_series(np.atleast_1d(value) if np.ndim(value) == 0 else value, name), name
            )
            for value, name in zip(self._defaults(T0, T1, names), names, strict=True)
        ]

    def signs(self, T0: Any, T1: Any) -> np.ndarray:
        """What each contrast adds to the effect of T1 against T0: shape (rows or 1, contrasts)."""
        before, after = paired(*self.arms(T0, T1))
        indicators = np.eye(len(self.labels))[:, 1:]
        return indicators[after] - indicators[before]
