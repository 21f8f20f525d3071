"""Tell what groups were made from, by how seldom they change along its sorted values."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from .._inputs.survey import numbers
from .._solver.rows import uniform_hash
from .dataset import Dataset
from .given import about_the_outcome
from .levels import is_labels, levels_of

_RARE_CHANGES = 0.1  # groups that are cut from some values change this much less than by chance
# A cut lies in a gap if the rows within a standard deviation of it are under this share of a group.
# A cut through one hump has over half.
_NEAR_THE_CUT = 0.25
ROWS_PER_LEVEL = 5  # a category with fewer fixes any groups, by naming the rows


def changes_along(codes: np.ndarray, values: np.ndarray) -> int:
    """How often the group changes from row to row, with tied values in random order."""
    order = np.lexsort((uniform_hash(np.arange(len(codes)), 0), values))
    return int((np.diff(codes[order]) != 0).sum())


def are_cuts(codes: np.ndarray, changes: float) -> bool:
    by_chance = len(codes) - float((np.bincount(codes) ** 2.0).sum()) / len(codes)
    return changes <= 2 * len(np.unique(codes)) and changes < _RARE_CHANGES * by_chance


def fewest_changes_along_a_column(
    data: Dataset, codes: np.ndarray, at: np.ndarray | slice = slice(None)
) -> float:
    """``codes`` are those of the rows ``at``."""

    columns = (data.column(name)[at] for name in data.names)
    orders = (
        pd.factorize(own)[0] if (values := numbers(own)) is None else values for own in columns
    )
    return min((changes_along(codes, own) for own in orders), default=np.inf)


def lie_apart(codes: np.ndarray, values: np.ndarray) -> bool:
    """Whether gaps part the groups' values, so that a small change would move no row across."""
    groups = sorted((values[codes == k] for k in np.unique(codes)), key=np.median)
    step = np.diff(np.unique(values)).min(initial=np.inf)
    for low, high in pairwise(groups):
        reach, cut = max(min(low.std(), high.std()), step), (low.max() + high.min()) / 2
        if (np.abs(values - cut) <= reach).sum() > _NEAR_THE_CUT * min(len(low), len(high)):
            return False
    return True


def _is_fixed_by_a_column(data: Dataset, codes: np.ndarray) -> bool:
    if are_cuts(codes, fewest_changes_along_a_column(data, codes)):
        return True
    labels = (pd.factorize(own)[0] for own in map(data.column, data.names) if is_labels(own))
    return any(
        len(set(own)) * ROWS_PER_LEVEL <= len(own)
        and pd.Series(codes).groupby(own).nunique().max() == 1
        for own in labels
    )


def _is_cut_from(data: Dataset, codes: np.ndarray, values: np.ndarray) -> bool:
    """A trait that sets the values' level, such as a price plan, is no cut of them."""
    if not are_cuts(codes, changes_along(codes, values)) or _is_fixed_by_a_column(data, codes):
        return False
    varies_within = (pd.Series(values).groupby(codes).nunique() > 1).all()
    return not (varies_within and lie_apart(codes, values))


def refuse_later(data: Dataset, column: pd.Series, argument: str) -> None:
    """Refuse cuts of the outcome, or of the amounts of treatment that were taken."""
    codes, cure = levels_of(column).codes, " If it was, add it to X or W, and refit."
    if any(_is_cut_from(data, codes, own) for own in (data.outcomes, *data.made_from)):
        raise ValueError(about_the_outcome(f"{argument} is the outcome, or is made from it") + cure)
    if data.amounts is not None and _is_cut_from(data, codes, data.amounts):
        raise ValueError(
            f"{argument} is the treatment {data.words.treatment!r}, or is made from it. Use "
            f"something that was known before the {data.words.cause}.{cure}"
        )
