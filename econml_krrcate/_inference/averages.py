"""Debiased average effects, and the test of whether the effect varies.

Both are weighted sums of effects imputed by strongly undersmoothed nuisances. The test's weights
are smooth functions of X, chosen without the outcomes, so selection cannot bend its level.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from .._method.imputation import SwitchImputation
from .._solver.basis import Expansion, landmark_basis
from .._solver.blocks import Block
from .._solver.study import Study
from .variance import Errors

AVERAGES = ("ate", "att", "atc")
_TEST_FUNCTIONS = 40  # more would add little but noise to the test
# They are found on a sample at a low rank, and the faintest are left out.
_POOL_ROWS, _RANK, _TOLERANCE, _LEAST_VARIANCE = 1000, 96, 1e-5, 1e-3


def make_test_functions(study: Study) -> Expansion | None:
    """The leading principal components of a smooth kernel on X."""
    warp = study.x_warp
    if not len(warp.columns):
        return None
    pool = study.pool[:_POOL_ROWS, : study.x_width]
    basis = landmark_basis(study.smooth_kernel(warp), pool, False, _RANK, _TOLERANCE)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(basis.features(pool).T)))
    return basis.expansion(vectors[:, values > _LEAST_VARIANCE * values[-1]][:, -_TEST_FUNCTIONS:])


@dataclass(frozen=True)
class Targets:
    """Row weights t: of the target rows, the arm's and the baseline's; then the test functions."""

    arm: int
    test_functions: Expansion | None = None
    only_first: bool = False

    @property
    def count(self) -> int:
        return 1 if self.only_first else len(AVERAGES)

    def __call__(self, block: Block) -> np.ndarray:
        rows = block.rows
        columns = [rows.target, rows.arm == self.arm, rows.arm == 0][: self.count]
        return np.column_stack(
            columns + ([block.predict(self.test_functions)] if self.test_functions else [])
        ).astype(float)

    def sums(self, m: SwitchImputation, block: Block) -> Averages:
        weighted = block.rows.weight[:, None] * self(block)
        return Averages(
            weighted.sum(axis=0), m(block) @ weighted, weighted[:, : self.count].T @ block.rows.z
        )


@dataclass(frozen=True)
class Averages:
    """Sums of w t and w t m, of shape (targets,), and of w t z', of shape (averages, columns)."""

    weights: np.ndarray
    effects: np.ndarray
    columns: np.ndarray

    @property
    def count(self) -> int:
        return len(self.columns)

    @property
    def values(self) -> np.ndarray:
        return self.effects[: self.count] / self.weights[: self.count]

    @property
    def column_means(self) -> np.ndarray:
        return self.columns / self.weights[: self.count, None]

    def centre(self, block: Block) -> np.ndarray:
        return np.append(self.values, np.full(len(self.weights) - self.count, self.values[0]))

    def stderr(self, covariance: np.ndarray, errors: Errors) -> np.ndarray:
        """sqrt(variance + expected squared bias) / sum w t, of shape (averages,)."""
        own = slice(self.count)
        bias = np.hstack(
            [errors.baseline_bias[own], errors.effect_response[own] - errors.effect_target[own]]
        )
        return np.sqrt(covariance.diagonal()[own] + (bias**2).sum(axis=1)) / self.weights[own]

    def varying_pvalue(self, covariance: np.ndarray, errors: Errors) -> float:
        """Test that no centred test function is correlated with m, by a sum of squares."""
        size = len(self.weights)
        if size == self.count:
            return np.nan
        centring = np.eye(size)[self.count :]
        centring[:, 0] = -self.weights[self.count :] / self.weights[0]
        bias = errors.baseline_bias[:size]
        null = centring @ (covariance[:size, :size] + bias @ bias.T) @ centring.T
        if null.trace() <= 0:
            return 1.0
        statistic = ((centring @ self.effects) ** 2).sum() / null.trace()
        # Pearson's three-moment match of a weighted sum of chi-squares to a single one.
        spectrum = np.linalg.eigvalsh(null / null.trace())
        second, third = (spectrum**2).sum(), (spectrum**3).sum()
        return float(
            chi2.sf((statistic - 1) * second / third + second**3 / third**2, second**3 / third**2)
        )
