"""The third fit's outcome, on which the offer's effect is the treatment's own, less a number b.

The offer's effect on R = Y - b T is p(x) (tau(x) - b), for the uptake p. That product is harder to
learn than tau, so with q(x) = p(x) / typical, the third fit has

    the outcome m + (R - m) / q,  and the weights q.

Here m is R's fitted baseline, which is kept out of the division only so that it stays simple. The
offer's effect on that outcome is typical (tau(x) - b). In its weighted average q cancels, which
leaves the offer's average effect on R, however wrong q and m may be.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._inputs.outcome import Outcome
from .offers import Offers, Taken, offer_as_arm, offers_of

# Dask computes these columns afresh in each pass, and knows rows by their bits. So q and m are
# rounded to this share of their size, which hides any difference in the order of the sums.
_GRID = 2.0**-16


@dataclass(frozen=True)
class Remainder:
    """``slope`` is b. ``typical`` has the uptake's sign, and q is at least ``floor``."""

    slope: float
    typical: float
    floor: float

    def q(self, uptake: np.ndarray) -> np.ndarray:
        return np.maximum(uptake / self.typical, self.floor)

    def _columns(self, outcome: Outcome, taken: Taken, offers: Offers) -> np.ndarray:
        table, fitted = offers.table, offers.fitted
        r = outcome.values(table.y) - self.slope * taken.amounts(table.t)
        m = (fitted.outcome_baseline - self.slope * fitted.treatment_baseline) / outcome.scale
        m, q = (np.round(own / _GRID) * _GRID for own in (m, self.q(fitted.uptake)))
        return np.column_stack([r + (r - m * outcome.scale) * (1 / q - 1), table.weight * q])

    def arguments(
        self, outcome: Outcome, taken: Taken, arguments: dict[str, Any], fitted: Any
    ) -> dict[str, Any]:
        """Those of KRRCate's ``fit``."""
        columns = offers_of(arguments, fitted).by_row(partial(self._columns, outcome, taken), (2,))
        return offer_as_arm(arguments, columns[:, 0]) | {"sample_weight": columns[:, 1]}
