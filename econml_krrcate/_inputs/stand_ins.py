"""Known levels that stand in for a new one. A row's effect is the mean over its stand-ins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from .column import UNSEEN, Column, is_new

_MOST_STAND_INS = 32  # each costs a prediction; a sample of this many gives a mean and its spread


@dataclass(frozen=True)
class StandIns:
    """In the compact ``rows`` and ``columns``, stand-in k is ``levels[k]``, of ``weights[k]``.

    ``n_levels`` is the least number of training levels among those columns.
    """

    rows: np.ndarray
    columns: np.ndarray
    levels: np.ndarray
    weights: np.ndarray
    n_levels: int

    def versions(self, compact: np.ndarray) -> Iterator[np.ndarray]:
        for levels in self.levels:
            version = compact[self.rows]
            version[:, self.columns] = levels
            yield version


def _weights(column: Column, value: float) -> np.ndarray:
    """Levels count by their shares, or by their nearness to a new level with a place in order."""
    if value == UNSEEN:
        return column.level_shares
    nearness = (np.arange(len(column.levels)) - value) ** -2.0
    return nearness / nearness.sum()


def _combinations(weights: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """All combinations of levels, with their weights; or an even sample, if there are too many."""
    if np.prod([float(len(own)) for own in weights]) <= _MOST_STAND_INS:
        levels = np.array(list(product(*(range(len(own)) for own in weights))))
        return levels, np.prod([own[k] for own, k in zip(weights, levels.T, strict=True)], axis=0)
    rng, steps = np.random.default_rng(0), (np.arange(_MOST_STAND_INS) + 0.5) / _MOST_STAND_INS
    drawn = np.column_stack([rng.permutation(own.cumsum().searchsorted(steps)) for own in weights])
    levels, counts = np.unique(drawn, axis=0, return_counts=True)
    return levels, counts / _MOST_STAND_INS


def new_levels(columns: Sequence[Column], compact: np.ndarray) -> np.ndarray:
    """The compact values that stand for new levels, and 0 elsewhere."""
    has_levels = np.array([bool(own.levels) for own in columns[: compact.shape[1]]], bool)
    return np.where(is_new(compact) & has_levels, compact, 0)


def find_stand_ins(
    columns: Sequence[Column], compact: np.ndarray, for_codes: bool
) -> Iterator[StandIns]:
    """An entry for each pattern of new levels. The model has its own answer for an unseen code, so
    that gets stand-ins only ``for_codes``."""
    listed = [j for j, own in enumerate(columns[: compact.shape[1]]) if own.levels]
    values = new_levels([columns[j] for j in listed], compact[:, listed]).clip(UNSEEN)
    if not for_codes:
        values[
            (values == UNSEEN) & np.array([columns[j].coding == "codes" for j in listed], bool)
        ] = 0
    if not len(rows := np.flatnonzero(values.any(axis=1))):
        return
    patterns, pattern_of = np.unique(values[rows], axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        own = np.array(listed)[pattern != 0]
        pairs = zip(own, pattern[pattern != 0], strict=True)
        levels, weights = _combinations([_weights(columns[j], value) for j, value in pairs])
        n_levels = min(len(columns[j].levels) for j in own)
        yield StandIns(rows[pattern_of.ravel() == k], own, levels, weights, n_levels)
