"""Standard errors of the curve at new rows, of their mean, and of their largest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._solver.rows import block_slices

_BAND_DRAWS = 2000  # puts the 95% quantile within about 1%


@dataclass(frozen=True)
class Spread:
    """Standard errors of rows and of their mean, and draws of the largest standardized error."""

    rows: np.ndarray
    mean: float
    largest: np.ndarray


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
    loadings: Callable[[slice], tuple[np.ndarray, np.ndarray]],
    n: int,
    stream: Callable[..., Iterator[Any]],
    uniform: bool,
) -> Spread:
    def measure(rows: slice) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        shared, own = loadings(rows)
        stderr, largest = np.sqrt((shared**2).sum(axis=1) + own), np.zeros(_BAND_DRAWS)
        if uniform:
            largest = _largest_errors(shared, own, stderr, 1 + rows.start)
        return stderr, shared.sum(axis=0), own.sum(), largest

    stderrs, shared_sum, own_sum, largest = [], np.zeros(()), 0.0, np.zeros(_BAND_DRAWS)
    for stderr, shared, own, block_largest in stream(measure, block_slices(n)):
        stderrs.append(stderr)
        shared_sum, own_sum = shared_sum + shared, own_sum + own
        largest = np.maximum(largest, block_largest)
    return Spread(
        np.concatenate(stderrs), float(np.sqrt((shared_sum**2).sum() + own_sum)) / n, largest
    )
