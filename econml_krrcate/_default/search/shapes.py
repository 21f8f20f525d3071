"""The shapes that a factor can take in one column, and the evidence for each.

Every function takes each row's or bin's gradient G = sum w r and information H = sum w, for
residuals r in units of their noise. The log likelihood gained by a shape f is then
(G . f)^2 / (2 H . f^2), once f is centred.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ...kernels._base import once
from ...kernels._compiled.loops import compiled
from .bins import BINS, Bins

LINE, STEP, CURVE, LEVELS = "line", "step", "curve", "levels"
_LOG_KINDS = np.log(3)  # a line, a step and a curve are equally likely beforehand
_CURVE_COLUMNS = 3  # curves cost more to weigh, so only the columns with the best steps get one
_CURVE_HINT = 0.0  # a curve that is worth having shows as a step with at least these log odds
CURVE_BINS = 5  # fewer values than this are better left to steps
_WAVES = np.arange(1, 17)  # the cosines of a curve: more would outrun the bins
# A curve's spectrum falls off from one of these waves on: a smooth prior, and a wiggly one.
_CORNER_WAVES = np.array([1.5, 5.0])
# Prior variances of a curve, in units of the variance of one coefficient's estimate.
_STRENGTHS = 4.0 ** np.arange(2, 11)
_LEVEL_STRENGTHS = 2.0 ** np.arange(-6, 12, 0.5)  # likewise, of one level's estimate
_STEP_QUANTILES = np.array([1e-4, 0.005, 0.02, 0.07, 0.2, 0.35, 0.5])  # of its place, in each tail
_UNSURE = 1.2  # what not knowing a coefficient's scale costs, in log odds


@dataclass(frozen=True)
class Index:
    """A weighted sum of columns. ``turns`` are a line in each, as steep as its weight may err."""

    columns: np.ndarray
    weights: np.ndarray
    turns: list[Shape]

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return z.take(self.columns, axis=1) @ self.weights


@dataclass(frozen=True)
class Shape:
    """A piecewise linear function of one column or else of an ``index``, and its error.

    ``spread`` is its posterior standard deviation at the knots, from the place of a step or the
    noise in levels. For a curve, ``basis`` has shape (knots, features), and spans its prior.
    """

    column: int
    kind: str
    knots: np.ndarray
    values: np.ndarray
    spread: np.ndarray | None = None
    basis: np.ndarray | None = None
    index: Index | None = None

    @property
    def columns(self) -> list[int]:
        return self.index.columns.tolist() if self.index else [int(self.column)]

    @property
    def _left(self) -> np.ndarray:
        """Each level's posterior variance over its prior's, which the first knot has."""
        if self.kind != LEVELS or self.spread is None:
            return np.ones(1)
        return (self.spread / self.spread[0]) ** 2

    @property
    def occam(self) -> float:
        """What fitting effects by level costs, in log odds: -sum log(left) / 2."""
        return float(-np.log(self._left).sum() / 2)

    @property
    def freedom(self) -> float:
        """The degrees of freedom that levels take once least squares rescales them.

        For levels that keep s = 1 - left of their means, it is (sum s)^2 / sum s^2.
        """
        kept = 1 - self._left
        return float(kept.sum() ** 2 / max(kept @ kept, 1e-300))


@dataclass(frozen=True)
class Choice:
    """The best kind of shape in the ``place``-th binned column, with its log odds against none."""

    odds: float
    place: int
    kind: str


def log_mean_exp(values: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """Over the last axis. SciPy's version has an overhead that would outweigh a whole scan."""
    peak = values.max(axis=-1).clip(-1e300)
    return peak + np.log(np.exp(values - peak[..., None]).sum(axis=-1).clip(1e-300) / count)


def coefficient_odds(gain: np.ndarray) -> np.ndarray:
    """The log Bayes factor of one coefficient of unknown scale."""
    return gain - np.log1p(2 * gain) / 2 - _UNSURE


def _centred(G: np.ndarray, H: np.ndarray) -> np.ndarray:
    return G - H * G.sum(axis=-1, keepdims=True) / H.sum(axis=-1, keepdims=True).clip(1e-300)


