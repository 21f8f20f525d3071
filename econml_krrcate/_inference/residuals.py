"""Residuals, scaled up by what the fit took from them, so that their squares estimate the noise."""

from __future__ import annotations

import numpy as np

from .._solver.blocks import Block
from .._solver.regressions import ArmRegressions, Solver
from .._solver.rows import cluster_sums

# With this many rows per coefficient, leverages are too small to be worth computing.
_ROWS_PER_COEFFICIENT, _LEAST_ROWS = 30, 1000
# A residual that keeps less than this share of its noise says little of it: mostly it is misfit.
# The arm's typical noise stands in for the rest.
_LEAST_KEPT = 0.2
_LEAST_CLUSTER_KEPT = 0.02  # the share of its error that a cluster is taken to show, at least


def _hat_factors(solver: Solver, block: Block, a: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return features F, F A for the inverse A of the normal equations, and the diagonals.

    F has the block's own arm's features and then the shared terms: shape (rows, features).
    """
    space, basis = solver.space, solver.space.bases[a]
    own = basis.whiten(block.similarities(basis))
    solved = own @ solver.inverses[a]
    diagonals = np.append(np.full(basis.rank, solver.diagonals[a]), 0)
    terms, coupling = space.terms.at(block, a).whole(), solver.couplings[a]
    of_terms = (terms - own @ coupling.T) @ solver.schur
    solved = np.hstack([solved - of_terms @ coupling, of_terms])
    return np.hstack([own, terms]), solved, np.append(diagonals, space.term_diagonals)


def noise_residuals(
    fit: ArmRegressions, block: Block, arm_count: np.ndarray, noise: np.ndarray | None
) -> np.ndarray:
    """e = (y - f_a(x)) / sqrt(1 - 2 H_ii + (H H')_ii), for the hat matrix H; shape (rows,).

    ``arm_count`` and ``noise`` are the two arms' rows and typical noise variances.
    """
    assert block.a is not None
    rows, space, a = block.rows, fit.solver.space, block.a
    residuals = rows.y - fit.functions.at(block, a)
    size = space.bases[a].rank + len(space.term_diagonals) * arm_count[a] / arm_count.sum()
    cluster = rows.clusters()
    if cluster is None and arm_count[a] > _ROWS_PER_COEFFICIENT * size + _LEAST_ROWS:
        return residuals / np.sqrt(1 - size / arm_count[a])
    (features, solved, diagonals), weight = _hat_factors(fit.solver, block, a), space.weight(block)
    if cluster is not None:
        # A cluster's rows absorb their shared error together: restore it as leaving it out would.
        # What levels absorb is no error where treatments are compared within the cluster.
        # Elsewhere, as in matched pairs, they take a known share of its variance.
        levels = space.terms.at(block, a).levels
        dense, count = slice(None if levels is None else -levels.shape[1]), np.bincount(cluster)
        products = cluster_sums(cluster, weight[:, None] * solved) * cluster_sums(cluster, features)
        of_dense, of_all = (
            (1 - own.sum(axis=1) / count).clip(_LEAST_CLUSTER_KEPT)
            for own in (products[:, dense], products)
        )
        lost = 1 / np.where(block.treated_whole(), np.sqrt(of_dense * of_all), of_dense) - 1
        return residuals + (lost * np.bincount(cluster, residuals) / count)[cluster]
    leverage = (solved * features).sum(axis=1)
    kept = (1 - weight * (leverage + solved**2 @ diagonals)).clip(1e-8)
    if noise is None:
        return residuals / np.sqrt(kept)
    typical = noise[a] / (space.precision(block) if space.precision else 1)
    squares = (residuals**2 + (_LEAST_KEPT - kept).clip(0) * typical) / kept.clip(_LEAST_KEPT)
    return np.copysign(np.sqrt(squares), residuals)
