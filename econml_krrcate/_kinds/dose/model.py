"""A fitted response: plain data, in standard units. Its size does not grow with the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._default.effect.linked import Completion
from ..._default.search.links import Link
from ..._default.search.surface import Part, Points, Surface
from ..._inference.bands import Loadings
from ..._model.model import Move
from ..._solver.basis import Expansion
from ..._solver.mixed import indicators
from ..._solver.ridge import covariance_root
from ...kernels import Kernel
from ...kernels._base import Memo
from ...kernels._products import Products
from .averages import Adjustment, Estimates
from .default.curves import Doses, hat_weights
from .default.sections import Sections
from .reach import QUIET_POPULATION, Reach


@dataclass(frozen=True)
class StageOne:
    """Stage one's ``coefficients``: of the tangent, the parts ``beside`` it, and the levels."""

    surface: Surface
    beside: list[Part]
    coded: dict[int, int]
    coefficients: np.ndarray

    def at(self, points: Points, doses: np.ndarray) -> np.ndarray:
        """Of shape (rows, J), for doses of shape (rows or 1, J)."""
        size, codes = self.surface.size, points.z[:, list(self.coded)]
        *of_parts, of_levels = np.split(
            self.coefficients[size:], np.cumsum([own.size for own in self.beside], dtype=int)
        )
        values = Sections(self.surface, points, doses).times(self.coefficients[:size])
        values += Sections(Surface(Link(), self.beside, of_parts), points, doses).mean()
        return values + (indicators(codes, list(self.coded.values())) @ of_levels)[:, None]


