"""The questions that a user asks of a fit and its rows."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._analysis import averages, sensitivity
from .._analysis.averages import GroupEstimates
from .._analysis.bounds import Exposure, bias_factor
from .._analysis.columns import Groups, read_terms
from .._analysis.dataset import Dataset
from .._analysis.given import fitted_names
from .._analysis.labels import Results, arm_texts
from .._analysis.means import means
from .._analysis.projection import projection
from .._analysis.recognition import has_training_totals
from .._analysis.results import for_each_arm, limited
from .._analysis.scores import TARGETS, ScoreStore
from .._analysis.transport import transport
from .._warnings import quietly
from . import reports
from .checks import check_choice
from .effects import check_alpha
from .targeting import TargetingMethods

_USUAL_STRENGTH = 0.05  # EconML's default
_SAME_AVERAGE = 1e-4  # in standard errors: what rounding can do to the fit's own average


class Analysis(TargetingMethods):
    """Who gains, whether the ranking is real, whom to treat, and how fragile it all is.

    Get one from :meth:`KRRCate.analyze`. It holds the rows, and the fit that it was made from.

    Each method returns a DataFrame with the columns ``point_estimate``, ``stderr``, ``zstat``,
    ``pvalue``, ``ci_lower`` and ``ci_upper``, whose intervals cover with the chance 1 - ``alpha``.
    Effects are against the baseline; with several arms, the arm is the index's first level.
    The index holds exact values, and is printed in words; the table's ``labelled()`` gives those.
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

    def _read(self, by: Any, subset: Any, whole_label: str = "ate") -> Groups:
        return Groups.read(self._data, by, subset, whole_label, self._leaks.vet)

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
        by : anything that pandas groups by, optional
            Names of columns, values for each row, a ``pd.Grouper``, a mapping or function of the
            index, a function of the table of X and W, or a list of these. A number with over 10
            values, or over 25 whole ones or dates, is cut at its quartiles.
        subset : True or False for each row, given as ``by`` is, optional
            The rows to average over. The others still inform the nuisances.
        target : {"ate", "att", "atc", "overlap"}, default "ate"
            All rows, the arm's, the baseline's, or all weighted by e (1 - e), for the chance e of
            the arm when it or the baseline is given.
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
        data, groups = self._data, self._read(by, subset, target)
        options = ({} if population else {"population": False}) | (
            {"with_baseline": True} if scale == "ratio" else {}
        )
        return for_each_arm(
            data,
            lambda arm: averages.average(
                data, arm, self._groups(arm, groups, target, **options), target, scale, alpha
            ),
            groups.texts,
        )

    def means(self, by: Any = None, subset: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each group's mean outcome, had all its rows been given each arm.

        Parameters
        ----------
        by, subset, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            Indexed by the arm, baseline included, and by any group. Each arm's mean less the
            baseline's is its :meth:`average`, which is the test of that gap.
        """
        check_alpha(alpha)
        groups = self._read(by, subset)
        table = means(self._store, groups, alpha)
        texts = {"treatment": arm_texts(self._data.schema)} | groups.texts
        return Results.of(table.droplevel(1) if by is None else table, texts)

    @property
    def scores(self) -> pd.Series | pd.DataFrame:
        """Each row's doubly robust score: a noisy but debiased measure of its effect.

        Their weighted mean over any group is its :meth:`average`. Take errors from there too, as
        the scores' own spread omits the allowance for bias. The layout is that of :attr:`effects`.
        """
        data, columns = self._data, []
        data.in_memory("Each row's score")
        for arm in data.arms:
            own = self._store.by_row(self._store.get(arm)).scores
            with quietly():
                whole = GroupEstimates.of(self._store, arm, self._read(None, None)).effects()[0]
            columns.append(own + whole - np.average(own, weights=data.weight))
        self._leaks.handed_out["scores"] = np.column_stack(columns)
        return self._for_given_rows(np.column_stack(columns), "score")

    def differences(self, by: Any, subset: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Compare each group's average effect with the first group's.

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
        groups = self._read(by, subset)
        answer = partial(averages.differences, self._store, groups=groups, alpha=alpha)
        return for_each_arm(self._data, answer)

    def projection(self, columns: Any, subset: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the effect's best linear projection, whether or not the effect is linear.

        Parameters
        ----------
        columns : name or names of fitted columns, or values for each row
            Labels get a term for each level but the first. With ``allow_missing``, a missing
            number counts as the column's mean, and gets a term of its own.
        subset, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            "intercept", and then the slopes in the columns' own units.
        """
        check_alpha(alpha)
        part, allow_missing = (
            self._part(subset, "projection"),
            self._data.schema.covariates.allow_missing,
        )
        terms = read_terms(self._data, columns, part.chosen, allow_missing, self._leaks.vet)
        answer = partial(projection, part, terms=terms, alpha=alpha)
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

    def _exposure(self, arm: int, groups: Groups) -> Exposure:
        return sensitivity.exposure(self._data, self._groups(arm, groups))

    def _benchmark(self, arm: int, benchmark: Any) -> tuple[float, float]:
        names = fitted_names(self._data, benchmark, "benchmark")
        if (key := frozenset(names)) not in self._benchmarks:
            self._benchmarks[key] = sensitivity.refit_without(self._data, names)
        whole = self._groups(arm, self._read(None, None))
        return sensitivity.benchmark_strength(self._benchmarks[key][arm - 1], whole)

    def sensitivity(
        self,
        c_y: float = _USUAL_STRENGTH,
        c_t: float = _USUAL_STRENGTH,
        rho: float = 1.0,
        benchmark: Any = None,
        by: Any = None,
        subset: Any = None,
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
            Take c_y and c_t to be what these columns add together, over all rows. It refits
            without them, once.
        by, subset, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            ``bound_lower`` and ``bound_upper`` allow for the bias; the interval and the test, for
            the bounds' noise too. ``robustness_value`` is the c_y = c_t at which a bound reaches
            zero, with rho = 1, and ``robustness_value_ci`` that at which the interval does. The
            bias is ``bias_scale`` times abs(rho) sqrt(c_y c_t / (1 - c_t)).
        """
        check_alpha(alpha)
        bias_factor(c_y, c_t, rho)
        if benchmark is not None and (c_y, c_t) != (_USUAL_STRENGTH,) * 2:
            raise ValueError("benchmark sets c_y and c_t itself: pass it or them, not both.")
        groups = self._read(by, subset)

        def answer(arm: int) -> pd.DataFrame:
            shares = (c_y, c_t) if benchmark is None else self._benchmark(arm, benchmark)
            table = self._exposure(arm, groups).table(groups.labels, *shares, rho, alpha)
            return limited(self._data, table)

        return for_each_arm(self._data, answer, groups.texts)
