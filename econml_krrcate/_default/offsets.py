"""The part of the outcome that the shared terms take whole, so that kernels need not learn it.

Kernels see neither coded columns nor very many others, and would take their effects for noise.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._solver.ridge import gram, ridge_inverse
from .._solver.rows import Rows
from .balance import Balance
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


def _cells(rows: Rows, column: int) -> np.ndarray:
    return 2 * rows.z[:, column].astype(int) + rows.arm


def _cell_effects(rows: Rows, column: int, count: int) -> np.ndarray:
    """Shrunken means of y in each level and arm, less the arm's; the first is for no level."""
    cells, weight = _cells(rows, column), rows.weight
    y = rows.y - (np.bincount(rows.arm, weight * rows.y) / np.bincount(rows.arm, weight))[rows.arm]
    within = y - (np.bincount(cells, weight * y) / np.bincount(cells, weight).clip(1e-300))[cells]
    noise = weight @ within**2 / max(len(y) - len(np.unique(cells)), len(y) / 4)
    H = weight / (noise + _LEAST_NOISE)
    return weigh_levels(column, cells, 2 * count, H * y, H)[1].values


@dataclass(frozen=True)
class Offsets:
    """Slopes in some ``columns``, and coded columns' effects by level, with prior variances.

    ``cell_effects`` are what is left in each level and arm of X's coded columns.
    """

    columns: np.ndarray
    slopes: np.ndarray
    effects: dict[int, np.ndarray]
    variances: dict[int, float]
    cell_effects: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, balance: Balance, rows: Rows) -> Offsets:
        columns = balance.study.warp.columns[balance.columns & balance.is_wide]
        slopes = _slopes(rows.z[:, columns], rows) if len(columns) else np.zeros(0)
        linear = cls(columns, slopes, {}, {})
        levels = _level_effects(linear.remove(rows), dict(balance.study.context.coded))
        effects = {j: own for j, (own, _) in levels.items()}
        found = cls(columns, slopes, effects, {j: own for j, (_, own) in levels.items()})
        for j, count in balance.study.x_context.coded.items():
            cells = _cell_effects(found.remove_cells(found.remove(rows)), j, count)
            found = replace(found, cell_effects=found.cell_effects | {j: cells})
        return found

    def remove_cells(self, rows: Rows) -> Rows:
        """For learning the noise, which an effect that varies by level would inflate."""
        effects = sum(own[_cells(rows, j) + 1] for j, own in self.cell_effects.items())
        return replace(rows, y=rows.y - effects)

    def remove(self, rows: Rows) -> Rows:
        effects = sum(own[rows.z[:, j].astype(int) + 1] for j, own in self.effects.items())
        return replace(rows, y=rows.y - effects - rows.z[:, self.columns] @ self.slopes)
