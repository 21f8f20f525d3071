"""What a pass sees: rows that all play one part in a contrast, and their kernel values."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..kernels._base import Memo
from .basis import Basis, Expansion, Landmarked
from .rows import Rows, Source, Sums, add_up

_MOST_REMEMBERED = 10_000_000  # values, or 80 MB


class Block:
    """Rows of one split, and of the baseline (``a`` is 0), the arm (1) or other arms (None).

    It has a memory, so that folds and estimates that share landmarks share the work.
    """

    def __init__(self, rows: Rows, a: int | None) -> None:
        self.rows, self.a, self.split = rows, a, rows.split[0]
        self._memory: dict[Hashable, Any] = {}
        self.codings: Memo = {}

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def similarities(self, of: Landmarked) -> np.ndarray:
        return self.once(id(of.landmarks), lambda: of.similarities(self.rows.z, 0, self.codings))

    def predict(self, function: Expansion) -> np.ndarray:
        return function.at(self.similarities(function))

    def features(self, basis: Basis) -> np.ndarray:
        return self.once(("features", id(basis)), lambda: basis.features(self.rows.z, self.codings))

    def weighted(self, columns: np.ndarray) -> np.ndarray:
        weight = self.rows.weight
        return columns if (weight == 1).all() else columns * weight[:, None]


class Remembered:
    """A costly function of a block, whose few values for each row are kept from pass to pass.

    The memory is bounded, and stays in this process.
    """

    def __init__(self, function: Callable[[Block], np.ndarray]) -> None:
        self._function, self._size = function, 0
        self._memory: dict[Hashable, np.ndarray] = {}

    def __call__(self, block: Block) -> np.ndarray:
        key = hash(block.rows.priority.tobytes())  # no two rows share a priority
        if (values := self._memory.get(key)) is None:
            values = block.once(("remembered", id(self)), lambda: self._function(block))
            if self._size < _MOST_REMEMBERED:
                self._memory[key], self._size = values, self._size + values.size
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        return Remembered, (self._function,)


def split_by_arm(rows: Rows, arm: int) -> Iterator[tuple[np.ndarray, Block]]:
    """Yield the mask and block of the baseline's rows, the arm's, and any others."""
    baseline, treated = rows.arm == 0, rows.arm == arm
    for a, mask in ((0, baseline), (1, treated), (None, ~(baseline | treated))):
        if mask.any():
            yield mask, Block(rows if mask.all() else rows[mask], a)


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
