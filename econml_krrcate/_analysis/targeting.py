"""Do the predicted effects hold up: calibration, ranking, and the gain from a policy.

Each is a weighted sum of scores, with weights t made from out-of-fold effects. Rows are ranked
within their fold, since a fold's fit is low just where that fold's own outcomes are high.

Folds train on each other's rows, so their sums are correlated: with no signal, the variance is
twice the usual one. By Efron and Stein, the excess is at most that of sums whose weights are the
deviations of each fold's model from the models' mean. It is added, up to that factor of two, and
it vanishes where the models agree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d
from scipy.special import xlogy

from .._solver.blocks import Block, Passes
from .._solver.rows import cluster_sums
from .._warnings import warn
from .averages import warn_if_extrapolated
from .dataset import ByRow, Dataset, Places
from .estimates import Estimates, Question, estimate
from .out_of_fold import OutOfFold
from .results import inference_table, limited
from .scores import Scores, ScoreStore

_MARGIN = 0.1  # the share of rows whose mean effect stands for that at a rank
_ROUNDING = 1e-9  # effects that differ by less, in sd(y), are tied
# With no signal, the models agree by luck just when the pooled sum is large. The excess as measured
# then leaves a 5% test at up to 9%; twice that, at 5% or so.
_LUCKY_AGREEMENT = 2.0
CURVE_SHARES = np.arange(1, 21) / 20


def _by_row(scores: Scores, places: Places, block: Block) -> dict[int, np.ndarray]:
    at, noise = places(block), scores.weights(block) * scores.nuisances.residuals(block)
    return {at[0]: np.array([at, block.rows.weight * noise, scores.effects(block)])}


def _row_terms(data: Dataset, scores: Scores) -> np.ndarray:
    """Each row's w l e and f_1 - f_0 in y's units, of shape (2, rows)."""
    with data.open() as (source, _):
        parts = Passes(source, scores.arm).sum(partial(_by_row, scores, data.places))
    joined = np.hstack(list(parts.values()))
    return joined[1:, np.argsort(joined[0])] * data.schema.outcome.scale


@dataclass(frozen=True)
class Ranks:
    """Each row, with those that tie with it, fills the shares ``low`` to ``high`` from the top."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, priority: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> Ranks:
        low, high = np.empty((2, len(priority)))
        for own in (fold == k for k in np.unique(fold)):
            tie = np.unique(-priority[own], return_inverse=True)[1]
            ends = np.append(0, np.bincount(tie, weight[own]).cumsum())
            low[own], high[own] = ends[tie] / ends[-1], ends[tie + 1] / ends[-1]
        return cls(low, high)

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    def weights(self, integral: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The mean of t(u) over each row's shares, given its integral from 0; shape (rows, k)."""
        low, high = self.low[:, None], self.high[:, None]
        return (integral(high) - integral(low)) / (high - low).clip(1e-300)


def _excess_variance(
    data: Dataset, own: np.ndarray, by_model: Iterable[np.ndarray], count: int
) -> np.ndarray:
    """``own`` is each row's t w l e, of shape (rows, k); ``by_model`` has it by each model's t."""
    if count == 1:
        return np.zeros(own.shape[1])
    group, total, squares = data.in_memory("This").group, 0, 0
    for terms in by_model:
        sums = cluster_sums(group, terms)
        total, squares = total + sums, squares + (sums**2).sum(axis=0)
    excess = (squares - np.square(total).sum(axis=0) / count).clip(0)
    return np.minimum(_LUCKY_AGREEMENT * excess, (cluster_sums(group, own) ** 2).sum(axis=0))


def _rounded(data: Dataset, effects: np.ndarray) -> np.ndarray:
    step = _ROUNDING * data.schema.outcome.scale
    return np.round(effects / step) * step


def _judge(
    store: ScoreStore,
    arm: int,
    priority: OutOfFold,
    features: Callable[[np.ndarray], np.ndarray],
    spread: Callable[[np.ndarray, np.ndarray], np.ndarray] | None,
) -> Estimates:
    """``features`` makes t from a priority, and ``spread`` the sampling error from t and tau."""
    data, scores = store.data, store.get(arm)
    (noise, effects), t = _row_terms(data, scores), features(priority.effects[:, 0])
    given = spread and ByRow(data.places, spread(t, effects) / data.schema.outcome.scale)
    found = estimate(data, [Question(scores, ByRow(data.places, t), not spread, given)])
    by_model = (features(own[:, 0]) * noise[:, None] for own in priority.by_model)
    excess = _excess_variance(data, t * noise[:, None], by_model, len(priority.by_model))
    return found.with_more_variance(excess)


def of_arm(data: Dataset, held_out: OutOfFold, arm: int) -> OutOfFold:
    return OutOfFold(_rounded(data, held_out.by_model[:, :, [arm - 1]]), held_out.fold)


def calibration(
    store: ScoreStore, arm: int, held_out: OutOfFold, bins: int, alpha: float
) -> pd.DataFrame:
    """Regress the scores on the mean prediction, and on each row's departure from it."""
    data, fold, weight = store.data, held_out.fold, store.data.weight
    predicted = held_out.effects[:, 0]

    def line(effects: np.ndarray) -> np.ndarray:
        means = np.bincount(fold, weight * effects) / np.bincount(fold, weight)
        return np.column_stack([np.ones(len(fold)), _rounded(data, effects - means[fold])])

    def bin_of(effects: np.ndarray) -> np.ndarray:
        return (
            bins
            - 1
            - (Ranks.of(effects, weight, fold).middle * bins).astype(int).clip(max=bins - 1)
        )

    found, mean = _judge(store, arm, held_out, line, None), np.average(predicted, weights=weight)
    warn_if_extrapolated(data, arm, pd.Index(["calibration"]), found.all_extrapolated)
    units = found.gram.diagonal() * [mean, 1]
    if not units[1]:
        warn("The predicted effects do not vary, so the calibration's slope is NaN.")
    units = np.where(units == 0, np.nan, units)
    head = inference_table(
        found.sums / units, found.covariance.diagonal() / units**2, ["mean", "slope"], alpha
    )
    used = np.unique(bin_of(predicted))
    found = _judge(store, arm, held_out, lambda own: 1.0 * (bin_of(own)[:, None] == used), None)
    point, covariance = found.averages()
    table = inference_table(point, covariance.diagonal(), [f"bin {k + 1}" for k in used], alpha)
    inside = bin_of(predicted)[:, None] == used
    table = limited(data, table).assign(
        predicted=(weight * predicted) @ inside / found.sizes, size=inside.sum(axis=0)
    )
    return pd.concat([head.assign(predicted=[mean, np.nan], size=len(data)), table])


def _areas(u: np.ndarray) -> np.ndarray:
    """The integrals of AUTOC's weight -log(u) - 1, and of Qini's 1/2 - u."""
    return np.hstack([-xlogy(u, u), u * (1 - u) / 2])


def _curve(u: np.ndarray) -> np.ndarray:
    """The integrals of TOC(q)'s weights [u < q] / q - 1."""
    return np.minimum(u, CURVE_SHARES) / CURVE_SHARES - u


def _rank_spread(ranks: Ranks, weight: np.ndarray, t: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """A row's influence on the integral of t(u) tau(u), in which it also moves the others' ranks.

    It is t (tau - m) + the integral of t dm up to its rank, for the mean effect m at each rank.
    """
    order = np.argsort(ranks.middle, kind="stable")
    m = uniform_filter1d(tau[order], max(int(_MARGIN * len(tau)), 1))
    influence, steps = np.empty_like(t), np.diff(m, prepend=m[0])[:, None]
    influence[order] = t[order] * (tau[order] - m)[:, None] + (t[order] * steps).cumsum(axis=0)
    return influence - np.average(influence, axis=0, weights=weight)


def ranking(
    store: ScoreStore, arm: int, priority: OutOfFold, as_curve: bool, alpha: float
) -> pd.DataFrame:
    data, weight = store.data, store.data.weight
    ranks = partial(Ranks.of, weight=weight, fold=priority.fold)
    found = _judge(
        store,
        arm,
        priority,
        lambda own: ranks(own).weights(_curve if as_curve else _areas),
        partial(_rank_spread, ranks(priority.effects[:, 0]), weight),
    )
    warn_if_extrapolated(data, arm, pd.Index(["ranking"]), found.all_extrapolated)
    point, variance = found.sums / len(data), found.covariance.diagonal() / len(data) ** 2
    if not as_curve:
        return inference_table(point, variance, ["autoc", "qini"], alpha)
    index = pd.MultiIndex.from_product([["toc", "qini"], CURVE_SHARES], names=["curve", "share"])
    point, variance = (
        np.append(point, CURVE_SHARES * point),
        np.append(variance, CURVE_SHARES**2 * variance),
    )
    return inference_table(point, variance, index, alpha)


@dataclass(frozen=True)
class _Policies:
    """Treat the rows of largest positive net gain in each fold. Tied rows share what is left."""

    data: Dataset
    fold: np.ndarray
    costs: np.ndarray
    budgets: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=self.data.weight)

    def features(self, effects: np.ndarray) -> np.ndarray:
        """Shape (rows, arms - 1, 2 budgets): the chance of each arm, then that less its mean."""
        net = _rounded(self.data, effects - self.costs)
        ranks = Ranks.of(net.max(axis=1), self.data.weight, self.fold)
        within = ranks.weights(lambda u: np.minimum(u, self.budgets))
        best = (net.argmax(axis=1)[:, None] == np.arange(net.shape[1])) & (net > 0)
        chances = best[:, :, None] * within[:, None]
        return np.concatenate([chances, _rounded_off(chances - self.mean(chances))], axis=2)

    def spread(self, predicted: np.ndarray, t: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Each row's influence on the gains. Under a budget that binds, it pushes out another."""
        net, best, k = tau - self.costs, (predicted - self.costs).max(axis=1), len(self.budgets)
        chances, mean_net = t[:, :, :k], self.mean(net)
        treated = chances.sum(axis=1)
        share = self.mean(treated)
        binds = (share < self.mean(best > 0) - _ROUNDING) & (share > 0)
        margin = np.quantile(best, 1 - self.budgets)
        at_random = mean_net @ self.mean(chances) / np.where(binds, share, 1)
        over_none = np.einsum("iak,ia->ik", chances, net) - binds * margin * treated
        over_random = np.einsum("iak,ia->ik", t[:, :, k:], net - mean_net)
        over_random -= binds * (margin - at_random) * treated
        influence = np.hstack([over_none, over_random])
        return influence - self.mean(influence)


def _rounded_off(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _ROUNDING, 0.0, values)


def policy(
    store: ScoreStore, held_out: OutOfFold, costs: np.ndarray, budgets: np.ndarray, alpha: float
) -> pd.DataFrame:
    """The gain for each row of the population, sum_a mean(t_a (tau_a - cost_a))."""
    data, policies = store.data, _Policies(store.data, held_out.fold, costs, budgets)
    noise, tau = np.stack([_row_terms(data, store.get(arm)) for arm in data.arms], axis=2)
    t = policies.features(held_out.effects)
    spread = policies.spread(held_out.effects, t, tau) / data.schema.outcome.scale
    by_row = partial(ByRow, data.places)
    found = estimate(
        data,
        [
            Question(store.get(arm), by_row(t[:, arm - 1]), spread=by_row(spread / len(data.arms)))
            for arm in data.arms
        ],
    )
    for arm in data.arms:
        warn_if_extrapolated(data, arm, pd.Index(["policy"]), found.all_extrapolated[[arm - 1]])
    over_arms, weigh = np.tile(np.eye(t.shape[2]), len(data.arms)), partial(np.einsum, "iak,ia->ik")
    by_model = (weigh(policies.features(own), noise) for own in held_out.by_model)
    variance = (over_arms @ found.covariance @ over_arms.T).diagonal()
    variance = variance + _excess_variance(data, weigh(t, noise), by_model, len(held_out.by_model))
    gains = over_arms @ found.sums / len(data) - policies.mean(weigh(t, costs))
    order = np.arange(t.shape[2]).reshape(2, -1).T.ravel()
    index = pd.MultiIndex.from_product([budgets, ["no one", "random"]], names=["budget", "against"])
    table = inference_table(gains[order], variance[order] / len(data) ** 2, index, alpha)
    return table.assign(treated=policies.mean(t[:, :, : len(budgets)].sum(axis=1)).repeat(2))
