"""One covariate, from the user's values to its compact and encoded forms."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._warnings import warn
from .column_rules import IMPUTE, check_levels, refuse_faults
from .limits import FEW_CLUSTERS, MOST_INDICATORS
from .spelling import near_miss
from .survey import Survey, as_numbers, factorize, kind_of
from .tables import row_names

UNSEEN = -1.0
_FEW_ROWS = 10  # so few may all be of one new level, and yet be of the right column

Moments = tuple[float, float, float, float]  # mean, spread, low and high


def is_new(compact: np.ndarray) -> np.ndarray:
    """Which compact values of a column of levels stand for one that training did not see."""
    return (compact < 0) | (compact > np.floor(compact))


@dataclass(frozen=True)
class Column:
    """An original column. Its compact form is one number: itself, or the position of its level.

    New levels are -1, -2 and so on, or halfway between two positions if an order puts them there.
    ``absent`` holds such values for the levels that training declared but had no rows of.

    Its encoded form is the number, filled in, or an indicator for each level; and then an
    indicator of being missing, if it ever was in training. Two levels need just one indicator.
    If its ``coding`` is "codes", the level's position, as a label, replaces the indicators.
    If it ``is_ranked``, the position follows once more, as a number.
    ``shares`` are the levels' shares of the training weight, with missing values last.
    """

    name: Hashable
    argument: str
    position: int
    kind: str
    levels: list[Hashable]
    fill: float
    was_missing: bool
    coding: str = "indicators"
    shares: list[float] = field(default_factory=list)
    is_ranked: bool = False
    absent: dict[Hashable, float] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return f"{self.argument} column {self.name!r}"

    @property
    def indicated(self) -> list[int]:
        count = len(self.levels) + self.was_missing
        return list(range(count)) if count > 2 else [count - 1]

    @property
    def level_names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels + ["missing"] * self.was_missing]

    @property
    def level_shares(self) -> np.ndarray:
        """Shares among the rows that had a level. Format 1 kept none, so there they are equal."""
        shares = np.array(self.shares[: len(self.levels)] or [1.0] * len(self.levels))
        return shares / shares.sum()

    @property
    def encoded_names(self) -> list[str]:
        if not self.levels:
            return [str(self.name)] + [f"{self.name} missing"] * self.was_missing
        names, rank = self.level_names, [f"{self.name} rank"] * self.is_ranked
        own = [str(self.name)] if self.coding == "codes" else [names[k] for k in self.indicated]
        return own + rank

    def compact(self, series: pd.Series, allow_missing: bool) -> np.ndarray:
        values = self._positions(series) if self.levels else self._numbers(series)
        if np.isfinite(values).all():
            return values
        faults = Survey.of(pd.Series(values, series.index), np.ones(len(values)), self.label)
        refuse_faults(self.label, faults, IMPUTE, allow_missing)
        if self.was_missing:
            return values
        typical = "commonest level" if self.levels else "mean"
        warn(
            f"{self.label} had no missing values in training; "
            f"{faults.missing} now get its {typical}."
        )
        return np.where(np.isnan(values), self.fill, values)

    def _numbers(self, series: pd.Series) -> np.ndarray:
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = series.astype(object)
        kind, known = kind_of(series, self.label), series.notna().to_numpy()
        if kind == self.kind:
            return as_numbers(series, kind)
        if not known.any():
            return np.full(len(series), np.nan)
        unread = known & pd.to_numeric(series.astype(object), errors="coerce").isna().to_numpy()
        at = np.argmax(unread if self.kind == "number" and unread.any() else known)
        reader = {"number": "numeric", "date": "datetime", "duration": "timedelta"}[self.kind]
        raise ValueError(
            f"{self.label} holds {kind} values, such as {series.iloc[[at]].tolist()[0]!r} in row "
            f"{row_names(series.index, [at])[0]}, but held {self.kind} values in training. "
            f"Correct any cell that is not one, and convert it with pd.to_{reader}."
        )

    def _positions(self, series: pd.Series) -> np.ndarray:
        codes, seen = factorize(series)
        positions: dict[Hashable, float] = {level: k for k, level in enumerate(self.levels)}
        rows = dict(zip(seen, np.bincount(codes + 1)[1:].tolist(), strict=True))
        if new := {level: count for level, count in rows.items() if level not in positions}:
            self._check_new(new, len(codes))
        for k, level in enumerate(new):
            place = self.absent.get(level, UNSEEN)
            positions[level] = UNSEEN - k if place == UNSEEN else place
        return np.array([positions[level] for level in seen] + [np.nan])[codes]

    def _check_new(self, new: dict[Hashable, int], n: int) -> None:
        """``new`` counts the rows of each level that training did not see, out of n."""
        found = f"{self.label} has levels not seen in training: {list(new)[:5]}"
        if pair := near_miss(list(new), self.levels, list(self.absent)):
            raise ValueError(
                f"{found}, and {pair[0]!r} looks like {pair[1]!r}. Write it as in training; or, if "
                "it is another level, refit with a category dtype that lists both."
            )
        strange = [count for level, count in new.items() if level not in self.absent]
        if sum(strange) > n / 2 and (len(strange) > 1 or n > _FEW_ROWS):
            raise ValueError(
                f"{found}, in {sum(strange):,} of its {n:,} rows. Map them to one of "
                f"{self.levels[:10]}; or, if they are new, refit with a category dtype that "
                "lists them."
            )
        has_place = any(self.absent.get(level, UNSEEN) != UNSEEN for level in new)
        like = "the levels nearest in order" if has_place else "an average level"
        warn(
            f"{found}, in {sum(new.values()):,} of {n:,} rows. They get the effect of {like}, "
            "and a wider interval."
        )

    def encode(self, values: np.ndarray) -> np.ndarray:
        missing = np.isnan(values)
        if not self.levels:
            return np.column_stack(
                [np.where(missing, self.fill, values)] + [missing] * self.was_missing
            )
        new = is_new(values)
        codes = np.where(missing, len(self.levels), np.where(new, UNSEEN, values))[:, None]
        encoded = codes if self.coding == "codes" else codes == self.indicated
        if self.coding != "codes" and new.any():
            encoded = np.where(
                new[:, None], np.append(self.level_shares, 0)[self.indicated], encoded
            )
        if not self.is_ranked:
            return encoded
        middle = self.level_shares @ np.arange(len(self.levels))
        return np.column_stack([encoded, np.where(values > UNSEEN, values, middle)])

    def moments(self) -> list[Moments]:
        """Those of each encoded column, for a column of levels."""
        if self.coding == "codes":
            moments = [(0.0, 1.0, 0.0, 0.0)]  # unchanged by scaling, and with no range
        elif len(self.shares) == 1:
            moments = [(1.0, 0.0, 1.0, 1.0)]
        else:
            moments = [_indicator(self.shares[k]) for k in self.indicated]
        if self.is_ranked:
            ranks = np.arange(len(self.levels))
            middle = float(self.level_shares @ ranks)
            spread = float(np.sqrt(self.shares[: len(ranks)] @ (ranks - middle) ** 2))
            moments.append((middle, spread, 0.0, len(ranks) - 1.0))
        return moments


def _indicator(share: float) -> Moments:
    return share, float(np.sqrt(max(share * (1 - share), 0))), 0.0, 1.0


def _absent_levels(survey: Survey) -> dict[Hashable, float]:
    absent, below = dict.fromkeys(set(survey.declared) - set(survey.counts), UNSEEN), 0
    for level in survey.order:
        if level in survey.counts:
            below += 1
        else:
            absent[level] = below - 0.5
    return dict(sorted(absent.items(), key=str))


def _needs_codes(survey: Survey, n_clusters: int) -> bool:
    """Whether a category is taken whole, with an effect for each level, and not as indicators.

    An indicator must earn its place by a cluster-robust test. It cannot if its level lies in only
    a few of the clusters, as a unit's does, however much the treatment follows it.
    """
    count = len(survey.levels)
    return count > MOST_INDICATORS or len(survey.cells) / count < min(FEW_CLUSTERS, n_clusters / 2)


def describe_column(
    name: Hashable,
    argument: str,
    position: int,
    survey: Survey,
    allow_missing: bool,
    learned: int,
    n_clusters: int,
) -> tuple[Column, list[Moments]]:
    """Check a column; return it, and the moments of each encoded column.

    ``learned`` counts the stages whose kernels are learned. One of them can use a rank, which the
    user's kernels never see; and codes replace indicators only if there are no user's kernels.
    ``n_clusters`` is 0 if every row stands alone.
    """
    label, levels, was_missing = f"{argument} column {name!r}", survey.levels, bool(survey.missing)
    refuse_faults(label, survey, IMPUTE, allow_missing)
    if not survey.kind:
        raise ValueError(f"{label} has only missing values: drop it.")
    total = survey.weight + survey.missing_weight
    if not levels:
        column = Column(name, argument, position, survey.kind, [], survey.mean, was_missing)
        number = survey.mean, survey.spread, survey.low, survey.high
        return column, [number] + [_indicator(survey.missing_weight / total)] * was_missing
    check_levels(survey, label)
    weights = [survey.level_weights[level] for level in levels]
    column = Column(
        name,
        argument,
        position,
        "levels",
        levels,
        float(np.argmax(weights)),
        was_missing,
        "codes" if learned == 2 and _needs_codes(survey, n_clusters) else "indicators",
        [own / total for own in weights + [survey.missing_weight] * was_missing],
        bool(learned and survey.order) and len(levels) > 2,
        _absent_levels(survey),
    )
    return column, column.moments()
