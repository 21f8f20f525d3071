"""The whole procedure for a dose: plan, the paper's algorithms, the averages, and the errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._default.folds import for_refit, wanted_splits
from ..._default.outcome.adjustment import HELD
from ..._default.outcome.nuisances import Nuisances
from ..._default.plan import Plan
from ..._default.search.surface import Surface, spans_of
from ..._default.settings import Given
from ..._inference.agreement import ALLOWED_GAP
from ..._inference.missed import missed_confounding, remainder
from ..._inference.priors import spread_of
from ..._method.folds import Configuration, Fold
from ..._model.curve import learn_curve
from ..._model.model import Move
from ..._solver.basis import landmark_basis
from ..._solver.blocks import Passes
from ..._solver.regressions import ArmRegressions
from ..._solver.ridge import covariance_root
from ..._solver.study import Study
from ...kernels import Kernel
from ...kernels._base import ZERO, Context, Memo
from ...kernels._products import Products
from .averages import Adjustment, Curves, Slope, level_priors
from .default.plan import (
    DosePlan,
    dose_candidates,
    given_curves,
    given_surface,
    make_dose_plan,
)
from .default.sections import Sections
from .hypotheses import HypothesisTerms, start_tests
from .model import DoseModel, Errors, Remainder, StageOne
from .reach import Reach
from .stages import (
    Contrasts,
    Differences,
    DoseData,
    DosePrecision,
    SurfaceTerms,
    fold_of,
)

_REFERENCE_ROWS, _REACH_ROWS, _POOL_ROWS = 256, 30_000, 500
_NO_RESPONSE = 1e-12  # a sum of squares that is only rounding
_MEAN_ROWS = 4000  # enough for a mean of fitted values
_BENDS = 10  # that the tests and the groups' curves may use
_REMAINDER_SHARE = 0.5  # the rest is in stage one's errors, whose prior holds every structure
_REMAINDER_RANK = 30  # what it holds beyond this many directions is each row's own
_LEAST_STEEPNESS = 0.3  # in standard deviations of the outcome, for one of the dose


def _stage_one(
    study: Study, given: Given, plan: DosePlan, curves: Products
) -> tuple[Fold, SurfaceTerms, np.ndarray]:
    """Its fold of all rows, its terms, and their prior variances.

    It has the free line and the broad bends too, so that intervals do not rule them out.
    """
    noise, completion = plan.beliefs.noise, plan.beliefs.completion
    surface, beside, coded = (
        plan.surface.with_idle(plan.response.main),
        plan.beside,
        study.context.coded,
    )
    diagonal = noise.typical if given.nothing else noise.mean
    levels = level_priors(plan, diagonal)
    if given.nuisance_kernel:
        surface, beside, coded, levels = (
            given_surface(given.nuisance_kernel, study, given, plan, curves),
            [],
            {},
            [],
        )
    terms = SurfaceTerms(surface, beside, dict(coded), plan.doses, completion)
    size, bends = surface.size + sum(part.size for part in beside), surface.link.bends
    own = given.nuisance_penalty * study.n if given.nuisance_penalty else diagonal
    priors = np.repeat([(own, diagonal / own), *levels], [size, *coded.values()], axis=0)
    centres = np.zeros(len(priors))
    if bends:  # the last of the tangent completes the mean
        priors[surface.size - 1], centres[surface.size - 1] = (HELD, 0.0), 1.0
    weighs = given.nothing and (noise.model or bends)
    precision = DosePrecision(noise, surface, completion) if weighs else None
    return fold_of(terms, priors[:, 0].copy(), precision, centres), terms, priors[:, 1]


def _folds(study: Study, given: Given, plan: Plan, whole: Fold, bases: list[Any]) -> list[Fold]:
    pairs = zip(bases, plan.candidates, strict=True)
    configurations, folds = [Configuration(basis, own.penalty) for basis, own in pairs], []
    for splits, trains in wanted_splits(plan, given):
        space = whole.space
        if given.nuisance_penalty:  # it is for each row
            space = replace(space, term_diagonals=space.term_diagonals * len(splits) / 3)
        folds.append(
            replace(whole, splits=splits, space=space, configurations=configurations * trains)
        )
    return [for_refit(folds[0], study.n), *folds[1:]] if plan.selects else folds


def _moving(surface: Surface) -> tuple[Surface, np.ndarray]:
    """The parts that a change of dose can move, and their features' places in the tangent."""
    if surface.link.bends:
        return surface, np.arange(surface.size)
    pairs = zip(surface.parts, spans_of(surface.parts), strict=True)
    places = np.concatenate([np.arange(span.start, span.stop) for part, span in pairs if part.by])
    return surface.only(lambda part: bool(part.by)), places


