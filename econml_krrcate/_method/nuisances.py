"""Step 1 of Algorithm 1: kernel ridge regression of the outcome in each arm."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._solver.basis import Basis, Expansion
from .._solver.blocks import Block, Passes
from .._solver.ridge import Moments, ridge_inverse
from .._solver.rows import add_up
from .._solver.threads import Threads
from .folds import ALL_SPLITS, Fold


@dataclass(frozen=True)
class Nuisances:
    """f_0 and f_1 on one fold, with the inverses of the matrices that gave them."""

    splits: tuple[int, ...]
    bases: list[Basis]
    diagonals: np.ndarray
    inverses: list[np.ndarray]
    functions: list[Expansion]


@dataclass(frozen=True)
class _SplitSums:
    """One split's total weight, and for each set of bases each arm's moments."""

    weight: float
    moments: list[list[Moments | None]]


def _split_sums(
    spaces: list[tuple[tuple[int, ...], list[Basis]]], block: Block
) -> list[_SplitSums | None]:
    def moments(basis: Basis) -> Moments:
        return Moments(block.gram(basis), (rows.weight * rows.y) @ block.features(basis))

    rows = block.rows
    own = [
        [moments(bases[a]) if a == block.a and block.split in splits else None for a in (0, 1)]
        for splits, bases in spaces
    ]
    sums = _SplitSums(rows.weight.sum(), own)
    return [sums if split == block.split else None for split in ALL_SPLITS]


class Data:
    """The paper's D: the rows, and the folds that are to be fitted on them.

    One pass gives every fold's nuisances at any penalty. The first fold holds every split, and its
    sums serve any other that has the same bases.
    """

    def __init__(self, passes: Passes, folds: list[Fold], threads: Threads) -> None:
        self.passes, self.folds, self.threads = passes, folds, threads
        owners = [0 if f.arm_bases is folds[0].arm_bases else k for k, f in enumerate(folds)]
        spaces = [(folds[k].splits, folds[k].arm_bases) for k in range(max(owners) + 1)]
        by_split = passes.sum(partial(_split_sums, spaces))
        self.sizes: list[float] = []
        self._parts: list[list[list[Moments]]] = []
        for fold, owner in zip(folds, owners, strict=True):
            held = [sums for split in fold.splits if (sums := by_split[split])]
            self.sizes.append(sum(sums.weight for sums in held))
            self._parts.append([[m for s in held if (m := s.moments[owner][a])] for a in (0, 1)])
        if not all(map(all, self._parts)):
            raise ValueError(
                "An arm has too few clusters in groups to appear in each of the three splits. "
                "Use finer clusters, or one kernel and one penalty so that nothing is split."
            )

    def solve(self, index: int, diagonals: np.ndarray) -> Nuisances:
        """Return f_a = argmin sum_{i: a_i = a} w_i (y_i - f(x_i))^2 + diagonals[a] |f|^2."""
        fold, inverses, functions = self.folds[index], [], []
        for basis, parts, diagonal in zip(
            fold.arm_bases, self._parts[index], diagonals, strict=True
        ):
            moments: Moments = add_up(parts)
            inverses.append(ridge_inverse(moments.gram, diagonal))
            functions.append(basis.expansion(inverses[-1] @ moments.cross))
        return Nuisances(fold.splits, fold.arm_bases, diagonals, inverses, functions)


def estimate_nuisances(D: Data) -> list[Nuisances]:
    """For each fold of n rows, f_a = argmin (1/n) sum_{a_i = a} (y_i - f(x_i))^2 + lambda |f|^2."""
    return D.threads.map(
        lambda k: D.solve(k, D.folds[k].nuisance_penalty.diagonal(D.sizes[k])), range(len(D.folds))
    )
