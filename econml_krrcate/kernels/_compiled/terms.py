"""A kernel as a sum of terms, so that one compiled pass over the matrix can evaluate them all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from numba.extending import is_jitted

from . import interpreted, loops
from .loops import MATERN, PRODUCT, pack
from .tile import STRIP, WIDTH

fill = loops.fill if is_jitted(loops.fill) else interpreted.fill
KernelFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Coordinates of shape (rows, k), and the k numbers that scale them.
Scaled = tuple[np.ndarray, np.ndarray]
# |a|^2 + |b|^2 - 2 a.b takes half the work of |a - b|^2, but its rounding grows with the norms.
_LARGEST_EXPANDED_NORM = 200.0


@dataclass(frozen=True)
class Fused:
    """A term of t = |ds|^2 + sum_j |dr_j|, for ``smooth`` coordinates s and ``rough`` ones r.

    With (p, q) the ``shape``, the profile DECAY is exp(-t) + p exp(-16 t), and MATERN is
    (1 + p sqrt(t) + q t) exp(-sqrt(t)). PRODUCT is s . s'.
    """

    amplitude: float
    profile: int
    smooth: Sequence[Scaled]
    rough: Sequence[Scaled] = ()
    shape: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def product(cls, amplitude: float, rows: np.ndarray) -> Fused:
        return cls(amplitude, PRODUCT, [(rows, np.ones(rows.shape[1]))])


@dataclass(frozen=True)
class Plain:
    """A term that NumPy evaluates, given both sides' ``rows``."""

    amplitude: float
    evaluate: KernelFunction
    rows: np.ndarray


Term = Fused | Plain


def _aligned(*shape: int) -> np.ndarray:
    """An unset array that starts on a cache line, so that no vector straddles two."""
    room = np.empty(prod(shape) + 7)
    return room[-room.ctypes.data % 64 // 8 :][: prod(shape)].reshape(shape)


def _strips(terms: list[Fused], n_rows: int, size: int) -> tuple[np.ndarray, list[list[int]]]:
    """Return the packed coordinates, and the places of each term's norm, rough part and end."""
    depth = len(terms) + sum(len(scales) for t in terms for _, scales in (*t.smooth, *t.rough))
    strips, places, end = _aligned(-(-n_rows // size), depth, size), [], 0
    strips.fill(0)
    for term in terms:
        own, end = [end], end + 1
        for parts, norm in ((term.smooth, own[0]), (term.rough, -1)):
            for values, scales in parts:
                pack(strips, end, as_compiled(values), as_compiled(scales), norm)
                end += len(scales)
            own.append(end)
        places.append(own)
    return strips, places


def as_compiled(values: np.ndarray) -> np.ndarray:
    """Numba would compile afresh for each layout, and for read-only arrays."""
    usual = values.flags.carray and values.dtype == np.float64
    return values if usual else np.array(values, dtype=float, order="C")


class Columns:
    """The terms at the right-hand rows, with all the work done that depends on those alone."""

    def __init__(self, terms: list[Term], count: int) -> None:
        fused = [term for term in terms if isinstance(term, Fused)]
        self._count, self._plain = count, [term for term in terms if isinstance(term, Plain)]
        self._strips, places = _strips(fused, count, STRIP)
        layouts = [
            [term.profile, self._expands(term, own[0]), *own]
            for term, own in zip(fused, places, strict=True)
        ]
        self._layouts = np.array(layouts, np.intp).reshape(-1, 5)
        self._constants = np.array([[t.amplitude, *t.shape] for t in fused], float).reshape(-1, 3)

    def _expands(self, term: Fused, norm: int) -> bool:
        has_cusp = term.profile == MATERN and not term.shape[0]  # a root magnifies rounding there
        is_near = 2 * self._strips[:, norm].max(initial=0) <= _LARGEST_EXPANDED_NORM
        return bool(term.profile == PRODUCT or (is_near and not has_cusp))

    def matrix(self, terms: list[Term], n_rows: int, spare: int = 0) -> np.ndarray:
        """Return the matrix for the same terms at other rows, and then ``spare`` unset columns.

        It is in Fortran order, which BLAS multiplies fastest when the rows are many.
        """
        strips, _ = _strips([term for term in terms if isinstance(term, Fused)], n_rows, WIDTH)
        if strips.shape[1] != self._strips.shape[1]:  # the compiled loop would read out of bounds
            raise ValueError("A kernel's two sets of rows must have the same number of columns.")
        out = _aligned(self._count + spare, n_rows).T
        fill(out.T[: self._count], self._strips, strips, self._layouts, self._constants)
        plain = [term for term in terms if isinstance(term, Plain)]
        for left, right in zip(plain, self._plain, strict=True):
            out[:, : self._count] += left.amplitude * left.evaluate(left.rows, right.rows)
        return out
