"""Doubts about a study of times: too few events, or too few rows followed to the horizon."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._solver.rows import Rows
from .clock import EVENT, LOST, OTHER
from .hazards import Hazards, risks_of

_FEWEST = 5  # events, or rows without one: below this, a normal interval is no guide
_RARELY = 0.05  # a chance of being followed, under which one row stands for over twenty
_MOST_UNSEEN = 0.05  # of an arm: rows with such a chance that would reach the horizon


def _unseen(hazards: Hazards, sample: Rows) -> np.ndarray:
    """Each arm's share that would reach the horizon, but has hardly a chance of being seen there.

    In a small arm, that is any chance at which fewer than a handful of its rows would be.
    """
    arm, risks = sample.arm, risks_of(hazards.surfaces, sample.z)
    totals = hazards.rates.sum(axis=2)[:, arm] * risks[:, arm, np.arange(len(arm))]
    is_rare = np.exp(-totals[LOST]) < np.maximum(_RARELY, _FEWEST / hazards.counts.sum(axis=1))[arm]
    unseen = sample.weight * is_rare * np.exp(-totals[:LOST].sum(axis=0))
    return np.bincount(arm, unseen) / np.bincount(arm, sample.weight)


def find_doubts(hazards: Hazards, labels: list[Any], sample: Rows) -> Iterator[str]:
    for label, own, share in zip(labels, hazards.counts, _unseen(hazards, sample), strict=True):
        if share > _MOST_UNSEEN:
            yield (
                f"Few rows of some kind are followed to the horizon: {share:.0%} of the arm "
                f"{label!r} would reach it, but have hardly a chance of being seen there. The "
                "effect rests on a model of them, and its error may be too small. Pass an earlier "
                "horizon."
            )
        if own[EVENT] < _FEWEST:
            yield (
                f"The arm {label!r} has only {own[EVENT]} events by the horizon, so the standard "
                "errors may be far too small. Pass a later horizon, or gather more rows."
            )
        if hazards.clock.target == "survival" and (free := own[OTHER] + own[-1]) < _FEWEST:
            yield (
                f"The arm {label!r} has only {free} rows that were seen without the event at the "
                "horizon, so the standard errors may be far too small. Pass an earlier horizon."
            )
