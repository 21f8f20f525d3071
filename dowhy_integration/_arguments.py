"""What DoWhy hands an estimator: parameters, estimands and columns."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_identifier import IdentifiedEstimand

from econml_krrcate._bridge import numbers

ROW_PARAMETERS = ("sample_weight", "groups")


def refuse_unknown(keys: Iterable[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            close = get_close_matches(key, known, n=1)
            cure = f"Did you mean {close[0]!r}?" if close else f"Known keys: {sorted(known)}."
            raise ValueError(f"{where} has the unknown key {key!r}. {cure}")


def check_estimand(estimand: IdentifiedEstimand) -> None:
    method = estimand.identifier_method or "backdoor"
    if not method.startswith(("backdoor", "general_adjustment")):
        raise ValueError(
            f"krrcate adjusts for covariates, so it needs a backdoor estimand, not {method!r}. "
            "Use method_name='backdoor.krrcate', or one of DoWhy's estimators for this estimand."
        )
    for role, names in (
        ("treatment", estimand.treatment_variable),
        ("outcome", estimand.outcome_variable),
    ):
        if len(names) != 1:
            raise ValueError(
                f"krrcate takes one {role} column, not {names}. Combine them, or fit each alone."
            )


def require_columns(data: pd.DataFrame, names: Iterable[Any], role: str) -> None:
    if absent := [name for name in names if name not in data.columns]:
        raise ValueError(
            f"{role} names {absent}, which the data frame lacks. "
            f"Its columns are {list(data.columns)[:30]}."
        )


def row_values(data: pd.DataFrame, name: str, value: Any, given_for: pd.Index | None) -> Any:
    """Weights or groups for these rows. ``given_for`` is the index that an array came with."""
    if value is None:
        return None
    if np.ndim(value) == 0:
        require_columns(data, [value], name)
        return data[value]
    if given_for is None or given_for.equals(data.index):
        return value
    if not given_for.is_unique or not data.index.isin(given_for).all():
        raise ValueError(
            f"{name} is an array, which cannot follow resampled rows: pass a column's name."
        )
    return np.asarray(value)[given_for.get_indexer(data.index)]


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
    return np.asarray(mask, dtype=bool)
