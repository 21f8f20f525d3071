"""Fitted hazards: each row's curves, and the outcome that it would have shown if never lost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._default.effect.linked import LinkedEffect
from ..._default.search.surface import Points, Surface
from .clock import ENDS, EVENT, LOST, OTHER, Clock

_LEAST_CHANCE = 1e-5  # of an end within one span, or of none: it keeps the hazards finite
# No row stands for more than fifty, lest it outweigh the rest. The event's hazard covers those.
_LEAST_FOLLOWED = 0.02


def relative_risks(surfaces: list[Surface], points: Points) -> np.ndarray:
    """r = -log(1 - chance of an end within a span), of shape (arms, rows).

    Each surface compares one arm with the baseline, whose risk is their geometric mean.
    """
    chances = np.array(
        [own.link.mean(own.in_arms(points)) + own.in_arms(points, True) for own in surfaces]
    )
    logs = np.log(-np.log1p(-chances.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)))
    return np.exp(logs[:, 0].mean(axis=0) + np.vstack([0 * logs[0, 0], logs[:, 1] - logs[:, 0]]))


def risks_of(surfaces: list[list[Surface]], z: np.ndarray) -> np.ndarray:
    """Of shape (ends, arms, rows). The other ends read the event's log risk as a last column."""
    of_event = relative_risks(surfaces[EVENT], Points(z))
    points = Points(np.column_stack([z, np.log(of_event[0])]))
    return np.array([of_event, *(relative_risks(own, points) for own in surfaces[OTHER:])])


@dataclass(frozen=True)
class Hazards:
    """In arm a, a row that reaches end e of cell k has it with the chance 1 - exp(-rate_eak r_ea).

    ``surfaces`` give the relative risks r, and ``rates`` has shape (ends, arms, cells).
    ``counts`` has each arm's rows by end, and then those that reached the horizon.
    """

    clock: Clock
    surfaces: list[list[Surface]]
    rates: np.ndarray
    counts: np.ndarray

    doubts: ClassVar = ()  # which a fit asks of its model: the fit of the effect has them all

    def _unfold(self, risks: np.ndarray, arm: Any) -> tuple[np.ndarray, np.ndarray]:
        """dF, the chance of the event in each cell; and S, that of no kind of event by its edge.

        Both have shape (rows, cells). ``risks`` are those in ``arm``, of shape (ends, rows).
        """
        sums = -np.insert(self.rates[:LOST].cumsum(axis=2), 0, 0, axis=2)
        free = np.exp(
            sums[EVENT, arm] * risks[EVENT, :, None] + sums[OTHER, arm] * risks[OTHER, :, None]
        )
        if not self.rates[OTHER].any():  # the same, in half the time
            return free[:, :-1] - free[:, 1:], free[:, 1:]
        return -np.expm1(-self.rates[EVENT, arm] * risks[EVENT, :, None]) * free[:, :-1], free[
            :, 1:
        ]

    def incidences(self, risks: np.ndarray) -> np.ndarray:
        """dF under every arm, of shape (arms, rows, cells)."""
        return np.array([self._unfold(risks[:, a], a)[0] for a in range(risks.shape[1])])

    def complete(
        self, risks: np.ndarray, arm: np.ndarray, slots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's completed dF, of shape (rows, cells); and the weight of its own event.

        With G_k the chance of being followed past cell k, the completed dF_s is

            [event in s] / G_{s-1} + dF_s sum_{k<s} (u_k / G_{k-1} - v_k / G_k) / S_k,

        where u_k says that the row was still there to be lost in k, and v_k that it was not lost.
        Its mean is the true dF_s if either G or the events' hazards are right. If no row is ever
        lost, it is [event in s].
        """
        own = risks[:, arm, np.arange(len(arm))]
        incidence, free = self._unfold(own, arm)
        followed = np.exp(-self.rates[LOST].cumsum(axis=1)[arm] * own[LOST, :, None])
        after = 1 / followed.clip(_LEAST_FOLLOWED)
        before = np.insert(after[:, :-1], 0, 1, axis=1)
        past = slots[:, None] - np.arange(LOST, self.clock.n_slots, len(ENDS))
        passed_on = (((past >= 0) * before - (past > 0) * after) / free.clip(1e-200)).cumsum(axis=1)
        completed = incidence * np.insert(passed_on[:, :-1], 0, 0, axis=1)
        weighted = (past == EVENT - LOST) * before
        return completed + weighted, weighted.sum(axis=1)

    def outcomes(
        self, z: np.ndarray, arm: np.ndarray, times: np.ndarray, slots: np.ndarray
    ) -> np.ndarray:
        """The completed outcome, of shape (rows,). A row's own event counts at its exact time."""
        completed, weight = self.complete(risks_of(self.surfaces, z), arm, slots)
        costs = self.clock.cost(self.clock.middles)
        exact = self.clock.cost(times) - np.append(costs, 0)[slots // len(ENDS)]
        return self.clock.bound - completed @ costs - weight * exact


@dataclass(frozen=True, repr=False)
class ImpliedEffect(LinkedEffect):
    """k = h(x) h(x'), for the effect h of ``arm`` that the hazards in ``surface`` imply."""

    surface: Any
    arm: int
    scale: float

    def features(self, points: Points) -> np.ndarray:
        hazards, clock = self.surface, self.surface.clock
        risks = risks_of(hazards.surfaces[:LOST], points.z)
        before, after = (hazards._unfold(risks[:, a], a)[0] for a in (0, self.arm))
        return ((before - after) @ clock.cost(clock.middles))[:, None] / self.scale
