"""Whether the rows that rank first gain more: sums of scores under weights t(u), for the rank u.

A row's influence has two parts: its own score, and the rows that it pushes down the ranking. The
second goes by those rows' scores, never by their predictions, so it holds for any model.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import xlogy

from .estimates import estimate
from .out_of_fold import OutOfFold
from .parts import Part
from .queues import Queue, by_fold, centred
from .results import inference_table
from .scores import RowTerms

CURVE_SHARES = np.arange(1, 21) / 20


def _areas(u: np.ndarray) -> np.ndarray:
    """The integrals of AUTOC's weight -log(u) - 1, and of Qini's 1/2 - u."""
    return np.hstack([-xlogy(u, u), u * (1 - u) / 2])


def _curve(u: np.ndarray) -> np.ndarray:
    """The integrals of TOC(q)'s weights [u < q] / q - 1."""
    return np.minimum(u, CURVE_SHARES) / CURVE_SHARES - u


def _pushed_in_areas(queue: Queue, weight: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """m_b (tbar_b - t(H_b)) + sum_{j > b} m_j (t(H_{j-1}) - t(H_j)), for a row in place b.

    Place j ends at the rank H_j, and has the mean score m_j and the mean weight tbar_j.
    """
    m = (np.bincount(queue.place, weight * scores) / np.bincount(queue.place, weight))[:, None]
    ends = queue.ends[1:]
    t = np.column_stack([-np.log(ends) - 1, 0.5 - ends])
    steps = np.vstack([m[1:] * -np.diff(t, axis=0), [0, 0]])
    later = steps[::-1].cumsum(axis=0)[::-1]
    return m[queue.place] * queue.means(_areas) + (later - m * t)[queue.place]


def _pushed_in_curve(queue: Queue, weight: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A row within the top share q pushes out one with the mean score at q."""
    taken = queue.taken(CURVE_SHARES)
    at_margin = (weight * scores) @ queue.marginal(CURVE_SHARES, taken, weight)
    return taken * at_margin / CURVE_SHARES


def _weights(part: Part, priority: np.ndarray, fold: np.ndarray, as_curve: bool) -> np.ndarray:
    w, integral = part.weight, _curve if as_curve else _areas
    return by_fold(fold, lambda own: Queue.of(priority[own], w[own] / w[own].sum()).means(integral))


def _spread(part: Part, priority: OutOfFold, terms: RowTerms, as_curve: bool) -> np.ndarray:
    values, weights = priority.effects[:, 0], part.weight
    integral, pushed = (_curve, _pushed_in_curve) if as_curve else (_areas, _pushed_in_areas)

    def within(own: np.ndarray) -> np.ndarray:
        weight, effects = weights[own] / weights[own].sum(), terms.effects[own]
        queue = Queue.of(values[own], weight)
        direct = queue.means(integral) * effects[:, None]
        return centred(direct - pushed(queue, weight, effects + terms.noise[own]), weight)

    return by_fold(priority.fold, within)


def ranking(
    part: Part, arm: int, priorities: list[OutOfFold], sign: int, as_curve: bool, alpha: float
) -> pd.DataFrame:
    """For the first priority, less the second if there is one. ``sign`` is that of a benefit."""
    terms, weights = part.terms(arm), partial(_weights, part, as_curve=as_curve)
    signed = list(zip((sign, -sign), priorities, strict=False))
    count = max(len(own.by_model) for own in priorities)

    def by_model(k: int) -> np.ndarray:
        each = (
            s * weights(own.by_model[k % len(own.by_model), :, 0], own.fold) for s, own in signed
        )
        return np.sum(list(each), axis=0) * terms.noise[:, None]

    t = np.sum([s * weights(own.effects[:, 0], own.fold) for s, own in signed], axis=0)
    spread = np.sum([s * _spread(part, own, terms, as_curve) for s, own in signed], axis=0)
    t = np.where(np.abs(t) < 1e-9, 0.0, t)  # or rounding would be tested against rounding
    found = estimate(part.data, [part.question(arm, t, spread)])
    excess = part.excess_variance(t * terms.noise[:, None], map(by_model, range(count)), count)
    total = part.weight.sum()
    point, variance = found.sums / total, (found.covariance.diagonal() + excess) / total**2
    if not as_curve:
        return inference_table(point, variance, ["autoc", "qini"], alpha)
    index = pd.MultiIndex.from_product([["toc", "qini"], CURVE_SHARES], names=["curve", "share"])
    factors = np.append(np.ones(len(point)), CURVE_SHARES)
    return inference_table(
        factors * np.tile(point, 2), factors**2 * np.tile(variance, 2), index, alpha
    )
