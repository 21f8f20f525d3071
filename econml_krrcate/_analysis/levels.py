"""The groups that one column makes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._inputs.survey import as_numbers, kind_of

_MOST_VALUES = 10  # a number with more is cut at its quartiles
_MOST_WHOLE_VALUES = 25  # but whole numbers are more often codes, and dates waves or months


def is_labels(column: pd.Series) -> bool:
    return kind_of(column, str(column.name)) in ("text", "category")


def _quartiles(column: pd.Series, kind: str) -> pd.Series:
    if kind == "date":
        column = pd.to_datetime(column.astype(object) if column.dtype.kind != "M" else column)
    elif kind == "duration":
        column = pd.to_timedelta(column)
    elif column.dtype == object:
        column = column.astype(float)
    if (cut := pd.qcut(column, 4, duplicates="drop")).nunique() > 1:
        return cut
    common = column.median()  # most rows share one value, such as earnings of zero
    inner = common if common < column.max() else column[column != common].max()
    if kind == "number":
        return pd.cut(column, [-np.inf, inner, np.inf])
    return pd.cut(column, [column.min() - pd.Timedelta(seconds=1), inner, column.max()])


def levels_of(column: pd.Series) -> pd.Categorical:
    """Sorted levels or quartiles, and then "missing"."""
    if not is_labels(column) and not isinstance(column.dtype, pd.PeriodDtype):
        values = as_numbers(column, kind := kind_of(column, str(column.name)))
        if np.isinf(values).any():
            raise ValueError(f"{column.name!r} has infinite values: replace them.")
        whole = kind != "number" or not (np.nan_to_num(values) % 1).any()
        if column.nunique() > (_MOST_WHOLE_VALUES if whole else _MOST_VALUES):
            column = _quartiles(column, kind)
    levels = pd.Categorical(column).remove_unused_categories()
    if levels.isna().any():
        label = "missing" if "missing" not in list(levels.categories) else "missing (NaN)"
        names = pd.Index([*levels.categories, label], dtype=object, tupleize_cols=False)
        levels = pd.Categorical.from_codes(
            np.where(levels.isna(), len(names) - 1, levels.codes), names
        )
    return levels
