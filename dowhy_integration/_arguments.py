"""What DoWhy hands an estimator: parameters, columns and target units."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from econml_krrcate._bridge import numbers, require


def refuse_unknown(keys: Iterable[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            close = get_close_matches(key, known, n=1)
            cure = f"Did you mean {close[0]!r}?" if close else f"Known keys: {sorted(known)}."
            raise ValueError(f"{where} has the unknown key {key!r}. {cure}")


def check_level(level: float) -> None:
    require(0 < level < 1, "confidence_level", "lie between 0 and 1, such as 0.95", level)


def check_method(name: str, method: Any, has_errors: bool) -> None:
    """Check a choice of how to get errors, intervals or a p-value."""
    require(
        method in (None, True, "default", "bootstrap"), name, "be 'default' or 'bootstrap'", method
    )
    if method != "bootstrap" and not has_errors:
        raise ValueError("The fit has inference=None: refit without it for errors and intervals.")


def named_columns(data: pd.DataFrame, names: Iterable[Any], role: str) -> pd.DataFrame:
    """These columns, once each. No other column is looked at, so none can cause a refusal."""
    names = list(dict.fromkeys(names))
    if absent := [name for name in names if name not in data.columns]:
        raise ValueError(
            f"{role} names {absent}, which the data frame lacks. "
            f"Its columns are {list(data.columns)[:30]}."
        )
    found = data[names]
    repeats = found.columns.duplicated()
    for name in found.columns[repeats]:
        first, *others = (column for _, column in found[name].items())
        if not all(map(first.equals, others)):
            raise ValueError(
                f"{role} names {name!r}, but the data have several different columns of that "
                "name: rename or drop all but one."
            )
    return found.loc[:, ~repeats]


def numeric_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Covariates for other libraries' models: numbers, and indicators of all levels but one."""
    read = {name: numbers(column) for name, column in frame.items()}
    columns = {name: frame[name].array if own is None else own for name, own in read.items()}
    return pd.get_dummies(pd.DataFrame(columns, frame.index), drop_first=True, dtype=float)


def chosen_rows(data: pd.DataFrame, target_units: Any) -> np.ndarray:
    """The mask that a callable ``target_units`` gives."""
    mask = target_units(data)
    if isinstance(mask, pd.Series) and not mask.index.equals(data.index):
        raise ValueError("target_units must return a mask with the data's own index.")
    if (
        np.shape(mask) != (len(data),)
        or not pd.api.types.is_bool_dtype(mask)
        or pd.isna(mask).any()
    ):
        raise ValueError(
            "target_units must return True or False for each row, as in lambda df: df.age > 30."
        )
    if not np.any(mask):
        raise ValueError("target_units selects no rows: loosen its condition.")
    return np.asarray(mask, dtype=bool)


def check_target(target_units: Any, x_names: list[str]) -> None:
    if isinstance(target_units, pd.DataFrame):
        if absent := [name for name in x_names if name not in target_units.columns]:
            raise ValueError(
                f"target_units lacks the columns {absent}, which the effect varies with: add them."
            )
        if not len(target_units):
            raise ValueError("target_units has no rows: pass at least one.")
    elif not callable(target_units) and not (
        isinstance(target_units, str) and target_units in ("ate", "att", "atc")
    ):
        raise ValueError(
            "target_units must be 'ate', 'att', 'atc', a function of the data or a data "
            f"frame, not {target_units!r}."
        )
