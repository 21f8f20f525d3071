"""What the nuisances balance exactly, and what they must warn of."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._inputs.limits import FEW_CLUSTERS
from ..._solver.study import Study
from ...kernels._learned import Warp
from ..search.smooth import ROUGH, stretched_features
from ..search.surface import Part
from .assignment import Assignment
from .spline import Spline

_MOST_BALANCED = 0.5  # of the rows: balancing k columns on n rows adds k / (n - k) to the variance
_ROUGH_RANK = 100  # more takes off less bias than it adds noise
_MOST_LEVEL_SLOPES = 2000  # each fold's solve costs their cube
_PLAIN_LEVEL = 1e-3  # for a warning, which must not fire on sound data


@dataclass(frozen=True)
class Balance:
    """Which columns and levels of a contrast to balance exactly, given its arms' assignments."""

    study: Study
    assignments: list[Assignment]
    rows: int
    warp: Warp  # of the columns that kernels see

    @property
    def observational(self) -> bool:
        return any(own.observational for own in self.assignments)

    @property
    def levels(self) -> set[int]:
        return {column for own in self.assignments for column in own.levels}

    @cached_property
    def columns(self) -> np.ndarray:
        """All of them if the arms differ and there is room, and else none."""
        columns = self.study.warp.columns
        return columns[: len(columns) * (self.observational and len(columns) <= self._room)]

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
        room = min(self._room - len(self.columns), _MOST_LEVEL_SLOPES)
        return pairs[: np.cumsum([coded[j] for j, _ in pairs]).searchsorted(room, "right")]

    @property
    def _room(self) -> float:
        return _MOST_BALANCED * self.rows - sum(self.study.context.coded[j] for j in self.levels)

    @cached_property
    def splines(self) -> list[Spline]:
        return [Spline.of(own.score, self.study) for own in self.assignments if own.score]

    @property
    def score_parts(self) -> list[Part]:
        """The splines as features of the columns that follow z."""
        return [own.as_part(len(self.study.context.low) + k) for k, own in enumerate(self.splines)]

    @property
    def rough_parts(self) -> list[Part]:
        """A rough kernel along the columns that each arm's assignment follows.

        What the score and the baseline both miss is likeliest to lie there, and biases an average.
        """
        warp, z = self.warp, self.study.pool
        return [
            Part(stretched_features(own.score, warp, z, _ROUGH_RANK, ROUGH)[0])
            for own in self.assignments
            if own.score and own.observational and len(warp.columns)
        ]

    def doubts(self) -> Iterator[str]:
        """Say so, if the arms plainly differ in what cannot be balanced."""
        study = self.study
        left = len(study.warp.columns) - len(self.columns)
        if left and min(own.pvalue for own in self.assignments) < _PLAIN_LEVEL:
            yield (
                f"Confounding may remain: the treatment differs across {left:,} columns of X and "
                f"W, which is too many to balance with {self.rows:,} rows, and the intervals do "
                "not include the bias. Drop or combine columns, or add rows."
            )
        plain = [pair for pair, pvalue in self._differing_slopes if pvalue < _PLAIN_LEVEL]
        for j, k in [pair for pair in plain if pair not in self.level_slopes][:1]:
            yield (
                f"Confounding may remain: treatment follows {study.names_of([k])} differently in "
                f"each level of {study.names_of([j])}, which is too many slopes to balance, and "
                "the intervals do not include the bias. Merge levels, or fit groups of levels "
                "apart."
            )
        # If no level holds two treatments, the errors have the levels' own spread instead.
        yield from (
            f"Treatment hardly varies within the levels of {study.names_of([j])}, so the "
            f"effect rests on {count} clusters or rows: expect intervals that are too narrow. If "
            "the levels were treated whole, drop the column and pass it only as groups=."
            for own in self.assignments
            for j, count in own.levels.items()
            if 0 < count < min(FEW_CLUSTERS, study.n_clusters / 2)
        )
