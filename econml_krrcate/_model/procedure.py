"""The whole procedure: plan, the paper's algorithms, and then the errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._default.folds import make_folds, prior_bases
from .._default.plan import Plan, make_plan
from .._default.settings import Settings
from .._default.weights import by_candidate, selection_table, weigh_candidates
from .._inference.averages import Targets, make_test_functions
from .._inference.uncertainty import (
    Estimates,
    joined,
    measure_uncertainty,
    smoother_features,
    summed,
)
from .._inference.variance import Request, Statistic, measure_errors
from .._method.algorithm_1 import TwoStageFit, algorithm_1
from .._method.algorithm_2 import algorithm_2
from .._method.folds import ALL_SPLITS, Fold, Penalty
from .._method.imputation import SwitchImputation
from .._method.nuisances import Data, Nuisances
from .._method.oracle import Regression
from .._solver.basis import Expansion, exact_basis
from .._solver.blocks import Passes
from .._solver.rows import Source
from .._solver.study import Study
from .._solver.threads import Threads
from .model import Contrast, Model

_REFERENCE_ROWS = 256  # enough to measure importances on


@dataclass(frozen=True)
class _Blend:
    """Some of one fold's regressions, each with a weight for each of its penalties."""

    nuisances: Nuisances
    parts: list[tuple[Regression, np.ndarray]]

    @classmethod
    def of(cls, fit: TwoStageFit, plan: Plan, weights: np.ndarray) -> _Blend:
        parts = zip(fit.h_hat, by_candidate(plan.candidates, weights), strict=True)
        return cls(fit.f_hat, [(regression, own) for regression, own in parts if own.any()])

    def curve(self, threads: Threads) -> list[Expansion]:
        return threads.map(lambda part: part[0].blend(part[1]), self.parts)


def _learn_effect(
    D: Data, study: Study, plan: Plan, rule: str
) -> tuple[list[_Blend], dict[str, Any]]:
    """Return the blends whose mean is the effect, and the selection table."""
    if not plan.selects:
        fits, losses, shares = algorithm_1(D), np.full((1, 1), np.nan), {0: np.ones(1)}
    else:
        selection = algorithm_2(D, study.bound, rotations=1 if rule == "single" else 3)
        fits, losses = selection.fits, selection.losses
        if rule == "refit":
            shares = {0: weigh_candidates(plan.candidates, selection, study)}
        else:
            shares = dict(enumerate(np.eye(losses.shape[1])[selection.winners], 1))
    weights, refits = np.mean(list(shares.values()), axis=0), plan.selects and rule == "refit"
    blends = [_Blend.of(fits[fold], plan, share) for fold, share in shares.items()]
    return blends, selection_table(plan.candidates, losses, weights, study.n, refits)


def _curve_statistics(
    blends: list[_Blend], curves: list[list[Expansion]], has_w: bool
) -> tuple[list[Expansion], list[Statistic]]:
    """Write the curve as a linear smoother of the imputed effects."""
    smoothers, statistics = [], []
    for blend, curve in zip(blends, curves, strict=True):
        own = [smoother_features(fit, weights / len(blends)) for fit, weights in blend.parts]
        smoothers += own
        # With W, rows that share an X differ in their effects, and that is noise to the curve.
        statistics.append(Statistic(joined(own), blend.nuisances, summed(curve) if has_w else None))
    return smoothers, statistics


def _fit_contrast(
    study: Study, settings: Settings, targets: Targets, with_errors: bool
) -> tuple[Contrast, Estimates | None]:
    arm = targets.arm
    plan = make_plan(study, settings, arm, with_errors)
    folds, penalty = make_folds(study, settings, plan, arm), plan.nuisance_penalty
    smaller = replace(penalty, values=plan.undersmoothing * penalty.values)
    if not study.x_width and settings.nuisance_penalty is None:  # the effect is an average
        folds[0] = replace(folds[0], nuisance_penalty=smaller)
    D = Data(Passes(study.source, arm), folds, study.threads)
    full, undersmoothed = study.threads.map(
        lambda own: D.solve(0, own.diagonal(D.sizes[0])), (penalty, smaller)
    )
    average_sums = D.passes.defer(partial(targets.sums, SwitchImputation(undersmoothed.functions)))
    blends, table = _learn_effect(D, study, plan, settings.selection)
    curves, averages = [blend.curve(study.threads) for blend in blends], average_sums()
    contrast = Contrast(
        curves,
        full.functions,
        full.diagonals,
        undersmoothed.diagonals,
        plan.nuisance_intercept,
        averages.values,
        table,
        None,
    )
    if not with_errors:
        return contrast, None
    smoothers, of_curve = _curve_statistics(blends, curves, study.has_w)
    statistics = [Statistic(targets, undersmoothed, averages.centre), *of_curve]
    counts, priors = study.arm_count[[0, arm]], prior_bases(study, plan)
    request = Request(arm, statistics, full, counts, priors, targets.count)
    return contrast, Estimates(averages, smoothers, request)


def fit_model(study: Study, settings: Settings, with_errors: bool) -> Model:
    test_functions = make_test_functions(study) if with_errors else None
    fits = [
        _fit_contrast(study, settings, Targets(arm, test_functions), with_errors)
        for arm in range(1, len(study.arm_count))
    ]
    contrasts = [contrast for contrast, _ in fits]
    if with_errors:
        measured = measure_uncertainty(study, [own for _, own in fits if own])
        contrasts = [replace(c, uncertainty=u) for c, u in zip(contrasts, measured, strict=True)]
    reference = study.sample[:_REFERENCE_ROWS]
    return Model(
        contrasts, study.bound, reference.z[:, : study.x_width].copy(), reference.weight.copy()
    )


def average_over_targets(
    contrast: Contrast,
    arm: int,
    source: Source,
    arm_count: np.ndarray,
    n_clusters: int,
    threads: Threads,
) -> tuple[float, float]:
    """The debiased average over the training rows marked as targets, and its standard error.

    The kernels, landmarks and penalties are the fitted ones; only sums are taken again.
    """
    bases = [
        exact_basis(f.kernel, f.landmarks, contrast.nuisance_intercept) for f in contrast.nuisances
    ]
    fold = Fold(ALL_SPLITS, bases, Penalty(contrast.average_diagonals, False), [])
    D, targets = Data(Passes(source, arm), [fold], threads), Targets(arm, only_first=True)
    undersmoothed = D.solve(0, contrast.average_diagonals)
    averages = D.passes.sum(partial(targets.sums, SwitchImputation(undersmoothed.functions)))
    if (own := contrast.uncertainty) is None:
        return averages.values[0], np.nan
    priors = [
        exact_basis(f.kernel, f.landmarks, False) for f in (own.baseline_prior, own.effect_prior)
    ]
    statistic = Statistic(targets, undersmoothed, averages.centre)
    full = D.solve(0, contrast.nuisance_diagonals)
    request = Request(arm, [statistic], full, arm_count[[0, arm]], priors, targets.count)
    covariance, (errors,) = measure_errors(source, [request], n_clusters)
    return averages.values[0], averages.stderr(covariance, errors)[0]
