"""The shared questions, asked of a panel's rows and answered from its changes."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.averages import row_scores
from ..._analysis.dataset import Dataset
from ..._analysis.out_of_fold import OutOfFold
from ..._analysis.questions import Analysis
from ..._analysis.scores import ScoreStore
from ..._inputs.tables import as_frame, check_rows_agree, given_index
from .changes import Changes
from .rollout import TIMES

_MAY_FOLLOW_PERIODS = ("by", "subset", "columns")  # all else ranks, treats or prices whole units


@dataclass(frozen=True)
class PanelRows(Dataset):
    """Its rows are the ``changes``, and its ``arguments`` are the user's."""

    changes: Changes = field(kw_only=True)

    @property
    def names(self) -> list[Hashable]:
        return [*super().names, *TIMES]

    def column(self, name: Hashable) -> pd.Series:
        if name not in TIMES:
            return super().column(name)
        codes = self.changes.rows[name]
        return (
            codes if name == "since" else pd.Series(self.changes.rollout.periods[codes], name=name)
        )

    def values(self, value: Any, argument: str) -> pd.DataFrame:
        """What changes within a unit may have been moved by its treatment, unless all share it."""
        rollout, frame = self.changes.rollout, as_frame(value, argument)
        kept, rows = rollout.table.kept, rollout.rows
        check_rows_agree(self.arguments | {argument: value}, {"Y": kept, argument: frame})
        for _, column in frame[kept].iloc[rows["at"]].reset_index(drop=True).items():
            by_unit, by_period = (
                column.groupby(rows[own]).nunique(dropna=False) for own in ("unit", "period")
            )
            if by_unit.max() > 1 and (by_period.max() > 1 or argument not in _MAY_FOLLOW_PERIODS):
                raise ValueError(
                    f"{argument} changes within the unit {rollout.name(by_unit.argmax())!r}, but "
                    "must describe whole units as they were before the treatment. Give each unit "
                    "one value; or name a column of X or W, which is read from before the start."
                )
        return frame[kept].iloc[self.changes.rows["at"]].reset_index(drop=True)


class PanelAnalysis(Analysis):
    """Rows are never taken for new ones, as a unit gives too many to recognise it by."""

    _data: PanelRows

    def __init__(self, data: Dataset, store: ScoreStore, folds: int) -> None:
        super().__init__(data, store, folds)
        self._leaks.seen = "all"

    def __repr__(self) -> str:
        return f"<Analysis of a panel's {len(self._data.changes.treated):,} treated rows>"

    @cached_property
    def _held_out(self) -> OutOfFold:
        return OutOfFold.of(self._store.data, self._folds, "all")

    def _at_given_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """From an index of positions among the rows that count."""
        kept = self._data.changes.rollout.table.kept
        table = table.set_axis(np.flatnonzero(kept)[table.index]).reindex(range(len(kept)))
        return table.set_axis(given_index(self._data.arguments, table.index))

    def _for_given_rows(self, values: np.ndarray, names: list[str]) -> pd.Series:
        """Each unit's value, in all its rows: as of its own start, or else of the last start."""
        changes = self._data.changes
        by_unit = pd.DataFrame(values, columns=names).groupby(changes.rows["unit"]).last()
        rows = changes.rollout.rows
        return self._at_given_rows(by_unit.reindex(rows["unit"]).set_axis(rows["at"]))[names[0]]

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's ``top`` and ``bottom``. A group's average is the ratio of their weighted sums.

        The bottom is 1 for the treated rows that count, and a control's top undoes their trend.
        """
        changes, own = self._data.changes, row_scores(self._store, 1)
        both = pd.DataFrame({"top": own.scores, "bottom": own.bottoms})
        sums = both.mul(changes.rows["weight"], axis=0).groupby(changes.rows["at"]).sum()
        weight = changes.rollout.table.weight
        return self._at_given_rows(sums.reindex(range(len(weight)), fill_value=0) / weight[:, None])
