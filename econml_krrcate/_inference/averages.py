"""Debiased average effects, and the test of whether the effect varies.

Both are weighted sums of effects imputed by the averages' own nuisances. The test's weights
are smooth functions of X, chosen without the outcomes, so selection cannot bend its level; and the
search's first term, which is charged for the search.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import chi2

from .._default.search.shapes import LEVELS
from .._default.search.terms import Sum, as_kernel
from .._method.imputation import SwitchImputation
from .._solver.basis import Expansion, landmark_basis
from .._solver.blocks import Block
from .._solver.mixed import column_sums
from .._solver.study import Study
from ..kernels._products import Products
from .variance import Errors

AVERAGES = ("ate", "att", "atc")
_LEAD_SHARE = 0.2  # of the test's level, which goes to the search's first term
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
class Lead:
    """The first term that the search found in the effect, and the log of its number of choices."""

    term: Products
    cost: float
    levels: int = 0

    def pvalue(self, z_squared: float) -> float:
        """The term's Bayes factor, exp(z^2 / 2 - cost), has a mean of at most 1 if the effect is
        constant, so its inverse is a p-value. No effects by level exceed a chi-square."""
        if self.levels:
            return float(np.exp(self.cost) * chi2.sf(z_squared, self.levels - 1))
        return float(np.exp(-max(z_squared / 2 - self.cost, 0)))

    @classmethod
    def of(cls, terms: Sum | None, n_columns: int) -> Lead | None:
        if not terms:
            return None
        term, last = as_kernel([(terms.lead, 1.0)]), terms.lead[-1]
        if last.kind == LEVELS:
            return cls(term, float(np.log(n_columns)), len(last.knots) - 1)
        return cls(term, terms.lead_cost)


@dataclass(frozen=True)
class Targets:
    """Row weights t: of the target rows, the arm's and the baseline's; then the test functions.

    ``count`` says how many of the first three are wanted.
    """

    arm: int
    test_functions: Expansion | None = None
    count: int = len(AVERAGES)
    lead: Lead | None = None
    coded: Mapping[int, int] = field(default_factory=dict)

    def __call__(self, block: Block) -> np.ndarray:
        return block.once(("targets", id(self)), lambda: self._at(block))

    def _at(self, block: Block) -> np.ndarray:
        rows = block.rows
        columns = [rows.target, rows.arm == self.arm, rows.arm == 0][: self.count]
        columns += [block.predict(self.test_functions)] if self.test_functions else []
        columns += [self.lead.term.features(rows.z)] if self.lead else []
        return np.column_stack(columns).astype(float)

    def sums(self, m: SwitchImputation, block: Block) -> Averages:
        weighted = block.rows.weight[:, None] * self(block)
        return Averages(
            weighted.sum(axis=0),
            m(block) @ weighted,
            column_sums(weighted[:, : self.count], block.rows.z, self.coded),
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

    def varying_pvalue(
        self, covariance: np.ndarray, errors: Errors, lead: Lead | None, searched: bool
    ) -> float:
        """Test that no centred test function is correlated with m.

        Bonferroni's rule joins the smooth functions' p-value to the lead's.
        """
        size = len(self.weights)
        centring = np.eye(size)[self.count :]
        centring[:, 0] = -self.weights[self.count :] / self.weights[0]
        bias, sums = errors.baseline_bias[:size], centring @ self.effects
        null = centring @ (covariance[:size, :size] + bias @ bias.T) @ centring.T
        smooth = slice(len(sums) - bool(lead))
        pvalue = sum_of_squares_pvalue(sums[smooth], null[smooth, smooth])
        if not searched:
            return pvalue if len(sums) else np.nan
        of_lead = lead.pvalue(sums[-1] ** 2 / max(null[-1, -1], 1e-300)) if lead else 1.0
        return min(pvalue / (1 - _LEAD_SHARE), of_lead / _LEAD_SHARE, 1.0)


def sum_of_squares_pvalue(sums: np.ndarray, null: np.ndarray) -> float:
    """By Pearson's three-moment match of a weighted sum of chi-squares to a single one."""
    if null.trace() <= 0:
        return 1.0
    statistic, spectrum = sums @ sums / null.trace(), np.linalg.eigvalsh(null / null.trace())
    second, third = (spectrum**2).sum(), (spectrum**3).sum()
    return float(
        chi2.sf((statistic - 1) * second / third + second**3 / third**2, second**3 / third**2)
    )
