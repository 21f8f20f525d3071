"""The calls of every estimator whose treatment has arms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.allocation import Steps, Terms, read_costs, read_limit
from ..._checks import benefit_sign
from ..._inputs.tables import Table, as_frame, check_rows_agree
from ..._model.prediction import read_rows
from .overlap import Overlap, overlap
from .sensitivity import SensitivityMethods


@dataclass(kw_only=True, repr=False, eq=False)
class OfArms(SensitivityMethods):
    """Its kind is ``Arms``, or a subclass."""

    discrete_treatment = True

    def _average(self, name: str) -> Any:
        kind = self._kind
        self._warn([own for arm in kind.arms for own in kind.doubts_of(arm, name)])
        return self._by_effect([kind.average(arm, name).point for arm in kind.arms])

    def _stderr(self, name: str) -> Any:
        self._fit.model.require_errors()
        return self._by_effect([self._kind.average(arm, name).stderr for arm in self._kind.arms])

    @property
    def ate_(self) -> float | pd.Series:
        """Debiased average effect over all rows: a float, or for several arms a Series by arm."""
        return self._average("ate")

    @property
    def att_(self) -> float | pd.Series:
        """Debiased average effect over the treated; ``att_[k]`` averages over arm k's rows."""
        return self._average("att")

    @property
    def atc_(self) -> float | pd.Series:
        """Debiased average effect over the baseline's rows."""
        return self._average("atc")

    @property
    def ate_stderr_(self) -> float | pd.Series:
        """Standard error of ``ate_``, for the population that the rows came from."""
        return self._stderr("ate")

    @property
    def att_stderr_(self) -> float | pd.Series:
        """Standard error of ``att_``."""
        return self._stderr("att")

    @property
    def atc_stderr_(self) -> float | pd.Series:
        """Standard error of ``atc_``."""
        return self._stderr("atc")

    @property
    def overlap_(self) -> Overlap:
        """Extrapolation, effective sample sizes and balance: see :class:`Overlap`."""
        return overlap(self._fit)

    def predict_outcomes(self, X: Any = None, W: Any = None) -> np.ndarray:
        """Predict the outcome under each arm, by stage one.

        Differences between the columns are noisier than :meth:`effect`, which smooths them.

        Parameters
        ----------
        X, W : tables of m rows
            Whichever the model was fitted with.

        Returns
        -------
        ndarray of shape (m, arms)
            A column per arm, in the order of ``categories_``.
        """
        rows = read_rows(self._fit.schema.covariates, {"X": X, "W": W})
        return self._kind.outcomes(rows, self.n_jobs)

    def _score(self, arguments: dict[str, Any]) -> float:
        kind, schema = self._kind, self._fit.schema
        table = Table.of(arguments)
        rows = read_rows(schema.covariates, {name: arguments[name] for name in "XW"})
        rows = np.broadcast_to(rows, (len(table.kept), rows.shape[1]))[table.kept]
        outcomes = kind.outcomes(rows, self.n_jobs)
        outcomes[np.arange(len(rows)), schema.treatment.codes(table.t)] = schema.outcome.values(
            table.y
        )
        errors = kind.effects(rows, self.n_jobs) - (outcomes[:, 1:] - outcomes[:, :1])
        return float(np.average((errors**2).mean(axis=1), weights=table.weight))

    def recommend(
        self,
        X: Any = None,
        cost: Any = 0.0,
        budget: float | None = None,
        *,
        spend: float | None = None,
        higher_is_better: bool = True,
    ) -> np.ndarray:
        """Choose each row's arm: the one whose effect most exceeds its cost, or else the baseline.

        Parameters
        ----------
        X : table of m rows
        cost : number, m numbers, or one of either for each arm, default 0
            What an arm costs over the baseline, in the outcome's units, or with ``spend`` in money.
            Several are named after the labels, or are in the order of ``categories_[1:]``.
        budget : float, optional
            The largest share of the rows to treat. The largest net gains go first, and in a tie the
            earlier rows.
        spend : float, optional
            In place of ``budget``, the most to spend for each row, treated or not. It buys the
            largest sum of effects, in the order of gain for each unit of cost.
        higher_is_better : bool, default True
            If False, a gain is a fall in the outcome.

        Returns
        -------
        ndarray of shape (m,)
            Labels of the treatment.
        """
        labels, effects = self._kind.words.labels, self._kind.predictions(X, self.n_jobs)

        def by_row(value: Any) -> pd.DataFrame:
            frame = as_frame(value, "cost")
            check_rows_agree({"X": X, "cost": value}, {"X": effects, "cost": frame})
            return frame

        if budget is not None and spend is not None:
            raise ValueError("budget and spend each limit who is treated: pass only one.")
        limit = 1.0 if budget is None else read_limit(budget, "budget", False)
        limit = limit if spend is None else read_limit(spend, "spend", True)
        costs = read_costs(cost, labels, len(effects), by_row)
        terms = Terms(costs, benefit_sign(higher_is_better), spend is not None)
        steps = Steps.of(terms.gains(effects), terms.prices)
        return pd.Series(labels).to_numpy()[steps.arms_within(limit)]
