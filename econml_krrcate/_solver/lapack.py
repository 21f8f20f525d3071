"""Triangular routines of SciPy's LAPACK, called so that they release the GIL.

``scipy.linalg`` holds the GIL through these calls, which would make our threads take turns.
Arrays are C-ordered and triangles lower; to Fortran they are the transposed upper ones.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address


@cache
def _routine(library: str, name: str, n_arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


@cache
def _integer() -> np.dtype:
    """LAPACK's integer type. SciPy can be built with either width, and a wrong one corrupts memory.

    ``ilaver`` only writes three small numbers, so the bytes that it leaves alone give it away.
    """
    slots = np.full((3, 8), 0xFF, np.uint8)
    _routine("lapack", "ilaver", 3)(*(slot.ctypes.data for slot in slots))
    written = int((slots[0] != 0xFF).sum())
    if written not in (4, 8):
        raise RuntimeError(
            f"SciPy's LAPACK seems to use integers of {written} bytes, where 4 or 8 are "
            "supported. Install SciPy from its official wheels."
        )
    return np.dtype(f"i{written}")


def _call(library: str, name: str, *arguments: bytes | int | float | np.ndarray) -> None:
    """A matrix may be a block of a larger one, and is followed by the distance between its rows."""
    pointers: list[object] = []
    integer: Any = ctypes.c_int32 if _integer().itemsize == 4 else ctypes.c_int64
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if (
                argument.dtype not in (np.float64, _integer())
                or not argument[:1].flags.c_contiguous
            ):
                raise TypeError(f"{name} needs C-ordered double arrays.")
            pointers.append(argument.ctypes.data)
            if argument.ndim == 2:
                stride = max(argument.strides[0] // argument.itemsize, argument.shape[1], 1)
                pointers.append(ctypes.byref(integer(stride)))
        elif isinstance(argument, bytes):
            pointers.append(argument)
        else:
            scalar = integer if isinstance(argument, int) else ctypes.c_double
            pointers.append(ctypes.byref(scalar(argument)))
    _routine(library, name, len(pointers))(*pointers)


def _run_in_place(name: str, flags: tuple[bytes, ...], matrix: np.ndarray) -> None:
    info = np.zeros(1, _integer())
    _call("lapack", name, *flags, len(matrix), matrix, info)
    if info[0]:
        raise np.linalg.LinAlgError(f"{name} failed at row {info[0]}.")


def invert_in_place(matrix: np.ndarray) -> None:
    """Replace the lower triangle of a positive matrix by its inverse's."""
    for name, flags in ("dpotrf", (b"U",)), ("dtrtri", (b"U", b"N")), ("dlauum", (b"U",)):
        _run_in_place(name, flags, matrix)


def invert_lower(factor: np.ndarray) -> np.ndarray:
    """Return the inverse of a lower triangular matrix."""
    inverse = np.ascontiguousarray(np.tril(factor))
    _run_in_place("dtrtri", (b"U", b"N"), inverse)
    return inverse


def multiply_in_place(rows: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Overwrite Fortran-ordered ``rows`` with ``rows @ lower.T``, at half the usual cost."""
    if rows.size:
        _call("blas", "dtrmm", b"R", b"U", b"N", b"N", *rows.shape, 1.0, lower, rows.T)
    return rows
