"""Who is treated, and with which arm, given effects, costs and a budget."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_real, require
from .._inputs.tables import has_names
from .columns import finite_numbers


def read_limit(limit: Any, argument: str, in_money: bool) -> float:
    """A ``spend`` is in money, and a budget is a share."""
    most, meaning, wanted = (
        (np.inf, "most to spend for each row, treated or not", "be 0 or more")
        if in_money
        else (1, "largest share of the rows to treat", "lie between 0 and 1")
    )
    require(
        is_real(limit) and 0 <= limit <= most, f"{argument} is the {meaning}, so", wanted, limit
    )
    return float(limit)


def _is_by_arm(cost: Any, labels: list[Hashable], n: int) -> bool:
    """Whether a flat list has a cost for each arm. For few rows, it can be read either way."""
    if isinstance(cost, pd.Series):
        names_arms = cost.index.is_unique and set(cost.index) <= set(labels)
        if names_arms and (len(cost) != n or cost.index.dtype.kind not in "iuf"):
            return True
        if len(cost) == n and cost.name is not None and isinstance(cost.index, pd.RangeIndex):
            return False  # a column of the rows' own frame
        could_be = len(cost) == len(labels) - 1 or (
            names_arms and set(labels[1:]) <= set(cost.index)
        )
    else:
        could_be = len(cost) == len(labels) - 1
    if could_be and len(cost) == n and (len(set(np.asarray(cost))) > 1):
        raise ValueError(
            f"cost has {n} values, which could be one for each row or one for each arm. For arms, "
            f"pass a dict with the keys {labels[1:]}; for rows, a column of shape ({n}, 1)."
        )
    return could_be and len(cost) != n


def read_costs(
    cost: Any, labels: list[Hashable], n: int, by_row: Callable[[Any], pd.DataFrame]
) -> np.ndarray:
    """Each row's cost of each arm over the baseline's, of shape (n, arms - 1)."""

    def column(value: Any) -> np.ndarray:
        frame = pd.DataFrame([value]) if np.ndim(value) == 0 else by_row(value)
        if frame.shape[1] != 1:
            raise ValueError("cost must give each arm one number, or one for each row.")
        return np.broadcast_to(finite_numbers(frame.iloc[:, 0], "cost"), n)

    if np.ndim(cost) == 1 and _is_by_arm(cost, labels, n):
        is_named = isinstance(cost, pd.Series) and set(cost.index) <= set(labels)
        cost = cost.to_dict() if is_named else dict(zip(labels[1:], cost, strict=True))
    elif np.ndim(cost) == 2 and np.shape(cost)[1] > 1:
        if has_names(cost):
            cost = {name: cost[name] for name in cost.columns}
        elif np.shape(cost)[1] == len(labels) - 1:
            cost = dict(zip(labels[1:], np.transpose(cost), strict=True))
    if not isinstance(cost, Mapping):
        return np.tile(column(cost)[:, None], len(labels) - 1)
    if not set(labels[1:]) <= set(cost) <= set(labels):
        raise ValueError(f"cost must name each of the arms {labels[1:]}, but names {list(cost)}.")
    costs = np.column_stack([column(cost.get(label, 0.0)) for label in labels])
    return costs[:, 1:] - costs[:, :1]


@dataclass(frozen=True)
class Terms:
    """What arms cost, of shape (rows, arms - 1), and the ``sign`` of a benefit.

    Costs ``in_money`` use up the limit. Others are taken from the gain, and the limit counts rows.
    """

    costs: np.ndarray
    sign: int
    in_money: bool

    def __post_init__(self) -> None:
        if self.in_money and not self.costs.any():
            raise ValueError("spend limits what the arms cost, but they are free: pass cost too.")

    @property
    def charged(self) -> np.ndarray:
        return self.costs * (not self.in_money)

    @property
    def prices(self) -> np.ndarray:
        return self.costs if self.in_money else np.ones(self.costs.shape)

    def gains(self, effects: np.ndarray) -> np.ndarray:
        return self.sign * effects - self.charged


@dataclass(frozen=True)
class Steps:
    """Moves of a ``row`` to a dearer arm, from its cheapest, by falling gain over price.

    A row's moves follow the upper convex hull of its arms' (price, gain). Taken in this order, they
    solve the linear program: the most gain for a limit on the sum of the prices.
    """

    prices: np.ndarray
    start: np.ndarray
    row: np.ndarray
    before: np.ndarray
    after: np.ndarray
    rate: np.ndarray

    @classmethod
    def of(cls, gains: np.ndarray, prices: np.ndarray) -> Steps:
        """Both have shape (rows, arms - 1). In a tie, earlier rows go first."""
        gains, prices = (np.pad(own, [(0, 0), (1, 0)]) for own in (gains, prices))
        start = np.where(prices == prices.min(axis=1, keepdims=True), gains, -np.inf).argmax(axis=1)
        row, arm, last, found = np.arange(len(gains)), start, np.full(len(gains), np.inf), []
        for _ in range(gains.shape[1] - 1):
            more, dearer = (own[row] - own[row, arm][:, None] for own in (gains, prices))
            rates = np.divide(more, dearer, out=np.zeros(more.shape), where=dearer > 0)
            rate = np.minimum(rates.max(axis=1), last)  # whatever rounding does
            moves = rate > 0
            found.append([own[moves] for own in (row, arm, rates.argmax(axis=1), rate)])
            row, _, arm, last = found[-1]
        row, before, after, rate = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((row, -rate))
        return cls(prices, start, row[order], before[order], after[order], rate[order])

    @property
    def first_prices(self) -> np.ndarray:
        return self.prices[np.arange(len(self.start)), self.start]

    def rise(self, values: np.ndarray) -> np.ndarray:
        """Each move's change in values of shape (rows, arms)."""
        return values[self.row, self.after] - values[self.row, self.before]

    def arms_within(self, limit: float) -> np.ndarray:
        """Each row's arm code, up to the first move that takes the mean price past the limit."""
        room = limit * len(self.start) - self.first_prices.sum()
        count = self.rise(self.prices).cumsum().searchsorted(room * (1 + 1e-12), side="right")
        rows, last = np.unique(self.row[:count][::-1], return_index=True)
        arms = self.start.copy()
        arms[rows] = self.after[:count][::-1][last]
        return arms
