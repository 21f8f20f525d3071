"""From the arguments of ``fit`` to a schema and a source of rows, in memory or over Dask."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._inputs.covariates import Covariates
from .._inputs.glimpse import Glimpse
from .._inputs.schema import ROLES, Roles, Schema, TableSurvey
from .._inputs.splits import cluster_strata
from .._inputs.tables import Table, has_names, is_lazy
from .._inputs.treatment import Treatment
from .._solver.dask_source import DaskSource
from .._solver.rows import LocalSource
from .._solver.threads import Threads
from .lazy_loading import LazyTables

# Drawing k clusters from k gives (k - 1) / k of the true variance: a tenth too little at this size.
_FEW_TO_DRAW = 10
_LEAST_DRAW = 1e-3  # stands for 0 where leaving a cluster out could empty an arm's split


def load(
    arguments: dict[str, Any],
    params: dict[str, Any],
    seed: int,
    threads: Threads,
    covariates: Covariates | None = None,
    reader: type[Treatment] = Treatment,
    roles: Roles = ROLES,
) -> tuple[Schema, LocalSource | DaskSource]:
    """``covariates`` is an earlier fit's encoding of these rows, to keep."""

    def settle(survey: TableSurvey) -> Schema:
        schema = Schema.settle(survey, named, y_is_column, params, roles)
        return replace(schema, covariates=covariates or schema.covariates)

    named = {argument: has_names(arguments[argument]) for argument in "XW"}
    y = arguments["Y"]
    y_is_column = len(y.shape) == 2 if hasattr(y, "shape") else y is not None and np.ndim(y) == 2
    kinds = params["discrete_outcome"], reader
    source: LocalSource | DaskSource
    if any(map(is_lazy, arguments.values())):
        lazy = LazyTables.read(arguments, *kinds)
        schema = settle(lazy.survey)
        source, glimpse = lazy.encode(schema, seed)
    else:
        table = Table.of(arguments)
        schema = settle(TableSurvey.of(table, *kinds))
        rows = schema.encode(table, 0 * schema.arm_count, seed, whole=True)
        source = LocalSource(rows, schema.covariates.expand, threads)
        glimpse = Glimpse.of(schema, table, rows)
    glimpse.raise_doubts(schema, params.get("checks_outcome", True))
    return glimpse.sign(schema), source


def draw_clusters(strata: np.ndarray, splits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How often a bootstrap draws each cluster, within its stratum and split.

    A stratum with few clusters in a split would hardly vary that way. It is drawn as a whole
    instead, k - 1 times from its k clusters and scaled by k / (k - 1), which gives a mean its
    unbiased variance.
    """
    draws = np.ones(len(strata))
    for stratum in np.unique(strata):
        own = np.flatnonzero(strata == stratum)
        cells = [own[splits[own] == split] for split in np.unique(splits[own])]
        if min(map(len, cells)) >= _FEW_TO_DRAW:
            for cell in cells:
                draws[cell] = rng.multinomial(len(cell), np.full(len(cell), 1 / len(cell)))
        elif (k := len(own)) > 1:
            counts = rng.multinomial(k - 1, np.full(k, 1 / k))
            draws[own] = np.maximum(counts * k / (k - 1), _LEAST_DRAW)
    return draws


def resample(schema: Schema, source: Any, rng: np.random.Generator) -> tuple[Schema, LocalSource]:
    """Draw a local source's clusters within each arm. Repeats become weights, and stay together."""
    rows = source.rows
    strata = cluster_strata(rows.arm, rows.group, schema.arm_count)
    splits = np.zeros(len(strata), int)
    splits[rows.group] = rows.split
    draws = draw_clusters(strata, splits, rng)
    rows = replace(rows, weight=rows.weight * draws[rows.group])[draws[rows.group] > 0]
    rows = replace(rows, weight=rows.weight / rows.weight.mean(), repeat=np.zeros(len(rows), bool))
    counts, weights = np.bincount(rows.arm), np.bincount(rows.arm, rows.weight)
    return replace(
        schema, arm_count=counts, arm_weight=weights, n_clusters=int((draws > 0).sum())
    ), replace(source, rows=rows)
