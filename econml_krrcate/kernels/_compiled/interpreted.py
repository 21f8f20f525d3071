"""The tiled loop in NumPy, for when Numba's JIT is off: tiles exist only in compiled code."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .loops import DECAY, MATERN, PRODUCT


def _unpacked(strips: np.ndarray, count: int) -> np.ndarray:
    """From (strips, coordinates, rows of a strip) to (rows, coordinates)."""
    return np.hstack(list(strips)).T[:count] if count else np.zeros((0, strips.shape[1]))


def fill(
    out: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    layouts: np.ndarray,
    constants: np.ndarray,
) -> None:
    """As :func:`.loops.fill`."""
    a, b = _unpacked(left, out.shape[0]), _unpacked(right, out.shape[1])
    out.fill(0)
    for (profile, _, norm, middle, end), (amplitude, p, q) in zip(layouts, constants, strict=True):
        smooth, rough = slice(norm + 1, middle), slice(middle, end)
        if profile == PRODUCT:
            out += amplitude * (a[:, smooth] @ b[:, smooth].T)
            continue
        t = cdist(a[:, smooth], b[:, smooth], "sqeuclidean")
        t += cdist(a[:, rough], b[:, rough], "cityblock")
        if profile == DECAY:
            out += amplitude * (np.exp(-t) + p * np.exp(-16 * t))
        elif profile == MATERN:
            out += amplitude * (1 + p * np.sqrt(t) + q * t) * np.exp(-np.sqrt(t))
