"""The debiased averages: the population's curve, and the slope.

Each is a ridge regression with less shrinkage than stage one's, and with nearly free terms in the
expected dose.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._analysis.estimates import one_group
from ..._default.effect.linked import Completion
from ..._default.outcome.adjustment import FREE
from ..._default.search.surface import Part, Surface
from ..._method.folds import Fold
from ..._method.nuisances import Data
from ..._solver.blocks import Block
from ..._solver.mixed import Mixed, products
from ..._solver.regressions import SharedTerms
from ..._solver.rows import cluster_gram
from ...kernels._products import Products
from .default.plan import DosePlan
from .default.sections import Sections
from .stages import OWN, Contrasts, doses_of, fold_of, levels_of, points_of

_CUT = 0.3  # of the baseline's diagonal, where the dose follows the columns
# Diagonals, as in the adjustment for arms: of each column, of the score's spline, of the same times
# features of the dose, and of a rough kernel that follows the score.
_COLUMNS, _SCORE, _SCORE_BY_DOSE, _ROUGH = 0.3, 2.0, 1000.0, 5.0
# What the rows merely fail to rule out counts in full as bias, but is fitted with these multiples
# of its diagonal: the broad bends, and the expected dose times the dose.
_BROAD_BENDS, _BROAD_LED = 10.0, 3.0
_GROUP_BENDS = 0.3  # in the outcome's standard deviations: how far a group's curve may differ


@dataclass(frozen=True)
class Adjustment:
    """What the averages regress on. Each of the surface's features and then each level has one of
    the ``diagonals``, and the prior variance in ``variances``.

    ``bends`` are features of the dose, and ``missed`` is the slope's allowance for
    confounding that no feature holds.
    """

    surface: Surface
    coded: dict[int, int]
    diagonals: np.ndarray
    variances: np.ndarray
    completion: Completion
    bends: Products
    noise: float
    missed: float

    @classmethod
    def of(cls, plan: DosePlan, bends: Products, missed: float) -> Adjustment:
        balance, noise, study = plan.balance, plan.beliefs.noise, plan.balance.study
        surface = plan.surface.with_idle(
            plan.response.main + plan.beside + plan.response.led * balance.observational
        )
        cut = _CUT if balance.observational else 1.0
        factors = {id(part): _BROAD_BENDS for part in plan.response.main[1:]}
        factors |= {id(part): _BROAD_LED for part in plan.response.led}
        priors = [
            (noise.mean * factors.get(id(part), 1 if part.by else cut), 1.0)
            for part in surface.parts
        ]
        more = [(Part(None), FREE, 0.0)]
        more += [(Part(study.warp), _COLUMNS, 0.0)] * bool(len(balance.columns))
        more += [(part, _ROUGH, 0.0) for part in balance.rough_parts]
        for part in balance.score_parts * balance.observational:
            by_dose = replace(part, by=plan.response.across)
            more += [(part, _SCORE, 0.0), (by_dose, _SCORE_BY_DOSE, noise.mean / _SCORE_BY_DOSE)]
        surface = surface.with_idle([replace(part, additive=True) for part, *_ in more])
        priors += [(diagonal, variance) for _, diagonal, variance in more]
        sizes = [part.size for part in surface.parts] + [int(surface.link.bends)]
        priors += [(FREE, 0.0), *level_priors(plan, noise.mean)]
        coded = dict(study.context.coded)
        diagonals, variances = np.repeat(priors, sizes + list(coded.values()), axis=0).T.copy()
        return cls(
            surface, coded, diagonals, variances, plan.beliefs.completion, bends, noise.mean, missed
        )

    def expected(self, block: Block) -> np.ndarray:
        has_score = bool(self.completion.scores)
        return points_of(block, self.completion).z[:, -1] if has_score else 0 * block.rows.y

    def terms(self, block: Block, owner: object, first: Callable[[], np.ndarray]) -> Mixed:
        """[``first()``, the tangent, the levels]."""

        def dense() -> np.ndarray:
            own = first()
            out = np.empty((len(own), own.shape[1] + self.surface.size), order="F")
            out[:, : own.shape[1]] = own
            self.surface.tangent(
                points_of(block, self.completion), doses_of(block), out[:, own.shape[1] :]
            )
            return out

        return Mixed(block.kept(owner, dense), levels_of(block, self.coded))


def level_priors(plan: DosePlan, noise: float) -> list[tuple[float, float]]:
    """The diagonal and the prior variance of each coded column's levels."""
    return [
        (FREE, 0.0) if j in plan.balance.levels else (max(noise / variance, FREE), variance)
        for j in plan.balance.study.context.coded
        for variance in [plan.beliefs.noise.of_levels[j]]
    ]


