"""A kernel as features on landmark rows: exact if every row is a landmark, else Nystrom."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..kernels import Kernel
from ..kernels._base import Memo
from ..kernels._compiled.terms import Columns
from .lapack import invert_lower, multiply_in_place

# A row whose residual is under this share of the largest diagonal is a repeat, up to rounding.
_PIVOT_FLOOR = 1e-12
_PIVOTS_PER_ROUND = 48


@dataclass(frozen=True, eq=False)
class Landmarked:
    kernel: Kernel
    landmarks: np.ndarray

    @property
    def rank(self) -> int:
        return len(self.landmarks)

    @cached_property
    def _prepared(self) -> Columns | None:
        return self.kernel._prepare(self.landmarks) if self.rank else None

    def similarities(self, z: np.ndarray, spare: int = 0, memo: Memo | None = None) -> np.ndarray:
        """k(z, landmarks). Landmarks made of X alone ignore the W columns of z."""
        z = z[:, : self.landmarks.shape[1]]
        return self.kernel._matrix(z, self.landmarks, self._prepared, spare, memo)


@dataclass(frozen=True, eq=False)
class Expansion(Landmarked):
    """f(z) = k(z, landmarks) @ coefficients + intercept, for one function or a column each."""

    coefficients: np.ndarray
    intercept: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.at(self.similarities(z))

    def at(self, similarities: np.ndarray) -> np.ndarray:
        values = similarities @ self.coefficients
        values += self.intercept
        return values


@dataclass(frozen=True, eq=False)
class Basis(Landmarked):
    """Features L^-1 k(landmarks, z), for L L' the landmarks' kernel matrix, and then a last one.

    The last feature is 1 if ``intercept``, and else 0. It is never penalised.
    """

    inverse_factor: np.ndarray
    intercept: bool

    def whiten(self, similarities: np.ndarray, total: np.ndarray | float = 1.0) -> np.ndarray:
        """Turn rows of similarities into features. For weighted sums of rows, give ``total``."""
        features = np.empty((len(similarities), self.rank + 1), order="F")
        features[:, :-1] = similarities
        return self._finish(features, total)

    def features(self, z: np.ndarray, memo: Memo | None = None) -> np.ndarray:
        return self._finish(self.similarities(z, 1, memo), 1.0)

    def _finish(self, features: np.ndarray, total: np.ndarray | float) -> np.ndarray:
        features[:, -1] = total * self.intercept
        return multiply_in_place(features, self.inverse_factor)

    def expansion(self, coefficients: np.ndarray) -> Expansion:
        raw = self.inverse_factor.T @ coefficients
        return Expansion(
            self.kernel, self.landmarks, raw[:-1], np.asarray(raw[-1] * self.intercept)
        )


def _assemble(kernel: Kernel, landmarks: np.ndarray, factor: np.ndarray, intercept: bool) -> Basis:
    padded = np.eye(len(factor) + 1)
    padded[:-1, :-1] = factor
    return Basis(kernel, landmarks, invert_lower(padded), intercept)


def _pivoted_cholesky(matrix: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    if not len(matrix) or matrix.diagonal().max() <= floor:
        return np.zeros(0, int), np.zeros((0, 0))
    factor, pivots, rank, _ = dpstrf(matrix, tol=floor, lower=1, overwrite_a=1)
    return pivots[:rank] - 1, np.tril(factor[:rank, :rank])


def _check_finite(kernel: Kernel, diagonal: np.ndarray) -> None:
    if not np.isfinite(diagonal).all():
        raise ValueError(f"The kernel {kernel!r} overflows on these columns: use standardize=True.")


def exact_basis(kernel: Kernel, rows: np.ndarray, intercept: bool) -> Basis:
    matrix = kernel._matrix(rows, rows)
    _check_finite(kernel, matrix.diagonal())
    chosen, factor = _pivoted_cholesky(matrix, _PIVOT_FLOOR * matrix.diagonal().max(initial=0))
    return _assemble(kernel, rows[chosen], factor, intercept)


def landmark_basis(
    kernel: Kernel, pool: np.ndarray, intercept: bool, max_rank: int, tolerance: float = 0.0
) -> Basis:
    """Choose landmarks by randomly pivoted Cholesky, a round of several at a time.

    Stops at ``max_rank``, or once the mean residual diagonal is under ``tolerance`` times the rank.
    Drawing pivots in proportion to their residual spends fewer landmarks on outliers than taking
    the largest would. The pool's order is already random, so the draws need no seed of their own.
    """
    residual = kernel._diagonal(pool).copy()
    _check_finite(kernel, residual)
    floor = 1e3 * _PIVOT_FLOOR * residual.max()
    max_rank = min(max_rank, len(pool))
    factor = np.zeros((max_rank, len(pool)))
    chosen = np.zeros(0, int)
    draws, prepared = np.random.default_rng(0), kernel._prepare(pool)
    while (rank := len(chosen)) < max_rank and residual.mean() > tolerance * rank:
        race = residual / draws.exponential(size=len(pool))
        tried = np.argsort(-race, kind="stable")[: min(_PIVOTS_PER_ROUND, max_rank - rank)]
        columns = (
            kernel._matrix(pool[tried], pool, prepared) - factor[:rank, tried].T @ factor[:rank]
        )
        # A pivot far below the others would amplify rounding; it can be drawn again later.
        least = max(floor, 1e-4 * residual[tried].max())
        # Diagonals tie in the first round. A tilt keeps rounding from deciding their order.
        tilt = 1 - 1e-8 * np.arange(len(tried))
        kept, corner = _pivoted_cholesky(columns[:, tried] * np.outer(tilt, tilt), least)
        if not len(kept):
            break
        corner /= tilt[kept, None]
        new = factor[rank : rank + len(kept)] = invert_lower(corner) @ columns[kept]
        residual = np.maximum(residual - (new**2).sum(axis=0), 0)
        chosen = np.concatenate([chosen, tried[kept]])
    return _assemble(kernel, pool[chosen], factor[: len(chosen), chosen].T, intercept)


def refuse_oversized(landmarks: int, n_kernels: int, rank: object) -> None:
    """Fail before any work if the square matrices of a fit cannot fit in this machine's memory."""
    needed = 8 * landmarks**2 * (8 + 4 * n_kernels)
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        memory = 32 * 2**30
    if needed > memory:
        raise MemoryError(
            f"rank={rank} means {landmarks:,} landmarks and about {needed / 2**30:,.0f} GiB; this "
            f"machine has {memory / 2**30:.0f} GiB. Use rank='auto', or a number such as 2000."
        )
