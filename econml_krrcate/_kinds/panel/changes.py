"""Turn a rollout into rows with arms: treated units' changes, beside their controls'.

A cell is a start g and a period t. Each unit i in it gives the row

    d = (y_it - p_t) - mean over its periods s < g - anticipation of (y_is - p_s),

for the periods' levels p. The treated started at g, and the controls are untreated at g and t.
Controls have the same share of every cell's weight, so the cells confound nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._estimator.kind import Arguments
from ..._inputs.limits import MIN_CLUSTERS_PER_ARM
from .rollout import Rollout

# Controls serve many cells. They are drawn at random where they would give more rows than there
# are in half the panel, which is all that two periods give; but this many rows always cost little.
_CHEAP_ROWS = 30_000
_SEED = 0  # of that draw, which an analysis must repeat
# Time is counted to the middle of a period. Whole numbers would be checked as codes for groups.
MIDDLE = 0.5


def period_levels(rows: pd.DataFrame, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The p that minimises sum w (y - a_unit - p_period)^2, and each period's linked set.

    Both have shape (periods,). Two levels can be compared only if a chain of units links them.
    """
    places = rows["unit"], rows["period"]
    w, wy = (sparse.csr_array((own, places), shape) for own in (rows.weight, rows.weight * rows.y))
    shares = sparse.diags_array(1 / w.sum(axis=1).clip(1e-300)) @ w
    gram = np.diag(w.sum(axis=0)) - (w.T @ shares).toarray()
    levels = np.linalg.lstsq(gram, wy.sum(axis=0) - wy.sum(axis=1) @ shares, rcond=1e-12)[0]
    return levels, connected_components(w.T @ w)[1]


def _cells_of(rows: pd.DataFrame, start: int, is_placebo: bool, design: Arguments) -> pd.DataFrame:
    """One start's rows with their ``change``, before any controls are drawn."""
    lead = design["anticipation"]
    is_later = rows["start"] > start if design["controls"] == "not yet" else np.isinf(rows["start"])
    rows = rows[(rows["start"] == start) | is_later & (rows["period"] < rows["start"] - lead)]
    before = rows[rows["period"] < start - lead]
    weighted = before[["y", "period"]].mul(before["weight"], axis=0).assign(weight=before["weight"])
    sums, last = weighted.groupby(before["unit"]).sum(), before.groupby("unit")[["at", "link"]]
    own = sums[["y", "period"]].div(sums["weight"], axis=0).join(last.last().assign(n=last.size()))
    rows = rows[(rows["period"] < start) == is_placebo].join(own, "unit", "inner", rsuffix="_0")
    # A unit's one earlier row is its own mean, and so is no placebo.
    is_alone = (rows["n"] == 1) & (rows["period"] < start - lead)
    rows = rows[~is_alone & (rows["link"] == rows["link_0"])]
    return rows[["at", "at_0", "unit", "period", "cluster", "weight"]].assign(
        arm=(rows["start"] == start).astype(np.int8),
        start=start,
        change=rows["y"] - rows["y_0"],
        span=rows["period"] - rows["period_0"],
    )


def _with_controls(cells: pd.DataFrame, ratio: float, rng: np.random.Generator) -> pd.DataFrame:
    """Keep up to ``ratio`` controls for each treated row, with the treated rows' total weight."""
    treated, controls = cells[cells["arm"] == 1], cells[cells["arm"] == 0]
    controls = controls[controls["period"].isin(treated["period"])].sample(frac=1, random_state=rng)
    quota = ratio * controls["period"].map(treated["period"].value_counts())
    # Each cluster's first row comes first, so that a small draw holds as many clusters as it can.
    is_first = ~controls.duplicated(["period", "cluster"])
    is_needed = is_first & (is_first.groupby(controls["period"]).cumsum() <= MIN_CLUSTERS_PER_ARM)
    is_enough = is_needed.groupby(controls["period"]).transform("sum") == MIN_CLUSTERS_PER_ARM
    controls = controls[is_enough & (is_needed | (controls.groupby("period").cumcount() < quota))]
    ours, theirs = (own.groupby("period")["weight"].sum() for own in (treated, controls))
    controls = controls.assign(weight=controls["weight"] * controls["period"].map(ours / theirs))
    return pd.concat([treated[treated["period"].isin(theirs.index)], controls]).sort_index()


