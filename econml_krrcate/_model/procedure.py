"""The whole procedure: plan, the paper's algorithms, and then the errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._default.folds import make_folds
from .._default.plan import Plan, make_plan
from .._default.settings import Given
from .._default.treatment.assignment import Assignments
from .._default.treatment.known import doubts_of_chances
from .._inference.agreement import start_agreement
from .._inference.averages import Averages, Lead, Targets, make_test_functions
from .._inference.priors import Priors, make_priors, term_variances
from .._inference.uncertainty import Estimates, measure_uncertainty
from .._inference.variance import Request, Statistic
from .._method.folds import ALL_SPLITS
from .._method.imputation import SwitchImputation
from .._method.nuisances import Data
from .._solver.basis import Expansion
from .._solver.blocks import Passes
from .._solver.regressions import ArmRegressions
from .._solver.study import Study
from ..kernels._base import once
from .curve import Curve, learn_curve
from .model import Contrast, Model

_REFERENCE_ROWS = 256  # enough to measure importances on


@dataclass(frozen=True)
class _Stages:
    """One contrast after both stages. ``gap`` is its curve's mean less its ATE."""

    plan: Plan
    priors: Priors | None
    full: ArmRegressions
    of_averages: ArmRegressions
    targets: Targets
    averages: Averages
    curve: Curve
    gap: float

    def contrast(self) -> Contrast:
        plan, functions, terms = self.plan, self.full.functions, self.plan.nuisances.terms
        return Contrast(
            self.curve.parts,
            functions.expansions,
            self.full.solver.diagonals,
            self.of_averages.solver.diagonals,
            plan.nuisances.intercept,
            self.averages.values,
            self.curve.table,
            None,
            terms.adjustment if terms else None,
            terms.own_coefficients(functions.coefficients) if terms else None,
            bool(terms),
        )


def _run_stages(
    assignments: Assignments,
    given: Given,
    arm: int,
    test_functions: Expansion | None,
    with_errors: bool,
) -> _Stages:
    study, (plan, beliefs) = assignments.study, make_plan(assignments, given, arm, with_errors)
    priors = make_priors(study, beliefs, plan.nuisances.terms) if beliefs and with_errors else None
    lead = Lead.of(beliefs.added, len(study.x_context.names)) if beliefs else None
    del beliefs  # they hold the sample's features, whose room the passes need
    folds, average_fold = make_folds(study, given, plan, arm)
    D = Data(Passes(study.source, arm), folds, study.threads, [average_fold])
    full, of_averages = study.threads.map(D.solve, (folds[0], average_fold))
    targets = Targets(arm, test_functions, lead=lead, coded=study.context.coded)
    average_sums = D.passes.defer(partial(targets.sums, SwitchImputation(of_averages.functions)))
    hold = start_agreement(D, plan, average_fold, of_averages.solver)
    curve = learn_curve(D, study, plan, given.selection, plan.v)
    averages, gap = average_sums(), 0.0
    if hold:
        parts, gap = hold(curve.parts, curve.bases, averages.values[0])
        curve = replace(curve, parts=parts)
    return _Stages(plan, priors, full, of_averages, targets, averages, curve, gap)


def _estimates(study: Study, stages: _Stages) -> Estimates:
    """Write the averages and the curve as statistics that are linear in y."""
    plan, targets, curve = stages.plan, stages.targets, stages.curve
    priors, noise, terms, variances = stages.priors, plan.noise, plan.nuisances.terms, None
    assert priors and noise
    if terms:
        variances = term_variances(
            terms, stages.of_averages.functions.coefficients, noise.mean, len(study.context.low)
        )
    smoothers, of_curve = curve.statistics(study.has_w)
    of_averages = Statistic(targets, ALL_SPLITS, stages.of_averages.solver, stages.averages.centre)
    request = Request(
        targets.arm,
        [of_averages, *of_curve],
        stages.full,
        study.arm_count[[0, targets.arm]],
        priors.bases,
        targets.count,
        np.full(2, noise.typical),
        variances,
        study.context.coded,
    )
    return Estimates(
        stages.averages, smoothers, request, priors, targets.lead, stages.gap, noise.of_average
    )


def fit_model(study: Study, given: Given, with_errors: bool) -> Model:
    assignments = Assignments(study, given.balances)
    test_functions = (
        once(study.shared, "tests", partial(make_test_functions, study)) if with_errors else None
    )
    contrasts, estimates = [], []
    doubts = list(doubts_of_chances(study, uses_them=given.nuisance_kernel is None))
    for arm in range(1, len(study.arm_count)):
        stages = _run_stages(assignments, given, arm, test_functions, with_errors)
        contrasts.append(stages.contrast())
        estimates += [_estimates(study, stages)] if with_errors else []
        doubts += stages.plan.doubts
    if with_errors:
        measured = measure_uncertainty(study, estimates)
        contrasts = [replace(c, uncertainty=u) for c, u in zip(contrasts, measured, strict=True)]
    reference = study.sample[:_REFERENCE_ROWS]
    z, weight = np.array(reference.z[:, : study.x_width]), reference.weight.copy()
    return Model(contrasts, study.bound, z, weight, list(dict.fromkeys(doubts)))
