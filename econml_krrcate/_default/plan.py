"""Settle the kernels and penalties of one contrast, from the settings and a bounded sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from .._solver.basis import Basis, landmark_basis
from .._solver.rows import Rows
from .._solver.study import Settings, Study
from ..kernels import Constant, Kernel, Linear
from ..kernels._base import Sum
from ..kernels._learned import Warp, Warped
from .evidence import AMPLITUDES, WorkingModel, fit_amplitude
from .learning import LEARNING_ROWS, Learned, learn
from .library import Structure, build_library, smooth_kernel, x_warp

# The nuisances' diagonal, as a share of their noise variance.
NUISANCE_SMOOTHING = 0.7
# Averages need far less bias than the curve: their diagonal is this share of the curve's. A user's
# own penalty is likely to be small already, so it is cut by less.
_SHARPENING, _SHARPENING_OF_GIVEN = 0.002, 0.02
# The evidence and the selector's losses read the same outcomes, so each counts half.
EVIDENCE_SHARE = 0.5
# The variance, as a share of the noise, that the nuisances give to slopes in all columns together.
_SLOPE_FLOOR = 0.01
# Likewise for any smooth function of all the columns, in parameters that a sample may have missed.
_SMOOTH_FLOOR = 50
_MANY_ROWS = 20_000
_HOPELESS_LOG_ODDS = 25.0
_ZERO = Sum([Constant()], [0.0])


@dataclass(frozen=True)
class Penalty:
    """What a solve adds to the diagonal: a user's penalty grows with the rows, ours does not."""

    values: np.ndarray
    per_row: bool

    def diagonal(self, n: float) -> np.ndarray:
        return self.values * n if self.per_row else self.values


@dataclass(frozen=True)
class Candidate:
    """A contrast kernel with its penalties. ``basis`` is set if it is already chosen."""

    name: str
    kernel: Kernel
    intercept: bool
    penalty: Penalty
    log_prior: np.ndarray | None = None
    basis: Basis | None = None


@dataclass(frozen=True)
class Plan:
    """``priors`` are the baseline's and the effect's kernels, under which bias is averaged."""

    nuisance_kernels: list[Kernel]
    nuisance_intercept: bool
    nuisance_penalty: Penalty
    candidates: list[Candidate]
    priors: list[Kernel] = field(default_factory=list)
    noise: float = 1.0

    @property
    def sharpening(self) -> float:
        return _SHARPENING_OF_GIVEN if self.nuisance_penalty.per_row else _SHARPENING


def landmark_tolerance(noise: float, n: int) -> float:
    """Landmarks suffice once their error is 3% of the estimation variance, noise * rank / n.

    Few rows can afford better. With many, ranks stop growing, and so does the fitted model.
    """
    return 0.03 * noise / min(max(n, 1500), 5000)


def _mean_scales(structures: list[Structure]) -> np.ndarray:
    """Each structure's expected scale given the evidence, or 0 where that is negligible."""
    total = logsumexp(np.concatenate([[0.0], *(s.log_odds() for s in structures)]))
    scales = np.array([np.exp(s.log_odds() - total) @ s.scales for s in structures])
    unit = [s.scales[-1] / AMPLITUDES[-1] if len(s.scales) > 1 else 1 for s in structures]
    return scales * (scales > 1e-3 * np.array(unit))


def _sum(kernels: Sequence[Kernel], factors: Sequence[float] | np.ndarray) -> Sum:
    """Add kernels, evaluating each distinct one once."""
    terms: dict[int, tuple[Kernel, float]] = {}
    for kernel, factor in zip(kernels, factors, strict=True):
        parts = kernel if isinstance(kernel, Sum) else Sum([kernel], [1.0])
        for term, own in zip(parts.terms, parts.factors, strict=True):
            terms[id(term)] = term, terms.get(id(term), (term, 0.0))[1] + factor * own
    kept = [(term, float(factor)) for term, factor in terms.values() if factor > 0]
    return Sum([term for term, _ in kept], [factor for _, factor in kept]) if kept else _ZERO


def _arm_kernels(
    learned: Learned, structures: list[Structure], rows: Rows, warp: Warp
) -> list[Kernel]:
    """The learned kernels, widened.

    Imputation blurs whatever the nuisances cannot express, so they also get the effect's likely
    structures, and a little of every column in case it confounds weakly.
    """
    scales = _mean_scales(structures) * [not s.in_nuisances for s in structures]
    kernels = [*learned.kernels, *(s.basis.kernel for s in structures), Warped(Linear(), warp)]
    slopes = _SLOPE_FLOOR * learned.noise.mean() / max(len(warp.columns), 1)
    # An arm whose outcome barely varies cannot be the source of much of the effect's variation.
    z = rows.z[np.argsort(rows.priority)[:200]]
    variation = [1 - k._matrix(z, z).mean() + 1e-9 for k in learned.kernels] @ learned.loadings**2
    return [
        _sum(kernels, [*loading**2, *scales * share, slopes])
        for loading, share in zip(learned.loadings.T, variation / variation.sum(), strict=True)
    ]


