"""Averages by the periods since the start, and the tests that rest on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

from ..._analysis.dataset import ByRow
from ..._analysis.estimates import Question, estimate
from ..._analysis.results import inference_table, with_band
from ..._analysis.scores import ScoreStore
from ..._inference.averages import sum_of_squares_pvalue
from ..._inputs.limits import FEW_CLUSTERS
from ..._solver.blocks import Block
from ..._solver.ridge import covariance_root

_TEST_FUNCTIONS = 40  # more would add little but noise to the test
_TAIL = 0.025  # an error is widened so that its 95% interval is Student's


def effective_clusters(rows: pd.DataFrame) -> float:
    """(sum w)^2 / sum w^2 over the clusters' weights w, in the arm where that is least."""
    weights = rows.groupby(["arm", "cluster"])["weight"].sum()
    return float((weights.groupby("arm").sum() ** 2 / (weights**2).groupby("arm").sum()).min())


def widening(clusters: np.ndarray | float) -> np.ndarray:
    """What few clusters multiply an error by. It is NaN for one, whose error nothing shows."""
    factor = stats.t.isf(_TAIL, np.round(clusters) - 1) / stats.norm.isf(_TAIL)
    return np.where(np.round(clusters) < FEW_CLUSTERS, factor, 1.0)


def _by_since(store: ScoreStore, rows: pd.DataFrame) -> ByRow:
    codes, since = pd.factorize(rows["since"], sort=True)
    return ByRow(store.data.places, codes, len(since))


@dataclass(frozen=True)
class Events:
    """For each of k times ``since`` the start, the treated rows' number, weight and average."""

    since: np.ndarray
    size: np.ndarray
    weight: np.ndarray
    point: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame, store: ScoreStore) -> Events:
        """``store`` has the scores of these changes."""
        question = Question(store.get(1, "att"), _by_since(store, rows), population=True)
        point, covariance = estimate(store.data, [question]).averages()
        factor = widening(np.array([effective_clusters(own) for _, own in rows.groupby("since")]))
        weights = rows[rows["arm"] == 1].groupby("since")["weight"].agg(["size", "sum"])
        since, size, weight = (own.to_numpy() for _, own in weights.reset_index().items())
        return cls(since, size, weight, point, covariance * np.outer(factor, factor))

    def pvalue(self, before: int) -> float:
        """That all averages earlier than ``before`` are 0, by the sum of weight times square."""
        used = (self.since < before) & np.isfinite(self.covariance.diagonal())
        roots = np.sqrt(self.weight[used])
        null = self.covariance[np.ix_(used, used)] * np.outer(roots, roots)
        return sum_of_squares_pvalue(roots * self.point[used], null) if used.any() else np.nan


def event_table(parts: list[Events], alpha: float, uniform: bool) -> pd.DataFrame:
    """A band takes the parts' errors to be independent, which can only make it wider."""
    since, size, point = np.hstack([[own.since, own.size, own.point] for own in parts])
    covariance = block_diag(*(own.covariance for own in parts))
    index = pd.Index(since.astype(int), name="since")
    table = inference_table(point, covariance.diagonal(), index, alpha)
    if uniform:
        table = with_band(table, covariance_root(np.nan_to_num(covariance)), alpha)
    return table.assign(size=size.astype(int))


def varying_pvalue(rows: pd.DataFrame, store: ScoreStore, sample: np.ndarray) -> float:
    """Test that, at each time since the start, the scores follow no smooth function of X.

    The functions are the leading components of tanh(z) and its square, for the z-scores of an
    encoded ``sample`` of X. The times' indicators are regressed out of them.
    """
    if not (varies := np.flatnonzero(np.ptp(sample, axis=0))).size:
        return np.nan
    centre, spread = sample[:, varies].mean(axis=0), sample[:, varies].std(axis=0)

    def bent(z: np.ndarray) -> np.ndarray:
        soft = np.tanh((z[:, varies] - centre) / spread)
        return np.hstack([soft, soft**2])

    def features(block: Block) -> np.ndarray:
        return np.hstack([times(block), bent(block.rows.z) @ leading[:_TEST_FUNCTIONS].T])

    leading = np.linalg.svd(bent(sample) - bent(sample).mean(axis=0), full_matrices=False)[2]
    times, k = _by_since(store, rows), rows["since"].nunique()
    found = estimate(store.data, [Question(store.get(1, "att"), features, population=True)])
    means = found.gram[k:, :k] / found.gram.diagonal()[:k]
    apart = np.hstack([-means, np.eye(len(means))])
    return sum_of_squares_pvalue(apart @ found.sums, apart @ found.covariance @ apart.T)
