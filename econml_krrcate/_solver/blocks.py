"""What a pass sees: rows that all play one part in a contrast, and their kernel values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..kernels._base import Memo, once
from .basis import Basis, Expansion, Landmarked
from .memory import Memory
from .rows import Rows, Source, Sums, add_up

_MOST_REMEMBERED = 10_000_000  # values, or 80 MB


class Block:
    """Rows of one split, and of the baseline (``a`` is 0), the arm (1) or other arms (None).

    It has a memory, so that folds and estimates that share landmarks share the work.
    ``divided`` lists any clusters that have rows in other arms.
    """

    def __init__(
        self, rows: Rows, a: int | None, memory: Memory | None = None, divided: Any = ()
    ) -> None:
        self.rows, self.a, self.split, self._lasting = rows, a, rows.split[0], memory
        self._divided, self.once = divided, partial(once, {})
        self.codings: Memo = {}

    @cached_property
    def key(self) -> int:
        return hash(self.rows.priority.tobytes())  # no two rows share a priority

    def kept(self, owner: object, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Values that later passes find too, if the source has room for them."""
        if self._lasting:
            compute = partial(self._lasting.recall, self.key, owner, compute)
        return self.once(id(owner), compute)

    def similarities(self, of: Landmarked) -> np.ndarray:
        return self.kept(of.landmarks, lambda: of.similarities(self.rows.z, 0, self.codings))

    def predict(self, function: Any) -> np.ndarray:
        """An expansion's values; any other function evaluates itself on the block."""
        if not isinstance(function, Expansion):
            return function.on(self)
        return function.at(self.similarities(function))

    def features(self, basis: Any) -> np.ndarray:
        """A basis's features; any other kind evaluates itself on the block."""
        if not isinstance(basis, Basis):
            return self.kept(basis, partial(basis.on, self))

        def compute() -> np.ndarray:
            if self._lasting and self._lasting.serves(self.key, basis.landmarks):
                return basis.whiten(self.similarities(basis))
            return basis.features(self.rows.z, self.codings)

        return self.once(("features", id(basis)), compute)

    def treated_whole(self) -> np.ndarray:
        """Whether all of a cluster's rows have one arm and one dose, of shape (clusters,)."""
        labels, first, cluster = np.unique(self.rows.group, return_index=True, return_inverse=True)
        differs = (self.rows.dose != self.rows.dose[first[cluster]]).any(axis=1)
        return (np.bincount(cluster, differs) == 0) & ~np.isin(labels, self._divided)

    def weighted(self, columns: np.ndarray) -> np.ndarray:
        weight = self.rows.weight
        return columns if (weight == 1).all() else columns * weight[:, None]


class Remembered:
    """A costly function of a block, whose few values for each row are kept from pass to pass.

    It has a memory of its own, which kernel values cannot crowd out.
    """

    def __init__(self, function: Callable[[Block], np.ndarray]) -> None:
        self._function, self._memory = function, Memory(_MOST_REMEMBERED)

    def __call__(self, block: Block) -> np.ndarray:
        compute = partial(self._memory.recall, block.key, None, partial(self._function, block))
        return block.once(("remembered", id(self)), compute)


def split_by_arm(rows: Rows, arm: int) -> Iterator[tuple[np.ndarray, Block]]:
    """Yield the mask and block of the baseline's rows, the arm's, and any others.

    A numeric treatment has no baseline: its rows all have the code 0, and all play the arm.
    """
    baseline, treated = (rows.arm == 0) & (arm != 0), rows.arm == arm
    for a, mask in ((0, baseline), (1, treated), (None, ~(baseline | treated))):
        if mask.any():
            yield mask, Block(rows if mask.all() else rows[mask], a, rows.memory, rows.group[~mask])


def _over_arms(functions: list[Callable[[Block], Any]], arm: int, rows: Rows) -> list[Any]:
    parts = [[function(block) for function in functions] for _, block in split_by_arm(rows, arm)]
    return parts[0] if len(parts) == 1 else add_up(parts)


class Passes:
    """Sums over all rows, as the contrast of one ``arm`` with the baseline sees them."""

    def __init__(self, source: Source, arm: int) -> None:
        self.source, self.arm = source, arm
        self._waiting: list[tuple[Callable[[Block], Any], list[Any]]] = []

    def sum(self, function: Callable[[Block], Sums | None]) -> Sums:
        return self.defer(function)()

    def defer(self, function: Callable[[Block], Sums | None]) -> Callable[[], Sums]:
        """Let the sum share the next pass and its kernel values; call the result to get it."""
        found: list[Sums] = []
        self._waiting.append((function, found))

        def result() -> Sums:
            if not found:
                waiting, self._waiting = self._waiting, []
                sums = self.source.sum(partial(_over_arms, [job for job, _ in waiting], self.arm))
                for (_, slot), own in zip(waiting, sums, strict=True):
                    slot.append(own)
            return found[0]

        return result
