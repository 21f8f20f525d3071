"""The questions that a user asks of a fit with an instrument, and of its rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._analysis.averages import GroupEstimates, contrasts_table, indicators
from .._analysis.columns import Groups
from .._analysis.events import warn_of_no_events, without_events
from .._analysis.labels import Results
from .._analysis.origins import refuse_outcome
from .._interface.analysis import Analysis
from .._interface.effects import check_alpha
from .._interface.estimator import KRRCate
from .._solver.rows import cluster_sums
from .._warnings import quietly, warn
from .compliers import describe_compliers
from .joint import rescaled
from .offers import offer_as_arm
from .procedure import LateFit, in_our_terms, row_scores
from .ratio import WEAK_F, Ratio
from .report import limited, ratio_table

_SAME_AVERAGE = 1e-4  # in standard errors: what rounding can do to the fit's own average


class LateAnalysis:
    """Which groups gain from the treatment, and who is moved by the offer.

    Get one from :meth:`KRRLate.analyze`. Its tables have the columns of :class:`Analysis`.
    """

    __module__ = "econml_krrcate"

    def __init__(self, fit: LateFit, arguments: dict[str, Any]) -> None:
        def analyze(learner: KRRCate, outcome: Any) -> Analysis:
            return learner.analyze(**offer_as_arm(arguments, outcome))

        scores = row_scores(fit.intention, fit.uptake, fit.taken, fit.weight_sizes, arguments)
        with quietly():
            fitted = scores.at(arguments)  # first, as its errors name T and Z rightly
        with in_our_terms():
            self._intention = self._third = analyze(fit.intention, arguments["Y"])
        with quietly():
            self._uptake = analyze(fit.uptake, arguments["T"])
            if not fit.curve.is_perfect:
                outcome = fit.intention._fit.schema.outcome
                given = fit.curve.remainder.arguments(outcome, fit.taken, arguments, fitted)
                self._third = fit.third.analyze(**given)
        self._fit, self._fitted = fit, fitted

    def __repr__(self) -> str:
        data = self._intention._data
        names = f"{self._fit.taken.name!r}, as moved by {data.schema.treatment.name!r}"
        return f"<LateAnalysis of {len(data):,} rows: {names}>"

    @cached_property
    def _scores(self) -> np.ndarray:
        """Of Y - b T and of T: shape (rows, 2)."""
        with quietly():
            of_y, of_t = self._intention._data.values(self._fitted[:, :2], "scores").to_numpy().T
        return np.column_stack([of_y - self._fit.curve.late.offset * of_t, of_t])

    def _groups(self, by: Any, subset: Any) -> Groups:
        name, data = self._fit.taken.name, self._intention._data
        for argument, value in (("by", by), ("subset", subset)):
            if np.isscalar(value) and value in (name, data.schema.treatment.name):
                raise ValueError(
                    f"{argument} names {value!r}. Use something that was known before the offer."
                )
        return Groups.read(data, by, subset, "late", self._refuse_treatment)

    def _refuse_treatment(self, column: pd.Series, argument: str) -> None:
        try:
            refuse_outcome(self._uptake._data, column, argument)
        except ValueError:
            raise ValueError(
                f"{argument} is the treatment {self._fit.taken.name!r}, or is made from it. The "
                "offer changes that, so use something that was known before the offer."
            ) from None

    def _score_covariance(self, codes: np.ndarray, count: int) -> np.ndarray:
        """Of the groups' sums of the first score, and then of the second."""
        data, inside = self._intention._data, codes >= 0
        at, weight, scores = np.flatnonzero(inside), data.weight[inside], self._scores[inside]
        columns = []
        for own in scores.T:
            means = np.bincount(codes[at], weight * own) / np.bincount(codes[at], weight)
            values = weight * (own - means[codes[at]])
            columns.append(sparse.csr_array((values, (at, codes[at])), (len(codes), count)))
        influence = sparse.hstack(columns, format="csr")
        if "cluster" in data.essentials:
            influence = cluster_sums(pd.factorize(data.essentials["cluster"])[0], influence)
        return (influence.T @ influence).toarray()

    def _ratios(self, groups: Groups) -> tuple[GroupEstimates, Ratio, np.ndarray]:
        """For the usable groups, their LATEs, and the covariance of all tops and then bottoms."""
        of_g = GroupEstimates.of(self._third._store, 1, groups).estimates
        with quietly():
            of_t = GroupEstimates.of(self._uptake._store, 1, groups)
        # Sums of the third fit, whose weights have the factor q, over the groups' plain sizes.
        mean_q = self._third._data.schema.mean_weight / self._uptake._data.schema.mean_weight
        factors = mean_q / of_t.estimates.sizes
        top, top_errors = factors * of_g.sums, np.outer(factors, factors) * of_g.covariance
        bottom, bottom_errors = of_t.estimates.averages()
        k, late = len(top), self._fit.curve.late
        data, labels = self._intention._data, np.array(groups.names())[of_t.usable]
        codes = indicators(data, groups, of_t.usable).values
        if self._fit.curve.is_perfect:
            bottom, bottom_errors = np.full(k, late.bottom), np.zeros((k, k))
        elif (idle := without_events(data, 1, codes, k)).any():
            warn_of_no_events(str(labels[idle][:5].tolist()), False)
        variances = np.append(top_errors.diagonal(), bottom_errors.diagonal()).clip(0)
        joint = rescaled(self._score_covariance(codes, k), variances)
        ratio = Ratio(late.offset, top, bottom, variances[:k], variances[k:], joint.diagonal(k))
        is_all = not groups.codes.any()
        if is_all and abs(ratio.point[0] - late.point) <= _SAME_AVERAGE * late.stderr:
            ratio = Ratio(*map(np.atleast_1d, vars(late).values()))  # the training rows
        # What the groups' errors share beyond their scores, such as bias, is kept.
        joint[:k, :k], joint[k:, k:] = top_errors, bottom_errors
        if (weak := ~(ratio.strength >= WEAK_F)).any():
            warn(
                f"The instrument is weak for {labels[weak][:5].tolist()}, with a first-stage F "
                f"down to {ratio.strength.min():.3g}. There, only the intervals and p-values of "
                "average() hold. Widen the groups or the subset."
            )
        return of_t, ratio, joint

    def _subset(self, chosen: np.ndarray) -> Ratio:
        _, ratio, _ = self._ratios(self._groups(None, chosen))
        return Ratio(*(float(np.ravel(own)[0]) for own in vars(ratio).values()))

    def average(self, by: Any = None, subset: Any = None, *, alpha: float = 0.05) -> Results:
        """Estimate the average effect on those whom the offer moves, in each group.

        Parameters
        ----------
        by, subset, alpha
            As in :meth:`Analysis.average`. Use only what was known before the offer.

        Returns
        -------
        DataFrame
            A row for each group, with Anderson and Rubin's test and interval. ``size`` counts its
            rows, ``uptake`` is the offer's effect on T there, and ``strength`` the first stage's F.
            ``share`` is its weight in the overall LATE, and ``extrapolated`` as for arms.
        """
        check_alpha(alpha)
        groups = self._groups(by, subset)
        found, ratio, _ = self._ratios(groups)
        table = limited(self._fit, ratio_table(ratio, pd.RangeIndex(len(ratio.top)), alpha))
        shares = found.estimates.sizes / found.estimates.wholes[0]
        overall = self._overall_uptake if subset is not None else ratio.bottom @ shares
        table = table.assign(
            uptake=ratio.bottom,
            strength=ratio.strength,
            share=ratio.bottom * shares / overall,
            extrapolated=found.estimates.extrapolated,
        )
        table = table.apply(lambda own: pd.Series(found.expand(own.to_numpy())))
        table.insert(6, "size", np.bincount(groups.codes[groups.codes >= 0]))
        return Results.of(table.set_axis(groups.labels), groups.texts)

    @cached_property
    def _overall_uptake(self) -> float:
        with quietly():
            return float(self._uptake.average()["point_estimate"].iloc[0])

    def differences(self, by: Any, subset: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Compare each group's average effect with the first group's.

        The errors are the delta method's, so the instrument must be strong in every group.

        Parameters
        ----------
        by, subset, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            A row for each later group, and "all equal" with the joint test's p-value alone.
        """
        check_alpha(alpha)
        groups = self._groups(by, subset)
        found, ratio, joint = self._ratios(groups)
        slopes = np.hstack([np.eye(len(ratio.top)), np.diag(ratio.offset - ratio.point)])
        slopes /= ratio.bottom[:, None]
        clusters = self._intention._data.essentials.get("cluster")
        count = groups.chosen.sum() if clusters is None else clusters[groups.chosen].nunique()
        covariance = slopes @ joint @ slopes.T
        return contrasts_table(ratio.point, covariance, groups, found.usable, count, alpha)

    def compliers(self, columns: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each column's mean among those whom the offer moves, beside everyone's.

        For a numeric treatment, rows count in proportion to how far they are moved.

        Parameters
        ----------
        columns : name or names of fitted columns, or values for each row, optional
            By default, all of X and W. Labels get a row for each level's share.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``point_estimate`` and its interval are for those who are moved, and ``everyone`` is the
            plain mean. The test is that the two are equal. ``everyone_std`` is the column's
            standard deviation. Missing values are left out.
        """
        check_alpha(alpha)
        return describe_compliers(self._uptake._store, columns, alpha)
