"""The whole procedure for a dose: plan, the paper's algorithms, the averages, and the errors."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._default.dose.plan import (
    DosePlan,
    dose_candidates,
    given_curves,
    given_surface,
    make_dose_plan,
)
from .._default.effect.evidence import shares_of
from .._default.effect.library import TERMS
from .._default.folds import for_refit, wanted_splits
from .._default.outcome.adjustment import HELD
from .._default.outcome.nuisances import Nuisances
from .._default.plan import Plan
from .._default.search.surface import Surface, spans_of
from .._default.settings import Given, Settings
from .._inference.missed import missed_confounding, remainder
from .._inference.uncertainty import covariance_root
from .._method.folds import Configuration, Fold
from .._model.curve import learn_curve
from .._solver.basis import landmark_basis
from .._solver.blocks import Block
from .._solver.study import Study
from ..kernels import Kernel
from ..kernels._base import ZERO, Context, Memo, add_kernels
from ..kernels._products import Products
from .averages import Adjustment, Curves, Slopes, clustered_gram, level_priors
from .hypotheses import TestTerms, start_tests
from .model import DoseModel, Errors, Remainder
from .reach import Reach
from .stages import (
    Contrasts,
    Differences,
    DoseData,
    DosePasses,
    DosePrecision,
    SurfaceTerms,
    fold_of,
)

_REFERENCE_ROWS, _REACH_ROWS, _POOL_ROWS = 256, 30_000, 500
_BENDS = 10  # that the tests and the groups' curves may use
_REMAINDER_SHARE = 0.5  # the rest is in stage one's errors, whose prior holds every structure
_REMAINDER_RANK = 30  # what it holds beyond this many directions is each row's own
_LEAST_STEEPNESS = 0.3  # in standard deviations of the outcome, for one of the dose


def _stage_one(
    study: Study, given: Given, plan: DosePlan, curves: Products
) -> tuple[Fold, Surface, np.ndarray]:
    """Its fold of all rows, its surface, and its terms' prior variances."""
    noise, completion = plan.beliefs.noise, plan.beliefs.completion
    surface, beside, coded = plan.with_main(plan.surface), plan.beside, study.context.coded
    diagonal = noise.typical if given.nothing else noise.mean
    levels = level_priors(plan, diagonal)
    if given.nuisance_kernel:
        surface, beside, coded, levels = given_surface(study, given, plan, curves), [], {}, []
    terms = SurfaceTerms(surface, beside, dict(coded), plan.doses, completion)
    size, bends = surface.size + sum(part.size for part in beside), surface.link.bends
    own = given.nuisance_penalty * study.n if given.nuisance_penalty else diagonal
    priors = np.repeat([(own, diagonal / own), *levels], [size, *coded.values()], axis=0)
    centres = np.zeros(len(priors))
    if bends:  # the last of the tangent completes the mean
        priors[surface.size - 1], centres[surface.size - 1] = (HELD, 0.0), 1.0
    weighs = given.nothing and (noise.model or bends)
    precision = DosePrecision(noise, surface, completion) if weighs else None
    return fold_of(terms, priors[:, 0].copy(), precision, centres), surface, priors[:, 1]


def _folds(study: Study, given: Given, plan: Plan, whole: Fold, bases: list[Any]) -> list[Fold]:
    pairs = zip(bases, plan.candidates, strict=True)
    configurations, folds = [Configuration(basis, own.penalty) for basis, own in pairs], []
    for splits, trains in wanted_splits(plan, given):
        space = whole.space
        if given.nuisance_penalty and space.term_diagonals is not None:  # it is for each row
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


def _noise_gram(contrasts: Contrasts, block: Block) -> np.ndarray:
    return clustered_gram(block, contrasts.influence(block))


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


