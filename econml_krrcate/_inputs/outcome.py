"""The outcome, and its standardized scale."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .covariates import looks_numeric, refuse_faults
from .survey import Survey, as_numbers, factorize, kind_of

_DROP = "Drop those rows: an outcome cannot be imputed."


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
    ) -> Outcome:
        label = f"The outcome Y ({name!r})"
        refuse_faults(label, survey.missing, survey.infinite, _DROP)
        classes = survey.levels
        if discrete:
            if len(classes) != 2:
                raise ValueError(
                    f"discrete_outcome=True needs two classes, but {label} has {len(classes)}: "
                    f"{classes[:5]}. Recode it as one class against the rest."
                )
            if positive is not None and positive not in classes:
                raise ValueError(
                    f"positive_class is {positive!r}, but the classes of {label} are {classes}: "
                    "name one of them."
                )
            if positive is not None and positive == classes[0]:
                classes = classes[::-1]
            share = survey.level_weights[classes[1]] / survey.weight
            return cls(
                name, is_column, classes, share * centred, float(np.sqrt(share * (1 - share))), 1.0
            )
        if classes:
            found = (
                f"numbers stored as text, such as {classes[:3]}"
                if looks_numeric(classes)
                else "labels"
            )
            raise ValueError(
                f"{label} holds {found}. "
                "Convert it with pd.to_numeric, or set discrete_outcome=True "
                "if it has two classes."
            )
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
        refuse_faults(
            "The outcome Y", int(np.isnan(values).sum()), int(np.isinf(values).sum()), _DROP
        )
        return values

    def limit(self, effects: Any) -> Any:
        """Keep differences of probability within [-1, 1]."""
        return np.clip(effects, -1, 1) if self.classes else effects
