"""Dask collections as delayed tables, and lazy prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import warn
from .tables import Table, is_lazy, shared_chances

# Dask's names for the tasks whose rows come out in whatever order they arrived, and for the step
# that sends rows to their partitions when a frame is sorted.
_UNORDERED_TASKS = ("diskshuffle", "p2pshuffle", "hashjoinp2p")
_SORTING_TASK = "set_partitions_pre"


def _is_array(value: Any) -> bool:
    return hasattr(type(value), "chunks")  # a frame has an attribute for each of its columns


def _whole_rows(array: Any) -> Any:
    return array.rechunk({1: -1}) if array.ndim == 2 and array.numblocks[1] > 1 else array


def pieces_of(value: Any) -> list[Any]:
    """A delayed pandas or NumPy object for each partition of the rows."""
    value = _whole_rows(value) if _is_array(value) else value
    # Optimising each input alone would merge Parquet files by its own width, and misalign them.
    pieces = value.to_delayed(optimize_graph=False)
    return pieces if isinstance(pieces, list) else list(pieces.ravel())


def _check_shuffles(pieces: dict[str, list[Any]]) -> None:
    """Inputs that each repeat a shuffle get their rows in different orders, with no sign of it."""
    tasks = {
        name: {str(key[0] if isinstance(key, tuple) else key) for key in own[0].dask}
        for name, own in pieces.items()
    }
    shuffles = {
        name: frozenset(task for task in own if any(word in task for word in _UNORDERED_TASKS))
        for name, own in tasks.items()
    }
    shuffled = [name for name, own in shuffles.items() if own]
    if len({shuffles[name] for name in shuffled}) < 2:
        return
    cause = f"{shuffled} each repeat a Dask merge, shuffle or sort, as to_dask_array() makes them"
    cure = "Pass the frame's own columns, or take the arrays from frame.persist()."
    if not all(any(_SORTING_TASK in task for task in tasks[name]) for name in shuffled):
        raise ValueError(f"{cause}, so their rows come in different orders. {cure}")
    warn(f"{cause}, so rows that tie in the sort may be paired wrongly. {cure}")


def lazy_tables(arguments: dict[str, Any]) -> list[Any]:
    """A delayed table for each partition."""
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
    pieces = {name: pieces_of(value) for name, value in arguments.items()}
    counts = {name: len(own) for name, own in pieces.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"The inputs differ in their partitions: {counts}. "
            "Take them from one frame, or rechunk them alike."
        )
    _check_shuffles(pieces)
    return [
        delayed(Table.of)(dict(zip(pieces, own, strict=True)) | shared, k)
        for k, own in enumerate(zip(*pieces.values(), strict=True))
    ]


def no_rows_like(X: Any) -> Any:
    """An empty table with the columns of a Dask collection; None if their number is unknown."""
    if not _is_array(X):
        return X._meta
    return None if np.isnan(X.shape[1:]).any() else np.empty((0, *X.shape[1:]), X.dtype)


def _on_partition(X: Any, predict: Callable[[Any], np.ndarray]) -> Any:
    values = predict(X).ravel() if X.shape[0] else np.zeros(0)
    is_pandas = isinstance(X, pd.DataFrame | pd.Series)
    return pd.Series(values, index=X.index, name="effect") if is_pandas else values


def predict_lazily(X: Any, predict: Callable[[Any], np.ndarray]) -> Any:
    """A Dask series for a frame, or a Dask array for an array."""
    if not _is_array(X):
        return X.map_partitions(_on_partition, predict, meta=("effect", float))
    return _whole_rows(X).map_blocks(
        _on_partition, predict, drop_axis=[1] * (X.ndim - 1), dtype=float, meta=np.zeros(0)
    )