def _spread(plan: DosePlan) -> Kernel | None:
    terms, effect = plan.response.terms, plan.response.effect
    has_terms = [TERMS in own.structure.name for own in effect.evidence]
    share = float(shares_of(effect.evidence) @ has_terms)
    return (
        add_kernels([terms.spread()], [share * effect.model.unit**2]) if terms and share else None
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


def fit_dose_model(
    dose_kernel: Kernel | None, study: Study, settings: Settings, with_errors: bool
) -> DoseModel:
    given = Given.of(settings, study)
    plan = make_dose_plan(study, given)
    doses, noise, completion, n = plan.doses, plan.beliefs.noise, plan.beliefs.completion, study.n

    # The two stages.
    curves = given_curves(doses, _bound(dose_kernel, plan))
    whole, surface, variances = _stage_one(study, given, plan, curves)
    candidates, surfaces = dose_candidates(study, given, plan, curves)
    choice = Plan(
        Nuisances(ZERO, False, whole.nuisance_penalty, whole.nuisance_penalty), candidates
    )
    folds = _folds(
        study, given, choice, whole, [Differences(own, doses, completion) for own in surfaces]
    )
    # Weights that follow W would change what is averaged over it.
    v = DosePrecision(
        noise if given.nothing else None, None if study.has_w else surface, completion, doses
    )

    # The averages and the tests, which share their passes.
    values = doses.leading(doses.normalised(np.hstack(list(doses.bends().values()))), _BENDS)
    bends = doses.features(values if values.size else 0 * doses.knots)
    missed = missed_confounding(study, plan.beliefs, plan.balance.splines) / np.sqrt(2)
    adjustment, test_terms = Adjustment.of(plan, bends, missed), TestTerms.of(plan, bends)
    population, slopes = Curves(adjustment, doses.knots), Slopes.of(adjustment, 1, test_terms)
    of_slope, passes = slopes.fold(test_terms.diagonals()), DosePasses(study.source)
    feature_sums = passes.defer(population.feature_sums)
    D = DoseData(passes, folds, study.threads, [population.fold(), of_slope])
    curve = population.start(D, feature_sums(), n, study.n_clusters)
    slope = slopes.start(D, of_slope, n, study.n_clusters)
    linearity, heterogeneity = start_tests(D, slopes, test_terms, n)

    # Stage one's errors, in the features that a change of dose moves.
    first, (moving, places) = D.solve(folds[0]), _moving(surface)
    picked = np.zeros((len(variances), len(places)))
    picked[places, np.arange(len(places))] = 1
    contrasts = Contrasts.of(first, picked, n, noise.typical)
    gram = passes.defer(partial(_noise_gram, contrasts))

    learned = learn_curve(D, study, choice, given.selection, v)
    blends: Any = learned.parts
    fitted = [own.as_surface(1 / len(blends)) for blend in blends for own in blend]
    covariance = gram() * study.n_clusters / (study.n_clusters - 1) + contrasts.bias(variances)
    coefficients = np.asarray(first.functions.coefficients)[places]
    errors = Errors(
        moving,
        coefficients,
        covariance_root(covariance),
        _remainder(study, plan),
        _spread(plan),
        plan.response.by,
    )
    reach, x_reach, unexplained = _reaches(study, plan)
    swing = np.sqrt(doses.mass @ doses.centred(curve().point) ** 2)
    reference = study.sample[:_REFERENCE_ROWS]
    return DoseModel(
        doses,
        completion,
        [own for own, _ in fitted],
        [factor for _, factor in fitted],
        errors,
        adjustment,
        curve(),
        replace(slope(), covariance=slope().covariance + missed**2),
        linearity(),
        heterogeneity(),
        reach,
        x_reach,
        float(np.hypot(_LEAST_STEEPNESS, swing)),
        unexplained,
        learned.table,
        np.array(reference.z[:, : study.x_width]),
        reference.weight.copy(),
        study.x_varies,
        [
            own.replace("the arms differ", "the dose varies").removesuffix(" See overlap_.balance.")
            for own in plan.balance.doubts()
        ],
    )
