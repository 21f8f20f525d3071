"""The kernel families that the default learns. They are built already bound to encoded columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._base import Context, Kernel, Memo, once
from ._compiled.loops import interpolate_column
from ._compiled.terms import Term, as_compiled


@dataclass(frozen=True)
class Warp:
    """A smooth coding of columns, with softened tails. Two-valued ones are coded as -1 and 1.

    The last three fields are a coding by ranks, which only models of formats 1 and 2 have.
    """

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    many_valued: np.ndarray
    ranked_columns: np.ndarray
    knots: list[np.ndarray]
    ranks: list[np.ndarray]

    @classmethod
    def fit(cls, context: Context) -> Warp:
        columns = np.flatnonzero(context.high > context.low)
        values, low, high = context.sample[:, columns], context.low[columns], context.high[columns]
        many = ((values != low) & (values != high)).any(axis=0) & (np.ptp(values, axis=0) > 0)
        centre = np.where(many, values.mean(axis=0), (low + high) / 2)
        scale = np.where(many, values.std(axis=0), (high - low) / 2)
        return cls(columns, centre, scale, many, columns[:0], [], [])

    def smooth(self, rows: np.ndarray) -> np.ndarray:
        coded = rows.take(self.columns, axis=1)
        coded -= self.centre
        coded /= 3 * self.scale
        np.arcsinh(coded, out=coded, where=True if self.many_valued.all() else self.many_valued)
        coded *= 3
        return coded

    def shared_smooth(self, rows: np.ndarray, memo: Memo) -> np.ndarray:
        key = tuple(a.tobytes() for a in (self.columns, self.centre, self.scale, self.many_valued))
        return once(memo, key, lambda: self.smooth(rows))

    def keep(self, mask: np.ndarray) -> Warp:
        own = self.columns[mask], self.centre[mask], self.scale[mask], self.many_valued[mask]
        return Warp(*own, self.ranked_columns[:0], [], [])


def interpolate(
    rows: np.ndarray, columns: np.ndarray, knots: list[np.ndarray], values: list[np.ndarray]
) -> np.ndarray:
    out = np.empty((len(rows), len(columns)))
    rows = as_compiled(rows.take(columns, axis=1))
    for j in range(len(columns)):
        interpolate_column(out, rows, j, as_compiled(knots[j]), as_compiled(values[j]))
    return out


def interpolate_values(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``np.interp``, which itself overflows between knots that nearly touch."""
    return interpolate(x[:, None], np.zeros(1, int), [knots], [values])[:, 0]


@dataclass(frozen=True, repr=False)
class Warped(Kernel):
    """A kernel on the smooth coding of some columns, times a ``matrix`` or its diagonal."""

    kernel: Kernel
    warp: Warp
    matrix: np.ndarray | None = None

    def _view(self, rows: np.ndarray) -> np.ndarray:
        return self._projected(self.warp.smooth(rows))

    def _projected(self, coded: np.ndarray) -> np.ndarray:
        if self.matrix is None:
            return coded
        return coded * self.matrix if self.matrix.ndim == 1 else coded @ self.matrix

    def _settle(self, context: Context) -> Kernel:
        sample = self._view(context.sample[:300])  # plenty for a median distance
        inner = self.kernel._bind(Context.of_array(sample, np.ones(len(sample))))
        return Warped(inner, self.warp, self.matrix)

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        return self.kernel._terms(self._projected(self.warp.shared_smooth(rows, memo)), factor, {})

    def _diagonal(self, rows: np.ndarray) -> np.ndarray:
        return self.kernel._diagonal(self._view(rows))