def _remainder(study: Study, plan: DosePlan) -> Remainder | None:
    """A direction of prior variance v keeps v / (1 + v / s), for s that of one coefficient."""
    if not study.x_varies:
        return None
    x, beliefs = study.pool[:_POOL_ROWS, : study.x_width], plan.beliefs
    basis = landmark_basis(
        _REMAINDER_SHARE * remainder(study, beliefs, x), x, False, _REMAINDER_RANK
    )
    features = basis.expansion(np.eye(basis.rank + 1, basis.rank))
    values = features(x)
    mean = values.mean(axis=0)
    variances, turn = np.linalg.eigh((values - mean).T @ (values - mean) / len(x))
    each = beliefs.noise.of_average / 2 * len(plan.response.across.scales)
    return Remainder(
        features, mean, turn / np.sqrt(1 + variances.clip(0) / each), plan.response.across
    )


def _reaches(study: Study, plan: DosePlan) -> tuple[Reach, Reach, float]:
    """By X and W, and by X alone; and the share of the dose's variance that they leave."""
    sample, completion = plan.sample.first(_REACH_ROWS), plan.beliefs.completion
    expected = index = np.zeros(len(sample))
    if completion.scores:
        expected = sample.z[:, -1]
        index = completion.points(sample.z, Memo()).z[:, -1] if study.has_w else expected
    excess, knots = sample.t - expected, plan.doses.knots
    whole, of_x = (
        Reach.of(own, sample.t, excess, sample.weight, knots) for own in (expected, index)
    )
    return whole, of_x, float(np.average(excess**2, weights=sample.weight))


def _bound(kernel: Kernel | None, plan: DosePlan) -> Kernel | None:
    some = plan.sample.first(_REACH_ROWS)
    return kernel and kernel._bind(Context.of_array(some.t[:, None], some.weight))


def _over_w(study: Study, plan: DosePlan, surface: Surface) -> float:
    """The factor by which a linked surface at the typical W gives its mean over W.

    It is the coefficient when each row's own response, at every node, is regressed on that feature.
    The rows' own doses would not do, since they follow W.
    """
    if not (study.has_w and surface.link.bends):
        return 1.0
    sample, doses = plan.sample.first(_MEAN_ROWS), plan.doses
    each = sample.points, plan.beliefs.completion.points(sample.z, Memo())
    own, typical = (Sections(surface, points, doses.nodes[None]).mean() for points in each)
    feature = typical - (typical @ doses.chances)[:, None]
    cross, square = (sample.weight @ (feature * f) @ doses.chances for f in (own, feature))
    return float(cross / square) if square > _NO_RESPONSE else 1.0


def _start_errors(
    study: Study,
    plan: DosePlan,
    passes: Passes,
    first: ArmRegressions,
    surface: Surface,
    variances: np.ndarray,
) -> Callable[[], Errors]:
    """Stage one's errors, in the features that a change of dose moves. They share the next pass."""
    moving, places = _moving(surface)
    picked = np.zeros((len(variances), len(places)))
    picked[places, np.arange(len(places))] = _over_w(study, plan, surface)
    contrasts = Contrasts.of(first, picked, study.n, plan.beliefs.noise.typical)
    covariance = contrasts.start(passes, variances, study.n_clusters)
    return lambda: Errors(
        moving,
        first.functions.coefficients @ picked,
        covariance_root(covariance()),
        _remainder(study, plan),
        spread_of(plan.beliefs),
        plan.response.by,
    )


