"""The gain from a policy, sum_a mean(p_a net_a), for each row's chance p_a of each arm.

Under a limit that binds, a row that takes some of it pushes out the rows at the margin. What they
gain goes by their scores, never by their predictions, so the errors hold for any model.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .allocation import Steps, Terms
from .estimates import estimate
from .out_of_fold import OutOfFold
from .parts import Part
from .queues import Queue, by_fold, centred
from .results import inference_table

_weigh = partial(np.einsum, "iak,ia->ik")


@dataclass(frozen=True)
class _Fold:
    """One fold's steps in their queue. ``room`` is each limit, less the cheapest arms' prices."""

    steps: Steps
    queue: Queue
    room: np.ndarray
    weight: np.ndarray

    def chances(self) -> np.ndarray:
        """Shape (rows, arms, limits). Tied steps share what is left."""
        steps, taken = self.steps, self.queue.taken(self.room)
        chances = np.zeros((*steps.prices.shape, len(self.room)))
        chances[np.arange(len(chances)), steps.start] = 1
        np.add.at(chances, (steps.row, steps.after), taken)
        np.subtract.at(chances, (steps.row, steps.before), taken)
        return chances

    def pushed_out(self, values: np.ndarray) -> np.ndarray:
        """What each row's spending costs the others, in ``values`` of shape (rows, arms - 1)."""
        steps, values = self.steps, np.pad(values, [(0, 0), (1, 0)])
        spent = _weigh(self.chances(), steps.prices)
        marginal = self.queue.marginal(self.room, spent, self.weight)
        return spent * ((self.weight[steps.row] * steps.rise(values)) @ marginal)


@dataclass(frozen=True)
class _Allocation:
    """Each fold fills each of ``limits`` by its own rows' predicted effects."""

    part: Part
    terms: Terms
    fold: np.ndarray
    limits: np.ndarray

    def _fold(self, effects: np.ndarray, own: np.ndarray) -> _Fold:
        gains, weight = self.part.rounded(self.terms.gains(effects)[own]), self.part.weight[own]
        steps, weight = Steps.of(gains, self.terms.prices[own]), weight / weight.sum()
        queue = Queue.of(steps.rate, weight[steps.row] * steps.rise(steps.prices))
        return _Fold(steps, queue, self.limits - weight @ steps.first_prices, weight)

    def chances(self, effects: np.ndarray) -> np.ndarray:
        return by_fold(self.fold, lambda own: self._fold(effects, own).chances()[:, 1:])

    def pushed_out(self, effects: np.ndarray, values: np.ndarray) -> np.ndarray:
        return by_fold(self.fold, lambda own: self._fold(effects, own).pushed_out(values[own]))


def _features(part: Part, chances: np.ndarray) -> np.ndarray:
    """Shape (rows, arms - 1, 2 limits): the chance of each arm, then that less its mean."""
    t = np.concatenate([chances, chances - part.mean(chances)], axis=2)
    return np.where(np.abs(t) < 1e-9, 0.0, t)


def _table(
    part: Part,
    terms: Terms,
    chances: np.ndarray,
    limits: pd.Index,
    alpha: float,
    made_by: tuple[_Allocation, OutOfFold] | None = None,
) -> pd.DataFrame:
    data, t, k = part.data, _features(part, chances), len(limits)
    by_arm = [part.terms(arm) for arm in data.arms]
    net = terms.gains(np.column_stack([own.effects for own in by_arm]))
    noise = terms.sign * np.column_stack([own.noise for own in by_arm])
    mean = part.mean(net + noise)
    spread = np.hstack([_weigh(t[:, :, :k], net), _weigh(t[:, :, k:], net - mean)])
    excess, fold = np.zeros(2 * k), np.zeros(len(t), int)
    if made_by:
        allocation, held_out = made_by
        values, fold = (net + noise, net + noise - mean), held_out.fold
        spread -= np.hstack([allocation.pushed_out(held_out.effects, own) for own in values])
        models = (_features(part, allocation.chances(own)) for own in held_out.by_model)
        by_model = (_weigh(own, noise) for own in models)
        excess = part.excess_variance(_weigh(t, noise), by_model, len(held_out.by_model))
    spread = by_fold(fold, lambda own: centred(spread[own], part.weight[own])) / len(data.arms)
    questions = [part.question(arm, terms.sign * t[:, arm - 1], spread) for arm in data.arms]
    found, over_arms = estimate(data, questions), np.tile(np.eye(2 * k), len(data.arms))
    total = part.weight.sum()
    gains = over_arms @ found.sums / total - part.mean(_weigh(t, terms.charged))
    variance = ((over_arms @ found.covariance @ over_arms.T).diagonal() + excess) / total**2
    order = np.arange(2 * k).reshape(2, -1).T.ravel()
    against = pd.Index(["no one", "random"], name="against")
    index = pd.MultiIndex.from_product([limits, against])
    table = inference_table(gains[order], variance[order], index, alpha)
    table["treated"] = part.mean(t[:, :, :k].sum(axis=1)).repeat(2)
    if terms.in_money:
        table["spent"] = part.mean(_weigh(t[:, :, :k], terms.costs)).repeat(2)
    return table


def policy(
    part: Part, held_out: OutOfFold, expected: Terms, terms: Terms, limits: np.ndarray, alpha: float
) -> pd.DataFrame:
    """It chooses by the ``expected`` costs, and pays those of ``terms``, which may be scores."""
    allocation = _Allocation(part, expected, held_out.fold, limits)
    index = pd.Index(limits, name="spend" if terms.in_money else "budget")
    chances = allocation.chances(held_out.effects)
    return _table(part, terms, chances, index, alpha, (allocation, held_out))


def rule_value(part: Part, arms: np.ndarray, terms: Terms, alpha: float) -> pd.DataFrame:
    """For each row's arm code. It is the table of a policy with no limit."""
    chances = 1.0 * (arms[:, None] == np.array(part.data.arms))[:, :, None]
    return _table(part, terms, chances, pd.Index([1.0], name="budget"), alpha)
