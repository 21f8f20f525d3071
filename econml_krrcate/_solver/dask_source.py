"""The same sums over Dask partitions. Only a bounded sample and the sums reach the client."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .rows import ARRAYS, LocalSource, Rows, Sums, add_up
from .threads import use_threads

_FAN_IN = 2  # sums wait on the workers until they are merged, and each can be tens of megabytes
_SPARE_DEVIATIONS = 7  # a sample falls short, and must be drawn again, once in 1e11 times


def _sum_partition(
    rows: Rows, job: tuple[Callable[[Rows], Sums], Callable[..., np.ndarray]]
) -> Sums:
    function, expand = job
    with use_threads(1) as threads:  # Dask already runs one task per core
        return LocalSource(rows, expand, threads).sum(function)


def merge_in_order(parts: list[Any], merge: Callable[[Any], Any]) -> Any:
    """Merge delayed parts a few neighbours at a time, and return the delayed whole."""
    from dask import delayed

    while len(parts) > 1:
        parts = [delayed(merge)(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _below(rows: Rows, cuts: np.ndarray) -> Rows:
    return rows[rows.priority < cuts[rows.arm]]


def _to_frame(rows: Rows) -> pd.DataFrame:
    """A column for each field of one dimension, and for each column of the others."""
    columns: dict[str, np.ndarray] = {}
    for name in ARRAYS:
        values = getattr(rows, name)
        names = [f"{name} {j}" for j in range(values.shape[1])] if values.ndim > 1 else None
        columns |= {name: values} if names is None else dict(zip(names, values.T, strict=True))
    return pd.DataFrame(columns)


def _to_rows(frame: pd.DataFrame) -> Rows:
    frame = frame.sort_values("priority")  # a shuffle's own order is arbitrary
    columns = (
        frame[name].to_numpy() if name in frame else frame.filter(regex=f"^{name} ").to_numpy(float)
        for name in ARRAYS
    )
    arrays: Any = map(np.ascontiguousarray, columns)
    return Rows(*arrays)


def keep_clusters_whole(partitions: list[Any], like: Rows) -> list[Any]:
    """Shuffle delayed rows by ``group``. ``like`` has their types and widths, and no rows."""
    import dask.dataframe as dd
    from dask import delayed

    frames = [delayed(_to_frame)(rows) for rows in partitions]
    frame = dd.from_delayed(frames, meta=_to_frame(like), verify_meta=False)
    shuffled = frame.shuffle(on="group", shuffle_method="tasks")
    return [delayed(_to_rows)(part) for part in shuffled.to_delayed()]


@dataclass(frozen=True)
class DaskSource:
    """``partitions`` are delayed :class:`Rows`. Every pass reads them afresh, so none is kept.

    ``unshuffled`` are the same rows in their given order, where clusters may straddle partitions.
    """

    partitions: list[Any]
    expand: Callable[[np.ndarray], np.ndarray]
    unshuffled: list[Any]
    arm_count: np.ndarray
    tick: Callable[[float], None] = lambda share: None

    def sum(self, function: Callable[[Rows], Sums]) -> Sums:
        from dask import delayed

        job = delayed((function, self.expand), traverse=False, pure=False)  # one copy in the graph
        parts = [delayed(_sum_partition)(rows, job) for rows in self.partitions]
        sums = merge_in_order(parts, add_up).compute()
        self.tick(1.0)
        return sums

    def sample(self, per_arm: int) -> Rows:
        """Priorities are uniform, so each partition can tell which of its rows stand a chance."""
        from dask import compute, delayed

        wanted = (np.sqrt(per_arm) + _SPARE_DEVIATIONS / 2) ** 2
        for cuts in (wanted / self.arm_count.clip(1), np.ones(len(self.arm_count))):
            rows = Rows.join(compute(*(delayed(_below)(own, cuts) for own in self.unshuffled)))
            found = np.bincount(rows.arm, minlength=len(cuts))
            if (found >= self.arm_count.clip(max=per_arm)).all():
                break
        rows = rows.sample(per_arm)
        return replace(rows, z=self.expand(rows.z))
