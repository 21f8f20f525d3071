"""Stage one: a ridge regression per arm, and the switch imputation that it allows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._solver.basis import Basis, Expansion, Landmarked
from .._solver.ridge import gram, ridge_inverse
from .._solver.rows import Rows, Source, Sums
from .folds import Fold


class Block:
    """Rows with a memory, so that folds and estimates that share landmarks share the work."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._memory: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def similarities(self, of: Landmarked, arm: int = -1, inside: bool = False) -> np.ndarray:
        """Kernel values at the rows inside or outside an arm; by default, at all rows."""
        mask = (self.rows.arm == arm) == inside
        return self._once(
            (id(of.landmarks), arm, inside), lambda: of.similarities(self.rows.z[mask])
        )

    def predict(self, function: Expansion, arm: int = -1, inside: bool = False) -> np.ndarray:
        return function.at(self.similarities(function, arm, inside))

    def moments(
        self, basis: Basis, arm: int = -1, inside: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted features' Gram matrix, and the features."""

        def compute() -> tuple[np.ndarray, np.ndarray]:
            mask = (self.rows.arm == arm) == inside
            features = basis.features(self.rows.z[mask])
            return gram(features, self.rows.weight[mask]), features

        return self._once(("moments", id(basis)), compute)

    def impute(self, functions: Sequence[Expansion], arm: int) -> np.ndarray:
        """Return y - f0 on the arm's rows, f1 - y on the baseline's, and f1 - f0 on any others."""
        outcomes = np.array([self.rows.y, self.rows.y])
        for outcome, function, own in zip(outcomes, functions, (0, arm), strict=True):
            outcome[self.rows.arm != own] = self.predict(function, own)
        return outcomes[1] - outcomes[0]


@dataclass(frozen=True)
class Nuisances:
    """The baseline's and the arm's regressions on one fold, with the matrices that solved them."""

    splits: tuple[int, ...]
    bases: list[Basis]
    diagonals: np.ndarray
    inverses: list[np.ndarray]
    functions: list[Expansion]


def _arm_sums(folds: list[Fold], arm: int, rows: Rows) -> Sums:
    block, sums = Block(rows), Sums()
    for index, fold in enumerate(folds):
        if rows.split[0] in fold.splits:
            sums["weight", index] = rows.weight.sum()
            for side, own in enumerate((0, arm)):
                if (mask := rows.arm == own).any():
                    sums["gram", index, side], features = block.moments(
                        fold.arm_bases[side], own, True
                    )
                    sums["cross", index, side] = (rows.weight * rows.y)[mask] @ features
    return sums


class ArmSums:
    """One pass over the rows, from which any fold's nuisances follow at any penalty."""

    def __init__(self, source: Source, folds: list[Fold], arm: int) -> None:
        self._folds = folds
        self._sums = source.sum(
            partial(_arm_sums, [Fold(f.splits, f.arm_bases, []) for f in folds], arm)
        )
        if any(
            ("gram", index, side) not in self._sums
            for index in range(len(folds))
            for side in (0, 1)
        ):
            raise ValueError(
                "An arm has too few clusters in groups to appear in each of the three splits. "
                "Use finer clusters, or one kernel and one penalty so that nothing is split."
            )

    def weight(self, index: int) -> float:
        return self._sums["weight", index]

    def solve(self, index: int, diagonals: np.ndarray) -> Nuisances:
        fold = self._folds[index]
        inverses = [
            ridge_inverse(self._sums["gram", index, side], diagonals[side]) for side in (0, 1)
        ]
        functions = [
            fold.arm_bases[side].expansion(inverses[side] @ self._sums["cross", index, side])
            for side in (0, 1)
        ]
        return Nuisances(fold.splits, fold.arm_bases, diagonals, inverses, functions)
