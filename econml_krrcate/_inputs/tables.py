"""Anything table-like to pandas, with the arguments checked against each other."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .limits import MAX_ARMS, MAX_ENCODED_COLUMNS


def is_lazy(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def computed(value: Any) -> Any:
    """A Dask collection in memory, with a fresh index; anything else as it is."""
    if not is_lazy(value):
        return value
    value = value.compute()
    return value.reset_index(drop=True) if hasattr(value, "reset_index") else value


def has_names(value: Any) -> bool:
    """Whether columns can be matched by name: frames, mappings, records and named series."""
    if isinstance(value, list | tuple):
        return bool(value) and (isinstance(value[0], Mapping) or hasattr(value[0], "_fields"))
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    if isinstance(value, pd.Series):
        return isinstance(value.name, str)
    if is_lazy(value) and hasattr(value, "_meta"):
        return has_names(value._meta)
    return hasattr(type(value), "columns") or (
        isinstance(value, Mapping) and not sparse.issparse(value)
    )


def check_width(width: int, argument: str) -> None:
    if width > MAX_ENCODED_COLUMNS:
        raise ValueError(
            f"{argument} has {width:,} columns, counting one for each category level; the limit is "
            f"{MAX_ENCODED_COLUMNS:,}. Drop columns, merge rare levels or reduce the dimension."
        )


def _polars_series(series: Any) -> pd.Series:
    values, kind = series.to_numpy(), type(series.dtype).__name__
    if kind == "Enum":
        values = pd.Categorical(values, series.dtype.categories.to_list(), ordered=True)
    elif kind == "Categorical":
        values = pd.Categorical(values)
    return pd.Series(list(values) if values.ndim > 1 else values, name=series.name)


def _to_pandas(value: Any) -> pd.DataFrame | pd.Series:
    try:
        return value.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which it does not install
        if not type(value).__module__.startswith("polars"):
            raise
    if not hasattr(value, "get_columns"):
        return _polars_series(value)
    return pd.DataFrame({own.name: _polars_series(own) for own in value.get_columns()})


def as_frame(value: Any, argument: str) -> pd.DataFrame:
    """Columns without names are called X0, X1, ... after their argument, as in EconML."""
    if is_lazy(value):
        raise TypeError(
            f"{argument} is a Dask collection, which only fit and effect take: compute it."
        )
    if hasattr(value, "collect") and not isinstance(value, pd.DataFrame | pd.Series):
        value = value.collect()  # a lazy Polars frame
    if hasattr(value, "to_pandas") and not isinstance(value, pd.DataFrame | pd.Series):
        value = _to_pandas(value)
    if isinstance(value, pd.Series):
        return value.to_frame(f"{argument}0" if value.name in (None, "") else value.name)
    if isinstance(value, pd.DataFrame):
        if value.columns.has_duplicates:
            repeated = list(value.columns[value.columns.duplicated()])
            raise ValueError(
                f"{argument} has several columns named {repeated}: rename or drop them."
            )
        return value
    if sparse.issparse(value):
        check_width(value.shape[-1], argument)
        value = value.toarray()
    if is_keyed := isinstance(value, Mapping):
        value = dict(value) if any(map(np.ndim, value.values())) else [dict(value)]
    if np.isscalar(value) or getattr(value, "ndim", 1) not in (1, 2):
        raise ValueError(f"{argument} must have a row for each unit, in one or two dimensions.")
    if (
        isinstance(value, list | tuple)
        and len({np.size(row) for row in value if not isinstance(row, dict)}) > 1
    ):
        raise ValueError(f"The rows of {argument} differ in length: give each the same columns.")
    frame = pd.DataFrame(list(value) if isinstance(value, tuple) else value, copy=False)
    if isinstance(frame.columns, pd.RangeIndex) and not (argument == "propensity" and is_keyed):
        frame.columns = pd.Index([f"{argument}{j}" for j in range(frame.shape[1])])
    return frame


def as_series(value: Any, argument: str) -> pd.Series:
    frame = as_frame(value, argument)
    if frame.shape[1] == 1:
        return frame.iloc[:, 0]
    cure = "Pass a single column."
    if argument == "T":
        cure = "If it is one-hot, pass one column of labels instead, such as T.argmax(axis=1)."
    raise ValueError(f"{argument} has {frame.shape[1]} columns, but must have one. {cure}")


def given_index(arguments: dict[str, Any], otherwise: Any = None) -> Any:
    """That of the first argument that has one. It names the rows."""
    return next(
        (own.index for own in arguments.values() if isinstance(own, pd.Series | pd.DataFrame)),
        otherwise,
    )


def check_rows_agree(arguments: dict[str, Any], frames: dict[str, Any]) -> None:
    lengths = {name: len(frame) for name, frame in frames.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The inputs differ in length: {lengths}. Pass the same rows in each.")
    check_indexes_agree(arguments)


def check_indexes_agree(arguments: dict[str, Any]) -> None:
    indexed = [
        (k, v.index) for k, v in arguments.items() if isinstance(v, pd.DataFrame | pd.Series)
    ]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"The indexes of {indexed[0][0]} and {name} disagree, so their rows may not match. "
                "Align them with .loc, or pass .to_numpy() if they are already in the same order."
            )


@dataclass(frozen=True)
class Table:
    """The arguments of ``fit`` for some rows. Rows of zero weight are left out."""

    y: pd.Series
    t: pd.Series
    x: pd.DataFrame
    w: pd.DataFrame
    weight: np.ndarray
    groups: pd.Series | None
    kept: np.ndarray
    propensity: pd.DataFrame
    partition: int = 0

    @classmethod
    def of(cls, arguments: dict[str, Any], partition: int = 0) -> Table:
        arguments = {name: value for name, value in arguments.items() if value is not None}
        for name in ("Y", "T"):
            if name not in arguments:
                raise ValueError(
                    f"{name} is None, but fit needs both an outcome Y and a treatment T."
                )
        n = len(as_series(arguments["T"], "T"))
        if shared := shared_chances(arguments.get("propensity"), n):
            arguments["propensity"] = {name: np.full(n, value) for name, value in shared.items()}
        parts: dict[str, Any] = {
            name: (as_frame if name in ("X", "W", "propensity") else as_series)(value, name)
            for name, value in arguments.items()
        }
        if "propensity" in parts and not parts["propensity"].shape[1]:
            raise ValueError("propensity has no columns: pass the chances, or None.")
        check_rows_agree(arguments, parts)
        parts["Y"] = parts["Y"].set_axis(given_index(arguments, parts["Y"].index))
        weight = (
            _weights(parts["sample_weight"])
            if "sample_weight" in parts
            else np.ones(len(parts["Y"]))
        )
        if "groups" in parts and (count := parts["groups"].isna().sum()):
            raise ValueError(f"groups has {count} missing values: give every row a cluster.")
        kept = weight > 0
        if not kept.all():
            parts = {name: part[kept] for name, part in parts.items()}
        empty = pd.DataFrame(index=range(kept.sum()))
        x, w = parts.get("X", empty), parts.get("W", empty)
        check_width(x.shape[1] + w.shape[1], "X with W")
        groups, propensity = parts.get("groups"), parts.get("propensity", empty)
        return cls(parts["Y"], parts["T"], x, w, weight[kept], groups, kept, propensity, partition)

    def take(self, order: np.ndarray) -> Table:
        y, t, x, w, propensity = (
            part.iloc[order] for part in (self.y, self.t, self.x, self.w, self.propensity)
        )
        groups = None if self.groups is None else self.groups.iloc[order]
        weight = self.weight[order]
        return Table(y, t, x, w, weight, groups, self.kept, propensity, self.partition)

    def row_names(self, positions: np.ndarray) -> list[str]:
        """Index labels, or positions, for messages. Those that start afresh name the partition."""
        index = self.y.index
        restarts = self.partition and index.dtype.kind == "i" and len(index) and index.min() == 0
        where = f" of partition {self.partition}" if restarts else ""
        return [name + where for name in row_names(index, positions)]


def row_names(index: pd.Index, positions: Any) -> list[str]:
    return [repr(own) if isinstance(own, str) else str(own) for own in index[positions].tolist()]


def shared_chances(propensity: Any, n: int | None) -> dict[Hashable, Any]:
    """By column name, a propensity that is the same for all n rows: one number, or one an arm."""
    if propensity is None or is_lazy(propensity):
        return {}
    if isinstance(propensity, Mapping):
        if list(propensity) in ([], [0]):  # a lone column is the chance of 1, whatever its name
            raise ValueError("propensity, as a mapping, must give the chance of every arm.")
        return {} if any(map(np.ndim, propensity.values())) else dict(propensity)
    if np.isscalar(propensity) or getattr(propensity, "shape", None) == ():
        return {"propensity0": propensity}
    is_short = hasattr(propensity, "__len__") and 1 < len(propensity) <= MAX_ARMS
    if not is_short or len(propensity) == n or np.ndim(propensity) != 1:
        return {}
    if isinstance(propensity, pd.Series) and not isinstance(propensity.index, pd.RangeIndex):
        return propensity.to_dict()
    return {f"propensity{j}": value for j, value in enumerate(propensity)}


def _weights(series: pd.Series) -> np.ndarray:
    try:
        weight = series.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        at = np.argmax(pd.to_numeric(series, errors="coerce").isna().to_numpy() & series.notna())
        raise ValueError(
            f"sample_weight must hold numbers, but has {series.iloc[at]!r} in row "
            f"{row_names(series.index, [at])[0]}: correct such cells, then use pd.to_numeric."
        ) from None
    for fault, found in (("missing or infinite", ~np.isfinite(weight)), ("negative", weight < 0)):
        if found.any():
            raise ValueError(
                f"sample_weight has {found.sum()} {fault} values, first in row "
                f"{row_names(series.index, [found.argmax()])[0]}: weights must be 0 or more."
            )
    return weight
