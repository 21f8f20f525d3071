"""Settle the kernels and penalties of one contrast, from the settings and a bounded sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from .._method.folds import Penalty
from .._solver.basis import Basis, landmark_basis
from .._solver.rows import Rows
from .._solver.study import Study
from ..kernels import Constant, Kernel, Linear
from ..kernels._base import Sum
from ..kernels._learned import Warp, Warped
from .evidence import AMPLITUDES, WorkingModel, fit_amplitude
from .learning import LEARNING_ROWS, Learned, learn
from .library import Structure, build_library
from .settings import Settings

# The nuisances' diagonal, as a share of their noise variance. Under 1, as their bias reaches the
# effect whole, while stage two averages their noise away.
NUISANCE_SMOOTHING = 0.7
# Averages need far less bias than the curve: their diagonal is this share of the curve's. A user's
# own penalty is likely to be small already, so it is cut by less.
_UNDERSMOOTHING, _UNDERSMOOTHING_OF_GIVEN = 0.002, 0.02
# The evidence and the selector's losses read the same outcomes, so each counts half.
EVIDENCE_SHARE = 0.5
# The variance, as a share of the noise, that the nuisances give to slopes in all columns together.
_SLOPE_FLOOR = 0.01
# Likewise for any smooth function of all the columns, in parameters that a sample may have missed.
_SMOOTH_FLOOR = 50
_MANY_ROWS = 20_000  # from here on, the passes over the rows take most of the time
_HOPELESS_LOG_ODDS = 25.0  # this far behind the best structure, more rows will not make it win
_NEGLIGIBLE_SCALE = 1e-3  # of the outcome's variance: such a structure is not worth evaluating
_VARIATION_ROWS = 200  # enough for a kernel's mean correlation
_GIVEN_RANK = 150  # enough to weigh the evidence for a user's contrast kernel
_SMOOTH_FLOOR_ROWS = 1000  # with fewer rows, the smooth floor would outweigh the learned kernels
# The landmarks' error, as a share of the estimation variance, and the rows that it is reckoned for.
_LANDMARK_ERROR, _LANDMARK_ROWS = 0.03, (1500, 5000)
_ZERO = Sum([Constant()], [0.0])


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
    def selects(self) -> bool:
        return sum(len(c.penalty.values) for c in self.candidates) > 1

    @property
    def undersmoothing(self) -> float:
        return _UNDERSMOOTHING_OF_GIVEN if self.nuisance_penalty.per_row else _UNDERSMOOTHING


def landmark_tolerance(noise: float, n: int) -> float:
    """Landmarks suffice once their error is 3% of the estimation variance, noise * rank / n.

    Few rows can afford better. With many, ranks stop growing, and so does the fitted model.
    """
    return _LANDMARK_ERROR * noise / float(np.clip(n, *_LANDMARK_ROWS))


def _mean_scales(structures: list[Structure]) -> np.ndarray:
    """Each structure's expected scale given the evidence, or 0 where that is negligible."""
    total = logsumexp(np.concatenate([[0.0], *(s.log_odds() for s in structures)]))
    scales = np.array([np.exp(s.log_odds() - total) @ s.scales for s in structures])
    unit = [s.scales[-1] / AMPLITUDES[-1] if len(s.scales) > 1 else 1 for s in structures]
    return scales * (scales > _NEGLIGIBLE_SCALE * np.array(unit))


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
    z = rows.z[np.argsort(rows.priority)[:_VARIATION_ROWS]]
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


@dataclass(frozen=True)
class _Outcome:
    """What a sample says of the outcome. ``amplitude`` scales a fixed nuisance kernel."""

    rows: Rows
    learned: Learned | None
    baseline: Kernel
    amplitude: float
    noise: np.ndarray
    cluster_noise: float
    unseen_share: float

    @property
    def unequal_weights(self) -> float:
        """Kish's design effect, mean(w^2) / mean(w)^2."""
        return (self.rows.weight**2).mean() / self.rows.weight.mean() ** 2

    def effect_noise(self, study: Study, arm: int) -> float:
        """n times the variance of a difference between the arms' means."""
        by_arm = self.noise + self.cluster_noise * study.n / study.n_clusters
        return float(self.unequal_weights * by_arm @ (study.n / study.arm_weight[[0, arm]]))


def _model_outcome(study: Study, arm: int, fixed: Kernel | None, searches: bool) -> _Outcome:
    rows = study.pair(arm, LEARNING_ROWS)
    rows = replace(rows, y=rows.y - rows.y.mean())
    unseen_share = max(1 - LEARNING_ROWS / study.arm_count[[0, arm]].sum(), 0)
    amplitude = 1.0
    if fixed:
        amplitude, noise = fit_amplitude(fixed, rows)
        if not searches:
            baseline = _sum([fixed], [amplitude])
            return _Outcome(rows, None, baseline, amplitude, noise, 0.0, unseen_share)
    learned = learn(rows, study.warp, study.threads, unseen_share)
    baseline = _sum(learned.kernels, (learned.loadings @ np.bincount(rows.arm) / len(rows)) ** 2)
    return _Outcome(
        rows, learned, baseline, amplitude, learned.noise, learned.cluster_noise, unseen_share
    )


