"""A smooth kernel that is stretched along the columns that matter, as features."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._solver.basis import Expansion, landmark_basis
from ...kernels import Kernel, Matern
from ...kernels._learned import Warp, Warped

SMOOTH, ROUGH = (2.5, 1.0), (1.5, 0.5)  # Matern's nu, and its length scale in typical distances
_STRETCH = 0.5  # the power of a column's importance that weights it: under 1, as that is noisy
_FLOOR = 0.05  # of the weight, shared by all columns, so that none is ruled out
_RANKS = 60, 200  # between these, the rank is twice the root of the rows
_FAINT_RANK = 0.6  # the share of that which an effect or a score, being noisier, can use
_IMPORTANCE_ROWS = 200  # enough to rank the columns
_POOL_PER_LANDMARK = 4  # leaves the pivots a choice


def importances(
    function: Callable[[np.ndarray], np.ndarray], z: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The mean squared change when each column takes another row's value; shape (columns,)."""
    z = z[:_IMPORTANCE_ROWS]
    base, changes = function(z), []
    for some in np.array_split(columns, len(columns) // 32 + 1):
        copies = np.tile(z, (len(some), 1, 1))
        copies[np.arange(len(some)), :, some] = np.roll(z[:, some], 1, axis=0).T
        values = function(copies.reshape(-1, z.shape[1])).reshape(len(some), len(z))
        changes.append(((values - base) ** 2).mean(axis=1))
    return np.concatenate(changes)


def column_weights(importance: np.ndarray) -> np.ndarray:
    """Shares that add up to 1; even ones if nothing matters."""
    weights = importance**_STRETCH if importance.any() else np.ones(len(importance))
    return (1 - _FLOOR) * weights / weights.sum() + _FLOOR / len(weights)


def rank_for(n: int, is_faint: bool = False) -> int:
    return int(np.clip(2 * np.sqrt(n), *_RANKS) * (_FAINT_RANK if is_faint else 1))


def features_of(kernel: Kernel, z: np.ndarray, rank: int) -> tuple[Expansion, float]:
    """Centred features on landmarks, whose variances over the rows z add up to 1.

    Return them, and the factor by which that has scaled the kernel.
    """
    pool = np.ascontiguousarray(z[: max(_POOL_PER_LANDMARK * rank, _IMPORTANCE_ROWS)])
    basis = landmark_basis(kernel, pool, False, rank)
    values = basis.features(pool)[:, :-1]
    variance = values.var(axis=0).sum()
    factor = 1 / variance if variance > 1e-12 * (values**2).mean(axis=0).sum() else 1.0
    coefficients, means = basis.inverse_factor.T[:-1, :-1], values.mean(axis=0)
    root = np.sqrt(factor)
    return Expansion(factor * kernel, basis.landmarks, coefficients / root, -root * means), factor


def smooth_kernel(
    warp: Warp, weights: np.ndarray, z: np.ndarray, shape: tuple[float, float] = SMOOTH
) -> Kernel:
    """A Matern kernel in the distance sqrt(sum_j weights_j dz_j^2)."""
    spread = np.sqrt(2 * weights @ warp.smooth(z[:1000]).var(axis=0)) or 1.0
    return Warped(Matern(shape[0], shape[1] * spread), warp, np.sqrt(weights))


def stretched_features(
    function: Callable[[np.ndarray], np.ndarray],
    warp: Warp,
    z: np.ndarray,
    rank: int,
    shape: tuple[float, float] = SMOOTH,
) -> tuple[Expansion, np.ndarray]:
    """Features of the smooth kernel that follows a pilot ``function``, and its columns' weights."""
    weights = column_weights(importances(function, z, warp.columns))
    width = warp.columns.max() + 1
    return features_of(smooth_kernel(warp, weights, z, shape), z[:, :width], rank)[0], weights
