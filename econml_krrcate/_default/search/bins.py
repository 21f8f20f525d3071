"""Columns cut into bins, and sums by bin."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...kernels._base import Memo
from ...kernels._compiled.loops import compiled

BINS = 64  # enough to tell shapes apart; steps are then placed on the raw values
# Quantiles at the edges. The tails are cut finely, as a curve can change fast there.
_TAIL = np.array([0.0, 0.001, 0.003, 0.008])
_EDGES = np.concatenate([_TAIL, np.linspace(0, 1, BINS - 7)[1:-1], 1 - _TAIL[::-1]])
_QUANTILE_ROWS = 20_000  # the sample is in random order, so its start gives the quantiles


@compiled
def _histograms(codes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    out = np.zeros((codes.shape[1], BINS, 2))
    for i in range(len(codes)):
        if second[i] != 0:
            row, a, b = codes[i], first[i], second[i]
            for j in range(len(row)):
                out[j, row[j], 0] += a
                out[j, row[j], 1] += b
    return out


@compiled
def _bin_column(values: np.ndarray, padded_edges: np.ndarray) -> np.ndarray:
    """``searchsorted``, with no branches to mispredict."""
    out = np.empty(len(values), np.uint8)
    for i in range(len(values)):
        below, step = 0, BINS // 2
        while step:
            below += step * (padded_edges[below + step - 1] < values[i])
            step //= 2
        out[i] = below
    return out


@dataclass(frozen=True)
class Bins:
    """Some ``columns`` of z. Bin k of a column holds the values in (edges[k - 1], edges[k]].

    ``codes`` has shape (rows, columns). ``points`` and ``shares`` are each bin's mean value and
    share of the rows, of shape (columns, BINS).
    """

    z: np.ndarray
    columns: np.ndarray
    edges: list[np.ndarray]
    codes: np.ndarray
    points: np.ndarray
    shares: np.ndarray
    _sorted: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    curve_bases: Memo = field(default_factory=dict)

    @classmethod
    def of(cls, z: np.ndarray, columns: np.ndarray) -> Bins:
        codes, edges = np.empty((len(z), len(columns)), np.uint8), []
        points, shares = np.zeros((2, len(columns), BINS))
        for j, column in enumerate(columns):
            values = z[:, column].copy()
            # Edges are observed values, so rounding in the columns' scales cannot move a row.
            some = np.sort(values[:_QUANTILE_ROWS])
            own = np.unique(some[(np.ceil(_EDGES * len(some)).astype(int) - 1).clip(0)])
            edges.append(own[own < values.max()][: BINS - 1])
            padded = np.append(edges[-1], np.full(BINS - len(edges[-1]), values.max()))
            codes[:, j] = bins = _bin_column(values, padded)
            counts = np.bincount(bins, minlength=BINS)
            points[j] = np.bincount(bins, values, BINS) / counts.clip(1)
            shares[j] = counts / len(z)
        return cls(z, columns, edges, codes, points, shares)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean and standard deviation, by its bins."""
        mean = (self.shares * self.points).sum(axis=1)
        return mean, np.sqrt((self.shares * (self.points - mean[:, None]) ** 2).sum(axis=1))

    def keep(self, mask: np.ndarray) -> Bins:
        if mask.all():
            return self
        edges = [own for own, kept in zip(self.edges, mask, strict=True) if kept]
        codes = np.ascontiguousarray(self.codes[:, mask])
        parts = self.columns[mask], edges, codes, self.points[mask], self.shares[mask]
        return Bins(self.z, *parts, self._sorted)

    def first(self, count: int) -> Bins:
        """The same bins, of the first rows alone."""
        if count >= len(self.z):
            return self
        return replace(self, z=self.z[:count], codes=self.codes[:count], _sorted={})

    def sums(self, first: np.ndarray, second: np.ndarray, j: int | None = None) -> np.ndarray:
        """Add two values of each row by bin, in column j or in all: shape (2, columns, BINS).

        Rows whose second value is zero are skipped.
        """
        codes = self.codes if j is None else np.ascontiguousarray(self.codes[:, j : j + 1])
        return np.moveaxis(_histograms(codes, first, second), 2, 0)

    def sorted(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows' order by column j, and its values in that order."""
        column = int(self.columns[j])
        if column not in self._sorted:
            order = np.argsort(self.z[:, column].copy()).astype(np.int32)
            self._sorted[column] = order, self.z[order, column]
        return self._sorted[column]
