"""Stage two's row weights: the inverse of each imputed effect's variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.basis import Basis
from .._solver.blocks import Block, Remembered
from .._solver.regressions import RowWeights, Solver
from .._solver.study import Study
from ..kernels._products import LogLinear
from .outcome import MANY_ROWS
from .plan import Plan

# A nuisance's error is shared by neighbouring rows, so it averages out more slowly than their noise
# does, and counts this many times.
SHARED_ERROR = 6.0
# Of the outcome's variance. With no noise at all, only the very densest rows would count.
_LEAST_NOISE = 1e-3
_THIN_LOG_ODDS = 4.0  # from the median: there, an arm is over fifty times rarer


@dataclass(frozen=True)
class Precision:
    """1 / var(noise | x), with a mean of 1."""

    model: LogLinear

    def __call__(self, block: Block) -> np.ndarray:
        return block.once(("precision", id(self.model)), lambda: self.model(block.rows.z))


@dataclass(frozen=True)
class Reliability:
    """v = 1 / (1 / precision + SHARED_ERROR * var(f_other(x)) / noise), of shape (rows,).

    f_other is the nuisance that imputes the row. Its variance is that of a Gaussian process,
    k(x, x) - s' Q s, for the similarities s to its landmarks; ``explained`` holds each arm's Q,
    with a last row and column for the intercept. Where the arm has rows to spare, v is the
    precision.
    """

    precision: RowWeights | None
    bases: list[Basis]
    explained: list[np.ndarray]
    noise: float

    @classmethod
    def of(cls, precision: RowWeights | None, solver: Solver, noise: float) -> Reliability:
        explained = []
        for basis, inverse, diagonal in zip(
            solver.space.bases, solver.inverses, solver.diagonals, strict=True
        ):
            prior = np.diag(np.append(np.ones(basis.rank), 0))
            explained.append(
                basis.inverse_factor.T @ (prior - diagonal * inverse) @ basis.inverse_factor
            )
        return cls(precision, solver.space.bases, explained, noise)

    def _variance(self, block: Block, a: int) -> np.ndarray:
        basis, Q, s = self.bases[a], self.explained[a], block.similarities(self.bases[a])
        explained = ((s @ Q[:-1, :-1] + 2 * Q[-1, :-1]) * s).sum(axis=1) + Q[-1, -1]
        return (basis.kernel._diagonal(block.rows.z) - explained).clip(0)

    def __call__(self, block: Block) -> np.ndarray:
        imputed = sum(self._variance(block, a) for a in (0, 1) if a != block.a)
        own = 1 / self.precision(block) if self.precision else 1.0
        return np.asarray(1 / (own + SHARED_ERROR * imputed / self.noise))


def stage_two_weights(study: Study, plan: Plan, solver: Solver) -> RowWeights | None:
    """On many rows, the nuisances' variance is worth its cost only if an arm is thin somewhere."""
    if not plan.all_automatic or not plan.beliefs or not plan.selects:
        return None
    outcome, precision = plan.beliefs.outcome, solver.space.precision
    scores = [own.score(study.pool) for own in plan.adjustment.splines] if plan.adjustment else []
    if study.n > MANY_ROWS and not any(
        np.quantile(np.abs(own - np.median(own)), 0.99) > _THIN_LOG_ODDS for own in scores
    ):
        return precision
    return Remembered(Reliability.of(precision, solver, max(outcome.noise.mean(), _LEAST_NOISE)))
