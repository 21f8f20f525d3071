"""Debiased average effects, and the test of whether the effect varies.

Both are weighted sums of effects imputed by strongly undersmoothed nuisances. The test's weights
are smooth functions of X, chosen without the outcomes, so selection cannot bend its level.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from .._default.library import smooth_kernel, x_warp
from .._solver.basis import Expansion, landmark_basis
from .._solver.blocks import Block
from .._solver.rows import Sums
from .._solver.study import Study
from .variance import Errors

AVERAGES = ("ate", "att", "atc")
_PROBES = 40


def make_probes(study: Study) -> Expansion | None:
    """The leading principal components of a smooth kernel on X."""
    warp = x_warp(study.warp, study)
    if not len(warp.columns):
        return None
    pool = study.pool[:1000, : study.x_width]
    basis = landmark_basis(smooth_kernel(warp, study), pool, False, 96, 1e-5)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(basis.features(pool).T)))
    return basis.expansion(vectors[:, values > 1e-3 * values[-1]][:, -_PROBES:])


@dataclass(frozen=True)
class Targets:
    """Row weights of the averages: all target rows, the arm's, the baseline's; then the probes."""

    arm: int
    probes: Expansion | None = None
    only_first: bool = False

    @property
    def count(self) -> int:
        return 1 if self.only_first else len(AVERAGES)

    def __call__(self, block: Block) -> np.ndarray:
        rows = block.rows
        columns = [rows.target, rows.arm == self.arm, rows.arm == 0][: self.count]
        return np.column_stack(
            columns + ([block.predict(self.probes)] if self.probes else [])
        ).astype(float)

    def sums(self, functions: list[Expansion], block: Block) -> Sums:
        weighted = block.rows.weight[:, None] * self(block)
        z = block.rows.z
        return {
            "target weight": weighted.sum(axis=0),
            "target effect": block.impute(functions) @ weighted,
            "target columns": weighted[:, : self.count].T @ z,
        }


@dataclass(frozen=True)
class Averages:
    """The sums of :meth:`Targets.sums`, and what follows from them."""

    count: int
    weights: np.ndarray
    effects: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, targets: Targets, sums: Sums) -> Averages:
        return cls(
            targets.count, sums["target weight"], sums["target effect"], sums["target columns"]
        )

    @property
    def values(self) -> np.ndarray:
        return self.effects[: self.count] / self.weights[: self.count]

    @property
    def column_means(self) -> np.ndarray:
        return self.columns / self.weights[: self.count, None]

    def centre(self, block: Block) -> np.ndarray:
        return np.append(self.values, np.full(len(self.weights) - self.count, self.values[0]))

    def stderr(self, covariance: np.ndarray, errors: Errors) -> np.ndarray:
        own = slice(self.count)
        bias = np.hstack(
            [errors.baseline_bias[own], errors.effect_response[own] - errors.effect_target[own]]
        )
        return np.sqrt(covariance.diagonal()[own] + (bias**2).sum(axis=1)) / self.weights[own]

    def varying_pvalue(self, covariance: np.ndarray, errors: Errors) -> float:
        """Test that no centred probe is correlated with the effect, by a sum of squares."""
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
