"""From the arguments of ``fit`` to a schema and a source of rows, in memory or over Dask."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .._inputs.lazy import lazy_tables
from .._inputs.schema import Schema, TableSurvey
from .._inputs.splits import cluster_strata
from .._inputs.tables import Table, has_names, is_lazy
from .._solver.dask_source import DaskSource
from .._solver.rows import LocalSource
from .._solver.threads import Threads


def load(
    arguments: dict[str, Any], params: dict[str, Any], seed: int, threads: Threads
) -> tuple[Schema, LocalSource | DaskSource]:
    named = {argument: has_names(arguments[argument]) for argument in "XW"}
    y = arguments["Y"]
    y_is_column = len(y.shape) == 2 if hasattr(y, "shape") else y is not None and np.ndim(y) == 2
    if not any(map(is_lazy, arguments.values())):
        table = Table.of(arguments)
        schema = Schema.settle(
            TableSurvey.of(table, params["discrete_outcome"]), named, y_is_column, params
        )
        rows = schema.encode(table, 0 * schema.arm_count, seed, whole=True)
        return schema, LocalSource(rows, schema.covariates.expand, threads)

    from dask import compute, delayed

    tables = lazy_tables(arguments)
    surveys = compute(
        *(delayed(TableSurvey.of)(table, params["discrete_outcome"]) for table in tables)
    )
    schema = Schema.settle(reduce(TableSurvey.merge, surveys), named, y_is_column, params)
    counts = np.array(
        [
            [s.of_argument("T")[0][1].counts[label] for label in schema.treatment.labels]
            for s in surveys
        ]
    )
    earlier, shared = counts.cumsum(axis=0) - counts, delayed(schema, traverse=False)
    partitions = [
        delayed(Schema.encode)(shared, table, own, seed)
        for table, own in zip(tables, earlier, strict=True)
    ]
    return schema, DaskSource(partitions, schema.covariates.expand)


def resample(
    schema: Schema, source: LocalSource, rng: np.random.Generator
) -> tuple[Schema, LocalSource]:
    """Draw clusters within each arm and split. Repeats become weights, and stay together."""
    rows = source.rows
    cell = 3 * cluster_strata(rows.arm, rows.group, schema.arm_count)
    cell[rows.group] += rows.split
    draws = np.zeros(len(cell))
    for own in (np.flatnonzero(cell == value) for value in np.unique(cell)):
        draws[own] = rng.multinomial(len(own), np.full(len(own), 1 / len(own)))
    rows = replace(rows, weight=rows.weight * draws[rows.group])[draws[rows.group] > 0]
    rows = replace(rows, weight=rows.weight / rows.weight.mean(), repeat=np.zeros(len(rows), bool))
    counts, weights = np.bincount(rows.arm), np.bincount(rows.arm, rows.weight)
    return replace(
        schema, arm_count=counts, arm_weight=weights, n_clusters=int((draws > 0).sum())
    ), replace(source, rows=rows)
