"""Dask inputs as the very rows, splits and clusters that they would give in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from .._inputs.glimpse import Glimpse
from .._inputs.lazy import lazy_tables
from .._inputs.row_order import checksum, in_first_order, row_hashes
from .._inputs.schema import Schema, TableSurvey
from .._inputs.splits import assign_splits, cluster_strata, find_twins, is_repeat
from .._inputs.survey import Survey
from .._inputs.tables import Table
from .._inputs.treatment import Treatment
from .._solver.dask_source import DaskSource, keep_clusters_whole, merge_in_order
from .._solver.rows import signature

# Copies of rows are found by sorting every outcome on the client, at about 50 bytes a row.
_MOST_ROWS_FOR_TWINS = 2_000_000


def _hashes(table: Table, survey: TableSurvey) -> np.ndarray:
    return row_hashes(table)  # after the survey, which has clear errors for unhashable cells


def _distances(
    schema: Schema, partitions: list[Any], ends: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Fetch pairs of rows by position, and measure them. The partitions finish at ``ends``."""
    from dask import compute

    wanted, places = np.unique(np.append(first, second), return_inverse=True)
    shares = np.split(wanted, wanted.searchsorted(ends[:-1]))
    jobs = zip(partitions, shares, np.append(0, ends[:-1]), strict=True)
    z = np.vstack(compute(*(rows.z[at - start] for rows, at, start in jobs)))
    return schema.covariates.distances(*np.split(z[places], 2))


@dataclass(frozen=True)
class LazyTables:
    """Delayed tables whose rows keep their order, their joint survey, and each one's of T."""

    tables: list[Any]
    survey: TableSurvey
    of_t: list[Survey]

    @classmethod
    def read(
        cls, arguments: dict[str, Any], discrete_outcome: bool, reader: type[Treatment] = Treatment
    ) -> LazyTables:
        """Make the first pass. It leaves a hash of 8 bytes a row with the workers."""
        from dask import compute, delayed, persist

        tables = lazy_tables(arguments)
        surveys = [delayed(TableSurvey.of)(table, discrete_outcome, reader) for table in tables]
        hashes = [delayed(_hashes)(*pair) for pair in zip(tables, surveys, strict=True)]
        tallies = [
            (survey.of_argument("T")[0][1], delayed(checksum)(own))
            for survey, own in zip(surveys, hashes, strict=True)
        ]
        hashes, *results = persist(
            hashes, tallies, merge_in_order(surveys, partial(reduce, TableSurvey.merge))
        )
        tallies, survey = compute(*results)
        steady = [
            delayed(in_first_order)(table, own, total)
            for table, own, (_, total) in zip(tables, hashes, tallies, strict=True)
        ]
        return cls(steady, survey, [of_t for of_t, _ in tallies])

    def encode(self, schema: Schema, seed: int) -> tuple[DaskSource, Glimpse]:
        """Make a second pass, and return the rows as ``schema.encode(..., whole=True)`` would."""
        from dask import compute, delayed

        counts = np.array([schema.treatment.sizes(own)[0] for own in self.of_t])
        clusters = schema.split_clusters(self.survey, seed)
        shared, splits = (delayed(own, traverse=False) for own in (schema, clusters))
        partitions = [
            delayed(Schema.encode)(shared, table, earlier, seed, clusters=splits)
            for table, earlier in zip(self.tables, counts.cumsum(axis=0) - counts, strict=True)
        ]
        pairs = zip(self.tables, partitions, strict=True)
        glimpses = [delayed(Glimpse.of)(shared, *pair) for pair in pairs]
        seeks_twins = counts.sum() <= _MOST_ROWS_FOR_TWINS
        glimpse, outcomes = compute(
            merge_in_order(glimpses, Glimpse.merge),
            [
                (delayed(signature)(rows.y, rows.dose), rows.arm)
                for rows in partitions
                if seeks_twins
            ],
        )
        if seeks_twins:
            partitions = self._mark_twins(schema, partitions, outcomes, seed)
        whole = keep_clusters_whole(partitions, glimpse.sample[:0]) if clusters else partitions
        return DaskSource(whole, schema.covariates.expand, partitions, counts.sum(axis=0)), glimpse

    def _mark_twins(
        self, schema: Schema, partitions: list[Any], outcomes: list[Any], seed: int
    ) -> list[Any]:
        from dask import delayed

        y, arm = map(np.concatenate, zip(*outcomes, strict=True))
        ends = np.cumsum([own.rows for own in self.of_t])
        unit = find_twins(y, arm, partial(_distances, schema, partitions, ends))
        if not (repeat := is_repeat(unit)).any():
            return partitions
        marks = {"repeat": repeat}
        if self.survey.members is None:
            strata = cluster_strata(arm, unit, schema.arm_count)
            marks["split"] = assign_splits(strata, 0 * schema.arm_count, seed)[unit]
        return [
            delayed(replace)(rows, **{name: own[start:end] for name, own in marks.items()})
            for rows, start, end in zip(partitions, [0, *ends], ends, strict=False)
        ]
