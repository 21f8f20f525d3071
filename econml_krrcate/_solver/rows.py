"""Training rows, and sums of a function over blocks of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, reduce
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from .memory import Memory
from .threads import Threads

# Anything that adds up: numbers and arrays, and dataclasses, lists and dicts of them. None is zero.
Sums = TypeVar("Sums")
BLOCK_ROWS = 2048


@dataclass(frozen=True)
class Rows:
    """Encoded rows. ``z`` holds the X columns and then the W columns.

    ``group`` numbers the clusters, or the rows if there are none. Bounded samples take the rows of
    least ``priority``. ``repeat`` marks jittered copies of another row, and ``target`` the rows
    of a requested average. ``propensity`` holds each arm's known chance, or has no columns;
    likewise ``dose``. A source's block brings the source's ``memory``, if it has one.
    """

    z: np.ndarray
    y: np.ndarray
    arm: np.ndarray
    weight: np.ndarray
    group: np.ndarray
    split: np.ndarray
    priority: np.ndarray
    repeat: np.ndarray
    target: np.ndarray
    propensity: np.ndarray
    dose: np.ndarray
    memory: Memory | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: np.ndarray | slice) -> Rows:
        columns = (getattr(self, name) for name in ARRAYS)
        if isinstance(index, np.ndarray) and index.dtype.kind == "i" and self.z.flags.c_contiguous:
            return Rows(*(column.take(index, axis=0) for column in columns))  # twice as fast
        return Rows(*(column[index] for column in columns))

    @classmethod
    def join(cls, parts: Sequence[Rows]) -> Rows:
        joined: Any = (np.concatenate([getattr(p, name) for p in parts]) for name in ARRAYS)
        return cls(*joined)

    def clusters(self) -> np.ndarray | None:
        """Number the clusters from 0, or return None if every row stands alone."""
        labels, index = np.unique(self.group, return_inverse=True)
        return None if len(labels) == len(self) else index

    def rank_in_arm(self) -> np.ndarray:
        order = np.lexsort((self.priority, self.arm))
        rank = np.empty(len(self), int)
        rank[order] = np.arange(len(self)) - self.arm[order].searchsorted(self.arm[order])
        return rank

    def sample(self, per_arm: int) -> Rows:
        """A uniform sample of each arm, in random order. A sample of samples is the same sample."""
        chosen = np.flatnonzero(self.rank_in_arm() < per_arm)
        return self[chosen[np.argsort(self.priority[chosen])]]


ARRAYS = [item.name for item in fields(Rows) if item.name != "memory"]


def signature(y: np.ndarray, dose: np.ndarray) -> np.ndarray:
    """A number that a row's copies share: its outcome, mixed with any dose."""
    return y + np.pi * dose.sum(axis=1)


def uniform_hash(values: np.ndarray, seed: int) -> np.ndarray:
    """SplitMix64, scaled to [0, 1)."""
    offset = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    z = values.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + offset
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


def cluster_sums(group: np.ndarray, values: Any) -> Any:
    """Add up the rows of an array, dense or sparse, by cluster."""
    labels, index = np.unique(group, return_inverse=True)
    if len(labels) == len(group):
        return values
    return sparse.csr_array((np.ones(len(group)), (index, np.arange(len(group))))) @ values


def cluster_gram(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """S'S for the clusters' sums S of the rows: the covariance that influences imply."""
    return (sums := cluster_sums(group, values)).T @ sums


def block_slices(n: int) -> Iterator[slice]:
    return (slice(start, start + BLOCK_ROWS) for start in range(0, n, BLOCK_ROWS))


class Source(Protocol):
    """All training rows, wherever they are."""

    def sum(self, function: Callable[[Rows], Sums]) -> Sums:
        """Add up the function over blocks. A block holds one split, and only whole clusters."""

    def sample(self, per_arm: int) -> Rows: ...


def _add(total: Any, part: Any) -> Any:
    """Return total + part. The total's arrays are overwritten, and the part's never."""
    if part is None:
        return total
    if is_dataclass(part) and not isinstance(part, type):
        names = [item.name for item in fields(part)]
        return type(part)(
            *(_add(getattr(total, name, None), getattr(part, name)) for name in names)
        )
    if isinstance(part, list):
        return [_add(*pair) for pair in zip(total or [None] * len(part), part, strict=True)]
    if isinstance(part, dict):
        total = total or {}
        return total | {key: _add(total.get(key), value) for key, value in part.items()}
    if total is None:
        return copy(part)
    total += part
    return total


def add_up(parts: Iterable[Sums | None]) -> Sums:
    return reduce(_add, parts, None)  # type: ignore[return-value]


@dataclass(frozen=True)
class LocalSource:
    """Rows in memory, kept compact: ``expand`` makes a block's indicators and z-scores."""

    rows: Rows
    expand: Callable[[np.ndarray], np.ndarray]
    threads: Threads
    tick: Callable[[float], None] = lambda share: None
    memory: Memory | None = None

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        """Row numbers. Ordering clusters by arm gives most blocks one arm, for larger products."""
        rows, blocks = self.rows, []
        # Small fits get small blocks, so that every thread has one.
        size = BLOCK_ROWS if len(rows) > 4 * BLOCK_ROWS else BLOCK_ROWS // 2
        _, first, cluster = np.unique(rows.group, return_index=True, return_inverse=True)
        place = rows.arm[first][cluster].astype(np.int64) * len(first) + cluster
        for split in np.unique(rows.split):
            index = np.flatnonzero(rows.split == split)
            index = index[np.argsort(place[index], kind="stable")]
            cuts = np.unique(place[index].searchsorted(place[index[::size]]))
            blocks += np.split(index, cuts[1:])
        return blocks

    def _expanded(self, rows: Rows) -> Rows:
        return replace(rows, z=self.expand(rows.z))

    def sum(self, function: Callable[[Rows], Sums]) -> Sums:
        def run(index: np.ndarray) -> Sums:
            sums = function(replace(self._expanded(self.rows[index]), memory=self.memory))
            self.tick(len(index) / len(self.rows))
            return sums

        return add_up(self.threads.stream(run, self._blocks))

    def sample(self, per_arm: int) -> Rows:
        return self._expanded(self.rows.sample(per_arm))
