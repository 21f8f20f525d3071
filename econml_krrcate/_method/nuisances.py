"""Step 1 of Algorithm 1: kernel ridge regression of the outcome in each arm."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._solver.blocks import Block, Passes
from .._solver.regressions import ArmMoments, ArmRegressions, Space
from .._solver.rows import add_up
from .._solver.threads import Threads
from .folds import ALL_SPLITS, Fold


def _split_moments(spaces: list[tuple[tuple[int, ...], Space]], block: Block) -> list[Any]:
    """Each split's weight, and moments indexed by space, arm and split."""
    weights = [block.rows.weight.sum() * (split == block.split) for split in ALL_SPLITS]
    moments = [
        [
            [
                space.moments(block) if split == block.split and a == block.a else None
                for split in own
            ]
            for a in (0, 1)
        ]
        for own, space in spaces
    ]
    return [weights, moments]


class Data:
    """The paper's D: the rows, and the folds that are to be fitted on them.

    One pass gives the nuisances of ``folds``, and of any ``others``, at any penalty. A fold's sums
    serve each later one that has the same space and some of its splits.
    """

    def __init__(
        self, passes: Passes, folds: list[Fold], threads: Threads, others: Sequence[Fold] = ()
    ) -> None:
        self.passes, self.folds, self.threads = passes, folds, threads
        self._summed: list[Fold] = []
        for fold in (*folds, *others):
            if not any(own.space.same_features(fold.space) for own in self._summed):
                self._summed.append(fold)
        spaces = [(fold.splits, fold.space) for fold in self._summed]
        self._weights, self._moments = passes.sum(partial(_split_moments, spaces))

    def size(self, fold: Fold) -> float:
        """The paper's n: the fold's rows in all arms, by weight."""
        return sum(self._weights[split] for split in fold.splits)

    def moments(self, fold: Fold) -> list[ArmMoments]:
        index = [own.space.same_features(fold.space) for own in self._summed].index(True)
        splits = self._summed[index].splits
        moments: list[ArmMoments] = [
            add_up(arm[splits.index(split)] for split in fold.splits)
            for arm in self._moments[index]
        ]
        return self._of_both_arms(moments)

    def _of_both_arms(self, moments: list[ArmMoments]) -> list[ArmMoments]:
        if not all(moments):
            raise ValueError(
                "An arm has too few clusters in groups to appear in each of the three splits. "
                "Use finer clusters, or one kernel and one penalty so that nothing is split."
            )
        return moments

    def solve(self, fold: Fold) -> ArmRegressions:
        """f_a = argmin (1/n) sum_{a_i = a} (y_i - f(x_i))^2 + lambda-bar |f|^2, for a = 0, 1."""
        diagonals = fold.nuisance_penalty.diagonal(self.size(fold))
        return ArmRegressions.of(fold.space, self.moments(fold), diagonals)


def estimate_nuisances(D: Data) -> list[ArmRegressions]:
    """Solve for f_0 and f_1 on each fold."""
    return D.threads.map(D.solve, D.folds)
