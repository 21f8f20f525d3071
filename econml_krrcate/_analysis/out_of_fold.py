"""Each row's effect from a fit that never saw its outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._inputs.fingerprint import content_hashes
from .._inputs.limits import MIN_CLUSTERS_PER_ARM, MIN_ROWS_PER_ARM
from .._inputs.schema import Schema
from .._inputs.splits import assign_splits, cluster_strata, find_twins, is_repeat
from .._model.fitting import refit_each
from .._model.parameters import draw_seed
from .._model.prediction import Query
from .._solver.rows import Rows, uniform_hash
from .._warnings import warn
from .dataset import Dataset


def _in_order_of_content(data: Dataset, rows: Rows) -> tuple[np.ndarray, Rows]:
    """An order that owes nothing to the given one, and the rows as if they had come in it."""
    order = np.lexsort([content_hashes(rows.z, own) for own in (rows.weight, rows.y, rows.arm)])
    rows = replace(rows[order], priority=rows.priority, group=pd.factorize(rows.group[order])[0])
    return order, replace(rows, repeat=is_repeat(_twins(data, rows)))


def _twins(data: Dataset, rows: Rows) -> np.ndarray:
    distances = data.schema.covariates.distances
    return find_twins(rows.y, rows.arm, lambda a, b: distances(rows.z[a], rows.z[b]))


def _deal(data: Dataset, rows: Rows, units: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Assign each arm's units to the folds, in random order."""
    strata = cluster_strata(rows.arm, units, data.schema.arm_count)
    order = np.lexsort((uniform_hash(np.arange(len(strata)), seed + 3), strata))
    return (np.argsort(order) % count)[units]


def _training_part(
    data: Dataset, rows: Rows, y: np.ndarray, units: np.ndarray, kept: np.ndarray, seed: int
) -> tuple[Schema, Rows]:
    """The kept rows, with an outcome that is standardized by theirs alone."""
    schema, y = data.schema, y[kept]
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
    def of(cls, data: Dataset, count: int, seen: str) -> OutOfFold:
        """``seen`` is as :func:`.recognition.rows_seen` gives it."""
        rows = data.in_memory("An out-of-fold effect")
        query = Query(data.fit, rows.z[:, : data.schema.covariates.n_x], data.params["n_jobs"])
        if seen == "none":
            return cls.given(query.effects())
        if seen == "some":
            warn(
                "Some of these rows were in the fit, though they are not the training rows as a "
                "whole, so their effects come from refits on these rows alone. To judge the fitted "
                "model, pass only rows that it never saw."
            )
        seed, (order, rows) = (
            draw_seed(data.params["random_state"]),
            _in_order_of_content(data, rows),
        )
        units = _twins(data, rows) if data.arguments["groups"] is None else rows.group
        fold = _deal(data, rows, units, count := min(count, units.max() + 1), seed)
        y = data.outcomes[order]
        parts = (_training_part(data, rows, y, units, fold != k, seed) for k in range(count))
        fits = refit_each(parts, count, data.params)
        effects = np.array([replace(query, fit=fit).effects() for fit in fits])
        return cls(effects, fold[np.argsort(order)])

    @classmethod
    def given(cls, values: np.ndarray) -> OutOfFold:
        """Values of shape (rows, k) that owe nothing to these outcomes."""
        return cls(values[None], np.zeros(len(values), int))

    def __getitem__(self, chosen: np.ndarray) -> OutOfFold:
        return OutOfFold(self.by_model[:, chosen], self.fold[chosen])

    @property
    def effects(self) -> np.ndarray:
        return self.by_model[self.fold, np.arange(len(self.fold))]
