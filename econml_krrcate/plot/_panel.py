"""The plot of a panel."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._kinds.panel.estimator import KRRPanel
from ._style import AS_TYPED, RULE, axes_or_new, with_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def event_study(
    est: KRRPanel, *, alpha: float = 0.05, uniform: bool = False, ax: Axes | None = None
) -> Axes:
    """Plot the average effect by the periods since the start, and the placebo before it.

    The placebo is grey. An estimate whose error cannot be told is a cross.

    Parameters
    ----------
    est : KRRPanel
    alpha, uniform
        As in :meth:`KRRPanel.event_study`.
    ax : Axes, optional
    """
    if not isinstance(est, KRRPanel):
        raise TypeError(f"est must be a fitted KRRPanel, not a {type(est).__name__}.")
    table, ax = est.event_study(alpha, uniform), axes_or_new(ax)
    is_known, point = table["stderr"].notna(), table["point_estimate"]
    colours = np.where(table.index < 0, "grey", "C0")
    ax.scatter(table.index, point.where(is_known), c=colours)
    ax.scatter(table.index, point.mask(is_known), c=colours, marker="x")
    ax.vlines(table.index, table["ci_lower"], table["ci_upper"], colours.tolist())
    ax.axhline(0, **RULE)
    ax.locator_params("x", integer=True)
    ax.set_xlabel("periods since the start")
    intervals = with_intervals(alpha, "uniform band" if uniform else "intervals")
    ax.set_ylabel(f"effect of {est._kind.words.effects[0]}{intervals}", **AS_TYPED)
    return ax
