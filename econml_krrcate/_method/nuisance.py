"""Stage one: a ridge regression per arm."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._solver.basis import Basis, Expansion
from .._solver.ridge import ridge_inverse
from .._solver.rows import Source, Sums
from .blocks import Block, sum_blocks
from .folds import Fold


@dataclass(frozen=True)
class Nuisances:
    """The baseline's and the arm's regressions on one fold, with the matrices that solved them."""

    splits: tuple[int, ...]
    bases: list[Basis]
    diagonals: np.ndarray
    inverses: list[np.ndarray]
    functions: list[Expansion]


def _arm_sums(folds: list[Fold], block: Block) -> Sums:
    rows, side, sums = block.rows, block.side, Sums()
    crosses: dict[int, np.ndarray] = {}
    for index, fold in enumerate(folds):
        if block.split in fold.splits:
            sums["weight", index] = rows.weight.sum()
            if side is not None:
                basis = fold.arm_bases[side]
                if id(basis) not in crosses:
                    crosses[id(basis)] = (rows.weight * rows.y) @ block.features(basis)
                sums["gram", index, side] = block.gram(basis)
                sums["cross", index, side] = crosses[id(basis)]
    return sums


class ArmSums:
    """One pass over the rows, from which any fold's nuisances follow at any penalty."""

    def __init__(self, source: Source, folds: list[Fold], arm: int) -> None:
        self._folds = folds
        light = [Fold(f.splits, f.arm_bases, []) for f in folds]
        self._sums = sum_blocks(source, arm, partial(_arm_sums, light))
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
