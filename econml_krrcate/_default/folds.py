"""The samples that the two stages are fitted on, and their landmarks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.basis import Basis, exact_basis, landmark_basis
from .._solver.rows import Rows
from .._solver.study import Settings, Study
from .plan import Candidate, Plan, landmark_tolerance

MAX_RANK = 1000
ALL_SPLITS = (0, 1, 2)


@dataclass(frozen=True)
class Fold:
    """Some of the three splits, with a basis for each of the two arms and each candidate."""

    splits: tuple[int, ...]
    arm_bases: list[Basis]
    candidate_bases: list[Basis]


def _exact_fold(
    study: Study, plan: Plan, arm: int, splits: tuple[int, ...], candidates: list[Candidate]
) -> Fold:
    rows: Rows = study.sample[np.isin(study.sample.split, splits)]
    arms = zip(plan.nuisance_kernels, (0, arm), strict=True)
    jobs = [(kernel, rows.z[rows.arm == own], plan.nuisance_intercept) for kernel, own in arms]
    jobs += [(c.kernel, rows.z[:, : study.x_width], c.intercept) for c in candidates]
    bases = study.threads.map(lambda job: exact_basis(*job), jobs)
    return Fold(splits, bases[:2], bases[2:])


def _landmark_fold(study: Study, plan: Plan, arm: int, rank: int | None) -> Fold:
    def choose(job: int | Candidate) -> Basis:
        if isinstance(job, Candidate):
            if job.basis:
                return job.basis
            kernel, intercept, n = job.kernel, job.intercept, study.n
            pool = (study.sample.z if rank else study.pool)[:, : study.x_width]
            diagonal = job.penalty.diagonal(study.n / 3).min()
        else:
            own = (0, arm)[job]
            kernel, intercept, n = (
                plan.nuisance_kernels[job],
                plan.nuisance_intercept,
                study.arm_count[own],
            )
            pool = study.sample.z[study.sample.arm == own][: max(3 * MAX_RANK, 3 * (rank or 0))]
            diagonal = plan.nuisance_penalty.diagonal(study.n)[job]
        tolerance = 0 if rank else landmark_tolerance(diagonal, n)
        return landmark_basis(kernel, pool, intercept, rank or MAX_RANK, tolerance)

    jobs: list[int | Candidate] = [0, 1, *plan.candidates]
    bases = study.threads.map(choose, jobs)
    return Fold(ALL_SPLITS, bases[:2], bases[2:])


def make_folds(study: Study, settings: Settings, plan: Plan, arm: int, selects: bool) -> list[Fold]:
    """Return the fold of all rows and then, if there is a choice to make, those of single splits.

    Landmarks are shared by all folds, so one pass serves them all. An exact fit on a split takes
    only that split's rows as landmarks, which is 27 times cheaper to decompose.
    """
    fixed = settings.nuisance_kernel is not None and settings.contrast_kernels is not None
    exact = settings.rank is None or (settings.rank == "auto" and fixed and study.n <= MAX_RANK)
    exact |= isinstance(settings.rank, int) and settings.rank >= study.n
    refits = not selects or settings.selection == "refit"
    splits = ALL_SPLITS[: 2 if settings.selection == "single" else 3] if selects else ()
    trains = [settings.selection != "single" or split == 0 for split in splits]
    wanted = [
        (ALL_SPLITS, refits),
        *(((split,), own) for split, own in zip(splits, trains, strict=True)),
    ]
    if exact:
        return [_exact_fold(study, plan, arm, own, plan.candidates * used) for own, used in wanted]
    shared = _landmark_fold(
        study, plan, arm, settings.rank if isinstance(settings.rank, int) else None
    )
    return [Fold(own, shared.arm_bases, shared.candidate_bases * used) for own, used in wanted]
