"""Ratios of two estimates with normal errors, by Anderson and Rubin's method (and Fieller's)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

# Stock and Yogo's bound for one instrument: below it, a normal test at 5% may reject in over 10%.
WEAK_F = 16.38


@dataclass(frozen=True)
class Ratio:
    """offset + top / bottom. The fields are numbers, or arrays of one shape."""

    offset: Any
    top: Any
    bottom: Any
    top_variance: Any
    bottom_variance: Any
    covariance: Any

    def _variance_at(self, step: Any) -> Any:
        """Of top - step * bottom."""
        both = self.top_variance + step**2 * self.bottom_variance
        return np.clip(both - 2 * step * self.covariance, 0, None)

    @property
    def point(self) -> Any:
        """NaN if the bottom is exactly 0."""
        return self.offset + self.top / np.where(self.bottom == 0, np.nan, self.bottom)

    @property
    def stderr(self) -> Any:
        """By the delta method."""
        return np.sqrt(self._variance_at(self.point - self.offset)) / np.abs(self.bottom)

    @property
    def strength(self) -> Any:
        """The first stage's F."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(self.bottom**2, self.bottom_variance)  # infinite if it has no error

    def zstat(self, null: Any = 0.0) -> Any:
        """Standard normal if the ratio is ``null``, however small the bottom is."""
        step = null - self.offset
        excess = (self.top - step * self.bottom) * np.where(self.bottom < 0, -1, 1)
        return excess / np.maximum(np.sqrt(self._variance_at(step)), 1e-150)

    def pvalue(self, null: Any = 0.0) -> Any:
        return 2 * norm.sf(np.abs(self.zstat(null)))

    def interval(self, alpha: float) -> tuple[Any, Any]:
        """The least interval that holds every value whose p-value exceeds alpha.

        Those are offset + s with a s^2 - 2 b s + c <= 0. If a <= 0, the bottom may be zero, and
        they run to both infinities.
        """
        z2 = norm.isf(alpha / 2) ** 2
        a = np.asarray(self.bottom**2 - z2 * self.bottom_variance)
        b = self.top * self.bottom - z2 * self.covariance
        c = self.top**2 - z2 * self.top_variance
        reach, divisor = np.sqrt(np.clip(b**2 - a * c, 0, None)), np.where(a <= 0, 1, a)
        return (
            np.where(a <= 0, -np.inf, self.offset + (b - reach) / divisor),
            np.where(a <= 0, np.inf, self.offset + (b + reach) / divisor),
        )

    def fuller(self) -> Any:
        """The ratio, drawn towards the slope of the top's error on the bottom's when weak.

        Unlike the ratio, it has finite moments.
        """
        top = self.top * self.bottom + self.covariance
        return self.offset + top / (self.bottom**2 + self.bottom_variance)
