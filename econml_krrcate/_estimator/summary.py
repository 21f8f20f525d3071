"""One layout for the summary of every kind of study."""

from __future__ import annotations

import textwrap

import numpy as np
import pandas as pd

from .display import TextSummary
from .kind import Kind

_LEADING_COLUMNS, _LEADING_STRUCTURES, _LEAST_SHARE = 5, 3, 0.01
_WIDTH = 90


def enough_decimals(sizes: np.ndarray, decimals: int) -> int:
    """Enough to show two digits of the least size, so that tiny units do not round to zero."""
    least = np.min(sizes[np.isfinite(sizes) & (sizes > 0)], initial=1)
    return max(decimals, 1 - int(np.floor(np.log10(least))))


def _cells(table: pd.DataFrame, decimals: int) -> pd.DataFrame:
    sizes = table.get("stderr", table.get("point_estimate", np.ones(1)))
    usual = f".{enough_decimals(np.abs(np.asarray(sizes)), decimals)}f"
    layouts = {"pvalue": ".3g", "extrapolated": ".0%"}
    return table.drop(columns="zstat", errors="ignore").apply(
        lambda own: own.map(
            f"{{:{',' if own.dtype.kind == 'i' else layouts.get(own.name, usual)}}}".format
        )
    )


def _leading(shares: pd.Series, count: int, separator: str) -> str:
    leading = shares[shares >= _LEAST_SHARE].nlargest(count)
    return separator.join(f"{name} ({share:.0%})" for name, share in leading.items())


def summarise(kind: Kind, importances: np.ndarray, alpha: float, decimals: int) -> TextSummary:
    (tables, design), words, report = kind.summary(alpha), kind.words, TextSummary()
    for title, table in tables.items():
        cells = _cells(table, decimals)
        report.add_table(cells.to_numpy().tolist(), list(cells), list(cells.index), title)
    lines, pvalues = list(words.notes), kind.pvalues if kind.fit.model.has_errors else None
    for k, selection in enumerate(kind.final.model.selections):
        start = f"{words.comparisons[k]}. " * (len(words.comparisons) > 1)
        weights = pd.DataFrame(selection).groupby("kernel")["weight"].sum()
        lines.append(f"{start}Structure selected: {_leading(weights, _LEADING_STRUCTURES, '; ')}")
        if pvalues and np.isfinite(pvalues[k]):
            lines.append(f"{start}Test that the effect does not vary with X: p = {pvalues[k]:.3g}")
    shares = pd.Series(importances, kind.fit.schema.covariates.given["X"])
    if leading := _leading(shares, _LEADING_COLUMNS, ", "):
        lines.append(f"Leading columns: {leading}")
    report.add_extra_txt(
        [textwrap.fill(own, _WIDTH, subsequent_indent="  ") for own in lines + design]
    )
    return report
