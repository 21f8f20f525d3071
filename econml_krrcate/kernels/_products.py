"""A kernel of finitely many terms, each a product of curves in columns or indices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._base import Memo, OfFeatures, once
from ._compiled.loops import compiled
from ._compiled.terms import as_compiled
from ._learned import interpolate

# The first two factors of any product kernel: the number 1, and its base.
ONE, BASE, FIRST_CURVE = 0, 1, 2


@compiled
def _multiply(
    places: np.ndarray,
    grids: np.ndarray,
    table: np.ndarray,
    base: np.ndarray,
    members: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """Return shape (terms, rows). ``places`` are fractional positions among each grid's knots."""
    out = np.empty((len(scales), len(base)))
    for t in range(len(out)):
        term = out[t]
        term[:] = scales[t]
        for member in members[t]:
            if member == BASE:
                term *= base
            elif member != ONE:
                values, place = table[member - FIRST_CURVE], places[grids[member - FIRST_CURVE]]
                for i in range(len(term)):
                    k = int(place[i])
                    term[i] *= values[k] + (place[i] - k) * (values[k + 1] - values[k])
    return out


@dataclass(frozen=True, repr=False)
class Products(OfFeatures):
    """k = sum_t g_t(x) g_t(x'), with g_t = scales_t times the product of the factors members_t.

    ``members`` has shape (terms, order). The curves are piecewise linear, and flat past their ends.
    The curve column -1 - k stands for the index x . indices[k], over the first columns of x.
    """

    curve_columns: np.ndarray
    knots: list[np.ndarray]
    values: list[np.ndarray]
    members: np.ndarray
    scales: np.ndarray
    base: LogLinear | None = None
    indices: np.ndarray | None = None

    @cached_property
    def _tables(self) -> tuple[np.ndarray, list[np.ndarray], np.ndarray, np.ndarray]:
        """The distinct grids' columns and knots, each curve's grid, and its padded values.

        Curves on one grid share the search for a row's place, which is most of the work.
        """
        keys = [
            (int(j), knots.tobytes())
            for j, knots in zip(self.curve_columns, self.knots, strict=True)
        ]
        first = [keys.index(key) for key in dict.fromkeys(keys)]
        grids = np.array([first.index(keys.index(key)) for key in keys], np.int64)
        table = np.zeros((len(keys), max(map(len, self.values), default=0) + 1))
        for row, values in zip(table, self.values, strict=True):
            row[: len(values)] = values
        return self.curve_columns[first], [self.knots[k] for k in first], grids, table

    def features(self, rows: np.ndarray) -> np.ndarray:
        """Return g, of shape (rows, terms)."""
        columns, knots, grids, table = self._tables
        inputs = rows
        if self.indices is not None:
            inputs = np.hstack([rows, rows[:, : self.indices.shape[1]] @ self.indices[::-1].T])
        places = interpolate(
            inputs, columns, knots, [np.arange(len(own), dtype=float) for own in knots]
        )
        base = self.base(rows) if self.base else np.ones(len(rows))
        members = np.array(self.members, np.int64)
        return _multiply(
            as_compiled(places.T), grids, table, base, members, as_compiled(self.scales)
        ).T

    @cached_property
    def at_ends(self) -> np.ndarray:
        """The features of one column where that is 0 and 1, of shape (2, terms)."""
        return self.features(np.array([[0.0], [1.0]]))

    def _at(self, rows: np.ndarray, memo: Memo) -> np.ndarray:
        return once(memo, id(self), lambda: self.features(rows))


@dataclass(frozen=True)
class LogLinear:
    """exp(intercept + the sum of the terms), with the exponent kept within [low, high]."""

    terms: Products
    intercept: float
    low: float
    high: float

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        exponent = self.intercept + self.terms.features(rows).sum(axis=1)
        return np.exp(exponent.clip(self.low, self.high))
