"""The same sums over Dask partitions. Only a bounded sample and the sums reach the client."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .rows import LocalSource, Rows, Sums, add_up
from .threads import use_threads

_FAN_IN = 2  # sums wait on the workers until they are merged, and each can be tens of megabytes


def _sum_partition(
    rows: Rows, job: tuple[Callable[[Rows], Sums], Callable[..., np.ndarray]]
) -> Sums:
    function, expand = job
    with use_threads(1) as threads:  # Dask already runs one task per core
        return LocalSource(rows, expand, threads).sum(function)


def _merge_samples(parts: Sequence[Rows], per_arm: int) -> Rows:
    return Rows.join(parts).sample(per_arm)


def _reduce(parts: list[Any], merge: Callable[[Any], Any]) -> Any:
    from dask import delayed

    while len(parts) > 1:
        parts = [delayed(merge)(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    return parts[0].compute()


@dataclass(frozen=True)
class DaskSource:
    """``partitions`` are delayed :class:`Rows`. Every pass reads them afresh, so none is kept."""

    partitions: list[Any]
    expand: Callable[[np.ndarray], np.ndarray]
    tick: Callable[[float], None] = lambda share: None

    def sum(self, function: Callable[[Rows], Sums]) -> Sums:
        from dask import delayed

        job = delayed((function, self.expand), traverse=False, pure=False)  # one copy in the graph
        sums = _reduce([delayed(_sum_partition)(rows, job) for rows in self.partitions], add_up)
        self.tick(1.0)
        return sums

    def sample(self, per_arm: int) -> Rows:
        from dask import delayed

        samples = [delayed(Rows.sample)(rows, per_arm) for rows in self.partitions]
        rows = _reduce(samples, partial(_merge_samples, per_arm=per_arm))
        return replace(rows, z=self.expand(rows.z))
