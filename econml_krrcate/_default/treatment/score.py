"""The treatment score: an arm's log odds against the others, given X and W.

It proposes features for the nuisances and steers the search. No estimate divides by it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from ..._solver.rows import Rows
from ...kernels._base import Memo
from ..search.surface import Surface

_LEAST_CHANCE = 1e-12  # one less a smaller chance can round to 1


def known_log_odds(rows: Rows, arm: int) -> np.ndarray:
    return logit(rows.propensity[:, arm].clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))


@dataclass(frozen=True)
class Score:
    """intercept + the predictor of ``surface``. If the chances are ``known``, that is a stand-in
    for rows without them."""

    arm: int
    intercept: float
    known: bool = False
    surface: Surface | None = None

    def __call__(self, z: np.ndarray, codings: Memo | None = None) -> np.ndarray:
        """The score of new rows."""
        assert self.surface
        return self.intercept + self.surface.eta(z, codings)

    def held_out(self, rows: Rows, codings: Memo | None = None) -> np.ndarray:
        """The score of training rows, by their known chances if they have them."""
        if self.known and rows.propensity.shape[1]:
            return known_log_odds(rows, self.arm)
        return self(rows.z, codings)
