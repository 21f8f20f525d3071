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

    @classmethod
    def normal(cls, point: Any, variance: Any) -> Ratio:
        """An estimate whose bottom is known."""
        return cls(point, 0.0, 1.0, variance, 0.0, 0.0)

    def times(self, factor: float) -> Ratio:
        offset, top, covariance = (factor * own for own in (self.offset, self.top, self.covariance))
        variances = factor**2 * self.top_variance, self.bottom_variance
        return Ratio(offset, top, self.bottom, *variances, covariance)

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

    def _roots(self, alpha: float) -> tuple[Any, Any, Any]:
        """The values that the test keeps are offset + s with a s^2 - 2 b s + c <= 0.

        Return whether a <= 0, so that the bottom may be zero; and the roots, if they are real.
        """
        z2 = norm.isf(alpha / 2) ** 2
        a = np.asarray(self.bottom**2 - z2 * self.bottom_variance)
        b = self.top * self.bottom - z2 * self.covariance
        square = b**2 - a * (self.top**2 - z2 * self.top_variance)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.sqrt(np.where(a > 0, np.maximum(square, 0), square)) / np.abs(a)
            return a <= 0, self.offset + b / a - reach, self.offset + b / a + reach

    def interval(self, alpha: float) -> tuple[Any, Any]:
        """The least interval that holds every value whose p-value exceeds alpha."""
        is_endless, low, high = self._roots(alpha)
        return np.where(is_endless, -np.inf, low), np.where(is_endless, np.inf, high)

    def gap(self, alpha: float) -> tuple[Any, Any]:
        """The ends of what the test rejects within an endless interval, which is then two rays."""
        is_endless, low, high = self._roots(alpha)
        return np.where(is_endless, low, np.nan), np.where(is_endless, high, np.nan)

    def fuller(self) -> Any:
        """The ratio, drawn towards the slope of the top's error on the bottom's when weak.

        Unlike the ratio, it has finite moments.
        """
        top = self.top * self.bottom + self.covariance
        return self.offset + top / (self.bottom**2 + self.bottom_variance)
