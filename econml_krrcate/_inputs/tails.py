"""Outcomes and doses that cannot bear an answer: sentinel codes, wild values, or few events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .dose import Dose
from .outcome import Outcome
from .schema import Schema
from .tables import Table

_TAIL_ROWS = 200  # kept from each end of each arm: the wild rows, and the tail to judge them by
_NAMED_ROWS = 5
_FEWEST_EVENTS = 5  # below this, a normal interval for a count is no guide

# What surveys and databases write for "unknown": 9, 99, 998, -999, 7777, 999.9 and the like.
_NINES = 10.0 ** np.arange(2, 11) - 1
_POINT_NINES = np.array([9, 99.9, 999.9, 9999.9, 999.99, 9999.99])
_CODES = np.hstack([_POINT_NINES, _NINES, _NINES - 1, _NINES - 2, _NINES / 9 * 7, _NINES / 9 * 8])
_SENTINELS = np.concatenate([_CODES, -_CODES])
_LEAST_REPEATS = 3  # fewer may be chance, and are left to the test for wild values
_SENTINEL_GAP = 0.75  # of the other values' range: 9 stands clear of a scale from 1 to 5
_MANY_VALUES = 20  # a shorter list that skips numbers may be one of prices, which end in 9 too

_WILD_RATIO = 5.0  # how many times as far out as the next value a wild one is, at least
_WILD_CHANCE = 1e-4  # of so wide a gap in a power-law tail, however heavy
_WILD_SHARE = 0.2  # of the column's variance; less does little harm
_MOST_WILD_SHARE, _MOST_WILD_ROWS = 0.02, 100  # more rows than this are a second population
_TAIL_SHARE, _LEAST_TAIL = 0.1, 40  # the rows below a gap that show how heavy the tail is


def _ends(y: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Positions of each arm's least and greatest values, in order. Ties go to the earlier row."""
    kept = np.zeros(len(y), bool)
    for own in (np.flatnonzero(arm == code) for code in np.unique(arm)):
        for values in (y[own], -y[own]):
            count = min(_TAIL_ROWS, len(own))
            edge = np.partition(values, count - 1)[count - 1]
            beyond = own[values < edge]
            kept[beyond] = kept[own[values == edge][: count - len(beyond)]] = True
    return np.flatnonzero(kept)


def _listed(rows: pd.DataFrame, count: int, with_values: bool = True) -> str:
    shown = rows[:_NAMED_ROWS]
    names = [
        f"{row} ({y:.10g})" if with_values else row
        for row, y in zip(shown["row"], shown["y"], strict=True)
    ]
    more = f" and {count - len(names):,} more" if count > len(names) else ""
    return f"row{'s' * (count > 1)} {', '.join(names)}{more}"


def count_wild(distances: np.ndarray, n: int) -> int:
    """How many of the largest distances d_1 >= d_2 >= ... > 0, out of n, stand apart from the rest.

    In a power-law tail the gaps k log(d_k / d_{k+1}) are independent and exponential, so the
    chance that one exceeds r times the mean of m others is (1 + r / m)^-m. Lighter tails, the
    lognormal's among them, give smaller gaps at the top.
    """
    logs, wild = np.log(distances), 0
    most = min(max(_NAMED_ROWS, int(_MOST_WILD_SHARE * n)), _MOST_WILD_ROWS, len(logs) - 2)
    for k in range(1, most + 1):
        if (gap := logs[k - 1] - logs[k]) < np.log(_WILD_RATIO):
            continue
        tail = logs[k : k + int(np.clip(_TAIL_SHARE * n, _LEAST_TAIL, _TAIL_ROWS - k))]
        others = np.arange(k + 1, k + len(tail)) * -np.diff(tail)
        if (others.sum() / (others.sum() + k * gap)) ** len(others) < _WILD_CHANCE:
            wild = k
    return wild


