"""Who is treated, and with which arm, given effects, costs and a budget."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.tables import has_names
from .columns import finite_numbers


def check_budget(budget: Any, argument: str) -> float:
    if isinstance(budget, bool) or not isinstance(budget, Real) or not 0 <= float(budget) <= 1:
        raise ValueError(
            f"{argument} is the largest share of the rows to treat, so must lie between 0 and 1, "
            f"not {budget!r}."
        )
    return float(budget)


def read_costs(
    cost: Any, labels: list[Hashable], n: int, by_row: Callable[[Any], pd.DataFrame]
) -> np.ndarray:
    """Each row's cost of each arm over the baseline's, of shape (n, arms - 1)."""

    def column(value: Any) -> np.ndarray:
        frame = pd.DataFrame([value]) if np.ndim(value) == 0 else by_row(value)
        if frame.shape[1] != 1:
            raise ValueError("cost must give each arm one number, or one for each row.")
        return np.broadcast_to(finite_numbers(frame.iloc[:, 0], "cost"), n)

    if isinstance(cost, pd.Series) and len(cost) != n and set(cost.index) <= set(labels):
        cost = cost.to_dict()
    elif np.ndim(cost) == 2 and np.shape(cost)[1] > 1:
        if has_names(cost):
            cost = {name: cost[name] for name in cost.columns}
        elif np.shape(cost)[1] == len(labels) - 1:
            cost = dict(zip(labels[1:], np.transpose(cost), strict=True))
    if not isinstance(cost, Mapping):
        if np.ndim(cost) == 1 and len(cost) == len(labels) - 1 != n:
            cost = dict(zip(labels[1:], cost, strict=True))
        else:
            return np.tile(column(cost)[:, None], len(labels) - 1)
    if not set(labels[1:]) <= set(cost) <= set(labels):
        raise ValueError(f"cost must name each of the arms {labels[1:]}, but names {list(cost)}.")
    costs = np.column_stack([column(cost.get(label, 0.0)) for label in labels])
    return costs[:, 1:] - costs[:, :1]


def best_arms(net: np.ndarray, budget: float | None) -> np.ndarray:
    """Each row's arm code, for net gains of shape (rows, arms - 1). Earlier rows win ties."""
    best = net.max(axis=1)
    arms = np.where(best > 0, net.argmax(axis=1) + 1, 0)
    if budget is not None:
        arms[np.argsort(-best, kind="stable")[int(budget * len(net) + 1e-9) :]] = 0
    return arms
