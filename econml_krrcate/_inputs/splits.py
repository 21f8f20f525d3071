"""Splits and sampling priorities, from a row's position and the seed alone.

Hashing positions, where shuffling would need all rows at once, lets each partition work alone and
still agree with an in-memory fit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from .._solver.rows import uniform_hash

_ORDERS = np.array(list(permutations(range(3))), dtype=np.int8)
_MOST_COPIES = 12


@dataclass(frozen=True)
class Clusters:
    """Every cluster's label, in order of first appearance, and its split."""

    labels: pd.Index
    splits: np.ndarray


def cluster_strata(arm: np.ndarray, cluster: np.ndarray, arm_count: np.ndarray) -> np.ndarray:
    """The rarest arm that each cluster holds."""
    by_rarity = np.argsort(arm_count, kind="stable")
    rarest = np.full(cluster.max(initial=-1) + 1, len(arm_count))
    np.minimum.at(rarest, cluster, np.argsort(by_rarity)[arm])
    return by_rarity[rarest]


def assign_splits(strata: np.ndarray, earlier: np.ndarray, seed: int) -> np.ndarray:
    """Assign each stratum's units to the splits, three at a time in a random order.

    ``earlier`` counts each stratum's rows in the partitions before this one.
    """
    rank = np.empty(len(strata), int)
    for stratum, start in enumerate(earlier):
        own = strata == stratum
        rank[own] = start + np.arange(own.sum())
    return _ORDERS[(uniform_hash(rank // 3, seed + 1) * 6).astype(int), rank % 3]


def is_repeat(numbers: np.ndarray) -> np.ndarray:
    """Whether an earlier row has the same number."""
    return pd.Series(numbers).duplicated().to_numpy()


def find_twins(
    y: np.ndarray, arm: np.ndarray, apart: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Number the rows so that copies share a number; ``apart`` gives pairs' squared distances.

    Resampling repeats rows, and DoWhy then jitters their covariates but not their outcome. Left as
    they are, such twins pass for signal with no noise. They show as small ties in a continuous
    outcome that lie far closer together than rows whose outcomes are merely adjacent.
    """
    order = np.lexsort((y, arm))
    tied = (np.diff(y[order]) == 0) & (np.diff(arm[order]) == 0)
    run = np.cumsum(np.append(True, ~tied)) - 1
    small = tied & (np.bincount(run)[run[1:]] <= _MOST_COPIES)
    numbers = np.arange(len(y))
    if small.sum() < 0.05 * len(y):
        return numbers

    def distances(pairs: np.ndarray) -> np.ndarray:
        at = np.flatnonzero(pairs)
        at = at[:: len(at) // 2000 + 1]
        return apart(order[at], order[at + 1])

    if not np.median(distances(small)) < 0.4 * np.median(distances(~tied)):
        return numbers
    starts = np.append(True, ~small)
    numbers[order] = order[starts][np.cumsum(starts) - 1]
    return np.unique(numbers, return_inverse=True)[1]
