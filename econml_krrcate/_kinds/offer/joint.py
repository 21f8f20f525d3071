"""How the errors of the offer's effects on Y and on T go together.

Each fit measures its own error, so only their correlation is wanted here. It is that of the scores

    (f_1 - f_0)(x) + l (y - f_z(x)),

for the fit's stage one f. Within an arm l is one number, which has the mean square of the fit's
implied weights. Without covariates that is exact.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.tables import has_names, is_lazy
from ..._model.fitting import Fit
from ..._model.prediction import read_table
from ..arms.kind import Arms
from .offers import Fitted, Offers, Taken, offers_of


def fitted_rows(
    fits: tuple[Arms, Arms],
    taken: Taken,
    sizes: np.ndarray,
    arguments: dict[str, Any],
    n_jobs: int | None,
) -> Any:
    """The columns of :class:`Fitted`, of shape (rows, 5), from the ``fits`` of Y and of T.

    ``sizes`` are the two values of abs(l).
    """
    schema, named = fits[0].fit.schema, (has_names(arguments["X"]), has_names(arguments["W"]))
    n_jobs = 1 if is_lazy(arguments["Y"]) else n_jobs  # Dask runs a task on each core

    def columns(offers: Offers) -> np.ndarray:
        rows, arm = (
            read_table(schema.covariates, offers.table, named),
            schema.treatment.codes(offers.z, "Z"),
        )
        values = schema.outcome.values(offers.table.y), taken.amounts(offers.table.t)
        scores, baselines = [], []
        for arms, y in zip(fits, values, strict=True):
            f = arms.outcomes(rows, n_jobs)
            residuals = y - f[np.arange(len(y)), arm]
            scores.append(f[:, 1] - f[:, 0] + (sizes * [-1, 1])[arm] * residuals)
            baselines.append(f @ schema.arm_weight / schema.arm_weight.sum())
        uptake = fits[1].effects(rows[:, : schema.covariates.n_x], n_jobs)
        return np.column_stack([*scores, *baselines, uptake])

    return offers_of(arguments).by_row(columns, (len(Fitted._fields),))


def _squared_weights(fit: Fit, offers: Offers) -> np.ndarray:
    arm = fit.schema.treatment.codes(offers.z, "Z")
    return np.bincount(arm, (offers.table.weight / fit.schema.mean_weight) ** 2, 2)


def weight_sizes(fit: Fit, arguments: dict[str, Any]) -> np.ndarray:
    """abs(l) in each arm: n / sqrt(effective rows * sum of w^2), for weights that average 1."""
    squares = fit.schema.arm_count
    if arguments["sample_weight"] is not None:
        squares = sum(offers_of(arguments).each(partial(_squared_weights, fit)))
    effective = fit.model.uncertainties[0].effective_rows[:, 0]
    return fit.schema.arm_count.sum() / np.sqrt(effective * squares)


@dataclass(frozen=True)
class Moments:
    """Of the means of the two scores over all rows; and of T's score over the opposed rows.

    Those are the rows at which the fitted uptake has the other sign than its average.
    """

    covariance: np.ndarray
    opposed_share: float
    opposed_mean: float
    opposed_stderr: float
    opposed_units: float  # the effective number of rows or clusters

    def correlation(self, offset: float) -> float:
        """Between the means of the scores of Y - offset T, and of T."""
        mixing = np.array([[1, -offset], [0, 1]])
        (first, between), (_, second) = mixing @ self.covariance @ mixing.T
        return float(between / np.sqrt(first * second)) if min(first, second) > 0 else 0.0


def _sums(average: float, mean_weight: float, offers: Offers) -> tuple[np.ndarray, Any]:
    """For u = w (1, Y's score, T's score, opposed, opposed T's score): its sum, and that of u u'.

    Clusters may straddle partitions, so with groups the second is each cluster's sum of u.
    """
    table = offers.table
    if not len(table.y):
        return np.zeros(5), None
    of_y, of_t, _, _, uptake = offers.fitted
    opposed = uptake * average < 0
    u = np.column_stack([np.ones(len(of_t)), of_y, of_t, opposed, opposed * of_t])
    u *= table.weight[:, None] / mean_weight
    if table.groups is None:
        return u.sum(axis=0), u.T @ u
    return u.sum(axis=0), pd.DataFrame(u).groupby(table.groups.to_numpy(), sort=False).sum()


def measure_moments(uptake: Arms, arguments: dict[str, Any], fitted: Any) -> Moments:
    sums = partial(_sums, uptake.average(1, "ate").point, uptake.fit.schema.mean_weight)
    totals, parts = zip(*offers_of(arguments, fitted).each(sums), strict=True)
    total, held = np.sum(totals, axis=0), [own for own in parts if own is not None]
    if arguments["groups"] is not None:
        by_cluster = pd.concat(held).groupby(level=0, sort=False).sum().to_numpy()
        held = [by_cluster.T @ by_cluster]
    tops, bottoms = [1, 2, 4], [0, 0, 3]
    sizes = np.where(total[bottoms] > 0, total[bottoms], np.inf)
    means = total[tops] / sizes
    centring = (np.eye(5)[tops] - means[:, None] * np.eye(5)[bottoms]) / sizes[:, None]
    products = np.sum(held, axis=0)
    covariance = centring @ products @ centring.T
    stderr, units = np.sqrt(max(covariance[2, 2], 0)), total[3] ** 2 / max(products[3, 3], 1e-300)
    return Moments(covariance[:2, :2], total[3] / total[0], means[2], stderr, units)
