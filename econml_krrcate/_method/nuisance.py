"""Stage one: a ridge regression per arm."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._default.folds import Fold
from .._solver.basis import Basis, Expansion
from .._solver.blocks import Block, sum_blocks
from .._solver.ridge import ridge_inverse
from .._solver.rows import Source, Sums


@dataclass(frozen=True)
class Nuisances:
    """The baseline's and the arm's regressions on one fold, with the matrices that solved them."""

    splits: tuple[int, ...]
    bases: list[Basis]
    diagonals: np.ndarray
    inverses: list[np.ndarray]
    functions: list[Expansion]


def _arm_sums(folds: dict[int, Fold], block: Block) -> Sums:
    rows, side, split = block.rows, block.side, block.split
    sums: Sums = {("weight", split): rows.weight.sum()}
    for index, fold in folds.items():
        if side is not None and split in fold.splits:
            basis = fold.arm_bases[side]
            sums["gram", index, side, split] = block.gram(basis)
            sums["cross", index, side, split] = (rows.weight * rows.y) @ block.features(basis)
    return sums


class ArmSums:
    """One pass over the rows, from which any fold's nuisances follow at any penalty.

    The first fold holds every split. Its sums serve any other that has the same bases.
    """

    def __init__(self, source: Source, folds: list[Fold], arm: int) -> None:
        self._folds = folds
        self._owners = [0 if f.arm_bases is folds[0].arm_bases else k for k, f in enumerate(folds)]
        light = {k: Fold(folds[k].splits, folds[k].arm_bases, []) for k in self._owners}
        self._sums = sum_blocks(source, arm, partial(_arm_sums, light))
        if any(
            not any(("gram", owner, side, split) in self._sums for split in fold.splits)
            for owner, fold in zip(self._owners, folds, strict=True)
            for side in (0, 1)
        ):
            raise ValueError(
                "An arm has too few clusters in groups to appear in each of the three splits. "
                "Use finer clusters, or one kernel and one penalty so that nothing is split."
            )

    def _total(self, index: int, *key: object) -> Any:
        return sum(self._sums.get((*key, split), 0) for split in self._folds[index].splits)

    def weight(self, index: int) -> float:
        return self._total(index, "weight")

    def solve(self, index: int, diagonals: np.ndarray) -> Nuisances:
        fold, inverses, functions = self._folds[index], [], []
        for side, basis in enumerate(fold.arm_bases):
            gram, cross = (
                self._total(index, name, self._owners[index], side) for name in ("gram", "cross")
            )
            inverses.append(ridge_inverse(gram, diagonals[side]))
            functions.append(basis.expansion(inverses[side] @ cross))
        return Nuisances(fold.splits, fold.arm_bases, diagonals, inverses, functions)
