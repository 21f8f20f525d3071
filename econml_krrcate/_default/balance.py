"""What the nuisances balance exactly, and what they must warn of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._solver.study import Study
from .score import Assignment
from .spline import Spline

# Kernels cannot learn from more balanced columns than this, and leave their slopes to the terms.
_MANY_COLUMNS = 100
# Balancing k columns on n rows adds k / (n - k) to the variance. It is done on no more than this
# share of the rows; and up to the second share it is cheap enough to need no evidence.
_MOST_BALANCED, _CHEAP_BALANCE = 0.5, 0.02
_MOST_LEVEL_SLOPES = 2000  # each fold's solve costs their cube
_OTHERS_LEVEL = 0.2  # lenient, as many weak confounders bias by more than they show
_PLAIN_LEVEL = 1e-3  # for a warning, which must not fire on sound data


@dataclass(frozen=True)
class Balance:
    """Which columns and levels of a contrast to balance exactly, given its arms' assignments."""

    study: Study
    assignments: list[Assignment]
    rows: int

    @property
    def observational(self) -> bool:
        return any(own.score for own in self.assignments)

    @property
    def levels(self) -> set[int]:
        return {column for own in self.assignments for column in own.levels}

    @cached_property
    def columns(self) -> np.ndarray:
        """A mask of the warp's columns."""
        differing = np.any([own.differing for own in self.assignments], axis=0)
        if not any(own.score and not own.score.known for own in self.assignments):
            return differing
        room = self._room
        cheap = len(differing) <= _CHEAP_BALANCE * min(self.rows, self.study.n_clusters)
        if len(differing) <= room and (cheap or self._others_pvalue < _OTHERS_LEVEL):
            return differing | True
        return differing & (differing.sum() <= room)

    @cached_property
    def _differing_slopes(self) -> list[tuple[tuple[int, int], float]]:
        """Pairs of a coded column and another, with their p-values, the plainest first."""
        return sorted(
            (pair for own in self.assignments for pair in own.slopes.items()),
            key=lambda own: own[1],
        )

    @cached_property
    def level_slopes(self) -> list[tuple[int, int]]:
        """Those of the pairs for which there is room."""
        coded, pairs = self.study.context.coded, list(dict(self._differing_slopes))
        room = min(self._room - self.columns.sum(), _MOST_LEVEL_SLOPES)
        return pairs[: np.cumsum([coded[j] for j, _ in pairs]).searchsorted(room, "right")]

    @property
    def _room(self) -> float:
        return _MOST_BALANCED * self.rows - sum(self.study.context.coded[j] for j in self.levels)

    @property
    def is_wide(self) -> bool:
        return bool(self.columns.sum() > _MANY_COLUMNS)

    @cached_property
    def splines(self) -> list[Spline]:
        return [Spline.of(own.score, self.study) for own in self.assignments if own.score]

    @property
    def _others_pvalue(self) -> float:
        return min(own.others_pvalue for own in self.assignments)

    def doubts(self) -> list[str]:
        """Say so, if the arms plainly differ in what cannot be balanced."""
        return self._doubts_of_columns() + self._doubts_of_slopes()

    def _doubts_of_slopes(self) -> list[str]:
        plain = [pair for pair, pvalue in self._differing_slopes if pvalue < _PLAIN_LEVEL]
        if not (left := [pair for pair in plain if pair not in self.level_slopes]):
            return []
        category, column = (self.study.names_of([j]) for j in left[0])
        return [
            f"Confounding may remain: treatment follows {column} differently in each level of "
            f"{category}, which is too many slopes to balance, and the intervals do not include "
            "the bias. Merge levels, or fit groups of levels apart."
        ]

    def _doubts_of_columns(self) -> list[str]:
        left = int((~self.columns).sum())
        differs = any((own.differing & ~self.columns).any() for own in self.assignments)
        if not left or not (differs or self._others_pvalue < _PLAIN_LEVEL):
            return []
        return [
            f"Confounding may remain: the arms differ across {left:,} columns of X and W, which is "
            f"too many to balance with {self.rows:,} rows, and the intervals do not include the "
            "bias. Drop or combine columns, or add rows. See overlap_.balance."
        ]
