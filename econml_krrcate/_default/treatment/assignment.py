"""How each arm was assigned, and the rows that one contrast is learned from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from ..._solver.mixed import indicators
from ..._solver.rows import Rows
from ..._solver.study import Study
from ...kernels._base import once
from ...kernels._learned import Warp
from ..search.bins import Bins
from ..search.gaussian import Sample
from ..search.linked import Columns
from ..search.links import Link
from .expected import fit_expected
from .imbalance import Imbalance, slope_pvalues
from .score import Score, known_log_odds

# Each test's level. Taking an experiment for an observational study costs only a little variance.
LEVEL = 0.03
_MOST_COLUMNS = 300  # for slopes and kernels; the search and the balance still see the others


@dataclass(frozen=True)
class Assignment:
    """What the data say of how one arm was assigned. With no ``score``, all had the same chance.

    ``pvalue`` is for the arms' balance in the columns. ``levels`` has the coded columns that
    differ, each with the number of clusters in those of its levels that hold more than one
    treatment. ``slopes`` has the p-value, after Bonferroni, of each coded column and other column
    in which the arms differ level by level.
    """

    score: Score | None
    observational: bool = False
    pvalue: float = 1.0
    levels: dict[int, int] = field(default_factory=dict)
    slopes: dict[tuple[int, int], float] = field(default_factory=dict)


def level_of(index: np.ndarray, share: float, weight: np.ndarray) -> float:
    """The intercept at which the mean of expit(intercept + index) is ``share``, by bisection."""
    low, high = logit(share) - index.max(), logit(share) - index.min()
    while high - low > 1e-6:
        middle = (low + high) / 2
        is_high = np.average(expit(middle + index), weights=weight) > share
        low, high = (low, middle) if is_high else (middle, high)
    return float(low + high) / 2


def _differing_slopes(
    rows: Rows, columns: Columns, score: Score, label: np.ndarray
) -> dict[tuple[int, int], float]:
    """Each site may select on a column in its own way, which neither terms nor kernels can see."""
    found: dict[tuple[int, int], float] = {}
    tests = len(columns.coded) * len(columns.warp.columns)
    for j in columns.coded:
        values, index = columns.warp.smooth(rows.z), score(rows.z)
        pvalues = tests * slope_pvalues(rows.z[:, j], values, rows, label, index)
        found |= {(j, int(k)): p for k, p in zip(columns.warp.columns, pvalues, strict=True)}
    return {pair: float(pvalue) for pair, pvalue in found.items() if pvalue < LEVEL}


def _screened(warp: Warp, rows: Rows) -> Warp:
    """Of very many columns, those most correlated with the outcome or the treatment."""
    if len(warp.columns) <= _MOST_COLUMNS:
        return warp
    coded = warp.smooth(rows.z)
    targets = np.column_stack([rows.y, rows.dose, rows.arm[:, None] == np.unique(rows.arm)])
    targets = (targets - targets.mean(axis=0)) / targets.std(axis=0).clip(1e-9)
    strength = np.abs(targets.T @ coded).max(axis=0) / coded.std(axis=0).clip(1e-9)
    return warp.keep(np.argsort(np.argsort(-strength, kind="stable")) < _MOST_COLUMNS)


def _varies_within(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, whether the rows that share its key differ in their values."""
    by_key = pd.Series(values).groupby(keys)
    return (by_key.transform("min") < by_key.transform("max")).to_numpy()


def _to_adjust_for(coded: Mapping[int, int], rows: Rows) -> dict[int, int]:
    """The coded columns, less any that only names clusters which are treated whole.

    Its levels would absorb the treatment. They are the clusters' noise, which the errors allow for.
    """
    if not coded or _varies_within(rows.group, rows.arm + rows.dose.sum(axis=1)).any():
        return dict(coded)
    return {j: k for j, k in coded.items() if _varies_within(rows.z[:, j], rows.group).any()}


def _as_sample(rows: Rows, y: np.ndarray, t: np.ndarray) -> Sample:
    return Sample(rows.z, y, t, rows.weight / rows.weight.mean(), rows.clusters())


def fit_assignment(
    rows: Rows, columns: Columns, label: np.ndarray, link: Link, arm: int
) -> Assignment:
    """How a ``label``, which is an arm's indicator or a dose, follows the columns."""
    excess = label - np.average(label, weights=rows.weight)
    screened_out = rows.z[:, np.setdiff1d(columns.bins.columns, columns.warp.columns)]
    imbalance = Imbalance.of(np.hstack([columns.warp.smooth(rows.z), screened_out]), rows, excess)
    pvalue = min(imbalance.largest_pvalue(), imbalance.joint_pvalue())
    # By rows: a level may be one cluster, which a cluster-robust test could never tell apart.
    singles = replace(rows, group=np.arange(len(rows)))
    levels = {
        j: len(np.unique(rows.group[_varies_within(rows.z[:, j], label)]))
        for j, count in columns.coded.items()
        if Imbalance.of(indicators(rows.z[:, [j]], [count]), singles, excess).joint_pvalue() < LEVEL
    }
    surface, has_terms = fit_expected(_as_sample(rows, label, 0 * label), link, columns)
    return Assignment(
        Score(arm, 0.0, surface=surface),
        has_terms or pvalue < LEVEL or bool(levels),
        pvalue,
        levels,
    )


