"""The summary of a fitted response."""

from __future__ import annotations

import textwrap

import numpy as np
import pandas as pd

from .._analysis.results import inference_table
from .._interface.display import TextSummary
from .fitting import determined_message
from .query import DoseFit

_COLUMNS = ["point_estimate", "stderr", "ci_lower", "ci_upper"]


def _cells(table: pd.DataFrame, decimals: int) -> list[list[str]]:
    """With more decimals, if the standard errors would round to nothing."""
    least = table["stderr"][table["stderr"] > 0].min()
    decimals = max(decimals, 1 - int(np.floor(np.log10(least)))) if least > 0 else decimals
    return [[f"{value:.{decimals}f}" for value in row] for row in table.to_numpy()]


def summary(
    fit: DoseFit, curve: pd.DataFrame, importances: pd.Series, alpha: float, decimals: int
) -> TextSummary:
    model, schema, report, name = fit.model, fit.schema, TextSummary(), fit.dose.name
    unit, level = fit.slope_unit, f"{100 * (1 - alpha):g}%"
    slope = inference_table(
        model.slope.point * unit, model.slope.covariance[0] * unit**2, [0], alpha
    )
    cells = [[*_cells(slope[_COLUMNS], decimals)[0], f"{slope['pvalue'][0]:.3g}"]]
    report.add_table(
        cells,
        [*_COLUMNS, "pvalue"],
        [f"one unit of {name}"],
        f"Overall slope, with a {level} interval",
    )
    cells = [
        [*row, f"{share:.0%}"]
        for row, share in zip(_cells(curve[_COLUMNS], decimals), curve["extrapolated"], strict=True)
    ]
    classes = schema.outcome.classes
    mean = (
        f"Chance that {schema.outcome.name} is {classes[1]!r}"
        if classes
        else f"Mean {schema.outcome.name}"
    )
    report.add_table(
        cells,
        [*_COLUMNS, "extrapolated"],
        [f"{name} = {dose:.4g}" for dose in curve.index],
        f"{mean} if every row had the dose",
    )
    shares = pd.DataFrame(model.selection).groupby("kernel")["weight"].sum().nlargest(3)
    lines = [
        f"{schema.arm_count.sum():,} rows; {fit.describe_range()}, and X and W explain "
        f"{max(1 - model.unexplained_share, 0):.0%} of its variance",
        "Structure: "
        + "; ".join(f"{kernel} ({share:.0%})" for kernel, share in shares[shares >= 0.05].items()),
        f"Test that the response is a line: p = {model.linearity_pvalue:.3g}",
    ]
    if not np.isnan(model.heterogeneity_pvalue):
        lines.append(f"Test that it is the same for all X: p = {model.heterogeneity_pvalue:.3g}")
    if len(leading := importances[importances >= 0.01].nlargest(5)):
        lines.append(
            "Leading columns: " + ", ".join(f"{k} ({own:.0%})" for k, own in leading.items())
        )
    lines += [*model.doubts, *filter(None, [determined_message(fit)])]
    report.add_extra_txt([textwrap.fill(line, 90, subsequent_indent="  ") for line in lines])
    return report
