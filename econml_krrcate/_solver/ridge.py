"""Ridge regression from a Gram matrix whose last feature is an unpenalised intercept, or zero.

Every function minimises sum_i w_i (y_i - features_i . b)^2 + diagonal * |b[:-1]|^2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .lapack import invert_in_place


@dataclass(frozen=True)
class Moments:
    """sum_i w_i f_i f_i', of shape (features, features), and sum_i w_i f_i y_i."""

    gram: np.ndarray
    cross: np.ndarray


def gram(features: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return sum_i w_i f_i f_i'. NumPy does a product with its own transpose at half the cost."""
    rooted = features if (weight == 1).all() else features * np.sqrt(weight)[:, None]
    return rooted.T @ rooted


def _rounding_level(gram: np.ndarray) -> float:
    return max(1e-14 * gram.diagonal()[:-1].sum(), 1e-200)


def ridge_inverse(gram: np.ndarray, diagonal: float) -> np.ndarray:
    """Return the matrix that takes sum_i w_i f_i y_i to the coefficients, for one penalty."""
    matrix = gram + np.diag(
        np.append(np.full(len(gram) - 1, max(diagonal, _rounding_level(gram))), 0)
    )
    matrix[-1, -1] = gram[-1, -1] or 1.0
    return _inverse(matrix)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    invert_in_place(matrix)
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def positive_inverse(matrix: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    """Invert a Gram matrix plus ``diagonals``, even if rounding has left it short of them."""
    try:
        return _inverse(matrix.copy())
    except np.linalg.LinAlgError:
        scale = np.outer(diagonals, diagonals) ** -0.5
        values, vectors = np.linalg.eigh(matrix * scale)
        return scale * ((vectors / values.clip(max(1, -values[0]))) @ vectors.T)


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return R with R R' = covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


@dataclass(frozen=True)
class RidgePath:
    """All penalties from one eigendecomposition. The last direction is the intercept's."""

    eigenvalues: np.ndarray
    directions: np.ndarray
    least_diagonal: float

    @classmethod
    def of(cls, gram: np.ndarray) -> RidgePath:
        total = gram[-1, -1] or 1.0
        mean = gram[-1, :-1] / total
        eigenvalues, vectors = np.linalg.eigh(gram[:-1, :-1] - total * np.outer(mean, mean))
        directions = np.eye(len(gram))
        directions[:-1, :-1] = vectors
        directions[-1, :-1] = -mean @ vectors
        return cls(np.append(eigenvalues.clip(0), total), directions, _rounding_level(gram))

    def filters(self, diagonals: np.ndarray) -> np.ndarray:
        """Return 1 / (eigenvalue + diagonal), with a column for each diagonal."""
        filters = 1 / (self.eigenvalues[:, None] + np.maximum(diagonals, self.least_diagonal))
        filters[-1] = 1 / self.eigenvalues[-1]
        return filters

    def solve(self, cross: np.ndarray, filters: np.ndarray) -> np.ndarray:
        return self.directions @ (filters.T * (cross @ self.directions)).T
