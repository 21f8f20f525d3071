"""The questions that a user asks of a fit and its rows."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import benefit_sign, check_alpha, check_choice
from ..kernels._base import once
from . import averages, sensitivity
from .averages import GroupEstimates
from .bounds import Exposure, bias_factor
from .columns import Groups, read_terms
from .given import fitted_names
from .labels import Results, arm_texts
from .means import means
from .projection import projection
from .report import Report, report
from .results import for_each_arm, limited
from .targeting import TargetingMethods
from .transport import transport
from .words import TARGETS

_USUAL_STRENGTH = 0.05  # EconML's default


class Analysis(TargetingMethods):
    """Who gains, whether the ranking is real, whom to treat, and how fragile it all is.

    Get one from any estimator's ``analyze``. It holds the rows, and the fit that it was made from.

    A question that makes no sense for the kind of study is refused with the reason.
    Each question returns a DataFrame with the columns ``point_estimate``, ``stderr``, ``zstat``,
    ``pvalue``, ``ci_lower`` and ``ci_upper``, whose intervals cover with the chance 1 - ``alpha``.
    Effects are against the baseline; with several arms, the arm is the index's first level.
    The index holds exact values, and is printed in words; the table's ``labelled()`` gives those.
    """

    def __repr__(self) -> str:
        effects = "; ".join(self._data.words.comparisons)
        return f"<{type(self).__name__} of {len(self._data):,} rows: {effects}>"

    def report(
        self,
        by: Any = None,
        cost: Any = 0.0,
        higher_is_better: bool = True,
        title: str | None = None,
    ) -> Report:
        """Write the study up on one page, for a reader who knows no causal inference.

        The page has the answer and what it assumes, who was compared, whether the effect varies,
        groups, the gain from targeting, and how fragile it all is. Intervals are at 95%. It lists
        the warnings of the fit, of ``analyze`` and of its own questions; those last are not raised.
        It needs the ``plot`` extra, and takes the refits of :attr:`effects`.

        Parameters
        ----------
        by : optional
            Groups, as in :meth:`average`. Choose them before you look at the effects.
        cost, higher_is_better
            As in :meth:`policy`.
        title : str, optional
            By default it names the treatment and the outcome.

        Returns
        -------
        Report
        """
        return report(self, by, cost, benefit_sign(higher_is_better) > 0, title)

    def _read(self, by: Any, subset: Any, target: str = "ate") -> Groups:
        label = self._data.words.average if target == "ate" else target
        return Groups.read(self._data, by, subset, label, self._leaks.vet)

    def _average(self, found: GroupEstimates, arm: int, *options: Any) -> pd.DataFrame:
        return averages.average(self._store.data, arm, found, *options)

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

        For a dose that is the slope, as ``slope_`` defines it. With an instrument it is the effect
        on those who are moved, with Anderson and Rubin's test and interval.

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
        check_choice(target, "target", TARGETS)
        check_choice(scale, "scale", ("difference", "ratio"))
        check_choice(population, "population", (True, False))
        self._data.words.allow(f"scale={scale!r}")
        groups, target = self._read(by, subset, target), self._data.words.target(target)

        def answer(arm: int) -> pd.DataFrame:
            found = GroupEstimates.of(
                self._store, arm, groups, target, population, scale == "ratio"
            )
            return self._average(found, arm, target, scale, alpha)

        return for_each_arm(self._data, answer, groups.texts)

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
        self._data.words.allow("means")
        groups = self._read(by, subset)
        table = means(self._store, groups, alpha)
        texts = {"treatment": arm_texts(self._data.schema)} | groups.texts
        return Results.of(table.droplevel(1) if by is None else table, texts)

    @property
    def scores(self) -> pd.Series | pd.DataFrame:
        """Each row's doubly robust score: a noisy but debiased measure of its effect.

        Their weighted mean over any group is its :meth:`average`. Take errors from there too, as
        the scores' own spread omits the allowance for bias. The layout is that of :attr:`effects`.

        For a dose or an instrument there are two columns, ``top`` and ``bottom``, and a group's
        average is the ratio of their weighted sums.
        """
        data, scored = self._data, self._store.data
        data.in_memory("Each row's score")
        found = [averages.row_scores(self._store, arm) for arm in data.arms]
        self._leaks.handed_out["scores"] = tops = np.column_stack([own.scores for own in found])
        if data.amounts is None:
            return self._for_given_rows(tops, ["score"])
        factors = scored.per * scored.given_weight / data.given_weight
        both = np.column_stack([tops, found[0].bottoms]) * factors[:, None]
        return self._for_given_rows(both, ["top", "bottom"])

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
        groups = self._read(by, subset)
        return for_each_arm(
            self._data, lambda arm: averages.differences(self._store, arm, groups, alpha)
        )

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
        part, allow_missing = (
            self._part(subset, "projection"),
            self._data.schema.covariates.allow_missing,
        )
        terms = read_terms(self._data, columns, part.chosen, allow_missing, self._leaks.vet)
        return for_each_arm(self._data, partial(projection, part, terms=terms, alpha=alpha))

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
        check_choice(population, "population", (True, False))
        self._data.words.allow("transport")
        return for_each_arm(
            self._data, lambda arm: transport(self._store, arm, {"X": X, "W": W}, population, alpha)
        )

    def _exposure(self, arm: int, groups: Groups) -> Exposure:
        return sensitivity.exposure(self._store.data, GroupEstimates.of(self._store, arm, groups))

    def _benchmark(self, arm: int, benchmark: Any) -> tuple[float, float]:
        names = fitted_names(self._data, benchmark, "benchmark")

        def without() -> list[np.ndarray]:
            short = sensitivity.scores_without(self._data, names)
            return [sensitivity.mean_squares(short, k) for k in self._data.arms]

        short = once(self._benchmarks, frozenset(names), without)[arm - 1]
        return sensitivity.strength_between(short, sensitivity.mean_squares(self._store, arm))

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
            Its share in the mean square of the weights that would balance the arms; or in a dose's
            residual variance.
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
        self._data.words.allow("sensitivity")
        bias_factor(c_y, c_t, rho)
        if benchmark is not None and (c_y, c_t) != (_USUAL_STRENGTH,) * 2:
            raise ValueError("benchmark sets c_y and c_t itself: pass it or them, not both.")
        groups = self._read(by, subset)

        def answer(arm: int) -> pd.DataFrame:
            shares = (c_y, c_t) if benchmark is None else self._benchmark(arm, benchmark)
            table = self._exposure(arm, groups).table(groups.labels, *shares, rho, alpha)
            return limited(table, self._data.bound)

        return for_each_arm(self._data, answer, groups.texts)
