"""Which weights serve a subset: the whole table's, or ones that balance the arms within it.

Where the table's overlap is poor, its weights swing widely to reach rows that have no counterpart,
even within a part that has no need to. Otherwise they are kept, so that a subset's average is
that of the same rows as a group.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..kernels._base import once
from .dataset import ByRow, Dataset
from .estimates import Estimates, Question, estimate
from .scores import EFFECT, Scores, ScoreStore, Signs

# Other weights must cut the variance by this factor: a closer contest would be won by luck.
CLEAR_GAIN = 2.0


def may_gain(data: Dataset, arm: int, t: ByRow, found: Estimates) -> bool:
    """Whether the weights of the groups t are clearly wider than an experiment's would be."""
    if not arm:  # a numeric treatment has no arms to balance
        return False
    own, arms = slice(t.width), data.essentials["arm"].to_numpy()
    sums = np.array(
        [
            np.bincount(t.values + 1, data.weight * (arms == k), len(found.sizes[own]) + 1)[1:]
            for k in (0, arm)
        ]
    )
    if_randomized = found.sizes[own] ** 2 @ (1 / sums).sum(axis=0)
    return bool(found.squares[own, 1].sum() > CLEAR_GAIN * if_randomized)


def _gains_by_own_weights(store: ScoreStore, arm: int, target: str, inside: ByRow) -> bool:
    data, t = store.data, ByRow(inside.places, inside.values - 1, 1)
    inherited = estimate(data, [Question(store.get(arm, target), t)])
    if not may_gain(data, arm, t, inherited):
        return False
    own = estimate(data, [Question(store.within(inside, arm, target), t)])
    return bool(inherited.covariance.item() > CLEAR_GAIN * own.covariance.item())


def scores_for(
    store: ScoreStore, arm: int, chosen: np.ndarray, target: str = "ate", signs: Signs = EFFECT
) -> Scores:
    """The chosen rows must hold both arms."""
    if chosen.all():
        return store.get(arm, target, signs)
    inside, known = ByRow(store.data.places, chosen), store.of_subset(chosen)
    if once(known, (arm, target), partial(_gains_by_own_weights, store, arm, target, inside)):
        return store.within(inside, arm, target, signs)
    return store.get(arm, target, signs)
