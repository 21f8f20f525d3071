"""Step 3 of Algorithm 1: the regression oracle, which is kernel ridge regression of m on x."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._solver.basis import Basis, Expansion
from .._solver.blocks import Block
from .._solver.regressions import RowWeights
from .._solver.ridge import Moments, RidgePath, gram
from .imputation import SwitchImputation
from .nuisances import Data


@dataclass(frozen=True)
class Regression:
    """h = argmin sum_i w_i (m_i - h(x_i))^2 + diagonal |h|^2, for each of the ``diagonals``.

    It is solved when first asked for, as most candidates of a refit never are.
    """

    basis: Basis
    moments: Moments
    diagonals: np.ndarray

    @cached_property
    def path(self) -> RidgePath:
        return RidgePath.of(self.moments.gram)

    @property
    def filters(self) -> np.ndarray:
        """1 / (eigenvalue + diagonal), of shape (features, diagonals)."""
        return self.path.filters(self.diagonals)

    def curves(self) -> Expansion:
        """Return h, with a column for each diagonal."""
        return self.basis.expansion(self.path.solve(self.moments.cross, self.filters))

    def blend(self, weights: np.ndarray) -> Expansion:
        """Return the sum of the curves times ``weights``, of shape (diagonals,)."""
        return self.basis.expansion(self.path.solve(self.moments.cross, self.filters @ weights))


def _moments(
    jobs: list[tuple[tuple[int, ...], SwitchImputation, list[Basis]]],
    v: RowWeights | None,
    block: Block,
) -> list[list[Moments] | None]:
    def own_gram(basis: Basis) -> np.ndarray:
        return block.once(("gram", id(basis)), lambda: gram(block.features(basis), weight))

    def on_fold(m: SwitchImputation, bases: list[Basis]) -> list[Moments]:
        weighted = weight * m(block)
        return [Moments(own_gram(basis), weighted @ block.features(basis)) for basis in bases]

    weight = block.rows.weight * v(block) if v else block.rows.weight
    return [
        on_fold(m, bases) if bases and block.split in splits else None for splits, m, bases in jobs
    ]


def regression_oracle(
    D: Data, m: list[SwitchImputation], v: RowWeights | None
) -> list[list[Regression]]:
    """By fold and (H, lambda), h = argmin_H (1/n) sum_i v_i (m_i - h(x_i))^2 + lambda |h|^2."""
    jobs = [
        (fold.splits, own, [c.basis for c in fold.configurations])
        for fold, own in zip(D.folds, m, strict=True)
    ]
    sums = D.passes.sum(partial(_moments, jobs, v))
    return [
        [
            Regression(c.basis, moments, c.penalty.diagonal(D.size(fold)))
            for c, moments in zip(fold.configurations, own or [], strict=True)
        ]
        for fold, own in zip(D.folds, sums, strict=True)
    ]
