"""Feature matrices with some dense columns and then the sparse indicators of many levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .ridge import gram


def indicators(
    codes: np.ndarray, counts: list[int], values: np.ndarray | None = None
) -> sparse.csr_array:
    """A column for each level of each column of ``codes``. The code -1 has none.

    ``values``, of the same shape as ``codes``, take the place of the ones.
    """
    starts = np.cumsum([0, *counts])
    rows, columns = np.nonzero(codes >= 0)
    places = codes[rows, columns].astype(int) + starts[columns]
    entries = np.ones(len(rows)) if values is None else values[rows, columns]
    return sparse.csr_array((entries, (rows, places)), (len(codes), starts[-1]))


def level_columns(z: np.ndarray, coded: Mapping[int, int]) -> sparse.csr_array | None:
    """The indicators of z's ``coded`` columns, if it has any."""
    return indicators(z[:, list(coded)], list(coded.values())) if coded else None


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each column of ``left`` times each of ``right``."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def column_sums(weights: np.ndarray, z: np.ndarray, coded: Mapping[int, int]) -> np.ndarray:
    """Return weights' @ z, and then the same for the levels of z's ``coded`` columns."""
    return Mixed(z, level_columns(z, coded)).transposed_times(weights).T


@dataclass(frozen=True)
class MixedGram:
    """The blocks of a Gram matrix, which add up at a cost that does not follow the levels."""

    dense: np.ndarray
    corner: np.ndarray
    levels: sparse.csr_array | None

    def whole(self) -> np.ndarray:
        if self.levels is None:
            return self.dense
        return np.block([[self.dense, self.corner.T], [self.corner, self.levels.toarray()]])


@dataclass(frozen=True)
class Mixed:
    """The matrix [dense, levels], of shape (rows, features)."""

    dense: np.ndarray
    levels: sparse.csr_array | None = None

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        of_dense, of_levels = np.split(coefficients, [self.dense.shape[1]])
        product = self.dense @ of_dense
        return product if self.levels is None else product + self.levels @ of_levels

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        product = self.dense.T @ columns
        return (
            product if self.levels is None else np.concatenate([product, self.levels.T @ columns])
        )

    def whole(self) -> np.ndarray:
        return self.dense if self.levels is None else np.hstack([self.dense, self.levels.toarray()])

    def gram(self, weight: np.ndarray) -> MixedGram:
        if self.levels is None:
            return MixedGram(gram(self.dense, weight), np.zeros(0), None)
        weighted = sparse.csr_array(self.levels.T * weight)
        return MixedGram(gram(self.dense, weight), weighted @ self.dense, weighted @ self.levels)
