"""Plots of a fit with an instrument. ``effect`` and ``groups`` pass any other fit on."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, wraps
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._dose.estimator import KRRDose
from .._inputs.treatment import Treatment
from .._instrument.analysis import LateAnalysis
from .._instrument.estimator import KRRLate
from .._instrument.procedure import LateFit
from . import _analysis, _fit
from ._dose import slopes
from ._style import AS_TYPED, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 20


def _subject(fit: LateFit) -> str:
    """What fixes the sign and the units of an effect."""
    labels, classes = fit.taken.labels, fit.intention._fit.schema.outcome.classes
    what = f"{labels[1]} vs {labels[0]}" if labels else f"one unit of {fit.taken.name}"
    of_class = "".join(f" on the chance of {own}" for own in classes[1:])
    return f"effect of {what}{of_class}, for those moved"


def _within_the_axes(est: KRRLate, X: Any, **options: Any) -> Any:
    """Matplotlib would draw nothing for an interval with no ends, as if there were no doubt."""
    ends, point = np.array(est.effect_interval(X, **options)), est.effect(X)
    if np.isfinite(ends).all():
        return ends
    reach = np.abs(point).max() + np.ptp(point)
    return ends.clip(point.min() - reach, point.max() + reach)


@wraps(_fit.effect, assigned=("__doc__",))
def effect(est: Any, X: Any, column: Any, **options: Any) -> Axes:
    if isinstance(est, KRRDose):
        return slopes(est, X, column, **options)
    if not isinstance(est, KRRLate):
        return _fit.effect(est, X, column, **options)
    taken, inner = est._fit.taken, est.intention_._fit
    labels = taken.labels or [0, 1]
    as_arms: Any = SimpleNamespace(
        _fit=replace(inner, schema=replace(inner.schema, treatment=Treatment(taken.name, labels))),
        categories_=labels,
        effect=est.effect,
        effect_interval=partial(_within_the_axes, est),
    )
    ax = _fit.effect(as_arms, X, column, **options)
    is_endless = np.isinf(est._fit.curve.late.interval(options.get("alpha", 0.05))).any()
    kind = ax.get_ylabel().rpartition("\n")[2] + " (unbounded)" * bool(is_endless)
    ax.set_ylabel(f"{_subject(est._fit)},\n{kind}", **AS_TYPED)
    return ax


def _whiskers(ax: Axes, table: pd.DataFrame, label: str) -> None:
    """A row for each estimate. An interval with no ends runs across the axes."""
    names = [", ".join(map(str, own)) for own in table.index.to_frame().astype(object).to_numpy()]
    places = np.arange(len(table))
    ends = table[["ci_lower", "ci_upper"]].to_numpy()
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.plot(table["point_estimate"], places, "o")
    finite = [*ax.get_xlim(), *ends[np.isfinite(ends)]]
    ax.hlines(places, *np.clip(ends.T, min(finite), max(finite)))
    ax.set_xlabel(label, **AS_TYPED)
    ax.set_yticks(places, names, **AS_TYPED)
    ax.set_ylim(places[-1] + 0.5, -0.5)


@wraps(_analysis.groups, assigned=("__doc__",))
def groups(analysis: Any, by: Any, **options: Any) -> Axes:
    if not isinstance(analysis, LateAnalysis):
        return _analysis.groups(analysis, by, **options)
    ax, alpha = options.pop("ax", None), options.get("alpha", 0.05)
    table, ax = analysis.average(by, **options).labelled(), axes_or_new(ax)
    _whiskers(ax, table, f"{_subject(analysis._fit)},\nwith {100 * (1 - alpha):g}% intervals")
    ax.set_ylabel(", ".join(str(own) for own in table.index.names if own is not None), **AS_TYPED)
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
    _whiskers(ax := axes_or_new(ax), gaps, f"{label},\nwith {100 * (1 - alpha):g}% intervals")
    return ax
