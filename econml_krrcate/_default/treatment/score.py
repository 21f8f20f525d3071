"""The treatment score: an arm's log odds against the others, given X and W.

It proposes features for the nuisances and steers the search. No estimate divides by it.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import logit

from ..._older.trees import Trees
from ..._solver.rows import Rows, uniform_hash
from ...kernels._base import Memo
from ...kernels._learned import Warp
from ..search.surface import Surface

_FOLD_SEED = 2  # of format 2's folds
_LEAST_CHANCE = 1e-12  # one less a smaller chance can round to 1


def known_log_odds(rows: Rows, arm: int) -> np.ndarray:
    return logit(rows.propensity[:, arm].clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))


@dataclass(frozen=True)
class Score:
    """intercept + the predictor of ``surface``. If the chances are ``known``, that is a stand-in
    for rows without them.

    Format 2 had no surface, but slopes . warp(z) + effects by level + a set of trees for each fold.
    """

    arm: int
    intercept: float
    warp: Warp | None = None
    slopes: np.ndarray | None = None
    levels: dict[int, np.ndarray] = field(default_factory=dict)
    trees: list[Trees] = field(default_factory=list)
    missed: float = 0.0
    known: bool = False
    surface: Surface | None = None

    def _index(self, z: np.ndarray, codings: Memo | None) -> np.ndarray:
        if self.surface:
            return self.intercept + self.surface.eta(z, codings)
        assert self.warp
        index = self.intercept + self.warp.smooth(z) @ self.slopes
        for column, effects in self.levels.items():
            index += effects[z[:, column].astype(int) + 1]
        return index

    def __call__(self, z: np.ndarray, codings: Memo | None = None) -> np.ndarray:
        """The score of new rows."""
        return self._index(z, codings) + sum(trees(z) for trees in self.trees) / max(
            len(self.trees), 1
        )

    def held_out(self, rows: Rows, codings: Memo | None = None) -> np.ndarray:
        """The score of training rows: by their known chances, or by trees that never saw them."""
        if self.known and rows.propensity.shape[1]:
            return known_log_odds(rows, self.arm)
        index = self._index(rows.z, codings)
        for k, trees in enumerate(self.trees):
            own = (uniform_hash(rows.group, _FOLD_SEED) * len(self.trees)).astype(int) == k
            index[own] += trees(rows.z[own])
        return index
