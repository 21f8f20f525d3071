"""Unanchored Sobolev kernels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._checks import require
from ._base import Context, Kernel


def _bernoulli_2(t: np.ndarray) -> np.ndarray:
    return t * (t - 1) + 1 / 6


@dataclass(frozen=True, repr=False)
class Sobolev(Kernel):
    """k = 1 + sum_{j <= r} B_j(x) B_j(x') / j!^2 - (-1)^r B_2r(|x - x'|) / (2r)!.

    B_j are the Bernoulli polynomials and r the order. Each column's training range is mapped to
    [0, 1], and new values are clamped to it. Several columns give the tensor product, whose space
    is the mixed Sobolev space.

    Parameters
    ----------
    order : {1, 2}, default 1
    columns : list, optional
        See :class:`Kernel`.
    """

    order: int = 1
    _ranges: list[list[float]] = field(default_factory=list, repr=False, kw_only=True)

    def _check(self) -> None:
        require(self.order in (1, 2), "order", "be 1 or 2", self.order)

    def _settle(self, context: Context) -> Kernel:
        return replace(self, _ranges=self._view(np.array([context.low, context.high])).T.tolist())

    def _evaluate(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        product = np.ones((len(A), len(B)))
        for j, (low, high) in enumerate(self._ranges):
            if high > low:
                s, t = (np.clip((M[:, j] - low) / (high - low), 0, 1) for M in (A, B))
                gap = np.abs(s[:, None] - t)
                if self.order == 1:
                    rough = _bernoulli_2(gap) / 2
                else:
                    bernoulli_4 = (gap * (1 - gap)) ** 2 - 1 / 30
                    rough = np.outer(_bernoulli_2(s), _bernoulli_2(t) / 4) - bernoulli_4 / 24
                product *= 1 + np.outer(s - 0.5, t - 0.5) + rough
        return product
