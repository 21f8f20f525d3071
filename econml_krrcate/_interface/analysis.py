"""The questions that a user asks of a fit and its rows."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._analysis import averages, sensitivity, targeting
from .._analysis.allocation import check_budget, read_costs
from .._analysis.averages import GroupEstimates
from .._analysis.columns import Groups, read_priority, read_terms
from .._analysis.dataset import Dataset
from .._analysis.given import fitted_names
from .._analysis.out_of_fold import OutOfFold, has_training_totals
from .._analysis.results import for_each_arm
from .._analysis.scores import TARGETS, ScoreStore
from .._analysis.transport import transport
from . import reports
from .effects import check_alpha

_USUAL_STRENGTH = 0.05  # EconML's default
_BUDGETS = np.arange(1, 11) / 10
_SAME_AVERAGE = 1e-4  # in standard errors: what rounding can do to the fit's own average


def check_count(value: Any, argument: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number, {least} or more, not {value!r}.")


def check_choice(value: Any, argument: str, choices: tuple[Any, ...]) -> None:
    if not np.isscalar(value) or value not in choices:
        raise ValueError(f"{argument} must be one of {list(choices)}, not {value!r}.")


class Analysis:
    """Who gains, whether the ranking is real, whom to treat, and how fragile it all is.

    Get one from :meth:`KRRCate.analyze`. It holds the rows, and the fit that it was made from.

    Each method returns a DataFrame with the columns ``point_estimate``, ``stderr``, ``zstat``,
    ``pvalue``, ``ci_lower`` and ``ci_upper``, whose intervals cover with the chance 1 - ``alpha``.
    Effects are against the baseline; with several arms, the arm is the index's first level.
    """

    __module__ = "econml_krrcate"

    def __init__(self, data: Dataset, folds: int) -> None:
        self._data, self._folds, self._store = data, folds, ScoreStore(data)
        self._benchmarks: dict[frozenset[Hashable], list[tuple[float, float]]] = {}

    def __repr__(self) -> str:
        baseline, *others = self._data.schema.treatment.labels
        return f"<Analysis of {len(self._data):,} rows: {others} against {baseline!r}>"

    def _fitted_average(self, target: str) -> list[tuple[float, float] | None]:
        """By arm, the fit's own average and its error, if these may be the training rows."""
        fit = self._data.fit
        if target == "overlap" or not has_training_totals(self._data):
            return [None] * len(self._data.arms)
        values, stderrs = reports.average_values(fit, target), reports.average_stderrs(fit, target)
        return list(zip(values, stderrs, strict=True))

    def _groups(
        self, arm: int, groups: Groups, target: str = "ate", **options: Any
    ) -> GroupEstimates:
        """If the one group is the training rows, its error is the fit's, bootstrapped or not."""
        found = GroupEstimates.of(self._store, arm, groups, target, **options)
        if options or groups.codes.any() or not (own := self._fitted_average(target)[arm - 1]):
            return found
        is_same = abs(found.effects()[0][0] - own[0]) <= _SAME_AVERAGE * own[1]
        return found.with_stderr(own[1]) if is_same else found

    def average(
        self,
        by: Any = None,
        subset: Any = None,
        target: str = "ate",
        scale: str = "difference",
        population: bool = True,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the debiased average effect in each group.

        Parameters
        ----------
        by : name or names of fitted columns, or values for each row, optional
            A number with over 10 values, or over 25 whole ones, is cut at its quartiles.
        subset : name of a fitted 0/1 column, or True or False for each row, optional
            The rows to average over. The others still inform the nuisances.
        target : {"ate", "att", "atc", "overlap"}, default "ate"
            All rows, the arm's, the baseline's, or all weighted by e (1 - e) for the propensity e.
        scale : {"difference", "ratio"}, default "difference"
            A ratio is the mean outcome under the arm over that under the baseline. Its interval is
            Fieller's, and its test is of 1.
        population : bool, default True
            If False, the errors are for these very rows, not the population that they came from.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            A row for each group, sorted. ``size`` counts its rows, ``share`` is its weight in the
            overall average, and ``extrapolated`` its share with no counterpart in the other arm.
        """
        check_alpha(alpha)
        check_choice(target, "target", TARGETS)
        check_choice(scale, "scale", ("difference", "ratio"))
        check_choice(population, "population", (True, False))
        data, groups = self._data, Groups.read(self._data, by, subset, target)
        options = ({} if population else {"population": False}) | (
            {"with_baseline": True} if scale == "ratio" else {}
        )
        return for_each_arm(
            data,
            lambda arm: averages.average(
                data, arm, self._groups(arm, groups, target, **options), target, scale, alpha
            ),
        )

    def differences(self, by: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Compare each group's average effect with the first group's.

        Parameters
        ----------
        by, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            A row for each later group, and "all equal" with the joint test's p-value alone.
        """
        check_alpha(alpha)
        groups = Groups.read(self._data, by, None, "ate")
        answer = partial(averages.differences, self._store, groups=groups, alpha=alpha)
        return for_each_arm(self._data, answer)

    def projection(self, columns: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the effect's best linear projection, whether or not the effect is linear.

        Parameters
        ----------
        columns : name or names of fitted columns, or values for each row
            Labels get a term for each level but the first.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            "intercept", and then the slopes in the columns' own units.
        """
        check_alpha(alpha)
        terms = read_terms(self._data, columns)
        answer = partial(averages.projection, self._store, terms=terms, alpha=alpha)
        return for_each_arm(self._data, answer)

    def transport(
        self, X: Any, W: Any = None, *, population: bool = True, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the debiased average effect in another population.

        It assumes that rows with the same X and W have the same effect in both.

        Parameters
        ----------
        X, W : tables of m rows
            A sample of that population, with whichever the model was fitted with.
        population, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            One row, with ``size`` and ``extrapolated``.
        """
        check_alpha(alpha)
        check_choice(population, "population", (True, False))
        rows = {"X": X, "W": W}
        return for_each_arm(
            self._data, lambda arm: transport(self._store, arm, rows, population, alpha)
        )

    @cached_property
    def _held_out(self) -> OutOfFold:
        return OutOfFold.of(self._data, self._folds)

    @property
    def effects(self) -> pd.Series | pd.DataFrame:
        """Each row's effect from a fit that never saw its outcome, kernel learning included.

        Training rows need a refit for each fold, which happens once. New rows get the fitted
        model's effects. Several arms give a column each. Rows of zero weight get NaN.
        """
        data, found = self._data, self._held_out.effects
        kept = data.tables[0].kept
        effects = np.full((len(kept), found.shape[1]), np.nan)
        effects[kept] = data.schema.outcome.limit(found)
        indexed = (v for v in data.arguments.values() if isinstance(v, pd.Series | pd.DataFrame))
        arms = pd.Index(data.schema.treatment.labels[1:], name="treatment")
        table = pd.DataFrame(effects, next((own.index for own in indexed), None), arms)
        return table if len(arms) > 1 else table.iloc[:, 0].rename("effect")

    def calibration(self, bins: int = 5, *, alpha: float = 0.05) -> pd.DataFrame:
        """Check :attr:`effects` against the outcomes that they never saw.

        Parameters
        ----------
        bins : int, default 5
            Equal shares of the rows, from the lowest predicted effects up. Ties stay together.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            "mean" is the average effect over the average prediction, and "slope" that of the effect
            on the prediction. Both are 1 if calibrated, and are tested against 0. Then comes each
            bin's average effect, beside its ``predicted`` one.
        """
        check_alpha(alpha)
        check_count(bins, "bins", 1)
        if bins > (most := max(self._data.schema.arm_count.min() // averages.FEW_UNITS, 1)):
            raise ValueError(f"bins={bins} leaves too few rows of an arm in each: use {most}.")
        return for_each_arm(
            self._data,
            lambda arm: targeting.calibration(self._store, arm, self._own(arm), bins, alpha),
        )

    def _own(self, arm: int) -> OutOfFold:
        return targeting.of_arm(self._data, self._held_out, arm)

    def _ranking(self, priority: Any, as_curve: bool, alpha: float) -> pd.DataFrame:
        check_alpha(alpha)
        data, given = self._data, None
        data.in_memory("A ranking")
        if priority is not None:
            given = OutOfFold(
                read_priority(data, priority, "priority", False)[None, :, None],
                np.zeros(len(data), int),
            )
        return for_each_arm(
            data,
            lambda arm: targeting.ranking(
                self._store, arm, given or self._own(arm), as_curve, alpha
            ),
        )

    def ranking(self, priority: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Test whether the rows that rank first gain more than the average.

        TOC(q) is the average effect in the top share q, less the overall average.

        Parameters
        ----------
        priority : name of a fitted column, or a number for each row, optional
            Higher goes first. It must not have been fitted to these outcomes. By default,
            :attr:`effects`.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            "autoc", the integral of TOC(q), and "qini", that of q TOC(q).
        """
        return self._ranking(priority, False, alpha)

    def ranking_curves(self, priority: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the curves whose areas :meth:`ranking` gives, with pointwise intervals.

        Parameters
        ----------
        priority, alpha
            As in :meth:`ranking`.

        Returns
        -------
        DataFrame
            Indexed by ``curve``, "toc" or "qini", and by ``share``, in steps of 0.05.
        """
        return self._ranking(priority, True, alpha)

    def policy(self, cost: Any = 0.0, budgets: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the gain from treating as :meth:`KRRCate.recommend` does, by :attr:`effects`.

        Higher outcomes count as better. One policy chooses among all the arms, so the arm is no
        level of the index.

        Parameters
        ----------
        cost
            As in :meth:`KRRCate.recommend`.
        budgets : float or list of float, optional
            The largest shares of the rows to treat. By default 0.1, 0.2, ..., 1.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The gain net of costs, for each row of the population. It is indexed by ``budget``, and
            by ``against``: treating "no one", or giving each arm to as many rows at "random".
            ``treated`` is the share that the policy treats.
        """
        check_alpha(alpha)
        data, listed = self._data, _BUDGETS if budgets is None else np.ravel(budgets).tolist()
        data.in_memory("A policy")
        if not len(shares := np.unique([check_budget(own, "Each of budgets") for own in listed])):
            raise ValueError("budgets is empty: pass at least one share, or None.")
        by_row = partial(data.values, argument="cost")
        costs = read_costs(cost, data.schema.treatment.labels, len(data), by_row)
        return targeting.policy(self._store, self._held_out, costs, shares, alpha)

    def _benchmark(self, arm: int, benchmark: Any) -> tuple[float, float]:
        names = fitted_names(self._data, benchmark, "benchmark")
        if (key := frozenset(names)) not in self._benchmarks:
            self._benchmarks[key] = sensitivity.refit_without(self._data, names)
        whole = self._groups(arm, Groups.read(self._data, None, None, "ate"))
        return sensitivity.benchmark_strength(self._benchmarks[key][arm - 1], whole)

    def sensitivity(
        self,
        c_y: float = _USUAL_STRENGTH,
        c_t: float = _USUAL_STRENGTH,
        rho: float = 1.0,
        benchmark: Any = None,
        by: Any = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Bound the average effect under a confounder that is missing from X and W.

        Parameters
        ----------
        c_y : float, default 0.05
            The share of the outcome's residual variance that it explains.
        c_t : float, default 0.05
            Its share in the mean square of the weights that would balance the arms.
        rho : float, default 1.0
            The correlation between those two parts; 1 or -1 is the worst case.
        benchmark : name or names of fitted columns, optional
            Take c_y and c_t to be what these columns add together. It refits without them, once.
        by, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            ``bound_lower`` and ``bound_upper`` allow for the bias; the interval and the test, for
            the noise too. ``robustness_value`` is the c_y = c_t at which a bound reaches zero, with
            rho = 1, and ``robustness_value_ci`` that at which the interval does. The bias is
            ``bias_scale`` times abs(rho) sqrt(c_y c_t / (1 - c_t)).
        """
        check_alpha(alpha)
        sensitivity.bias_factor(c_y, c_t, rho)
        if benchmark is not None and (c_y, c_t) != (_USUAL_STRENGTH,) * 2:
            raise ValueError("benchmark sets c_y and c_t itself: pass it or them, not both.")
        groups = Groups.read(self._data, by, None, "ate")

        def answer(arm: int) -> pd.DataFrame:
            shares = (c_y, c_t) if benchmark is None else self._benchmark(arm, benchmark)
            found = self._groups(arm, groups)
            return sensitivity.sensitivity(self._data, found, (*shares, rho), alpha)

        return for_each_arm(self._data, answer)
