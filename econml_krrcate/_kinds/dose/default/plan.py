"""The steps of ``_default/plan.py``, with features of the dose in place of the arm."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._default.candidate import Candidate
from ...._default.effect.candidates import is_through_link
from ...._default.effect.evidence import Evidence
from ...._default.effect.library import TERMS
from ...._default.effect.linked import Completion
from ...._default.outcome.baseline import AMPLITUDE_ROWS, Baseline, fit_baseline
from ...._default.outcome.nuisances import Noise
from ...._default.outcome.terms import Findings, find_terms
from ...._default.plan import Beliefs
from ...._default.search.gaussian import Sample, Whitened, fit_surface
from ...._default.search.links import Linearised, Link
from ...._default.search.smooth import features_of, rank_for
from ...._default.search.surface import Part, Points, Surface, curves_in, kernel_of
from ...._default.settings import Given
from ...._default.treatment.assignment import Assignments
from ...._default.treatment.balance import Balance
from ...._method.folds import Penalty
from ...._solver.basis import Expansion, landmark_basis
from ...._solver.study import Study
from ....kernels import Kernel
from ....kernels._base import ZERO
from ....kernels._products import Products
from .curves import Doses
from .library import Response, weigh_response

_HELD_BENDS = 4  # kept apart while the baseline's terms are sought
_GIVEN_BENDS = 5  # of the default's curves, by which a user's kernels are multiplied
_GIVEN_RANK, _GIVEN_POOL = 100, 1000  # each landmark costs a feature for each of the dose's


@dataclass(frozen=True)
class DosePlan:
    """``surface`` is the baseline and the response together, and ``beside`` what W adds to the
    response at a given X. The last column of ``sample.z``, if it has a score, is the expected dose.
    """

    sample: Sample
    doses: Doses
    balance: Balance
    response: Response
    beliefs: Beliefs
    surface: Surface
    beside: list[Part]


def _beyond_x(study: Study, sample: Sample) -> Expansion | None:
    """W's columns, less their regression on X's."""
    warp, z = study.warp, sample.z[:AMPLITUDE_ROWS, : len(study.context.low)]
    if (of_x := warp.columns < study.x_width).all():
        return None
    linear = features_of(kernel_of(warp), z, len(warp.columns))[0]
    columns = warp.smooth(z) - warp.smooth(z).mean(axis=0)
    x, w = columns[:, of_x], columns[:, ~of_x]
    left = (w - x @ np.linalg.lstsq(x, w, rcond=1e-9)[0]) / np.sqrt(w.shape[1])
    values = Points(z)(linear)
    turn = np.linalg.lstsq(np.column_stack([values, np.ones(len(z))]), left, rcond=1e-9)[0]
    return Expansion(
        linear.kernel,
        linear.landmarks,
        linear.coefficients @ turn[:-1],
        linear.intercept @ turn[:-1] + turn[-1],
    )


def _with_w(
    study: Study, sample: Sample, findings: Findings, baseline: Baseline, main: list[Part]
) -> Baseline:
    """Let W change the response, lest that pass for a bend or for a change with X."""
    if not (features := _beyond_x(study, sample)):
        return baseline
    some, own = sample.first(AMPLITUDE_ROWS), baseline.surface
    rows, parts = (
        baseline.whiten(some, findings.fit.first(len(some))),
        [Part(features, 1.0, p.by, True) for p in main],
    )
    fitted = fit_surface(rows, own.parts, main + parts, study.n)[0].parts[-len(parts) :]
    return replace(baseline, surface=own.with_idle(fitted))


def make_dose_plan(study: Study, given: Given) -> DosePlan:
    # 1. How were the doses assigned?
    rows = Assignments(study).of_doses()
    sample, of_all, of_x = rows.sample, rows.columns, rows.columns.among_first(study.x_width)
    balance, doses = (
        Balance(study, rows.assignments, study.n, of_all.warp),
        Doses.of(sample.t, sample.weight),
    )

    # 2. What moves the outcome, and how noisy is it?
    few, more = (doses.leading(doses.all_bends, k) for k in (_HELD_BENDS, 3 * _HELD_BENDS))
    held = doses.features(few).features(sample.t[:, None]) if few.size else None
    findings = find_terms(sample, rows.expected, of_all, of_x, held)
    curves = [Part(None, 1.0, doses.features(more))] if more.size else []
    scores, rank = balance.score_parts, min(given.rank or study.n, rank_for(len(sample)))
    baseline = fit_baseline(sample, findings, of_all.warp, scores, rank, study.n, curves)
    main = [Part(None, 1.0, doses.features(own)) for own in (doses.knots, few) if own.size]
    baseline = _with_w(study, sample, findings, baseline, main)
    noise = Noise.of(study, 0, sample, findings, baseline)

    # 3. What might the response look like?
    completion, rank = Completion.of(study, balance.splines), min(rank, rank_for(len(sample), True))
    response = weigh_response(sample, findings, baseline, of_x, scores, doses, rank, completion)
    surface = response.effect.model.surface(response.effect.evidence)
    beside = [part for part in baseline.surface.parts if part.by]
    surface = surface.only(lambda part: not any(part is own for own in beside))
    beliefs = Beliefs(response.effect, response.terms, response.terms, noise, completion)
    return DosePlan(sample, doses, balance, response, beliefs, surface, beside)


def _plain(parts: list[Part]) -> Surface:
    return Surface(Link(), [], []).with_idle([replace(part, additive=False) for part in parts])


def _learned_candidate(plan: DosePlan, own: Evidence, columns: str) -> tuple[Candidate, Surface]:
    """At the diagonal of stage one, stage two keeps what that has rightly shrunk."""
    effect, structure = plan.response.effect, own.structure
    name, diagonal = (
        structure.name.replace(TERMS, f"terms in {columns}"),
        plan.beliefs.noise.typical,
    )
    if is_through_link(effect, own):
        surface = effect.model.surface([own])
        count = len(structure.parts)
        diagonal *= sum(b @ b for b in surface.coefficients[-count:])
        name = f"{name}, through the {surface.link.kind}"
        surface = surface.only(lambda part: not part.additive)
    else:
        surface = _plain(own.settled)
    return Candidate(
        name, ZERO, False, Penalty(np.array([diagonal]), False), np.array([own.total])
    ), surface


def given_curves(doses: Doses, kernel: Kernel | None) -> Products:
    """Features of a user's kernel on the dose, centred; or else a line and a few bends."""
    if kernel:
        return curves_in(
            0, doses.knots, doses.leading(doses.root_of(kernel, doses.knots), len(doses.knots))
        )
    return doses.features(
        np.hstack([doses.normalised(doses.knots), doses.leading(doses.all_bends, _GIVEN_BENDS)])
    )


