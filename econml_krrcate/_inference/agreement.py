"""Hold the curve's mean over the training rows to the debiased average."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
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
    """The rows' summed features in each of ``bases``, and the imputed rows' in F."""
    ones = np.ones((len(block.rows), 1))
    features = [block.rows.weight @ block.features(basis) for basis in bases]
    return [features, imputed_sums(space, block, ones)]


def _mean_effect_spread(
    solver: Solver, moments: list[ArmMoments], noise: float, imputed: list[ImputedSums]
) -> float:
    """The posterior sd of sum w (f_1 - f_0): sqrt(noise c' A c), for c = sum w (F(x, 1) - F(x, 0)).

    An arm's own rows' part of c is the intercept's column of its moments.
    """
    own, shared = right_hand_sides(solver.space, imputed)
    for a, arm in enumerate(moments):
        own[a] += (2 * a - 1) * arm.own.gram[:, -1:]
        shared += (2 * a - 1) * arm.between[:, -1:]
    b, c = solver.coefficients(own, shared)
    form = np.vdot(own[0], b[0]) + np.vdot(own[1], b[1]) + np.vdot(shared, c)
    return float(np.sqrt(noise * max(form, 0)))


def _mean(part: Expansion, basis: Basis, sums: np.ndarray, total: float) -> float:
    """Of a function over rows of this ``total`` weight, from their ``sums`` in its basis."""
    return float(
        part.at(solve_triangular(basis.inverse_factor, sums, lower=True)[None, :-1] / total)[0]
    )


def start_agreement(D: Data, plan: Plan, fold: Fold, solver: Solver) -> Callable[..., Any] | None:
    """Let the next pass take the sums, and return what holds the curve once it is fitted.

    ``fold`` and ``solver`` are of the averages' nuisances, whose features are F. A curve with any
    setting of the user's is left alone.
    """
    if not plan.v or not (noise := plan.noise) or not plan.selects:
        return None
    summed = {id(c.basis): c.basis for fold in D.folds for c in fold.configurations}
    deferred, moments = (
        D.passes.defer(partial(_sums, list(summed.values()), solver.space)),
        D.moments(fold),
    )

    def hold(
        parts: list[list[Expansion]], bases: list[list[Basis]], ate: float
    ) -> tuple[list[list[Expansion]], float]:
        """Shift the curve by its gap's excess over the allowed one. Return it, and the gap left."""
        features, imputed = deferred()
        sums = dict(zip(summed, features, strict=True))
        total = imputed[0].total[0] + moments[0].own.gram[-1, -1]
        means = [
            sum(
                _mean(part, basis, sums[id(basis)], total) for part, basis in zip(*own, strict=True)
            )
            for own in zip(parts, bases, strict=True)
        ]
        gap = np.mean(means) - ate
        stderr = _mean_effect_spread(solver, moments, noise.mean, imputed) / total
        allowed = (
            ALLOWED_GAP * stderr * max(stderr / (_EXTRAPOLATING * np.sqrt(noise.of_average)), 1)
        )
        left = float(np.clip(gap, -allowed, allowed))
        return [
            [replace(first, intercept=np.asarray(first.intercept + left - gap)), *rest]
            for first, *rest in parts
        ], left

    return hold
