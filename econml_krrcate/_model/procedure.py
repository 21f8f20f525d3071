"""The whole procedure: plan, two stages, selection, and then the errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from .._default.folds import ALL_SPLITS, Fold, make_folds
from .._default.plan import Plan, landmark_tolerance, make_plan
from .._inference.averages import Averages, Targets, make_probes
from .._inference.overlap import find_support
from .._inference.variance import Request, Statistic, measure_errors
from .._method.nuisance import ArmSums, Nuisances
from .._method.selection import (
    Regression,
    Training,
    by_candidate,
    candidate_sums,
    score_candidates,
    selection_table,
    weigh_candidates,
)
from .._solver.basis import Basis, Expansion, exact_basis, landmark_basis
from .._solver.blocks import Block, sum_blocks
from .._solver.rows import Source, Sums
from .._solver.study import Settings, Study
from .model import Contrast, Model, Uncertainty

_PRIOR_RANK = 300
_REFERENCE_ROWS = 256


@dataclass(frozen=True)
class _Fitted:
    """A contrast, with what measuring its errors needs."""

    contrast: Contrast
    averages: Averages
    smoothers: list[Expansion]
    request: Request


def _stage_two_sums(
    trainings: list[Training], targets: Targets, sharp: list[Expansion], block: Block
) -> Sums:
    return candidate_sums(trainings, block) | targets.sums(sharp, block)


def _joined(functions: list[Expansion], block: Block) -> np.ndarray:
    parts = [block.predict(function) for function in functions]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _summed(functions: list[Expansion], block: Block) -> np.ndarray:
    return np.sum([block.predict(function) for function in functions], axis=0)[:, None]


def _prior_bases(study: Study, plan: Plan) -> list[Basis]:
    tolerance = landmark_tolerance(plan.noise, study.n)
    pools = study.pool, study.pool[:, : study.x_width]
    return study.threads.map(
        lambda job: landmark_basis(job[0], job[1], False, _PRIOR_RANK, tolerance),
        zip(plan.priors, pools, strict=False),
    )


def _fit_contrast(
    study: Study, settings: Settings, arm: int, probes: Expansion | None, with_errors: bool
) -> _Fitted:
    plan = make_plan(study, settings, arm, with_errors)
    candidates, source, threads = plan.candidates, study.source, study.threads
    selects = sum(len(c.penalty.values) for c in candidates) > 1
    refits = not selects or settings.selection == "refit"
    folds = make_folds(study, settings, plan, arm, selects)

    arm_sums = ArmSums(source, folds, arm)
    jobs = [(k, plan.nuisance_penalty.diagonal(arm_sums.weight(k))) for k in range(len(folds))]
    jobs.append((0, plan.sharpening * jobs[0][1]))
    *nuisances, sharp = threads.map(lambda job: arm_sums.solve(*job), jobs)
    full = nuisances[0]
    if not study.x_width and settings.nuisance_penalty is None:
        nuisances[0] = sharp  # with no X, the effect is an average

    targets = Targets(arm, probes)
    trainings = [
        (f.splits, own.functions, f.candidate_bases)
        for f, own in zip(folds, nuisances, strict=True)
    ]
    sums = sum_blocks(source, arm, partial(_stage_two_sums, trainings, targets, sharp.functions))
    averages = Averages.of(targets, sums)
    fit_rows = study.n / 3 if selects else study.n

    def regress(fold: int, c: int) -> Regression:
        diagonals = candidates[c].penalty.diagonal(arm_sums.weight(fold) if fold else fit_rows)
        return Regression.of(
            folds[fold].candidate_bases[c], sums["gram", fold, c], sums["cross", fold, c], diagonals
        )

    losses, shares = np.full((1, 1), np.nan), {0: np.ones(1)}
    if selects:
        trained = [k for k in range(1, len(folds)) if folds[k].candidate_bases]
        on_splits = {k: threads.map(partial(regress, k), range(len(candidates))) for k in trained}
        proxies = [own.functions for own in nuisances[1:]]
        losses, variance = score_candidates(study, arm, list(on_splits.values()), proxies)
        if refits:
            shares = {0: weigh_candidates(candidates, losses, variance, study)}
        else:
            shares = {
                k: np.eye(len(loss))[loss.argmin()] for k, loss in zip(trained, losses, strict=True)
            }

    curves, smoothers, statistics = [], [], [Statistic(targets, sharp, averages.centre)]
    for fold, share in shares.items():
        kept = {c: own for c, own in enumerate(by_candidate(candidates, share)) if own.any()}
        fits = (
            [on_splits[fold][c] for c in kept] if fold else threads.map(partial(regress, 0), kept)
        )
        pairs = list(zip(fits, kept.values(), strict=True))
        curves.append([fit.blend(weights) for fit, weights in pairs])
        own_smoothers = [fit.smoother(weights / len(shares)) for fit, weights in pairs]
        smoothers += own_smoothers
        # With W, rows that share an X differ in their effects, and that is noise to the curve.
        centre = partial(_summed, curves[-1]) if study.has_w else None
        statistics.append(Statistic(partial(_joined, own_smoothers), nuisances[fold], centre))

    weights = np.mean(list(shares.values()), axis=0)
    table = selection_table(candidates, losses, weights, fit_rows, study.n, refits and selects)
    contrast = Contrast(
        curves,
        full.functions,
        full.diagonals,
        sharp.diagonals,
        plan.nuisance_intercept,
        averages.values,
        table,
        None,
    )
    priors = _prior_bases(study, plan) if with_errors else []
    request = _request(study.arm_count, arm, statistics, full, priors, targets)
    return _Fitted(contrast, averages, smoothers, request)


def _request(
    arm_count: np.ndarray,
    arm: int,
    statistics: list[Statistic],
    full: Nuisances,
    priors: list[Basis],
    targets: Targets,
) -> Request:
    counts = arm_count[[0, arm]]
    return Request(arm, statistics, full, counts, counts[1] / counts.sum(), priors, targets.count)


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def _with_errors(study: Study, fits: list[_Fitted]) -> list[Contrast]:
    covariance, errors = measure_errors(
        study.source, [fit.request for fit in fits], study.n_clusters
    )
    starts = np.cumsum([0] + [len(own.baseline_bias) for own in errors])
    n_sums = len(fits[0].averages.weights)
    of_curves = np.concatenate([np.arange(start + n_sums, end) for start, end in pairwise(starts)])
    biases = [own.baseline_bias[n_sums:] @ own.baseline_bias[n_sums:].T for own in errors]
    root = _root(covariance[np.ix_(of_curves, of_curves)] + block_diag(*biases))
    roots = np.split(root, np.cumsum([len(bias) for bias in biases])[:-1])
    contrasts = []
    for fit, own, start, noise_root in zip(fits, errors, starts, roots, strict=False):
        baseline, effect = fit.request.priors
        own_covariance = covariance[start:, start:]
        uncertainty = Uncertainty(
            fit.smoothers,
            noise_root,
            effect.expansion(np.eye(effect.rank + 1, effect.rank)),
            own.effect_response[n_sums:],
            baseline.expansion(np.zeros(baseline.rank + 1)),
            fit.averages.stderr(own_covariance, own),
            fit.averages.varying_pvalue(own_covariance, own),
            *find_support(study, fit.request.arm),
            own.effective_rows,
            fit.averages.column_means,
            own.weighted_means,
        )
        contrasts.append(replace(fit.contrast, uncertainty=uncertainty))
    return contrasts


def fit_model(study: Study, settings: Settings, with_errors: bool) -> Model:
    probes = make_probes(study) if with_errors else None
    fits = [
        _fit_contrast(study, settings, arm, probes, with_errors)
        for arm in range(1, len(study.arm_count))
    ]
    contrasts = _with_errors(study, fits) if with_errors else [fit.contrast for fit in fits]
    reference = study.sample[:_REFERENCE_ROWS]
    return Model(
        contrasts, study.bound, reference.z[:, : study.x_width].copy(), reference.weight.copy()
    )


def average_over_targets(
    contrast: Contrast, arm: int, source: Source, arm_count: np.ndarray, n_clusters: int
) -> tuple[float, float]:
    """The debiased average over the training rows marked as targets, and its standard error.

    The kernels, landmarks and penalties are the fitted ones; only sums are taken again.
    """
    bases = [
        exact_basis(f.kernel, f.landmarks, contrast.nuisance_intercept) for f in contrast.nuisances
    ]
    arm_sums = ArmSums(source, [Fold(ALL_SPLITS, bases, [])], arm)
    sharp = arm_sums.solve(0, contrast.average_diagonals)
    targets = Targets(arm, only_first=True)
    averages = Averages.of(
        targets, sum_blocks(source, arm, partial(_stage_two_sums, [], targets, sharp.functions))
    )
    if (own := contrast.uncertainty) is None:
        return averages.values[0], np.nan
    priors = [
        exact_basis(f.kernel, f.landmarks, False) for f in (own.baseline_prior, own.effect_prior)
    ]
    full = arm_sums.solve(0, contrast.nuisance_diagonals)
    request = _request(
        arm_count, arm, [Statistic(targets, sharp, averages.centre)], full, priors, targets
    )
    covariance, (errors,) = measure_errors(source, [request], n_clusters)
    return averages.values[0], averages.stderr(covariance, errors)[0]
