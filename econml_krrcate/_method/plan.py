"""Settle the kernels and penalties of one contrast, from the settings and a bounded sample."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from .._solver.basis import Basis, landmark_basis
from ..kernels import Constant, Kernel, Linear
from ..kernels._base import Sum
from ..kernels._learned import Warp, Warped
from .evidence import AMPLITUDES, WorkingModel, fit_amplitude
from .learning import LEARNING_ROWS, learn
from .library import Structure, build_library, smooth_kernel, x_warp
from .study import Settings, Study

# The nuisances' diagonal, as a share of their noise variance.
NUISANCE_SMOOTHING = 0.7
# Landmarks suffice once their error is this share of the estimation variance, noise * rank / n.
LANDMARK_ERROR = 0.03
# Beyond this many rows ranks stop growing, and with them the fitted model.
RANK_ROWS = 20_000
_HOPELESS = 25.0
TUNE = {"search": 1.5, "temper": 0.5, "floor": 4.0, "lin": 0.01}


@dataclass(frozen=True)
class Penalty:
    """What a solve adds to the diagonal: a user's penalty grows with the rows, ours does not."""

    values: np.ndarray
    per_row: bool

    def diagonal(self, n: float) -> np.ndarray:
        return self.values * n if self.per_row else self.values


@dataclass(frozen=True)
class Candidate:
    """A contrast kernel with its penalties. ``basis`` is set if its landmarks are already chosen."""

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


def _constant(intercept: bool = True) -> Candidate:
    log_prior = np.array([np.log(len(AMPLITUDES))])
    return Candidate("constant", Sum([Constant()], [0.0]), intercept, Penalty(np.zeros(1), False), log_prior)


def _posterior_kernels(structures: list[Structure], temper: float) -> tuple[list[Kernel], np.ndarray]:
    """Each structure's kernel, and its mean scale given the evidence."""
    odds = [temper * (s.log_factors - s.search) for s in structures]
    total = logsumexp(np.concatenate([*odds, [np.log(len(AMPLITUDES))]]))
    scales = np.array([np.exp(own - total) @ s.scales for own, s in zip(odds, structures, strict=True)])
    typical = np.array([s.scales[-1] / AMPLITUDES[-1] if len(s.scales) > 1 else 1 for s in structures])
    return [s.basis.kernel for s in structures], scales * (scales > 1e-3 * typical)


def _sum(kernels: list[Kernel], factors: np.ndarray | list[float]) -> Sum:
    """Add kernels, evaluating each distinct one once."""
    terms: dict[int, tuple[Kernel, float]] = {}
    for kernel, factor in zip(kernels, factors, strict=True):
        parts = zip(kernel.terms, kernel.factors, strict=True) if isinstance(kernel, Sum) else [(kernel, 1.0)]
        for term, own in parts:
            terms[id(term)] = (term, terms.get(id(term), (term, 0.0))[1] + factor * own)
    kept = [(term, float(factor)) for term, factor in terms.values() if factor > 0]
    return Sum([term for term, _ in kept] or [Constant()], [factor for _, factor in kept] or [0.0])


