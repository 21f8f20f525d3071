"""The rows of an analysis, in memory or on Dask, encoded as the fit encoded its own."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.fingerprint import fingerprint
from .._inputs.lazy import lazy_tables, pieces_of
from .._inputs.limits import MIN_CLUSTERS_PER_ARM, MIN_ROWS_PER_ARM
from .._inputs.row_order import row_hashes
from .._inputs.schema import Schema, TableSurvey
from .._inputs.tables import Table, as_frame, check_rows_agree, computed, has_names, is_lazy
from .._model.fitting import Fit
from .._model.lazy_loading import LazyTables
from .._solver.blocks import Block
from .._solver.dask_source import DaskSource
from .._solver.memory import Memory
from .._solver.rows import LocalSource, Rows, Source, uniform_hash
from .._solver.threads import Threads, use_threads
from .._warnings import warn
from .words import Words

_KEPT_VALUES = 8_000_000  # 64 MB of kernel values: less than a fit's, as an analysis lives on
_SEED = 0  # of splits and priorities, on which no sum over all rows depends


@dataclass(frozen=True)
class Places:
    """Finds some rows among all rows by their priorities, which survive any shuffle."""

    priorities: np.ndarray
    order: np.ndarray

    def __call__(self, rows: Rows) -> np.ndarray:
        return self.order[self.priorities.searchsorted(rows.priority)]


@dataclass(frozen=True)
class ByRow:
    """A function of blocks, from values in the rows' order. Codes become ``width`` indicators."""

    places: Places
    values: np.ndarray
    width: int | None = None

    def __call__(self, block: Block) -> np.ndarray:
        own = self.values[self.places(block.rows)]
        return own if self.width is None else 1.0 * (own[:, None] == np.arange(self.width))


def _arranged(schema: Schema, named: dict[str, bool], table: Table) -> Table:
    frames = []
    for argument, frame in (("X", table.x), ("W", table.w)):
        if not frame.shape[1]:
            schema.covariates.arrange(None, argument)  # refuses it, if the fit had this argument
        elif not schema.covariates.given[argument]:
            raise ValueError(f"The model was fitted without {argument}: leave it out, or refit.")
        else:
            value = frame if named[argument] else frame.to_numpy()
            frame = schema.covariates.arrange(value, argument)
        frames.append(frame)
    return replace(table, x=frames[0], w=frames[1])


def _recounted(schema: Schema, survey: TableSurvey) -> Schema:
    """The fit's encoding, with these rows' counts."""
    t, name = survey.of_argument("T")[0][1], schema.roles[1].split()[-1]
    schema.treatment.codes(pd.Series([*t.counts, *[None] * bool(t.missing)], dtype=object), name)
    counts, weights = schema.treatment.sizes(t)
    if counts.min() < MIN_ROWS_PER_ARM:
        arm = f" of the arm {schema.treatment.labels[counts.argmin()]!r}" if len(counts) > 1 else ""
        raise ValueError(
            f"{name} has {counts.min()} rows{arm}, but an analysis "
            f"needs {MIN_ROWS_PER_ARM} of every arm. For rows with no outcomes, use transport."
        )
    n_clusters = counts.sum()
    if survey.members is not None:
        n_clusters = survey.members["group"].nunique()
        if np.bincount(schema.treatment.codes(survey.members["arm"])).min() < MIN_CLUSTERS_PER_ARM:
            raise ValueError(f"groups must give each arm {MIN_CLUSTERS_PER_ARM} clusters or more.")
    mean = float(weights.sum() / counts.sum())
    return replace(
        schema,
        arm_count=counts,
        arm_weight=weights / mean,
        mean_weight=mean,
        n_clusters=int(n_clusters),
    )


def _warn_of_omissions(fit: Fit, arguments: dict[str, Any]) -> None:
    schema = fit.schema
    used = {
        "groups": schema.n_clusters < schema.arm_count.sum(),
        "sample_weight": not np.allclose(schema.arm_weight, schema.arm_count, rtol=1e-9),
        "propensity": fit.model.knows_chances,
    }
    if left := [name for name, was in used.items() if was and arguments.get(name) is None]:
        warn(
            f"The model was fitted with {' and '.join(left)}, but analyze was not given the same, "
            "so its estimates and errors do without. Pass what you passed to fit."
        )


def _essentials(schema: Schema, table: Table) -> pd.DataFrame:
    arm, y = schema.treatment.codes(table.t), schema.outcome.values(table.y)
    columns = {"arm": arm, "y": y, "weight": table.weight / schema.mean_weight}
    return pd.DataFrame(columns | ({} if table.groups is None else {"cluster": table.groups.array}))


def _in_steady_order(fresh: Table, steady: Table, piece: Any, argument: str) -> pd.DataFrame:
    """``piece`` is in the order of ``fresh``, which Dask may change from pass to pass."""
    frame = as_frame(piece, argument)
    check_rows_agree({}, {"Y": fresh.kept, argument: frame})
    then, now = (np.argsort(row_hashes(own), kind="stable") for own in (steady, fresh))
    return frame[fresh.kept].iloc[now[np.argsort(then)]]


