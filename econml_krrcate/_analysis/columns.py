"""Groups, subsets, terms and priorities, from what the user passed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.survey import numbers
from .._inputs.tables import as_series
from .dataset import Dataset
from .given import read_given
from .labels import level_texts
from .levels import is_labels, levels_of
from .origins import refuse_later

MISSING_NUMBER = " is missing"  # ends the name of its indicator
_MOST_COLUMNS = 500  # errors cost the square of this for each row

# A further check of each column that was passed by value, with the argument's name.
Vet = Callable[[pd.Series, str], None]


def _distinct(names: list[Hashable]) -> list[Hashable]:
    return [
        f"{name} {count + 1}" if (count := names[:j].count(name)) else name
        for j, name in enumerate(names)
    ]


def read_columns(data: Dataset, value: Any, argument: str, vet: Vet | None = None) -> pd.DataFrame:
    columns = read_given(data, value, argument)
    for column in (own for own, is_fitted in columns if not is_fitted):
        refuse_later(data, column, argument)
        if vet:
            vet(column, argument)
    names = _distinct([own.name for own, _ in columns])
    return pd.DataFrame(dict(enumerate(own for own, _ in columns))).set_axis(names, axis=1)


def one_column(data: Dataset, value: Any, argument: str, vet: Vet | None = None) -> pd.Series:
    return as_series(read_columns(data, value, argument, vet), argument)


def finite_numbers(column: pd.Series, label: str, allow_missing: bool = False) -> np.ndarray:
    if (values := numbers(column)) is None:
        raise ValueError(f"{label} holds labels, such as {column.iloc[0]!r}, but must be numbers.")
    if count := (np.isinf(values) if allow_missing else ~np.isfinite(values)).sum():
        raise ValueError(f"{label} has {count} missing or infinite values: fill them in.")
    if np.isnan(values).all():
        raise ValueError(f"{label} is missing in every row.")
    return values


def read_subset(data: Dataset, subset: Any, vet: Vet | None = None) -> np.ndarray:
    if subset is None:
        return np.ones(len(data), bool)
    mask = one_column(data, subset, "subset", vet)
    if mask.isna().any() or not mask.isin([0, 1, True, False]).all():
        raise ValueError("subset must be True or False for every row, such as X['age'] > 40.")
    if not (chosen := mask.to_numpy(bool)).any():
        raise ValueError("subset selects no rows, or only rows of zero weight.")
    return chosen


def _check_width(count: int, argument: str) -> None:
    if count > _MOST_COLUMNS:
        raise ValueError(
            f"{argument} makes {count:,} groups or terms, and the limit is {_MOST_COLUMNS}: "
            "merge some."
        )


@dataclass(frozen=True)
class Groups:
    """Each row's position in ``labels``, or -1 if it is in no group.

    For each level of ``labels``, by name, ``texts`` maps its values to what a reader is shown.
    """

    codes: np.ndarray
    labels: pd.Index
    texts: dict[Hashable, dict[Hashable, str]] = field(default_factory=dict)

    @classmethod
    def one(cls, chosen: np.ndarray, label: str) -> Groups:
        return cls(chosen - 1, pd.Index([label]))

    @classmethod
    def read(
        cls, data: Dataset, by: Any, subset: Any, whole_label: str, vet: Vet | None = None
    ) -> Groups:
        chosen = read_subset(data, subset, vet)
        if by is None:
            return cls.one(chosen, whole_label)
        frame = read_columns(data, by, "by", vet)
        levels = [levels_of(column[chosen]) for _, column in frame.items()]
        keys = np.column_stack([own.codes for own in levels])
        cells, inverse = np.unique(keys, axis=0, return_inverse=True)
        _check_width(len(cells), "by")
        codes = np.full(len(data), -1)
        codes[chosen] = inverse.ravel()
        names = _distinct(
            [str(k).replace("by0", "group") if str(k).split(" ")[0] == "by0" else k for k in frame]
        )
        parts = [own.categories[k] for own, k in zip(levels, cells.T, strict=True)]
        # A comparison keeps its column's name, as X["age"] > 40 does, so only a flag is named.
        flags = [
            own.nunique() <= 2 and k in data.names and data.column(k).equals(own)
            for k, own in frame.items()
        ]
        texts = {
            name: level_texts(own.categories, name if is_flag else None)
            for name, own, is_flag in zip(names, levels, flags, strict=True)
        }
        if len(parts) > 1:
            return cls(codes, pd.MultiIndex.from_arrays(parts, names=names), texts)
        return cls(codes, parts[0].rename(names[0]), texts)

    @property
    def chosen(self) -> np.ndarray:
        return self.codes >= 0

    def names(self, plain: bool = False) -> list[str]:
        """Each group as one string: for a reader, or if ``plain``, as its index value prints."""
        levels = [self.labels.get_level_values(j) for j in range(self.labels.nlevels)]
        parts = [
            [str(own if plain else self.texts.get(level.name, {}).get(own, own)) for own in level]
            for level in levels
        ]
        return [", ".join(own) for own in zip(*parts, strict=True)]


def read_terms(
    data: Dataset,
    columns: Any,
    chosen: np.ndarray | None = None,
    allow_missing: bool = False,
    vet: Vet | None = None,
) -> pd.DataFrame:
    """Numbers as they are, and an indicator for each level of a category but the first.

    It has the ``chosen`` rows. A missing number becomes the column's mean, and gets an indicator.
    """
    frame, terms = read_columns(data, columns, "columns", vet), []
    for name, column in (frame if chosen is None else frame[chosen]).items():
        if not is_labels(column):
            values = finite_numbers(column, f"The column {name!r}", allow_missing)
            missing = np.isnan(values)
            terms.append(pd.Series(np.where(missing, np.nanmean(values), values), name=name))
            terms += [pd.Series(1.0 * missing, name=f"{name}{MISSING_NUMBER}")] * int(missing.any())
            continue
        levels = levels_of(column)
        _check_width(len(levels.categories), "columns")
        terms += [
            pd.Series(1.0 * (levels.codes == k), name=f"{name}={levels.categories[k]}")
            for k in range(len(levels.categories) > 1, len(levels.categories))
        ]
    _check_width(len(terms), "columns")
    return pd.concat(terms, axis=1)


def read_priority(
    data: Dataset, value: Any, argument: str, allow_missing: bool, vet: Vet | None = None
) -> np.ndarray:
    """An ordered category ranks by its order. Missing values, if allowed, tie for last."""
    column = one_column(data, value, argument, vet)
    if getattr(column.dtype, "ordered", False):
        column = column.cat.codes.where(column.notna())
    return np.nan_to_num(finite_numbers(column, argument, allow_missing), nan=-np.inf)
