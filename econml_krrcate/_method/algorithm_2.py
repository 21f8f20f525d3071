"""Algorithm 2 of the paper: model selection on three splits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._solver.basis import Expansion
from .._solver.blocks import Block
from .._solver.regressions import RowWeights
from .algorithm_1 import TwoStageFit, algorithm_1
from .imputation import SwitchImputation
from .nuisances import Data
from .oracle import Regression

_LEAST_VARIANCE = 1e-12  # proxies with no noise would otherwise give a variance of zero or less


@dataclass(frozen=True)
class Selection:
    """``losses`` has shape (rotations, candidates), and ``winners`` is each rotation's argmin.

    ``fits`` has Algorithm 1's result on each of D's folds. The paper returns the winner, as does
    ``selection="single"``; the estimator's other rules blend the candidates by these losses.
    """

    fits: list[TwoStageFit]
    losses: np.ndarray
    winners: np.ndarray
    proxy_variance: float


def algorithm_2(D: Data, B: float, rotations: int, v: RowWeights | None = None) -> Selection:
    """Choose among the configurations. The paper has one rotation; each more shifts the splits.

    Fold 1 + k of D must be split k alone. ``v`` weights the rows, as in Algorithm 1.
    """
    D_1, D_2, D_3 = ([(k + shift) % 3 for k in range(rotations)] for shift in range(3))  # Partition
    fits = algorithm_1(D, v)
    M = [fits[1 + k].h_hat for k in D_1]  # Step 1: train the candidates on D_1
    M_bar = [_truncate(D, candidates, B) for candidates in M]  # Step 2: truncate to [-B, B]
    f_tilde = [fits[1 + k].f_hat for k in D_2]  # Step 3: nuisances from D_2
    m_tilde = [SwitchImputation(f.functions) for f in f_tilde]  # Step 4: proxies, for D_3
    losses, variance = _mean_squared_errors(D, D_3, M_bar, m_tilde, v)
    return Selection(fits, losses, losses.argmin(axis=1), variance)  # Return the argmin


@dataclass(frozen=True)
class _Truncated:
    """h-bar = min(max(h, -B), B). Call it on a block for an array of shape (rows, candidates)."""

    curves: list[Expansion]
    B: float

    def __call__(self, block: Block) -> np.ndarray:
        return np.hstack([block.predict(curve) for curve in self.curves]).clip(-self.B, self.B)


def _truncate(D: Data, candidates: list[Regression], B: float) -> _Truncated:
    return _Truncated(D.threads.map(Regression.curves, candidates), B)


@dataclass(frozen=True)
class _LossSums:
    """Weighted sums of (h-bar - m)^2, of shape (candidates,), and of 1, m and m^2."""

    squared_errors: np.ndarray
    powers: np.ndarray


def _loss_sums(
    rotations: list[tuple[int, _Truncated, SwitchImputation]], v: RowWeights | None, block: Block
) -> list[_LossSums | None]:
    def score(h_bar: np.ndarray, m: np.ndarray) -> _LossSums:
        weight = block.rows.weight * v(block) if v else block.rows.weight
        return _LossSums(
            weight @ (h_bar - m[:, None]) ** 2, weight @ np.vander(m, 3, increasing=True)
        )

    return [score(h(block), m(block)) if block.split == k else None for k, h, m in rotations]


def _mean_squared_errors(
    D: Data,
    D_3: list[int],
    M_bar: list[_Truncated],
    m_tilde: list[SwitchImputation],
    v: RowWeights | None,
) -> tuple[np.ndarray, float]:
    """Return (1/n_3) sum_i (h-bar(x_i) - m_i)^2 for each rotation and candidate, and var m."""
    rotations = list(zip(D_3, M_bar, m_tilde, strict=True))
    sums = [own for own in D.passes.sum(partial(_loss_sums, rotations, v)) if own]
    powers = np.array([own.powers for own in sums])
    _, mean, square = powers.sum(axis=0) / powers[:, 0].sum()
    losses = np.array([own.squared_errors for own in sums]) / powers[:, :1]
    return losses, max(square - mean**2, _LEAST_VARIANCE)
