"""The questions of an analysis that judge predicted effects, rankings and policies."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._checks import benefit_sign, check_alpha, check_count
from .._inputs.tables import given_index
from .._warnings import recording
from ..kernels._base import Memo
from .allocation import Terms, read_costs, read_limit
from .averages import FEW_UNITS
from .calibration import calibration
from .columns import read_priority, read_subset
from .dataset import Dataset
from .labels import Results
from .leaks import Leaks
from .out_of_fold import OutOfFold
from .parts import Part
from .policy import policy, rule_value
from .ranking import ranking
from .report import Origin
from .results import for_each_arm
from .rules import read_rule
from .scores import ScoreStore

_BUDGETS = np.arange(1, 11) / 10


class TargetingMethods:
    def __init__(self, data: Dataset, store: ScoreStore, folds: int) -> None:
        self._data, self._store, self._folds, self._origin = data, store, folds, Origin()
        self._leaks, self._benchmarks = Leaks(data), Memo()

    @cached_property
    def _held_out(self) -> OutOfFold:
        self._data.in_memory("An out-of-fold effect")
        with recording(self._origin.warnings):
            return OutOfFold.of(self._data, self._folds, self._leaks.seen)

    def _part(self, subset: Any, name: str, store: ScoreStore | None = None) -> Part:
        return Part(store or self._store, read_subset(self._data, subset, self._leaks.vet), name)

    def _for_given_rows(self, values: np.ndarray, names: list[str]) -> pd.Series | pd.DataFrame:
        """Columns with these names; or if there is one name for several, with those of the arms."""
        kept, arms = (
            self._data.tables[0].kept,
            pd.Index(self._data.words.labels[1:], name="treatment"),
        )
        every = np.full((len(kept), values.shape[1]), np.nan)
        every[kept] = values
        columns = names if len(names) == values.shape[1] else arms
        return pd.DataFrame(every, given_index(self._data.arguments), columns).squeeze(axis=1)

    @property
    def effects(self) -> pd.Series | pd.DataFrame:
        """Each row's effect from a fit that never saw its outcome, kernel learning included.

        It is that of ``const_marginal_effect``. Training rows need a refit for each fold, which
        happens once. New rows get the fitted model's effects. Several arms give a column each. Rows
        of zero weight get NaN.
        """
        shown = self._for_given_rows(self._held_out.effects[:, : len(self._data.arms)], ["effect"])
        if len(self._held_out.by_model) > 1:  # as they will be read if the user passes them back
            self._leaks.handed_out["effects"] = self._data.values(shown, "effects").to_numpy()
        return shown

    def _own(self, part: Part, arm: int, sign: int = 1) -> OutOfFold:
        own = self._held_out[part.chosen]
        return OutOfFold(sign * part.rounded(own.by_model[:, :, [arm - 1]]), own.fold)

    def calibration(
        self, bins: int = 5, subset: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Check :attr:`effects` against the outcomes that they never saw.

        Parameters
        ----------
        bins : int, default 5
            Equal shares of the rows, from the lowest predicted effects up. Ties stay together.
        subset, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            "mean" is the average effect over the average prediction, and "slope" that of the effect
            on the prediction. Both are 1 if calibrated, and are tested against 0. Then comes each
            bin's average effect, beside its ``predicted`` one.
        """
        check_alpha(alpha)
        check_count(bins, "bins", 1)
        data, part = self._data, self._part(subset, "calibration")
        counts = np.bincount(data.essentials["arm"], part.chosen)
        if counts.all() and bins > (most := max(int(counts.min()) // FEW_UNITS, 1)):
            raise ValueError(f"bins={bins} leaves too few rows of an arm in each: use {most}.")
        return for_each_arm(
            data, lambda arm: calibration(part, arm, self._own(part, arm), bins, alpha)
        )

    def _priority(self, part: Part, value: Any, argument: str) -> OutOfFold:
        """If it is a column of :attr:`effects`, it keeps its folds."""
        data, handed_out = self._data, self._leaks.handed_out.get("effects")
        own: list[OutOfFold] = []

        def vet(column: pd.Series, _: str) -> None:
            if handed_out is not None and column.dtype.kind == "f":
                for arm, sign in product(data.arms, (1, -1)):
                    if np.array_equal(column, sign * handed_out[:, arm - 1]):
                        return own.append(self._own(part, arm, sign))
            return self._leaks.vet(column, argument)

        values = read_priority(data, value, argument, data.schema.covariates.allow_missing, vet)
        return own[0] if own else OutOfFold.given(values[part.chosen, None])

    def _ranking(
        self, priority: Any, against: Any, subset: Any, sign: int, as_curve: bool, alpha: float
    ) -> pd.DataFrame:
        check_alpha(alpha)
        self._data.in_memory("A ranking")
        part = self._part(subset, "ranking")
        first = None if priority is None else self._priority(part, priority, "priority")
        second = [] if against is None else [self._priority(part, against, "against")]

        def answer(arm: int) -> pd.DataFrame:
            priorities = [first or self._own(part, arm, sign), *second]
            return ranking(part, arm, priorities, sign, as_curve, alpha)

        return for_each_arm(self._data, answer)

    def ranking(
        self,
        priority: Any = None,
        against: Any = None,
        *,
        subset: Any = None,
        higher_is_better: bool = True,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Test whether the rows that rank first gain more than the average.

        TOC(q) is the average gain in the top share q, less the overall average. Rows count as they
        do in that average: by the variance of their dose, or by how far an offer moves them.

        Parameters
        ----------
        priority : name of a fitted column, or a number for each row, optional
            Higher goes first, and allowed missing values last. It must not have been fitted to
            these outcomes. By default, the gain by :attr:`effects`.
        against : like ``priority``, optional
            Give the first ranking's figures less this one's, with their paired errors.
        higher_is_better : bool, default True
            If False, a gain is a fall in the outcome.
        subset, alpha
            As in :meth:`average`. Rows are ranked within the subset.

        Returns
        -------
        DataFrame
            "autoc", the integral of TOC(q), and "qini", that of q TOC(q).
        """
        sign = benefit_sign(higher_is_better)
        return self._ranking(priority, against, subset, sign, False, alpha)

    def ranking_curves(
        self,
        priority: Any = None,
        against: Any = None,
        *,
        subset: Any = None,
        higher_is_better: bool = True,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the curves whose areas :meth:`ranking` gives, with pointwise intervals.

        Parameters
        ----------
        priority, against, subset, higher_is_better, alpha
            As in :meth:`ranking`.

        Returns
        -------
        DataFrame
            Indexed by ``curve``, "toc" or "qini", and by ``share``, in steps of 0.05.
        """
        sign = benefit_sign(higher_is_better)
        return self._ranking(priority, against, subset, sign, True, alpha)

    def _choices(self) -> tuple[ScoreStore, Any]:
        """The scores of what a policy assigns, and of what it then pays for in each row."""
        return self._store, 1.0

    def _expectations(self) -> tuple[OutOfFold, Any]:
        """The same two, as predicted out of fold."""
        return self._held_out, 1.0

    def policy(
        self,
        cost: Any = 0.0,
        budgets: Any = None,
        *,
        spend: Any = None,
        rule: Any = None,
        subset: Any = None,
        higher_is_better: bool = True,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the gain from treating as :meth:`KRRCate.recommend` does, or by your own rule.

        The recommendations go by :attr:`effects`. One policy chooses among all the arms, so the arm
        is no level of the index. Pass at most one of ``budgets``, ``spend`` and ``rule``.

        With an instrument, it chooses whom to make the offer to. The cost is then that of one unit
        of the treatment, and is paid only as far as the offer adds to it.

        Parameters
        ----------
        cost, higher_is_better
            As in :meth:`KRRCate.recommend`.
        budgets : float or list of float, optional
            The largest shares of the rows to treat. By default 0.1, 0.2, ..., 1.
        spend : float or list of float, optional
            Budgets in money for each row, as in :meth:`KRRCate.recommend`.
        rule : an arm for each row, one arm for all, or a fitted EconML policy tree, optional
            It may be given as ``by`` is. It must not have been fitted to these outcomes.
        subset, alpha
            As in :meth:`average`. The subset is then the whole population.

        Returns
        -------
        DataFrame
            The gain for each row of the population, net of costs unless they are in money. It is
            indexed by ``budget``, which is 1 for a rule, or by ``spend``; and by ``against``:
            treating "no one", or giving each arm to as many rows at "random". ``treated`` is the
            share that the policy treats, and ``spent`` what it uses of ``spend``.
        """
        check_alpha(alpha)
        data, sign = self._data, benefit_sign(higher_is_better)
        data.words.allow("policy")
        data.in_memory("A policy")
        if sum(own is not None for own in (budgets, spend, rule)) > 1:
            raise ValueError("budgets, spend and rule each say who is treated: pass only one.")
        name, given = ("budgets", budgets) if spend is None else ("spend", spend)
        listed = _BUDGETS if given is None else np.ravel(given).tolist()
        if not len(
            limits := np.unique(
                [read_limit(own, f"Each of {name}", spend is not None) for own in listed]
            )
        ):
            raise ValueError(f"{name} is empty: pass at least one value, or None.")
        store, paid = self._choices()
        part, by_row = self._part(subset, "policy", store), partial(data.values, argument="cost")
        costs = read_costs(cost, data.schema.treatment.labels, len(data), by_row)
        terms = Terms((costs * paid)[part.chosen], sign, spend is not None)
        if rule is None:
            held_out, taken = self._expectations()
            expected = replace(terms, costs=(costs * taken)[part.chosen])
            return Results.of(
                policy(part, held_out[part.chosen], expected, terms, limits, alpha), {}
            )
        arms = read_rule(data, rule, self._leaks)[part.chosen]
        return Results.of(rule_value(part, arms, terms, alpha), {})
