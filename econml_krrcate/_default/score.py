"""The treatment score: an arm's log odds against the others, given X and W.

It proposes features for the nuisances and steers the search. No estimate divides by it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression, Ridge

from .._solver.mixed import indicators
from .._solver.rows import Rows, cluster_sums, uniform_hash
from .._solver.study import Study
from ..kernels._learned import Warp
from .imbalance import Imbalance, slope_pvalues
from .search.bins import Bins
from .search.shapes import weigh_levels
from .trees import Trees, boost

# Each test's level. Taking an experiment for an observational study costs only a little variance.
LEVEL = 0.03
_LEAST_TREE_Z = 1.5  # the held-out gain of trees that are kept, in standard errors
_BOOSTING_ROWS = 100_000  # bounds the time: more rows add little to a score that only proposes
# More folds waste fewer rows, and fewer folds less time.
_FOLDS, _FOLDS_OF_MANY, _MANY_ROWS = 5, 3, 20_000
_FOLD_SEED = 2  # any that the splits and priorities do not start from
_LEAST_CHANCE = 1e-12  # one less a smaller chance can round to 1
_LEAST_PER_FOLD = 5  # rows of the rarer label that trees need
_LOGIT_CELLS = 4_000_000  # bounds the time of the ridge logit
# What trees miss of a score, over their variance: stopping early leaves about as much in bias.
_MISSED_OVER_VARIANCE = 2.0


def known_log_odds(rows: Rows, arm: int) -> np.ndarray:
    return logit(rows.propensity[:, arm].clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))


def fold_of(rows: Rows, count: int) -> np.ndarray:
    return (uniform_hash(rows.group, _FOLD_SEED) * count).astype(int)


@dataclass(frozen=True)
class Score:
    """intercept + slopes . warp(z) + effects by level + boosted trees.

    The trees are cross-fitted, with a set for each fold. The rest is fitted on all rows, which is
    safe as it lies among the balanced columns. ``missed`` is the variance that the trees are
    reckoned to miss. If the chances are ``known``, all this is a stand-in for rows without them.
    """

    arm: int
    intercept: float
    warp: Warp
    slopes: np.ndarray
    levels: dict[int, np.ndarray]
    trees: list[Trees]
    missed: float = 0.0
    known: bool = False

    def _index(self, z: np.ndarray) -> np.ndarray:
        index = self.intercept + self.warp.smooth(z) @ self.slopes
        for column, effects in self.levels.items():
            index += effects[z[:, column].astype(int) + 1]
        return index

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The score of new rows."""
        return self._index(z) + sum(trees(z) for trees in self.trees) / max(len(self.trees), 1)

    def held_out(self, rows: Rows) -> np.ndarray:
        """The score of training rows, by trees that never saw their clusters."""
        if self.known and rows.propensity.shape[1]:
            return known_log_odds(rows, self.arm)
        index, fold = self._index(rows.z), fold_of(rows, len(self.trees))
        for k, trees in enumerate(self.trees):
            index[fold == k] += trees(rows.z[fold == k])
        return index


@dataclass(frozen=True)
class Assignment:
    """What the data say of how one arm was assigned. With no ``score``, it looks randomized.

    ``differing`` marks the warp's columns that differ one by one, and ``others_pvalue`` is for the
    rest together. ``levels`` are the coded columns that differ. ``slopes`` has the p-value, after
    Bonferroni, of each coded column and other column in which the arms differ level by level.
    """

    score: Score | None
    differing: np.ndarray
    others_pvalue: float = 1.0
    levels: tuple[int, ...] = ()
    slopes: dict[tuple[int, int], float] = field(default_factory=dict)


