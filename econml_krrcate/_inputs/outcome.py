"""The outcome, and its standardized scale."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .column_rules import numbers_as_text, refuse_faults
from .label_order import warn_if_unlikely_positive
from .spelling import MERGE_SPELLINGS, near_duplicates
from .survey import Survey, as_numbers, factorize, kind_of

_DROP = "Drop those rows: an outcome cannot be imputed."


def _cure_for_classes(classes: list[Hashable]) -> str:
    if len(classes) < 2:
        return "With no events there is no effect to estimate: include rows of both classes."
    if same := near_duplicates(classes):
        return f"Merge the spellings {same} with {MERGE_SPELLINGS}."
    return "Recode it as one class against the rest."


def _labels_and_cure(survey: Survey) -> str:
    """What an outcome holds in place of numbers, and how to make numbers of it."""
    levels = survey.levels
    if all(isinstance(level, int | float) for level in levels):
        found = f"numbers as categories, such as {levels[:3]}. Convert it with .astype(float)"
    elif as_text := numbers_as_text(survey):
        found = as_text
    elif survey.order:
        found = f"ordered labels, such as {levels[:3]}. Score them 0, 1, 2, ... with .cat.codes"
    else:
        found = f"labels, such as {levels[:3]}. Give each a number with .map({{...}}).astype(float)"
    return found + ", or set discrete_outcome=True" * (len(levels) == 2)


@dataclass(frozen=True)
class Outcome:
    """``classes`` is empty, or a discrete outcome's two labels with the positive one last."""

    name: Hashable
    is_column: bool
    classes: list[Hashable]
    centre: float
    scale: float
    range: float

    @classmethod
    def describe(
        cls,
        name: Hashable,
        is_column: bool,
        survey: Survey,
        discrete: bool,
        centred: bool,
        positive: Any,
        role: str,
    ) -> Outcome:
        label = f"The {role} ({name!r})"
        refuse_faults(label, survey, _DROP)
        classes = survey.levels
        if discrete:
            if len(classes) != 2:
                raise ValueError(
                    f"discrete_outcome=True needs two classes, but {label} has {len(classes)}: "
                    f"{classes[:5]}. {_cure_for_classes(classes)}"
                )
            if positive is not None and positive not in classes:
                raise ValueError(
                    f"positive_class is {positive!r}, but the classes of {label} are {classes}: "
                    "name one of them."
                )
            if positive is None:
                warn_if_unlikely_positive(classes, bool(survey.order))
            elif positive == classes[0]:
                classes = classes[::-1]
            share = survey.level_weights[classes[1]] / survey.weight
            return cls(
                name, is_column, classes, share * centred, float(np.sqrt(share * (1 - share))), 1.0
            )
        if classes:
            raise ValueError(f"{label} holds {_labels_and_cure(survey)}.")
        centre = survey.mean if survey.spread else survey.low
        return cls(
            name, is_column, [], centre * centred, survey.spread or 1.0, survey.high - survey.low
        )

    def standardize(self, series: pd.Series) -> np.ndarray:
        return (self.values(series) - self.centre) / self.scale

    def values(self, series: pd.Series) -> np.ndarray:
        """The outcome in its own units, or 1 for the positive class and 0 for the other."""
        if self.classes:
            codes, seen = factorize(series)
            if unknown := [level for level in seen if level not in self.classes]:
                raise ValueError(f"Y has the values {unknown[:5]}; its classes are {self.classes}.")
            values = np.array([self.classes.index(level) for level in seen] + [np.nan])[codes]
        else:
            values = as_numbers(series, kind_of(series, "Y"))
        if not np.isfinite(values).all():
            faults = Survey.of(pd.Series(values, series.index), np.ones(len(values)), "Y")
            refuse_faults("The outcome Y", faults, _DROP)
        return values

    @property
    def bound(self) -> float:
        """Of a difference between two outcomes' means: 1 for probabilities."""
        return 1.0 if self.classes else np.inf

    @property
    def floor(self) -> float:
        """Of a mean, or of a ratio of two."""
        return 0.0 if self.classes else -np.inf

    def limit(self, effects: Any) -> Any:
        return np.clip(effects, -self.bound, self.bound)
