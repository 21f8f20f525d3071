"""The effect at x for those whom the offer moves, and its error.

The third fit's curve g(x) is typical (tau(x) - b), as :mod:`.remainder` explains. So

    tau(x) = LATE + F(x) (g(x) - its average) / typical.

F is 1 unless the uptake is below the floor of q. There the rows say little of the effect: F falls
to 0 with the uptake, and the effect's whole spread becomes error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import norm

from .._inference.bands import Spread
from .._interface import reports
from .._model.fitting import Fit
from .._model.prediction import Query
from .ratio import Ratio
from .remainder import Remainder

_LEAST_FLOOR = 0.25  # dividing by less would let a few rows' noise lead the third fit's search
# Where no one is moved, an effect may lie this many of the curve's errors beyond its spread.
_UNSEEN_ERRORS = 3.0


def at_reference(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The curve on the model's sample of X, and the variance of its error there."""
    model, scale = fit.model, fit.schema.outcome.scale
    found = model.loadings(model.reference, np.full((len(model.reference), 1), scale))
    return model.effects(model.reference)[:, 0] * scale, (found.shared**2).sum(axis=1) + found.own


def _mean_squares(fit: Fit, centre: float) -> np.ndarray:
    """Of the curve about the centre, and of its error."""
    effects, variances = at_reference(fit)
    squares = [(effects - centre) ** 2, variances]
    return np.average(squares, axis=1, weights=fit.model.reference_weight)


def _average(fit: Fit) -> float:
    return float(reports.average_values(fit, "ate")[0])


def plan_remainder(uptake: Fit, slope: float) -> Remainder:
    """The typical uptake is its root mean square, and the floor is at least its error."""
    signal, noise = np.sqrt(_mean_squares(uptake, 0.0))
    size = max(signal, noise)
    return Remainder(
        slope, float(np.copysign(size, _average(uptake))), max(_LEAST_FLOOR, noise / size)
    )


@dataclass(frozen=True)
class LateCurve:
    """``unseen`` is the error of an effect where no one is moved, and ``bound`` clips effects."""

    third: Fit
    uptake: Fit
    remainder: Remainder
    late: Ratio
    unseen: float
    bound: float

    @classmethod
    def of(
        cls, third: Fit, uptake: Fit, remainder: Remainder, late: Ratio, bound: float
    ) -> LateCurve:
        signal, noise = _mean_squares(third, _average(third))
        unseen = np.sqrt(signal + _UNSEEN_ERRORS**2 * noise) / abs(remainder.typical)
        return cls(third, uptake, remainder, late, float(unseen), bound)

    @property
    def is_perfect(self) -> bool:
        """Whether everyone complies, so that the uptake is known."""
        return not self.late.bottom_variance

    def trust(self, p: np.ndarray) -> np.ndarray:
        """F, from the fitted uptake."""
        own = self.remainder
        return np.ones(p.shape) if self.is_perfect else (p / own.typical / own.floor).clip(0, 1)

    def departure(self, p: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The effect less the LATE, from the two fitted curves."""
        return self.trust(p) * (g - _average(self.third)) / self.remainder.typical


@dataclass(frozen=True)
class Errors:
    """``spread`` is the whole error, of which the LATE's own is a part; ``steps`` is T1 - T0."""

    point: np.ndarray
    spread: Spread
    late: Ratio
    steps: np.ndarray

    def ends(
        self, point: np.ndarray, margin: np.ndarray, steps: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """point -+ margin, but the LATE's part reaches as far as its own interval does."""
        low, high = self.late.interval(alpha)
        if np.isinf(low):
            reach = np.where(steps == 0, 0, np.inf)
            return np.nan_to_num(point) - reach, np.nan_to_num(point) + reach
        rest = margin**2 - (norm.isf(alpha / 2) * self.late.stderr * steps) ** 2
        down, up = np.sort([(end - self.late.point) * steps for end in (low, high)], axis=0)
        return point - np.sqrt((rest + down**2).clip(0)), point + np.sqrt((rest + up**2).clip(0))


@dataclass(frozen=True)
class LateQuery:
    """Rows to predict at, in compact form, which all the fits share."""

    curve: LateCurve
    compact: np.ndarray
    n_jobs: int | None

    def __len__(self) -> int:
        return len(self.compact)

    def _of(self, fit: Fit) -> Query:
        return Query(fit, self.compact, self.n_jobs)

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The uptake, and the effect less the LATE, each of shape (rows,)."""
        p, g = (self._of(fit).effects()[:, 0] for fit in (self.curve.uptake, self.curve.third))
        return p, self.curve.departure(p, g)

    def effects(self) -> np.ndarray:
        """Of one unit of T: shape (rows, 1)."""
        bound = self.curve.bound
        return np.clip(self.curve.late.point + self._parts[1], -bound, bound)[:, None]

    def errors(self, steps: np.ndarray, uniform: bool = False) -> Errors:
        """For the effects of ``steps`` units of T, of shape (rows,).

        With h for the effect less the LATE, the variance is

            (var g + h^2 var p / q^2) / typical^2 + ((1 - F^2) unseen)^2.

        The first part holds the LATE's own error, or else the rest of that is added.
        """
        (p, h), curve, late = self._parts, self.curve, self.curve.late
        factors = steps / curve.remainder.typical
        of_g = self._of(curve.third).spread(factors[:, None], uniform)
        leverage = factors * h / curve.remainder.q(p) * (not curve.is_perfect)
        of_p = self._of(curve.uptake).spread(leverage[:, None])
        unseen = steps * (1 - curve.trust(p) ** 2) * curve.unseen
        held = reports.average_stderrs(curve.third, "ate")[0] / curve.remainder.typical
        lacking = np.clip(late.stderr**2 - held**2, 0, None)
        of_mean = of_g.mean**2 + of_p.mean**2 + unseen.mean() ** 2 + lacking * steps.mean() ** 2
        rows = of_g.rows**2 + of_p.rows**2 + unseen**2 + lacking * steps**2
        spread = replace(of_g, rows=np.sqrt(rows), mean=float(np.sqrt(of_mean)))
        return Errors(self.effects()[:, 0] * steps, spread, late, steps)
