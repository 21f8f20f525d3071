"""Turn a plan into the method's folds: which splits are fitted, and on which landmarks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._method.folds import ALL_SPLITS, Configuration, Fold, Penalty
from .._solver.basis import Basis, exact_basis, landmark_basis
from .._solver.regressions import Space
from .._solver.study import Study
from .candidate import Candidate
from .plan import Plan
from .settings import Given

MAX_RANK = 1000  # a pass costs the square of the rank for each row
_POOL_PER_LANDMARK = 3  # leaves the pivots a choice
_LEAST_POOL = 500  # rows to draw a learned candidate's landmarks from
# The landmarks' error, as a share of the estimation variance, and the rows that it is reckoned for.
_LANDMARK_ERROR, _LANDMARK_ROWS = 0.03, (1500, 5000)


def landmark_tolerance(noise: float, n: int) -> float:
    """Landmarks suffice once their error is 3% of the estimation variance, noise * rank / n.

    Few rows can afford better. With many, ranks stop growing, and so does the fitted model.
    """
    return _LANDMARK_ERROR * noise / float(np.clip(n, *_LANDMARK_ROWS))


def _fold(plan: Plan, splits: tuple[int, ...], bases: list[Basis]) -> Fold:
    """``bases`` are the two arms', and then the candidates' if any."""
    pairs = zip(bases[2:], plan.candidates, strict=False)
    configurations = [Configuration(basis, candidate.penalty) for basis, candidate in pairs]
    return Fold(splits, Space(bases[:2]), plan.nuisances.penalty, configurations)


def _exact_fold(study: Study, plan: Plan, arm: int, splits: tuple[int, ...], trains: bool) -> Fold:
    rows = study.sample[np.isin(study.sample.split, splits)]
    kernel, intercept = plan.nuisances.kernel, plan.nuisances.intercept
    jobs = [(kernel, rows.z[rows.arm == own], intercept) for own in (0, arm)]
    jobs += [(c.kernel, rows.z[:, : study.x_width], c.intercept) for c in plan.candidates * trains]
    return _fold(plan, splits, study.threads.map(lambda job: exact_basis(*job), jobs))


def _landmark_fold(study: Study, plan: Plan, arm: int, rank: int | None) -> Fold:
    def choose(job: int | Candidate) -> Basis:
        if isinstance(job, Candidate):
            if job.rank is not None:
                pool = study.pool[: max(_LEAST_POOL, 6 * job.rank), : study.x_width]
                return landmark_basis(job.kernel, pool, job.intercept, job.rank)
            kernel, intercept, n = job.kernel, job.intercept, study.n
            pool = (study.sample.z if rank else study.pool)[:, : study.x_width]
            diagonal = job.penalty.diagonal(study.n / 3).min()
        else:
            own = (0, arm)[job]
            kernel, intercept = plan.nuisances.kernel, plan.nuisances.intercept
            n, size = study.arm_count[own], _POOL_PER_LANDMARK * max(MAX_RANK, rank or 0)
            pool = study.sample.z[study.sample.arm == own][:size]
            diagonal = plan.nuisances.penalty.diagonal(study.n)[job]
        tolerance = 0 if rank else landmark_tolerance(diagonal, n)
        return landmark_basis(kernel, pool, intercept, rank or MAX_RANK, tolerance)

    jobs: list[int | Candidate] = [0, 1, *plan.candidates]
    return _fold(plan, ALL_SPLITS, study.threads.map(choose, jobs))


def _is_exact(study: Study, given: Given) -> bool:
    if given.rank is None:
        return bool(given.nuisance_kernel and given.contrasts) and study.n <= MAX_RANK
    return given.rank >= study.n


def for_refit(fold: Fold, n: int) -> Fold:
    """A refit on all rows keeps the diagonal that was judged on a third of them."""
    configurations = [
        replace(c, penalty=Penalty(c.penalty.diagonal(n / 3), False)) for c in fold.configurations
    ]
    return replace(fold, configurations=configurations)


def wanted_splits(plan: Plan, given: Given) -> list[tuple[tuple[int, ...], bool]]:
    """Each fold's splits, and whether it trains the candidates."""
    trains = [True, False] if given.selection == "single" else [True] * len(ALL_SPLITS)
    of_all = ALL_SPLITS, not plan.selects or given.selection == "refit"
    return [of_all, *(((split,), own) for split, own in enumerate(trains * plan.selects))]


def _kernel_folds(study: Study, given: Given, plan: Plan, arm: int) -> list[Fold]:
    """Return the fold of all rows and then, if there is a choice to make, those of single splits.

    Landmarks are shared by all folds, so one pass serves them all. An exact fit on a split takes
    only that split's rows as landmarks, which is 27 times cheaper to decompose.
    """
    wanted = wanted_splits(plan, given)
    if _is_exact(study, given):
        folds = [_exact_fold(study, plan, arm, *own) for own in wanted]
    else:
        shared = _landmark_fold(study, plan, arm, given.rank)
        folds = [
            replace(shared, splits=splits, configurations=shared.configurations * trains)
            for splits, trains in wanted
        ]
    return [for_refit(folds[0], study.n), *folds[1:]] if plan.selects else folds


def make_folds(study: Study, given: Given, plan: Plan, arm: int) -> tuple[list[Fold], Fold]:
    """Return the curve's folds, and the fold of the averages' nuisances."""
    folds = _kernel_folds(study, given, plan, arm)
    terms, precision = plan.nuisances.terms, plan.nuisances.precision
    bases = folds[0].space.bases
    average = Fold(ALL_SPLITS, Space(bases), plan.nuisances.average_penalty, [])
    if terms:
        of_curve, of_averages = terms.diagonals().T
        average = replace(average, space=Space(bases, terms, of_averages))
        if precision:  # its sums are its own anyway; a level beside a link's would only add noise
            bases = [replace(basis, intercept=False) for basis in bases]
        space = Space(bases, terms, of_curve, precision, terms.centres())
        folds = [replace(fold, space=space) for fold in folds]
    if not study.x_width and given.nuisance_penalty is None:  # the effect is an average
        folds[0] = replace(average, configurations=folds[0].configurations)
    return folds, average
