"""What one column holds, in a form that adds up over partitions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api import types

from .limits import MAX_LEVELS

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def kind_of(series: pd.Series, label: str) -> str:
    """Return "number", "date", "duration", "text" or, for a category dtype, "category"."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(series.dtype, pd.PeriodDtype) or series.dtype.kind == "M":
        return "date"
    if series.dtype.kind == "m":
        return "duration"
    if series.dtype.kind in "biuf":
        return "number"
    inferred = types.infer_dtype(series.dropna().astype(object))
    if inferred in _NUMBERS:
        return "number"
    if inferred in ("date", "datetime", "datetime64"):
        return "date"
    if inferred in ("timedelta", "timedelta64"):
        return "duration"
    if inferred == "complex" or (
        inferred.startswith("mixed") and not series.map(types.is_hashable).all()
    ):
        raise ValueError(f"{label} holds complex numbers or lists: split it into plain columns.")
    return "text"


def as_numbers(series: pd.Series, kind: str) -> np.ndarray:
    """Dates count as seconds since 1970 in UTC, and durations as seconds."""
    if kind == "date":
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if isinstance(series.dtype, pd.ArrowDtype):
            series = series.astype(object)
        series = pd.to_datetime(series, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    if kind in ("date", "duration"):
        series = pd.to_timedelta(series).dt.total_seconds()
    return series.to_numpy(dtype=float, na_value=np.nan)


def factorize(series: pd.Series) -> tuple[np.ndarray, list[Hashable]]:
    """Codes, with -1 for a missing value, and the plain Python values that they stand for."""
    codes, values = pd.factorize(series)
    return codes, [
        v.item() if isinstance(v, np.number | np.bool_ | np.str_) else v for v in values.tolist()
    ]


@dataclass(frozen=True)
class Survey:
    """Weighted moments of a column of numbers, or the counts and weights of its levels."""

    kind: str = ""
    missing: int = 0
    infinite: int = 0
    missing_weight: float = 0.0
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    low: float = np.inf
    high: float = -np.inf
    counts: Counter[Hashable] = field(default_factory=Counter)
    level_weights: Counter[Hashable] = field(default_factory=Counter)
    order: list[Hashable] = field(default_factory=list)

    @classmethod
    def of(
        cls, series: pd.Series, weight: np.ndarray, label: str, as_levels: bool = False
    ) -> Survey:
        kind = kind_of(series, label)
        if as_levels or kind in ("text", "category"):
            codes, levels = factorize(series)
            counts, weights = np.bincount(codes + 1, minlength=1), np.bincount(codes + 1, weight, 1)
            levels = levels[: 10 * MAX_LEVELS]  # enough to refuse the column by
            return cls(
                kind if levels else "",
                int(counts[0]),
                missing_weight=float(weights[0]),
                weight=float(weights[1:].sum()),
                counts=Counter(dict(zip(levels, counts[1:].tolist(), strict=False))),
                level_weights=Counter(dict(zip(levels, weights[1:].tolist(), strict=False))),
                order=series.cat.categories.tolist()
                if getattr(series.dtype, "ordered", False)
                else [],
            )
        values = as_numbers(series, kind)
        missing, finite = np.isnan(values), np.isfinite(values)
        faults = int(missing.sum()), int(np.isinf(values).sum()), float(weight[missing].sum())
        if not finite.any():
            return cls("", *faults)
        values, weight = values[finite], weight[finite]
        if np.abs(values).max() > 1e140:
            raise ValueError(
                f"{label} has values beyond 1e140, whose squares overflow: rescale it."
            )
        mean = float(np.average(values, weights=weight))
        squares = float((weight * (values - mean) ** 2).sum())
        return cls(
            kind,
            *faults,
            float(weight.sum()),
            mean,
            squares,
            float(values.min()),
            float(values.max()),
        )

    def merge(self, other: Survey, label: str) -> Survey:
        if self.kind and other.kind and self.kind != other.kind:
            raise ValueError(
                f"{label} is {self.kind} in one partition and {other.kind} in another: cast it."
            )
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight if weight else 0.0
        full = len(self.counts) >= 10 * MAX_LEVELS
        return Survey(
            self.kind or other.kind,
            self.missing + other.missing,
            self.infinite + other.infinite,
            self.missing_weight + other.missing_weight,
            weight,
            self.mean + gap * share,
            self.squares + other.squares + gap**2 * self.weight * share,
            min(self.low, other.low),
            max(self.high, other.high),
            self.counts if full else self.counts + other.counts,
            self.level_weights if full else self.level_weights + other.level_weights,
            self.order
            if self.order == other.order or not other.counts
            else other.order * (not self.counts),
        )

    @property
    def levels(self) -> list[Hashable]:
        """The levels that occur, sorted unless the column is an ordered category."""
        return [level for level in self.order if level in self.counts] or sorted(
            self.counts, key=lambda v: (0, v) if isinstance(v, int | float) else (1, str(v))
        )

    @property
    def spread(self) -> float:
        """The standard deviation, or 0 if the values differ by rounding alone."""
        if not self.high - self.low > 1e-15 * max(abs(self.low), abs(self.high)):
            return 0.0
        return (
            float(np.sqrt(self.squares / (self.weight + self.missing_weight)))
            or self.high - self.low
        )
