"""Survey how follow-up ended, and settle the event's meaning, the horizon and the grid."""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._checks import check_choice, is_auto
from ..._inputs.partitions import Partition, Partitions
from ..._inputs.schema import ROLES
from ..._inputs.survey import Survey
from ..._inputs.treatment import Treatment
from ..._warnings import quietly, warn
from .clock import EVENT, LOST, OTHER, Clock, read_events, read_given, read_times

_FOLLOWED = 0.25  # of each arm, at an automatic horizon: no typical row then stands for over four
_DROPPED_BITS = 12  # of single precision: bins are 1/2048 of their time wide, and so are few
_MOST_EXACT = 128  # distinct times that each get a cell; every row costs one step for each cell
_QUANTILES, _EVEN_STEPS = 64, 32  # else no cell holds more of the rows, or of the time, than these
_MOST_LABELS = 50  # an event with more is a measurement
_GLANCE = 100  # rows that rule out most columns as copies of the events
_MERGED = {"low": "min", "high": "max", "weight": "sum", "count": "sum"}
_KEYS = ["arm", "bin", "label"]


class _Seen(NamedTuple):
    """``bins`` has the range, weight and count of the times, by arm, narrow bin and label.

    ``copies`` are the columns of X and W that are the times, or the events by any labels.
    """

    bins: pd.DataFrame
    t: Survey
    names: tuple[Hashable, ...]
    are_durations: bool
    copies: set[Hashable]


def _see(part: Partition) -> _Seen:
    table, (codes, labels) = part.table, read_events(part)
    times, are_durations = read_times(table.y, f"The time Y ({table.y.name!r})")
    columns = {
        "arm": table.t.to_numpy(),
        "bin": times.astype(np.float32).view(np.uint32) >> _DROPPED_BITS,
        "label": pd.Series(labels).to_numpy()[codes],
    }
    rows = pd.DataFrame(columns).assign(low=times, high=times, weight=table.weight, count=1)
    t = Survey.of(table.t, table.weight, "T", as_levels=True, names=table.row_names)
    bins = rows.groupby(_KEYS, sort=False, as_index=False).agg(_MERGED)
    copies = {
        name
        for name, own in (*table.x.items(), *table.w.items())
        if own.array.equals(table.y.array)
        or (
            own.head(_GLANCE).map(str).nunique() <= len(labels)
            and (pd.factorize(own)[0] == codes).all()
        )
    }
    return _Seen(bins, t, (table.y.name, table.t.name, part.beside.t.name), are_durations, copies)


def _read_ends(labels: list[Hashable], cause: Any, censored: Any) -> dict[Hashable, int]:
    """How each label ends a row's follow-up. Nothing is guessed."""
    if len(labels) > _MOST_LABELS or np.ndim(cause) or np.ndim(censored):
        raise ValueError(
            f"event must have a few labels, and cause and censored each name one, but event has "
            f"{len(labels):,}, such as {labels[:3]}. Pass the times as Y."
        )
    events = [label for label in labels if label != censored]
    if censored is not None and events == labels and labels not in ([1], [cause]):
        raise ValueError(
            f"event has the labels {labels}, and none is censored={censored!r}, so their "
            "meaning is in doubt. Name the label of rows that were last seen without an event as "
            "censored=, such as 1 in R's coding by 1 and 2; or pass censored=None if none was."
        )
    if cause is None and len(events) > 1:
        raise ValueError(
            f"event has several kinds of event, {events}: name the one that is meant as cause=. "
            "The others then compete with it."
        )
    if cause not in [None, *events] or not events:
        raise ValueError(
            f"No row had the event: event holds {labels}, with censored={censored!r} and "
            f"cause={cause!r}. Name two different labels of it, or gather rows with events."
        )
    ends = {label: EVENT if cause is None or label == cause else OTHER for label in events}
    return ends | ({} if censored is None else {censored: LOST})


