"""Bounds on an average under a hidden confounder, and their intervals.

If it explains the share c_y of the outcome's residual variance, and c_t of the mean square of the
Riesz representer, the bias is at most |rho| sqrt(c_y c_t / (1 - c_t)) S. Here S^2 is the product of
the residuals' and the representer's mean squares, over all rows, with zeros in other arms.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._checks import require
from .results import inference_table


def bias_factor(c_y: Any, c_t: Any, rho: Any) -> float:
    for name, value in (("c_y", c_y), ("c_t", c_t)):
        require(
            isinstance(value, Real) and 0 <= float(value) < 1,
            f"{name} is a share of variance, so",
            "be at least 0 and below 1",
            value,
        )
    require(
        isinstance(rho, Real) and -1 <= float(rho) <= 1,
        "rho is a correlation, so",
        "lie between -1 and 1",
        rho,
    )
    return float(abs(float(rho)) * np.sqrt(c_y * c_t / (1 - c_t)))


@dataclass(frozen=True)
class Exposure:
    """Averages with their variances and scales S: each field is one number, or one for each.

    ``with_scale`` is an average's covariance with log S, and ``of_scale`` the variance of log S.
    """

    point: Any
    variance: Any
    scale: Any
    with_scale: Any = 0.0
    of_scale: Any = 0.0

    def _variance_at(self, shift: Any) -> Any:
        """Of the bound point + shift, for a shift in proportion to S."""
        return np.maximum(self.variance + 2 * shift * self.with_scale + shift**2 * self.of_scale, 0)

    def end(self, factor: Any, z: float, side: float) -> Any:
        """The upper bound (side 1) or the lower (-1), moved out by z of its standard errors."""
        shift = side * factor * self.scale
        return self.point + shift + side * z * np.sqrt(self._variance_at(shift))

    def robustness(self, null: float, z: float) -> Any:
        """The c_y = c_t at which :meth:`end` reaches the null.

        The margin m is the least root of (distance - m)^2 = z^2 Var(bound), and then
        c^2 / (1 - c) = (m / S)^2.
        """
        distance, side = np.abs(self.point - null), np.sign(null - self.point)
        a, b = 1 - z**2 * self.of_scale, distance + z**2 * side * self.with_scale
        c = np.maximum(distance**2 - z**2 * self.variance, 0)
        margin = c / np.maximum(b + np.sqrt(np.maximum(b**2 - a * c, 0)), 1e-300)
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse = np.where(margin <= 0, np.inf, np.divide(self.scale, margin))
        return 2 / (1 + np.sqrt(1 + 4 * inverse**2))

    def table(self, index: Any, c_y: float, c_t: float, rho: float, alpha: float) -> pd.DataFrame:
        factor, z = bias_factor(c_y, c_t, rho), norm.isf(alpha / 2)
        margin = factor * self.scale
        of_nearer = self._variance_at(-np.sign(self.point) * margin)
        nearer = np.sign(self.point) * (np.abs(self.point) - margin).clip(0)
        return inference_table(nearer, of_nearer, index, alpha).assign(
            point_estimate=self.point,
            stderr=np.sqrt(self.variance),
            ci_lower=self.end(factor, z, -1),
            ci_upper=self.end(factor, z, 1),
            bound_lower=self.point - margin,
            bound_upper=self.point + margin,
            robustness_value=self.robustness(0, 0),
            robustness_value_ci=self.robustness(0, z),
            c_y=c_y,
            c_t=c_t,
            bias_scale=self.scale,
        )