@dataclass(frozen=True)
class Tails:
    """Of a column y. ``ends`` and ``coded`` have the columns row (its name), y and arm.

    ``ends`` are each arm's extreme rows, and ``coded`` the first rows with each sentinel, whose
    numbers are in ``code_counts``. The other rows' values run from ``low`` to ``high``.
    """

    ends: pd.DataFrame
    coded: pd.DataFrame
    code_counts: pd.Series
    low: float
    high: float

    @classmethod
    def of(cls, table: Table, y: np.ndarray, arm: np.ndarray) -> Tails:
        def described(at: np.ndarray) -> pd.DataFrame:
            names = pd.Series(table.row_names(at), dtype=object)
            return pd.DataFrame({"row": names, "y": y[at], "arm": arm[at]})

        is_code = np.isin(y, _SENTINELS)
        codes, rest = pd.Series(y[is_code], np.flatnonzero(is_code)), y[~is_code]
        return cls(
            described(_ends(y, arm)),
            described(codes.groupby(codes).head(_NAMED_ROWS).index.to_numpy()),
            codes.value_counts(),
            rest.min(initial=np.inf),
            rest.max(initial=-np.inf),
        )

    @classmethod
    def merge(cls, parts: Sequence[Tails]) -> Tails:
        ends = pd.concat([part.ends for part in parts])
        return cls(
            ends.iloc[_ends(ends["y"].to_numpy(), ends["arm"].to_numpy())],
            pd.concat([part.coded for part in parts]).groupby("y").head(_NAMED_ROWS),
            pd.concat([part.code_counts for part in parts]).groupby(level=0).sum(),
            min(part.low for part in parts),
            max(part.high for part in parts),
        )

    def faults(
        self, units: Outcome | Dose, sample: np.ndarray, arm: np.ndarray, n: int
    ) -> str | None:
        """Any codes, or else wild values. ``sample`` is of each arm, in standard ``units``."""
        y = sample * units.scale + units.centre
        return self._sentinels(y) or self._wild(units, y, arm, n)

    def few_events(self, schema: Schema) -> str | None:
        ends, classes = self.ends, schema.outcome.classes
        usual = ends["y"].mode().iloc[0]
        events, shown = ends[ends["y"] != usual], classes[int(usual)] if classes else float(usual)
        if not len(events):
            return (
                f"is {shown!r} in every row. The effect and its error both come out near 0, which "
                "does not show that there is none: check the column, or gather more rows."
            )
        where = _listed(events, len(events), with_values=False)
        cure = (
            "so the standard errors may be far too small. Gather more rows, or use an exact test."
        )
        if len(events) < _FEWEST_EVENTS:
            return f"differs from {shown!r} only in {where}, {cure}"
        for code, count in enumerate(schema.arm_count):
            # An arm with no events may have a rate of 3 / count, which its error does not show.
            # That matters unless the other arms' error is larger.
            others = np.sqrt(len(events)) / max(schema.arm_count.sum() - count, 1)
            is_rare = len(events) < min(_TAIL_ROWS, len(ends) / 2)
            if is_rare and not (events["arm"] == code).any() and 3 / count > others:
                return (
                    f"is {shown!r} in all {count:,} rows of the arm "
                    f"{schema.treatment.labels[code]!r}, and differs only in {where}, {cure}"
                )
        return None

    def _sentinels(self, sample: np.ndarray) -> str | None:
        values = np.unique(
            sample[(sample > self.low - 1e-6) & (sample < self.high + 1e-6)].round(6)
        )
        is_scale = len(values) > 1 and np.allclose(np.diff(values), 1)
        if not is_scale and len(values) <= _MANY_VALUES:
            return None
        codes, margin = self.code_counts.index.to_numpy(), _SENTINEL_GAP * (self.high - self.low)
        floor = 0 if self.low >= 0 else self.low - margin
        apart = self.code_counts[(codes > self.high + margin) | (codes < floor)]
        if apart.max() < _LEAST_REPEATS or not len(apart):
            return None
        rows = _listed(self.coded[self.coded["y"].isin(apart.index)], int(apart.sum()))
        return (
            f"has what looks like a code for a missing value in {rows}; the other values run from "
            f"{self.low:.6g} to {self.high:.6g}. It is used as a number: drop those rows if it "
            "is a code."
        )

    def _wild(self, units: Outcome | Dose, y: np.ndarray, arm: np.ndarray, n: int) -> str | None:
        medians = np.array([np.median(y[arm == code]) for code in range(arm.max() + 1)])
        distances = np.abs(self.ends["y"].to_numpy() - medians[self.ends["arm"]])
        # Rows at their arm's median, as the zeros of revenue are, say nothing about the tail.
        rounding = 1e-12 * (units.scale + abs(units.centre))
        order = np.argsort(-distances, kind="stable")[: (distances > rounding).sum()]
        wild = order[: count_wild(distances[order], n)]
        if ((distances[wild] / units.scale) ** 2).sum() < _WILD_SHARE * n:
            return None
        middle = "its arm's median" if len(medians) > 1 else "the median"
        return (
            f"has wild values in {_listed(self.ends.iloc[wild], len(wild))}, while no other row is "
            f"over {distances[order[len(wild)]]:.3g} from {middle}. They dominate the fit: "
            "correct or drop them if they are errors or codes, or else cap them with .clip()."
        )
