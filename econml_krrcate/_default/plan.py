"""Settle the kernels and penalties of one contrast, from the settings and bounded samples."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._method.folds import Penalty
from .._solver.basis import Basis, landmark_basis
from .._solver.study import Study
from ..kernels import Kernel, Linear
from ..kernels._learned import Warped
from .adjustment import Adjustment, make_adjustment, score_prior
from .evidence import WorkingModel
from .found import Found, found_structures, slopes_structure
from .library import LEARNED_WEIGHTS, build_library, level_structures
from .outcome import MANY_ROWS, Outcome, model_outcome
from .scouting import Scout, Scouted
from .settings import Settings
from .structures import ZERO, Structure, add_kernels, mean_scales

# The nuisances' diagonal, as a share of their noise variance. Under 1, as their bias reaches the
# effect whole, while stage two averages their noise away.
NUISANCE_SMOOTHING = 0.7
# Averages need less bias than the curve: their diagonal is a share of the curve's. A user's kernel
# has no terms that follow the treatment, so it is cut most; a user's penalty is likely to be small
# already. Learned kernels are cut only where the arms differ.
_UNDERSMOOTHING_OF_KERNEL, _UNDERSMOOTHING_OF_PENALTY = 0.002, 0.02
_UNDERSMOOTHING = 0.05
# The evidence and the selector's losses read the same outcomes, so each counts half.
EVIDENCE_SHARE = 0.5
# The variance, as a share of the noise, that the nuisances give to slopes in all columns together.
_SLOPE_FLOOR = 0.01
# Likewise for any smooth function of all the columns, in parameters that a sample may have missed.
_SMOOTH_FLOOR = 50
_SMOOTH_FLOOR_ROWS = 1000  # with fewer rows, the smooth floor would outweigh the learned kernels
_HOPELESS_LOG_ODDS = 25.0  # this far behind the best structure, more rows will not make it win
_GIVEN_RANK = 150  # enough to weigh the evidence for a user's contrast kernel
# The landmarks' error, as a share of the estimation variance, and the rows that it is reckoned for.
_LANDMARK_ERROR, _LANDMARK_ROWS = 0.03, (1500, 5000)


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
class Beliefs:
    """What the samples showed, from which the priors for the bias follow.

    ``effect_noise`` is n times the variance of a difference between the arms' means.
    """

    outcome: Outcome
    baseline: Kernel
    structures: list[Structure]
    effect_noise: float
    scouted: Scouted | None


@dataclass(frozen=True)
class Plan:
    """``average_penalty`` is the nuisances' for the averages.

    With ``all_automatic``, the user fixed no kernel or penalty, so rows may be weighted too.
    """

    nuisance_kernels: list[Kernel]
    nuisance_intercept: bool
    nuisance_penalty: Penalty
    average_penalty: Penalty
    candidates: list[Candidate]
    beliefs: Beliefs | None = None
    adjustment: Adjustment | None = None
    all_automatic: bool = False
    doubts: list[str] = field(default_factory=list)

    @property
    def selects(self) -> bool:
        return sum(len(c.penalty.values) for c in self.candidates) > 1


def landmark_tolerance(noise: float, n: int) -> float:
    """Landmarks suffice once their error is 3% of the estimation variance, noise * rank / n.

    Few rows can afford better. With many, ranks stop growing, and so does the fitted model.
    """
    return _LANDMARK_ERROR * noise / float(np.clip(n, *_LANDMARK_ROWS))


def _arm_kernels(
    study: Study, outcome: Outcome, structures: list[Structure], extras: list[Kernel]
) -> list[Kernel]:
    """The learned kernels, widened.

    Imputation blurs whatever the nuisances cannot express, so they also get the effect's likely
    structures, and a little of every column in case it confounds weakly.
    """
    learned, warp = outcome.learned, study.warp
    assert learned
    scales = mean_scales(structures) * [not s.in_nuisances for s in structures]
    kernels = [*learned.kernels, *(s.basis.kernel for s in structures), Warped(Linear(), warp)]
    slopes = _SLOPE_FLOOR * learned.noise.mean() / max(len(warp.columns), 1)
    # An arm whose outcome barely varies cannot be the source of much of the effect's variation.
    return [
        add_kernels(kernels + extras, [*loading**2, *scales * share, slopes] + [1] * len(extras))
        for loading, share in zip(learned.loadings.T, outcome.variation_shares, strict=True)
    ]


def _without_losers(structures: list[Structure]) -> list[Structure]:
    """On many rows every candidate is costly, so drop those that the sample has ruled out."""
    best = max(s.log_odds().max() for s in structures)
    return [
        s for s in structures if s.in_nuisances or s.log_odds().max() > best - _HOPELESS_LOG_ODDS
    ]


def _working_model(study: Study, outcome: Outcome, scouted: Scouted | None) -> WorkingModel:
    splines = scouted.balance.splines if scouted else []
    terms = partial(score_prior, splines, outcome.noise.mean()) if splines else None
    noises = outcome.row_noise, outcome.cluster_noise
    return WorkingModel(
        outcome.rows, outcome.baseline, *noises, terms, outcome.likeness, study.threads
    )


def _weigh_structures(
    study: Study,
    settings: Settings,
    outcome: Outcome,
    contrasts: list[tuple[str, Kernel]],
    arm: int,
    scouted: Scouted | None,
    model: WorkingModel | None,
) -> list[Structure]:
    """The user's contrast kernels or else the library, each with its evidence."""
    effect_noise = outcome.effect_noise(study, arm)
    if not model:
        return slopes_structure(study, effect_noise / study.n)
    few_rows = scouted and not scouted.searched
    structures = level_structures(study, model) if few_rows and not contrasts else []
    if len(study.x_warp.columns) and not contrasts:
        assert outcome.learned
        tolerance = landmark_tolerance(effect_noise, study.n)
        # Where effects are shares of the baseline, the noise grows with it too.
        base = scouted.findings.base if scouted and few_rows and outcome.precision else None
        structures += build_library(
            study,
            outcome.learned,
            model,
            effect_noise / study.n,
            tolerance,
            settings.fixed_rank,
            base,
        )
        return _without_losers(structures) if study.n > MANY_ROWS else structures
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
    constant = Candidate("constant", ZERO, True, Penalty(np.zeros(1), False), np.zeros(1))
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


