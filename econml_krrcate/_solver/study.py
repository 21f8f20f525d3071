"""What a fit starts from: the training rows, and a bounded sample of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..kernels import Kernel, Matern
from ..kernels._base import Context
from ..kernels._learned import Warp, Warped
from .rows import Rows, Source
from .threads import Threads

SAMPLE_PER_ARM = 4500  # what kernel learning can use of one arm
# Landmarks come from a few times as many rows as the largest rank, with enough of a rare arm.
_POOL_ROWS, _POOL_PER_ARM = 2000, 300


@dataclass(frozen=True)
class Study:
    """Arm 0 is the baseline. Weights average 1, and ``arm_weight`` adds them up by arm.

    ``sample`` and ``large`` are bounded samples of each arm, in random order. ``units`` are y's
    centre and scale. A kind's ``proposal`` names an effect that it fitted by other means, and makes
    that a kernel on X, given a ``Completion`` and an arm. ``shared`` keeps what does not depend on
    the outcome, for fits of others on the same rows.
    """

    source: Source
    sample: Rows
    context: Context
    x_context: Context
    arm_count: np.ndarray
    arm_weight: np.ndarray
    n_clusters: int
    bound: float
    threads: Threads
    large: Rows
    shared: dict[Hashable, Any] = field(default_factory=dict)
    units: tuple[float, float] = (0.0, 1.0)
    proposal: tuple[str, Callable[..., Kernel]] | None = None

    @property
    def n(self) -> int:
        return int(self.arm_count.sum())

    @property
    def x_width(self) -> int:
        return len(self.x_context.low)

    @property
    def x_varies(self) -> bool:
        return bool((self.x_context.high > self.x_context.low).any() or self.x_context.coded)

    @property
    def has_w(self) -> bool:
        varies = (self.context.high > self.context.low)[self.x_width :].any()
        return bool(varies or len(self.context.coded) > len(self.x_context.coded))

    @cached_property
    def warp(self) -> Warp:
        return Warp.fit(self.context)

    @cached_property
    def pool(self) -> np.ndarray:
        """Rows to draw a contrast's landmarks from: like the population, but with every arm."""
        return self.sample.z[
            (np.arange(len(self.sample)) < _POOL_ROWS) | (self.sample.rank_in_arm() < _POOL_PER_ARM)
        ]

    @cached_property
    def x_warp(self) -> Warp:
        return self.warp.keep(self.warp.columns < self.x_width)

    def smooth_kernel(self, warp: Warp, matrix: np.ndarray | None = None) -> Kernel:
        """Matern 5/2 at the median distance, on the warp's columns or their projection."""
        return Warped(Matern(2.5), warp, matrix)._settle(self.context)

    def names_of(self, columns: Sequence[int] | np.ndarray) -> str:
        """The original names of some encoded columns."""
        spans = self.context.spans  # a column of W that copies one of X has the same span
        owners = {next(k for k, span in enumerate(spans) if j in span) for j in columns}
        return ", ".join(str(self.context.names[k]) for k in sorted(owners))

    def population_weight(self, sample: Rows) -> np.ndarray:
        """Weights that undo a sample's preference for rare arms."""
        return sample.weight * (self.arm_count / np.bincount(sample.arm))[sample.arm]

    def pair(self, arm: int, size: int) -> Rows:
        """A sample of one arm, coded 1, and the baseline, with ``size`` rows at the most.

        The commoner arm's rows are dropped first.
        """
        rows = self.sample[np.isin(self.sample.arm, (0, arm)) & ~self.sample.repeat]
        kept = np.sort(np.lexsort((rows.priority, rows.rank_in_arm()))[:size])
        return replace(rows, arm=(rows.arm == arm).astype(int))[kept]
