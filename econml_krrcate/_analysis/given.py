"""What ``by``, ``subset``, ``columns`` and the like may be, as a value for each row."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._inputs.tables import as_frame, given_index, has_names, is_lazy
from .dataset import Dataset


def about_the_outcome(finding: str) -> str:
    return (
        f"{finding}. The treatment changes the outcome, so rows that are picked by it are not "
        "comparable between the arms. Use something that was known before the treatment."
    )


def fitted_names(data: Dataset, value: Any, argument: str) -> list[Hashable]:
    names, known = [value] if np.isscalar(value) else list(dict.fromkeys(value)), data.names
    roles = [data.roles.get(name) for name in names if name not in known]
    if "outcome" in roles:
        raise ValueError(about_the_outcome(f"{argument} names the outcome"))
    if "treatment" in roles:
        raise ValueError(
            f"{argument} names the treatment. Use something that was known before the "
            f"{data.words.cause}."
            + " For the effect within an arm, use average(target='att') or 'atc'."
            * ("atc" in data.words.targets)
        )
    if not names or roles:
        others = ", or hold a value for each row" * (argument != "benchmark")
        raise ValueError(
            f"{argument} must name some of the fitted columns, {known[:20]}{others}; "
            f"it is {names[:5]}."
        )
    return names


def _is_on_dask(data: Dataset) -> bool:
    return any(map(is_lazy, data.arguments.values()))


def given_table(data: Dataset) -> Any:
    """X and then W as they were passed, with any columns that the fit did not use."""
    parts = {name: data.arguments[name] for name in "XW" if data.arguments[name] is not None}
    if _is_on_dask(data):
        frames = [own.to_frame() if own.ndim == 1 else own for own in parts.values()]
        table, *more = frames
        return table.assign(**{k: own[k] for own in more for k in own.columns if k not in table})
    index = given_index(data.arguments, pd.RangeIndex(len(as_frame(data.arguments["T"], "T"))))
    frames = [as_frame(own, name).set_axis(index) for name, own in parts.items()]
    table = pd.concat([pd.DataFrame(index=index), *frames], axis=1)
    return table.loc[:, ~table.columns.duplicated()]


def _takes_labels(function: Callable[..., Any], index: pd.Index) -> bool:
    try:
        return types.is_hashable(function(index[0]))
    except Exception:  # a function of the table can fail on a label in any way
        return False


def _apply(data: Dataset, function: Callable[..., Any], argument: str) -> Any:
    """As pandas does, call it on each label of the index; or else, as DoWhy does, on the table."""
    try:
        table = given_table(data)
        if isinstance(table, pd.DataFrame) and _takes_labels(function, table.index):
            return pd.Series([function(label) for label in table.index], table.index)
        return function(table)
    except Exception as error:
        raise ValueError(
            f"{argument} is a function, so must take a label of the index, or else a DataFrame of "
            f"X and W, as lambda rows: rows['age'] > 40 does. It raised {error!r}."
        ) from error


def _by_grouper(table: pd.DataFrame, grouper: pd.Grouper, argument: str) -> pd.Series:
    keys: list[Hashable] = []
    position, codes = object(), np.full(len(table), -1)
    table = table.copy(deep=False)
    table[position] = np.arange(len(table))
    try:
        for key, rows in table.groupby(grouper, observed=True)[position]:
            codes[rows.to_numpy()] = len(keys)
            keys.append(key)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{argument} is a Grouper, so must name a column of X or W, or suit the index: {error}"
        ) from error
    return pd.Series(pd.Categorical.from_codes(codes, keys), table.index, name=grouper.key)


def _as_values(data: Dataset, value: Any, argument: str) -> Any:
    """A name that was not fitted, a function, a Grouper or a mapping of the index, by row."""
    if callable(value):
        return _apply(data, value, argument)
    if isinstance(value, pd.MultiIndex):
        return value.to_frame(index=False)
    if np.isscalar(value):
        if value not in data.roles and not _is_on_dask(data):
            table = given_table(data)
            if value in table.columns and any(has_names(data.arguments[k]) for k in "XW"):
                return table[value]
            if value in table.index.names:
                return pd.Series(table.index.get_level_values(value), table.index)
        fitted_names(data, value, argument)  # which refuses it
    is_mapping = isinstance(value, Mapping) and not any(map(np.ndim, value.values()))
    if not is_mapping and not isinstance(value, pd.Grouper):
        return value
    if _is_on_dask(data):
        raise TypeError(f"The rows are on Dask, so {argument} must be names or Dask columns.")
    table = given_table(data)
    if not is_mapping:
        return _by_grouper(table, value, argument)
    if not table.index.isin(list(value)).any():
        raise ValueError(
            f"{argument} is a mapping, so its keys must be labels of the rows' index. To recode a "
            "column, pass column.map(...)."
        )
    return pd.Series([value.get(label) for label in table.index], table.index)


def read_given(data: Dataset, value: Any, argument: str) -> list[tuple[pd.Series, bool]]:
    """Each column that ``value`` stands for, and whether it is a fitted one, passed by name."""
    is_several = isinstance(value, pd.Index | list | tuple) and len(value) < len(data)
    parts = list(value) if is_several else [value]
    if is_several and all(map(np.isscalar, parts)):
        parts = list(dict.fromkeys(parts))
    columns = []
    for own in parts:
        if np.isscalar(own) and own in data.names:
            columns.append((data.column(own), True))
        elif own is None:
            raise ValueError(f"{argument} holds None: pass names of columns, or values by row.")
        else:
            frame = data.values(_as_values(data, own, argument), argument)
            columns += [(column, False) for _, column in frame.items()]
    if not columns:
        raise ValueError(f"{argument} has no columns: pass at least one.")
    return columns
