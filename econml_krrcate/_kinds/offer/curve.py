"""The effect at x for those whom the offer moves, and its error.

The third fit's curve g(x) is typical (tau(x) - b), as :mod:`.remainder` explains. So

    tau(x) = LATE + F(x) (g(x) - its average) / typical.

F is 1 unless the uptake is below the floor of q, which is its own error. There the rows say little
of the effect: F falls to 0 with the uptake, and the effect's whole spread becomes error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import norm

from ..._inference.bands import Spread
from ..._model.fitting import Fit
from ..._model.model import Move
from ..._model.prediction import Interval, Query
from ..arms.kind import Arms
from .remainder import Remainder

# Where no one is moved, an effect may lie this many of the curve's errors beyond its spread.
_UNSEEN_ERRORS = 3.0


def at_reference(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The curve on the model's sample of X, and the variance of its error there."""
    model, scale = fit.model, fit.schema.outcome.scale
    found = model.loadings(model.reference, Move(np.full((1, 1), scale)))
    return model.effects(model.reference)[:, 0] * scale, (found.shared**2).sum(axis=1) + found.own


def _mean_squares(fit: Fit, centre: float) -> np.ndarray:
    """Of the curve about the centre, and of its error."""
    effects, variances = at_reference(fit)
    squares = [(effects - centre) ** 2, variances]
    return np.average(squares, axis=1, weights=fit.model.reference_weight)


def plan_remainder(uptake: Arms, slope: float) -> Remainder:
    """The typical uptake is its root mean square, and the floor is its error."""
    signal, noise = np.sqrt(_mean_squares(uptake.fit, 0.0))
    size = max(signal, noise)
    return Remainder(
        slope, float(np.copysign(size, uptake.average(1, "ate").point)), float(noise / size)
    )


def unseen_error(third: Arms, remainder: Remainder) -> float:
    """Of an effect where no one is moved."""
    signal, noise = _mean_squares(third.fit, third.average(1, "ate").point)
    return float(np.sqrt(signal + _UNSEEN_ERRORS**2 * noise) / abs(remainder.typical))


@dataclass(frozen=True)
class LateQuery(Query):
    """Its fit is the third of the ``offer``'s, and its move's weights are T1 - T0."""

    offer: Any

    def _of(self, arms: Arms, weights: Any) -> Query:
        return arms.query(self.compact, Move(np.reshape(weights, (-1, 1))), self.n_jobs)

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps, the uptake, and the effect less the LATE, each of shape (rows,)."""
        p, g = (self._of(own, 1.0).values for own in (self.offer.uptake, self.offer.third))
        return self.move.weights[:, 0] + 0 * p, p, self.offer.departure(p, g)

    @cached_property
    def values(self) -> np.ndarray:
        (steps, _, h), bound = self._parts, self.offer.bound
        return np.clip(self.offer.late.point + h, -bound, bound) * steps

    def draws(self) -> None:
        return None

    def spread(self, uniform: bool = False) -> Spread:
        """With h for the effect less the LATE, the variance of one unit's effect is

            (var g + h^2 var p / q^2) / typical^2 + ((1 - F^2) unseen)^2.

        The first part holds the LATE's own error, or else the rest of that is added.
        """
        (steps, p, h), offer, typical = self._parts, self.offer, self.offer.remainder.typical
        of_g = self._of(offer.third, steps / typical).spread(uniform)
        leverage = steps / typical * h / offer.remainder.q(p) * bool(offer.late.bottom_variance)
        of_p = self._of(offer.uptake, leverage).spread()
        unseen = steps * (1 - offer.trust(p) ** 2) * offer.unseen
        held = offer.third.average(1, "ate").stderr / typical
        lacking = np.clip(offer.late.stderr**2 - held**2, 0, None)
        of_mean = of_g.mean**2 + of_p.mean**2 + unseen.mean() ** 2 + lacking * steps.mean() ** 2
        rows = of_g.rows**2 + of_p.rows**2 + unseen**2 + lacking * steps**2
        return replace(of_g, rows=np.sqrt(rows), mean=float(np.sqrt(of_mean)))

    def widened(self, ends: Interval, alpha: float, is_mean: bool) -> Interval:
        """The LATE's part of the margin reaches as far as its own interval does."""
        late, (low, high) = self.offer.late, self.offer.late.interval(alpha)
        steps = np.reshape(self._parts[0].mean() if is_mean else self._parts[0], np.shape(ends[0]))
        point, margin = (ends[1] + ends[0]) / 2, (ends[1] - ends[0]) / 2
        if np.isinf(low):
            reach = np.where(steps == 0, 0, np.inf)
            return np.nan_to_num(point) - reach, np.nan_to_num(point) + reach
        rest = margin**2 - (norm.isf(alpha / 2) * late.stderr * steps) ** 2
        down, up = np.sort([(end - late.point) * steps for end in (low, high)], axis=0)
        return point - np.sqrt((rest + down**2).clip(0)), point + np.sqrt((rest + up**2).clip(0))
