"""Plots of a fitted model."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import require
from ._style import (
    RULE,
    axes_or_new,
    chosen_effect,
    keep_ticks_as_typed,
    labelled,
    legend_as_typed,
    with_intervals,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._estimator.effects import Estimator

_MOST_BARS = 20
_GRID_POINTS = 60


def effect(
    est: Estimator,
    X: Any,
    column: Hashable,
    *,
    arm: Any = None,
    alpha: float = 0.05,
    uniform: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the effect against one column, with the others at their medians or commonest levels.

    Parameters
    ----------
    est : fitted estimator
        For a dose, the effect is the slope of the best line.
    X : table
        Rows that give the column's range and the others' typical values.
    column : name or position
    arm : label, optional
        With several arms, the one to compare with the baseline.
    alpha, uniform
        As in ``effect_interval``. A model fitted with ``inference=None`` gets no band.
    ax : Axes, optional
    """
    covariates = est._fit.schema.covariates
    frame, names = covariates.arrange(X, "X"), covariates.given["X"]
    require(
        column in names or column in range(len(names)),
        "column",
        f"be one of {names}, or its position",
        column,
    )
    position = names.index(column) if column in names else range(len(names)).index(column)  # type: ignore[arg-type]
    values = frame.iloc[:, position].dropna()
    discrete = bool(covariates.columns[position].levels) or values.nunique() <= 2
    if levels := covariates.columns[position].levels:
        places, grid = {level: k for k, level in enumerate(levels)}, values.drop_duplicates()
        grid = grid.iloc[np.argsort([places.get(own, len(places)) for own in grid], kind="stable")]
    elif discrete:
        grid = values.drop_duplicates().sort_values()
    else:
        grid = (
            values.sort_values()
            .iloc[(np.linspace(0.01, 0.99, _GRID_POINTS) * len(values)).astype(int)]
            .drop_duplicates()
        )
    typical = {}
    for own, (_, series) in zip(covariates.columns, frame.items(), strict=False):
        known = series.dropna() if series.notna().any() else series
        middle = (
            known.mode().iloc[0]
            if own.levels and known.notna().any()
            else known.sort_values().iloc[len(known) // 2]
        )
        typical[own.name] = grid.to_numpy() if own.position == position else middle
    rows, k = pd.DataFrame(typical), chosen_effect(est._kind.words, arm)
    point = low = high = est.const_marginal_effect(rows).reshape(len(rows), -1)[:, k]
    label = f"effect of {est._kind.words.effects[k]}"
    if est._fit.model.has_errors:
        ends = np.array(est.const_marginal_effect_interval(rows, alpha=alpha, uniform=uniform))
        ends, reach = ends.reshape(2, len(rows), -1)[:, :, k], np.abs(point).max() + np.ptp(point)
        label += with_intervals(alpha, "uniform band" if uniform else "pointwise intervals")
        label += " (unbounded)" * bool(np.isinf(ends).any())
        # Matplotlib would draw nothing for an interval with no ends, as if there were no doubt.
        low, high = np.nan_to_num(ends, neginf=point.min() - reach, posinf=point.max() + reach)
    ax = axes_or_new(ax)
    if discrete:
        ax.plot(grid.astype(str).tolist(), point, "o")
        ax.vlines(grid.astype(str).tolist(), low, high)
        ax.margins(x=0.2)
        keep_ticks_as_typed(ax.xaxis, grid.astype(str))
    else:
        ax.plot(grid.to_numpy(), point)
        ax.fill_between(grid.to_numpy(), low, high, alpha=0.2)
    ax.axhline(0, **RULE)
    return labelled(ax, xlabel=str(names[position]), ylabel=label)


def selection(est: Estimator, *, arm: Any = None, ax: Axes | None = None) -> Axes:
    """Plot each kernel's held-out loss against its penalty; larger dots have more weight.

    Parameters
    ----------
    est, arm, ax
        As in :func:`effect`.
    """
    table, k = est.selection_, chosen_effect(est._kind.words, arm)
    if "treatment" in table:
        table = table[table["treatment"] == est._kind.words.labels[k + 1]]
    if table["loss"].isna().all():
        raise ValueError("This model had a single candidate, so there is no selection to plot.")
    ax = axes_or_new(ax)
    handles, labels = [], []
    for index, (name, own) in enumerate(table.groupby("kernel", sort=False)):
        labels.append(f"{str(name)[:40]} ({own['weight'].sum():.0%})")
        style: dict[str, Any] = {"label": labels[-1], "color": f"C{index}"}
        if own["penalty"].max() == 0:
            handles.append(ax.axhline(own["loss"].iloc[0], linestyle=":", **style))
        else:
            handles += ax.plot(own["penalty"], own["loss"], marker=".", markersize=3, **style)
            ax.scatter(
                own["penalty"], own["loss"], s=400 * own["weight"], color=style["color"], alpha=0.6
            )
    ax.set(xscale="log", xlabel="penalty", ylabel="held-out loss")
    legend_as_typed(ax, handles, labels, fontsize="small")
    return ax


def importances(est: Estimator, *, ax: Axes | None = None) -> Axes:
    """Plot the leading columns' shares of the effect's variation.

    Parameters
    ----------
    est, ax
        As in :func:`effect`.
    """
    shares = pd.Series(est.feature_importances_, index=est.cate_feature_names()).nlargest(
        _MOST_BARS
    )[::-1]
    ax = axes_or_new(ax)
    ax.barh(shares.index, shares)
    keep_ticks_as_typed(ax.yaxis, shares.index)
    return labelled(ax, xlabel="share of the effect's variation")


def balance(est: Any, average: str = "ate", *, arm: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the least balanced columns, before and under an average's implied weights.

    Parameters
    ----------
    average : {"ate", "att", "atc"}, default "ate"
    est, arm, ax
        As in :func:`effect`.
    """
    require(average in ("ate", "att", "atc"), "average", "be 'ate', 'att' or 'atc'", average)
    if not hasattr(type(est), "overlap_"):
        raise TypeError(
            f"A {type(est).__name__} has no arms to balance; for an offer, use est.intention_."
        )
    words = est._kind.words
    table, arm = est.overlap_.balance, words.labels[1 + chosen_effect(words, arm)]
    table = (
        (table.loc[arm] if table.index.nlevels > 1 else table)
        .abs()
        .nlargest(_MOST_BARS, "before")[::-1]
    )
    ax = axes_or_new(ax)
    ax.plot(table["before"], table.index, "o", fillstyle="none", label="before")
    ax.plot(table[average], table.index, "o", label=f"weighted for the {average.upper()}")
    keep_ticks_as_typed(ax.yaxis, table.index)
    ax.axvline(0.1, color="grey", linestyle=":")
    ax.legend()
    return labelled(ax, xlabel="difference between the arms, in standard deviations")


def refutation(result: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a CATE refuter's reference distribution, and the value that it is compared with.

    Parameters
    ----------
    result : CateRefutation
    ax : Axes, optional
    """
    if not hasattr(result, "reference_distribution"):
        raise ValueError(
            "result must come from a cate_* refuter; DoWhy's own keep no distribution."
        )
    ax = axes_or_new(ax)
    ax.hist(result.reference_distribution, bins=15, label="simulations")
    ax.axvline(
        result.benchmark,
        color="C3",
        label="observed" if "p_value" in result.refutation_result else "limit",
    )
    ax.legend()
    return labelled(
        ax,
        xlabel=result.statistic,
        ylabel="count",
        title="passed" if result.refutation_result["passed"] else "not passed",
    )
