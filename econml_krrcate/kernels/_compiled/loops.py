"""Compiled loops that fill a kernel matrix, a tile at a time.

As in a matrix product, both sets of rows are first packed into strips, of shape (strips,
coordinates, rows of a strip). The loops release the GIL and start no threads: the solver runs one
per block of rows. Numba's cache does not notice an edit to ``tile.py``: touch this file too.
"""

from __future__ import annotations

from collections.abc import Callable
from math import factorial, log
from typing import Any

import numpy as np
from numba import njit

from .tile import (
    HEIGHT,
    ROUNDER,
    STRIP,
    WIDTH,
    across,
    at_least,
    at_most,
    down,
    filled,
    magnitude,
    root,
    store,
    times_power_of_two,
)


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator that caches the machine code if it can. With the JIT off, it does nothing."""

    def decorate(loop: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return njit(cache=True, nogil=True, **options)(loop)
        except RuntimeError:  # Numba found no folder to write to, as on a read-only install
            return njit(nogil=True, **options)(loop)

    return decorate


# A loop under this must also run as plain Python, which is what NUMBA_DISABLE_JIT makes of it.
compiled = _compiler(fastmath={"contract", "reassoc", "nsz", "nnan"})
# Reordering sums would undo the exponential's rounding trick.
_in_order = _compiler()
_inlined = njit(inline="always")

PRODUCT, DECAY, MATERN = range(3)
_PANEL_ROWS = 16  # these rows' strips stay in the nearest cache while the columns go by
_FAR = 40.0  # exp(-16 * 40) is still a normal number, and subnormal ones are slow
_LOG2_E = 1 / log(2)
_SERIES = tuple(log(2) ** power / factorial(power) for power in range(11, -1, -1))


@_inlined
def _decay(t: Any) -> Any:
    """exp(-t) to 1e-14, as 2^k times a series in what is left."""
    rounded = ROUNDER - t * _LOG2_E
    rest = (ROUNDER - rounded) - t * _LOG2_E
    series = filled(_SERIES[0])
    for coefficient in _SERIES[1:]:
        series = series * rest + coefficient
    return times_power_of_two(series, rounded)


@_in_order
def pack(strips: np.ndarray, start: int, values: np.ndarray, scales: np.ndarray, norm: int) -> None:
    """Write scaled columns from coordinate ``start`` on.

    Unless ``norm`` is negative, add half their squares to that coordinate.
    """
    size = strips.shape[2]
    for strip in range(len(strips)):
        for lane in range(min(size, len(values) - strip * size)):
            squares = 0.0
            for j in range(len(scales)):
                value = values[strip * size + lane, j] * scales[j]
                strips[strip, start + j, lane] = value
                squares += value * value
            if norm >= 0:
                strips[strip, norm, lane] += squares / 2


@_in_order
def fill(
    out: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    layouts: np.ndarray,
    constants: np.ndarray,
) -> None:
    """Write the sum of all terms to ``out``.

    A term's layout is its profile, whether to expand its squares, and the places of its norm, its
    first rough coordinate and its end. Its smooth coordinates follow the norm.
    """
    (n_rows, n_columns), depth = out.shape, left.shape[1]
    edge = np.empty((HEIGHT, WIDTH))
    for panel in range(0, n_rows, _PANEL_ROWS):
        end_row = min(panel + _PANEL_ROWS, n_rows)
        for j in range(0, n_columns, WIDTH):
            for i in range(panel, end_row, HEIGHT):
                a, b = i // STRIP * depth * STRIP + i % STRIP, j * depth
                total = filled(0.0)
                for term in range(len(layouts)):
                    profile, expands = layouts[term, 0], layouts[term, 1]
                    norm, middle, end = layouts[term, 2], layouts[term, 3], layouts[term, 4]
                    t = filled(0.0)
                    if expands:
                        for c in range(norm + 1, middle):
                            t = t + down(left, a + c * STRIP) * across(right, b + c * WIDTH)
                        if profile != PRODUCT:
                            half = down(left, a + norm * STRIP) + across(right, b + norm * WIDTH)
                            t = (half - t) * 2.0
                    else:
                        for c in range(norm + 1, middle):
                            gap = down(left, a + c * STRIP) - across(right, b + c * WIDTH)
                            t = t + gap * gap
                    for c in range(middle, end):
                        t = t + magnitude(down(left, a + c * STRIP) - across(right, b + c * WIDTH))
                    first, second = constants[term, 1], constants[term, 2]
                    if profile == DECAY:
                        t = _decay(at_most(t, _FAR))
                        if first:
                            power = t * t
                            for _ in range(3):
                                power = power * power
                            t = t + first * power
                    elif profile == MATERN:
                        s = at_most(root(at_least(t, 0.0)), _FAR)
                        t = (1.0 + s * (first + second * s)) * _decay(s)
                    total = total + constants[term, 0] * t
                if i + HEIGHT <= n_rows and j + WIDTH <= n_columns:
                    store(out, i * n_columns + j, n_columns, total)
                else:
                    store(edge, 0, WIDTH, total)
                    for row in range(min(HEIGHT, n_rows - i)):
                        for column in range(min(WIDTH, n_columns - j)):
                            out[i + row, j + column] = edge[row, column]


@_in_order
def interpolate_column(
    out: np.ndarray, rows: np.ndarray, column: int, knots: np.ndarray, at: np.ndarray
) -> None:
    """``np.interp``, by a search with no branches to mispredict: all rows step together."""
    x, below = np.empty(len(rows)), np.zeros(len(rows), np.uintp)
    for i in range(len(rows)):
        x[i] = min(max(rows[i, column], knots[0]), knots[-1])
    span = len(knots)
    while span > 1:
        step = np.uintp(span // 2)
        for i in range(len(rows)):
            below[i] += step * np.uintp(knots[below[i] + step] <= x[i])
        span -= span // 2
    for i in range(len(rows)):
        k = np.intp(below[i])
        out[i, column] = at[k]
        if x[i] != knots[k] and k + 1 < len(knots):  # as a share of the gap: a slope could overflow
            out[i, column] += (x[i] - knots[k]) / (knots[k + 1] - knots[k]) * (at[k + 1] - at[k])
