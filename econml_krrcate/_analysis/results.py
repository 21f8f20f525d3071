"""Estimates as tables in EconML's columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._inference.ratio import Ratio
from .dataset import Dataset
from .labels import Results, Texts, arm_texts


def inference_table(
    point: Any, variance: Any, index: Any, alpha: float, margin: Any = 0.0
) -> pd.DataFrame:
    """Normal tests of zero, and intervals, for estimates that may be biased by up to ``margin``."""
    point, stderr = np.asarray(point, float), np.sqrt(np.clip(variance, 0, None))
    excess = np.sign(point) * (np.abs(point) - margin).clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        zstat = np.where(excess == 0, 0.0, excess / stderr)
    reach = margin + norm.isf(alpha / 2) * stderr
    columns = {"point_estimate": point, "stderr": stderr, "zstat": zstat}
    columns |= {"pvalue": 2 * norm.sf(np.abs(zstat))}
    return pd.DataFrame(columns | {"ci_lower": point - reach, "ci_upper": point + reach}, index)


def ratio_table(ratio: Ratio, index: Any, alpha: float) -> pd.DataFrame:
    """With Anderson and Rubin's test and interval, which are the normal ones for a known bottom.

    If some interval is two rays, ``gap_lower`` and ``gap_upper`` give what lies between them.
    """
    names = (
        "point_estimate",
        "stderr",
        "zstat",
        "pvalue",
        "ci_lower",
        "ci_upper",
        "gap_lower",
        "gap_upper",
    )
    values = (
        ratio.point,
        ratio.stderr,
        ratio.zstat(),
        ratio.pvalue(),
        *ratio.interval(alpha),
        *ratio.gap(alpha),
    )
    table = pd.DataFrame(dict(zip(names, map(np.ravel, values), strict=True)), index)
    return table if table["gap_lower"].notna().any() else table.iloc[:, :-2]


def limited(table: pd.DataFrame, bound: float) -> pd.DataFrame:
    """Keep effects within the bound, such as 1 for differences of probability."""
    names = ["point_estimate", "ci_lower", "ci_upper", "bound_lower", "bound_upper"]
    return table.assign(**{k: table[k].clip(-bound, bound) for k in names if k in table})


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


def comparison(data: Dataset, arm: int) -> str:
    return data.words.comparisons[arm - 1]