def _without_losers(structures: list[Structure]) -> list[Structure]:
    """On many rows every candidate is costly, so drop those that the sample has ruled out."""
    best = max(s.log_odds().max() for s in structures)
    return [
        s for s in structures if s.in_nuisances or s.log_odds().max() > best - _HOPELESS_LOG_ODDS
    ]


def make_plan(study: Study, settings: Settings, arm: int, with_priors: bool) -> Plan:
    fixed_nuisance = settings.nuisance_kernel and settings.nuisance_kernel._bind(study.context)
    contrasts = [(repr(k), k._bind(study.x_context)) for k in settings.contrast_kernels or []]
    varies = bool((study.x_context.high > study.x_context.low).any())
    searches = varies and not contrasts
    given = None if settings.penalties is None else Penalty(settings.penalties, True)
    nuisance_penalty = Penalty(np.full(2, settings.nuisance_penalty or 0.0), True)
    candidates = [Candidate(*named, settings.intercept, given) for named in contrasts if given]
    if fixed_nuisance and settings.nuisance_penalty and candidates and not with_priors:
        return Plan([fixed_nuisance] * 2, settings.intercept, nuisance_penalty, candidates)

    rows, warp = study.pair(arm, LEARNING_ROWS), study.warp
    rows = replace(rows, y=rows.y - rows.y.mean())
    unseen_share = max(1 - LEARNING_ROWS / study.arm_count[[0, arm]].sum(), 0)
    amplitude, cluster_noise = 1.0, 0.0
    if fixed_nuisance:
        amplitude, noise = fit_amplitude(fixed_nuisance, rows)
        baseline = _sum([fixed_nuisance], [amplitude])
    if searches or not fixed_nuisance:
        learned = learn(rows, warp, study.threads, unseen_share)
        noise, cluster_noise = learned.noise, learned.cluster_noise
        baseline = _sum(
            learned.kernels, (learned.loadings @ np.bincount(rows.arm) / len(rows)) ** 2
        )
    model = WorkingModel(rows, baseline, noise, cluster_noise, study.threads)
    unequal_weights = (rows.weight**2).mean() / rows.weight.mean() ** 2
    # n times the variance of a difference between the arms' means.
    row_noise = unequal_weights * (noise + cluster_noise * study.n / study.n_clusters)
    effect_noise = float(row_noise @ (study.n / study.arm_weight[[0, arm]]))

    structures = []
    if searches:
        tolerance = landmark_tolerance(effect_noise, study.n)
        rank = settings.rank if isinstance(settings.rank, int) else None
        structures = build_library(study, learned, model, warp, tolerance, rank)
        structures = _without_losers(structures) if study.n > _MANY_ROWS else structures
    for name, kernel in contrasts:
        basis = landmark_basis(kernel, study.pool[:, : study.x_width], True, 150)
        evidence = model.weigh(basis)
        structures.append(Structure(name, basis, evidence.scales, evidence.log_factors))

    if not candidates:
        constant = Candidate("constant", _ZERO, True, Penalty(np.zeros(1), False), np.zeros(1))
        candidates = [constant] * (not contrasts) + [
            Candidate(
                s.name,
                s.basis.kernel,
                searches or settings.intercept,
                given or Penalty(effect_noise / s.scales, False),
                None if given else s.log_odds(EVIDENCE_SHARE),
                s.basis if searches else None,
            )
            for s in structures
        ]
    if not settings.nuisance_penalty:
        diagonal = NUISANCE_SMOOTHING * unequal_weights * (noise + cluster_noise) / amplitude
        nuisance_penalty = Penalty(diagonal, False)
    # However flat the effect looks, it may vary by about the standard error of its average.
    effect = _sum(
        [*(s.basis.kernel for s in structures), smooth_kernel(x_warp(warp, study), study)],
        [*_mean_scales(structures), varies * effect_noise / study.n],
    )
    # Confounding too faint to be learned still biases an average by more than its standard error.
    # On many rows the learned kernels have been widened instead, at less cost.
    seen_share = (1 - unseen_share) * (study.n <= _MANY_ROWS)
    faint = _sum(
        [smooth_kernel(warp, study)],
        [seen_share * _SMOOTH_FLOOR * noise.mean() / max(len(rows), 1000)],
    )
    arm_kernels = [] if fixed_nuisance else _arm_kernels(learned, structures, rows, warp)
    return Plan(
        [fixed_nuisance] * 2 if fixed_nuisance else [_sum([k, faint], [1, 1]) for k in arm_kernels],
        settings.intercept or not fixed_nuisance,
        nuisance_penalty,
        candidates,
        [_sum([baseline, faint], [1, 1]), effect],
        noise.mean(),
    )