@dataclass(frozen=True)
class Dataset:
    """Rows of zero weight are left out. ``schema`` has the fit's encoding and these rows' counts.

    ``tables`` are one in memory, or delayed; ``unarranged`` have the columns as they were given.
    ``kind`` is the study that they belong to, as in ``_estimator/kind.py``, and ``given`` are the
    arguments of its ``analyze``. Effects are ``per`` so many of the treatment's units. If that is a
    number, or not what was assigned, each row has its ``amounts``. An outcome that the kind made
    is ``made_from`` some of the user's columns.
    """

    kind: Any
    given: dict[str, Any]
    fit: Fit
    params: dict[str, Any]
    arguments: dict[str, Any]
    schema: Schema
    tables: list[Any]
    unarranged: list[Any]
    encoded: Rows | DaskSource
    fingerprint: np.ndarray
    per: float = 1.0
    amounts: np.ndarray | None = None
    made_from: tuple[np.ndarray, ...] = ()

    @classmethod
    def read(
        cls, kind: Any, fit: Fit, params: dict[str, Any], arguments: dict[str, Any]
    ) -> Dataset:
        named = {argument: has_names(arguments[argument]) for argument in "XW"}
        arrange = partial(_arranged, fit.schema, named)
        kinds = bool(fit.schema.outcome.classes), type(fit.schema.treatment)
        encoded: Rows | DaskSource
        if any(map(is_lazy, arguments.values())):
            from dask import delayed

            lazy = LazyTables.read(arguments, *kinds)
            schema, given = _recounted(fit.schema, lazy.survey), lazy.tables
            tables = [delayed(arrange)(table) for table in given]
            encoded, glimpse = replace(lazy, tables=tables).encode(schema, _SEED)
            sums = glimpse.fingerprint
        else:
            given = [Table.of(arguments)]
            tables = [arrange(given[0])]
            schema = _recounted(fit.schema, TableSurvey.of(given[0], *kinds))
            encoded = schema.encode(tables[0], 0 * schema.arm_count, _SEED, whole=True)
            sums = fingerprint(encoded)
        _warn_of_omissions(fit, arguments)
        return cls(kind, arguments, fit, params, arguments, schema, tables, given, encoded, sums)

    def __len__(self) -> int:
        return int(self.schema.arm_count.sum())

    @property
    def arms(self) -> range:
        """The code of the rows that each effect is of: for a numeric treatment, 0 alone."""
        return range(1, len(self.schema.arm_count)) or range(1)

    @property
    def words(self) -> Words:
        return self.kind.words

    @property
    def unit(self) -> float:
        """What an effect of 1 in standard units is in the user's."""
        return self.schema.outcome.scale / self.per

    @property
    def bound(self) -> float:
        return self.kind.slopes()[0].bound

    def in_memory(self, need: str) -> Rows:
        if not isinstance(self.encoded, Rows):
            raise TypeError(
                f"{need} needs the rows in memory, but these are on Dask: analyze a computed "
                "sample, best of rows that the fit did not see."
            )
        return self.encoded

    @cached_property
    def _memory(self) -> Memory:
        return Memory(_KEPT_VALUES)

    @contextmanager
    def open(self) -> Iterator[tuple[Source, Threads]]:
        with use_threads(self.params["n_jobs"]) as threads:
            if isinstance(self.encoded, Rows):
                expand = self.schema.covariates.expand
                yield LocalSource(self.encoded, expand, threads, memory=self._memory), threads
            else:
                yield self.encoded, threads

    @cached_property
    def places(self) -> Places:
        priorities = uniform_hash(np.arange(len(self)), _SEED)
        order = np.argsort(priorities)
        return Places(priorities[order], order)

    def gather(self, read: Callable[[Table], Any]) -> Any:
        """Join a series or frame that ``read`` makes of each table."""
        if isinstance(self.encoded, Rows):
            return read(self.tables[0]).reset_index(drop=True)
        from dask import compute, delayed

        return pd.concat(compute(*map(delayed(read), self.tables)), ignore_index=True)

    @cached_property
    def essentials(self) -> pd.DataFrame:
        """Each row's ``arm`` code, ``y`` in its own units, ``weight``, and any ``cluster``."""
        return self.gather(partial(_essentials, self.schema))

    @property
    def weight(self) -> np.ndarray:
        return self.essentials["weight"].to_numpy()

    @property
    def given_weight(self) -> np.ndarray:
        return self.weight * self.schema.mean_weight

    @property
    def outcomes(self) -> np.ndarray:
        return self.essentials["y"].to_numpy()

    @property
    def names(self) -> list[Hashable]:
        given = self.schema.covariates.given
        return list(dict.fromkeys(given["X"] + given["W"]))

    @property
    def roles(self) -> dict[Hashable, str]:
        return dict.fromkeys([self.schema.treatment.name, self.words.treatment], "treatment") | {
            self.schema.outcome.name: "outcome"
        }

    def column(self, name: Hashable) -> pd.Series:
        given = self.schema.covariates.given
        argument = "X" if name in given["X"] else "W"
        position = given[argument].index(name)
        values = self.gather(lambda table: getattr(table, argument.lower()).iloc[:, position])
        return values.infer_objects().rename(name)

    def values(self, value: Any, argument: str) -> pd.DataFrame:
        """A user's values for each given row, at the rows that count."""
        if isinstance(self.encoded, Rows):
            frame, kept = as_frame(value := computed(value), argument), self.tables[0].kept
            check_rows_agree(self.arguments | {argument: value}, {"Y": kept, argument: frame})
            return frame[kept].reset_index(drop=True)
        from dask import compute, delayed

        if not is_lazy(value) or len(pieces := pieces_of(value)) != len(self.tables):
            raise TypeError(
                f"The rows are on Dask, so {argument} must name fitted columns, or be a Dask "
                "column with the same partitions."
            )
        parts = zip(lazy_tables(self.arguments), self.unarranged, pieces, strict=True)
        frames = compute(*(delayed(_in_steady_order)(*own, argument) for own in parts))
        return pd.concat(frames, ignore_index=True)
