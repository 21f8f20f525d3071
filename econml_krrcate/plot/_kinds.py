"""Plots that only one kind of study has."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.labels import arm_texts
from .._kinds.dose.analysis import DoseAnalysis
from .._kinds.dose.estimator import KRRDose
from .._kinds.dose.reach import QUIET_POPULATION
from .._kinds.offer.analysis import LateAnalysis
from .._kinds.panel.estimator import KRRPanel
from .._kinds.time.estimator import KRRSurvival
from .._warnings import quietly
from ._style import (
    RULE,
    axes_or_new,
    band,
    expect,
    labelled,
    legend_as_typed,
    whiskers,
    with_intervals,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS, _BARS = 80, 40
_MOST_ROWS = 20
_BAR_HEIGHT = 0.15  # of the axes


def _draw_doses(ax: Axes, percentiles: np.ndarray, low: float, high: float) -> None:
    shown = percentiles[(low <= percentiles) & (percentiles <= high)]
    counts, edges = np.histogram(shown, _BARS, (low, high))
    heights = _BAR_HEIGHT * counts / max(counts.max(), 1)
    style: dict[str, Any] = {"color": "grey", "alpha": 0.4, "label": "doses given"}
    ax.bar(
        edges[:-1],
        heights,
        np.diff(edges),
        align="edge",
        transform=ax.get_xaxis_transform(),
        **style,
    )


def dose_response(
    est: KRRDose | DoseAnalysis,
    doses: Any = None,
    *,
    baseline: float | None = None,
    alpha: float = 0.05,
    uniform: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the population's curve with its intervals, above a histogram of the doses given.

    The curve is dotted where over a quarter of the rows are extrapolated.

    Parameters
    ----------
    est : KRRDose or DoseAnalysis
    doses : numbers, optional
        By default, from the 1st to the 99th percentile.
    baseline, alpha, uniform
        As in :meth:`KRRDose.dose_response`.
    ax : Axes, optional
    """
    expect(est, KRRDose | DoseAnalysis, "est", "a fitted KRRDose or its analysis")
    fit: Any = est._fit if isinstance(est, KRRDose) else est._data.fit
    percentiles, outcome = (
        fit.schema.treatment.restore(fit.model.doses.percentiles),
        fit.schema.outcome,
    )
    ends = percentiles[[1, 99]] if percentiles[1] < percentiles[99] else percentiles[[0, 100]]
    with quietly():  # the plot shows what is extrapolated
        doses = np.linspace(ends[0], ends[1], _GRID_POINTS) if doses is None else doses
        table = est.dose_response(
            doses, baseline=baseline, alpha=alpha, uniform=uniform
        ).sort_index()
    ax, t = axes_or_new(ax), table.index.to_numpy()
    line = band(
        ax, t, table, f"{100 * (1 - alpha):g}% {'band' if uniform else 'intervals'}", linestyle=":"
    )
    ax.plot(
        t,
        table["point_estimate"].where(table["extrapolated"] <= QUIET_POPULATION),
        color=line.get_color(),
    )
    low, high = ax.get_ylim()
    _draw_doses(ax, percentiles, t[0], t[-1])
    ax.set_ylim(low - _BAR_HEIGHT * (high - low), high)
    what = (
        f"chance that {outcome.name} is {outcome.classes[1]}"
        if outcome.classes
        else f"mean {outcome.name}"
    )
    ax.legend()
    return labelled(
        ax,
        xlabel=str(fit.schema.treatment.name),
        ylabel=what if baseline is None else f"{what}, less that at {baseline:g}",
    )


def compliers(
    analysis: LateAnalysis, columns: Any = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Plot the columns in which those whom the offer moves differ most from everyone.

    Parameters
    ----------
    analysis : LateAnalysis
    columns, alpha
        As in ``LateAnalysis.compliers``.
    ax : Axes, optional
    """
    expect(analysis, LateAnalysis, "analysis", "what KRRLate.analyze returns")
    table = analysis.compliers(columns, alpha=alpha).query("everyone_std > 0")
    gaps = table[["point_estimate", "ci_lower", "ci_upper"]].sub(table["everyone"], axis=0)
    gaps = gaps.div(table["everyone_std"], axis=0)
    gaps = gaps.sort_values("point_estimate", key=abs, ascending=False)[:_MOST_ROWS]
    label = "those moved less everyone, in standard deviations"
    return whiskers(axes_or_new(ax), gaps, label + with_intervals(alpha))


def curves(est: KRRSurvival, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Plot each arm's adjusted chance of being without the event, up to the horizon.

    Parameters
    ----------
    est : KRRSurvival
    alpha : float, default 0.05
        One minus the coverage of the interval at each time.
    ax : Axes, optional
    """
    expect(est, KRRSurvival, "est", "a fitted KRRSurvival")
    clock, texts = est._kind.clock, arm_texts(est._fit.schema)
    table, ax = est.curves(clock.shown(clock.edges), alpha), axes_or_new(ax)
    legend_as_typed(ax, [band(ax, clock.edges, table.xs(own)) for own in texts], texts.values())
    return labelled(
        ax,
        xlabel=f"{clock.unit}, up to the horizon of {clock.horizon:.10g}",
        ylabel=f"chance of being without {clock.event}{with_intervals(alpha)}",
    )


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
    expect(est, KRRPanel, "est", "a fitted KRRPanel")
    table, ax = est.event_study(alpha, uniform), axes_or_new(ax)
    is_known, point = table["stderr"].notna(), table["point_estimate"]
    colours = np.where(table.index < 0, "grey", "C0")
    ax.scatter(table.index, point.where(is_known), c=colours)
    ax.scatter(table.index, point.mask(is_known), c=colours, marker="x")
    ax.vlines(table.index, table["ci_lower"], table["ci_upper"], colours.tolist())
    ax.axhline(0, **RULE)
    ax.locator_params("x", integer=True)
    intervals = with_intervals(alpha, "uniform band" if uniform else "intervals")
    return labelled(
        ax,
        xlabel="periods since the start",
        ylabel=f"effect of {est._kind.words.effects[0]}{intervals}",
    )
