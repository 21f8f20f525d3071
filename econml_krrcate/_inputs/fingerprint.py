"""A few sums by which a model knows its training rows again, in any order.

Each row gets K signs s_k from a hash of its covariates, and a column v is kept as the K
sums of s_k v over the rows. For two sets of rows, the mean product of their sums estimates the sum
of v v' over the rows that they share. Every sum mixes all rows, and there are fewer sums than
rows, so no outcome can be read from them.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.linalg import hadamard

from .._solver.rows import Rows, uniform_hash

SUMS = 256  # a correlation between two fingerprints has an error of 1 / sqrt(SUMS)
_CHECKS = 8  # sums that are enough to tell whether two tables are the same
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def mixed_hashes(columns: Iterable[np.ndarray], n: int) -> np.ndarray:
    """One hash for each of n rows, from some columns of unsigned integers."""
    hashes = np.zeros(n, np.uint64)
    for column in columns:
        hashes = (hashes ^ column) * _MIXER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def content_hashes(z: np.ndarray, last: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each row of z and one more column, blind to digits past the 7th."""
    columns = (
        np.where(np.isnan(own), np.nan, own + 0.0).astype(np.float32) for own in (*z.T, last)
    )
    with np.errstate(over="ignore"):
        return uniform_hash(mixed_hashes((own.view(np.uint32) for own in columns), len(z)), 0)


def slots(z: np.ndarray) -> np.ndarray:
    """Which of 2 SUMS patterns of signs each compact row gets."""
    return (content_hashes(z, np.zeros(len(z))) * 2 * SUMS).astype(int)


def signed_sums(slot: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Shape (columns, SUMS). It adds up over partitions."""
    by_slot = np.array([np.bincount(slot, own, 2 * SUMS) for own in columns])
    return (by_slot[:, :SUMS] - by_slot[:, SUMS:]) @ hadamard(SUMS)


def fingerprint(rows: Rows) -> np.ndarray:
    """Shape (3, SUMS): the sums of 1; those of the standardized outcome; and, repeated, a few that
    change with any row's arm, weight, known chance or outcome."""
    chance = rows.propensity[np.arange(len(rows)), rows.arm] if rows.propensity.shape[1] else 0
    mixed = rows.weight * (1 + chance) * (np.pi + rows.y) * (1 + content_hashes(rows.z, rows.arm))
    sums = signed_sums(slots(rows.z), [np.ones(len(rows)), rows.y, mixed])
    sums[2] = np.resize(sums[2, :_CHECKS], SUMS)
    return sums
