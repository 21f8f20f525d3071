"""Averages over groups, and their ratios and differences."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from .._inference.overlap import EXTRAPOLATION_LIMIT
from .._warnings import OverlapWarning, warn
from .columns import Groups
from .dataset import ByRow, Dataset
from .estimates import Estimates, Question, estimate
from .events import unseen_errors, warn_of_no_events, without_events
from .labels import Results
from .results import comparison, inference_table, limited
from .scores import BASELINE, EFFECT, TARGETS, ScoreStore
from .subsets import may_gain, scores_for

FEW_UNITS = 5  # rows or clusters of an arm: with fewer, their residuals say little of the error


def _listed(labels: pd.Index) -> str:
    if len(labels) == 1 and labels[0] in TARGETS:  # with no groups, the target is the label
        return "this average"
    names = [repr(own) if isinstance(own, str) else str(own) for own in labels[:5].tolist()]
    return ", ".join(names) + ", ..." * (len(labels) > 5)


def warn_if_extrapolated(data: Dataset, arm: int, labels: pd.Index, shares: np.ndarray) -> None:
    if (lacking := shares > EXTRAPOLATION_LIMIT).any():
        warn(
            f"For {_listed(labels[lacking])}, the effect of {comparison(data, arm)} rests on "
            f"extrapolation: up to {shares[lacking].max():.0%} of the rows have no counterpart in "
            "the other arm. Leave such rows out, or use average(target='overlap').",
            OverlapWarning,
        )


def usable_groups(data: Dataset, groups: Groups, arm: int) -> np.ndarray:
    """Which groups hold both arms. Says so if one does not, or has very few of either."""
    inside, width = groups.codes >= 0, len(groups.labels)
    arms, codes = data.essentials["arm"].to_numpy()[inside], groups.codes[inside]
    fewest = np.min([np.bincount(codes[arms == own], minlength=width) for own in (0, arm)], axis=0)
    clusters = np.full(width, np.inf)
    if "cluster" in data.essentials:
        labels = data.essentials["cluster"][inside]
        clusters = labels.groupby(codes).nunique().to_numpy()
        by_arm = (labels.where(arms == own).groupby(codes).nunique() for own in (0, arm))
        fewest = np.minimum(*(own.to_numpy() for own in by_arm))
    faults = {
        f"one arm only, so the effect of {comparison(data, arm)} cannot be told there": fewest == 0,
        "a single cluster, so the error cannot be told there": (clusters == 1) & (fewest > 0),
    }
    usable = (fewest > 0) & (clusters > 1)
    for fault, found in faults.items():
        if found.any():
            message = f"The rows of {_listed(groups.labels[found])} hold {fault}"
            if not usable.any():
                hint = "; for one arm's rows, use target=" * bool((fewest[found] == 0).any())
                raise ValueError(f"{message}. Widen the groups or the subset{hint}.")
            warn(f"{message}, and the result is NaN. Merge groups.", OverlapWarning)
    if (few := usable & (fewest < FEW_UNITS)).any():
        warn(
            f"The rows of {_listed(groups.labels[few])} hold under {FEW_UNITS} rows or clusters "
            f"of one arm of {comparison(data, arm)}: expect intervals that are too narrow. "
            "Widen the groups or the subset.",
            OverlapWarning,
        )
    return usable


def check_part(data: Dataset, arm: int, group: Groups) -> None:
    """For a question about one group's rows, whose errors do not allow for a lack of events."""
    if not group.chosen.all():
        usable_groups(data, group, arm)
    if without_events(data, arm, group.codes, 1)[0]:
        warn_of_no_events(_listed(group.labels), False)


def indicators(data: Dataset, groups: Groups, usable: np.ndarray) -> ByRow:
    renumbered = np.append(np.where(usable, usable.cumsum() - 1, -1), -1).astype(np.int16)
    return ByRow(data.places, renumbered[groups.codes], int(usable.sum()))


@dataclass(frozen=True)
class GroupEstimates:
    """``estimates`` are for the ``usable`` groups: their effects, then any baseline means."""

    groups: Groups
    usable: np.ndarray
    estimates: Estimates

    @classmethod
    def of(
        cls,
        store: ScoreStore,
        arm: int,
        groups: Groups,
        target: str = "ate",
        population: bool = True,
        with_baseline: bool = False,
    ) -> GroupEstimates:
        data, usable = store.data, usable_groups(store.data, groups, arm)
        t, k = indicators(data, groups, usable), int(usable.sum())
        signs = (EFFECT, BASELINE)[: 1 + with_baseline]
        found = estimate(data, [Question(store.get(arm, target, s), t, population) for s in signs])
        if not groups.chosen.all() and may_gain(data, arm, t, found):
            scores = [scores_for(store, arm, groups.chosen, target, own) for own in signs]
            if scores[0].is_local:
                found = estimate(data, [Question(own, t, population) for own in scores])
        unseen = [np.diag(unseen_errors(data, own, t.values, k)) for own in (0, arm)]
        unseen_bias = np.block([[s[0] * unseen[0], s[1] * unseen[1]] for s in signs])
        found = replace(found, bias=np.hstack([found.bias, found.sizes[:, None] * unseen_bias]))
        if (empty := without_events(data, arm, t.values, k)).any():
            warn_of_no_events(_listed(groups.labels[usable][empty]), True)
        if target != "overlap":
            shares = found.extrapolated[: usable.sum()]
            warn_if_extrapolated(data, arm, groups.labels[usable], shares)
        return cls(groups, usable, found)

    def with_stderr(self, stderr: float) -> GroupEstimates:
        """For a single group whose whole error is known."""
        own = self.estimates
        variance = (stderr * own.sizes[None]) ** 2
        return replace(self, estimates=replace(own, sampling=variance, bias=own.bias[:, :0]))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """A value for every group, from the first of those for the usable ones."""
        every = np.full(len(self.usable), np.nan)
        every[self.usable] = values[: self.usable.sum()]
        return every

    def effects(self) -> tuple[np.ndarray, np.ndarray]:
        """Each group's average effect, and its variance."""
        point, covariance = self.estimates.averages()
        return self.expand(point), self.expand(covariance.diagonal())