def _reach(bins: pd.DataFrame) -> tuple[float, float]:
    """One arm's last time with a quarter still followed, and the latest horizon that it can bear.

    The share is Kaplan and Meier's, with loss as the event. If it never falls that far, the arm's
    last row had an event as most did, and it bears any horizon.
    """
    bins = bins.sort_values(["bin", "end"], ignore_index=True)
    losses = bins["weight"] * (bins["end"] == LOST) / bins["weight"][::-1].cumsum()[::-1]
    too_few = bins["high"][(1 - losses).cumprod() < _FOLLOWED]
    return (too_few.iloc[0], bins["high"].max()) if len(too_few) else (np.inf, np.inf)


def _horizon(bins: pd.DataFrame, given: Any, are_durations: bool) -> float:
    reaches = pd.DataFrame({arm: _reach(own) for arm, own in bins.groupby("arm", sort=False)})
    horizon, latest = min(reaches.iloc[0].min(), bins["high"].max()), reaches.iloc[1]
    shown = (lambda time: pd.Timedelta(time, "s")) if are_durations else float
    if isinstance(given, str) != is_auto(given) or given is None or np.ndim(given):
        raise ValueError(f"horizon must be one time, or 'auto', not {given!r}.")
    asked = horizon if is_auto(given) else read_given(given, "horizon", are_durations)[0]
    if asked > latest.min():
        raise ValueError(
            f"horizon is {shown(asked)}, but no row of the arm '{latest.idxmin()}' was followed "
            f"past {shown(latest.min())}, which is the latest that would do. Up to "
            f"{shown(horizon)}, a quarter of each arm is still followed."
        )
    if (first := bins["low"][bins["end"] == EVENT].min()) > asked or not asked:
        raise ValueError(
            f"There are no events before the horizon, {shown(asked)}, so there is no effect to "
            f"estimate. The first is at {shown(first)}: pass a later horizon, and check event."
        )
    return float(asked)


def _edges(bins: pd.DataFrame, horizon: float) -> np.ndarray:
    """Every distinct time if they are few; or else quantiles and even steps."""
    bins = bins[bins["low"] <= horizon]
    shared = spread = np.unique(bins[["low", "high"]])
    if len(shared) > _MOST_EXACT:
        levels = np.linspace(0, 1, _QUANTILES + 1)
        spread = np.quantile(bins["high"], levels, weights=bins["count"], method="inverted_cdf")
        shared = spread[1:][np.diff(spread) == 0]
        spread = np.append(spread, np.linspace(0, horizon, _EVEN_STEPS + 1))
    return np.unique(np.hstack([0, spread, np.nextafter(shared, 0), horizon]).clip(max=horizon))


def settle_clock(parts: Partitions, params: dict[str, Any]) -> Clock:
    check_choice(params["target"], "target", ("time", "survival"))
    seen = parts.each(_see)
    y_name, t_name, name = seen[0].names
    t = reduce(lambda first, second: first.merge(second, "T"), (own.t for own in seen))
    with quietly():  # for its errors: the fit gives its warnings
        Treatment.describe(t_name, t, params["categories"], ROLES[1])
    bins = pd.concat([own.bins for own in seen if len(own.bins)], ignore_index=True)
    bins = bins.groupby(_KEYS, sort=False, as_index=False).agg(_MERGED)
    labels = sorted(bins["label"].drop_duplicates().tolist(), key=str)
    ends = _read_ends(labels, params["cause"], params["censored"])
    if len(labels) > 1 and (copies := set.intersection(*(own.copies for own in seen))):
        raise ValueError(
            f"The columns {sorted(copies, key=str)} of X or W are copies of the time Y or of "
            "event, so no effect can be told from them. Drop them."
        )
    if "censor" in str(name).lower() and params["cause"] is None and ends.get(1) == EVENT:
        warn(
            f"event is named {name!r}, but 1 or True is read as the event having happened. If it "
            "marks those who were censored, pass censored=1; if not, pass cause=1."
        )
    bins["end"] = [ends[label] for label in bins["label"]]
    are_durations = any(own.are_durations for own in seen)
    edges = _edges(bins, _horizon(bins, params["horizon"], are_durations))
    event = "the event" if OTHER not in ends.values() else f"the event {params['cause']!r}"
    unit = "seconds" if are_durations else "time" if y_name == "Y0" else str(y_name)
    return Clock(edges, list(ends.items()), event, params["target"], are_durations, unit)
