"""The doses that were given, and features of the dose. All doses here are in standard units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from ...._default.search.surface import curves_in
from ....kernels import Kernel, Matern
from ....kernels._products import Products

_KNOTS = 36  # at quantiles, and as many again that are evenly spread
_NODES = 12  # other doses to switch to, besides any that more than one in as many rows share
_BENDS = 14  # a curve's features; later ones hold under a thousandth of its variance
_SQUEEZE = 1.5  # standard deviations from the median, past which distances shrink
# Matern's nu and length scale for a gentle curve and for a sharp one; and for one in the ranks.
_GENTLE, _SHARP, _RANKED = (2.5, 3.0), (2.5, 1.0), (1.5, 1.0)
_ROUNDING = 1e-12


def hat_weights(knots: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Linear interpolation between the knots, as a matrix of shape (doses, knots)."""
    place = np.interp(t, knots, np.arange(len(knots)))
    return (1 - np.abs(place[:, None] - np.arange(len(knots)))).clip(0)


def _quantiles(t: np.ndarray, weight: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(t)
    shares = np.cumsum(weight[order]) / weight.sum()
    return t[order][shares.searchsorted(levels - _ROUNDING).clip(max=len(t) - 1)]


def local_spread(t: np.ndarray, weight: np.ndarray, at: np.ndarray) -> np.ndarray:
    """How far the dose moves from each of ``at`` for one unit of its normal score.

    For normal doses that is their standard deviation. It is measured towards the side where the
    doses lie closer, so that neither a long tail nor a gap between price ranges counts.
    """
    values, index = np.unique(t, return_inverse=True)
    mass = np.bincount(index, weight) / weight.sum()
    scores = norm.ppf((mass.cumsum() - mass / 2).clip(_ROUNDING, 1 - _ROUNDING))
    own = np.interp(at, values, scores)
    # Near an end, the stretch turns inwards, as a few extreme rows measure nothing.
    starts = np.clip([own - 1, own], scores[0], max(scores[-1] - 1, scores[0]))
    return np.diff(np.interp([starts, starts + 1], scores, values), axis=0)[0].min(axis=0)


def _nodes(t: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, index = np.unique(t, return_inverse=True)
    mass = np.bincount(index, weight) / weight.sum()
    if len(values) <= 2 * _NODES:
        return values, mass
    common = mass > 1 / _NODES
    rest = _quantiles(values[~common], mass[~common], (np.arange(_NODES) + 0.5) / _NODES)
    nodes, index = np.unique(np.append(values[common], rest), return_inverse=True)
    shares = np.append(mass[common], np.full(_NODES, mass[~common].sum() / _NODES))
    return nodes, np.bincount(index, shares)


@dataclass(frozen=True)
class Doses:
    """Curves are piecewise linear between ``knots``, near which lie the shares ``mass`` of rows.

    ``nodes`` with their ``chances`` stand for the doses in a few values. Every feature has the
    mean 0 over those. ``percentiles`` are doses that were given, from the 0th to the 100th.
    ``spreads`` are the doses' local standard deviations at the knots; before format 4, all 1.
    """

    knots: np.ndarray
    mass: np.ndarray
    nodes: np.ndarray
    chances: np.ndarray
    percentiles: np.ndarray
    spreads: np.ndarray | None = None

    @classmethod
    def of(cls, t: np.ndarray, weight: np.ndarray) -> Doses:
        knots, (nodes, chances) = np.unique(t), _nodes(t, weight)
        percentiles = _quantiles(t, weight, np.linspace(0, 1, 101))
        if len(knots) > 2 * _KNOTS:
            low, high = np.arcsinh((knots[[0, -1]] - percentiles[50]) / _SQUEEZE)
            even = percentiles[50] + _SQUEEZE * np.sinh(np.linspace(low, high, _KNOTS)[1:-1])
            knots = np.unique(np.append(even, _quantiles(t, weight, np.linspace(0, 1, _KNOTS))))
        place = np.interp(t, knots, np.arange(len(knots)))
        below, size = place.astype(int), len(knots) + 1
        mass = np.bincount(below, weight * (1 + below - place), size)
        mass += np.bincount(below + 1, weight * (place - below), size)
        return cls(
            knots,
            mass[:-1] / mass.sum(),
            nodes,
            chances,
            percentiles,
            local_spread(t, weight, knots),
        )

    def spread_at(self, t: np.ndarray) -> np.ndarray:
        return np.ones(t.shape) if self.spreads is None else np.interp(t, self.knots, self.spreads)

    def chance_of(self, t: np.ndarray) -> np.ndarray:
        return (t[:, None] == self.nodes) @ self.chances

    def others(self, t: np.ndarray) -> np.ndarray:
        """The chance of each node among those that differ from a row's dose: (rows, nodes)."""
        chances = (t[:, None] != self.nodes) * self.chances
        return chances / chances.sum(axis=1, keepdims=True)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - self.chances @ hat_weights(self.knots, self.nodes) @ values

    def normalised(self, values: np.ndarray) -> np.ndarray:
        """Columns of values at the knots, centred, with variances that add up to 1."""
        values = self.centred(values.reshape(len(self.knots), -1))
        return values / (np.sqrt((self.mass @ values**2).sum()) or 1.0)

    def features(self, values: np.ndarray) -> Products:
        return curves_in(0, self.knots, self.normalised(values))

    def at_knots(self, features: Products) -> np.ndarray:
        return features.features(self.knots[:, None])

    def apart_from(self, values: np.ndarray, other: np.ndarray) -> np.ndarray:
        """What is left of the values' columns, after their regression on 1 and ``other``."""
        basis, root = np.column_stack([np.ones(len(other)), other]), np.sqrt(self.mass)[:, None]
        return values - basis @ np.linalg.lstsq(root * basis, root * values, rcond=None)[0]

    def root_of(self, kernel: Kernel, places: np.ndarray) -> np.ndarray:
        """R, of shape (knots, features), with R R' the kernel's matrix at the knots' places."""
        values, vectors = np.linalg.eigh(kernel._matrix(places[:, None], places[:, None]))
        kept = values > _ROUNDING * values[-1]
        return vectors[:, kept] * np.sqrt(values[kept])

    def leading(self, values: np.ndarray, count: int) -> np.ndarray:
        """The first principal components of some columns, over the doses."""
        values = self.centred(values)
        sizes, turns = np.linalg.eigh(values.T @ (self.mass[:, None] * values))
        kept = np.flatnonzero(sizes > _ROUNDING * max(sizes[-1], 1))[::-1][:count]
        found = values @ turns[:, kept]
        return found * np.sign(found[np.abs(found).argmax(axis=0), np.arange(len(kept))])

    def bends(self) -> dict[str, np.ndarray]:
        """For each kind of curve, features of what it adds to a line: (knots, features)."""
        squeezed = _SQUEEZE * np.arcsinh((self.knots - self.percentiles[50]) / _SQUEEZE)
        ranks = norm.ppf((np.cumsum(self.mass) - self.mass / 2).clip(1e-3, 1 - 1e-3))
        kinds = {
            "gentle curve": (_GENTLE, squeezed),
            "sharp curve": (_SHARP, squeezed),
            "curve in the ranks": (_RANKED, ranks),
        }
        found = {}
        for name, (shape, places) in kinds.items():
            spread = np.sqrt(self.mass @ (places - self.mass @ places) ** 2) or 1.0
            root = self.root_of(Matern(*shape), places / spread)
            bends = self.leading(self.apart_from(root, self.knots), _BENDS)
            # Rare extremes may leave a sample with two doses, and nothing to bend.
            found[name] = self.normalised(bends) if bends.size else np.zeros((len(places), 1))
        return found

    @property
    def all_bends(self) -> np.ndarray:
        return self.normalised(np.hstack(list(self.bends().values())))

    def on_knots(self, t: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """sum_j weights_j h(t_j) as weights on h(knots), of shape (rows or 1, knots)."""
        return (weights[:, None] @ hat_weights(self.knots, t.ravel()).reshape(*t.shape, -1))[:, 0]

    def continued(self, t: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rewrite sum_j weights_j h(t_j) so that, past the last knots, h follows its chord.

        Both have shape (rows or 1, doses). The chord runs over the middle nine tenths of the rows.
        """
        inside = t.clip(self.knots[0], self.knots[-1])
        if (inside == t).all():
            return t, weights
        ends = self.percentiles[[5, 95]]
        ends = ends if ends[1] > ends[0] else self.knots[[0, -1]]
        rise = (weights * (t - inside)).sum(axis=1, keepdims=True) / (ends[1] - ends[0])
        weights = np.broadcast_to(weights, (len(rise), t.shape[1]))
        return np.hstack([inside, np.tile(ends, (len(t), 1))]), np.hstack([weights, -rise, rise])
