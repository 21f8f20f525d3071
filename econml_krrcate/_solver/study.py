"""What a fit starts from: the user's settings and the training rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels import Kernel
from ..kernels._base import Context
from ..kernels._learned import Warp
from .rows import Rows, Source
from .threads import Threads

SAMPLE_PER_ARM = 4500


@dataclass(frozen=True)
class Settings:
    """Checked parameters. None stands for "auto", except that ``rank`` is as the user gave it."""

    nuisance_kernel: Kernel | None
    nuisance_penalty: float | None
    contrast_kernels: list[Kernel] | None
    penalties: np.ndarray | None
    selection: str
    intercept: bool
    rank: int | str | None


@dataclass(frozen=True)
class Study:
    """Arm 0 is the baseline. Weights average 1, and ``arm_weight`` adds them up by arm."""

    source: Source
    sample: Rows
    context: Context
    x_context: Context
    arm_count: np.ndarray
    arm_weight: np.ndarray
    n_clusters: int
    bound: float
    threads: Threads

    @property
    def n(self) -> int:
        return int(self.arm_count.sum())

    @property
    def x_width(self) -> int:
        return len(self.x_context.low)

    @property
    def has_w(self) -> bool:
        return bool((self.context.high > self.context.low)[self.x_width :].any())

    @cached_property
    def warp(self) -> Warp:
        return Warp.fit(self.context)

    @cached_property
    def pool(self) -> np.ndarray:
        """Rows to draw a contrast's landmarks from: like the population, but with every arm."""
        return self.sample.z[
            (np.arange(len(self.sample)) < 2000) | (self.sample.rank_in_arm() < 300)
        ]

    def pair(self, arm: int, size: int) -> Rows:
        """A sample of one arm, coded 1, and the baseline, for learning on."""
        rows = self.sample[np.isin(self.sample.arm, (0, arm)) & ~self.sample.repeat]
        return replace(rows, arm=(rows.arm == arm).astype(int)).balanced(size)


def deal(rows: Rows, block_rows: int, least_per_arm: int = 1) -> list[Rows]:
    """Deal rows into even blocks that share out each arm, and keep clusters together if they can.

    An arm too rare to give every block ``least_per_arm`` rows goes to fewer blocks.
    """
    count = -(-len(rows) // block_rows)
    _, first, cluster = np.unique(rows.group, return_index=True, return_inverse=True)
    order = np.argsort(rows.priority[first][cluster], kind="stable")
    rare, common = sorted((order[rows.arm[order] == arm] for arm in (0, 1)), key=len)
    hands = np.array_split(rare, np.clip(len(rare) // least_per_arm, 1, count))
    hands += [rare[:0]] * (count - len(hands))
    room = [
        len(own) - len(hand) for own, hand in zip(np.array_split(order, count), hands, strict=True)
    ]
    rest = np.split(common, np.cumsum(room)[:-1])
    return [rows[np.concatenate(pair)] for pair in zip(hands, rest, strict=True)]
