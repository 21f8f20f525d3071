"""Estimates as tables in EconML's columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._inference.bands import Loadings, measure_spread
from .._inference.ratio import Ratio
from .dataset import Dataset
from .labels import Results, Texts, arm_texts


def inference_table(point: Any, variance: Any, index: Any, alpha: float) -> pd.DataFrame:
    """Normal tests of zero, and intervals."""
    return ratio_table(Ratio.normal(np.asarray(point, float), np.asarray(variance)), index, alpha)


def ratio_table(ratio: Ratio, index: Any, alpha: float) -> pd.DataFrame:
    """With Anderson and Rubin's test and interval, which are the normal ones for a known bottom.

    If some interval is two rays, ``gap_lower`` and ``gap_upper`` give what lies between them.
    """
    check_alpha(alpha)
    columns = {
        "point_estimate": ratio.point,
        "stderr": ratio.stderr,
        "zstat": ratio.zstat(),
        "pvalue": ratio.pvalue(),
    }
    columns |= zip(
        ("ci_lower", "ci_upper", "gap_lower", "gap_upper"),
        (*ratio.interval(alpha), *ratio.gap(alpha)),
        strict=True,
    )
    table = pd.DataFrame({name: np.ravel(own) for name, own in columns.items()}, index)
    return table if table["gap_lower"].notna().any() else table.iloc[:, :-2]


def with_band(table: pd.DataFrame, root: np.ndarray, alpha: float) -> pd.DataFrame:
    """With intervals that hold for all rows at once, if their errors have the covariance R R'."""
    spread = measure_spread(lambda at: Loadings(root[at], 0 * root[at, 0]), len(root), map, True)
    point, margin = table["point_estimate"], spread.critical(alpha) * table["stderr"]
    return table.assign(ci_lower=point - margin, ci_upper=point + margin)


def limited(table: pd.DataFrame, bound: float, floor: float | None = None) -> pd.DataFrame:
    """Keep effects within the bound, such as 1 for differences of probability; or above a floor."""
    names = ["point_estimate", "ci_lower", "ci_upper", "bound_lower", "bound_upper"]
    return table.assign(
        **{k: table[k].clip(-bound if floor is None else floor, bound) for k in names if k in table}
    )


def for_each_arm(
    data: Dataset, answer: Callable[[int], pd.DataFrame], texts: Texts | None = None
) -> Results:
    """``texts`` are the words for the answers' index, unless they bring their own."""
    tables, labels = [answer(arm) for arm in data.arms], data.schema.treatment.labels[1:]
    texts = dict(texts or {})
    for own in (own for own in tables if isinstance(own, Results)):
        texts |= {name: texts.get(name, {}) | words for name, words in (own._texts or {}).items()}
    if len(tables) == 1:
        return Results.of(tables[0], texts)
    table = pd.concat(tables, keys=labels, names=["treatment", *tables[0].index.names])
    return Results.of(table, {"treatment": arm_texts(data.schema)} | texts)
