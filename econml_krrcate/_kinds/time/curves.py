"""Each arm's adjusted curve, and the gaps between them, with their errors.

The fit's averages are sum_i w_i l_i y_i / sum w, for implied weights l. A curve puts each time's
completed outcome in the place of y, so the gap that it shows is the one that ``ate_`` reports.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from ..._analysis.dataset import Dataset
from ..._analysis.scores import BASELINE, EFFECT, Scores, ScoreStore
from ..._solver.blocks import split_by_arm
from ..._solver.rows import Rows, cluster_sums
from .clock import Clock, unpack
from .hazards import Hazards, risks_of


def _weights(scores: Scores, rows: Rows) -> np.ndarray:
    weights = np.zeros(len(rows))
    for mask, block in split_by_arm(rows, scores.arm):
        weights[mask] = scores.weights(block)
    return weights


def _sums(
    hazards: Hazards, units: tuple[float, float], scores: list[list[Scores]], rows: Rows
) -> list[np.ndarray]:
    """Sums for each curve: the arms', and then the gaps'. A last cell is the outcome itself.

    A row's influence is u = w (F(x) + l (y - F_own(x))), for the hazards' incidence F. Return the
    sums of w l y and of u; of u u, u w and w w by cluster; and of (w l)^2.
    """
    risks, w = risks_of(hazards.surfaces, rows.z), rows.weight
    y = hazards.complete(risks, rows.arm, unpack(units, rows.y))[0]
    costs = hazards.clock.cost(hazards.clock.middles)
    y, fitted = (
        np.concatenate([own.cumsum(axis=-1), own @ costs[:, None]], axis=-1)
        for own in (y, hazards.incidences(risks))
    )
    baselines, gaps = (np.array([_weights(one, rows) for one in own]) for own in scores)
    weights = w * np.vstack([baseline := baselines.mean(axis=0), baseline + gaps, gaps])
    u = w[:, None] * np.concatenate([fitted, fitted[1:] - fitted[0]])
    u += weights[:, :, None] * (y - fitted[rows.arm, np.arange(len(rows))])
    u, w = np.array([cluster_sums(rows.group, own) for own in u]), cluster_sums(rows.group, w)
    return [weights @ y, u.sum(axis=1), (u**2).sum(axis=1), w @ u, w @ w, (weights**2).sum(axis=1)]


@dataclass(frozen=True)
class Curves:
    """``values`` and ``stderr`` have shape (curves, cells). A curve rests on so many ``rows``."""

    values: np.ndarray
    stderr: np.ndarray
    rows: np.ndarray

    @classmethod
    def measure(cls, hazards: Hazards, data: Dataset) -> Curves:
        """``data`` has packed outcomes.

        The ATE's error allows for few clusters and for bias, and these grow by the same factor.
        """
        store, n, y = ScoreStore(data), len(data), data.schema.outcome
        scores = [
            [store.get(arm, "ate", signs) for arm in data.arms] for signs in (BASELINE, EFFECT)
        ]
        with data.open() as (source, _):
            total, u, uu, uw, ww, squares = source.sum(
                partial(_sums, hazards, (y.centre, y.scale), scores)
            )
        plain = np.sqrt((uu - 2 * u / n * uw + (u / n) ** 2 * ww).clip(0)) / n
        stderr = np.array([data.kind.average(arm, "ate").stderr for arm in data.arms])
        of_gaps = plain[-len(stderr) :, -1]
        factors = (stderr / np.where(of_gaps > 1e-6 * hazards.clock.bound, of_gaps, np.inf)).clip(1)
        factors = np.hstack([factors.mean(), factors, factors])
        is_arm = np.arange(len(total)) <= len(stderr)
        values = is_arm[:, None] - total[:, :-1] / n
        return cls(values, factors[:, None] * plain[:, :-1], n**2 / squares)

    def table(
        self, clock: Clock, labels: list[Any], times: np.ndarray, alpha: float
    ) -> pd.DataFrame:
        """As Wilson's does, an arm's interval leans to 1/2, and none is empty for no events."""
        names = [*labels, *(f"{own} vs {labels[0]}" for own in labels[1:])]
        is_arm, z = np.arange(len(names))[:, None] < len(labels), norm.isf(alpha / 2)
        point, stderr = (between(clock, own, times) for own in (self.values, self.stderr))
        least = np.minimum(z**2 / self.rows[:, None], 1)
        centre = point + is_arm * least * (0.5 - point)
        reach = np.maximum(z * stderr, least / (1 + is_arm))
        point, lower, upper = np.clip([point, centre - reach, centre + reach], is_arm - 1, 1)
        columns = {"point_estimate": point, "stderr": stderr, "ci_lower": lower, "ci_upper": upper}
        index = pd.MultiIndex.from_product(
            [pd.Index(names, dtype=object), clock.shown(times)], names=["curve", "time"]
        )
        return pd.DataFrame({name: own.ravel() for name, own in columns.items()}, index)


def between(clock: Clock, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Values at the edges, of shape (..., cells), joined by lines; at times, (..., times)."""
    cell = clock.edges.searchsorted(times).clip(1)
    share = (times - clock.edges[cell - 1]) / np.diff(clock.edges)[cell - 1]
    return (1 - share) * values[..., cell - 1] + share * values[..., cell]
