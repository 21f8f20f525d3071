"""The estimator's methods for what follows a fit: analysis, recommendation and sensitivity."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from econml.utilities import Summary
from scipy.stats import norm

from .._analysis.allocation import Steps, Terms, check_budget, check_spend, read_costs
from .._analysis.bounds import Exposure, bias_factor
from .._analysis.dataset import Dataset
from .._inputs.tables import as_frame, check_rows_agree
from . import reports
from .analysis import Analysis
from .checks import benefit_sign, check_choice, check_count
from .display import TextSummary, describe_comparison
from .effects import EffectMethods, check_alpha


def _snapshot(value: Any) -> Any:
    """An analysis reads its rows again later, by when the user may have changed them."""
    return value.copy() if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


class DecisionMethods(EffectMethods):
    def analyze(
        self,
        Y: Any,
        T: Any,
        *,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        propensity: Any = None,
        folds: int = 5,
    ) -> Analysis:
        """Take rows again, for group averages, checks of the ranking, policies and sensitivity.

        Parameters
        ----------
        Y, T, X, W, sample_weight, groups, propensity
            As in :meth:`fit`: the training rows, which it recognises, or new ones.
        folds : int, default 5
            The refits that out-of-fold effects of the training rows take, when first needed.

        Returns
        -------
        Analysis
        """
        reports.uncertainties(self._fit)
        check_count(folds, "folds", 2)
        arguments = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight}
        arguments |= {"groups": groups, "propensity": propensity}
        arguments = {name: _snapshot(value) for name, value in arguments.items()}
        params = self.get_params(deep=False)  # type: ignore[attr-defined]
        return Analysis(Dataset.read(self._fit, params, arguments), folds)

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
        labels, query = self._fit.schema.treatment.labels, self._query(X)

        def by_row(value: Any) -> pd.DataFrame:
            frame = as_frame(value, "cost")
            check_rows_agree({"X": X, "cost": value}, {"X": query, "cost": frame})
            return frame

        if budget is not None and spend is not None:
            raise ValueError("budget and spend each limit who is treated: pass only one.")
        limit = 1.0 if budget is None else check_budget(budget, "budget")
        limit = limit if spend is None else check_spend(spend, "spend")
        costs = read_costs(cost, labels, len(query), by_row)
        terms = Terms(costs, benefit_sign(higher_is_better), spend is not None)
        steps = Steps.of(terms.gains(query.effects()), terms.prices)
        return pd.Series(labels).to_numpy()[steps.arms_within(limit)]

    def _check_null(self, null: Any) -> None:
        """EconML's DRLearner takes the arm first, where its DML and we take the null."""
        labels = self._fit.schema.treatment.labels
        is_number = isinstance(null, Real) and not isinstance(null, bool)
        if not is_number and np.isscalar(null) and null in labels:
            raise ValueError(
                f"null_hypothesis is the effect to test, but {null!r} is an arm: pass T={null!r}."
            )
        if not (
            is_number or np.shape(null) == () == getattr(null, "shape", None)
        ) or not np.isfinite(null):
            raise ValueError(f"null_hypothesis must be a finite number, not {null!r}.")

    def _exposure(self, T: Any, alpha: float, interval_type: str) -> tuple[Exposure, float]:
        """The arm's exposure, and the standard errors by which the interval reaches out."""
        check_alpha(alpha)
        check_choice(interval_type, "interval_type", ("ci", "theta"))
        fit, (baseline, *others) = self._fit, self._fit.schema.treatment.labels
        if T is not None or len(others) > 1:
            check_choice(
                T, f"T=, the arm to compare with {baseline!r}, passed by name,", tuple(others)
            )
        k = 0 if T is None else others.index(T)
        own = reports.uncertainties(fit)[k]
        if np.isnan(own.squared_weights):
            raise AttributeError(
                "This model was saved by a release that kept no measure of sensitivity: refit it, "
                "or use analyze(...).sensitivity()."
            )
        self._warn_once(reports.extrapolation_message(fit, k + 1, "ate"))
        unit, weights = fit.schema.outcome.scale, fit.schema.arm_weight
        in_pair = weights[[0, k + 1]].sum() / weights.sum()
        with_scale, of_scale = (0.0, 0.0) if own.scale_noise is None else own.scale_noise
        exposure = Exposure(
            reports.average_values(fit, "ate")[k],
            reports.average_stderrs(fit, "ate")[k] ** 2,
            np.sqrt(in_pair * own.mean_noise * own.squared_weights) * unit,
            with_scale * unit,
            of_scale,
        )
        return exposure, norm.isf(alpha / 2) * (interval_type == "ci")

    def sensitivity_interval(
        self,
        alpha: float = 0.05,
        c_y: float = 0.05,
        c_t: float = 0.05,
        rho: float = 1.0,
        interval_type: str = "ci",
        *,
        T: Any = None,
    ) -> tuple[float, float]:
        """Bound ``ate_`` under a hidden confounder, as EconML's DML does.

        Parameters
        ----------
        alpha, c_y, c_t, rho
            As in :meth:`Analysis.sensitivity`.
        interval_type : {"ci", "theta"}, default "ci"
            "theta" allows for the bias alone, and "ci" for the noise too.
        T : label, optional
            With several arms, the one to compare with the baseline.

        Returns
        -------
        lower, upper : float
        """
        exposure, z = self._exposure(T, alpha, interval_type)
        factor, limit = bias_factor(c_y, c_t, rho), self._fit.schema.outcome.limit
        return float(limit(exposure.end(factor, z, -1))), float(limit(exposure.end(factor, z, 1)))

    def robustness_value(
        self,
        null_hypothesis: float = 0,
        alpha: float = 0.05,
        interval_type: str = "ci",
        *,
        T: Any = None,
    ) -> float:
        """Return the least c_y = c_t at which :meth:`sensitivity_interval` holds the null.

        Parameters
        ----------
        null_hypothesis : float, default 0
        alpha, interval_type, T
            As in :meth:`sensitivity_interval`.

        Returns
        -------
        float
        """
        self._check_null(null_hypothesis)
        exposure, z = self._exposure(T, alpha, interval_type)
        return float(exposure.robustness(null_hypothesis, z))

    def sensitivity_summary(
        self,
        null_hypothesis: float = 0,
        alpha: float = 0.05,
        c_y: float = 0.05,
        c_t: float = 0.05,
        rho: float = 1.0,
        decimals: int = 3,
        *,
        T: Any = None,
    ) -> Summary:
        """Report :meth:`sensitivity_interval` and :meth:`robustness_value`, in EconML's tables.

        Parameters
        ----------
        null_hypothesis, alpha, c_y, c_t, rho, T
            As in those methods.
        decimals : int, default 3

        Returns
        -------
        Summary
        """
        self._check_null(null_hypothesis)
        kinds, schema, report = ("theta", "ci"), self._fit.schema, TextSummary()
        theta, ci = (self.sensitivity_interval(alpha, c_y, c_t, rho, own, T=T) for own in kinds)
        ends = [ci[0], theta[0], self._exposure(T, alpha, "ci")[0].point, theta[1], ci[1]]
        report.add_table(
            np.round([ends], reports.enough_decimals(self._fit, decimals)),
            ["CI Lower", "Theta Lower", "Theta", "Theta Upper", "CI Upper"],
            [],
            f"Sensitivity Analysis Summary for c_y={c_y}, c_t={c_t}, rho={rho}",
        )
        values = [self.robustness_value(null_hypothesis, alpha, own, T=T) for own in kinds]
        report.add_table(
            np.round([values], decimals),
            ["Robustness Value (Theta)", "Robustness Value (CI)"],
            [],
            f"Robustness Values for null_hypothesis={null_hypothesis}",
        )
        labels = schema.treatment.labels
        signs = schema.treatment.signs(labels[0], labels[1] if T is None else T, 1)
        report.add_extra_txt(describe_comparison(schema, signs))
        return report
