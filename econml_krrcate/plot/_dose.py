"""Plots of the response to a dose."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._dose.reach import QUIET_POPULATION
from .._inputs.treatment import Treatment
from .._warnings import quietly
from . import _fit
from ._style import AS_TYPED, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._dose.estimator import KRRDose

_GRID_POINTS, _BARS = 80, 40
_BAR_HEIGHT = 0.15  # of the axes


def slopes(est: KRRDose, X: Any, column: Any, **options: Any) -> Axes:
    """Plot ``const_marginal_effect`` against a column, as the effect of two arms a unit apart."""
    fit, unit = est._fit, Treatment(est._fit.dose.name, [0, 1])

    def interval(rows: Any, *, alpha: float, uniform: bool, **_: Any) -> Any:
        ends = est.const_marginal_effect_interval(rows, alpha=alpha, uniform=uniform)
        return tuple(map(np.ravel, ends))

    model = SimpleNamespace(contrasts=[SimpleNamespace(uncertainty=True)])
    as_arms: Any = SimpleNamespace(
        _fit=SimpleNamespace(schema=replace(fit.schema, treatment=unit), model=model, replicas=[]),
        categories_=unit.labels,
        effect=lambda rows, **_: np.ravel(est.const_marginal_effect(rows)),
        effect_interval=interval,
    )
    ax = _fit.effect(as_arms, X, column, **options)
    kind = ax.get_ylabel().rpartition("\n")[2]
    ax.set_ylabel(f"slope in {fit.dose.name},\n{kind}", **AS_TYPED)
    return ax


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
    est: KRRDose,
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
    est : KRRDose
    doses : numbers, optional
        By default, from the 1st to the 99th percentile.
    baseline, alpha, uniform
        As in :meth:`KRRDose.dose_response`.
    ax : Axes, optional
    """
    if not hasattr(type(est), "dose_response"):
        raise TypeError(f"est must be a fitted KRRDose, not a {type(est).__name__}.")
    fit = est._fit
    percentiles, outcome = fit.dose.restore(fit.model.doses.percentiles), fit.schema.outcome
    ends = percentiles[[1, 99]] if percentiles[1] < percentiles[99] else percentiles[[0, 100]]
    with quietly():  # the plot shows what is extrapolated
        doses = np.linspace(ends[0], ends[1], _GRID_POINTS) if doses is None else doses
        table = est.dose_response(doses, baseline, alpha, uniform).sort_index()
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
    ax.set_xlabel(str(fit.dose.name), **AS_TYPED)
    ax.set_ylabel(what if baseline is None else f"{what}, less that at {baseline:g}", **AS_TYPED)
    ax.legend()
    return ax
