"""What one column holds, in a form that adds up over partitions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from itertools import islice
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from .limits import FEW_CLUSTERS, MAX_LEVELS, MOST_INDICATORS
from .spelling import is_number
from .tables import row_names

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_MOST_LEVELS = 10 * MAX_LEVELS  # enough to refuse a column by
_MOST_CELLS = FEW_CLUSTERS * MOST_INDICATORS  # enough to choose a category's coding by
_ODD_CELLS = 3

RowNames = Callable[[np.ndarray], list[str]]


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
    known = series.dropna().astype(object)
    inferred = types.infer_dtype(known)
    cell_types = set(map(type, known)) if inferred.startswith("mixed") else {object}
    if inferred in _NUMBERS or all(issubclass(k, Real | Decimal | np.bool_) for k in cell_types):
        return "number"
    if inferred in ("date", "datetime", "datetime64"):
        return "date"
    if inferred in ("timedelta", "timedelta64"):
        return "duration"
    if inferred == "complex" or (inferred != "string" and not known.map(types.is_hashable).all()):
        at = known.map(types.is_hashable).to_numpy().argmin()
        raise ValueError(
            f"{label} holds complex numbers or lists, such as {str(known.iloc[at])[:40]} in row "
            f"{row_names(known.index, [at])[0]}: split it into plain columns."
        )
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


def numbers(column: pd.Series) -> np.ndarray | None:
    """A column of numbers, dates or durations, as the learner reads it; None if it holds labels."""
    kind = kind_of(column, str(column.name))
    return None if kind in ("text", "category") else as_numbers(column, kind)


def factorize(series: pd.Series) -> tuple[np.ndarray, list[Hashable]]:
    """Codes, with -1 for a missing value, and the plain Python values that they stand for."""
    codes, values = pd.factorize(series)
    return codes, [
        v.item() if isinstance(v, np.number | np.bool_ | np.str_) else v for v in values.tolist()
    ]


def _first(found: np.ndarray, names: RowNames) -> str:
    return names(np.array([found.argmax()]))[0] if found.any() else ""


def _odd_cells(codes: np.ndarray, levels: list[Hashable], names: RowNames) -> dict[Hashable, str]:
    odd = islice((k for k, level in enumerate(levels) if not is_number(level)), _ODD_CELLS)
    return {levels[k]: _first(codes == k, names) for k in odd}


def _cells(groups: pd.Series, codes: np.ndarray, levels: list[Hashable]) -> frozenset[Hashable]:
    pairs = pd.DataFrame({"group": groups.array, "code": codes})[codes >= 0].drop_duplicates()
    return frozenset((group, levels[code]) for group, code in pairs[:_MOST_CELLS].itertuples(False))


@dataclass(frozen=True)
class Survey:
    """Weighted moments of a column of numbers, or the counts and weights of its levels.

    ``declared`` are a category dtype's levels, and ``order`` the same if it is ordered. ``cells``
    are some of the pairs of a cluster and a level that share a row. The last fields name rows for
    messages: ``odd_cells`` has the first rows of some text that is no number.
    """

    kind: str = ""
    rows: int = 0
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
    declared: frozenset[Hashable] = frozenset()
    cells: frozenset[Hashable] = frozenset()
    first_missing: str = ""
    first_infinite: str = ""
    odd_cells: dict[Hashable, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        series: pd.Series,
        weight: np.ndarray,
        label: str,
        as_levels: bool = False,
        names: RowNames | None = None,
        groups: pd.Series | None = None,
    ) -> Survey:
        kind, names = kind_of(series, label), names or partial(row_names, series.index)
        if as_levels or kind in ("text", "category"):
            codes, levels = factorize(series)
            counts, weights = np.bincount(codes + 1, minlength=1), np.bincount(codes + 1, weight, 1)
            odd_cells = _odd_cells(codes, levels, names) if kind == "text" else {}
            declared = series.cat.categories.tolist() if kind == "category" else []
            return cls(
                kind if levels else "",
                len(series),
                int(counts[0]),
                missing_weight=float(weights[0]),
                weight=float(weights[1:].sum()),
                counts=Counter(dict(zip(levels[:_MOST_LEVELS], counts[1:].tolist(), strict=False))),
                level_weights=Counter(
                    dict(zip(levels[:_MOST_LEVELS], weights[1:].tolist(), strict=False))
                ),
                order=declared if getattr(series.dtype, "ordered", False) else [],
                declared=frozenset(declared if len(declared) <= _MOST_LEVELS else ()),
                cells=frozenset() if groups is None else _cells(groups, codes, levels),
                first_missing=_first(codes < 0, names),
                odd_cells=odd_cells,
            )
        values = as_numbers(series, kind)
        missing, infinite = np.isnan(values), np.isinf(values)
        finite = ~(missing | infinite)
        faults = len(series), int(missing.sum()), int(infinite.sum()), float(weight[missing].sum())
        first_missing, first_infinite = _first(missing, names), _first(infinite, names)
        if not finite.any():
            return cls("", *faults, first_missing=first_missing, first_infinite=first_infinite)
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
            first_missing=first_missing,
            first_infinite=first_infinite,
        )

    def merge(self, other: Survey, label: str) -> Survey:
        if self.kind and other.kind and self.kind != other.kind:
            cells = (self.odd_cells | other.odd_cells).items()
            shown = "".join(f", with {cell!r} in row {row}" for cell, row in islice(cells, 1))
            raise ValueError(
                f"{label} is {self.kind} in one partition and {other.kind} in another{shown}: "
                "give it one type."
            )
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight if weight else 0.0
        full = len(self.counts) >= _MOST_LEVELS
        return Survey(
            self.kind or other.kind,
            self.rows + other.rows,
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
            self.declared | other.declared,
            self.cells | other.cells,
            self.first_missing or other.first_missing,
            self.first_infinite or other.first_infinite,
            dict(islice((self.odd_cells | other.odd_cells | self.odd_cells).items(), _ODD_CELLS)),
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