def _learned(study: Study, rows: Rows, columns: Columns, arm: int) -> Assignment:
    label = (rows.arm == arm).astype(float)
    found = fit_assignment(rows, columns, label, Link.bounded(label, rows.weight), arm)
    score: Any = found.score
    slopes = _differing_slopes(rows, columns, score, label)
    # The sample may hold more than its share of a rare arm.
    some, share = study.sample, study.arm_weight[arm] / study.arm_weight.sum()
    score = replace(score, intercept=level_of(score(some.z), share, study.population_weight(some)))
    return replace(found, score=score, slopes=slopes)


def _known(rows: Rows, columns: Columns, arm: int) -> Assignment:
    """Take the user's chances as the score, with a regression on z for rows that lack them."""
    odds = known_log_odds(rows, arm)
    if np.ptp(odds) < 1e-9:
        return Assignment(None)
    surface, _ = fit_expected(_as_sample(rows, odds, 0 * odds), Link(), columns)
    return Assignment(Score(arm, 0.0, known=True, surface=surface))


@dataclass(frozen=True)
class Comparison:
    """One arm, coded 1, beside the baseline. The ``sample``'s last columns are the scores."""

    sample: Sample
    expected: np.ndarray
    columns: Columns
    assignments: list[Assignment]


@dataclass(frozen=True)
class Assignments:
    """What all the contrasts of a study share. Nothing is learned until it is asked for."""

    study: Study
    balances: bool = True

    @cached_property
    def _rows(self) -> Rows:
        """The large sample without copies, in an order that spreads a rare arm evenly."""
        rows = self.study.large
        place = (rows.rank_in_arm() + 0.5) / np.bincount(rows.arm)[rows.arm]
        order = np.lexsort((rows.priority, place))
        return rows[order[~rows.repeat[order]]]

    def _columns_of(self, rows: Rows) -> Columns:
        warp, coded = self.study.warp, _to_adjust_for(self.study.context.coded, rows)
        bins = Bins.of(rows.z, warp.columns)
        return Columns(_screened(warp, rows), bins, coded, self.study.threads)

    @cached_property
    def _columns(self) -> Columns:
        return self._columns_of(self._rows)

    def _learn(self) -> dict[int, Assignment]:
        """With two arms, one score serves both."""
        rows, columns, count = self._rows, self._columns, len(self.study.arm_count)
        arms = range(count == 2, count)
        if rows.propensity.shape[1]:
            return {arm: _known(rows, columns, arm) for arm in arms}
        if not (self.balances and (len(columns.warp.columns) or columns.coded)):
            return {arm: Assignment(None) for arm in arms}
        return {arm: _learned(self.study, rows, columns, arm) for arm in arms}

    def of_doses(self) -> Comparison:
        """The same for a dose, whose one score is the expected dose."""
        rows, columns, found = self._rows, self._columns, Assignment(None)
        t = rows.dose[:, 0]
        if len(columns.warp.columns) or columns.coded:
            found = fit_assignment(rows, columns, t, Link(), 0)
        scores = [found.score(rows.z)] if found.score else []
        sample = _as_sample(replace(rows, z=np.column_stack([rows.z, *scores])), rows.y, t)
        return Comparison(sample, scores[0] if scores else 0 * t, columns, [found])

    def comparison(self, arm: int) -> Comparison:
        rows, columns = self._rows, self._columns
        if not (kept := np.isin(rows.arm, (0, arm))).all():
            columns = self._columns_of(rows := rows[kept])
        own = {
            k: found
            for k, found in once(self.study.shared, "assignments", self._learn).items()
            if k in (0, arm)
        }
        scores = {k: found.score.held_out(rows) for k, found in own.items() if found.score}
        odds, t = np.zeros(len(rows)), (rows.arm == arm).astype(float)
        for k, score in scores.items():
            odds += score if len(own) == 1 else log_expit(score) * (1 if k else -1)
        expected = expit(odds + level_of(odds, np.average(t, weights=rows.weight), rows.weight))
        sample = _as_sample(replace(rows, z=np.column_stack([rows.z, *scores.values()])), rows.y, t)
        return Comparison(sample, expected, columns, list(own.values()))
