"""The scores for a subset, and sums of them under weights that were made from fitted effects.

Folds train on each other's rows, so their sums are correlated: with no signal, the variance is
twice the usual one. By Efron and Stein, the excess is at most that of sums whose weights are the
deviations of each fold's model from the models' mean. It is added, up to that factor of two, and
it vanishes where the models agree.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._solver.rows import cluster_sums
from .averages import GroupEstimates, usable_groups, warn_if_extrapolated
from .columns import Groups
from .dataset import ByRow, Dataset
from .estimates import Question
from .events import warn_of_no_events, without_events
from .scores import LEAST_SIZE, RowTerms, Scores, ScoreStore
from .subsets import scores_for

# With no signal, the models agree by luck just when the pooled sum is large. The excess as measured
# then leaves a 5% test at up to 9%; twice that, at 5% or so.
_LUCKY_AGREEMENT = 2.0
_ROUNDING = 1e-9  # effects that differ by less, in sd(y), are tied


@dataclass(frozen=True)
class Part:
    """The ``chosen`` rows. Its methods take and give values for those alone."""

    store: ScoreStore
    chosen: np.ndarray
    name: str

    @property
    def data(self) -> Dataset:
        return self.store.data

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The rows' b. It is 1 between arms, and a number's differs by row. A row that only serves
        as a control has next to none, so that its noise over b still counts."""
        if 0 not in self.data.arms and self.data.words.target("ate") == "ate":
            return np.ones(self.chosen.sum())
        own = self.store.by_row(self.store.get(self.data.arms[0]))
        return own.sizes[self.chosen].clip(LEAST_SIZE)

    @property
    def weight(self) -> np.ndarray:
        """What each row counts for in the average effect."""
        return self.data.weight[self.chosen] * self._sizes

    @property
    def counted(self) -> np.ndarray:
        """Which rows the average effect is over."""
        return self._sizes > LEAST_SIZE

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=self.weight)

    def rounded(self, effects: np.ndarray) -> np.ndarray:
        step = _ROUNDING * abs(self.data.unit)
        return np.round(effects / step) * step

    def check(self, arm: int) -> None:
        """A part's errors do not allow for a lack of events, as a group's average's do."""
        if not self.chosen.all():
            usable_groups(self.data, Groups.one(self.chosen, self.name), arm)
        if without_events(self.data, arm, self.chosen - 1, 1)[0]:
            warn_of_no_events(repr(self.name), False)
        self._centred(arm)  # which says so, if the bottom may be zero

    @cached_property
    def _average(self) -> float:
        found = GroupEstimates.of(self.store, 1, Groups.one(self.chosen, self.name))
        return float(found.ratio.point[0] / self.data.unit)

    def _centred(self, arm: int) -> Scores:
        """A noisy bottom need not cancel under weights that add up to zero. So the top is taken
        less the average times the bottom, which has no mean in any rows if the effect is constant.
        """
        own = scores_for(self.store, arm, self.chosen)
        return replace(own, offset=own.offset - self._average) if own.bottom else own

    def terms(self, arm: int) -> RowTerms:
        """Also says so if the rows cannot bear an answer."""
        self.check(arm)
        terms = self.store.by_row(self._centred(arm))[self.chosen]
        warn_if_extrapolated(self.data, arm, pd.Index([self.name]), self.mean(terms.lacks[:, None]))
        return terms

    def _by_row(self, values: np.ndarray) -> ByRow:
        everyone = np.zeros((len(self.chosen), values.shape[1]))
        everyone[self.chosen] = values
        return ByRow(self.data.places, everyone)

    def question(self, arm: int, t: np.ndarray, spread: np.ndarray | None = None) -> Question:
        """``spread`` is the rows' influence beside their noise, in the user's units."""
        if spread is None:
            return Question(scores_for(self.store, arm, self.chosen), self._by_row(t), True)
        given = self._by_row(spread * self._sizes[:, None] / self.data.unit)
        return Question(self._centred(arm), self._by_row(t), False, given)

    def excess_variance(
        self, own: np.ndarray, by_model: Iterable[np.ndarray], count: int
    ) -> np.ndarray:
        """``own`` is each row's t l e, of shape (rows, k); ``by_model`` has each model's."""
        if count == 1:
            return np.zeros(own.shape[1])
        group, weight = self.data.in_memory("This").group[self.chosen], self.weight[:, None]
        total, squares = 0, 0
        for terms in by_model:
            sums = cluster_sums(group, weight * terms)
            total, squares = total + sums, squares + (sums**2).sum(axis=0)
        excess = (squares - np.square(total).sum(axis=0) / count).clip(0)
        usual = (cluster_sums(group, weight * own) ** 2).sum(axis=0)
        return np.minimum(_LUCKY_AGREEMENT * excess, usual)
