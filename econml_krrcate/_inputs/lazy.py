"""Dask collections as delayed tables, and lazy prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .tables import Table, as_frame, is_lazy, shared_chances

_ORDER = "order"


def _pieces(value: Any) -> list[Any]:
    if hasattr(value, "chunks") and value.ndim == 2:
        value = value.rechunk({1: -1})
    # Optimising each input alone would merge Parquet files by its own width, and misalign them.
    pieces = value.to_delayed(optimize_graph=False)
    return pieces if isinstance(pieces, list) else list(pieces.ravel())


def _widen(arguments: dict[str, Any], partition: int, keys: list[tuple[str, Any]]) -> pd.DataFrame:
    """One partition's arguments side by side, with each row's original place."""
    Table.of(arguments)  # checks that the rows match
    wide = pd.concat([as_frame(v, k).reset_index(drop=True) for k, v in arguments.items()], axis=1)
    wide.columns = pd.Index([str(j) for j in range(len(keys))])
    return wide.assign(**{_ORDER: partition * 2**32 + np.arange(len(wide))})


def _narrow(wide: pd.DataFrame, keys: list[tuple[str, Any]], shared: dict[str, Any]) -> Table:
    wide = wide.sort_values(_ORDER).reset_index(drop=True)  # a shuffle's own order is arbitrary
    arguments: dict[str, dict[Any, pd.Series]] = {}
    for j, (argument, name) in enumerate(keys):
        arguments.setdefault(argument, {})[name] = wide[str(j)]
    return Table.of(
        {argument: pd.DataFrame(columns) for argument, columns in arguments.items()} | shared
    )


def lazy_tables(arguments: dict[str, Any]) -> list[Any]:
    """A delayed table per partition. With groups, rows are shuffled to keep clusters whole."""
    import dask.dataframe as dd
    from dask import delayed

    arguments = {name: value for name, value in arguments.items() if value is not None}
    shared = {}
    if chances := shared_chances(arguments.get("propensity"), None):
        shared["propensity"] = chances
        del arguments["propensity"]
    if eager := [name for name, value in arguments.items() if not is_lazy(value)]:
        raise TypeError(
            f"{eager} are in memory while the other inputs are Dask collections: "
            "use one kind for all."
        )
    pieces = {name: _pieces(value) for name, value in arguments.items()}
    counts = {name: len(own) for name, own in pieces.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"The inputs differ in their partitions: {counts}. "
            "Take them from one frame, or rechunk them alike."
        )
    partitions = [dict(zip(pieces, own, strict=True)) for own in zip(*pieces.values(), strict=True)]
    if "groups" not in arguments:
        return [delayed(Table.of)(partition | shared) for partition in partitions]
    empty = {
        name: np.empty((0, *value.shape[1:]), value.dtype)
        if hasattr(value, "chunks")
        else value._meta
        for name, value in arguments.items()
    }
    keys = [
        (argument, name) for argument, value in empty.items() for name in as_frame(value, argument)
    ]
    wide = [delayed(_widen)(partition, k, keys) for k, partition in enumerate(partitions)]
    frame = dd.from_delayed(wide, meta=_widen(empty, 0, keys), verify_meta=False)
    cluster = str([argument for argument, _ in keys].index("groups"))
    return [
        delayed(_narrow)(part, keys, shared)
        for part in frame.shuffle(on=cluster, shuffle_method="tasks").to_delayed()
    ]


def _on_partition(X: Any, predict: Callable[[Any], np.ndarray]) -> Any:
    values = predict(X).ravel() if len(X) else np.zeros(0)
    return values if isinstance(X, np.ndarray) else pd.Series(values, index=X.index, name="effect")


def predict_lazily(X: Any, predict: Callable[[Any], np.ndarray]) -> Any:
    """A Dask series for a frame, or a Dask array for an array."""
    if not hasattr(X, "chunks"):
        return X.map_partitions(_on_partition, predict, meta=("effect", float))
    X = X.reshape(-1, 1) if X.ndim == 1 else X.rechunk({1: -1})
    return X.map_blocks(_on_partition, predict, drop_axis=1, meta=np.zeros(0))
