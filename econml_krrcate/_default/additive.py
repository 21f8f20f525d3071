"""Find an effect that is a sum of a few steps, bends and slopes in single columns.

No fixed kernel can match trees on a sharp step, since it must be as rough everywhere. This fits a
sum of single effects by variational Bayes, each averaged over its column, shape and location.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse

from ..kernels._learned import Additive, Warp, interpolate_values, quantile_knots
from .evidence import WorkingModel

_KNOTS = 65  # a sample of thousands cannot place a step more finely
_EFFECTS = 6  # more pieces than this are better left to a smooth kernel
_SWEEPS = 6  # of coordinate ascent, which has settled by then
_BEND_SPACING = 4  # in knots: neighbouring bends are almost the same function
_LEAST_SPREAD = 0.2  # so that a step near the edge does not get a huge prior height
# Prior variances of one piece over the rows, from barely visible to the whole outcome's.
_VARIANCES = np.array([0.003, 0.02, 0.15, 1.0])[:, None]


def _hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix that interpolates linearly from the knots to the values."""
    position = interpolate_values(values, knots, np.arange(len(knots)))
    below, rows = position.astype(int), np.arange(len(values))
    hats = np.zeros((len(values), len(knots) + 1))
    hats[rows, below], hats[rows, below + 1] = 1 - (position - below), position - below
    return hats[:, :-1]


def _shapes(coded: np.ndarray) -> list[np.ndarray]:
    """Slope, steps and bends, as their values at knots whose smooth coding is given."""
    count = len(coded)
    steps = np.tri(count, count - 1, -1)
    from_each_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    offsets = coded[:, None] - coded[from_each_end % _BEND_SPACING == _BEND_SPACING // 2]
    bends = np.hstack([offsets.clip(0), -offsets.clip(None, 0)])
    return [shapes for shapes in (coded[:, None], steps, bends) if shapes.size]


def _single_effects(
    design: np.ndarray, shapes: list[np.ndarray], response: np.ndarray, log_prior: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray], float, float]:
    """Return each column's mean curve and its spread, their gain in log likelihood, and their cost.

    The design has a column for each knot. The sweeps need only its Gram matrix.
    """
    gram, cross = design.T @ design, response @ design
    spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, shapes)]))]
    sizes = [(gram[own, own] @ s * s).sum(axis=0) for own, s in zip(spans, shapes, strict=True)]
    to_knots = sparse.csr_array(sparse.block_diag([sparse.coo_array(own) for own in shapes]))
    to_shapes, squared = to_knots.T, to_knots * to_knots
    shrinkage = _VARIANCES / (1 + _VARIANCES * np.concatenate(sizes))
    base = np.log(shrinkage / _VARIANCES) / 2 + log_prior - np.log(len(_VARIANCES))
    curves, explained, variances = np.zeros((3, _EFFECTS, len(gram)))
    costs, residual = np.zeros(_EFFECTS), cross.copy()
    for _ in range(_SWEEPS):
        for k in range(_EFFECTS):
            residual += explained[k]
            signal = to_shapes @ residual
            # Every effect but the first is absent with probability one half.
            odds = base + shrinkage * signal**2 / 2 - (np.log(2) if k else 0)
            peak = odds.max()
            chances = np.exp(odds - peak)
            total = np.logaddexp(peak + np.log(chances.sum()), -np.log(2) if k else -np.inf)
            coefficients = np.exp(peak - total) * (chances * shrinkage).sum(axis=0) * signal
            curves[k] = to_knots @ coefficients
            squares = np.exp(peak - total) * (chances * shrinkage**2).sum(axis=0) * signal**2
            variances[k] = squared @ squares - curves[k] ** 2
            explained[k] = gram @ curves[k]
            costs[k] = curves[k] @ (residual - explained[k] / 2) - total
            residual -= explained[k]
    fitted = curves.sum(axis=0)
    spread = np.sqrt(variances.sum(axis=0).clip(0))
    return (
        [fitted[own] for own in spans],
        [spread[own] for own in spans],
        fitted @ (cross + residual) / 2,
        costs.sum(),
    )


def find_additive(
    model: WorkingModel, warp: Warp, n_columns: int
) -> tuple[Additive, Additive, float, float]:
    """Search the warp's columns, which were picked from ``n_columns``; return as above."""
    knots, shapes, designs, log_prior = [], [], [], []
    for j, column in enumerate(warp.columns):
        points = quantile_knots(model.rows.z[:, column], _KNOTS)
        knot_rows = np.zeros((len(points), column + 1))
        knot_rows[:, column] = points
        kinds = _shapes(warp.keep(np.arange(len(warp.columns)) == j).smooth(knot_rows)[:, 0])
        hats, values = _hats(model.rows.z[:, column], points), np.hstack(kinds)
        share = hats.mean(axis=0)
        values = values - share @ values
        values /= np.sqrt(share @ values**2).clip(_LEAST_SPREAD)
        knots.append(points)
        shapes.append(values)
        designs.append(model.design(hats))
        log_prior += [np.full(k.shape[1], -np.log(3 * n_columns * k.shape[1])) for k in kinds]
    curves, spreads, gain, cost = _single_effects(
        np.hstack(designs), shapes, model.response, np.concatenate(log_prior)
    )
    return Additive(warp.columns, knots, curves), Additive(warp.columns, knots, spreads), gain, cost