def _line_shift(model: DoseModel, plan: DosePlan) -> float:
    """The slope, less the best lines' mean under its weights; but for the slope's own noise."""
    sample = plan.sample.first(_MEAN_ROWS)
    excess = sample.t - (sample.z[:, -1] if model.completion.scores else 0)
    lines = model.changes(sample.z, Move(np.ones((1, 1))))
    gap = model.slope.point[0] - np.average(lines, weights=sample.weight * excess**2)
    allowed = ALLOWED_GAP * np.sqrt(model.slope.covariance[0, 0])
    return float(gap - np.clip(gap, -allowed, allowed))


def fit_dose_model(
    dose_kernel: Kernel | None, study: Study, given: Given, with_errors: bool
) -> DoseModel:
    plan, passes = make_dose_plan(study, given), Passes(study.source, 0)
    doses, noise, completion = plan.doses, plan.beliefs.noise, plan.beliefs.completion

    # What the two stages, the averages and the tests regress on. One pass serves them all.
    curves = given_curves(doses, _bound(dose_kernel, plan))
    whole, terms, variances = _stage_one(study, given, plan, curves)
    candidates, surfaces = dose_candidates(study, given, plan, curves)
    choice = Plan(
        Nuisances(ZERO, False, whole.nuisance_penalty, whole.nuisance_penalty), candidates
    )
    folds = _folds(
        study, given, choice, whole, [Differences(own, doses, completion) for own in surfaces]
    )
    values = doses.leading(doses.all_bends, _BENDS)
    bends = doses.features(values if values.size else 0 * doses.knots)
    missed = missed_confounding(study, plan.beliefs, plan.balance.splines) / np.sqrt(2)
    adjustment, test_terms = Adjustment.of(plan, bends, missed), HypothesisTerms.of(plan, bends)
    population, line = Curves(adjustment, doses.knots), Slope(adjustment, test_terms)
    of_slope, feature_sums = (
        line.fold(test_terms.diagonals({})),
        passes.defer(population.feature_sums),
    )
    D = DoseData(passes, folds, study.threads, [population.fold(), of_slope])

    # Their errors, which share the pass of stage two.
    curve = population.start(D, feature_sums(), study.n, study.n_clusters)
    slope = line.start(D, of_slope, study.n, study.n_clusters)
    linearity, heterogeneity = start_tests(D, line, test_terms, study.n)
    errors = _start_errors(
        study, plan, passes, first := D.solve(folds[0]), terms.surface, variances
    )

    # Stage two. Weights that follow W would change what is averaged over it.
    linked = None if study.has_w else terms.surface
    v = DosePrecision(noise if given.nothing else None, linked, completion, doses)
    learned: Any = learn_curve(D, study, choice, given.selection, v)
    fitted = [own.as_surface(1 / len(learned.parts)) for blend in learned.parts for own in blend]

    (reach, x_reach, unexplained), reference = _reaches(study, plan), study.sample[:_REFERENCE_ROWS]
    swing = np.sqrt(doses.mass @ doses.centred(curve().point) ** 2)
    model = DoseModel(
        doses=doses,
        completion=completion,
        surfaces=[own for own, _ in fitted],
        factors=[factor * _over_w(study, plan, own) for own, factor in fitted],
        errors=errors(),
        adjustment=adjustment,
        curve=curve(),
        slope=slope(),
        linearity_pvalue=linearity(),
        heterogeneity_pvalue=heterogeneity(),
        reach=reach,
        x_reach=x_reach,
        steepness=float(np.hypot(_LEAST_STEEPNESS, swing)),
        unexplained_share=unexplained,
        selection=learned.table,
        reference=np.array(reference.z[:, : study.x_width]),
        reference_weight=reference.weight.copy(),
        x_varies=study.x_varies,
        doubts=list(plan.balance.doubts()),
        stage_one=StageOne(
            terms.surface, terms.beside, dict(terms.coded), np.array(first.functions.coefficients)
        ),
    )
    return (
        replace(model, line_shift=_line_shift(model, plan))
        if study.has_w and given.nothing
        else model
    )