def _given_features(kernel: Kernel, pool: np.ndarray, rank: int | None) -> list[Expansion]:
    basis = landmark_basis(kernel, pool[: max(_GIVEN_POOL, rank or 0)], False, rank or _GIVEN_RANK)
    return [basis.expansion(np.eye(basis.rank + 1, basis.rank))] * bool(basis.rank)


def dose_candidates(
    study: Study, given: Given, plan: DosePlan, curves: Products
) -> tuple[list[Candidate], list[Surface]]:
    """Stage two's candidates, each with its features. One through a link is its only feature."""
    if not given.contrasts:
        terms = plan.response.terms
        columns = study.names_of(terms.columns) if terms else ""
        found = [_learned_candidate(plan, own, columns) for own in plan.response.effect.evidence]
        return given.with_penalties([own for own, _ in found]), [own for _, own in found]
    grid = Penalty(plan.beliefs.noise.typical / plan.response.effect.amplitudes, False)
    candidates, surfaces = [], []
    for name, kernel in given.contrasts:
        features = _given_features(kernel, study.sample.z[:, : study.x_width], given.rank)
        candidates.append(Candidate(name, ZERO, False, given.penalty or grid))
        surfaces.append(_plain([Part(own, 1.0, curves) for own in (None, *features)]))
    return candidates, surfaces


def given_surface(
    kernel: Kernel, study: Study, given: Given, plan: DosePlan, curves: Products
) -> Surface:
    """Stage one's features for (1 + the user's kernel) (1 + the dose's).

    Unless the penalty is the user's too, its four parts are scaled by their evidence.
    """
    features = _given_features(kernel, study.sample.z, given.rank)
    parts = [Part(own, 1.0, by) for by in (None, curves) for own in (None, *features)]
    if given.nuisance_penalty:
        return _plain(parts)
    some = plan.sample.first(AMPLITUDE_ROWS)
    return fit_surface(
        Whitened(some, Linearised(Link(), some.y, some.weight), 0.0), [], parts, study.n
    )[0]