@dataclass(frozen=True)
class Estimates:
    point: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class Curves(SharedTerms):
    """Each group's mean of f(z, t) at the ``doses``. Its estimates run over doses within groups.

    If there are several groups, each has its own level, slope, bends and slope in the score.
    """

    adjustment: Adjustment
    doses: np.ndarray
    n_groups: int = 1
    groups: Callable[[Block], np.ndarray] = one_group  # their indicators

    def _own(self, t: np.ndarray, expected: np.ndarray) -> np.ndarray:
        bends = _GROUP_BENDS * self.adjustment.bends.features(t[:, None])
        return np.column_stack([np.ones(len(t)), expected, t, bends])[
            :, : None if self.n_groups > 1 else 0
        ]

    def at(self, block: Block, a: int) -> Mixed:
        t, expected = doses_of(block), self.adjustment.expected(block)
        return self.adjustment.terms(
            block, self, lambda: products(self.groups(block), self._own(t, expected))
        )

    def _priors(self) -> np.ndarray:
        own, width = self.adjustment, self._own(self.doses, self.doses).shape[1]
        each = [(FREE, 0.0) if k < 3 else (own.noise, 1.0) for k in range(width)]
        return np.vstack(
            [
                np.reshape(each * self.n_groups, (-1, 2)),
                np.column_stack([own.diagonals, own.variances]),
            ]
        )

    def fold(self) -> Fold:
        return fold_of(self, self._priors()[:, 0].copy())

    def _sections(self, block: Block) -> Sections:
        points = points_of(block, self.adjustment.completion)
        return Sections(self.adjustment.surface, points, self.doses[None])

    def feature_sums(self, block: Block) -> list[np.ndarray]:
        """Of w F(z, t) over each group, of shape (features, estimates); and of w."""
        sections, weights = self._sections(block), block.weighted(self.groups(block))
        levels, columns = levels_of(block, self.adjustment.coded), []
        for k, weight in enumerate(weights.T):
            mean = weight @ self.adjustment.expected(block) / (weight.sum() or 1.0)
            own = weight.sum() * self._own(self.doses, np.full(len(self.doses), mean)).T
            parts = [np.kron(np.eye(self.n_groups)[:, [k]], own), sections.by_dose(weight)]
            parts += [] if levels is None else [np.outer(weight @ levels, np.ones(len(self.doses)))]
            columns.append(np.vstack(parts))
        return [np.hstack(columns), weights.sum(axis=0)]

    def _gram(
        self, contrasts: Contrasts, point: np.ndarray, sizes: np.ndarray, block: Block
    ) -> np.ndarray:
        """A row's influence is its noise, and its own curve's distance from its group's."""
        c, B = contrasts.fit.functions.coefficients, self.groups(block)
        first, t = len(c) - len(self.adjustment.diagonals), self.doses
        values = self._sections(block).times(c[first:])
        if (levels := levels_of(block, self.adjustment.coded)) is not None:
            values += (levels @ c[-levels.shape[1] :])[:, None]
        if first:
            own = B @ c[:first].reshape(self.n_groups, -1)
            values += (
                own @ self._own(t, 0 * t).T + (own[:, 1] * self.adjustment.expected(block))[:, None]
            )
        spread = products(block.weighted(B) / sizes, values - B @ point.reshape(self.n_groups, -1))
        return cluster_gram(block.rows.group, contrasts.influence(block) + spread)

    def start(
        self, D: Data, sums: list[np.ndarray], n: int, n_clusters: int
    ) -> Callable[[], Estimates]:
        """Solve, and let the errors share the next pass. Call the result for the estimates."""
        fit, own = D.solve(self.fold()), self.adjustment
        Q = sums[0] / np.repeat(sums[1], len(self.doses))
        contrasts, point = Contrasts.of(fit, Q, n, own.noise), fit.functions.coefficients @ Q
        covariance = contrasts.start(
            D.passes,
            self._priors()[:, 1],
            n_clusters,
            partial(self._gram, contrasts, point, sums[1]),
        )
        missed = own.missed * np.tile(self.doses, self.n_groups)
        return lambda: Estimates(point, covariance() + np.outer(missed, missed))


@dataclass(frozen=True, eq=False)
class Slope(SharedTerms):
    """b in y = b t + a function of X and W: the partially linear model.

    The expected dose is free, so b is that of the dose's part which it misses. ``more`` gives any
    further columns, which the slope's own regression leaves out.
    """

    whole: Adjustment
    more: Callable[[Block], np.ndarray] | None = None

    START_OF_MORE = 4

    @cached_property
    def baseline(self) -> Adjustment:
        """The adjustment, with only the features that do not depend on the dose."""
        own, parts = self.whole, self.whole.surface.parts
        kept = np.repeat([not part.by for part in parts], [part.size for part in parts])
        kept = np.append(kept, np.ones(len(own.diagonals) - len(kept), bool))
        surface = own.surface.only(lambda part: not part.by)
        return replace(
            own, surface=surface, diagonals=own.diagonals[kept], variances=own.variances[kept]
        )

    def _first(self, block: Block) -> np.ndarray:
        e, points = self.whole.expected(block), points_of(block, self.whole.completion)
        # The response at the expected dose is a part of the outcome's mean given X and W.
        response = self.whole.surface.mean(points, e) - self.baseline.surface.mean(points, e)
        more = [self.more(block)] if self.more else []
        return np.column_stack([doses_of(block), np.ones(len(e)), e, response, *more])

    def at(self, block: Block, a: int) -> Mixed:
        """The other arm has one unit less of the dose."""
        terms = self.baseline.terms(block, self, partial(self._first, block))
        return (
            terms
            if a == OWN
            else replace(terms, dense=terms.dense - np.eye(1, terms.dense.shape[1]))
        )

    def fold(self, of_more: np.ndarray) -> Fold:
        first = [FREE, FREE, FREE, self.whole.noise]
        return fold_of(self, np.concatenate([first, of_more, self.baseline.diagonals]))

    def variances(self, fold: Fold) -> np.ndarray:
        """The prior of the fold's terms."""
        own = self.baseline.variances
        return np.append(np.zeros(len(fold.space.term_diagonals) - len(own)), own)

    def start(self, D: Data, fold: Fold, n: int, n_clusters: int) -> Callable[[], Estimates]:
        contrasts = Contrasts.of(fit := D.solve(fold), slice(1), n, self.whole.noise)
        covariance = contrasts.start(D.passes, self.variances(fold), n_clusters)
        return lambda: Estimates(
            fit.functions.coefficients[:1].copy(), covariance() + self.whole.missed**2
        )
