"""The default, step by step: from a study to the kernels and penalties of one contrast.

``_model/procedure.py`` then runs the two stages, the averages' own refit, and the intervals.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from .._method.folds import Penalty
from .._solver.regressions import RowWeights
from .._solver.study import Study
from ..kernels._base import ZERO
from .candidate import Candidate
from .effect.candidates import given_candidate, learned_candidates, proposed_candidate
from .effect.library import CONSTANT, Effect, weigh_effect
from .effect.linked import Completion
from .outcome.baseline import fit_baseline, widened
from .outcome.nuisances import Noise, Nuisances, given_nuisances, learned_nuisances
from .outcome.terms import find_terms
from .search.smooth import rank_for
from .search.terms import Sum
from .settings import Given
from .treatment.assignment import Assignments
from .treatment.balance import Balance
from .weights import StageTwoWeights


@dataclass(frozen=True)
class Beliefs:
    """What the sample showed, from which the intervals' priors follow.

    The effect's ``terms`` act before any link, and its ``added`` ones in the outcome's units.
    ``completion`` holds W at typical values and adds the score, so the baseline can be read from X.
    """

    effect: Effect
    terms: Sum | None
    added: Sum | None
    noise: Noise
    completion: Completion


@dataclass(frozen=True)
class Plan:
    """Stage one's ``nuisances``; stage two's ``candidates`` and row weights ``v``."""

    nuisances: Nuisances
    candidates: list[Candidate]
    v: RowWeights | None = None
    noise: Noise | None = None
    doubts: list[str] = field(default_factory=list)

    @property
    def selects(self) -> bool:
        return sum(len(c.penalty.values) for c in self.candidates) > 1


def make_plan(
    assignments: Assignments, given: Given, arm: int, with_errors: bool
) -> tuple[Plan, Beliefs | None]:
    """Every step runs at every size. Rows set only the sizes of samples and of ranks."""
    study = assignments.study
    if given.nuisance_kernel and given.candidates and not with_errors:
        return Plan(given_nuisances(study, given, arm), given.candidates), None

    # 1. How were the rows assigned?
    rows = assignments.comparison(arm)
    sample, of_all, of_x = rows.sample, rows.columns, rows.columns.among_first(study.x_width)
    balance = Balance(study, rows.assignments, int(study.arm_count[[0, arm]].sum()), of_all.warp)

    # 2. What moves the outcome, and how noisy is it?
    findings = find_terms(sample, rows.expected, of_all, of_x)
    rank = given.rank or rank_for(len(sample))
    baseline = fit_baseline(sample, findings, of_all.warp, balance.score_parts, rank, study.n)
    noise = Noise.of(study, arm, sample, findings, baseline)

    # 3. What might the effect look like? A new structure is one more option in weigh_effect.
    completion = Completion.of(study, balance.splines)
    rank = given.rank or rank_for(len(sample), is_faint=True)
    effect = weigh_effect(sample, findings, baseline, of_x.warp, rank, completion)
    surface = effect.model.surface(effect.evidence)  # the baseline plus the structures' mean
    # With W or known chances, the arms may differ by more than X.
    if beyond_x := study.has_w or any(own.known for own in completion.scores):
        surface = widened(surface, baseline, sample, findings.fit, study.n)

    # 4. Hand all that to the two stages, but for what the user has fixed.
    beliefs = Beliefs(effect, findings.effect, findings.added, noise, completion)
    candidates = _candidates(study, given, beliefs, arm)
    if given.nuisance_kernel:
        return Plan(given_nuisances(study, given, arm), candidates, None, noise), beliefs
    nuisances = learned_nuisances(balance, surface, noise, given, arm)
    v = StageTwoWeights.of(nuisances.precision, effect.anchor, beyond_x) if given.nothing else None
    return Plan(nuisances, candidates, v, noise, list(balance.doubts())), beliefs


def _candidates(study: Study, given: Given, beliefs: Beliefs, arm: int) -> list[Candidate]:
    effect, noise, x = beliefs.effect, beliefs.noise.of_imputed, study.pool[:, : study.x_width]
    if given.contrasts:
        return given.candidates or [
            given_candidate(*own, given.intercept, effect, noise, x) for own in given.contrasts
        ]
    if not study.x_varies:
        return [Candidate(CONSTANT, ZERO, True, Penalty.fixed(0.0))]
    columns = study.names_of(beliefs.added.columns) if beliefs.added else ""
    candidates = list(learned_candidates(effect, noise, beliefs.completion, columns))
    if study.proposal and given.nothing and given.selection == "refit":
        name, kernel = study.proposal
        candidates.append(proposed_candidate(name, kernel(beliefs.completion, arm), effect, noise))
    return given.with_penalties(candidates)
