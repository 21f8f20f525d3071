"""Compiled loops over pairs of rows.

Coordinates come as (terms, rows) arrays so that inner loops run over contiguous rows and vectorise.
A term's distance is a squared difference for the first ``n_smooth`` terms, else an absolute one.
The loops release the GIL and start no threads: the solver runs one per block of rows.
"""

from __future__ import annotations

import numpy as np
from numba import njit

compiled = njit(cache=True, nogil=True, fastmath={"contract", "reassoc", "nsz", "nnan"})


@compiled
def _add_distances(
    out: np.ndarray, point: np.ndarray, others: np.ndarray, weights: np.ndarray, n_smooth: int
) -> None:
    for term in range(len(weights)):
        weight, value, row = weights[term], point[term], others[term]
        if weight == 0.0:
            continue
        if term < n_smooth:
            for k in range(len(out)):
                out[k] += weight * (value - row[k]) * (value - row[k])
        else:
            for k in range(len(out)):
                out[k] += weight * abs(value - row[k])


@compiled
def _decay(values: np.ndarray) -> None:
    """Replace t >= 0 by exp(-t), to 1e-13: a polynomial vectorises, and libm's exp does not."""
    for k in range(len(values)):
        t = min(values[k], 40.0) * (-1.0 / 128.0)
        p = 1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * (1 / 362880))))
        p = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * p))))
        for _ in range(7):
            p *= p
        values[k] = p


@compiled
def add_kernel(
    out: np.ndarray,
    points: np.ndarray,
    others: np.ndarray,
    weights: np.ndarray,
    n_smooth: int,
    amplitude: float,
) -> None:
    """Add amplitude * exp(-weighted distance); ``points`` is (rows, terms)."""
    scratch = np.empty(out.shape[1])
    for i in range(len(out)):
        scratch[:] = 0.0
        _add_distances(scratch, points[i], others, weights, n_smooth)
        _decay(scratch)
        row = out[i]
        for k in range(len(row)):
            row[k] += amplitude * scratch[k]


@compiled
def add_matern(
    out: np.ndarray,
    points: np.ndarray,
    others: np.ndarray,
    weights: np.ndarray,
    linear: float,
    quadratic: float,
    amplitude: float,
) -> None:
    """Add amplitude * (1 + linear s + quadratic s^2) exp(-s), for s the weighted distance."""
    s, decayed = np.empty(out.shape[1]), np.empty(out.shape[1])
    for i in range(len(out)):
        s[:] = 0.0
        _add_distances(s, points[i], others, weights, len(weights))
        for k in range(len(s)):
            s[k] = decayed[k] = min(np.sqrt(s[k]), 40.0)
        _decay(decayed)
        row = out[i]
        for k in range(len(s)):
            row[k] += amplitude * (1 + s[k] * (linear + quadratic * s[k])) * decayed[k]


@compiled
def lower_kernel(coordinates: np.ndarray, weights: np.ndarray, n_smooth: int) -> np.ndarray:
    """Return exp(-weighted distance) among one set of rows, lower triangle only."""
    n = coordinates.shape[1]
    out = np.zeros((n, n))
    for i in range(n):
        row = out[i, : i + 1]
        _add_distances(row, coordinates[:, i].copy(), coordinates, weights, n_smooth)
        _decay(row)
    return out
