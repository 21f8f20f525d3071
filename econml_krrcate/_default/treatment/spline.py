"""A treatment score as features for the nuisances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._solver.study import Study
from ..search.surface import Part, curves_in
from .score import Score

_KNOT_POWER, _MOST_KNOT_PAIRS = 0.25, 7  # the bends grow in number as this power of the rows
_SCORE_TAIL = 0.001  # beyond this quantile the score's terms are flat


@dataclass(frozen=True)
class Spline:
    """A line and bends in a score, all in units of its standard deviation."""

    score: Score
    centre: float
    scale: float
    ends: np.ndarray
    knots: np.ndarray

    @classmethod
    def of(cls, score: Score, study: Study) -> Spline:
        values = score.held_out(study.sample)
        pairs = min(int(study.n_clusters**_KNOT_POWER / 2), _MOST_KNOT_PAIRS)
        centre, scale = float(np.median(values)), float(values.std()) or 1.0
        values = (values - centre) / scale
        knots = np.unique(np.quantile(values, np.linspace(0, 1, 2 * pairs + 3)[1:-1]).round(9))
        return cls(score, centre, scale, np.quantile(values, [_SCORE_TAIL, 1 - _SCORE_TAIL]), knots)

    def features(self, scores: np.ndarray) -> np.ndarray:
        """Shape (rows, 1 + knots). Bends point outwards, so the arms' order is immaterial."""
        s = ((scores - self.centre) / self.scale).clip(*self.ends)[:, None]
        return np.hstack([s, (np.abs(s - self.knots) + np.sign(self.knots) * (s - self.knots)) / 2])

    def as_part(self, column: int) -> Part:
        """The same features, of a column that holds the score; together of about unit size."""
        knots = np.unique(np.append(self.ends, self.knots)) * self.scale + self.centre
        return Part(curves_in(column, knots, self.features(knots)))

    def diagonals(self, line: tuple[float, float], bend: tuple[float, float]) -> np.ndarray:
        """A score whose log odds hardly vary can hardly confound, so its terms are shrunk more."""
        diagonals = np.array([line, *[bend] * len(self.knots)])
        return diagonals / ([1, min(self.scale**2, 1)] if self.score.surface else 1)
