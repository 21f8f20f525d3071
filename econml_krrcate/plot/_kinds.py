"""Plots that only one kind of study has."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._kinds.dose.analysis import DoseAnalysis
from .._kinds.dose.estimator import KRRDose
from .._kinds.dose.reach import QUIET_POPULATION
from .._kinds.offer.analysis import LateAnalysis
from .._warnings import quietly
from ._style import AS_TYPED, axes_or_new, whiskers, with_intervals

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
    if not isinstance(est, KRRDose | DoseAnalysis):
        raise TypeError(
            f"est must be a fitted KRRDose or its analysis, not a {type(est).__name__}."
        )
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
    ax, t, point = axes_or_new(ax), table.index.to_numpy(), table["point_estimate"]
    (line,) = ax.plot(t, point, linestyle=":")
    ax.plot(t, point.where(table["extrapolated"] <= QUIET_POPULATION), color=line.get_color())
    label = f"{100 * (1 - alpha):g}% {'band' if uniform else 'intervals'}"
    ax.fill_between(
        t, table["ci_lower"], table["ci_upper"], color=line.get_color(), alpha=0.2, label=label
    )
    low, high = ax.get_ylim()
    _draw_doses(ax, percentiles, t[0], t[-1])
    ax.set_ylim(low - _BAR_HEIGHT * (high - low), high)
    what = (
        f"chance that {outcome.name} is {outcome.classes[1]}"
        if outcome.classes
        else f"mean {outcome.name}"
    )
    ax.set_xlabel(str(fit.schema.treatment.name), **AS_TYPED)
    ax.set_ylabel(what if baseline is None else f"{what}, less that at {baseline:g}", **AS_TYPED)
    ax.legend()
    return ax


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
    if not isinstance(analysis, LateAnalysis):
        raise TypeError(
            f"analysis must be what KRRLate.analyze returns, not a {type(analysis).__name__}."
        )
    table = analysis.compliers(columns, alpha=alpha).query("everyone_std > 0")
    gaps = table[["point_estimate", "ci_lower", "ci_upper"]].sub(table["everyone"], axis=0)
    gaps = gaps.div(table["everyone_std"], axis=0)
    gaps = gaps.sort_values("point_estimate", key=abs, ascending=False)[:_MOST_ROWS]
    label = "those moved less everyone, in standard deviations"
    whiskers(ax := axes_or_new(ax), gaps, label + with_intervals(alpha))
    return ax
