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
def _distances(
    out: np.ndarray, point: np.ndarray, others: np.ndarray, weights: np.ndarray, n_smooth: int
) -> None:
    """Weighted distances from a point to the first len(out) others.

    Taking four terms at a time spares most of the loads and stores of ``out``.
    """
    out[:] = 0.0
    for start, end in ((0, n_smooth), (n_smooth, len(weights))):
        whole = end - (end - start) % 4
        for t in range(start, whole, 4):
            p, q, r, s = others[t], others[t + 1], others[t + 2], others[t + 3]
            a, b, c, d = point[t], point[t + 1], point[t + 2], point[t + 3]
            u, v, w, x = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
            if t < n_smooth:
                for k in range(len(out)):
                    first = u * (a - p[k]) ** 2 + v * (b - q[k]) ** 2
                    out[k] += first + w * (c - r[k]) ** 2 + x * (d - s[k]) ** 2
            else:
                for k in range(len(out)):
                    first = u * abs(a - p[k]) + v * abs(b - q[k])
                    out[k] += first + w * abs(c - r[k]) + x * abs(d - s[k])
        for t in range(whole, end):
            p, a, u = others[t], point[t], weights[t]
            for k in range(len(out)):
                gap = abs(a - p[k])
                out[k] += u * gap * (gap if t < n_smooth else 1.0)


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
    detail: float,
) -> None:
    """Add amplitude * (exp(-t) + detail exp(-16 t)), for t the weighted distance.

    ``points`` is (rows, terms).
    """
    scratch = np.empty(out.shape[1])
    for i in range(len(out)):
        _distances(scratch, points[i], others, weights, n_smooth)
        _decay(scratch)
        row = out[i]
        for k in range(len(row)):
            fourth = (scratch[k] * scratch[k]) ** 2
            row[k] += amplitude * (scratch[k] + detail * (fourth * fourth) ** 2)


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
        _distances(s, points[i], others, weights, len(weights))
        for k in range(len(s)):
            s[k] = decayed[k] = min(np.sqrt(s[k]), 40.0)
        _decay(decayed)
        row = out[i]
        for k in range(len(s)):
            row[k] += amplitude * (1 + s[k] * (linear + quadratic * s[k])) * decayed[k]


@compiled
def lower_kernel(coordinates: np.ndarray, weights: np.ndarray, n_smooth: int) -> np.ndarray:
    """Return exp(-weighted distance) among one set of rows, lower triangle only."""
    n, active = coordinates.shape[1], np.flatnonzero(weights)
    coordinates, weights = coordinates[active], weights[active]
    n_smooth = int((active < n_smooth).sum())
    out = np.zeros((n, n))
    for i in range(n):
        row = out[i, : i + 1]
        _distances(row, coordinates[:, i].copy(), coordinates, weights, n_smooth)
        _decay(row)
    return out
