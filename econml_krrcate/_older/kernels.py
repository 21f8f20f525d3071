"""Kernels that only models of formats 1 and 2 have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernels._base import Kernel, Memo, OfFeatures, once
from ..kernels._compiled.loops import DECAY
from ..kernels._compiled.terms import Fused, Term
from ..kernels._learned import Warp, interpolate


@dataclass(frozen=True, repr=False)
class SmoothRough(Kernel):
    """k = exp(-t) + detail exp(-16 t), with t = (e . dz)^2 + sum_j w_j dz_j^2 + sum_j v_j |du_j|.

    z is the smooth coding, u the ranks, and e the direction.
    """

    warp: Warp
    direction: np.ndarray
    smooth_weights: np.ndarray
    rough_weights: np.ndarray
    detail: float

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        coded = self.warp.shared_smooth(rows, memo)
        smooth = [(coded, np.sqrt(self.smooth_weights))]
        if self.direction.any():
            smooth.append(((coded @ self.direction)[:, None], np.ones(1)))
        ranks = once(
            memo,
            ("ranks", id(self.warp)),
            lambda: interpolate(rows, self.warp.ranked_columns, self.warp.knots, self.warp.ranks),
        )
        rough = [(ranks, self.rough_weights)]
        return [Fused(factor, DECAY, smooth, rough, (self.detail, 0.0))]

    def _diagonal(self, rows: np.ndarray) -> np.ndarray:
        return np.full(len(rows), 1 + self.detail)


@dataclass(frozen=True, repr=False)
class Additive(OfFeatures):
    """k = sum_j g_j(x_j) g_j(x'_j), for piecewise linear g_j."""

    curve_columns: np.ndarray
    knots: list[np.ndarray]
    values: list[np.ndarray]

    def _view(self, rows: np.ndarray) -> np.ndarray:
        return interpolate(rows, self.curve_columns, self.knots, self.values)
