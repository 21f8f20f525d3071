"""All covariates together: their order, their encoded columns and their scales."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .column import Column
from .spelling import near_miss
from .tables import as_frame, check_width, has_names


@dataclass(frozen=True)
class Covariates:
    """The X columns, and then those of W that do not repeat one. Rows of ``moments`` are encoded
    columns, as :func:`describe_column` gives them. ``given`` holds every name as it was passed."""

    columns: list[Column]
    moments: np.ndarray
    given: dict[str, list[Hashable]]
    named: dict[str, bool]
    standardize: bool
    allow_missing: bool

    def __post_init__(self) -> None:
        levels = sum(self.coded.values()) - len(self.coded)
        check_width(len(self.moments) - len(self.ranks) + levels, "X with W")

    @property
    def n_x(self) -> int:
        return len(self.given["X"])

    @cached_property
    def spans(self) -> list[list[int]]:
        ends = np.cumsum([0] + [len(column.encoded_names) for column in self.columns])
        return [list(range(start, end)) for start, end in pairwise(ends)]

    @cached_property
    def coded(self) -> dict[int, int]:
        """The number of levels of each encoded column that holds a level's position."""
        pairs = zip(self.columns, self.spans, strict=True)
        return {span[0]: len(own.shares) for own, span in pairs if own.coding == "codes"}

    @cached_property
    def ranks(self) -> frozenset[int]:
        """The encoded columns that hold an ordered category's rank."""
        pairs = zip(self.columns, self.spans, strict=True)
        return frozenset(span[-1] for own, span in pairs if own.is_ranked)

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Squared distances between paired compact rows, in standard deviations."""
        gaps, spread = self.expand(first) - self.expand(second), self.moments[:, 1]
        if not self.standardize:
            gaps = gaps / np.where(spread > 0, spread, 1)
        for j, count in self.coded.items():  # as far apart as equally common levels' indicators
            gaps[:, j] = np.sqrt(2 * count) * (gaps[:, j] != 0)
        return (gaps**2).sum(axis=1)

    def scale(self, encoded: np.ndarray) -> np.ndarray:
        if not self.standardize:
            return encoded
        mean, spread = self.moments[: encoded.shape[1], :2].T
        return (encoded - mean) / np.where(spread > 0, spread, np.inf)

    def expand(self, compact: np.ndarray) -> np.ndarray:
        """Encode and standardize compact rows of X, or of X and W."""
        if len(self.moments) == len(self.columns) and not any(c.levels for c in self.columns):
            return self.scale(compact)
        parts = [
            column.encode(values) for column, values in zip(self.columns, compact.T, strict=False)
        ]
        return self.scale(np.hstack([np.zeros((len(compact), 0)), *parts]))

    def compact(self, frames: dict[str, pd.DataFrame]) -> np.ndarray:
        """``frames`` have their columns in the training order."""
        columns = [column for column in self.columns if column.argument in frames]
        out = np.empty((max(map(len, frames.values())), len(columns)))
        for j, column in enumerate(columns):
            out[:, j] = column.compact(
                frames[column.argument].iloc[:, column.position], self.allow_missing
            )
        return out

    def arrange(self, value: Any, argument: str) -> pd.DataFrame:
        """Put new columns in the training order: by name if both have names, else as given."""
        names = self.given[argument]
        if value is None:
            if names:
                raise ValueError(
                    f"{argument} is None, but the model was fitted with {argument}: "
                    f"pass {names[:10]}."
                )
            return pd.DataFrame(index=range(1))
        frame = as_frame(value, argument)
        if self.named[argument] and has_names(value):
            if absent := [name for name in names if name not in frame.columns]:
                pair = near_miss([name for name in frame.columns if name not in names], absent, [])
                cure = f"is {pair[0]!r} one of them? Rename it." if pair else "add them."
                raise ValueError(
                    f"{argument} lacks the columns {absent}, which the model was fitted with: "
                    + cure
                )
            return frame[names]
        if frame.shape[1] != len(names):
            raise ValueError(
                f"{argument} has {frame.shape[1]} columns, but the model was fitted with "
                f"{len(names)}: "
                f"{names[:10]}. For a single row, keep two dimensions, as in X[:1]."
            )
        return frame
