"""Read long rows as a rollout, and refuse what is not one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._estimator.kind import Arguments
from ..._inputs.limits import MIN_ROWS_PER_ARM
from ..._inputs.outcome import Outcome
from ..._inputs.schema import ROLES
from ..._inputs.survey import Survey, kind_of
from ..._inputs.tables import Table, as_series, is_lazy
from ..._inputs.tails import Tails
from ..._inputs.treatment import Treatment
from ..._warnings import warn

TIMES = ("since", "start", "period")  # the columns that a panel adds to the user's


def _number(arguments: Arguments, name: str, table: Table) -> tuple[np.ndarray, pd.Index]:
    """Each kept row's place among the sorted values of ``unit`` or ``period``, and those values."""
    if arguments[name] is None:
        raise ValueError(f"{name} is None, but a panel needs each row's unit and period.")
    values = as_series(arguments[name], name)[table.kept]
    is_label = kind_of(values, name) in ("text", "category")
    if count := values.isna().sum():
        raise ValueError(
            f"{name} has {count} missing values, first in row "
            f"{table.row_names(np.flatnonzero(values.isna())[:1])[0]}: give every row its {name}."
        )
    if name == "period" and is_label and not getattr(values.dtype, "ordered", False):
        raise ValueError(
            f"period holds labels, such as {values.iloc[0]!r}, whose order in time is unknown. "
            "Convert it with pd.to_numeric or pd.to_datetime, or make it an ordered category."
        )
    codes, labels = pd.factorize(values, sort=True)
    return codes, pd.Index(np.asarray(labels) if name == "unit" else labels, name=name)


def _read_table(arguments: Arguments) -> Table:
    if any(map(is_lazy, arguments.values())):
        raise TypeError(
            "A panel needs its rows in memory, since each is compared with its unit's earlier "
            "rows, which may lie in any partition. Compute the Dask columns, or a sample of units."
        )
    table = Table.of(arguments)
    if not len(table.y):
        raise ValueError("There are no rows to fit: they are empty, or every sample_weight is 0.")
    if taken := [name for name in TIMES if name in table.x or name in table.w]:
        raise ValueError(
            f"X or W has a column named {taken[0]!r}, but a panel makes {list(TIMES)} itself, "
            "from T and period. Drop that column, or rename it if it is something else."
        )
    return table


def _read_outcome(table: Table, Y: Any, arm: np.ndarray, design: Arguments) -> Outcome:
    """Codes for a missing value are looked for here, since a change would hide them."""
    is_discrete, positive = design["discrete_outcome"], design["positive_class"]
    survey = Survey.of(table.y, table.weight, "Y", is_discrete)
    own = Outcome.describe(
        table.y.name, np.ndim(Y) == 2, survey, is_discrete, True, positive, ROLES[0]
    )
    tails = Tails.of(table, own.values(table.y), arm)
    if doubt := tails.faults(own, own.standardize(table.y), arm, len(arm)):
        warn(f"The {ROLES[0]} ({own.name!r}) {doubt}")
    return own


def _read_treatment(table: Table, categories: Any) -> Treatment:
    survey = Survey.of(table.t, table.weight, "T", as_levels=True)
    if len(survey.levels) != 2:
        raise ValueError(
            f"T must have two values, for untreated and treated rows, but has {survey.levels[:5]}. "
            "Recode it as 0 before a unit's start, and 1 from then on."
        )
    # Too few treated rows are refused later, where their units can be named.
    survey = replace(survey, counts=Counter(dict.fromkeys(survey.counts, MIN_ROWS_PER_ARM)))
    return Treatment.describe(table.t.name, survey, categories, ROLES[1])


@dataclass(frozen=True)
class Rollout:
    """``rows`` are sorted by unit and period, so the order that they came in plays no part.

    Their columns are ``at``, a position in ``table``; ``unit``, ``period`` and ``cluster``, as
    codes; ``arm``, ``y`` and ``weight``; and ``start``, the unit's first treated period, or inf.
    """

    table: Table
    rows: pd.DataFrame
    units: pd.Index
    periods: pd.Index
    outcome: Outcome
    treatment: Treatment

    @classmethod
    def read(cls, arguments: Arguments, design: Arguments) -> Rollout:
        table = _read_table(arguments)
        (unit, units), (period, periods) = (
            _number(arguments, k, table) for k in ("unit", "period")
        )
        treatment = _read_treatment(table, design["categories"])
        arm = treatment.codes(table.t)
        outcome = _read_outcome(table, arguments["Y"], arm, design)
        columns = {"unit": unit, "period": period, "arm": arm, "y": outcome.values(table.y)}
        rows = pd.DataFrame(columns | {"weight": table.weight})
        rows = rows.sort_values(["unit", "period"]).reset_index(names="at")
        rows["start"] = (
            rows["period"].where(rows["arm"] == 1).groupby(rows["unit"]).transform("min")
        )
        clusters = rows["unit"] if table.groups is None else table.groups.iloc[rows["at"]]
        rows = rows.fillna({"start": np.inf}).assign(cluster=pd.factorize(clusters)[0])
        rollout = cls(table, rows, units, periods, outcome, treatment)
        rollout._check()
        return rollout

    def name(self, unit: int) -> Hashable:
        return self.units[[unit]].tolist()[0]

    def _check(self) -> None:
        rows, labels = self.rows, self.treatment.labels
        steps = rows[["unit", "period", "arm", "cluster"]].diff()
        faults = {
            "has two rows in the period {when}. Combine them into one; or if they are different "
            "members of it, give each its own unit, and pass the whole as groups=": (
                steps["period"] == 0
            ),
            "goes back from {on!r} to {off!r} in the period {when}, but once on, T must stay on. "
            "Drop its rows from then on, or keep T on to get the effect of having started. If "
            "{on!r} means untreated, list it first in categories=": steps["arm"] < 0,
            "moves to another cluster of groups in the period {when}. Give each unit one cluster, "
            "such as its first": steps["cluster"] != 0,
        }
        for fault, found in faults.items():
            if len(own := rows[found & (steps["unit"] == 0)]):
                when = self.periods[own["period"].iloc[0]]
                raise ValueError(
                    f"The unit {self.name(own['unit'].iloc[0])!r} "
                    f"{fault.format(when=when, off=labels[0], on=labels[1])}. "
                    f"Units with this fault: {own['unit'].nunique():,}."
                )
