"""Curves in an index, a weighted sum of columns, by projection pursuit (Friedman and Stuetzle).

Products of single columns can only approximate a function of a risk score. G and H are each row's
gradient and information, as in :mod:`shapes`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels._learned import interpolate_values
from .bins import Bins
from .shapes import CURVE, CURVE_BINS, LINE, Index, Shape, weigh_curve

_MOST_INDICES = 3  # more would hardly leave a simple function
_MOST_COLUMNS = 30  # of one index: each is a feature in every pass
_PURSUIT_ROWS = 20_000  # enough to find a direction; it is then refined on all rows
_TURNS = 3  # Gauss-Newton steps from a rough start
_MATERIAL_Z = 3.0  # a column whose weight is fewer standard errors from zero is left out
COLUMN_COST = _MATERIAL_Z**2 / 2  # in log odds
_TURN_ERRORS = 3.0  # a refit may move each weight by about this many of its standard errors


@dataclass(frozen=True)
class _Curve:
    """A fitted curve, with its log odds net of its columns, and the index at the rows."""

    odds: float
    shape: Shape
    u: np.ndarray

    def at(self) -> np.ndarray:
        return interpolate_values(self.u, self.shape.knots, self.shape.values)


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Indicators of one category are collinear, and columns may have any scales."""
    scale = 1 / np.sqrt(gram.diagonal().clip(1e-300))
    return (
        scale
        * np.linalg.inv(scale * gram * scale[:, None] + 1e-6 * np.eye(len(gram)))
        * scale[:, None]
    )


def _extended(values: Any) -> np.ndarray:
    """One more knot at each end, in line: a sum of columns has tails, but seldom outliers."""
    return np.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])


def _fit_curve(z: np.ndarray, index: Index, G: np.ndarray, H: np.ndarray) -> _Curve | None:
    u = index(z)
    bins = Bins.of(u[:, None], np.zeros(1, int))
    if len(bins.edges[0]) < CURVE_BINS:
        return None
    odds, shape = weigh_curve(bins, 0, *bins.sums(G - H * G.sum() / H.sum(), H, 0)[:, 0])
    knots, values, basis = (_extended(own) for own in (shape.knots, shape.values, shape.basis))
    shape = Shape(int(index.columns[0]), CURVE, knots, values, basis=basis, index=index)
    return _Curve(odds - COLUMN_COST * len(index.columns), shape, u)


def _turn(bins: Bins, curve: _Curve, G: np.ndarray, H: np.ndarray) -> Index | None:
    """One Gauss-Newton step: regress the residuals on g'(u) x, and keep the material columns."""
    shape, z, (mean, spread) = curve.shape, bins.z[: len(G)], bins.moments
    assert shape.index
    slope = interpolate_values(curve.u, shape.knots, np.gradient(shape.values, shape.knots))
    left = G - H * curve.at()
    left -= H * left.sum() / H.sum()
    pull = ((left * slope) @ z)[bins.columns] - (left @ slope) * mean
    pull = np.abs(pull) / (spread * np.sqrt(H @ slope**2)).clip(1e-300)
    pull[np.isin(bins.columns, shape.index.columns)] = np.inf
    places = np.sort(
        np.argsort(-pull, kind="stable")[: min((pull > _MATERIAL_Z).sum(), _MOST_COLUMNS)]
    )
    columns, old = bins.columns[places], np.zeros(len(places))
    old[np.isin(columns, shape.index.columns)] = shape.index.weights
    x = z.take(columns, axis=1) - mean[places]
    design = np.column_stack([slope[:, None] * x, slope, np.ones(len(x))])
    gram = design.T @ (H[:, None] * design)
    cross, kept = left @ design + gram[:, :-2] @ old, np.arange(len(gram))
    while len(kept) > 3:
        inverse = _inverse(gram[np.ix_(kept, kept)])
        weights, errors = (inverse @ cross[kept])[:-2], np.sqrt(inverse.diagonal()[:-2])
        if (strength := np.abs(weights) / errors).min() > _MATERIAL_Z:
            own = places[kept[:-2]]
            ends = np.array([bins.points[j, [0, len(bins.edges[j])]] for j in own])
            lines = [
                Shape(int(bins.columns[j]), LINE, x, _TURN_ERRORS * error * (x - mean[j]))
                for j, x, error in zip(own, ends, errors, strict=True)
            ]
            return Index(bins.columns[own], weights, lines)
        kept = np.delete(kept, strength.argmin())
    return None


def _refined(bins: Bins, curve: _Curve, G: np.ndarray, H: np.ndarray) -> _Curve | None:
    """The curve after a turn, or None if under two columns are material."""
    index = _turn(bins, curve, G, H)
    return _fit_curve(bins.z[: len(G)], index, G, H) if index else None


def refit_index(
    bins: Bins, index: Index, G: np.ndarray, H: np.ndarray, turns: bool
) -> Shape | None:
    """Fit the curve again, and with ``turns`` its direction, if that does no harm."""
    if not (curve := _fit_curve(bins.z, index, G, H)):
        return None
    turned = _refined(bins, curve, G, H) if turns else None
    return (turned if turned and turned.odds > curve.odds - COLUMN_COST else curve).shape


def _hessian_directions(x: np.ndarray, G: np.ndarray, H: np.ndarray) -> list[np.ndarray]:
    """The extreme eigenvectors of sum G x x' against sum H x x' (Li, 1992), for centred x."""
    values, vectors = np.linalg.eigh(x.T @ (H[:, None] * x))
    whitener = vectors[:, values > 1e-6 * values[-1]] / np.sqrt(values[values > 1e-6 * values[-1]])
    vectors = np.linalg.eigh(whitener.T @ (x.T @ (G[:, None] * x)) @ whitener)[1]
    return list((whitener @ vectors[:, [0, -1]]).T)


def pursue(bins: Bins, columns: list[int], G: np.ndarray, H: np.ndarray) -> list[Shape]:
    """Find indices, starting from some ``columns``, by what their curves add to a plane.

    A plane's own direction would blend those of several curves.
    """
    places = np.flatnonzero(np.isin(bins.columns, columns[:_MOST_COLUMNS]))
    if len(places) < 2:
        return []
    spread, found = bins.moments[1][places].clip(1e-300), list[Shape]()
    x = bins.z.take(bins.columns[places], axis=1) / spread
    x -= H @ x / H.sum()
    plane = _inverse(x.T @ (H[:, None] * x)) @ (G @ x)
    G = G - H * (x @ plane + G.sum() / H.sum())

    def along(direction: np.ndarray) -> Index:
        sign = np.sign(direction[np.abs(direction).argmax()])
        return Index(bins.columns[places], sign * direction / spread, [])

    z, x, left, weight = (own[:_PURSUIT_ROWS] for own in (bins.z, x, G, H))
    for _ in range(_MOST_INDICES):
        starts = map(along, (plane, *_hessian_directions(x, left, weight)))
        curves = [own for start in starts if (own := _fit_curve(z, start, left, weight))]
        curve = max(curves, key=lambda own: own.odds, default=None)
        for _ in range(_TURNS):
            curve = _refined(bins, curve, left, weight) if curve else None
        if not curve or curve.odds < 0:
            break
        found.append(curve.shape)
        left = left - weight * curve.at()
    # A bend too faint to show its own direction may lie along the plane's, which is paid for.
    bend = None if found else _fit_curve(bins.z, along(plane), G, H)
    return [bend.shape] if bend and bend.odds + COLUMN_COST * len(places) > 0 else found
