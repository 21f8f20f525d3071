"""Which doses rows like a given one were given. Rows are alike if their expected doses are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from .default.curves import hat_weights, local_spread

NEAR = 0.25  # local standard deviations from a given dose, within which none is extrapolated
QUIET_POPULATION = 0.25  # the share of rows for which the population's curve may be, unremarked
_ROUNDING = 1e-9
_LEVELS = norm.cdf(np.linspace(-4, 4, 201))  # quantiles that lie well within NEAR of each other
_ROWS_PER_BIN, _MOST_BINS = 60, 20
_BINS_PER_SIGNAL = 12  # keeps a bin's width to a third or so of the doses' spread within it


@dataclass(frozen=True)
class Reach:
    """Bins of an index, cut at ``edges``, with their ``shares`` of the rows.

    ``gaps`` has shape (bins, knots): each knot less the nearest dose in the bin. So has
    ``spreads``, the local standard deviation of the bin's doses; before format 4, that of all doses
    stood for it. ``slopes`` are weights on h at the curve's own knots, that give Cov(h(T), T) /
    Var(T) in a bin, given X and W. They are interpolated between the bins' ``centres``.
    """

    edges: np.ndarray
    centres: np.ndarray
    shares: np.ndarray
    knots: np.ndarray
    gaps: np.ndarray
    slopes: np.ndarray
    spreads: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        index: np.ndarray,
        t: np.ndarray,
        excess: np.ndarray,
        weight: np.ndarray,
        knots: np.ndarray,
    ) -> Reach:
        """``excess`` is each dose t less its expected value."""
        wanted = _BINS_PER_SIGNAL * index.std() / max((t - index).std(), 1e-9)
        count = int(np.clip(min(wanted, len(t) / _ROWS_PER_BIN), 1, _MOST_BINS))
        edges = np.unique(np.quantile(index, np.arange(1, count) / count, method="lower"))
        edges = edges[edges < index.max()]
        bins, gaps, slopes, spreads = edges.searchsorted(index), [], [], []
        places = np.union1d(knots, np.quantile(t, _LEVELS, method="lower"))
        for own in (bins == k for k in range(len(edges) + 1)):
            given, w = np.unique(t[own]), weight[own]
            gaps.append(places - given[((given[1:] + given[:-1]) / 2).searchsorted(places)])
            spreads.append(local_spread(t[own], w, places - gaps[-1]))
            centred = w * (excess[own] - np.average(excess[own], weights=w))
            slopes.append(centred @ hat_weights(knots, t[own]) / w.sum())
        sizes, found = np.bincount(bins, weight), np.array(slopes)
        # A bin whose dose hardly varies borrows the others' weights.
        overall = sizes @ found / sizes.sum()
        found += (
            overall * _ROWS_PER_BIN / len(t) * (found @ knots <= 1e-3 * overall @ knots)[:, None]
        )
        found /= np.where(found @ knots != 0, found @ knots, 1)[:, None]
        centres = np.bincount(bins, weight * index) / sizes
        return cls(
            edges, centres, sizes / sizes.sum(), places, np.array(gaps), found, np.array(spreads)
        )

    def bins(self, index: np.ndarray) -> np.ndarray:
        # Rounding must not move a row whose index is an edge.
        return self.edges.searchsorted(index - _ROUNDING)

    def beyond(self, bins: np.ndarray, t: np.ndarray) -> np.ndarray:
        """How far, with its sign, each dose lies past those near a bin's: (rows, doses)."""
        knots = self.knots
        below = knots.searchsorted(t, "right").clip(1, len(knots) - 1) - 1
        # The nearest dose is that of the knot on one side or the other.
        left, right = (t - knots[k] + self.gaps[bins[:, None], k] for k in (below, below + 1))
        is_right = np.abs(left) >= np.abs(right)
        spread = 1.0 if self.spreads is None else self.spreads[bins[:, None], below + is_right]
        gap = np.where(is_right, right, left)
        return np.sign(gap) * (np.abs(gap) - NEAR * spread - _ROUNDING).clip(0)

    def of_population(self, t: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """The share of rows for which each dose is extrapolated, and their mean signed distance."""
        beyond = self.beyond(np.arange(len(self.shares)), t[None])
        shares = self.shares if shares is None else shares
        return np.array([shares @ (beyond != 0), shares @ beyond])
