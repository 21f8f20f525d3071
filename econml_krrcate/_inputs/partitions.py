"""Rows with one more column than Y and T, and functions of them, in memory or on Dask."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .lazy import lazy_tables
from .tables import Table, as_frame, given_index, is_lazy


@dataclass(frozen=True)
class Partition:
    """Some rows. ``beside`` has the further column as its T, and any others as its X."""

    table: Table
    beside: Table


def _call(function: Callable[[Any], Any], part: Partition) -> Any:
    return function(part)


def _at_every_row(
    function: Callable[[Any], np.ndarray], shape: tuple[int, ...], part: Partition
) -> np.ndarray:
    kept = part.table.kept
    values = np.zeros((len(kept), *shape))
    if kept.any():
        values[kept] = function(part)
    return values


@dataclass(frozen=True)
class Partitions:
    """``parts`` are all rows; or if they are on Dask, delayed partitions."""

    parts: Partition | list[Any]

    @classmethod
    def of(
        cls,
        arguments: dict[str, Any],
        name: str,
        others: Any = None,
        record: type[Partition] = Partition,
    ) -> Partitions:
        """``name`` is the argument that holds the further column."""
        beside = {own: arguments[own] for own in ("Y", "sample_weight")} | {"X": others}
        if not any(map(is_lazy, arguments.values())):
            table, column = Table.of(arguments), as_frame(arguments[name], name)
            column = column.set_axis(given_index(beside, column.index))
            return cls(record(table, Table.of(beside | {"T": column})))
        from dask import delayed

        tables = lazy_tables(arguments), lazy_tables(beside | {"T": arguments[name]})
        return cls(list(map(delayed(record), *tables)))

    def each(self, function: Callable[[Any], Any]) -> list[Any]:
        if isinstance(self.parts, Partition):
            return [function(self.parts)]
        from dask import compute, delayed

        shared = delayed(function, traverse=False)
        return list(compute(*(delayed(_call)(shared, own) for own in self.parts)))

    def by_row(self, function: Callable[[Any], np.ndarray], shape: tuple[int, ...] = ()) -> Any:
        """The function's value at each row, or 0 at a weight of 0; lazy if the rows are on Dask."""
        if isinstance(self.parts, Partition):
            return _at_every_row(function, shape, self.parts)
        import dask.array as da
        from dask import delayed

        shared = delayed(function, traverse=False)
        pieces = [delayed(_at_every_row)(shared, shape, own) for own in self.parts]
        return da.concatenate([da.from_delayed(own, (np.nan, *shape), float) for own in pieces])
