"""Score tests that the response is a line, and that it is the same for all X.

Each regression holds apart all that its null allows: for a line, any slope that X and W give a row;
for one response, any bends, and all that W adds to it. The tested features were chosen without the
outcomes. A feature with a vast diagonal stays out of a
regression, and its coefficient is then in proportion to its score.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..._default.effect.linked import Completion
from ..._default.search.surface import Features, Part, curves_in, design
from ..._inference.averages import make_test_functions, sum_of_squares_pvalue
from ..._method.nuisances import Data
from ..._solver.blocks import Block
from ..._solver.mixed import indicators, products
from ...kernels._products import Products
from .averages import Slope
from .default.library import expected_features
from .default.plan import DosePlan
from .stages import Contrasts, doses_of, points_of

_LEFT_OUT, _LET_IN = 1e14, 0.1  # diagonals
_TESTED_BENDS, _VARYING_BENDS = 4, 2  # more would cost more power than they bring
_MOST_COLUMNS, _MOST_LEVELS = 100, 30  # of X that are tested one by one


def combined_pvalue(scores: np.ndarray, covariance: np.ndarray) -> float:
    """Twice the smaller of two p-values: the largest z's, and that of the sum of all z^2."""
    kept = covariance.diagonal() > 1e-20 * covariance.diagonal().max(initial=0)
    if not (k := kept.sum()):
        return 1.0
    errors = np.sqrt(covariance.diagonal()[kept])
    z = scores[kept] / errors
    of_sum = sum_of_squares_pvalue(z, covariance[np.ix_(kept, kept)] / np.outer(errors, errors))
    return float(min(2 * of_sum, 4 * k * stats.norm.sf(np.abs(z).max()), 1))


@dataclass(frozen=True, eq=False)
class HypothesisTerms:
    """[bends, the score's spline times the dose, functions of X times the dose and its bends,
    stage one's ``slopes`` in X and W, and its parts ``of_w``].

    In the first products, the feature of the dose is less its ``expected`` value given the score.
    """

    bends: Products
    by: Products
    expected: np.ndarray
    scores: list[Part]
    of_x: list[Features]
    coded: dict[int, int]
    completion: Completion
    slopes: list[Part]
    of_w: list[Part]

    @classmethod
    def of(cls, plan: DosePlan, bends: Products) -> HypothesisTerms:
        study, doses, scores = plan.balance.study, plan.doses, plan.balance.score_parts
        values = np.column_stack([doses.knots, doses.at_knots(bends)[:, :_VARYING_BENDS]])
        by = curves_in(0, doses.knots, np.hstack([doses.normalised(own) for own in values.T]))
        warp, smooth = study.x_warp, make_test_functions(study)
        of_x: list[Features] = (
            [smooth, warp.keep(np.arange(len(warp.columns)) < _MOST_COLUMNS)] if smooth else []
        )
        expected = expected_features(by, plan.sample, scores)
        line, unit = doses.features(doses.knots), plan.response.effect.model.unit
        varying = [
            own.scaled(1 if own.additive else unit)
            for own in plan.surface.parts + plan.beside
            if own.by and own.features
        ]
        widest = {id(own.features): own for own in sorted(varying, key=lambda own: own.scale)}
        slopes = [replace(own, by=line) for own in widest.values()]
        coded = dict(study.x_context.coded)
        return cls(
            bends, by, expected, scores, of_x, coded, plan.beliefs.completion, slopes, plan.beside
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
        held = design(self.slopes + self.of_w, points, t[:, 0], np.ones(len(t)))
        return np.hstack([self.bends.features(t), spline[:, 1:] * excess[:, :1], varying, held])

    @property
    def sizes(self) -> list[int]:
        """Of the bends, the score's terms, X's with the dose and its bends, the slopes, and W's."""
        of_x = sum(Part(own).size for own in self.of_x)
        of_x += sum(min(count, _MOST_LEVELS) for count in self.coded.values())
        return [
            len(self.bends.scales),
            len(self.expected) - 1,
            of_x * len(self.by.scales),
            *(sum(own.size for own in parts) for parts in (self.slopes, self.of_w)),
        ]

    def diagonals(self, let_in: dict[int, float]) -> np.ndarray:
        """``let_in`` has the diagonals of some of those groups, by position."""
        return np.repeat([let_in.get(k, _LEFT_OUT) for k in range(len(self.sizes))], self.sizes)


def start_tests(D: Data, slope: Slope, terms: HypothesisTerms, n: int) -> list[Callable[[], float]]:
    """Of linearity, and of heterogeneity. Stage one's parts keep their fitted amplitudes."""

    def start(let_in: dict[int, float], first: int, count: int) -> Callable[[], float]:
        if not count:
            return lambda: np.nan
        fit = D.solve(slope.fold(terms.diagonals(let_in)))
        span = slice(slope.START_OF_MORE + first, slope.START_OF_MORE + first + count)
        gram = D.passes.defer(Contrasts.of(fit, span, n, noise).gram)
        return lambda: combined_pvalue(fit.functions.coefficients[span], gram())

    (bends, scores, of_x, *_), noise = terms.sizes, slope.whole.noise
    return [
        start({1: _LET_IN, 3: noise}, 0, min(bends, _TESTED_BENDS)),
        start({0: _LET_IN, 4: noise}, bends + scores, of_x),
    ]
