"""Score tests that the response is a line, and that it is the same for all X.

Their features were chosen without the outcomes. A feature with a vast diagonal stays out of a
regression, and its coefficient is then in proportion to its score.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from .._default.dose.library import expected_features
from .._default.dose.plan import DosePlan
from .._default.effect.linked import Completion
from .._default.search.surface import Features, Part, curves_in
from .._inference.averages import make_test_functions
from .._method.nuisances import Data
from .._solver.blocks import Block
from .._solver.mixed import indicators
from ..kernels._products import Products
from .averages import Slopes, clustered_gram, products
from .stages import Contrasts, doses_of, points_of

_LEFT_OUT, _LET_IN = 1e14, 0.1  # diagonals
_TESTED_BENDS, _VARYING_BENDS = 4, 2  # more would cost more power than they bring
_MOST_COLUMNS, _MOST_LEVELS = 100, 30  # of X that are tested one by one


def combined_pvalue(scores: np.ndarray, covariance: np.ndarray) -> float:
    """Twice the smaller of two p-values: the largest z's, and that of the sum of all z^2.

    The sum is referred to a scaled chi-square with its mean and variance.
    """
    kept = covariance.diagonal() > 1e-20 * covariance.diagonal().max(initial=0)
    if not (k := kept.sum()):
        return 1.0
    errors = np.sqrt(covariance.diagonal()[kept])
    z = scores[kept] / errors
    scale = ((covariance[np.ix_(kept, kept)] / np.outer(errors, errors)) ** 2).sum() / k
    smaller = min(stats.chi2.sf(z @ z / scale, k / scale), 2 * k * stats.norm.sf(np.abs(z).max()))
    return float(min(2 * smaller, 1))


@dataclass(frozen=True, eq=False)
class TestTerms:
    """[bends, the score's spline times the dose, functions of X times the dose and its bends].

    In each product, the feature of the dose is less its ``expected`` value given the score.
    """

    __test__ = False
    bends: Products
    by: Products
    expected: np.ndarray
    scores: list[Part]
    of_x: list[Features]
    coded: dict[int, int]
    completion: Completion

    @classmethod
    def of(cls, plan: DosePlan, bends: Products) -> TestTerms:
        study, doses, scores = plan.balance.study, plan.doses, plan.balance.score_parts
        values = np.column_stack([doses.knots, doses.at_knots(bends)[:, :_VARYING_BENDS]])
        by = curves_in(0, doses.knots, np.hstack([doses.normalised(own) for own in values.T]))
        warp, smooth = study.x_warp, make_test_functions(study)
        of_x: list[Features] = (
            [smooth, warp.keep(np.arange(len(warp.columns)) < _MOST_COLUMNS)] if smooth else []
        )
        expected = expected_features(by, plan.sample, scores)
        return cls(
            bends, by, expected, scores, of_x, dict(study.x_context.coded), plan.beliefs.completion
        )

    def __call__(self, block: Block) -> np.ndarray:
        points, t = points_of(block, self.completion), doses_of(block)[:, None]
        spline = np.hstack([np.ones_like(t), *(points(own.features) for own in self.scores)])
        excess, of_x = (
            self.by.features(t) - spline @ self.expected,
            [points(own) for own in self.of_x],
        )
        for j, count in self.coded.items():  # many levels share a few indicators
            size, codes = min(count, _MOST_LEVELS), block.rows.z[:, [j]]
            of_x.append(indicators(np.where(codes < 0, -1, codes % size), [size]).toarray())
        varying = products(excess, np.hstack([t[:, :0], *of_x]))
        return np.hstack([self.bends.features(t), spline[:, 1:] * excess[:, :1], varying])

    @property
    def sizes(self) -> list[int]:
        """Of the bends, the score's terms, X's with the dose, and X's with its bends."""
        of_x = sum(Part(own).size for own in self.of_x)
        of_x += sum(min(count, _MOST_LEVELS) for count in self.coded.values())
        return [
            len(self.bends.scales),
            len(self.expected) - 1,
            of_x,
            of_x * (len(self.by.scales) - 1),
        ]

    def diagonals(self, *let_in: int) -> np.ndarray:
        return np.repeat([_LET_IN if k in let_in else _LEFT_OUT for k in range(4)], self.sizes)


def _gram(contrasts: Contrasts, block: Block) -> np.ndarray:
    return clustered_gram(block, contrasts.influence(block))


def start_tests(D: Data, slopes: Slopes, terms: TestTerms, n: int) -> list[Callable[[], float]]:
    """Linearity lets the slope follow the score, and heterogeneity lets the response bend."""

    def start(let_in: int, first: int, count: int) -> Callable[[], float]:
        if not count:
            return lambda: np.nan
        fit = D.solve(slopes.fold(terms.diagonals(let_in)))
        span = slice(slopes.start_of_more + first, slopes.start_of_more + first + count)
        gram = D.passes.defer(partial(_gram, Contrasts.of(fit, span, n, slopes.whole.noise)))
        return lambda: combined_pvalue(np.asarray(fit.functions.coefficients)[span], gram())

    bends, scores, *of_x = terms.sizes
    return [start(1, 0, min(bends, _TESTED_BENDS)), start(0, bends + scores, sum(of_x))]