@dataclass(frozen=True)
class Remainder:
    """What the structures may have missed: a function of X, times the features ``across``.

    Its prior has the ``features``. What the rows leave of it has (features - mean) @ ``turn``.
    """

    features: Expansion
    mean: np.ndarray
    turn: np.ndarray
    across: Products

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those, and the variance of each row that no feature holds."""
        values = self.features(x)
        left = self.features.kernel._diagonal(x) - (values**2).sum(axis=1)
        return (values - self.mean) @ self.turn, left.clip(0)


@dataclass(frozen=True)
class Errors:
    """Stage one's coefficients for the ``surface``'s tangent, and a ``root`` of their covariance.

    The diagonal of ``spread``, times ``by``, is what the places of steps leave.
    """

    surface: Surface
    coefficients: np.ndarray
    root: np.ndarray
    remainder: Remainder | None
    spread: Kernel | None
    by: Products


@dataclass(frozen=True)
class DoseModel:
    """The response is the sum of the ``surfaces``' means, each times its one of the ``factors``.

    ``curve`` is the population's at the knots. ``reach`` goes by X and W, and ``x_reach`` by X
    alone. ``steepness`` is the error of a slope where no row has been. ``line_shift`` is what W
    adds to a best line, by changing both the slope and the spread of the doses.
    """

    doses: Doses
    completion: Completion
    surfaces: list[Surface]
    factors: list[float]
    errors: Errors
    adjustment: Adjustment
    curve: Estimates
    slope: Estimates
    linearity_pvalue: float
    heterogeneity_pvalue: float
    reach: Reach
    x_reach: Reach
    steepness: float
    unexplained_share: float
    selection: dict[str, Any]
    reference: np.ndarray
    reference_weight: np.ndarray
    x_varies: bool
    doubts: list[str]
    stage_one: StageOne | None = None
    line_shift: float = 0.0

    has_errors, knows_chances = True, False

    @property
    def selections(self) -> list[dict[str, Any]]:
        return [self.selection]

    def unexplained_correlation(self, x: np.ndarray) -> float:
        return 0.0

    def outcomes(self, z: np.ndarray, move: Move) -> np.ndarray:
        if not self.stage_one:
            raise AttributeError(
                "This model was saved by a release that kept no outcomes for a dose: refit it."
            )
        doses, weights = self._resolved(z[:, :0], move)
        return (self.stage_one.at(self.completion.scored(z, {}), doses) * weights).sum(axis=1)

    def _points(self, x: np.ndarray) -> tuple[Points, np.ndarray]:
        """The rows with W at typical values, and their expected doses there."""
        points = self.completion.points(x, Memo())
        return points, points.z[:, -1] if self.completion.scores else np.zeros(len(x))

    def _resolved(self, index: np.ndarray, move: Move) -> tuple[np.ndarray, np.ndarray]:
        if move.doses is None:
            return self.doses.knots[None], hat_weights(
                self.x_reach.centres, index
            ) @ self.x_reach.slopes * move.weights
        return self.doses.continued(move.doses, move.weights)

    def _values(self, points: Points, doses: np.ndarray) -> np.ndarray:
        """Each row's response at the doses, up to a constant of its own: (rows, J)."""
        if not self.x_varies:  # then it is the population's, which is debiased
            values = np.interp(doses, self.doses.knots, self.curve.point)
            return np.broadcast_to(values, (len(points.z), doses.shape[1]))
        pairs = zip(self.surfaces, self.factors, strict=True)
        return np.sum(
            [factor * Sections(own, points, doses).mean() for own, factor in pairs], axis=0
        )

    def responses(self, x: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """At doses that all rows share, or NaN where rows like them had none near."""
        points, index = self._points(x)
        is_near = self.x_reach.beyond(self.x_reach.bins(index), doses[None]) == 0
        return np.where(is_near, self._values(points, doses[None]), np.nan)

    def _beyond(self, index: np.ndarray, move: Move) -> np.ndarray:
        if move.doses is None:
            return np.zeros((len(index), 1))
        if not self.x_varies:
            shares, distances = self.reach.of_population(move.doses.ravel())
            return np.broadcast_to(
                (distances * (shares > QUIET_POPULATION)).reshape(move.doses.shape),
                (len(index), move.doses.shape[1]),
            )
        return self.x_reach.beyond(self.x_reach.bins(index), move.doses)

    def extrapolates(self, x: np.ndarray, move: Move) -> np.ndarray:
        return np.abs(self._beyond(self._points(x)[1], move)).sum(axis=1) > 0

    def changes(self, x: np.ndarray, move: Move) -> np.ndarray:
        """With no doses, the move is along the best line through the doses of rows like x."""
        if not self.x_varies and move.doses is None:
            return np.full(len(x), self.slope.point[0] * move.weights.item())
        points, index = self._points(x)
        doses, weights = self._resolved(index, move)
        shift = self.line_shift * move.weights.item() if move.doses is None else 0.0
        return (self._values(points, doses) * weights).sum(axis=1) + shift

    def effects(self, x: np.ndarray) -> np.ndarray:
        """The response at each node, about its mean, weighted so that squares add up to a mean."""
        values = self._values(self._points(x)[0], self.doses.nodes[None])
        return (values - (values @ self.doses.chances)[:, None]) * np.sqrt(self.doses.chances)

    def loadings(self, x: np.ndarray, move: Move) -> Loadings:
        """Stage one's error, stage two's distance from stage one, and what neither could see."""
        points, index = self._points(x)
        doses, weights = self._resolved(index, move)
        far = self.steepness * (self._beyond(index, move) * move.weights).sum(axis=1)
        of_slope = (
            np.sqrt(self.slope.covariance[0, 0]) * move.weights[:, 0] * (move.doses is None)
            + 0 * far
        )
        if not self.x_varies:
            if move.doses is None:
                return Loadings(of_slope[:, None], 0 * far)
            shared = self.doses.on_knots(doses, weights) @ covariance_root(self.curve.covariance)
            return Loadings(
                np.column_stack([np.broadcast_to(shared, (len(x), shared.shape[1])), far]), 0 * far
            )
        own = self.errors
        features = Sections(own.surface, points, doses).by_row(weights)
        gap = (self._values(points, doses) * weights).sum(axis=1) - features @ own.coefficients
        weights = np.broadcast_to(weights, (len(x), doses.shape[1]))

        def moved(by: Products) -> np.ndarray:
            values = by.features(doses.reshape(-1, 1)).reshape(*doses.shape, -1)
            return (weights[:, None] @ values)[:, 0]

        missed = self.adjustment.missed * (weights * doses).sum(axis=1)
        shared, local = [features @ own.root, gap, far, missed], np.zeros(len(x))
        if own.remainder:
            across, (broad, left) = moved(own.remainder.across), own.remainder.at(x)
            shared += [broad * factor[:, None] for factor in across.T]
            local += left * (across**2).sum(axis=1)
        if own.spread:
            local += own.spread._diagonal(x) * (moved(own.by) ** 2).sum(axis=1)
        shared.append(of_slope * bool(self.line_shift))
        return Loadings(np.column_stack(shared), local, local + gap**2)