@dataclass(frozen=True)
class Changes:
    """In ``rows``, ``at`` is the position in the table of the row at t, and ``at_0`` that of the
    unit's last earlier row, which gives X and W. ``span`` is t less the mean earlier period."""

    rollout: Rollout
    rows: pd.DataFrame

    @classmethod
    def of(cls, rollout: Rollout, design: Arguments, is_placebo: bool = False) -> Changes:
        """The cells with t >= g; or for a placebo, those with t < g."""
        rows, shape = rollout.rows, (len(rollout.units), len(rollout.periods))
        untreated = rows["period"] < rows["start"] - design["anticipation"]
        levels, links = period_levels(rows[untreated], shape)
        rows = rows.assign(y=rows["y"] - levels[rows["period"]], link=links[rows["period"]])
        starters = rows[np.isfinite(rows["start"])]
        count = (starters["arm"] != is_placebo).sum()
        ratio, rng = max(_CHEAP_ROWS, len(rows) / 2) / max(count, 1), np.random.default_rng(_SEED)
        parts = [
            _with_controls(_cells_of(rows, int(start), is_placebo, design), ratio, rng)
            for start in np.unique(starters["start"])
        ]
        rows = pd.concat(parts, ignore_index=True).sort_values("cluster", kind="stable")
        # On average a control then weighs what a treated row does, as their noise is alike.
        is_control = rows["arm"] == 0
        rows.loc[is_control, "weight"] *= is_control.sum() / max(rows["arm"].sum(), 1)
        return cls(
            rollout, rows.assign(since=rows["period"] - rows["start"]).reset_index(drop=True)
        )

    @property
    def treated(self) -> pd.DataFrame:
        return self.rows[self.rows["arm"] == 1]

    def arguments(self) -> Arguments:
        """Those of ``Arms.learn``. Messages name a row by its unit and its period."""
        rows, rollout, table = self.rows, self.rollout, self.rollout.table
        x, w = (own.iloc[rows["at_0"]].reset_index(drop=True) for own in (table.x, table.w))
        times = (rows[["start", "period", "span"]] + MIDDLE).round(9)
        columns = {
            "Y": rows["change"].rename(rollout.outcome.name),
            "T": pd.Series(rollout.treatment.labels, name=table.t.name).iloc[rows["arm"]],
            "X": x.assign(since=rows["since"] + MIDDLE),
            "W": w.join(times.rename(columns={"span": "periods spanned"})),
            "sample_weight": rows["weight"],
            "groups": rows["cluster"],
        }
        index = pd.MultiIndex([rollout.units, rollout.periods], [rows["unit"], rows["period"]])
        return {name: own.set_axis(index) for name, own in columns.items()} | {"propensity": None}

    def omissions(self, lead: int) -> Iterator[str]:
        """Count the treated rows that no cell holds. ``lead`` is the anticipation."""
        rollout, rows = self.rollout, self.rollout.rows
        left = rows[(rows["arm"] == 1) & ~rows["at"].isin(self.treated["at"])]
        is_seen = left["unit"].isin(rows["unit"][rows["period"] < rows["start"] - lead])
        unseen, alone = left["unit"][~is_seen], left["period"][is_seen]
        if len(unseen):
            yield (
                f"Units that were never seen untreated{', before anticipation' * bool(lead)}: "
                f"{unseen.nunique():,}, such as {rollout.name(unseen.iloc[0])!r}. No effect counts "
                f"their {len(unseen):,} treated rows: add earlier periods to include them."
            )
        if len(alone):
            yield (
                f"Periods with no control left: {alone.nunique():,}, from "
                f"{rollout.periods[alone.min()]}. No effect counts {len(alone):,} treated rows "
                f"there, such as those of {rollout.name(left['unit'][is_seen].iloc[0])!r}: each "
                f"needs {MIN_CLUSTERS_PER_ARM} untreated units or clusters that were also seen "
                "before its start. Add units that start later, or never."
            )
