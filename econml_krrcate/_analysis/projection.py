"""The effect's best linear projection on some columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .averages import warn_if_extrapolated
from .columns import MISSING_NUMBER
from .estimates import estimate
from .events import warn_of_no_events, without_events
from .parts import Part
from .results import inference_table

_COLLINEAR = 1e-7  # a standardized column's share that the earlier ones leave unexplained


def _first_idle(part: Part, arm: int, t: np.ndarray) -> tuple[int, str] | None:
    """The first term that follows from the earlier ones, and in which arm."""
    arms, labels = part.data.essentials["arm"].to_numpy()[part.chosen], part.data.schema.treatment
    for own in (None, 0, arm) if arm else (None,):
        rows = t if own is None else t[arms == own]
        left = np.abs(np.diagonal(np.linalg.qr(rows, mode="r"))) / np.sqrt(len(rows))
        if (idle := np.append(left, np.zeros(t.shape[1] - len(left)))[1:] < _COLLINEAR).any():
            return int(
                idle.argmax()
            ), "" if own is None else f" within the arm {labels.labels[own]!r}"
    return None


def _warn_of_empty_levels(part: Part, arm: int, terms: pd.DataFrame) -> None:
    flags, empty = terms.loc[:, terms.isin([0, 1]).all()], []
    for name, flag in flags.items():
        codes = np.full(len(part.chosen), -1)
        codes[part.chosen] = flag
        empty += [repr(name)] * bool(without_events(part.data, arm, codes, 2).any())
    if empty:
        warn_of_no_events(f"one value of {', '.join(empty[:5])}", False)


def projection(part: Part, arm: int, terms: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """argmin_c sum_i w_i (tau_i - c_0 - c . x_i)^2, solved on standardized columns."""
    part.check(arm)
    x, kept = terms.to_numpy(float), list(range(terms.shape[1]))
    centre, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    t = np.column_stack([np.ones(len(x)), (x - centre) / spread])
    while idle := _first_idle(part, arm, t):
        j, where = idle
        if not str(name := terms.columns[kept[j]]).endswith(MISSING_NUMBER):
            raise ValueError(
                f"The column {name!r} is constant, or follows from the earlier ones{where}, so it "
                "has no slope of its own. Drop it, or merge levels."
            )
        del kept[j]  # columns may be missing together, or in one arm alone
        t = np.delete(t, j + 1, axis=1)
    _warn_of_empty_levels(part, arm, terms)
    found = estimate(part.data, [part.question(arm, t)])
    warn_if_extrapolated(part.data, arm, pd.Index([part.name]), found.extrapolated[:1])
    point, covariance = found.projection()
    back = np.diag(np.append(1, 1 / spread[kept]))
    back[0, 1:] = -(centre / spread)[kept]
    index = pd.Index(["intercept", *terms.columns[kept]])
    return inference_table(back @ point, (back @ covariance @ back.T).diagonal(), index, alpha)
