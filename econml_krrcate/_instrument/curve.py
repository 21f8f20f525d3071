"""The effect at x for those whom the offer moves, and its error.

Let p(x) be the uptake, and r(x) the offer's effect on Y - b T for a number b near the LATE, less
its average. Then r(x) = p(x) h(x), where h is the effect less the LATE. The fit of r shrinks as if
r were as large everywhere, whereas it is h that has no reason to be small where p is. Exchanging
the one prior for the other gives

    h(x) = p(x) a(x)^2 r(x),    a(x)^2 = (P + c) / (P (p(x)^2 + c)),

for the mean square P of p, and a damping c that is the noise in r over the variance of h. So h is
r / p where p is typical or the data are ample, and 0 where p is 0. Its error is a(x) times r's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import norm

from .._inference.bands import Spread
from .._model.fitting import Fit
from .._model.prediction import Query
from .ratio import Ratio

# The fit of r pools rows with large and small uptake, so it knows more at a small one than its
# noise alone would say.
_DAMPING = 0.25


def _at_reference(fit: Fit) -> tuple[np.ndarray, float]:
    """The curve on the model's sample of X, and its mean squared error there."""
    model, scale = fit.model, fit.schema.outcome.scale
    found = model.loadings(model.reference, np.full((len(model.reference), 1), scale))
    variances = (found.shared**2).sum(axis=1) + found.own
    effects = model.effects(model.reference)[:, 0] * scale
    return effects, float(np.average(variances, weights=model.reference_weight))


@dataclass(frozen=True)
class LateCurve:
    """``remainder`` fits r. ``mean_square`` is P, and ``damping`` is c."""

    remainder: Fit
    uptake: Fit
    late: Ratio
    mean_square: float
    damping: float
    bound: float

    @classmethod
    def of(cls, remainder: Fit, uptake: Fit, late: Ratio, bound: float) -> LateCurve:
        (r, r_noise), (p, p_noise) = _at_reference(remainder), _at_reference(uptake)
        mean_square = np.average(p**2, weights=uptake.model.reference_weight) + p_noise
        signal = np.average((r - late.top) ** 2, weights=remainder.model.reference_weight)
        unknown = r_noise / (signal + r_noise) if r_noise > 0 else 0.0
        damping = _DAMPING * mean_square * unknown + p_noise
        return cls(remainder, uptake, late, float(mean_square), float(damping), bound)

    @property
    def typical_variance(self) -> float:
        """The order of an effect's square, in the units of Y over those of T."""
        return self.remainder.schema.outcome.scale**2 / self.mean_square

    @property
    def is_perfect(self) -> bool:
        """Whether everyone complies, so that the uptake is known."""
        return not self.late.bottom_variance

    def squared_gain(self, p: np.ndarray) -> np.ndarray:
        """a^2."""
        if self.is_perfect:
            return np.full(p.shape, self.late.bottom**-2)
        return (1 + self.damping / self.mean_square) / (p**2 + self.damping)

    def departure(self, p: np.ndarray, r: np.ndarray) -> np.ndarray:
        """h, from the two fitted curves."""
        return (
            (self.late.bottom if self.is_perfect else p)
            * self.squared_gain(p)
            * (r - self.late.top)
        )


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
        """a^2 and h, each of shape (rows,)."""
        curve = self.curve
        p, r = (self._of(fit).effects()[:, 0] for fit in (curve.uptake, curve.remainder))
        return curve.squared_gain(p), curve.departure(p, r)

    def effects(self) -> np.ndarray:
        """Of one unit of T: shape (rows, 1)."""
        bound = self.curve.bound
        return np.clip(self.curve.late.point + self._parts[1], -bound, bound)[:, None]

    def errors(self, steps: np.ndarray, uniform: bool = False) -> Errors:
        """For the effects of ``steps`` units of T, of shape (rows,).

        The variance is a^2 (var r + h^2 var p). The first part holds the LATE's own error, though
        too little of it where a is small, so the rest of that is added.
        """
        (squares, h), curve, late = self._parts, self.curve, self.curve.late
        factors = (steps * np.sqrt(squares))[:, None]
        of_r = self._of(curve.remainder).spread(factors, uniform)
        of_p = self._of(curve.uptake).spread(factors * h[:, None] * (not curve.is_perfect))
        held = factors[:, 0] * np.sqrt(late.top_variance)
        lacking = ((steps * late.stderr) ** 2 - held**2).clip(0)
        of_mean = max((steps.mean() * late.stderr) ** 2 - held.mean() ** 2, 0)
        spread = replace(
            of_r,
            rows=np.sqrt(of_r.rows**2 + of_p.rows**2 + lacking),
            mean=float(np.sqrt(of_r.mean**2 + of_p.mean**2 + of_mean)),
        )
        return Errors(self.effects()[:, 0] * steps, spread, late, steps)