def _weigh_structures(
    study: Study,
    settings: Settings,
    outcome: _Outcome,
    contrasts: list[tuple[str, Kernel]],
    effect_noise: float,
) -> list[Structure]:
    """The user's contrast kernels or else the library, each with its evidence."""
    model = WorkingModel(
        outcome.rows, outcome.baseline, outcome.noise, outcome.cluster_noise, study.threads
    )
    if study.x_varies and not contrasts:
        assert outcome.learned
        tolerance = landmark_tolerance(effect_noise, study.n)
        structures = build_library(study, outcome.learned, model, tolerance, settings.fixed_rank)
        return _without_losers(structures) if study.n > _MANY_ROWS else structures
    structures = []
    for name, kernel in contrasts:
        basis = landmark_basis(kernel, study.pool[:, : study.x_width], True, _GIVEN_RANK)
        evidence = model.weigh(basis)
        structures.append(Structure(name, basis, evidence.scales, evidence.log_factors))
    return structures


def _candidates(
    settings: Settings, structures: list[Structure], effect_noise: float
) -> list[Candidate]:
    """A structure at the prior scale s is ridge regression with the diagonal noise / s."""
    given, automatic = settings.given_penalty, settings.contrast_kernels is None
    constant = Candidate("constant", _ZERO, True, Penalty(np.zeros(1), False), np.zeros(1))
    return [constant] * automatic + [
        Candidate(
            s.name,
            s.basis.kernel,
            automatic or settings.intercept,
            given or Penalty(effect_noise / s.scales, False),
            None if given else s.log_odds(EVIDENCE_SHARE),
            s.basis if automatic else None,
        )
        for s in structures
    ]


def _effect_prior(study: Study, structures: list[Structure], effect_noise: float) -> Kernel:
    """However flat the effect looks, it may vary by about the standard error of its average."""
    return _sum(
        [*(s.basis.kernel for s in structures), study.smooth_kernel(study.x_warp)],
        [*_mean_scales(structures), study.x_varies * effect_noise / study.n],
    )


def _faint_confounding(study: Study, outcome: _Outcome) -> Kernel:
    """Confounding too faint to be learned still biases an average by more than its standard error.

    On many rows the learned kernels have been widened instead, at less cost.
    """
    seen_share = (1 - outcome.unseen_share) * (study.n <= _MANY_ROWS)
    variance = _SMOOTH_FLOOR * outcome.noise.mean() / max(len(outcome.rows), _SMOOTH_FLOOR_ROWS)
    return _sum([study.smooth_kernel(study.warp)], [seen_share * variance])


def make_plan(study: Study, settings: Settings, arm: int, with_priors: bool) -> Plan:
    """Keep what the user fixed, and learn the rest."""
    fixed = settings.nuisance_kernel and settings.nuisance_kernel._bind(study.context)
    contrasts = [(repr(k), k._bind(study.x_context)) for k in settings.contrast_kernels or []]
    given = settings.given_penalty
    penalty = Penalty(np.full(2, settings.nuisance_penalty or 0.0), True)
    candidates = [Candidate(*named, settings.intercept, given) for named in contrasts if given]
    if fixed and settings.nuisance_penalty and candidates and not with_priors:
        return Plan([fixed] * 2, settings.intercept, penalty, candidates)

    outcome = _model_outcome(study, arm, fixed, study.x_varies and not contrasts)
    effect_noise = outcome.effect_noise(study, arm)
    structures = _weigh_structures(study, settings, outcome, contrasts, effect_noise)
    if not settings.nuisance_penalty:
        share, noise = (
            NUISANCE_SMOOTHING * outcome.unequal_weights,
            outcome.noise + outcome.cluster_noise,
        )
        penalty = Penalty(share * noise / outcome.amplitude, False)
    faint = _faint_confounding(study, outcome)
    if fixed:
        kernels = [fixed] * 2
    else:
        assert outcome.learned
        widened = _arm_kernels(outcome.learned, structures, outcome.rows, study.warp)
        kernels = [_sum([kernel, faint], [1, 1]) for kernel in widened]
    return Plan(
        kernels,
        settings.intercept or not fixed,
        penalty,
        candidates or _candidates(settings, structures, effect_noise),
        [_sum([outcome.baseline, faint], [1, 1]), _effect_prior(study, structures, effect_noise)],
        outcome.noise.mean(),
    )
