"""Plots of an analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._analysis.labels import outcome_text
from .._analysis.questions import Analysis
from .._checks import check_choice
from ._style import (
    AS_TYPED,
    RULE,
    axes_or_new,
    band,
    chosen_effect,
    expect,
    labelled,
    whiskers,
    with_intervals,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BUDGETS = np.arange(21) / 20
_GRID_POINTS = 200
_LEAST_STRENGTH, _MOST_STRENGTH = 0.05, 0.95  # the range of the contours' reach


def _data(analysis: Analysis) -> Any:
    return expect(analysis, Analysis, "analysis", "what est.analyze(...) returns")._data


def _arm_and_label(analysis: Analysis, arm: Any) -> tuple[int, str]:
    """The code of the rows that the effect is of, and its words."""
    k = chosen_effect(_data(analysis).words, arm)
    return analysis._data.arms[k], analysis._data.words.effects[k]


def _of_arm(analysis: Analysis, table: pd.DataFrame, arm: Any) -> pd.DataFrame:
    return (
        table.xs(analysis._data.words.labels[arm], level=0)
        if len(analysis._data.arms) > 1
        else table
    )


def groups(
    analysis: Analysis,
    by: Any,
    *,
    arm: Any = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot each group's average effect, with its interval.

    Parameters
    ----------
    analysis : Analysis
    by, alpha, **options
        As in ``Analysis.average``.
    arm : label, optional
        With several arms, the one to compare with the baseline.
    ax : Axes, optional
    """
    arm, label = _arm_and_label(analysis, arm)
    table = _of_arm(analysis, analysis.average(by, alpha=alpha, **options), arm).labelled()
    is_ratio, names = options.get("scale") == "ratio", table.index.names
    what = f"{'ratio' if is_ratio else 'average effect'} of {label}{with_intervals(alpha)}"
    ax = whiskers(axes_or_new(ax), table, what, is_ratio)
    return labelled(ax, ylabel=", ".join(str(own) for own in names if own is not None))


def calibration(
    analysis: Analysis,
    bins: int = 5,
    *,
    arm: Any = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    subset: Any = None,
) -> Axes:
    """Plot each bin's average effect against its out-of-fold prediction.

    Parameters
    ----------
    bins, subset
        As in ``Analysis.calibration``.
    analysis, arm, alpha, ax
        As in :func:`groups`.
    """
    arm, label = _arm_and_label(analysis, arm)
    table = _of_arm(analysis, analysis.calibration(bins, subset, alpha=alpha), arm)
    slope, table, ax = table.loc["slope"], table.drop(["mean", "slope"]), axes_or_new(ax)
    ax.plot(table["predicted"], table["point_estimate"], "o")
    ax.vlines(table["predicted"], table["ci_lower"], table["ci_upper"])
    middle = table["predicted"].mean()
    ax.axline((middle, middle), slope=1, linestyle=":", color="grey", label="calibrated")
    ax.legend(loc="upper left")
    title = "slope {point_estimate:.2f} ({ci_lower:.2f} to {ci_upper:.2f})".format(**slope)
    return labelled(
        ax,
        xlabel="predicted effect, out of fold",
        ylabel=f"average effect of {label}{with_intervals(alpha)}",
        title=title if np.isfinite(slope["point_estimate"]) else "",
    )


