"""Covariates: the rules that a column must meet, and its coding."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import warn
from .limits import MAX_LEVELS
from .survey import Survey, as_numbers, factorize, kind_of
from .tables import as_frame, check_width, has_names

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+(]?\s*[$€£¥]?\s*-?[.,]?\d[\d.,' \u00a0\u202f]*(e[-+]?\d+)?\s*[%€$£)]?\s*", re.IGNORECASE
)
_DATE_AS_TEXT = re.compile(r"\s*\d{1,4}([-/])\d{1,2}\1\d{1,4}\b.*")
_FEW_LEVELS = 10
_MOST_INDICATORS = 50  # past this, a column for each level would dominate the cost of a fit
_IMPUTE = "Fill or drop those rows, or set allow_missing=True to impute them."


def refuse_faults(label: str, missing: int, infinite: int, cure: str) -> None:
    if infinite:
        raise ValueError(f"{label} has {infinite} infinite values. Replace or drop them.")
    if missing:
        raise ValueError(f"{label} has {missing} missing values (NaN). {cure}")


def near_duplicates(levels: Sequence[Hashable]) -> list[Hashable]:
    """Return some levels that differ only by case or spaces."""
    spellings = defaultdict(list)
    for level in levels:
        spellings["".join(str(level).casefold().split())].append(level)
    return next((same for same in spellings.values() if len(same) > 1), [])


def looks_numeric(levels: Sequence[Hashable]) -> list[Hashable]:
    """Return examples if most levels are numbers written as text."""
    numbers = [level for level in levels if _NUMBER_AS_TEXT.fullmatch(str(level))]
    return numbers[:3] if len(numbers) > len(levels) / 2 else []


def _check_levels(survey: Survey, label: str) -> None:
    levels, rows = survey.levels, survey.counts.total()
    if survey.kind == "text" and (examples := looks_numeric(levels)):
        message = (
            f"{label} holds numbers stored as text, such as {examples}. Convert it with "
            "pd.to_numeric, or with .astype('category') if they are codes."
        )
        if len(levels) > _FEW_LEVELS:
            raise ValueError(message)
        warn(f"{message} Its {len(levels)} values are taken as unordered categories.")
    if (
        survey.kind == "text"
        and len(levels) > _FEW_LEVELS
        and all(_DATE_AS_TEXT.fullmatch(str(v)) for v in levels)
    ):
        raise ValueError(
            f"{label} holds dates stored as text, such as {levels[0]!r}: use pd.to_datetime."
        )
    if len(levels) > max(rows / 2, _FEW_LEVELS):
        raise ValueError(
            f"{label} looks like an identifier: it has {len(levels):,} levels in {rows:,} rows. "
            "Drop it, or pass it as groups= if it names clusters."
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"{label} has over {MAX_LEVELS:,} levels, which is the limit. Merge rare levels, or "
            "pass it as groups= if it is an identifier of clusters."
        )
    if same := near_duplicates(levels):
        warn(
            f"{label} has levels that differ only by case or spaces, such as {same}. They are "
            "kept apart; merge them with .str.strip().str.lower() if they mean the same."
        )


@dataclass(frozen=True)
class Column:
    """An original column. Its compact form is one number: itself, or the position of its level.

    Its encoded form is the number, filled in, or an indicator for each level; and then an
    indicator of being missing, if it ever was in training. Two levels need just one indicator.
    If its ``coding`` is "codes", the encoded form is the level's position alone, as a label.
    ``shares`` are the levels' shares of the training weight, with missing values last.
    """

    name: Hashable
    argument: str
    position: int
    kind: str
    levels: list[Hashable]
    fill: float
    was_missing: bool
    coding: str = "indicators"
    shares: list[float] = field(default_factory=list)

    @property
    def label(self) -> str:
        return f"{self.argument} column {self.name!r}"

    @property
    def indicated(self) -> list[int]:
        count = len(self.levels) + self.was_missing
        return list(range(count)) if count > 2 else [count - 1]

    @property
    def level_names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels + ["missing"] * self.was_missing]

    @property
    def encoded_names(self) -> list[str]:
        if self.coding == "codes":
            return [str(self.name)]
        if not self.levels:
            return [str(self.name)] + [f"{self.name} missing"] * self.was_missing
        names = self.level_names
        return [names[k] for k in self.indicated]

    def compact(self, series: pd.Series, allow_missing: bool) -> np.ndarray:
        if self.levels:
            codes, seen = factorize(series)
            positions = {level: k for k, level in enumerate(self.levels)}
            if unseen := [level for level in seen if level not in positions]:
                raise ValueError(
                    f"{self.label} has levels not seen in training: {unseen[:5]}. Map them to one "
                    f"of {self.levels[:10]}, or refit with rows that hold them."
                )
            values = np.array([positions[level] for level in seen] + [np.nan])[codes]
        else:
            if isinstance(series.dtype, pd.CategoricalDtype):
                series = series.astype(object)
            kind = kind_of(series, self.label)
            if kind != self.kind and series.notna().any():
                raise ValueError(
                    f"{self.label} holds {kind} values, but held {self.kind} values in training: "
                    "convert it."
                )
            values = as_numbers(series, kind) if kind == self.kind else np.full(len(series), np.nan)
        missing = int(np.isnan(values).sum())
        refuse_faults(
            self.label, 0 if allow_missing else missing, int(np.isinf(values).sum()), _IMPUTE
        )
        if missing and not self.was_missing:
            typical = "commonest level" if self.levels else "mean"
            warn(
                f"{self.label} had no missing values in training; {missing} now get its {typical}."
            )
            return np.where(np.isnan(values), self.fill, values)
        return values

    def encode(self, values: np.ndarray) -> np.ndarray:
        missing = np.isnan(values)
        if self.levels:
            codes = np.where(missing, len(self.levels), values)[:, None]
            return codes if self.coding == "codes" else codes == self.indicated
        return np.column_stack(
            [np.where(missing, self.fill, values)] + [missing] * self.was_missing
        )


def describe_column(
    name: Hashable, argument: str, position: int, survey: Survey, allow_missing: bool, learned: bool
) -> tuple[Column, list[tuple[float, float, float, float]]]:
    """Check a column; return it, and the mean, spread and range of each encoded column.

    ``learned`` says that no kernel is the user's, so that we are free to choose the coding.
    """
    label, levels = f"{argument} column {name!r}", survey.levels
    refuse_faults(label, 0 if allow_missing else survey.missing, survey.infinite, _IMPUTE)
    if not survey.kind:
        raise ValueError(f"{label} has only missing values: drop it.")
    total = survey.weight + survey.missing_weight

    def indicator(weight: float) -> tuple[float, float, float, float]:
        if len(levels) + bool(survey.missing) == 1 and levels:
            return 1.0, 0.0, 1.0, 1.0
        return weight / total, np.sqrt(weight * (total - weight)) / total, 0.0, 1.0

    if levels:
        _check_levels(survey, label)
        weights = [survey.level_weights[level] for level in levels]
        is_coded = learned and len(levels) > _MOST_INDICATORS and not survey.order
        column = Column(
            name,
            argument,
            position,
            "levels",
            levels,
            float(np.argmax(weights)),
            bool(survey.missing),
            "codes" if is_coded else "indicators",
            [own / total for own in weights + [survey.missing_weight] * bool(survey.missing)],
        )
        if is_coded:
            return column, [(0.0, 1.0, 0.0, 0.0)]  # unchanged by scaling, and with no range
        return column, [indicator([*weights, survey.missing_weight][k]) for k in column.indicated]
    column = Column(name, argument, position, survey.kind, [], survey.mean, bool(survey.missing))
    number = survey.mean, survey.spread, survey.low, survey.high
    return column, [number] + [indicator(survey.missing_weight)] * column.was_missing


@dataclass(frozen=True)
class Covariates:
    """The X columns, and then those of W that do not repeat one. Rows of ``moments`` are encoded
    columns, as :func:`describe_column` gives them. ``given`` holds every name as it was passed."""

    columns: list[Column]
    moments: np.ndarray
    given: dict[str, list[Hashable]]
    named: dict[str, bool]
    standardize: bool
    allow_missing: bool

    def __post_init__(self) -> None:
        check_width(len(self.moments), "X with W")

    @property
    def n_x(self) -> int:
        return len(self.given["X"])

    @cached_property
    def spans(self) -> list[list[int]]:
        ends = np.cumsum([0] + [len(column.encoded_names) for column in self.columns])
        return [list(range(start, end)) for start, end in pairwise(ends)]

    @cached_property
    def coded(self) -> dict[int, int]:
        """The number of levels of each encoded column that holds a level's position."""
        pairs = zip(self.columns, self.spans, strict=True)
        return {span[0]: len(own.shares) for own, span in pairs if own.coding == "codes"}

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Squared distances between paired compact rows, in standard deviations."""
        gaps, spread = self.expand(first) - self.expand(second), self.moments[:, 1]
        if not self.standardize:
            gaps = gaps / np.where(spread > 0, spread, 1)
        for j, count in self.coded.items():  # as far apart as equally common levels' indicators
            gaps[:, j] = np.sqrt(2 * count) * (gaps[:, j] != 0)
        return (gaps**2).sum(axis=1)

    def scale(self, encoded: np.ndarray) -> np.ndarray:
        if not self.standardize:
            return encoded
        mean, spread = self.moments[: encoded.shape[1], :2].T
        return (encoded - mean) / np.where(spread > 0, spread, np.inf)

    def expand(self, compact: np.ndarray) -> np.ndarray:
        """Encode and standardize compact rows of X, or of X and W."""
        if len(self.moments) == len(self.columns) and not any(c.levels for c in self.columns):
            return self.scale(compact)
        parts = [
            column.encode(values) for column, values in zip(self.columns, compact.T, strict=False)
        ]
        return self.scale(np.hstack([np.zeros((len(compact), 0)), *parts]))

    def compact(self, frames: dict[str, pd.DataFrame]) -> np.ndarray:
        """``frames`` have their columns in the training order."""
        columns = [column for column in self.columns if column.argument in frames]
        out = np.empty((max(map(len, frames.values())), len(columns)))
        for j, column in enumerate(columns):
            out[:, j] = column.compact(
                frames[column.argument].iloc[:, column.position], self.allow_missing
            )
        return out

    def arrange(self, value: Any, argument: str) -> pd.DataFrame:
        """Put new columns in the training order: by name if both have names, else as given."""
        names = self.given[argument]
        if value is None:
            if names:
                raise ValueError(
                    f"{argument} is None, but the model was fitted with {argument}: "
                    f"pass {names[:10]}."
                )
            return pd.DataFrame(index=range(1))
        frame = as_frame(value, argument)
        if self.named[argument] and has_names(value):
            if absent := [name for name in names if name not in frame.columns]:
                raise ValueError(
                    f"{argument} lacks the columns {absent}, which the model was fitted with: "
                    "add them."
                )
            return frame[names]
        if frame.shape[1] != len(names):
            raise ValueError(
                f"{argument} has {frame.shape[1]} columns, but the model was fitted with "
                f"{len(names)}: "
                f"{names[:10]}. For a single row, keep two dimensions, as in X[:1]."
            )
        return frame
