"""Which rows have no counterpart in the other arm. This only diagnoses: no estimate uses it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.basis import Expansion, landmark_basis
from .._solver.ridge import gram, ridge_inverse
from .._solver.rows import Rows
from .._solver.study import Study
from ..kernels import Linear
from ..kernels._base import Sum
from ..kernels._learned import Warped

# A tail lacks the other arm if that is this much rarer there than in an even mix.
_RARITY = 50
_FOLDS = 10  # of clusters; single rows are left out one by one, in closed form
# Gross separation is all that is sought, so a sample and a low rank suffice.
_SAMPLE_ROWS, _POOL_ROWS, _SMOOTH_RANK, _LINEAR_RANK, _TOLERANCE = 4000, 1000, 96, 300, 1e-4
# In a small sample, part of one arm can lie beyond all of the other by chance. So a tail must be
# worth this many of the smaller arm's units, or fewer if it holds most of its own arm.
_TAIL_UNITS, _BULK_UNITS, _BULK_SHARE = 25, 5, 0.6
# An average rests on extrapolation if more than this share of its rows are in such tails.
EXTRAPOLATION_LIMIT = 0.1


@dataclass(frozen=True)
class Support:
    """Rows that score below ``low`` lack the arm, and those above ``high`` lack the baseline."""

    score: Expansion
    low: float
    high: float

    def lacks(self, z: np.ndarray) -> np.ndarray:
        score = self.score(z)
        return (score < self.low) | (score > self.high)


def _tail_start(own: np.ndarray, other: np.ndarray, scarcity: float, units: int) -> float:
    """The start of the longest upper tail of ``own`` scores that holds almost no ``other`` ones.

    ``scarcity`` is the other arm's size over this arm's: a plentiful arm may be thin and suffice.
    ``units`` counts the independent assignments to the smaller arm.
    """
    own, other = np.sort(own), np.sort(other)
    own_share = 1 - own.searchsorted(own) / len(own)
    other_share = 1 - other.searchsorted(own) / len(other)
    thin = other_share * max(scarcity, 1) * _RARITY < own_share
    beyond_chance = own_share * units >= np.where(own_share > _BULK_SHARE, _BULK_UNITS, _TAIL_UNITS)
    starts = own[thin & beyond_chance]
    return float(starts[0]) - 1e-9 if len(starts) else np.inf


def _held_out_scores(features: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients that separate the arms, and scores that no row's own cluster shaped.

    Otherwise overfitting would pass for separation.
    """
    weight = len(rows) / 2 / np.bincount(rows.arm)[rows.arm]
    moments, cross = gram(features, weight), (weight * rows.arm) @ features
    inverse = ridge_inverse(moments, 1.0)
    clusters, index = np.unique(rows.group, return_inverse=True)
    scores = features @ (inverse @ cross)
    if len(clusters) == len(rows):
        leverage = weight * (features @ inverse * features).sum(axis=1)
        return inverse @ cross, rows.arm - (rows.arm - scores) / (1 - leverage).clip(1e-6)
    for held in (index % _FOLDS == fold for fold in range(_FOLDS)):
        if held.all() or not held.any():
            continue
        without = ridge_inverse(moments - gram(features[held], weight[held]), 1.0)
        scores[held] = features[held] @ (
            without @ (cross - (weight * rows.arm)[held] @ features[held])
        )
    return inverse @ cross, scores


def find_support(study: Study, arm: int) -> tuple[Support, np.ndarray]:
    """Return the support, and the shares of all, treated and baseline rows that lie outside it."""
    rows, warp = study.pair(arm, _SAMPLE_ROWS), study.warp
    kernel = Sum(
        [study.smooth_kernel(warp), Warped(Linear(), warp)], [1.0, 1 / max(len(warp.columns), 1)]
    )
    rank = _SMOOTH_RANK + min(len(warp.columns), _LINEAR_RANK)
    basis = landmark_basis(kernel, rows.z[:_POOL_ROWS], True, rank, _TOLERANCE)
    coefficients, scores = _held_out_scores(basis.features(rows.z), rows)
    control, treated = scores[rows.arm == 0], scores[rows.arm == 1]
    clusters = [set(rows.group[rows.arm == own]) for own in (0, 1)]
    units = (
        min(map(len, clusters))
        if clusters[0].isdisjoint(clusters[1])
        else min(len(control), len(treated))
    )
    ratio = study.arm_count[0] / study.arm_count[arm]
    high = _tail_start(treated, control, ratio, units)
    low = -_tail_start(-control, -treated, 1 / ratio, units)
    support = Support(basis.expansion(coefficients), low, high)
    shares = np.zeros(len(study.arm_count))
    for own in set(range(len(shares))) - {0, arm}:
        shares[own] = support.lacks(study.sample.z[study.sample.arm == own]).mean()
    shares[arm] = np.average(treated > high, weights=rows.weight[rows.arm == 1])
    shares[0] = np.average(control < low, weights=rows.weight[rows.arm == 0])
    return support, np.array([np.average(shares, weights=study.arm_weight), shares[arm], shares[0]])
