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


def _call(library: str, name: str, *arguments: bytes | int | float | np.ndarray) -> None:
    pointers: list[object] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous or argument.dtype not in (np.float64, np.intc):
                raise TypeError(f"{name} needs C-ordered double arrays.")
            pointers.append(argument.ctypes.data)
        elif isinstance(argument, bytes):
            pointers.append(argument)
        else:
            scalar: Any = ctypes.c_int if isinstance(argument, int) else ctypes.c_double
            pointers.append(ctypes.byref(scalar(argument)))
    _routine(library, name, len(pointers))(*pointers)


def _run_in_place(name: str, flags: tuple[bytes, ...], matrix: np.ndarray) -> None:
    info = np.zeros(1, np.intc)
    _call("lapack", name, *flags, len(matrix), matrix, max(len(matrix), 1), info)
    if info[0]:
        raise np.linalg.LinAlgError(f"{name} failed at row {info[0]}.")


def invert_in_place(matrix: np.ndarray) -> float:
    """Replace the lower triangle of a positive matrix by its inverse's; return the log det."""
    _run_in_place("dpotrf", (b"U",), matrix)
    log_determinant = 2 * np.log(matrix.diagonal()).sum()
    _run_in_place("dpotri", (b"U",), matrix)
    return float(log_determinant)


def invert_lower(factor: np.ndarray) -> np.ndarray:
    """Return the inverse of a lower triangular matrix."""
    inverse = np.ascontiguousarray(np.tril(factor))
    _run_in_place("dtrtri", (b"U", b"N"), inverse)
    return inverse


def multiply_in_place(rows: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Overwrite ``rows`` with ``rows @ lower.T``, at half the cost of a full product."""
    n, rank = rows.shape
    if rows.size:
        _call("blas", "dtrmm", b"L", b"U", b"T", b"N", rank, n, 1.0, lower, rank, rows, rank)
    return rows
