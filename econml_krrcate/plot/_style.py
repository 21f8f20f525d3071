"""What all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._analysis.words import Words
from .._checks import optional, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Otherwise matplotlib reads a name with two dollar signs as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
RULE: dict[str, Any] = {"color": "grey", "linewidth": 0.8}


def axes_or_new(ax: Axes | None) -> Axes:
    return (
        ax
        or optional("matplotlib.pyplot", "Plots need matplotlib").subplots(layout="constrained")[1]
    )


def expect(value: Any, kind: Any, argument: str, wanted: str) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{argument} must be {wanted}, not a {type(value).__name__}.")
    return value


def labelled(ax: Axes, **texts: str) -> Axes:
    """Set the ``xlabel``, ``ylabel`` or ``title``, as typed."""
    for name, text in texts.items():
        getattr(ax, f"set_{name}")(text, **AS_TYPED)
    return ax


def legend_as_typed(ax: Axes, handles: Any, labels: Any, **style: Any) -> None:
    legend = ax.legend(handles, [""] * len(handles), **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TYPED)  # legend() itself would drop one that starts with "_"


def band(ax: Axes, x: Any, table: Any, shade: str | None = None, **style: Any) -> Any:
    """Draw a line of estimates, and return it. ``shade`` labels the intervals around it."""
    (line,) = ax.plot(x, table["point_estimate"], **style)
    ends = table["ci_lower"], table["ci_upper"]
    ax.fill_between(x, *ends, alpha=0.2, color=line.get_color(), linewidth=0, label=shade)
    return line


def keep_ticks_as_typed(axis: Axis, labels: Any) -> None:
    labels = list(dict.fromkeys(labels))
    axis.set_ticks(axis.convert_units(labels), labels, **AS_TYPED)


def chosen_effect(words: Words, arm: Any) -> int:
    """The position of the effect that ``arm`` names. A number has only one."""
    others = words.labels[1:]
    if arm is None and len(others) <= 1:
        return 0
    require(arm in others, "arm", f"be one of {others or None}", arm)
    return others.index(arm)


def with_intervals(alpha: float, kind: str = "intervals") -> str:
    return f",\nwith {100 * (1 - alpha):g}% {kind}"


def whiskers(ax: Axes, table: pd.DataFrame, label: str, null: float = 0.0) -> Axes:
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
    return labelled(ax, xlabel=label)
