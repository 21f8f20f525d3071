"""Answer DoWhy's questions from a fitted KRRCate."""

from __future__ import annotations

import copy
from functools import update_wrapper
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.utils.api import parse_state
from scipy.stats import norm

from econml_krrcate import Analysis, KRRCate
from econml_krrcate._bridge import MAX_ARMS, Fitted, is_auto, numbers

from ._adapter import Adapter
from ._arguments import check_level, check_method, check_target, chosen_rows, named_columns
from ._row_values import row_values

# Quantiles of more modifiers than this make a table too long to print unasked.
_MOST_AUTOMATIC_MODIFIERS = 2


def _weights(arguments: dict[str, Any]) -> np.ndarray:
    weight = arguments["sample_weight"]
    return np.ones(len(arguments["T"])) if weight is None else np.ravel(weight).astype(float)


class KrrcateEstimator(Adapter):
    """DoWhy's ``backdoor.krrcate``.

    With effect modifiers, X is those and W the rest of the adjustment set. With none, X is the
    adjustment set. A numeric treatment of over 20 values is a dose, for
    :class:`econml_krrcate.KRRDose`.

    Parameters
    ----------
    identified_estimand : IdentifiedEstimand
        A backdoor or general-adjustment estimand.
    init_params : dict, optional
        Parameters of the learner. ``discrete_treatment=False`` makes a dose of fewer values.
    fit_params : dict, optional
        ``sample_weight``, ``groups`` and ``propensity``, best as column names, and ``inference``.
        For two arms, one propensity is the chance of 1 if the labels are 0 and 1, and else of
        ``treatment_value``. For any number, give a mapping from each label to its own.
    **kwargs
        Parameters of DoWhy's ``CausalEstimator``, such as ``confidence_level``.

    Attributes
    ----------
    estimator : KRRCate or KRRDose
        The learner, for ``summary()`` and the rest of EconML's interface.
    """

    _by_instrument: ClassVar[type[KrrcateEstimator]]  # set by the subclass, which imports this
    _by_dose: ClassVar[type[KrrcateEstimator]]

    def __new__(cls, identified_estimand: Any = None, *args: Any, **kwargs: Any) -> Any:
        """DoWhy takes this class for ``iv.krrcate`` too."""
        is_iv = getattr(identified_estimand, "identifier_method", None) == "iv"
        return super().__new__(cls._by_instrument if is_iv and cls is KrrcateEstimator else cls)

    update_wrapper(__new__, Adapter.__init__, assigned=())  # whose parameters help() is to show

    def _class_for(self, data: pd.DataFrame, fit_params: dict[str, Any]) -> type[KrrcateEstimator]:
        """The estimator for arms or that for a dose. A refit keeps the kind that it has."""
        name = self._target_estimand.treatment_variable[0]
        if (
            self._is_refit
            or type(self) not in (KrrcateEstimator, self._by_dose)
            or name not in data
        ):
            return type(self)
        if (is_discrete := self._options.get("discrete_treatment", "auto")) not in (
            True,
            False,
            "auto",
        ):
            raise ValueError(
                f"discrete_treatment must be True, False or 'auto', not {is_discrete!r}."
            )
        if is_auto(is_discrete):
            column = named_columns(data, [name], "The estimand")[name]
            weight = row_values(data, "sample_weight", fit_params.get("sample_weight"))
            column = column[np.ravel(weight) != 0] if np.size(weight) == len(column) > 1 else column
            is_many = numbers(column) is not None and column.nunique() > MAX_ARMS
            is_discrete = not is_many or not is_auto(self._options.get("categories", "auto"))
        return KrrcateEstimator if is_discrete else self._by_dose

    def fit(
        self,
        data: pd.DataFrame,
        effect_modifier_names: list[str] | None = None,
        *outcome: Any,
        **fit_params: Any,
    ) -> Adapter:
        # DoWhy makes its estimator before it shows the data, so only now is the kind known.
        if (kind := self._class_for(data, fit_params or self._fit_params)) is type(self):
            return super().fit(data, effect_modifier_names, *outcome, **fit_params)
        before = type(self), dict(vars(self))
        try:
            self.__class__ = kind
            self._make_template()
            return Adapter.fit(self, data, effect_modifier_names, *outcome, **fit_params)
        except BaseException:
            self.__class__, self.__dict__ = before
            raise

    fit.__doc__ = Adapter.fit.__doc__

    def _check_same_data(self, data: pd.DataFrame) -> None:
        if not self._read(data).equals(self._read(self._fitted_data)):
            raise ValueError(
                "The data differ from those fitted. Refit, or pass new rows as target_units."
            )

    def _average(
        self, data: pd.DataFrame, arm: int, target_units: Any
    ) -> tuple[float, float, pd.DataFrame]:
        """Return the average effect, its standard error or NaN, and the rows that it is over."""
        learner, fitted = self.estimator, Fitted(self.estimator)
        if isinstance(target_units, pd.DataFrame):
            X = self._x(target_units)
            stderr = (
                learner.ate_inference(X, **self._arms).stderr_mean if fitted.has_errors else np.nan
            )
            return float(learner.ate(X, **self._arms)), float(stderr), target_units
        self._check_same_data(data)
        if callable(target_units):
            chosen, arguments = chosen_rows(data, target_units), self._arguments(data)
            value, stderr = fitted.average_over(arm, arguments, chosen)
            fitted.warn_if_extrapolated(arm, arguments, chosen)
            return value, stderr, data[chosen]
        label = self._arms["T1" if target_units == "att" else "T0"]
        rows = (
            data
            if target_units == "ate"
            else data[self._read(data)[self._columns["T"]].to_numpy() == label]
        )
        return *fitted.average(arm, target_units), rows

    def estimate_effect(
        self,
        data: pd.DataFrame | None = None,
        treatment_value: Any = None,
        control_value: Any = None,
        target_units: Any = None,
        **_: Any,
    ) -> CausalEstimate:
        """Estimate the average effect over the target units, and each one's own.

        Parameters
        ----------
        data : DataFrame, optional
            The data that were fitted.
        treatment_value, control_value : label, optional
            The arms to compare. A control that is not the fitted baseline needs a refit.
        target_units : "ate", "att", "atc", callable or DataFrame, default "ate"
            A callable picks rows of the data, and a frame gives new ones.

        Returns
        -------
        CausalEstimate
            With ``cate_estimates`` and, if intervals were asked for, per-row ``effect_intervals``.
        """
        data = self._fitted_data if data is None or self._data is None else data
        control_value = self._control_value if control_value is None else control_value
        treatment_value = self._treatment_value if treatment_value is None else treatment_value
        target_units = "ate" if target_units is None else target_units
        check_target(target_units, self._columns["X"])
        arm = self._choose_arms(control_value, treatment_value)
        value, self._stderr, rows = self._average(data, arm, target_units)
        self._value, self._draws = value, {}
        self.update_input(self._arms["T1"], self._arms["T0"], target_units)
        self.symbolic_estimator = self.construct_symbolic_estimator(self._target_estimand)
        conditional = self.need_conditional_estimates
        if is_auto(conditional):
            conditional = 0 < len(self._effect_modifier_names) <= _MOST_AUTOMATIC_MODIFIERS
        estimate = CausalEstimate(
            data,
            self._target_estimand.treatment_variable,
            self._target_estimand.outcome_variable,
            value,
            self._target_estimand,
            self.symbolic_estimator,
            self._control_value,
            self._treatment_value,
            conditional_estimates=self._estimate_conditional_effects(None) if conditional else None,
            cate_estimates=self.effect(rows),
            effect_intervals=self.effect_interval(rows)
            if self._confidence_intervals and np.isfinite(self._stderr)
            else None,
            _estimator_object=self._shown_learner(),
        )
        # DoWhy reuses this object, and earlier estimates must keep their own answers.
        estimate.add_estimator(copy.copy(self))
        return estimate

    def analyze(self, *, folds: int = 5) -> Analysis:
        """Return :meth:`econml_krrcate.KRRCate.analyze` for the data that were fitted.

        Parameters
        ----------
        folds : int, default 5
            The refits that out-of-fold effects take.

        Returns
        -------
        Analysis
            Its effects are against ``control_value``, and its averages ignore ``target_units``.
        """
        return self.estimator.analyze(**self._arguments(self._fitted_data), folds=folds)

    def _shown_learner(self) -> KRRCate:
        """The learner that EconML's wrapper answers from."""
        return self.estimator

    def construct_symbolic_estimator(self, estimand: IdentifiedEstimand) -> str:
        """Describe what was estimated: the arms, the positive class and the columns' roles."""
        x_names, w_names = (", ".join(map(str, self._columns[role])) or "none" for role in "XW")
        lines = [
            f"krrcate: effect on {self._columns['Y']} of {self._columns['T']} = "
            f"{self._arms['T1']!r} against {self._arms['T0']!r}, the baseline",
            f"Varies with (X): {x_names}",
            f"Also adjusted for (W): {w_names}",
        ]
        if (positive := self.estimator.positive_class_) is not None:
            lines.insert(
                1,
                f"A difference in the probability that {self._columns['Y']} is {positive!r}, "
                "the positive class",
            )
        return "\n".join(lines)

    def _estimate_std_error(self, method: Any = None, **kwargs: Any) -> float:
        check_method("method", method, not np.isnan(self._stderr))
        return self._stderr

    def _estimate_confidence_intervals(
        self, confidence_level: float, method: Any = None, **kwargs: Any
    ) -> tuple[float, float]:
        check_level(confidence_level)
        margin = float(norm.ppf((1 + confidence_level) / 2)) * self._estimate_std_error(method)
        limit = Fitted(self.estimator).limit
        return limit(self._value - margin), limit(self._value + margin)

    def _test_significance(
        self, estimate_value: float, method: Any = None, **kwargs: Any
    ) -> dict[str, float]:
        return {
            "p_value": float(
                2 * norm.sf(abs(estimate_value) / max(self._estimate_std_error(method), 1e-300))
            )
        }

    def _test_significance_with_bootstrap(
        self, data: pd.DataFrame, *args: Any, **kwargs: Any
    ) -> Any:
        outcome = data[name := self._columns["Y"]]
        if outcome.to_numpy().dtype == object:  # DoWhy's way of permuting these fails in pandas 3
            data = data.copy()
            data[name] = self._of_outcome.outcome_values(outcome)
        return super()._test_significance_with_bootstrap(data, *args, **kwargs)

    def _estimate_conditional_effects(
        self, _: Any, effect_modifier_names: Any = None, num_quantiles: int | None = None
    ) -> pd.Series:
        """Average by level or quantile bin. ``CausalEstimate`` calls this without the data."""
        data, x_names = self._read(self._fitted_data), self._columns["X"]
        names = parse_state(effect_modifier_names) or self._effect_modifier_names
        if not names or not set(names) <= {*x_names, *self._columns["W"]}:
            raise ValueError(
                "effect_modifiers must name some of the fitted columns, "
                f"{x_names + self._columns['W']}, not {names}."
            )
        count = num_quantiles or self.num_quantiles_to_discretize_cont_cols
        keys = [
            pd.qcut(column, count, duplicates="drop").rename(f"{self.TEMP_CAT_COLUMN_PREFIX}{name}")
            if column.dtype.kind in "iufmM" and column.nunique() > count
            else column
            for name, column in data[names].reset_index(drop=True).items()
        ]
        arguments, effects = self._arguments(data), self.effect(data)
        weight = self._row_shares(data)

        def average(rows: pd.Series) -> float:
            if not weight[rows].any():
                return np.nan
            if set(names) <= set(x_names):
                return float(np.average(effects[rows], weights=weight[rows]))
            # The curve does not vary with W, so it cannot answer for groups of W.
            return self._average_over(arguments, np.isin(np.arange(len(data)), rows))

        return (
            pd.Series(np.arange(len(data)))
            .groupby(keys, observed=True, dropna=False)
            .apply(average)
        )

    def _row_shares(self, data: pd.DataFrame) -> np.ndarray:
        """What each row counts for in an average of the effects."""
        return _weights(self._arguments(data))

    def _average_over(self, arguments: dict[str, Any], chosen: np.ndarray) -> float:
        arm = self.estimator.categories_.index(self._arms["T1"])
        return Fitted(self.estimator).average_over(arm, arguments, chosen)[0]

    def _mean_outcome(self, data: pd.DataFrame, label: Any = None) -> float:
        """The weighted mean over one arm, or over all of them."""
        arguments = self._arguments(data)
        weight = _weights(arguments) * (label is None or arguments["T"].to_numpy() == label)
        values = Fitted(self.estimator).outcome_values(arguments["Y"][weight > 0])
        return float(np.average(values, weights=weight[weight > 0]))

    def estimate_effect_naive(self, data: pd.DataFrame) -> CausalEstimate:
        """Return the raw difference between the two arms' mean outcomes."""
        gap = self._mean_outcome(data, self._arms["T1"]) - self._mean_outcome(
            data, self._arms["T0"]
        )
        return CausalEstimate(
            data, None, None, gap, None, None, self._control_value, self._treatment_value
        )

    def _do(self, x: Any, data_df: pd.DataFrame | None = None) -> float:
        """The mean outcome if every row had the arm x."""
        learner, fitted = self.estimator, Fitted(self.estimator)
        arm = fitted.arm_of(parse_state(x)[0], "x")
        if data_df is not None:
            W = self._x(data_df, "W") if self._columns["W"] else None
            return float(learner.predict_outcomes(self._x(data_df), W)[:, arm].mean())
        # Taking the debiased averages from the observed mean makes do(1) - do(0) equal the ATE.
        shares = fitted.arm_shares[1:]
        untreated = self._mean_outcome(self._fitted_data) - shares @ np.ravel(learner.att_)
        return float(untreated + (np.ravel(self.estimator.ate_)[arm - 1] if arm else 0))
