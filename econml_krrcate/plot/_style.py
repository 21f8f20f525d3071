"""What all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._analysis.words import Words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Otherwise matplotlib reads a name with two dollar signs as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
RULE: dict[str, Any] = {"color": "grey", "linewidth": 0.8}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def keep_ticks_as_typed(axis: Axis, labels: Any) -> None:
    labels = list(dict.fromkeys(labels))
    axis.set_ticks(axis.convert_units(labels), labels, **AS_TYPED)


def chosen_effect(words: Words, arm: Any) -> int:
    """The position of the effect that ``arm`` names. A number has only one."""
    others = words.labels[1:]
    if arm is None and len(others) <= 1:
        return 0
    if arm not in others:
        raise ValueError(f"arm must be one of {others or None}, not {arm!r}.")
    return others.index(arm)


def with_intervals(alpha: float, kind: str = "intervals") -> str:
    return f",\nwith {100 * (1 - alpha):g}% {kind}"


def whiskers(ax: Axes, table: pd.DataFrame, label: str, null: float = 0.0) -> None:
    """A row for each estimate. An interval with no ends runs to both edges, and leaves any gap."""
    names = [", ".join(map(str, own)) for own in table.index.to_frame().astype(object).to_numpy()]
    ends = table.reindex(columns=["ci_lower", "gap_lower", "gap_upper", "ci_upper"]).to_numpy(float)
    places, has_gap = np.arange(len(table)), np.isfinite(ends[:, 1])
    ax.plot(table["point_estimate"], places, "o")
    ax.axvline(null, **RULE)
    ax.update_datalim([(own, 0) for own in ends[np.isfinite(ends)]])
    ax.autoscale_view()
    low, before, after, high = ends.clip(*ax.set_xlim(ax.get_xlim())).T
    ax.hlines(places, low, np.where(has_gap, before, high))
    ax.hlines(places[has_gap], after[has_gap], high[has_gap])
    marks = np.select([has_gap, np.isinf(ends[:, 0])], [" (two rays)", " (unbounded)"], "")
    ax.set_yticks(places, list(map(str.__add__, names, marks)), **AS_TYPED)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel(label, **AS_TYPED)