def make_plan(study: Study, settings: Settings, arm: int, with_priors: bool) -> Plan:
    fixed_nuisance = settings.nuisance_kernel and settings.nuisance_kernel._bind(study.context)
    contrasts = [(repr(k), k._bind(study.x_context)) for k in settings.contrast_kernels or []]
    varies = bool((study.x_context.high > study.x_context.low).any())
    searches = settings.contrast_kernels is None and varies
    given = None if settings.penalties is None else Penalty(settings.penalties, True)
    nuisance_penalty = Penalty(np.full(2, settings.nuisance_penalty or 0.0), True)
    candidates = [Candidate(*named, settings.intercept, given) for named in contrasts if given]
    if fixed_nuisance and settings.nuisance_penalty and candidates and not with_priors:
        return Plan([fixed_nuisance] * 2, settings.intercept, nuisance_penalty, candidates)

    rows, warp = study.pair(arm, LEARNING_ROWS), Warp.fit(study.context)
    rows = replace(rows, y=rows.y - rows.y.mean())
    mix = np.array([1 - rows.arm.mean(), rows.arm.mean()])
    amplitude, cluster_noise = 1.0, 0.0
    if fixed_nuisance:
        amplitude, noise = fit_amplitude(fixed_nuisance, rows)
        baseline = _sum([fixed_nuisance], [amplitude])
    if searches or not fixed_nuisance:
        learned = learn(rows, warp, study.threads)
        noise, cluster_noise = learned.noise, learned.cluster_noise
        baseline = _sum([*learned.kernels], (learned.loadings @ mix) ** 2)
    model = WorkingModel(rows, baseline, noise, cluster_noise, study.threads)
    inflation = (rows.weight**2).mean() / rows.weight.mean() ** 2
    # The variance of an imputed effect, were the other arm's mean estimated at every row.
    cluster_size = study.n / study.n_clusters
    effect_noise = inflation * (noise + cluster_noise * cluster_size) @ (study.n / study.arm_weight[[0, arm]])

    structures = []
    if searches:
        tolerance = LANDMARK_ERROR * effect_noise / min(study.n, RANK_ROWS)
        rank = settings.rank if isinstance(settings.rank, int) else None
        structures = build_library(study, learned, model, warp, tolerance, rank)
    for name, kernel in contrasts:
        basis = landmark_basis(kernel, study.pool[:, : study.x_width], True, 150)
        evidence = model.weigh(basis)
        structures.append(Structure(name, basis, evidence.scales, evidence.log_factors))
    if not candidates:
        candidates = _candidates(structures, study, settings, given, effect_noise, searches)

    if fixed_nuisance:
        nuisance_kernels = [fixed_nuisance] * 2
    else:
        # Imputation blurs whatever the nuisances cannot express, so they also get the likely
        # structures of the effect, and a little of every column in case it confounds weakly.
        found = [s for s in structures if not isinstance(s.basis.kernel, Sum) or not searches]
        extra, scales = _posterior_kernels(structures, 1.0)
        scales = scales * [s in found for s in structures]
        slopes = Warped(Linear(), warp)
        slope_scale = TUNE["lin"] * noise.mean() / max(len(warp.columns), 1)
        nuisance_kernels = [
            _sum([*learned.kernels, *extra, slopes], [*loading**2, *scales / 2, slope_scale])
            for loading in learned.loadings.T
        ]
    if not settings.nuisance_penalty:
        diagonal = NUISANCE_SMOOTHING * inflation * (noise + cluster_noise) / amplitude
        nuisance_penalty = Penalty(diagonal, False)
    kernels, scales = _posterior_kernels(structures, TUNE["temper"])
    floor = TUNE["floor"] * effect_noise / study.n * varies
    effect = _sum([*kernels, smooth_kernel(x_warp(warp, study), study)], [*scales, floor])
    intercept = settings.intercept or not fixed_nuisance
    return Plan(nuisance_kernels, intercept, nuisance_penalty, candidates, [baseline, effect], noise.mean())


def _candidates(
    structures: list[Structure],
    study: Study,
    settings: Settings,
    given: Penalty | None,
    effect_noise: float,
    searched: bool,
) -> list[Candidate]:
    candidates = [_constant()] if settings.contrast_kernels is None else []
    best = max(((s.log_factors - s.search).max() for s in structures), default=0)
    for s in structures:
        # On many rows every candidate costs a pass, so the sample's clear losers are left out.
        hopeless = (s.log_factors - s.search).max() < best - _HOPELESS
        if searched and hopeless and study.n > RANK_ROWS and s.name != "learned weights":
            continue
        penalty = given or Penalty(effect_noise / s.scales, False)
        log_prior = None if given else s.log_factors - TUNE["search"] * s.search
        intercept, basis = (True, s.basis) if searched else (settings.intercept, None)
        candidates.append(Candidate(s.name, s.basis.kernel, intercept, penalty, log_prior, basis))
    return candidates
