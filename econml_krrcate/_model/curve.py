"""Run the paper's algorithms, and turn their candidates into one curve."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._default.plan import Plan
from .._default.weights import by_candidate, selection_table, weigh_candidates
from .._inference.uncertainty import smoother_features
from .._inference.variance import Statistic
from .._method.algorithm_1 import TwoStageFit, algorithm_1
from .._method.algorithm_2 import algorithm_2
from .._method.nuisances import Data
from .._method.oracle import Regression
from .._solver.basis import Basis, Expansion
from .._solver.blocks import Block
from .._solver.regressions import RowWeights, Solver
from .._solver.study import Study


@dataclass(frozen=True)
class _Blend:
    """Some of one fold's regressions, each with a weight for each of its penalties.

    Errors are those of the ``smoothers``, which leave out a kind's proposal: it is not linear in
    the outcomes, and it errs by no more than they do.
    """

    splits: tuple[int, ...]
    solver: Solver
    parts: list[tuple[Regression, np.ndarray]]
    smoothers: list[tuple[Regression, np.ndarray]]

    @classmethod
    def of(
        cls, splits: tuple[int, ...], fit: TwoStageFit, plan: Plan, weights: np.ndarray
    ) -> _Blend:
        pairs = zip(fit.h_hat, by_candidate(plan.candidates, weights), strict=True)
        parts = [(h, own) for h, own in pairs if own.any()]
        share = weights[-1] * plan.candidates[-1].is_proposed
        smoothers = [(h, own / (1 - share)) for h, own in (parts[:-1] if share else parts)]
        return cls(splits, fit.f_hat.solver, parts, smoothers)


def _joined(functions: list[Expansion], v: RowWeights | None, block: Block) -> np.ndarray:
    parts = [block.predict(function) for function in functions]
    joined = parts[0] if len(parts) == 1 else np.hstack(parts)
    return joined * v(block)[:, None] if v else joined


def _summed(functions: list[Expansion], block: Block) -> np.ndarray:
    return np.sum([block.predict(function) for function in functions], axis=0)[:, None]


@dataclass(frozen=True)
class Curve:
    """The effect is the mean, over blends, of the sum of each one's ``parts``.

    ``weights`` are the candidates', and ``v`` the rows' in stage two.
    """

    blends: list[_Blend]
    parts: list[list[Expansion]]
    weights: np.ndarray
    table: dict[str, Any]
    v: RowWeights | None

    @property
    def bases(self) -> list[list[Basis]]:
        return [[h.basis for h, _ in blend.parts] for blend in self.blends]

    def statistics(self, has_w: bool) -> tuple[list[Expansion], list[Statistic]]:
        """Write the curve as a linear smoother of the imputed effects."""
        smoothers, statistics = [], []
        for blend, parts in zip(self.blends, self.parts, strict=True):
            own = [
                smoother_features(h, weights / len(self.blends)) for h, weights in blend.smoothers
            ]
            smoothers += own
            # With W, rows that share an X differ in their effects, and that is noise to the curve.
            centre = partial(_summed, parts) if has_w else None
            statistics.append(
                Statistic(partial(_joined, own, self.v), blend.splits, blend.solver, centre)
            )
        return smoothers, statistics


def learn_curve(D: Data, study: Study, plan: Plan, rule: str, v: RowWeights | None) -> Curve:
    """``rule`` is the ``selection`` parameter."""
    if not plan.selects:
        fits, losses, shares = algorithm_1(D, v), np.full((1, 1), np.nan), {0: np.ones(1)}
    else:
        selection = algorithm_2(D, study.bound, 1 if rule == "single" else 3, v)
        fits, losses = selection.fits, selection.losses
        if rule == "refit":
            shares = {0: weigh_candidates(plan.candidates, selection, study)}
        else:
            shares = dict(enumerate(np.eye(losses.shape[1])[selection.winners], 1))
    weights, refits = np.mean(list(shares.values()), axis=0), plan.selects and rule == "refit"
    blends = [_Blend.of(D.folds[k].splits, fits[k], plan, share) for k, share in shares.items()]
    parts = [study.threads.map(lambda part: part[0].blend(part[1]), own.parts) for own in blends]
    table = selection_table(plan.candidates, losses, weights, study.n, refits)
    return Curve(blends, parts, weights, table, v)
