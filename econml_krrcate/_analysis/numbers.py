"""The one way to write numbers, in tables, summaries and reports."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

_LEAST_PVALUE = 0.001
_ROUNDING = 1e-12  # a size that is this share of the largest counts as zero
_MOST_DECIMALS, _LARGEST = 8, 1e12  # beyond these, a number is written with an exponent
_EFFECTS = ("point_estimate", "stderr", "ci_", "gap_", "bound_", "predicted", "bias_scale")
_SHARES = ("extrapolated", "share", "treated", "robustness_value", "robustness_value_ci")


def enough_decimals(sizes: Any, decimals: int = 0) -> int:
    """Enough to show two digits of the least size, so that tiny units do not round to zero."""
    sizes = np.abs(np.nan_to_num(np.asarray(sizes, float), posinf=0, neginf=0))
    least = np.min(sizes[sizes > _ROUNDING * sizes.max(initial=0)], initial=_LARGEST)
    return max(decimals, 1 - int(np.floor(np.log10(least))))


def number(value: float, decimals: int | None = None) -> str:
    """By default with three digits, or all those before the point."""
    decimals = enough_decimals(value / 10) if decimals is None else decimals
    if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST:
        return f"{value:.4g}"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("nan", "NaN")


def percent(share: float) -> str:
    """A small share keeps a decimal, and one that is not zero never reads as zero."""
    text = f"{share:.{int(_ROUNDING < abs(share) < 0.095 or 0.995 <= share < 0.9995)}%}"
    return "<0.1%" if _ROUNDING < share < 0.0005 else text.replace("nan%", "NaN")


def pvalue(p: float, start: str = "") -> str:
    """With the start "p", it is "p = 0.412" or "p < 0.001"."""
    sign, text = ("<", str(_LEAST_PVALUE)) if p < _LEAST_PVALUE else ("=", number(p, 3))
    return f"{start} {sign} {text}" if start else sign.strip("=") + text


def estimate(row: Any) -> str:
    """A row of estimates, as "1.52 (95% interval 1.10 to 1.94)"."""
    text = cells(pd.DataFrame([row])).iloc[0]
    return f"{text.point_estimate} (95% interval {text.ci_lower} to {text.ci_upper})"


def cells(table: pd.DataFrame, decimals: int = 0) -> pd.DataFrame:
    """As text. Estimates and their intervals share the decimals that their errors call for."""

    def write(column: pd.Series) -> pd.Series:
        if column.dtype.kind != "f":
            return column.map("{:,}".format if column.dtype.kind == "i" else str)
        if (name := str(column.name)) == "pvalue" or name in _SHARES:
            return column.map(pvalue if name == "pvalue" else percent)
        own = usual if name.startswith(_EFFECTS) else {"zstat": 2, "size": 0}.get(name)
        return column.map(lambda value: number(value, own))

    sizes = table.get("stderr", table.get("point_estimate", 0.0) / 10)
    widths = np.nan_to_num(table.get("ci_upper", 0.0) - table.get("ci_lower", 0.0), posinf=0)
    usual = enough_decimals(np.fmax(np.abs(sizes), widths / 4), decimals)
    return pd.DataFrame(table).apply(write)
