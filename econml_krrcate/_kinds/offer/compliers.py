"""Who is moved: the mean of a column x among them is E[x p] / E[p], for the uptake p."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.columns import read_columns
from ..._analysis.dataset import ByRow, Dataset
from ..._analysis.estimates import Question, estimate
from ..._analysis.results import ratio_table
from ..._analysis.scores import ScoreStore
from ..._inference.ratio import Ratio
from ..._inputs.survey import numbers

_TERMS_AT_ONCE = 50  # errors cost the square of this for each row
_MOST_LEVELS = 100  # of a category that is described unasked


def _terms(data: Dataset, columns: Any) -> pd.DataFrame:
    """Numbers, with NaN where they are missing, and an indicator for every level of a category."""
    if columns is not None:
        frame = read_columns(data, columns, "columns")
    elif data.names:
        frame = pd.concat(map(data.column, data.names), axis=1)
    else:
        raise ValueError("The model has no X or W to describe: pass columns, a value for each row.")
    terms = []
    for name, column in frame.items():
        if (values := numbers(column)) is not None:
            if np.isinf(values).any():
                raise ValueError(f"The column {name!r} has infinite values: replace them.")
            terms.append(pd.Series(values, name=name))
            continue
        levels = pd.Categorical(column).remove_unused_categories()
        if columns is None and len(levels.categories) > _MOST_LEVELS:
            raise ValueError(
                f"The column {name!r} has {len(levels.categories):,} levels, and each takes a row: "
                "name the columns to describe, in columns."
            )
        known = np.where(levels.isna(), np.nan, 1.0)
        for k, level in enumerate(levels.categories):
            terms.append(pd.Series(known * (levels.codes == k), name=f"{name}={level}"))
    return pd.concat(terms, axis=1)


def _describe(store: ScoreStore, terms: pd.DataFrame, alpha: float) -> pd.DataFrame:
    data, scores, x = store.data, store.get(1), terms.to_numpy(float)
    k, known = x.shape[1], ~np.isnan(x)
    with np.errstate(invalid="ignore"):
        everyone = data.weight @ np.where(known, x, 0) / (data.weight @ known)
    centred = np.where(known, x - everyone, 0)
    totals = (data.weight @ known).clip(1e-300)
    std = np.sqrt(data.weight @ centred**2 / totals)
    unit = np.where(std > 0, std, 1)
    patterns, of_term = np.unique(known, axis=1, return_inverse=True)
    t, bottom = ByRow(data.places, np.hstack([centred / unit, patterns])), k + of_term.ravel()

    def ratios(less: np.ndarray) -> Ratio:
        """A row's part in the error from drawing the rows is t (its uptake - less)."""
        less = np.append(less, np.zeros(patterns.shape[1]))
        found = estimate(
            data,
            [
                Question(
                    scores,
                    t,
                    spread=lambda block: t(block) * (scores.effects(block)[:, None] - less),
                )
            ],
        )
        sums, errors, top = found.sums, found.covariance, np.arange(k)
        variances = errors[top, top] * unit**2, errors[bottom, bottom]
        return Ratio(
            everyone, sums[top] * unit, sums[bottom], *variances, errors[top, bottom] * unit
        )

    mean = ratios(np.zeros(k))
    # Everyone's mean is taken on the same rows, so the gap from it has less error than the mean.
    uptake = mean.bottom / totals / data.schema.outcome.scale
    gap = replace(ratios(uptake), offset=0.0)
    table = ratio_table(mean, terms.columns, alpha)
    return table.assign(zstat=gap.zstat(), pvalue=gap.pvalue(), everyone=everyone, everyone_std=std)


def describe_compliers(store: ScoreStore, columns: Any, alpha: float) -> pd.DataFrame:
    terms = _terms(store.data, columns)
    starts = range(0, terms.shape[1], _TERMS_AT_ONCE)
    return pd.concat(_describe(store, terms.iloc[:, j : j + _TERMS_AT_ONCE], alpha) for j in starts)
