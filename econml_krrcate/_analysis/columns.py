"""What ``by``, ``subset``, ``columns`` and ``priority`` mean: fitted columns, or values by row."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.survey import as_numbers, kind_of
from .dataset import Dataset

_MOST_VALUES = 10  # a number with more is cut at its quartiles
_MOST_WHOLE_VALUES = 25  # but whole numbers are more often codes
_MOST_COLUMNS = 500  # errors cost the square of this for each row
# Along the sorted outcomes, groups made from them change this much less often than chance has it.
_OUTCOME_CHANGES = 0.1


def _are_names(data: Dataset, value: Any) -> bool:
    if isinstance(value, pd.Index | list | tuple):
        return len(value) < len(data) and all(isinstance(own, str | int) for own in value)
    return np.isscalar(value)


def fitted_names(data: Dataset, value: Any, argument: str) -> list[Hashable]:
    schema = data.schema
    known = list(dict.fromkeys(schema.covariates.given["X"] + schema.covariates.given["W"]))
    names = [value] if np.isscalar(value) else list(dict.fromkeys(value))
    for name in names:
        if name not in known and name == schema.outcome.name:
            raise ValueError(_about_the_outcome(f"{argument} names the outcome"))
        if name not in known and name == schema.treatment.name:
            raise ValueError(
                f"{argument} names the treatment. For the effect within an arm, use "
                "average(target='att') or 'atc'."
            )
    if not names or any(name not in known for name in names):
        others = ", or hold a value for each row" * (argument != "benchmark")
        raise ValueError(
            f"{argument} must name some of the fitted columns, {known[:20]}{others}; "
            f"it is {names[:5]}."
        )
    return names


def _about_the_outcome(finding: str) -> str:
    return (
        f"{finding}. The treatment changes the outcome, so rows that are picked by it are not "
        "comparable between the arms. Use something that was known before the treatment."
    )


def _refuse_outcome(data: Dataset, column: pd.Series, argument: str) -> None:
    y, codes = data.essentials["y"].to_numpy(), _levels(column).codes
    order = np.lexsort((data.places.order, y))  # ties in random order
    changes, count = (np.diff(codes[order]) != 0).sum(), len(np.unique(codes))
    by_chance = len(y) - (np.bincount(codes) ** 2.0).sum() / len(y)
    if changes <= 2 * count and changes < _OUTCOME_CHANGES * by_chance:
        raise ValueError(
            _about_the_outcome(f"{argument} is the outcome, or is made from it")
            + " If it is a fitted column, pass its name."
        )


def read_columns(data: Dataset, value: Any, argument: str) -> pd.DataFrame:
    if _are_names(data, value):
        return pd.concat([data.column(own) for own in fitted_names(data, value, argument)], axis=1)
    frame = data.values(value, argument)
    if not frame.shape[1]:
        raise ValueError(f"{argument} has no columns: pass at least one.")
    for _, column in frame.items():
        _refuse_outcome(data, column, argument)
    return frame


def _one_column(data: Dataset, value: Any, argument: str) -> pd.Series:
    frame = read_columns(data, value, argument)
    if frame.shape[1] != 1:
        raise ValueError(f"{argument} has {frame.shape[1]} columns, but must have one.")
    return frame.iloc[:, 0]


def _is_labels(column: pd.Series) -> bool:
    return kind_of(column, str(column.name)) in ("text", "category")


def _levels(column: pd.Series) -> pd.Categorical:
    """Sorted levels or quartiles, and then "missing"."""
    if not _is_labels(column):
        if column.dtype.kind == "f" and np.isinf(column).any():
            raise ValueError(f"{column.name!r} has infinite values: replace them.")
        whole = column.dtype.kind in "iuf" and (column.dropna() % 1 == 0).all()
        if column.nunique() > (_MOST_WHOLE_VALUES if whole else _MOST_VALUES):
            cut = pd.qcut(column, 4, duplicates="drop")
            if cut.nunique() < 2:  # most rows share one value, such as earnings of zero
                common, rest = column.median(), column[column != column.median()].dropna()
                inner = common if common < column.max() else rest.max()
                cut = pd.cut(column, [-np.inf, inner, np.inf])
            column = cut
    levels = pd.Categorical(column).remove_unused_categories()
    if levels.isna().any():
        label = "missing" if "missing" not in levels.categories else "missing (NaN)"
        levels = levels.add_categories(label).fillna(label)
    return levels


def finite_numbers(column: pd.Series, label: str) -> np.ndarray:
    if _is_labels(column):
        raise ValueError(f"{label} holds labels, such as {column.iloc[0]!r}, but must be numbers.")
    values = as_numbers(column, kind_of(column, label))
    if count := (~np.isfinite(values)).sum():
        raise ValueError(f"{label} has {count} missing or infinite values: fill them in.")
    return values


def read_priority(data: Dataset, value: Any) -> np.ndarray:
    return finite_numbers(_one_column(data, value, "priority"), "priority")


def _check_width(count: int, argument: str) -> None:
    if count > _MOST_COLUMNS:
        raise ValueError(
            f"{argument} makes {count:,} groups or terms, and the limit is {_MOST_COLUMNS}: "
            "merge some."
        )


@dataclass(frozen=True)
class Groups:
    """Each row's position in ``labels``, or -1 if it is in no group."""

    codes: np.ndarray
    labels: pd.Index

    @classmethod
    def read(cls, data: Dataset, by: Any, subset: Any, whole_label: str) -> Groups:
        chosen = np.ones(len(data), bool)
        if subset is not None:
            mask = _one_column(data, subset, "subset")
            if mask.isna().any() or not mask.isin([0, 1, True, False]).all():
                raise ValueError(
                    "subset must be True or False for every row, such as X['age'] > 40."
                )
            if not (chosen := mask.to_numpy(bool)).any():
                raise ValueError("subset selects no rows, or only rows of zero weight.")
        codes = np.full(len(data), -1)
        if by is None:
            codes[chosen] = 0
            return cls(codes, pd.Index([whole_label]))
        frame = read_columns(data, by, "by")[chosen]
        levels = [_levels(column) for _, column in frame.items()]
        keys = np.column_stack([own.codes for own in levels])
        cells, inverse = np.unique(keys, axis=0, return_inverse=True)
        _check_width(len(cells), "by")
        codes[chosen] = inverse.ravel()
        names = ["group" if name == "by0" else name for name in frame]
        parts = [own.categories[k] for own, k in zip(levels, cells.T, strict=True)]
        labels = pd.MultiIndex.from_arrays(parts, names=names)
        return cls(codes, labels if len(parts) > 1 else parts[0].rename(names[0]))


def read_terms(data: Dataset, columns: Any) -> pd.DataFrame:
    """Numbers as they are, and an indicator for each level of a category but the first."""
    terms = []
    for name, column in read_columns(data, columns, "columns").items():
        if not _is_labels(column):
            terms.append(pd.Series(finite_numbers(column, f"The column {name!r}"), name=name))
            continue
        levels = _levels(column)
        _check_width(len(levels.categories), "columns")
        terms += [
            pd.Series(1.0 * (levels.codes == k), name=f"{name}={levels.categories[k]}")
            for k in range(len(levels.categories) > 1, len(levels.categories))
        ]
    _check_width(len(terms), "columns")
    return pd.concat(terms, axis=1)