def _ridge_logit(
    coded: np.ndarray, rows: Rows, label: np.ndarray, z: np.ndarray, differing: np.ndarray
) -> np.ndarray:
    """Return the slopes. Each one's prior variance is its z^2 - 1, or the others' mean, over n."""
    spread = coded.std(axis=0)
    spread[spread < 1e-9] = np.inf  # a rare flag may be missing from these rows
    excess = np.where(
        differing, z**2 - 1, max(np.mean(z**2 - 1, where=~differing | differing.all()), 0.02)
    )
    scale = np.sqrt(excess / (len(label) * label.var())) / spread
    some = slice(max(_LOGIT_CELLS // len(z), _MANY_ROWS))
    if np.ptp(label[some]) == 0:
        return 0 * scale
    model = LogisticRegression(solver="newton-cholesky")
    return scale * model.fit(coded[some] * scale, label[some], rows.weight[some]).coef_[0]


def level_of(index: np.ndarray, share: float, weight: np.ndarray) -> float:
    """The intercept at which the mean of expit(intercept + index) is ``share``, by bisection."""
    low, high = logit(share) - index.max(), logit(share) - index.min()
    while high - low > 1e-6:
        middle = (low + high) / 2
        is_high = np.average(expit(middle + index), weights=weight) > share
        low, high = (low, middle) if is_high else (middle, high)
    return float(low + high) / 2


def _with_trees(
    study: Study, bins: Bins, score: Score, label: np.ndarray, start: np.ndarray, objective: str
) -> tuple[Score, float]:
    """Add trees if their held-out gain is clear. Return that gain too, in standard errors."""
    rows = study.large[:_BOOSTING_ROWS]
    label, start = label[: len(rows)], start[: len(rows)]
    count = _FOLDS if len(rows) <= _MANY_ROWS else _FOLDS_OF_MANY
    fold, weight = fold_of(rows, count), rows.weight * ~rows.repeat
    rarer = min(label.sum(), (1 - label).sum()) if objective == "binary" else len(label)
    if rarer < _LEAST_PER_FOLD * count or len(np.unique(fold)) < count or not len(bins.columns):
        return score, 0.0
    trees, gains = boost(bins, objective, label, start, weight, fold, study.threads)
    gains = cluster_sums(rows.group, gains)
    z = float(gains.sum() / max(np.linalg.norm(gains), 1e-300))
    if z < _LEAST_TREE_Z:
        return score, z
    # The jackknife's variance: the folds share most of their rows, and so most of their error.
    variance = (count - 1) * np.var([own(study.pool) for own in trees], axis=0, ddof=1).mean()
    return replace(score, trees=trees, missed=_MISSED_OVER_VARIANCE * float(variance)), z


def _blank(study: Study, arm: int) -> Score:
    return Score(arm, 0.0, study.warp, np.zeros(len(study.warp.columns)), {}, [])


def _differing_slopes(
    study: Study, score: Score, columns: np.ndarray, label: np.ndarray
) -> dict[tuple[int, int], float]:
    """Each site may select on a column in its own way, which neither trees nor kernels can see."""
    rows, coded = study.large, study.context.coded
    if not coded:
        return {}
    index = score.held_out(rows)
    index += level_of(index, float(np.average(label, weights=rows.weight)), rows.weight)
    tests = len(coded) * columns.shape[1]
    return {
        (j, int(column)): float(tests * pvalue)
        for j in coded
        for column, pvalue in zip(
            study.warp.columns,
            slope_pvalues(rows.z[:, j], columns, rows, label, index),
            strict=True,
        )
        if tests * pvalue < LEVEL
    }


def learn_assignment(study: Study, bins: Bins, arm: int) -> Assignment:
    """Keep each part of the score only where the arms differ by more than chance."""
    rows, score = study.large, _blank(study, arm)
    label, coded = (rows.arm == arm).astype(float), study.warp.smooth(rows.z)
    share = float(np.average(label, weights=rows.weight))
    imbalance = Imbalance.of(coded, rows, label - share)
    differing = imbalance.z**2 > 2 * np.log(max(coded.shape[1], 1) / LEVEL) - 2
    if min(imbalance.largest_pvalue(), imbalance.joint_pvalue()) < LEVEL:
        score = replace(score, slopes=_ridge_logit(coded, rows, label, imbalance.z, differing))
    for column, count in study.context.coded.items():
        codes = rows.z[:, [column]]
        # By rows: a level may be one cluster, which a cluster-robust test could never tell apart.
        singles = replace(rows, group=np.arange(len(rows)))
        if Imbalance.of(indicators(codes, [count]), singles, label - share).joint_pvalue() < LEVEL:
            index = score(rows.z)
            chance = expit(index + level_of(index, share, rows.weight))
            G, H = rows.weight * (label - chance), rows.weight * chance * (1 - chance)
            effects = weigh_levels(column, codes[:, 0], count, G, H)[1].values
            score = replace(score, levels=score.levels | {column: effects})
    # The sample may hold more than its share of a rare arm, and its first rows less.
    first = slice(_BOOSTING_ROWS)
    index, early_share = score(rows.z[first]), np.average(label[first], weights=rows.weight[first])
    if 0 < early_share < 1:
        start = index + level_of(index, early_share, rows.weight[first])
        score, _ = _with_trees(study, bins, score, label, start, "binary")
    slopes = _differing_slopes(study, score, coded, label)
    if not (score.slopes.any() or score.levels or score.trees):
        return Assignment(None, differing & False, slopes=slopes)
    sample, true_share = study.sample, study.arm_weight[arm] / study.arm_weight.sum()
    level = level_of(score.held_out(sample), true_share, study.population_weight(sample))
    others = imbalance.joint_pvalue(~differing)
    return Assignment(
        replace(score, intercept=level), differing, others, tuple(score.levels), slopes
    )


def known_assignment(study: Study, bins: Bins, arm: int) -> Assignment:
    """Take the user's chances as the score, with a regression on z for rows that lack them."""
    rows, none = study.large, np.zeros(len(study.warp.columns), bool)
    odds, score = known_log_odds(rows, arm), _blank(study, arm)
    if np.ptp(odds) < 1e-9:
        return Assignment(None, none)
    score = replace(score, intercept=float(odds.mean()), known=True)
    if len(none):
        line = Ridge().fit(study.warp.smooth(rows.z), odds)
        score = replace(score, intercept=float(line.intercept_), slopes=line.coef_)
    score, _ = _with_trees(study, bins, score, odds, score(rows.z), "regression")
    return Assignment(replace(score, missed=0.0), none)


def contradiction_pvalue(study: Study, arm: int) -> float:
    """Test the known chances of an arm: their level, their calibration, and what they leave out.

    If they are right, label - chance is uncorrelated with any function of the chance and z.
    """
    rows = study.large
    chance, label = rows.propensity[:, arm], rows.arm == arm
    # Undo the sample's preference for rare arms; the users' weights may follow the arm.
    even = replace(rows, weight=study.population_weight(replace(rows, weight=np.ones(len(rows)))))
    coded = study.warp.smooth(rows.z)
    columns = np.column_stack(
        [known_log_odds(rows, arm), coded, np.abs(coded - np.median(coded, axis=0))]
    )
    imbalance = Imbalance.of(columns, even, label - chance)
    level = Imbalance.of(indicators(np.zeros((len(rows), 1)), [1]), even, label - chance)
    return min(
        3 * min(level.largest_pvalue(), imbalance.largest_pvalue(), imbalance.joint_pvalue()), 1
    )
