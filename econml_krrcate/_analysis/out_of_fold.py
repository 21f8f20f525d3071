"""Each row's effect from a fit that never saw its outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.stats import binom

from .._inputs.limits import MIN_CLUSTERS_PER_ARM, MIN_ROWS_PER_ARM
from .._inputs.schema import Schema
from .._inputs.splits import assign_splits, cluster_strata, find_twins
from .._model.fitting import refit_each
from .._model.parameters import draw_seed
from .._model.prediction import Query
from .._solver.rows import Rows, uniform_hash
from .._warnings import warn
from .dataset import Dataset

_COINCIDENCE = 1e-5  # the chance that new rows are taken for training rows
_DECIMALS = 9  # of encoded rows that count as the same


def _hashes(z: np.ndarray) -> np.ndarray:
    frame = pd.DataFrame(z.round(_DECIMALS) + 0.0)
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def has_training_totals(data: Dataset) -> bool:
    """Whether the arms' sizes, the clusters and the outcome's spread are those of the fit."""
    ours, theirs = data.schema, data.fit.schema
    y, weight = data.essentials["y"].to_numpy(), data.weight
    spread = np.sqrt(np.cov(y, aweights=weight, ddof=0)) or 1.0
    return (
        np.array_equal(ours.arm_count, theirs.arm_count)
        and np.allclose(ours.arm_weight, theirs.arm_weight, rtol=1e-9)
        and ours.n_clusters == theirs.n_clusters
        and bool(np.isclose(spread, theirs.outcome.scale, rtol=1e-9, atol=0))
    )


def was_seen(data: Dataset, rows: Rows) -> bool:
    """Whether the fit saw some of these rows, going by the sample of X that a model keeps.

    By Good and Turing, a fresh row matches exactly one of n others with the chance 2 N_2 / n, where
    N_2 counts their values that occur twice. Far more matches than that are no coincidence.
    """
    reference, covariates = data.fit.model.reference, data.schema.covariates
    if not reference.shape[1]:
        return has_training_totals(data)
    query = Query(data.fit, rows.z[:, : covariates.n_x], 1)
    blocks = np.array_split(query.compact, len(rows) // 4096 + 1)
    counts = pd.Series(np.concatenate([_hashes(covariates.expand(z)) for z in blocks]))
    counts = counts.value_counts()
    matches = counts.reindex(np.unique(_hashes(reference)), fill_value=0).to_numpy()
    same_size = np.array_equal(data.schema.arm_count, data.fit.schema.arm_count)
    if matches.all() and (has_training_totals(data) or (same_size and (matches == 1).any())):
        return True
    chance = min((2 * (counts == 2).sum() + 1) / len(rows), 1)
    if binom.sf((matches == 1).sum() - 1, len(reference), chance) > _COINCIDENCE:
        return False
    warn(
        "Some of these rows were in the fit, though they are not the training rows as a whole, so "
        "their effects come from refits on these rows alone. To judge the fitted model, pass only "
        "rows that it never saw."
    )
    return True


def _units(data: Dataset, rows: Rows) -> np.ndarray:
    """Number the clusters, or else the rows so that copies share a number."""
    if data.arguments["groups"] is not None:
        return rows.group
    distances = data.schema.covariates.distances
    return find_twins(rows.y, rows.arm, lambda a, b: distances(rows.z[a], rows.z[b]))


def _deal(data: Dataset, rows: Rows, units: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Assign each arm's units to the folds, in random order."""
    strata = cluster_strata(rows.arm, units, data.schema.arm_count)
    order = np.lexsort((uniform_hash(np.arange(len(strata)), seed + 3), strata))
    return (np.argsort(order) % count)[units]


def _training_part(
    data: Dataset, rows: Rows, units: np.ndarray, kept: np.ndarray, seed: int
) -> tuple[Schema, Rows]:
    """The kept rows, with an outcome that is standardized by theirs alone."""
    schema, y = data.schema, data.essentials["y"].to_numpy()[kept]
    rows, units = rows[kept], np.unique(units[kept], return_inverse=True)[1]
    for arm, label in enumerate(schema.treatment.labels):
        own = units[rows.arm == arm]
        if len(own) < MIN_ROWS_PER_ARM or len(set(own)) < MIN_CLUSTERS_PER_ARM:
            raise ValueError(
                f"The arm {label!r} has too few rows or clusters to refit without a fold. "
                "Pass more folds= to analyze, or merge arms."
            )
    weight, counts = rows.weight / rows.weight.mean(), np.bincount(rows.arm)
    mean = float(np.average(y, weights=weight))
    outcome = replace(
        schema.outcome,
        centre=mean * schema.covariates.standardize,
        scale=float(np.sqrt(np.average((y - mean) ** 2, weights=weight))) or 1.0,
        range=float(np.ptp(y)),
    )
    split = assign_splits(cluster_strata(rows.arm, units, counts), 0 * counts, seed)[units]
    schema = replace(
        schema,
        outcome=outcome,
        arm_count=counts,
        arm_weight=np.bincount(rows.arm, weight),
        n_clusters=len(np.unique(rows.group)),
    )
    return schema, replace(rows, y=(y - outcome.centre) / outcome.scale, weight=weight, split=split)


@dataclass(frozen=True)
class OutOfFold:
    """``by_model`` has shape (models, rows, arms - 1). Model k never saw the rows of ``fold`` k."""

    by_model: np.ndarray
    fold: np.ndarray

    @classmethod
    def of(cls, data: Dataset, count: int) -> OutOfFold:
        rows = data.in_memory("An out-of-fold effect")
        query = Query(data.fit, rows.z[:, : data.schema.covariates.n_x], data.params["n_jobs"])
        if not was_seen(data, rows):
            return cls(query.effects()[None], np.zeros(len(rows), int))
        seed, units = draw_seed(data.params["random_state"]), _units(data, rows)
        fold = _deal(data, rows, units, count := min(count, units.max() + 1), seed)
        parts = (_training_part(data, rows, units, fold != k, seed) for k in range(count))
        fits = refit_each(parts, count, data.params)
        return cls(np.array([replace(query, fit=fit).effects() for fit in fits]), fold)

    @property
    def effects(self) -> np.ndarray:
        return self.by_model[self.fold, np.arange(len(self.fold))]
