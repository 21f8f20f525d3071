"""A dose's scores: the outcome's residual times the dose's, over the dose's residual squared.

In the partially linear regression, the slope is sum w l y / n for weights l in proportion to the
dose's residual. So a row counts for b = l^2, scaled to a mean of 1, and its top is b times the
slope plus l times its residual. Those are the scores of two arms that lie one unit apart.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._analysis.scores import Nuisances, Scores, ScoreStore, Signs
from ..._inference.variance import Request
from ..._solver.blocks import Block, Passes, Remembered
from ..._solver.regressions import ArmFunctions
from .averages import Slope
from .model import DoseModel
from .stages import NO_BASES, OWN, DoseData


@dataclass(frozen=True)
class _Scores(Scores):
    def weights(self, block: Block) -> np.ndarray:
        return self.r.at(block, OWN)[:, 0]


def _squared(r: ArmFunctions, mean: float, block: Block) -> np.ndarray:
    return r.at(block, OWN)[:, 0] ** 2 / mean


def _total(r: ArmFunctions, block: Block) -> float:
    return float(block.rows.weight @ _squared(r, 1.0, block))


def _nowhere(block: Block) -> np.ndarray:
    """The slope is over the doses that each row could have had, so it extrapolates to none."""
    return np.zeros(len(block.rows))


class DoseScores(ScoreStore):
    def make(self, arm: int, target: str, signs: Signs) -> Scores:
        model: DoseModel = self.data.fit.model
        slope, n = Slope(model.adjustment), len(self.data)
        fold = slope.fold(np.zeros(0))
        with self.data.open() as (source, threads):
            fit = DoseData(passes := Passes(source, arm), [fold], threads).solve(fold)
            picked = n * np.eye(len(variances := slope.variances(fold)), 1)
            r = fit.solver.functions([np.zeros((own.rank + 1, 1)) for own in NO_BASES], picked)
            b = Remembered(partial(_squared, r, passes.sum(partial(_total, r)) / n))
        noise = np.full(2, model.adjustment.noise)
        request = Request(arm, [], fit, np.array([0, n]), NO_BASES, 1, noise, variances)
        return _Scores(arm, Nuisances(fit, request, model.adjustment.missed, _nowhere), signs, b, r)
