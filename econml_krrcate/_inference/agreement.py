"""Hold the curve's mean over the training rows to the debiased average."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .._default.plan import Plan
from .._method.folds import Fold
from .._method.nuisances import Data
from .._solver.basis import Basis, Expansion
from .._solver.blocks import Block
from .._solver.regressions import ArmMoments, Solver, Space
from .implied import ImputedSums, imputed_sums, right_hand_sides

# The two may differ by this many of the average's standard errors. Within that, the curve's own
# mean is the less noisy one.
ALLOWED_GAP = 1.0
# An average whose error is over this many times an experiment's rests on a few rows, or on
# extrapolation, and its hold on the curve loosens in proportion.
_EXTRAPOLATING = 2.0


def _sums(bases: list[Basis], space: Space, block: Block) -> list[Any]:
    ones = np.ones((len(block.rows), 1))
    features = [block.rows.weight @ block.features(basis) for basis in bases]
    return [features, imputed_sums(space, block, ones)]


@dataclass(frozen=True)
class Agreement:
    """``sums`` gives the rows' summed features in each of ``bases``, and the imputed rows' in F.

    F are the features of the averages' nuisances, which have this ``solver`` and these ``moments``.
    """

    bases: list[Basis]
    solver: Solver
    moments: list[ArmMoments]
    noise: float
    plain_stderr: float
    sums: Callable[[], list[Any]]


def start_agreement(D: Data, plan: Plan, fold: Fold, solver: Solver) -> Agreement | None:
    """Let the next pass take the sums. A curve with any setting of the user's is left alone."""
    if not plan.v or not plan.noise or not plan.selects:
        return None
    bases = list({id(c.basis): c.basis for fold in D.folds for c in fold.configurations}.values())
    noise, plain = plan.noise.mean, np.sqrt(plan.noise.of_average)
    return Agreement(
        bases,
        solver,
        D.moments(fold),
        noise,
        plain,
        D.passes.defer(partial(_sums, bases, solver.space)),
    )


def _mean_effect_spread(agreement: Agreement, imputed: list[ImputedSums]) -> float:
    """The posterior sd of sum w (f_1 - f_0): sqrt(noise c' A c), for c = sum w (F(x, 1) - F(x, 0)).

    An arm's own rows' part of c is the intercept's column of its moments.
    """
    own, shared = right_hand_sides(agreement.solver.space, imputed)
    for a, moments in enumerate(agreement.moments):
        own[a] += (2 * a - 1) * moments.own.gram[:, -1:]
        shared += (2 * a - 1) * moments.between[:, -1:]
    b, c = agreement.solver.coefficients(own, shared)
    form = np.vdot(own[0], b[0]) + np.vdot(own[1], b[1]) + np.vdot(shared, c)
    return float(np.sqrt(agreement.noise * max(form, 0)))


def hold_to_average(
    parts: list[list[Expansion]], bases: list[list[Basis]], ate: float, agreement: Agreement
) -> tuple[list[list[Expansion]], float]:
    """Shift the curve by its gap's excess over the allowed one. Return it, and the gap left."""
    features, imputed = agreement.sums()
    sums = dict(zip(map(id, agreement.bases), features, strict=True))
    total = imputed[0].total[0] + agreement.moments[0].own.gram[-1, -1]

    def mean(part: Expansion, basis: Basis) -> float:
        similarities = solve_triangular(basis.inverse_factor, sums[id(basis)], lower=True)[:-1]
        return float(part.at(similarities[None] / total)[0])

    gap = np.mean([sum(map(mean, *own)) for own in zip(parts, bases, strict=True)]) - ate
    stderr = _mean_effect_spread(agreement, imputed) / total
    allowed = ALLOWED_GAP * stderr * max(stderr / (_EXTRAPOLATING * agreement.plain_stderr), 1)
    left = float(np.clip(gap, -allowed, allowed))
    shifted = [
        [replace(first, intercept=np.asarray(first.intercept + left - gap)), *rest]
        for first, *rest in parts
    ]
    return shifted, left
