"""A fitted contrast's nuisances, solved again on rows, for averages that the fit did not take.

The kernels, landmarks, terms and penalties are the fitted ones; only sums are taken again.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._default.outcome.adjustment import NO_ADJUSTMENT
from .._default.outcome.at_rows import Terms
from .._default.treatment.known import KnownChances
from .._inference.averages import Targets
from .._inference.variance import Request, Statistic, measure_errors
from .._method.folds import ALL_SPLITS, Fold, Penalty
from .._method.imputation import SwitchImputation
from .._method.nuisances import Data
from .._solver.basis import exact_basis
from .._solver.blocks import Block, Passes
from .._solver.regressions import ArmRegressions, Space
from .._solver.rows import Source
from .._solver.study import SAMPLE_PER_ARM
from .._solver.threads import Threads
from .model import Contrast


def restore_nuisances(
    contrast: Contrast,
    passes: Passes,
    threads: Threads,
    targets: Callable[[Block], np.ndarray] | None = None,
    n_targets: int = 0,
) -> list[ArmRegressions]:
    """Those whose residuals measure the noise, and those of the averages, in one pass.

    With ``targets``, learned nuisances also balance each of their columns.
    """
    bases = [
        exact_basis(f.kernel, f.landmarks, contrast.nuisance_intercept) for f in contrast.nuisances
    ]
    spaces = [Space(bases)] * 2
    if contrast.learned:
        known = KnownChances.of(passes.source.sample(SAMPLE_PER_ARM), passes.arm)
        terms = Terms(contrast.adjustment or NO_ADJUSTMENT, known, targets)
        of_curve, of_means = terms.diagonals(n_targets).T
        spaces = [
            Space(bases, terms, of_curve, None, terms.centres(n_targets)),
            Space(bases, terms, of_means),
        ]
    folds = [
        Fold(ALL_SPLITS, space, Penalty(diagonals, False), [])
        for space, diagonals in zip(
            spaces, (contrast.nuisance_diagonals, contrast.average_diagonals), strict=True
        )
    ]
    return threads.map(Data(passes, folds, threads).solve, folds)


def error_request(
    contrast: Contrast,
    arm: int,
    arm_count: np.ndarray,
    statistic: Statistic,
    of_noise: ArmRegressions,
) -> Request:
    """What ``measure_errors`` needs for a statistic of a contrast that was fitted with errors."""
    own: Any = contrast.uncertainty
    priors = [
        exact_basis(f.kernel, f.landmarks, False) for f in (own.baseline_prior, own.effect_prior)
    ]
    variances = own.term_variances if contrast.adjustment else None
    if contrast.adjustment and variances is not None:
        extra = np.zeros(len(of_noise.solver.space.term_diagonals) - len(variances))
        variances = np.insert(variances, contrast.adjustment.n_dense, extra)
    return Request(arm, [statistic], of_noise, arm_count[[0, arm]], priors, 1, own.noise, variances)


def average_over_targets(
    contrast: Contrast,
    arm: int,
    source: Source,
    arm_count: np.ndarray,
    n_clusters: int,
    threads: Threads,
    is_subset: bool,
) -> tuple[float, float]:
    """The debiased average over the training rows marked as targets, and its standard error."""
    passes, targets = Passes(source, arm), Targets(arm, count=1)
    of_noise, of_averages = restore_nuisances(
        contrast, passes, threads, targets if is_subset else None, int(is_subset)
    )
    averages = passes.sum(partial(targets.sums, SwitchImputation(of_averages.functions)))
    if contrast.uncertainty is None:
        return averages.values[0], np.nan
    statistic = Statistic(targets, ALL_SPLITS, of_averages.solver, averages.centre)
    request = error_request(contrast, arm, arm_count, statistic, of_noise)
    covariance, (errors,) = measure_errors(source, [request], n_clusters)
    stderr = averages.stderr(covariance, errors)[0]
    return averages.values[0], float(np.hypot(stderr, contrast.uncertainty.missed_confounding))
