"""One layout for the summary of every kind of study."""

from __future__ import annotations

import textwrap

import numpy as np
import pandas as pd

from .._analysis.numbers import cells, percent, pvalue
from .display import TextSummary
from .kind import LEAST_SHARE, Kind

_LEADING_STRUCTURES, _WIDTH = 3, 90


def _listed(shares: pd.Series, separator: str) -> str:
    return separator.join(f"{name} ({percent(share)})" for name, share in shares.items())


def summarise(kind: Kind, alpha: float, decimals: int) -> TextSummary:
    """The tables; what fixes their sign; whether the effect varies; then the design and doubts."""
    (tables, design), words, report = kind.summary(alpha), kind.words, TextSummary()
    for title, table in tables.items():
        text = cells(table.drop(columns="zstat", errors="ignore"), decimals)
        report.add_table(text.to_numpy().tolist(), list(text), list(text.index), title)
    lines, pvalues = list(words.notes), kind.pvalues if kind.fit.model.has_errors else None
    for k, selection in enumerate(kind.final.model.selections):
        start = f"{words.comparisons[k]}. " * (len(words.comparisons) > 1)
        weights = pd.DataFrame(selection).groupby("kernel")["weight"].sum()
        weights = weights[weights >= LEAST_SHARE].nlargest(_LEADING_STRUCTURES)
        lines.append(f"{start}Structure selected: {_listed(weights, '; ')}")
        if pvalues and np.isfinite(pvalues[k]):
            lines.append(
                f"{start}Test that the effect does not vary with X: {pvalue(pvalues[k], 'p')}"
            )
    if kind.fit.schema.covariates.n_x:
        none = "none" + " is named, without evidence that the effect varies" * (not kind.varies)
        lines.append(f"Leading columns: {_listed(kind.leading_columns, ', ') or none}")
    report.add_extra_txt(
        [textwrap.fill(own, _WIDTH, subsequent_indent="  ") for own in lines + design]
    )
    return report
