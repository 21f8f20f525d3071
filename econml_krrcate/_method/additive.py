"""Find an effect that is a sum of a few steps, bends and slopes in single columns.

No fixed kernel can match trees on a sharp step, since it must be as rough everywhere. This fits a
sum of single effects by variational Bayes, each averaged over its column, shape and location.
"""

from __future__ import annotations

import numpy as np

from ..kernels._learned import Additive, Warp, quantile_knots
from .evidence import WorkingModel

_KNOTS = 65
_EFFECTS = 6
_SWEEPS = 6
_VARIANCES = np.array([0.003, 0.02, 0.15, 1.0])[:, None]


def _hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix that interpolates linearly from the knots to the values."""
    position = np.interp(values, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(knots))), 0)


def _shapes(coded: np.ndarray) -> list[np.ndarray]:
    """Slope, steps and bends, as their values at knots whose smooth coding is given."""
    count = len(coded)
    steps = np.tri(count, count - 1, -1)
    from_each_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    offsets = coded[:, None] - coded[from_each_end % 4 == 2]
    bends = np.hstack([offsets.clip(0), -offsets.clip(None, 0)])
    return [shapes for shapes in (coded[:, None], steps, bends) if shapes.size]


def _single_effects(
    design: np.ndarray, response: np.ndarray, log_prior: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Return the mean coefficients, their gain in log likelihood, and the cost of the search."""
    shrinkage = _VARIANCES / (1 + _VARIANCES * (design**2).sum(axis=0))
    base = np.log(shrinkage / _VARIANCES) / 2 + log_prior - np.log(len(_VARIANCES))
    coefficients, fits = np.zeros((_EFFECTS, design.shape[1])), np.zeros((_EFFECTS, len(design)))
    costs, residual = np.zeros(_EFFECTS), response.copy()
    for _ in range(_SWEEPS):
        for k in range(_EFFECTS):
            residual += fits[k]
            signal = residual @ design
            # Every effect but the first is absent with probability one half.
            odds = base + shrinkage * signal**2 / 2 - (np.log(2) if k else 0)
            peak = odds.max()
            chances = np.exp(odds - peak)
            total = np.logaddexp(peak + np.log(chances.sum()), -np.log(2) if k else -np.inf)
            coefficients[k] = np.exp(peak - total) * (chances * shrinkage).sum(axis=0) * signal
            fits[k] = design @ coefficients[k]
            costs[k] = residual @ fits[k] - fits[k] @ fits[k] / 2 - total
            residual -= fits[k]
    return coefficients.sum(axis=0), (response @ response - residual @ residual) / 2, costs.sum()


def find_additive(model: WorkingModel, warp: Warp, n_columns: int) -> tuple[Additive, float, float]:
    """Search the warp's columns, which were picked from ``n_columns``; return as above."""
    knots, shapes, designs, log_prior = [], [], [], []
    for j, column in enumerate(warp.columns):
        points = quantile_knots(model.rows.z[:, column], _KNOTS)
        probe = np.zeros((len(points), column + 1))
        probe[:, column] = points
        kinds = _shapes(warp.keep(np.arange(len(warp.columns)) == j).smooth(probe)[:, 0])
        hats, values = _hats(model.rows.z[:, column], points), np.hstack(kinds)
        share = hats.mean(axis=0)
        values = values - share @ values
        values /= np.sqrt(share @ values**2).clip(0.2)
        knots.append(points)
        shapes.append(values)
        designs.append(model.design(hats) @ values)
        log_prior += [np.full(k.shape[1], -np.log(3 * n_columns * k.shape[1])) for k in kinds]
    fitted, gain, cost = _single_effects(
        np.hstack(designs), model.response, np.concatenate(log_prior)
    )
    parts = np.split(fitted, np.cumsum([values.shape[1] for values in shapes])[:-1])
    curves = [values @ part for values, part in zip(shapes, parts, strict=True)]
    return Additive(warp.columns, knots, curves), gain, cost
