"""Averages over groups, and their ratios and differences."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from .._inference.overlap import EXTRAPOLATION_LIMIT
from .._inference.ratio import WEAK_F, Ratio
from .._inputs.tables import row_names
from .._warnings import warn, warn_of_overlap
from .columns import Groups
from .dataset import ByRow, Dataset
from .estimates import Estimates, Question, estimate
from .events import unseen_errors, warn_of_no_events, without_events
from .labels import Results
from .recognition import has_training_totals
from .results import inference_table, limited, ratio_table
from .scores import BASELINE, EFFECT, RowTerms, ScoreStore
from .subsets import may_gain, scores_for
from .words import TARGETS

FEW_UNITS = 5  # rows or clusters of an arm: with fewer, their residuals say little of the error
_SAME_AVERAGE = 1e-4  # in standard errors: what rounding can do to the fit's own average


def _listed(labels: pd.Index) -> str:
    if len(labels) == 1 and labels[0] in TARGETS:  # with no groups, the target is the label
        return "this average"
    return ", ".join(row_names(labels, slice(5))) + ", ..." * (len(labels) > 5)


def warn_if_extrapolated(data: Dataset, arm: int, labels: pd.Index, shares: np.ndarray) -> None:
    if (lacking := shares > EXTRAPOLATION_LIMIT).any():
        warn_of_overlap(
            f"For {_listed(labels[lacking])}, the effect of {data.words.comparisons[arm - 1]} "
            f"rests on extrapolation: up to {shares[lacking].max():.0%} of the rows have no "
            "counterpart in the other arm. Leave such rows out, or use "
            "average(target='overlap')."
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
    if not arm:  # a numeric treatment, which must vary
        fewest = fewest * (pd.Series(data.amounts)[inside].groupby(codes).nunique().to_numpy() > 1)
    what, one = data.words.comparisons[arm - 1], "arm" if arm else "dose"
    faults = {
        f"one {one} only, so the effect of {what} cannot be told there": fewest == 0,
        "a single cluster, so the error cannot be told there": (clusters == 1) & (fewest > 0),
    }
    usable = (fewest > 0) & (clusters > 1)
    for fault, found in faults.items():
        if found.any():
            message = f"The rows of {_listed(groups.labels[found])} hold {fault}"
            if not usable.any():
                hint = "; for one arm's rows, use target=" * bool(
                    arm and (fewest[found] == 0).any()
                )
                raise ValueError(f"{message}. Widen the groups or the subset{hint}.")
            warn_of_overlap(f"{message}, and the result is NaN. Merge groups.")
    if (few := usable & (fewest < FEW_UNITS)).any():
        warn_of_overlap(
            f"The rows of {_listed(groups.labels[few])} hold under {FEW_UNITS} rows or clusters"
            + f" of one arm of {what}" * bool(arm)
            + ": expect intervals that are too narrow. Widen the groups or the subset."
        )
    return usable


def indicators(data: Dataset, groups: Groups, usable: np.ndarray) -> ByRow:
    renumbered = np.append(np.where(usable, usable.cumsum() - 1, -1), -1).astype(np.int16)
    return ByRow(data.places, renumbered[groups.codes], int(usable.sum()))


@dataclass(frozen=True)
class GroupEstimates:
    """``estimates`` are for the ``usable`` groups: their effects, then any baseline means.

    If the one group is the training rows, ``fitted`` is the fit's own average.
    """

    groups: Groups
    usable: np.ndarray
    estimates: Estimates
    fitted: Ratio | None = None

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
        if (weak := (strength := found.ratio().strength[:k]) < WEAK_F).any():
            warn(
                f"The instrument is weak for {_listed(groups.labels[usable][weak])}, with a "
                f"first-stage F down to {strength.min():.3g}. There, only the intervals and "
                "p-values of average() hold. Widen the groups or the subset."
            )
        whole = cls(groups, usable, found)
        is_plain = population and not with_baseline and target != "overlap"
        if not is_plain or groups.codes.any() or not has_training_totals(data):
            return whole
        fitted = data.kind.average(arm, target)  # whose error may be a bootstrap's
        is_same = abs(whole.ratio.point[0] - fitted.point) <= _SAME_AVERAGE * fitted.stderr
        return replace(whole, fitted=fitted) if is_same else whole

    @property
    def ratio(self) -> Ratio:
        """Each group's average effect; NaN for one that is not usable."""
        own = vars(self.fitted or self.estimates.ratio()).values()
        return Ratio(*(self.expand(np.resize(field, len(self.usable))) for field in own))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """A value for every group, from the first of those for the usable ones."""
        every = np.full(len(self.usable), np.nan)
        every[self.usable] = values[: self.usable.sum()]
        return every


def _ratios(data: Dataset, found: GroupEstimates, alpha: float) -> pd.DataFrame:
    """1 + effect / baseline mean, with Fieller's interval, and the test that it is 1."""
    (point, covariance), k = found.estimates.averages(), found.usable.sum()
    effect, variance = found.ratio.point, found.ratio.stderr**2
    level = found.expand(point[k:]) + data.schema.outcome.centre
    of_level, between = (
        found.expand(v) for v in (covariance.diagonal()[k:], covariance.diagonal(k))
    )
    ratio = Ratio(1.0, effect, level, variance, of_level, between)
    table = ratio_table(ratio, found.groups.labels, alpha)
    if (unbounded := np.isinf(table["ci_lower"].to_numpy())).any():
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
    return limited(table, np.inf, data.schema.outcome.floor).assign(
        zstat=ratio.zstat(1.0), pvalue=ratio.pvalue(1.0)
    )


def average(
    data: Dataset, arm: int, found: GroupEstimates, target: str, scale: str, alpha: float
) -> pd.DataFrame:
    groups = found.groups
    table = (
        _ratios(data, found, alpha)
        if scale == "ratio"
        else limited(ratio_table(found.ratio, groups.labels, alpha), data.bound)
    )
    arms, sizes = data.essentials["arm"].to_numpy(), found.estimates.bottoms[: found.usable.sum()]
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


def row_scores(store: ScoreStore, arm: int, target: str = "ate") -> RowTerms:
    """Scores whose ratio over all rows is the overall average, as the penalty leaves it short."""
    data, own = store.data, store.by_row(scores := store.get(arm, target))
    lacking = estimate(data, [Question(scores)]).sums[0] - data.weight @ own.scores
    return replace(own, scores=own.scores + lacking * own.sizes / (data.weight @ own.sizes))
