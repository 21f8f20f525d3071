"""Times and events as a user gives them, and each row's slot on a bounded grid of times."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.column_rules import refuse_faults
from ..._inputs.partitions import Partition
from ..._inputs.survey import Survey, as_numbers, factorize, kind_of
from ..._inputs.tables import as_series

# How a row's follow-up can end. At a tied time they happen in this order, as Kaplan and Meier's do.
EVENT, OTHER, LOST = ENDS = range(3)
_USUAL_TIMES = 10  # even steps to the horizon: a table that can be read at a glance


def with_event(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of ``fit``, with scikit-survival's structured Y as two columns."""
    Y, event = arguments["Y"], arguments["event"]
    fields: Any = getattr(getattr(Y, "dtype", None), "names", None) or ()
    if event is None and len(fields) == 2 and Y.dtype[0].kind == "b":
        return arguments | {"Y": Y[fields[1]], "event": Y[fields[0]]}
    if event is None:
        raise ValueError(
            "event is missing: pass a column that is 1 where the event happened at the time Y, and "
            "0 where the row was last seen then. If every row had its event, pass ones."
        )
    return arguments


def read_times(series: pd.Series, argument: str) -> tuple[np.ndarray, bool]:
    """Times from the start, and whether they were durations, which count as seconds."""
    kind = kind_of(series, argument)
    if kind not in ("number", "duration") or series.dtype.kind == "b":
        raise ValueError(
            f"{argument} must hold times since the start, as numbers or durations, but has the "
            f"type {series.dtype}. From dates, subtract each row's start; convert text with "
            "pd.to_numeric; and pass whether the event happened as event=."
        )
    survey, times = Survey.of(series, np.ones(len(series)), argument), as_numbers(series, kind)
    refuse_faults(argument, survey, "A row with no event needs the time at which it was last seen.")
    if survey.low < 0:
        raise ValueError(
            f"{argument} has a negative time, {survey.low:g}. Times run from the start of "
            "treatment: correct or drop any that come before it."
        )
    return times + 0.0, kind == "duration"


def read_events(part: Partition) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's code among the labels, and those."""
    survey = Survey.of(part.beside.t, part.beside.weight, "event", as_levels=True)
    refuse_faults("event", survey, "Mark a row as censored if no event was seen by its time Y.")
    return factorize(part.beside.t)


def read_given(value: Any, argument: str, are_durations: bool) -> np.ndarray:
    """A user's time or times, which must be of Y's type."""
    times, is_duration = read_times(
        as_series(value if np.ndim(value) else [value], argument), argument
    )
    if is_duration != are_durations:
        wanted = "durations, such as pd.Timedelta(days=365)" if are_durations else "numbers"
        raise ValueError(f"{argument} must be in {wanted}, as the fit's times are.")
    return times


@dataclass(frozen=True)
class Clock:
    """Cell k holds the times in (edges[k - 1], edges[k]]. The edges run from 0 to the horizon.

    A time that many rows share has a cell of no width. ``ends`` maps each label of the events to
    how it ends a row's follow-up, and ``event`` is what messages call the one that is meant.
    They call the times ``unit``.
    """

    edges: np.ndarray
    ends: list[tuple[Hashable, int]]
    event: str
    target: str
    are_durations: bool
    unit: str = "time"

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    @property
    def bound(self) -> float:
        """Of the outcome, whose least value is 0."""
        return self.horizon if self.target == "time" else 1.0

    @property
    def middles(self) -> np.ndarray:
        return (self.edges + np.append(0, self.edges[:-1])) / 2

    @property
    def n_slots(self) -> int:
        return len(ENDS) * len(self.edges)

    def cost(self, times: np.ndarray) -> np.ndarray:
        """What an event at each of these times takes from the outcome's bound."""
        return self.horizon - times if self.target == "time" else np.ones(len(times))

    def shown(self, times: Any) -> Any:
        return pd.to_timedelta(times, unit="s") if self.are_durations else times

    @property
    def outcome(self) -> str:
        """What the effects are on."""
        horizon = self.shown(self.horizon) if self.are_durations else f"{self.horizon:.10g}"
        if self.target == "time":
            return f"{self.unit} without {self.event} up to {horizon}"
        return f"the chance of being without {self.event} at {horizon}"

    def times(self, given: Any) -> np.ndarray:
        """Those at which a user wants the curves."""
        if given is None:
            return np.linspace(0, self.horizon, _USUAL_TIMES + 1)[1:]
        times = read_given(given, "times", self.are_durations)
        if not len(times) or times.max() > self.horizon * (1 + 1e-9):
            raise ValueError(
                "times must be one or more, and none past the horizon, "
                f"{self.shown(self.horizon)}. To look further, refit with a later one."
            )
        return times.clip(max=self.horizon)

    def read(self, part: Partition) -> tuple[np.ndarray, np.ndarray]:
        """Each row's time, and its slot: 3 cell + end, or ``n_slots`` if it reached the horizon.

        A loss counts at the nearest edge, as an actuary's does, so a cell's width biases little.
        """
        (codes, labels), ends = read_events(part), dict(self.ends)
        if unknown := [label for label in labels if label not in ends]:
            raise ValueError(f"event has the label {unknown[0]!r}, but the fit had {list(ends)}.")
        times = read_given(part.table.y, "Y", self.are_durations)
        end, cell = np.array([ends[own] for own in labels])[codes], self.edges.searchsorted(times)
        cell -= (end == LOST) & (times < np.append(self.middles, 0)[cell])
        slots = len(ENDS) * cell + end
        return times, np.where(slots < self.n_slots - 1, slots, self.n_slots)

    def pack(self, part: Partition) -> np.ndarray:
        """An outcome that carries the slot through the shared encoding of rows.

        Its fraction follows the time, so that only a row's copies share it.
        """
        times, slots = self.read(part)
        return slots + times / (times + self.horizon) / 4


def unpack(units: tuple[float, float], y: np.ndarray) -> np.ndarray:
    """The slots of rows whose packed outcome was standardized to y, by this centre and scale."""
    return np.rint(units[0] + y * units[1]).astype(int)
