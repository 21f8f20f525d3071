"""What a pass sees: rows that all play one part in a contrast, and their kernel values."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .basis import Basis, Expansion, Landmarked
from .ridge import gram
from .rows import Rows, Source, Sums, add_up


class Block:
    """Rows of one split, and of the baseline (``side`` 0), the arm (1) or other arms (None).

    It has a memory, so that folds and estimates that share landmarks share the work.
    """

    def __init__(self, rows: Rows, side: int | None) -> None:
        self.rows, self.side, self.split = rows, side, rows.split[0]
        self._memory: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def similarities(self, of: Landmarked) -> np.ndarray:
        return self._once(id(of.landmarks), lambda: of.similarities(self.rows.z))

    def predict(self, function: Expansion) -> np.ndarray:
        return function.at(self.similarities(function))

    def features(self, basis: Basis) -> np.ndarray:
        return self._once(("features", id(basis)), lambda: basis.features(self.rows.z))

    def gram(self, basis: Basis) -> np.ndarray:
        return self._once(("gram", id(basis)), lambda: gram(self.features(basis), self.rows.weight))

    def weighted(self, columns: np.ndarray) -> np.ndarray:
        weight = self.rows.weight
        return columns if (weight == 1).all() else columns * weight[:, None]

    def impute(self, functions: Sequence[Expansion]) -> np.ndarray:
        """Return y - f0 on the arm's rows, f1 - y on the baseline's, and f1 - f0 on any others."""
        untreated, treated = (
            self.rows.y if side == self.side else self.predict(function)
            for side, function in enumerate(functions)
        )
        return treated - untreated


def split_by_side(rows: Rows, arm: int) -> Iterator[tuple[np.ndarray, Block]]:
    """Yield each side's mask and block."""
    baseline, treated = rows.arm == 0, rows.arm == arm
    for side, mask in ((0, baseline), (1, treated), (None, ~(baseline | treated))):
        if mask.any():
            yield mask, Block(rows if mask.all() else rows[mask], side)


def _over_sides(function: Callable[[Block], Sums], arm: int, rows: Rows) -> Sums:
    parts = [function(block) for _, block in split_by_side(rows, arm)]
    return parts[0] if len(parts) == 1 else add_up(parts)


def sum_blocks(source: Source, arm: int, function: Callable[[Block], Sums]) -> Sums:
    return source.sum(partial(_over_sides, function, arm))