def _ratios(data: Dataset, found: GroupEstimates, alpha: float) -> pd.DataFrame:
    """1 + effect / baseline mean, with Fieller's interval, and the test that it is 1.

    The interval holds each 1 + q for which effect - q baseline is within z errors of zero.
    """
    (point, covariance), k = found.estimates.averages(), found.usable.sum()
    effect, variance = found.effects()
    level = found.expand(point[k:]) + data.schema.outcome.centre
    of_level, between = (
        found.expand(v) for v in (covariance.diagonal()[k:], covariance.diagonal(k))
    )
    table = inference_table(effect, variance, found.groups.labels, alpha)
    z2 = stats.norm.isf(alpha / 2) ** 2
    a, b, c = level**2 - z2 * of_level, effect * level - z2 * between, effect**2 - z2 * variance
    if (unbounded := a <= 0).any():
        warn(
            f"For {_listed(found.groups.labels[unbounded])}, the ratio's denominator, the mean "
            "outcome under the baseline, may be zero, so its interval has no ends. "
            "Use scale='difference'."
        )
    if (level[~unbounded] < 0).any():
        warn(
            "The ratio's denominator, the mean outcome under the baseline, is negative, so a ratio "
            "above 1 means a lower outcome. Use scale='difference'."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        q, reach = effect / level, np.sqrt((b**2 - a * c).clip(0))
        low = np.where(unbounded, -np.inf, 1 + (b - reach) / a)
        high = np.where(unbounded, np.inf, 1 + (b + reach) / a)
        stderr = np.sqrt((variance - 2 * q * between + q**2 * of_level).clip(0)) / np.abs(level)
    least = 0 if data.schema.outcome.classes else -np.inf
    ends = {"point_estimate": 1 + q, "ci_lower": low, "ci_upper": high}
    return table.assign(stderr=stderr, **{name: own.clip(least) for name, own in ends.items()})


def average(
    data: Dataset, arm: int, found: GroupEstimates, target: str, scale: str, alpha: float
) -> pd.DataFrame:
    groups = found.groups
    if scale == "ratio":
        table = _ratios(data, found, alpha)
    else:
        table = limited(data, inference_table(*found.effects(), groups.labels, alpha))
    arms, sizes = data.essentials["arm"].to_numpy(), found.estimates.sizes[: found.usable.sum()]
    counted = (groups.codes >= 0) & {"att": arms == arm, "atc": arms == 0}.get(target, True)
    return table.assign(
        size=np.bincount(groups.codes[counted], minlength=len(table)),
        share=found.expand(sizes / found.estimates.wholes[0]),
        extrapolated=found.expand(found.estimates.extrapolated),
    )


def contrasts_table(
    point: np.ndarray,
    covariance: np.ndarray,
    groups: Groups,
    usable: np.ndarray,
    n_clusters: int,
    alpha: float,
) -> Results:
    """Each group less the first, from the ``usable`` groups' estimates.

    The joint test is Hotelling's, on as many observations as there are clusters.
    """
    if (k := len(point) - 1) < 1:
        raise ValueError("by must make two or more groups that hold both arms, to compare them.")
    against_first = np.column_stack([-np.ones(k), np.eye(k)])
    gaps, covariance = against_first @ point, against_first @ covariance @ against_first.T
    first = usable.argmax()
    others = np.delete(np.arange(len(usable)), first)
    plain, words = groups.names(plain=True), groups.names()
    names = [f"{plain[j]} - {plain[first]}" for j in others]
    shown = [f"{words[j]} vs {words[first]}" for j in others] if words != plain else names
    values = np.full((2, len(usable)), np.nan)
    values[:, np.flatnonzero(usable[others])] = gaps, covariance.diagonal()
    table = inference_table(values[0], values[1], pd.Index([*names, "all equal"]), alpha)
    if n_clusters <= k:
        warn(f"The joint test needs more clusters than groups, and has {n_clusters}: its p is NaN.")
    else:
        wald = gaps @ np.linalg.pinv(covariance, hermitian=True) @ gaps
        hotelling = wald * (n_clusters - k) / k / (n_clusters - 1)
        table.loc["all equal", "pvalue"] = stats.f.sf(hotelling, k, n_clusters - k)
    return Results.of(table, {None: dict(zip(names, shown, strict=True))})


def differences(store: ScoreStore, arm: int, groups: Groups, alpha: float) -> Results:
    found, clusters = GroupEstimates.of(store, arm, groups), store.data.essentials.get("cluster")
    count = groups.chosen.sum() if clusters is None else clusters[groups.chosen].nunique()
    return contrasts_table(*found.estimates.averages(), groups, found.usable, count, alpha)
