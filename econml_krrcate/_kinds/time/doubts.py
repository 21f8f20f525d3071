"""Doubts about a study of times: too few events, or too few rows followed to the horizon."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._solver.rows import Rows
from .clock import EVENT, LOST
from .hazards import Hazards, risks_of

_FEWEST = 5  # events, or rows without one: below this, a normal interval is no guide
_RARELY = 0.05  # a chance of being followed, under which one row stands for over twenty
_MOST_UNSEEN = 0.05  # of an arm: rows with such a chance that would reach the horizon


def unseen_shares(hazards: Hazards, sample: Rows, arm_count: np.ndarray) -> np.ndarray:
    """Each arm's share that would reach the horizon, but has hardly a chance of being seen there.

    In a small arm, that is any chance at which fewer than a handful of its rows would be.
    """
    arm, risks = sample.arm, risks_of(hazards.surfaces, sample.z)
    totals = hazards.rates.sum(axis=2)[:, arm] * risks[:, arm, np.arange(len(arm))]
    is_rare = np.exp(-totals[LOST]) < np.maximum(_RARELY, _FEWEST / arm_count)[arm]
    unseen = sample.weight * is_rare * np.exp(-totals[:LOST].sum(axis=0))
    return np.bincount(arm, unseen) / np.bincount(arm, sample.weight)


def find_doubts(
    target: str, labels: list[Any], counts: np.ndarray, unseen: np.ndarray
) -> list[str]:
    doubts = []
    for label, own, share in zip(labels, counts, unseen, strict=True):
        if share > _MOST_UNSEEN:
            doubts.append(
                f"Few rows of some kind are followed to the horizon: {share:.0%} of the arm "
                f"{label!r} would reach it, but have hardly a chance of being seen there. The "
                "effect rests on a model of them, and its error may be too small. Pass an earlier "
                "horizon."
            )
        if own[EVENT] < _FEWEST:
            doubts.append(
                f"The arm {label!r} has only {own[EVENT]} events by the horizon, so the standard "
                "errors may be far too small. Pass a later horizon, or gather more rows."
            )
        if target == "survival" and (free := own.sum() - own[EVENT] - own[LOST]) < _FEWEST:
            doubts.append(
                f"The arm {label!r} has only {free} rows that were seen without the event at the "
                "horizon, so the standard errors may be far too small. Pass an earlier horizon."
            )
    return doubts
