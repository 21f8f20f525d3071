"""What a fit with an instrument tells a reader."""

from __future__ import annotations

import textwrap

import numpy as np
import pandas as pd

from .._analysis.results import inference_table
from .._inference.overlap import EXTRAPOLATION_LIMIT
from .._interface import reports
from .._interface.display import TextSummary, describe_positive_class
from .procedure import LateFit
from .ratio import Ratio

_LEADING_COLUMNS, _LEAST_SHARE = 5, 0.01


def describe_effects(fit: LateFit) -> list[str]:
    """Lines that fix the effects' sign, their units, and whom they are about."""
    taken, schema = fit.taken, fit.intention._fit.schema
    what = f"one unit of {taken.name}"
    if taken.labels:
        what = f"{taken.name} = {taken.labels[1]!r} against {taken.labels[0]!r}"
    line = f"Effects are of {what}, for those whom {schema.treatment.name} moves"
    return [line, *describe_positive_class(schema)]


def ratio_table(ratio: Ratio, index: pd.Index, alpha: float) -> pd.DataFrame:
    """EconML's columns, with Anderson and Rubin's test and interval."""
    low, high = ratio.interval(alpha)
    columns = {"point_estimate": ratio.point, "stderr": ratio.stderr, "zstat": ratio.zstat()}
    columns |= {"pvalue": ratio.pvalue(), "ci_lower": low, "ci_upper": high}
    return pd.DataFrame({name: np.ravel(own) for name, own in columns.items()}, index)


def limited(fit: LateFit, table: pd.DataFrame) -> pd.DataFrame:
    names = ("point_estimate", "ci_lower", "ci_upper")
    return table.assign(**{name: fit.limit(table[name]) for name in names})


def extrapolation_message(fit: LateFit) -> str | None:
    share = fit.intention.overlap_.extrapolated["ate"]
    if share <= EXTRAPOLATION_LIMIT:
        return None
    return (
        f"The LATE rests on extrapolation: {share:.0%} of the rows have no counterpart with the "
        "instrument's other value. Keep only rows that could have had either. See "
        "intention_.overlap_."
    )


def summary(fit: LateFit, importances: pd.Series, alpha: float, decimals: int) -> TextSummary:
    fits, late, report = (fit.intention._fit, fit.uptake._fit), fit.curve.late, TextSummary()
    schema = fits[0].schema
    offer = inference_table(
        [reports.average_values(own, "ate")[0] for own in fits],
        [reports.average_stderrs(own, "ate")[0] ** 2 for own in fits],
        [f"{schema.treatment.name} on {name}" for name in (schema.outcome.name, fit.taken.name)],
        alpha,
    )
    table = pd.concat([limited(fit, ratio_table(late, pd.Index(["LATE"]), alpha)), offer])
    # Rounding must not turn estimates in tiny units into zeros.
    scales = [own.schema.outcome.scale for own in fits]
    least = min(scales[0] / scales[1], *scales)
    table = table.drop(columns="zstat").round(
        decimals + max(0, -1 - int(np.floor(np.log10(least))))
    )
    title = f"Average effects, with {100 * (1 - alpha):g}% intervals"
    report.add_table(table.to_numpy(), list(table.columns), list(table.index), title)
    counts = zip(schema.treatment.labels, schema.arm_count, strict=True)
    lines = [
        *describe_effects(fit),
        f"Rows by {schema.treatment.name}: " + ", ".join(f"{k}: {count:,}" for k, count in counts),
        f"Strength of the instrument: first-stage F = {late.strength:.4g}",
        "The LATE's interval and p-value are Anderson and Rubin's, and hold at any strength",
    ]
    leading = importances[importances >= _LEAST_SHARE].nlargest(_LEADING_COLUMNS)
    if len(leading):
        shares = (f"{name} ({share:.0%})" for name, share in leading.items())
        lines.append(f"Leading columns: {', '.join(shares)}")
    if np.isfinite(pvalue := fit.third.heterogeneity_pvalue_):
        lines.append(f"Test that the effect does not vary with X: p = {pvalue:.3g}")
    lines += filter(None, [extrapolation_message(fit), *fit.doubts, *fits[0].model.doubts])
    report.add_extra_txt([textwrap.fill(line, 90, subsequent_indent="  ") for line in lines])
    return report
