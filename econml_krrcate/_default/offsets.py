"""The part of the outcome that the shared terms take whole, so that kernels need not learn it.

Kernels see neither coded columns nor very many others, and would take their effects for noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._solver.ridge import gram, ridge_inverse
from .._solver.rows import Rows
from .adjustment import Balance
from .search.shapes import weigh_levels

_SWEEPS = 4  # of backfitting, which has settled by then
_LEAST_NOISE = 1e-6  # of the outcome's variance


def _slopes(z: np.ndarray, rows: Rows) -> np.ndarray:
    """Least squares of y on the columns z and the arm; shape (columns,)."""
    spread = z.std(axis=0).clip(1e-300)
    features = np.column_stack([(z - z.mean(axis=0)) / spread, rows.arm, np.ones(len(z))])
    inverse = ridge_inverse(gram(features, rows.weight), 1.0)
    return (inverse @ (rows.weight * rows.y @ features))[:-2] / spread


def _level_effects(rows: Rows, coded: dict[int, int]) -> dict[int, tuple[np.ndarray, float]]:
    """Backfit y = arm + levels. Noise is judged within levels, and then the means are shrunk."""
    codes, weight = {j: rows.z[:, j].astype(int) for j in coded} | {-1: rows.arm}, rows.weight
    fitted, residual = {j: np.zeros(len(rows)) for j in codes}, rows.y.copy()
    for _ in range(_SWEEPS * bool(coded)):
        for j, own in codes.items():
            residual += fitted[j]
            means = np.bincount(own, weight * residual) / np.bincount(own, weight).clip(1e-300)
            fitted[j] = means[own]
            residual -= fitted[j]
    noise = weight @ residual**2 / max(len(rows) - sum(coded.values()), len(rows) / 4)
    H, found = weight / (noise + _LEAST_NOISE), {}
    for j, count in coded.items():
        _, shape, variance = weigh_levels(j, codes[j], count, H * (residual + fitted[j]), H)
        found[j] = shape.values, variance
    return found


@dataclass(frozen=True)
class Offsets:
    """Slopes in some ``columns``, and coded columns' effects by level, with prior variances."""

    columns: np.ndarray
    slopes: np.ndarray
    effects: dict[int, np.ndarray]
    variances: dict[int, float]

    @classmethod
    def of(cls, balance: Balance, rows: Rows) -> Offsets:
        columns = balance.study.warp.columns[balance.columns & balance.is_wide]
        slopes = _slopes(rows.z[:, columns], rows) if len(columns) else np.zeros(0)
        linear = cls(columns, slopes, {}, {})
        levels = _level_effects(linear.remove(rows), dict(balance.study.context.coded))
        effects = {j: own for j, (own, _) in levels.items()}
        return cls(columns, slopes, effects, {j: own for j, (_, own) in levels.items()})

    def remove(self, rows: Rows) -> Rows:
        effects = sum(own[rows.z[:, j].astype(int) + 1] for j, own in self.effects.items())
        return replace(rows, y=rows.y - effects - rows.z[:, self.columns] @ self.slopes)
