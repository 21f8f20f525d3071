"""The weight that an estimate puts on each outcome, through both stages.

Every estimate has the form sum_i w_i t_i m_i, for features t and imputed effects m. Row i of arm a
enters once through its own m_i, and again through the m of every row that the nuisances impute. So
the estimate is sum_i l_i y_i, with the implied weight

    l_i = w_i (+-t_i + u_i r(x_i, a_i)),

where u is the row's precision in stage one. The representer r solves stage one's normal equations
for the right-hand side sum_j w_j t_j (F(x_j, 1) [a_j != 1] - F(x_j, 0) [a_j != 0]), F being stage
one's features.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.blocks import Block
from .._solver.regressions import ArmFunctions, Solver, Space


@dataclass(frozen=True)
class ImputedSums:
    """Over the rows that a nuisance imputes: sums of w t k(x, landmarks)', w t and psi w t'."""

    similarities: np.ndarray
    total: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, space: Space, block: Block, a: int, t: np.ndarray) -> ImputedSums:
        """A block's part for the arm a, for t of shape (rows, estimates)."""
        weighted = block.weighted(t)
        terms = space.terms.at(block, a).transposed_times(weighted)
        return cls(weighted.T @ block.similarities(space.bases[a]), weighted.sum(axis=0), terms)


def imputed_sums(space: Space, block: Block, t: np.ndarray) -> list[ImputedSums | None]:
    """A block's part of each nuisance's sums, for t of shape (rows, estimates)."""
    return [None if a == block.a else ImputedSums.of(space, block, a, t) for a in (0, 1)]


def right_hand_sides(space: Space, sums: list[ImputedSums]) -> tuple[list[np.ndarray], np.ndarray]:
    """For each arm's own features and for the shared terms, of shape (features, estimates)."""
    own = [
        (2 * a - 1) * basis.whiten(sums[a].similarities, sums[a].total).T
        for a, basis in enumerate(space.bases)
    ]
    return own, sums[1].terms - sums[0].terms


def representer(solver: Solver, sums: list[ImputedSums]) -> ArmFunctions:
    """Return r, with a column for each estimate."""
    return solver.functions(*right_hand_sides(solver.space, sums))


def implied_weights(space: Space, r: ArmFunctions, block: Block, t: np.ndarray) -> np.ndarray:
    """Return l / w for a block of one of the two arms, of shape (rows, estimates)."""
    assert block.a is not None
    weights = r.at(block, block.a)
    if space.precision:
        weights *= space.precision(block)[:, None]
    return np.add(weights, t, out=weights) if block.a else np.subtract(weights, t, out=weights)
