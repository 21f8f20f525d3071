"""A surface and its tangent at several doses for each row, for little more than the cost of one."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...._default.search.surface import Part, Points, Surface, by_part, spans_of
from ....kernels._base import Memo, once


class Sections:
    """``doses`` has shape (rows, J), or (1, J) if the rows share them.

    F(z, t) is the surface's tangent, as in :meth:`Surface.tangent`.
    """

    def __init__(self, surface: Surface, points: Points, doses: np.ndarray) -> None:
        self.surface, self.points, self.doses = surface, points, doses
        self._shape = len(points.z), doses.shape[1]
        self._held: Memo = {}

    def _factors(self, part: Part) -> np.ndarray:
        """The features of the dose, of shape (rows or 1, J, K)."""
        flat, by = self.doses.reshape(-1, 1), part.by
        values = once(self._held, id(by), lambda: by.features(flat) if by else np.ones_like(flat))
        return values.reshape(*self.doses.shape, -1)

    def _total(self, coefficients: list[np.ndarray], additive: bool) -> np.ndarray:
        total = np.zeros(self._shape)
        for part, b in zip(self.surface.parts, coefficients, strict=True):
            if part.additive == additive and b.any():
                factors = self._factors(part)
                own = self.points.times(
                    part.features, part.scale * b.reshape(factors.shape[2], -1).T
                )
                total += (
                    own @ factors[0].T
                    if len(factors) == 1
                    else np.einsum("ik,ijk->ij", own, factors)
                )
        return total

    @cached_property
    def _eta(self) -> np.ndarray:
        return self._total(self.surface.coefficients, False)

    @cached_property
    def _slope(self) -> np.ndarray | float:
        return self.surface.link.slope(self._eta) if self.surface.link.bends else 1.0

    @cached_property
    def _last(self) -> np.ndarray:
        return self.surface.link.mean(self._eta) - self._slope * self._eta

    def mean(self) -> np.ndarray:
        """Of shape (rows, J)."""
        return self.surface.link.mean(self._eta) + self._total(self.surface.coefficients, True)

    def times(self, c: np.ndarray) -> np.ndarray:
        """F(z_i, t_j) . c, of shape (rows, J)."""
        own = by_part(self.surface.parts, c)
        values = self._slope * self._total(own, False) + self._total(own, True)
        return values + c[self.surface.size - 1] * self._last if self.surface.link.bends else values

    def by_row(self, weights: np.ndarray) -> np.ndarray:
        """sum_j weights_ij F(z_i, t_ij), of shape (rows, features)."""
        weights, parts = np.broadcast_to(weights, self._shape), self.surface.parts
        out, sloped = np.empty((len(weights), self.surface.size), order="F"), weights * self._slope
        for part, span in zip(parts, spans_of(parts), strict=True):
            own, factors = weights if part.additive else sloped, self._factors(part)
            mixed = own @ factors[0] if len(factors) == 1 else np.einsum("ij,ijk->ik", own, factors)
            values = self.points(part.features)
            for k, factor in enumerate(part.scale * mixed.T):
                start = span.start + k * values.shape[1]
                np.multiply(values, factor[:, None], out=out[:, start : start + values.shape[1]])
        if self.surface.link.bends:
            out[:, -1] = (weights * self._last).sum(axis=1)
        return out

    def by_dose(self, weight: np.ndarray) -> np.ndarray:
        """sum_i weight_i F(z_i, t_j), of shape (features, J), for doses that the rows share."""
        plain, sums = weight[:, None], []
        sloped = plain * self._slope
        for part in self.surface.parts:
            own = self.points(part.features).T @ (plain if part.additive else sloped)
            sums += [part.scale * own * factor for factor in self._factors(part)[0].T]
        return np.vstack(sums + ([weight @ self._last] if self.surface.link.bends else []))
