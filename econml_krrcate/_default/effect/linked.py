"""What a fit through a link says of the effect, as kernels on X in the outcome's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._solver.basis import Expansion
from ..._solver.study import Study
from ...kernels._base import Kernel, Memo, OfFeatures
from ...kernels._compiled.terms import Plain, Term
from ..search.surface import Points, Surface, spans_of
from ..treatment.score import Score
from ..treatment.spline import Spline

_LANDMARK_ROWS = 500  # enough to find one row that is far from the baseline's mean


@dataclass(frozen=True)
class Completion:
    """Makes a surface's columns of X alone: W is held at ``typical`` values, and scores follow."""

    typical: np.ndarray
    x_width: int
    scores: list[Score]

    @classmethod
    def of(cls, study: Study, splines: list[Spline]) -> Completion:
        return cls(np.median(study.pool, axis=0), study.x_width, [own.score for own in splines])

    def scored(self, z: np.ndarray, codings: Memo) -> Points:
        """Rows with their own W, and then their scores."""
        return Points(np.column_stack([z, *(score(z, codings) for score in self.scores)]), codings)

    def points(self, x: np.ndarray, memo: Memo) -> Points:
        if (key := ("completion", self.typical.tobytes(), len(self.scores))) not in memo:
            z = np.tile(self.typical, (len(x), 1))
            z[:, : self.x_width] = x[:, : self.x_width]
            memo[key] = self.scored(z, {})
        return memo[key]


@dataclass(frozen=True, repr=False)
class _FromSurface(OfFeatures):
    surface: Surface
    completion: Completion

    def features(self, points: Points) -> np.ndarray:
        raise NotImplementedError

    def _at(self, rows: np.ndarray, memo: Memo) -> np.ndarray:
        return self.features(self.completion.points(rows, memo))


@dataclass(frozen=True, repr=False)
class FittedBaseline(_FromSurface):
    """k = g(x) g(x'), for the surface's mean g less its ``centre``."""

    centre: float

    def features(self, points: Points) -> np.ndarray:
        return self.surface.mean(points, np.zeros(len(points.z)))[:, None] - self.centre

    @classmethod
    def as_features(cls, surface: Surface, completion: Completion, z: np.ndarray) -> Expansion:
        """g alone, by way of the one landmark at which it is largest among the rows z."""
        x = z[:_LANDMARK_ROWS, : completion.x_width]
        g = cls(surface, completion, 0.0)._at(x, {})[:, 0]
        far = np.abs(g - g.mean()).argmax()
        scale = 1 / (g[far] - g.mean()) if np.ptp(g) > 1e-9 else 0.0
        kernel = cls(surface, completion, float(g.mean()))
        return Expansion(kernel, x[[far]], np.array([[scale]]), np.zeros(1))


@dataclass(frozen=True, repr=False)
class LinkedEffect(_FromSurface):
    """k = h(x) h(x'), for the surface's effect h = mean(x, 1) - mean(x, 0)."""

    def features(self, points: Points) -> np.ndarray:
        surface = self.surface
        before, after = surface.link.mean(surface.in_arms(points)) + surface.in_arms(points, True)
        return (after - before)[:, None]


@dataclass(frozen=True, repr=False)
class LinkedError(_FromSurface):
    """k = J(x) R R' J(x')', for the effect's derivatives J and coefficients' covariance R R'."""

    root: np.ndarray

    def features(self, points: Points) -> np.ndarray:
        surface, total = self.surface, np.zeros((len(points.z), self.root.shape[1]))
        before, after = surface.link.slope(surface.in_arms(points))[:, :, None]
        for part, span in zip(surface.parts, spans_of(surface.parts), strict=True):
            values = points.times(part.features, part.scale * self.root[span])
            ends = part.by.at_ends[:, 0] if part.by else (1.0, 1.0)
            total += values * (after * ends[1] - before * ends[0])
        return total


@dataclass(frozen=True, repr=False)
class LinkedSlope(_FromSurface):
    """k = s(x) ``kernel``(x, x') s(x'), for the link's slope s between the arms."""

    kernel: Kernel

    def _scaled(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return A[:, -1:] * self.kernel._matrix(A[:, :-1], B[:, :-1]) * B[:, -1]

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        return [Plain(factor, self._scaled, np.hstack([rows, self._at(rows, memo)]))]

    def _diagonal(self, rows: np.ndarray) -> np.ndarray:
        return self.kernel._diagonal(rows) * super()._diagonal(rows)

    def features(self, points: Points) -> np.ndarray:
        return self.surface.link.slope(self.surface.in_arms(points)).mean(axis=0)[:, None]
