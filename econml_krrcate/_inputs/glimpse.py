"""A bounded look at the encoded rows, for the doubts that one column's survey cannot raise.

It adds up over partitions to exactly what the rows would give in memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._solver.rows import Rows
from .._warnings import warn
from .dose import Dose
from .fingerprint import fingerprint
from .group_codes import warn_of_group_codes
from .schema import Schema
from .survey import as_numbers
from .tables import Table
from .tails import Tails

_ROWS_PER_ARM = 10_000  # several rows for each of the most levels that a category may have
_MOST_CELLS = 2_000_000  # in an arm's sample, so that a wide table costs little memory


@dataclass(frozen=True)
class Glimpse:
    """``sample`` is compact. ``as_groups`` are its columns that hold the very values of groups.

    ``tails`` are the outcome's, and then any dose's.
    """

    sample: Rows
    tails: list[Tails]
    as_groups: frozenset[int]
    fingerprint: np.ndarray

    @classmethod
    def of(cls, schema: Schema, table: Table, rows: Rows) -> Glimpse:
        size = min(_ROWS_PER_ARM, _MOST_CELLS / max(rows.z.shape[1], 1))
        sample = rows[rows.priority < (size / schema.arm_count)[rows.arm]]
        same = np.full(rows.z.shape[1], not len(rows))
        if table.groups is not None and len(rows):
            same = (rows.z == _as_numbers(table.groups)[:, None]).all(axis=0)
        tails = [Tails.of(table, schema.outcome.values(table.y), rows.arm)]
        if isinstance(schema.treatment, Dose):
            tails.append(Tails.of(table, as_numbers(table.t, "number"), rows.arm))
        return cls(sample, tails, frozenset(np.flatnonzero(same).tolist()), fingerprint(rows))

    @classmethod
    def merge(cls, parts: Sequence[Glimpse]) -> Glimpse:
        return cls(
            Rows.join([part.sample for part in parts]),
            [Tails.merge(own) for own in zip(*(part.tails for part in parts), strict=True)],
            frozenset.intersection(*(part.as_groups for part in parts)),
            np.sum([part.fingerprint for part in parts], axis=0),
        )

    def sign(self, schema: Schema) -> Schema:
        """The schema, with these rows' fingerprint: no more than one sum for every two rows."""
        return replace(
            schema, fingerprint=self.fingerprint[:, : schema.arm_count.sum() // 2].copy()
        )

    def raise_doubts(self, schema: Schema, of_outcome: bool) -> None:
        """Each column gets at most one warning. An outcome that a kind made needs none."""
        (of_y, *of_t), y, t = self.tails, schema.outcome, schema.treatment
        rows, n = self.sample, int(schema.arm_count.sum())
        if of_outcome and (doubt := of_y.few_events(schema) or of_y.faults(y, rows.y, rows.arm, n)):
            warn(f"The {schema.roles[0]} ({y.name!r}) {doubt}")
        if isinstance(t, Dose) and (doubt := of_t[0].faults(t, rows.dose[:, 0], rows.arm, n)):
            warn(f"The dose T ({t.name!r}) {doubt}")
        warn_of_group_codes(schema, self.sample, self.as_groups)


def _as_numbers(labels: pd.Series) -> np.ndarray:
    try:
        return labels.to_numpy(dtype=float)
    except (TypeError, ValueError):
        return np.full(len(labels), np.nan)
