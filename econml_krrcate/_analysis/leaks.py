"""Notice groups, priorities and rules that were made from effects fitted to these very outcomes.

Such effects are high where the noise is, so the groups differ even if the effect is constant.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.tables import Table
from .._warnings import warn
from .dataset import Dataset
from .levels import levels_of
from .origins import (
    ROWS_PER_LEVEL,
    are_cuts,
    changes_along,
    fewest_changes_along_a_column,
    lie_apart,
)
from .recognition import rows_seen

_REAL_VARIATION = 0.01  # a p-value above this leaves it open that the fitted effects are noise
_SAMPLE_ROWS = 10_000  # show as well as all rows whether groups follow the effects
_USUAL_Z = (1.96, 1.645)  # of 95% and 90% intervals
_FEW_CELLS = 4  # any groups of so few distinct rows may follow their effects by chance
_ROUNDING = 1e-9  # in sd(y)

_CURES = {
    "rule": "Use policy() with no rule, which ranks out of fold, or analyze new rows.",
    "priority": "Use ranking() with no priority, or analyze new rows.",
    "against": "Use ranking(against=) with no priority, or analyze new rows.",
}
_CURE = "Use calibration(bins=) for groups by predicted effect, or analyze new rows."


def _predictions(kind: Any, stride: int, table: Table) -> pd.DataFrame:
    """Each effect and then each one's error, at every ``stride``-th row; NaN elsewhere."""
    values = np.full((len(table.y), 2 * len(kind.words.effects)), np.nan)
    if len(values):
        queries = kind.queries(kind.fit.schema.covariates.compact({"X": table.x[::stride]}), 1)
        columns = [own.values for own in queries] + [own.spread().rows for own in queries]
        values[::stride] = np.column_stack(columns)
    return pd.DataFrame(values)


def _orders(effects: np.ndarray, errors: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """What a user may sort by: an effect, a gap, the best or worst, an interval's end, a test."""
    yield from effects.T
    yield from (first - second for first, second in combinations(effects.T, 2))
    if effects.shape[1] > 1:
        yield from (effects.max(axis=1), effects.min(axis=1))
    if errors is not None:
        for z, sign in product(_USUAL_Z, (-1, 1)):
            yield from (effects + sign * z * errors).T
        yield from (effects * errors.mean(axis=0) / errors.clip(1e-300)).T


def _is_the_same(column: pd.Series, values: np.ndarray, step: float) -> bool:
    if column.dtype.kind != "f" or np.ptp(values) <= step:
        return False
    own = column.to_numpy(float, na_value=np.nan)
    return any(np.allclose(own, sign * values, rtol=1e-6, atol=step) for sign in (1, -1))


class Leaks:
    """``handed_out`` holds what the analysis gave the user, by the attribute's name."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.handed_out: dict[str, np.ndarray] = {}

    @cached_property
    def seen(self) -> str:
        return rows_seen(self.data)

    @cached_property
    def _predictions(self) -> np.ndarray:
        stride = -(-len(self.data) // _SAMPLE_ROWS)
        return self.data.gather(partial(_predictions, self.data.kind, stride)).to_numpy()

    def _follows(
        self, column: pd.Series, orders: Iterator[np.ndarray], at: np.ndarray, is_of_x: bool
    ) -> bool:
        """Whether, at the rows ``at``, it is cut from one of these and from no fitted column."""
        step, codes = _ROUNDING * abs(self.data.unit), levels_of(column).codes[at]
        for values in orders:
            if _is_the_same(column[at], values, step):
                return True
            values = np.round(values / step)
            changes, cells = changes_along(codes, values), len(np.unique(values))
            if (
                not are_cuts(codes, changes)
                or (is_of_x and cells <= max(_FEW_CELLS, codes.max() + 1))
                or changes >= fewest_changes_along_a_column(self.data, codes, at)
            ):
                continue
            # Where the effect really has steps, sound groups fall between them.
            has_steps = cells * ROWS_PER_LEVEL <= len(codes) or lie_apart(codes, values)
            if not (has_steps and any(own < _REAL_VARIATION for own in self.data.kind.pvalues)):
                return True
        return False

    def _source(self, column: pd.Series) -> str | None:
        for name, values in self.handed_out.items():
            if self._follows(column, _orders(values), np.ones(len(values), bool), False):
                return f"analysis.{name}"
        if not self.data.schema.covariates.n_x or self.seen == "none":
            return None
        at = ~np.isnan(self._predictions[:, 0])
        orders = _orders(*np.hsplit(self._predictions[at], 2))
        return "the model's effects" if self._follows(column, orders, at, True) else None

    def vet(self, column: pd.Series, argument: str) -> None:
        """A column that keeps a fitted one's name, as X["age"] > 40 does, was made from that."""
        if column.name in self.data.names or not (source := self._source(column)):
            return
        how = "rest on the other folds'" if source == "analysis.effects" else "have seen these"
        warn(
            f"{argument} seems to be made from {source}, which {how} outcomes, so it can find "
            f"differences where there are none. {_CURES.get(argument, _CURE)}"
        )
