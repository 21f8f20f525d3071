"""Standard errors of the curve at new rows, of their mean, and of their largest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

from .._solver.rows import block_slices

_BAND_DRAWS = 2000  # puts the 95% quantile within about 1%
# Bias gathers at a few steps, peaks and kinks, so its tails are heavier than a normal's. In a band,
# its variance grows as this power of the critical value: 0 would be normal, and 2 exponential.
BIAS_TAIL = 1.5


@dataclass(frozen=True)
class Loadings:
    """The rows' errors have the covariance shared shared' + diag(own).

    ``shared`` has shape (rows, k). ``bias`` is the heavy-tailed part of each row's variance.
    """

    shared: np.ndarray
    own: np.ndarray
    bias: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Spread:
    """Standard errors of rows and of their mean, and draws of the largest standardized error.

    ``bias`` is the part of each row's variance that has heavy tails.
    """

    rows: np.ndarray
    mean: float
    largest: np.ndarray
    bias: np.ndarray | float = 0.0

    def critical(self, alpha: float) -> float:
        return max(np.quantile(self.largest, 1 - alpha), norm.isf(alpha / 2))

    def band_margin(self, alpha: float) -> np.ndarray:
        """c sqrt(noise + bias (c / z)^BIAS_TAIL), for the band's critical value c and a row's z."""
        critical, pointwise = self.critical(alpha), norm.isf(alpha / 2)
        return critical * np.sqrt(
            self.rows**2 + self.bias * ((critical / pointwise) ** BIAS_TAIL - 1)
        )


def _largest_errors(
    shared: np.ndarray, own: np.ndarray, stderr: np.ndarray, seed: int
) -> np.ndarray:
    """Draws of the rows' largest standardized error. Their scatter dwarfs single precision's."""
    unit = 1 / np.where(stderr > 0, stderr, np.inf)[:, None]
    normals = np.random.default_rng(0).standard_normal((shared.shape[1], _BAND_DRAWS))
    errors = (unit * shared).astype(np.float32) @ normals.astype(np.float32)
    errors += (
        unit * np.sqrt(own)[:, None] * np.random.default_rng(seed).standard_normal(errors.shape)
    )
    return np.abs(errors).max(axis=0).astype(float)


def measure_spread(
    loadings: Callable[[slice], Loadings],
    n: int,
    stream: Callable[..., Iterator[Any]],
    uniform: bool,
    correlation: float = 0.0,
) -> Spread:
    """``correlation`` is the mean one between the ``own`` errors of two different rows."""

    def measure(rows: slice) -> tuple[np.ndarray, ...]:
        found = loadings(rows)
        shared, own = found.shared, found.own
        stderr, largest = np.sqrt((shared**2).sum(axis=1) + own), np.zeros(_BAND_DRAWS)
        if uniform:
            largest = _largest_errors(shared, own, stderr, 1 + rows.start)
        return stderr, own, found.bias + 0 * own, shared.sum(axis=0), largest

    by_row, shared_sum, largest = [], np.zeros(()), np.zeros(_BAND_DRAWS)
    for *values, shared, block_largest in stream(measure, block_slices(n)):
        by_row.append(values)
        shared_sum, largest = shared_sum + shared, np.maximum(largest, block_largest)
    stderr, own, bias = np.hstack(by_row)
    of_own = (1 - correlation) * own.sum() + correlation * np.sqrt(own).sum() ** 2
    return Spread(stderr, float(np.sqrt((shared_sum**2).sum() + of_own)) / n, largest, bias)
