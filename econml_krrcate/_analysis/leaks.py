"""Notice groups, priorities and rules that were made from effects fitted to these very outcomes.

Such effects are high where the noise is, so the groups differ even if the effect is constant.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import pandas as pd

from .._inputs.tables import Table
from .._model.fitting import Fit
from .._model.prediction import Query
from .._warnings import warn
from .dataset import Dataset
from .levels import levels_of
from .origins import (
    ROWS_PER_LEVEL,
    are_cuts,
    changes_along,
    changes_by_chance,
    fewest_changes_along_a_column,
    lie_apart,
)
from .recognition import rows_seen

_REAL_VARIATION = 0.01  # a p-value above this leaves it open that the fitted effects are noise
_CLOSE = 0.5  # of the changes that chance gives, as for a correlation of 0.9 or so
_FEW_CELLS = 4  # any groups of so few distinct rows may follow their effects by chance
_ROUNDING = 1e-9  # in sd(y)

_CURES = {
    "rule": "Use policy() with no rule, which ranks out of fold, or analyze new rows.",
    "priority": "Use ranking() with no priority, or analyze new rows.",
}
_CURE = "Use calibration(bins=) for groups by predicted effect, or analyze new rows."


def _effects(fit: Fit, table: Table) -> pd.DataFrame:
    if not len(table.y):
        return pd.DataFrame(np.zeros((0, len(fit.model.contrasts))))
    compact = fit.schema.covariates.compact({"X": table.x})
    return pd.DataFrame(fit.schema.outcome.limit(Query(fit, compact, 1).effects()))


def _orders(effects: np.ndarray) -> Iterator[np.ndarray]:
    """What a user may sort by: each arm's effect, the gap between two, and the best or worst."""
    yield from effects.T
    yield from (first - second for first, second in combinations(effects.T, 2))
    if effects.shape[1] > 1:
        yield from (effects.max(axis=1), effects.min(axis=1))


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
    def _fitted_effects(self) -> np.ndarray:
        return self.data.gather(partial(_effects, self.data.fit)).to_numpy()

    @property
    def _variation_is_real(self) -> bool:
        found = (own.uncertainty for own in self.data.fit.model.contrasts)
        return any(own and own.varying_pvalue < _REAL_VARIATION for own in found)

    def _follows(self, column: pd.Series, values: np.ndarray, is_of_x: bool) -> bool:
        """Where variation is real, sound groups follow the effects too, but are no cuts."""
        step, codes = _ROUNDING * self.data.schema.outcome.scale, levels_of(column).codes
        if _is_the_same(column, values, step):
            return True
        values = np.round(values / step)
        changes, cells = changes_along(codes, values), len(np.unique(values))
        if changes >= _CLOSE * changes_by_chance(codes):
            return False
        if is_of_x and cells <= max(_FEW_CELLS, codes.max() + 1):
            return False
        if changes >= fewest_changes_along_a_column(self.data, codes):
            return False
        if not self._variation_is_real:
            return True
        is_smooth = cells * ROWS_PER_LEVEL > len(codes)
        return are_cuts(codes, changes) and is_smooth and not lie_apart(codes, values)

    def _source(self, column: pd.Series) -> str | None:
        for name, values in self.handed_out.items():
            if any(self._follows(column, own, False) for own in _orders(values)):
                return f"analysis.{name}"
        if self.seen == "none" or not self.data.schema.covariates.n_x:
            return None
        found = any(self._follows(column, own, True) for own in _orders(self._fitted_effects))
        return "the model's effects" if found else None

    def vet(self, column: pd.Series, argument: str) -> None:
        """A column that keeps a fitted one's name, as X["age"] > 40 does, was made from that."""
        if column.name in self.data.names or not (source := self._source(column)):
            return
        how = "rest on the other folds'" if source == "analysis.effects" else "have seen these"
        warn(
            f"{argument} seems to be made from {source}, which {how} outcomes, so it can find "
            f"differences where there are none. {_CURES.get(argument, _CURE)}"
        )