def _faint_confounding(study: Study, outcome: Outcome) -> Kernel:
    """Confounding too faint to be learned still biases an average by more than its standard error.

    On many rows the learned kernels have been widened instead, at less cost.
    """
    seen_share = (1 - outcome.unseen_share) * (study.n <= MANY_ROWS)
    variance = _SMOOTH_FLOOR * outcome.noise.mean() / max(len(outcome.rows), _SMOOTH_FLOOR_ROWS)
    return add_kernels([study.smooth_kernel(study.warp)], [seen_share * variance])


def _nuisance_penalties(
    settings: Settings, outcome: Outcome | None, scouted: Scouted | None
) -> tuple[Penalty, Penalty]:
    """For the curve, and for the averages."""
    if settings.nuisance_penalty:
        values = np.full(2, settings.nuisance_penalty)
        return Penalty(values, True), Penalty(_UNDERSMOOTHING_OF_PENALTY * values, True)
    assert outcome
    share = NUISANCE_SMOOTHING * outcome.unequal_weights
    values = share * (outcome.noise + outcome.cluster_noise) / outcome.amplitude
    cut = _UNDERSMOOTHING_OF_KERNEL
    if scouted:  # the averages' rows are not weighted by precision, so that none is left out
        cut = outcome.uneven_noise * (_UNDERSMOOTHING if scouted.balance.observational else 1)
    return Penalty(values, False), Penalty(cut * values, False)


def make_plan(scout: Scout, settings: Settings, arm: int, with_priors: bool) -> Plan:
    """Keep what the user fixed, and learn the rest."""
    study, given = scout.study, settings.given_penalty
    fixed = settings.nuisance_kernel and settings.nuisance_kernel._bind(study.context)
    contrasts = [(repr(k), k._bind(study.x_context)) for k in settings.contrast_kernels or []]
    candidates = [Candidate(*named, settings.intercept, given) for named in contrasts if given]
    if fixed and settings.nuisance_penalty and candidates and not with_priors:
        penalties = _nuisance_penalties(settings, None, None)
        return Plan([fixed] * 2, settings.intercept, *penalties, candidates)

    searches, automatic = study.x_varies and not contrasts, settings.all_automatic
    scouted = None if fixed else scout.contrast(arm, searches)
    outcome = model_outcome(study, arm, fixed, searches, scouted, automatic)
    noise, effect_noise = outcome.noise.mean(), outcome.effect_noise(study, arm)
    model = (
        None
        if outcome.explained_by_terms and not contrasts
        else _working_model(study, outcome, scouted)
    )
    adjustment, doubts = None, []
    if scouted:
        adjustment = make_adjustment(
            scouted.balance,
            scouted.findings,
            noise,
            scouted.offsets.variances,
            model.term_scale if model else 1.0,
            outcome.likeness,
        )
        doubts = scouted.balance.doubts()
    tolerance = landmark_tolerance(effect_noise, study.n)
    library = _weigh_structures(study, settings, outcome, contrasts, arm, scouted, model)
    found, faint = Found([], ZERO), _faint_confounding(study, outcome)
    if scouted and (effect := scouted.findings.effect):
        learned = next((s for s in library if s.name == LEARNED_WEIGHTS), None)
        variance = effect_noise / study.n
        found = found_structures(study, effect, learned, variance, tolerance, settings.fixed_rank)
        if scouted.findings.has_simple_effect:
            found = found.level_with(library, EVIDENCE_SHARE)
    structures = library + found.structures
    baseline = add_kernels([outcome.baseline, faint], [1, 1])
    return Plan(
        [fixed] * 2 if fixed else _arm_kernels(study, outcome, library, [faint, found.remainder]),
        settings.intercept or not fixed,
        *_nuisance_penalties(settings, outcome, scouted),
        candidates or _candidates(settings, structures, effect_noise),
        Beliefs(outcome, baseline, structures, effect_noise, scouted),
        adjustment,
        automatic,
        doubts,
    )