def _curve_basis(bins: Bins, j: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the knots, and features at them of shape (priors, knots, features).

    The cosines are of a blend of the value and its rank, which suits skewed columns too.
    """
    count = len(bins.edges[j]) + 1
    x, share = bins.points[j, :count], bins.shares[j, :count]
    rank = share.cumsum() - share / 2
    u = ((x - x[0]) / (x[-1] - x[0]) + rank) / 2
    z = (x - share @ x) / np.sqrt(share @ (x - share @ x) ** 2)
    square = z**2 / np.sqrt(share @ z**4)
    features = np.column_stack([np.cos(np.pi * np.outer(u, _WAVES)), z, square])
    spectra = 1 / (1 + (_WAVES / _CORNER_WAVES[:, None]) ** 4)
    scales = np.sqrt(np.column_stack([spectra, np.full((len(spectra), 2), 0.5)]))
    return x, features * scales[:, None]


def weigh_curve(bins: Bins, j: int, G: np.ndarray, H: np.ndarray) -> tuple[float, Shape]:
    """A Gaussian process in one column, averaged over its roughness and amplitude."""
    knots, bases = once(bins.curve_bases, j, lambda: _curve_basis(bins, j))
    G, H = G[: len(knots)], H[: len(knots)]
    bases = bases - (H @ bases)[:, None] / H.sum()
    values, vectors = np.linalg.eigh(bases.transpose(0, 2, 1) @ (H[:, None] * bases))
    rotated, values = bases @ vectors, values.clip(0)
    signal = G @ rotated
    variances = _STRENGTHS / values.sum(axis=1, keepdims=True).clip(1e-300)
    strength = variances[:, :, None] * values[:, None]
    shrunk = variances[:, :, None] / (1 + strength) * signal[:, None]
    factors = (shrunk * signal[:, None] - np.log1p(strength)).sum(axis=2) / 2
    prior, amplitude = np.unravel_index(factors.argmax(), factors.shape)
    mean, basis = rotated[prior] @ shrunk[prior, amplitude], bases[prior]
    shape = Shape(
        bins.columns[j], CURVE, knots, mean, basis=basis * np.sqrt(variances[prior, amplitude])
    )
    return float(log_mean_exp(factors.ravel(), factors.size)), shape


def choose(bins: Bins, sums: np.ndarray, places: np.ndarray, least_information: float) -> Choice:
    """The likeliest shape in any of the columns ``places``, whose ``sums`` by bin are G and H."""
    G, H = _centred(*sums), sums[1]
    total = H.sum(axis=1, keepdims=True).clip(1e-300)
    x = bins.points[places] - (H * bins.points[places]).sum(axis=1, keepdims=True) / total
    line = coefficient_odds((G * x).sum(axis=1) ** 2 / 2 / (H * x**2).sum(axis=1).clip(1e-12))
    below = H.cumsum(axis=1)
    information = below * (1 - below / total)
    usable = (information > least_information) & (bins.shares[places] > 0)
    gains = G.cumsum(axis=1) ** 2 / 2 / np.where(usable, information, np.inf)
    cuts = usable.sum(axis=1)
    step = log_mean_exp(np.where(usable, coefficient_odds(gains), -np.inf), cuts.clip(1))
    line[cuts < 2], curve = -np.inf, np.full(len(places), -np.inf)
    for k in np.argsort(-step, kind="stable")[:_CURVE_COLUMNS]:
        if cuts[k] >= CURVE_BINS and step[k] > _CURVE_HINT:
            curve[k] = weigh_curve(bins, places[k], G[k], H[k])[0]
    odds = np.array([line, step, curve]) - _LOG_KINDS * (cuts > 1)
    kind, k = np.unravel_index(odds.argmax(), odds.shape)
    return Choice(float(odds[kind, k]), int(places[k]), (LINE, STEP, CURVE)[kind])


@compiled
def _step_gains(
    order: np.ndarray, values: np.ndarray, G: np.ndarray, H: np.ndarray, least: float
) -> np.ndarray:
    """The gain from a step after each sorted row, or -1 where there can be none."""
    total, mean = H.sum(), G.sum() / H.sum()
    gains, signal, below = np.full(len(order), -1.0), 0.0, 0.0
    for k in range(len(order) - 1):
        signal += G[order[k]] - mean * H[order[k]]
        below += H[order[k]]
        information = below * (1 - below / total)
        if information > least and values[k] < values[k + 1]:
            gains[k] = signal * signal / (2 * information)
    return gains


def _place_step(bins: Bins, j: int, G: np.ndarray, H: np.ndarray, least: float) -> Shape:
    """The posterior mean of a step from 0 to 1, which is the chance that its cut lies below x."""
    order, values = bins.sorted(j)
    gains = _step_gains(order, values, G, H, least / 2)
    likely = np.flatnonzero(gains >= max(gains.max() + 2 * np.log(_STEP_QUANTILES[0]), 0))
    chances = softmax(gains[likely]).cumsum()
    at = np.unique(chances.searchsorted(np.append(_STEP_QUANTILES, 1 - _STEP_QUANTILES)))
    cuts = likely[at]
    knots, first = np.unique(np.append(values[cuts], values[cuts + 1]), return_index=True)
    height = np.append(np.append(0, chances)[at], chances[at])[first]
    height = (height - height[0]) / (height[-1] - height[0])
    return Shape(bins.columns[j], STEP, knots, height, np.sqrt((height * (1 - height)).clip(0)))


def fit_shape(bins: Bins, choice: Choice, G: np.ndarray, H: np.ndarray, least: float) -> Shape:
    """Fit the chosen shape, from each row's G and H."""
    j, count = choice.place, len(bins.edges[choice.place]) + 1
    if choice.kind == STEP:
        return _place_step(bins, j, G, H, least)
    if choice.kind == LINE:
        ends = bins.points[j, [0, count - 1]]
        return Shape(bins.columns[j], LINE, ends, ends - bins.shares[j] @ bins.points[j])
    sums = bins.sums(G, H, j).reshape(2, BINS)
    return weigh_curve(bins, j, _centred(*sums), sums[1])[1]


def weigh_levels(
    column: int, codes: np.ndarray, count: int, G: np.ndarray, H: np.ndarray
) -> tuple[float, Shape]:
    """Independent normal effects by level: their log odds, and their posterior.

    The first knot is for the code -1, a level not seen in training.
    """
    G, H = (np.bincount(codes.astype(int) + 1, own, count + 1) for own in (G, H))
    G = _centred(G, H)
    variances = _LEVEL_STRENGTHS[:, None] * count / H.sum()
    factors = (variances / (1 + variances * H) * G**2 - np.log1p(variances * H)).sum(axis=1) / 2
    variance = float(variances[factors.argmax(), 0])
    posterior = variance / (1 + variance * H)
    shape = Shape(column, LEVELS, np.arange(-1.0, count), posterior * G, np.sqrt(posterior))
    return float(log_mean_exp(factors, len(factors))), shape
