"""Rows with an instrument, in memory or on Dask, and what the instrument and the treatment hold."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._checks import is_auto
from ..._inputs.column_rules import numbers_as_text, refuse_faults
from ..._inputs.label_order import warn_if_unlikely_baseline
from ..._inputs.partitions import Partition, Partitions
from ..._inputs.spelling import MERGE_SPELLINGS, near_duplicates
from ..._inputs.survey import Survey, as_numbers, kind_of
from ..._inputs.tables import as_frame, given_index, is_lazy
from ..._inputs.treatment import Treatment


class Fitted(NamedTuple):
    """What the fits of Y and of T say about each row. :mod:`.joint` defines the scores."""

    outcome_score: np.ndarray
    treatment_score: np.ndarray
    outcome_baseline: np.ndarray
    treatment_baseline: np.ndarray
    uptake: np.ndarray


class Offers(Partition):
    """Some rows. T is the treatment in ``table``, and the instrument in ``beside``.

    The latter's X carries the columns of :class:`Fitted`, once there are any.
    """

    @property
    def z(self) -> pd.Series:
        return self.beside.t

    @property
    def fitted(self) -> Fitted:
        return Fitted(*self.beside.x.to_numpy().T)


def offers_of(arguments: dict[str, Any], fitted: Any = None) -> Partitions:
    if (Z := arguments["Z"]) is None:
        raise ValueError("Z is None, but KRRLate needs an instrument. Without one, use KRRCate.")
    if len(shape := Z.shape if is_lazy(Z) else as_frame(Z, "Z").shape) == 2 and shape[1] > 1:
        raise ValueError(
            f"Z has {shape[1]} columns, but KRRLate takes one instrument, since each moves other "
            "rows. Fit each alone, with the others in W, or combine them, as in Z.any(axis=1)."
        )
    return Partitions.of(arguments, "Z", fitted, Offers)


def offer_as_arm(arguments: dict[str, Any], outcome: Any) -> dict[str, Any]:
    """The arguments of KRRCate's ``fit``, for the instrument's effect on this outcome."""
    Z, others = arguments["Z"], {k: own for k, own in arguments.items() if k != "Z"}
    if not is_lazy(Z) and not isinstance(Z, pd.Series | pd.DataFrame):
        Z = as_frame(Z, "Z")
        Z = Z.set_axis(given_index(others, Z.index))
    return others | {"Y": outcome, "T": Z}


@dataclass(frozen=True)
class Taken:
    """The treatment. ``labels`` are its two, with the baseline first, or none for a number."""

    name: Hashable
    labels: list[Hashable]

    def amounts(self, series: pd.Series, argument: str = "T") -> np.ndarray:
        """The treatment in its own units, or 0 for the baseline and 1 for the other label."""
        if self.labels:
            return Treatment(self.name, self.labels).codes(series, argument).astype(float)
        kind = kind_of(series, argument)
        if kind != "number" or not np.isfinite(values := as_numbers(series, kind)).all():
            raise ValueError(
                f"{argument} must hold finite numbers, as the treatment {self.name!r} did."
            )
        return values


@dataclass(frozen=True)
class Design:
    """``arms`` are the instrument's values. If it alone sets T, the uptake is ``known``.

    If all the treated have one of its values, ``offered`` names that arm's average.
    """

    taken: Taken
    arms: list[Hashable]
    known: float | None
    offered: str


def _few(pairs: pd.DataFrame) -> pd.DataFrame:
    return pairs.drop_duplicates().groupby("z", observed=True, sort=False).head(2)[:4]


@dataclass(frozen=True)
class _Seen:
    """Surveys of Z, of T's values and of T as a number; and for each Z, up to two values of T."""

    names: tuple[Hashable, Hashable]
    z: Survey
    t: Survey
    amounts: Survey
    pairs: pd.DataFrame

    @classmethod
    def of(cls, offers: Offers) -> _Seen:
        table, z = offers.table, offers.z
        survey = partial(Survey.of, weight=table.weight, names=table.row_names)
        return cls(
            (z.name, table.t.name),
            survey(z, label="Z", as_levels=True),
            survey(table.t, label="T", as_levels=True),
            survey(table.t, label="T"),
            _few(pd.DataFrame({"z": z.array, "t": table.t.array})),
        )

    def merge(self, other: _Seen) -> _Seen:
        pairs = pd.concat([own for own in (self.pairs, other.pairs) if len(own)] or [self.pairs])
        return _Seen(
            self.names,
            self.z.merge(other.z, "Z"),
            self.t.merge(other.t, "T"),
            self.amounts.merge(other.amounts, "T"),
            _few(pairs),
        )


def _read_arms(name: Hashable, survey: Survey) -> list[Hashable]:
    label, levels = f"The instrument Z ({name!r})", survey.levels
    refuse_faults(label, survey, "Drop those rows: an instrument cannot be imputed.")
    if same := near_duplicates(levels):
        raise ValueError(
            f"{label} has labels that differ only by case or spaces, {same}. Merge them with "
            f"{MERGE_SPELLINGS}."
        )
    if len(levels) > 2:
        raise ValueError(
            f"{label} has more than two values, such as {levels[:3]}, but KRRLate takes two. Keep "
            "the rows of two of them, or cut it in two, as in Z > Z.median()."
        )
    if len(levels) < 2:
        raise ValueError(
            f"{label} has only one value, {levels}, so it moves no one. Include rows with and "
            "without the offer."
        )
    cure = (
        "Here the arms are the instrument's, which sets only the sign of intention_ and uptake_, "
        "and whose chance propensity is. Pass Z as 1 for the offer and 0 for none."
    )
    warn_if_unlikely_baseline(levels, cure, bool(survey.order))
    return levels


def _read_taken(name: Hashable, seen: _Seen, categories: Any) -> Taken:
    label, levels = f"The treatment T ({name!r})", seen.t.levels
    refuse_faults(label, seen.amounts, "Drop those rows: a treatment cannot be imputed.")
    if len(levels) < 2:
        raise ValueError(
            f"{label} has only one value, {levels}, so the instrument moves no one, and there is "
            "no effect to estimate. Check the column."
        )
    if seen.t.kind == "number" and is_auto(categories):
        return Taken(name, levels if levels == [0, 1] else [])
    if len(levels) > 2 and not near_duplicates(levels):
        as_text = numbers_as_text(seen.t) if seen.t.kind == "text" else None
        found = as_text or (
            f"more than two labels, such as {levels[:3]}. One instrument can compare only two: "
            "merge them into two, or pass T as numbers, with categories='auto'"
        )
        raise ValueError(f"{label} holds {found}.")
    return Taken(name, Treatment.describe(name, seen.t, categories, "treatment T").labels)


def read_design(arguments: dict[str, Any], categories: Any) -> Design:
    seen = reduce(_Seen.merge, offers_of(arguments).each(_Seen.of))
    if not seen.z.counts and not seen.z.missing:
        raise ValueError("There are no rows to fit: they are empty, or every sample_weight is 0.")
    z_name, t_name = seen.names
    arms = _read_arms(z_name, seen.z)
    taken = _read_taken(t_name, seen, categories)
    arm, amounts = Treatment(z_name, arms).codes(seen.pairs["z"]), taken.amounts(seen.pairs["t"])
    known = None if len(arm) > len(arms) else float((2 * arm - 1) @ amounts)
    is_one_sided = bool(taken.labels) and len(offered := np.unique(arm[amounts != 0])) == 1
    return Design(taken, arms, known, ("atc", "att")[offered[0]] if is_one_sided else "")