def ranking(
    analysis: Analysis,
    priority: Any = None,
    *,
    curve: str = "toc",
    arm: Any = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot the TOC or the Qini curve, with a pointwise band.

    Parameters
    ----------
    priority, **options
        As in ``Analysis.ranking``.
    curve : {"toc", "qini"}, default "toc"
    analysis, arm, alpha, ax
        As in :func:`groups`.
    """
    check_choice(curve, "curve", ("toc", "qini"))
    arm, label = _arm_and_label(analysis, arm)
    table = _of_arm(analysis, analysis.ranking_curves(priority, alpha=alpha, **options), arm).loc[
        curve
    ]
    if curve == "qini":
        table = table.reindex([0.0, *table.index], fill_value=0.0)
    band(ax := axes_or_new(ax), table.index, table)
    ax.axhline(0, **RULE)
    what = "TOC: gain above the average" if curve == "toc" else "Qini: gain over random"
    if options.get("against") is not None:
        what = f"{what.split(':')[0]}: lead over the other ranking"
    return labelled(
        ax,
        xlabel=f"share of {analysis._data.words.rows}, from the top of the ranking",
        ylabel=what + with_intervals(alpha, "pointwise intervals"),
        title=label,
    )


def policy(
    analysis: Analysis,
    cost: Any = 0.0,
    budgets: Any = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot the policy's gain against its budget, with pointwise bands.

    Parameters
    ----------
    cost, budgets, **options
        As in ``Analysis.policy``, but by default the budgets go in steps of 0.05.
    analysis, alpha, ax
        As in :func:`groups`.
    """
    unit, in_money = outcome_text(_data(analysis).schema), options.get("spend") is not None
    if options.get("rule") is not None:
        raise ValueError("A rule has one gain and no curve: use analysis.policy(rule=...).")
    budgets = _BUDGETS if budgets is None and not in_money else budgets
    table, ax = analysis.policy(cost, budgets, alpha=alpha, **options), axes_or_new(ax)
    for against, label in {"no one": "no one", "random": "at random"}.items():
        own = table.xs(against, level="against")
        band(ax, own.index, own, label=f"over treating {label}", marker=".")
    ax.axhline(0, **RULE)
    ax.legend()
    what = "net " * (not in_money) + ("gain" if options.get("higher_is_better", True) else "fall")
    return labelled(
        ax,
        xlabel="spending for each row"
        if in_money
        else "budget: largest share of the rows to treat",
        ylabel=f"{what} a row in {unit}{with_intervals(alpha, 'pointwise intervals')}",
    )


def sensitivity(
    analysis: Analysis,
    benchmarks: Any = (),
    *,
    rho: float = 1.0,
    arm: Any = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    subset: Any = None,
) -> Axes:
    """Plot contours of the ATE's bound that is nearer zero, by a hidden confounder's strength.

    Parameters
    ----------
    benchmarks : name or list of names of fitted columns, optional
        Each is marked at its own strength, which takes a refit.
    rho, subset
        As in ``Analysis.sensitivity``.
    analysis, arm, alpha, ax
        As in :func:`groups`.
    """
    arm, label = _arm_and_label(analysis, arm)

    def row(**options: Any) -> pd.Series:
        return _of_arm(
            analysis, analysis.sensitivity(subset=subset, alpha=alpha, **options), arm
        ).iloc[0]

    whole, names = row(rho=rho, c_y=0.0), [benchmarks] if np.isscalar(benchmarks) else benchmarks
    if not rho:
        raise ValueError("With rho=0 a confounder causes no bias, so there are no contours.")
    marks = {str(name): row(benchmark=name)[["c_t", "c_y"]].to_numpy() for name in names}
    reach = np.clip(2 * whole["robustness_value"], _LEAST_STRENGTH, _MOST_STRENGTH)
    ends = np.max([(reach, reach), *(1.15 * own for own in marks.values())], axis=0).clip(max=0.999)
    c_t, c_y = np.meshgrid(
        *(end * (1 - np.cos(np.linspace(0, np.pi, _GRID_POINTS))) / 2 for end in ends)
    )
    factor = abs(rho) * np.sqrt(c_y * c_t / (1 - c_t))
    exposure = analysis._exposure(arm, analysis._read(None, subset))
    sign, ax = np.copysign(1, whole["point_estimate"]), axes_or_new(ax)
    bound, nearer = (exposure.end(factor, z, -sign) for z in (0, norm.isf(alpha / 2)))
    contours = ax.contour(c_t, c_y, bound, 7, colors="grey", linewidths=0.8)
    inner = [own for own in contours.levels if own and bound.min() < own < bound.max()]
    along = [np.abs(bound.diagonal() - own).argmin() for own in inner]  # clear of the edges
    ax.clabel(contours, manual=[(c_t[k, k], c_y[k, k]) for k in along], fontsize="small")
    lines = {"the bound": (bound, "-"), f"the {100 * (1 - alpha):g}% interval": (nearer, "--")}
    for name, (values, style) in lines.items():
        if values.min() < 0 < values.max():
            ax.contour(c_t, c_y, values, [0], colors="C3", linestyles=style)
            ax.plot([], [], style, color="C3", label=f"{name} reaches 0")
    for name, place in marks.items():
        ax.plot(*place, "o", color="C0", clip_on=False)
        ax.annotate(name, place, xytext=(5, 5), textcoords="offset points", **AS_TYPED)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", fontsize="small")
    return labelled(
        ax,
        xlabel="c_t: strength in the treatment",
        ylabel="c_y: strength in the outcome",
        title=f"{'lower' if sign > 0 else 'upper'} bound for {label}",
    )
