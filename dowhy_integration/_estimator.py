"""KRRCate behind DoWhy's estimator interface."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate, CausalEstimator
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.utils.api import parse_state
from scipy.stats import norm
from sklearn.base import clone

from econml_krrcate import KRRCate, _reports
from econml_krrcate._econml import whole_treatment
from econml_krrcate._fitting import average_over
from econml_krrcate._inputs.survey import Survey
from econml_krrcate._inputs.treatment import warn_if_unlikely_baseline
from econml_krrcate._parameters import is_auto
from econml_krrcate._prediction import Query
from econml_krrcate._warnings import warn

from ._arguments import (
    ROW_PARAMETERS,
    check_estimand,
    chosen_rows,
    refuse_unknown,
    require_columns,
    row_values,
)

_DOWHY_KEYS = set(inspect.signature(CausalEstimator).parameters) - {"identified_estimand", "_"}
_OUR_KEYS = set(inspect.signature(KRRCate).parameters)
_FIT_KEYS = {*ROW_PARAMETERS, "inference"}
_CLASS_PATH_KEYS = ("dowhy_integration_estimator", "econml_krrcate_estimator")
# Quantiles of more modifiers than this make a table too long to print unasked.
_MOST_AUTOMATIC_MODIFIERS = 2


class KrrcateEstimator(CausalEstimator):
    """DoWhy's ``backdoor.krrcate``.

    With effect modifiers, X is those and W the rest of the adjustment set. With none, X is the
    adjustment set.

    Parameters
    ----------
    identified_estimand : IdentifiedEstimand
        A backdoor or general-adjustment estimand.
    init_params : dict, optional
        Parameters of :class:`econml_krrcate.KRRCate`.
    fit_params : dict, optional
        ``sample_weight`` and ``groups``, best as column names, and ``inference``.
    **kwargs
        Parameters of DoWhy's ``CausalEstimator``, such as ``confidence_level``.

    Attributes
    ----------
    estimator : KRRCate
        The learner, for ``summary()`` and the rest of EconML's interface.
    """

    _adjustment_set_is_x = True

    def __init__(
        self,
        identified_estimand: IdentifiedEstimand,
        *,
        init_params: dict[str, Any] | None = None,
        fit_params: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        options = {k: v for k, v in kwargs.items() if k not in _CLASS_PATH_KEYS} | (
            init_params or {}
        )
        refuse_unknown(init_params or {}, _OUR_KEYS | _DOWHY_KEYS, "init_params")
        refuse_unknown(
            options, _OUR_KEYS | _DOWHY_KEYS | {"init_params", "fit_params"}, "method_params"
        )
        super().__init__(
            identified_estimand, **{k: v for k, v in options.items() if k in _DOWHY_KEYS}
        )
        if identified_estimand.estimands.get(identified_estimand.identifier_method) is None:
            check_estimand(identified_estimand)  # DoWhy would return None without calling fit
        self.estimator = self._template = KRRCate(
            **{k: v for k, v in options.items() if k in _OUR_KEYS}
        )
        self._fit_params = fit_params or {}
        self._effect_modifier_names: list[str] = []
        self._data: pd.DataFrame | None = None
        self._given_for: pd.Index | None = None
        self._is_refit, self._baseline = False, None
        self._stderr = np.nan
        self.update_input(1, 0, "ate")

    def fit(
        self,
        data: pd.DataFrame,
        effect_modifier_names: list[str] | None = None,
        *outcome: Any,
        **fit_params: Any,
    ) -> KrrcateEstimator:
        """Fit the learner to the estimand's columns.

        Parameters
        ----------
        data : DataFrame
        effect_modifier_names : list of str, optional
        *outcome
            Only for ``CausalModel.do``, which passes the treatment and outcome by position.
        **fit_params
            By default, the constructor's.
        """
        estimand, fit_params = self._target_estimand, fit_params or self._fit_params
        check_estimand(estimand)
        refuse_unknown(fit_params, _FIT_KEYS, "fit_params")
        wanted = [] if outcome else list(dict.fromkeys(parse_state(effect_modifier_names)))
        if absent := [name for name in wanted if name not in data.columns]:
            warn(
                f"The effect modifiers {absent} are not columns of the data, so they are left out."
            )
        modifiers = self._ordered(data, [name for name in wanted if name not in absent])
        require_columns(data, estimand.get_adjustment_set(), "The adjustment set")
        adjustment = self._ordered(data, estimand.get_adjustment_set())
        x_names = modifiers or adjustment * self._adjustment_set_is_x
        columns = {
            "Y": estimand.outcome_variable[0],
            "T": estimand.treatment_variable[0],
            "X": x_names,
            "W": [name for name in adjustment if name not in x_names],
        }
        # Work on a copy, so that a failure leaves an earlier fit as it was.
        fitted = copy.copy(self)
        fitted._data, fitted._columns, fitted._fit_params = data.copy(), columns, fit_params
        fitted._effect_modifier_names, fitted._adjustment = modifiers, adjustment
        fitted._given_for = self._given_for if self._is_refit else data.index
        fitted._bootstrap_estimates = fitted._bootstrap_null_estimates = None
        fitted._fit_learner()
        vars(self).update(vars(fitted))
        return self

    def _ordered(self, data: pd.DataFrame, names: list[str]) -> list[str]:
        return sorted(names, key=str)  # DoWhy's order changes from process to process

    def _arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        require_columns(data, [self._columns["Y"], self._columns["T"]], "The estimand")
        arguments = {
            key: data[names] if names != [] else None for key, names in self._columns.items()
        }
        return arguments | {
            k: row_values(data, k, self._fit_params.get(k), self._given_for) for k in ROW_PARAMETERS
        }

    def _fit_learner(self) -> None:
        learner, arguments = clone(self._template), self._arguments(self._fitted_data)
        labels = learner.categories
        if is_auto(labels):
            labels = Survey.of(
                arguments["T"], np.ones(len(arguments["T"])), "T", as_levels=True
            ).levels
            if (weight := arguments["sample_weight"]) is not None:
                present = set(arguments["T"][np.ravel(weight) != 0])
                labels = [label for label in labels if label in present]
        if isinstance(labels, list | tuple | np.ndarray):
            learner.categories = sorted(labels, key=lambda label: label != self._baseline)
        inference = self._fit_params.get("inference", "auto")
        if self._is_refit:
            learner.verbose, inference = False, inference if self._confidence_intervals else None
            learner.discrete_outcome &= self._columns["Y"] != "dummy_outcome"
        self.estimator = learner.fit(**arguments, inference=inference)

    @property
    def _fitted_data(self) -> pd.DataFrame:
        if self._data is None:
            raise ValueError(
                "There is no fitted krrcate estimator to reuse: call once with fit_estimator=True."
            )
        return self._data

    @property
    def _observed_common_causes(self) -> pd.DataFrame:
        """The adjustment set as numbers, for DoWhy's sensitivity analysis."""
        return pd.get_dummies(self._fitted_data[self._adjustment], drop_first=True, dtype=float)

    def get_new_estimator_object(
        self,
        identified_estimand: IdentifiedEstimand,
        test_significance: bool = False,
        evaluate_effect_strength: bool = False,
        confidence_intervals: bool | None = None,
    ) -> KrrcateEstimator:
        """Return an unfitted copy for a refuter. It skips intervals and shows no progress bar."""
        new = copy.copy(self)
        new._target_estimand, new.estimator, new._data, new._is_refit = (
            identified_estimand,
            self._template,
            None,
            True,
        )
        new._significance_test, new._effect_strength_eval = (
            test_significance,
            evaluate_effect_strength,
        )
        new._confidence_intervals = bool(confidence_intervals or test_significance)
        new.need_conditional_estimates = False
        return new

    def __getstate__(self) -> dict[str, Any]:
        # DoWhy's bootstrap caches are of a class that pickle cannot find.
        return vars(self) | {"_bootstrap_estimates": None, "_bootstrap_null_estimates": None}

    def _choose_arms(self, control_value: Any, treatment_value: Any) -> int:
        """Make the control the baseline, and return the treated arm's position."""
        values = [
            np.ravel(np.array(value, dtype=object)) for value in (control_value, treatment_value)
        ]
        if any(len(value) != 1 for value in values):
            raise ValueError(
                "Give one control_value and one treatment_value; for another arm, call again with fit_estimator=False."
            )
        treatment = self.estimator._fit.schema.treatment
        control, treated = (
            int(code[0])
            for code in treatment.arms(
                values[0][0], values[1][0], ("control_value", "treatment_value")
            )
        )
        if control == treated:
            raise ValueError(
                f"control_value and treatment_value are both {treatment.labels[control]!r}: give two arms."
            )
        if (
            values[0][0] not in treatment.labels
            and is_auto(self._template.categories)
            and not self._is_refit
        ):
            warn_if_unlikely_baseline(
                treatment.labels, "Pass control_value and treatment_value to choose."
            )
        if control:
            self._baseline = treatment.labels[control]
            self._fit_learner()
        self._arms = {"T0": treatment.labels[control], "T1": treatment.labels[treated]}
        return self.estimator.categories_.index(self._arms["T1"])

    def _average(
        self, data: pd.DataFrame, arm: int, target_units: Any
    ) -> tuple[float, float, pd.DataFrame]:
        """Return the average effect, its standard error or NaN, and the rows that it is over."""
        learner, fit = self.estimator, self.estimator._fit
        measured = fit.model.contrasts[0].uncertainty is not None
        if isinstance(target_units, pd.DataFrame):
            X = self._x(target_units)
            stderr = learner.ate_inference(X, **self._arms).stderr_mean if measured else np.nan
            return float(learner.ate(X, **self._arms)), float(stderr), target_units
        if not callable(target_units) and not (
            isinstance(target_units, str) and target_units in ("ate", "att", "atc")
        ):
            raise ValueError(
                f"target_units must be 'ate', 'att', 'atc', a function of the data or a data frame, not {target_units!r}."
            )
        if not data.reindex(columns=self._fitted_data.columns).equals(self._fitted_data):
            raise ValueError(
                "The data differ from those fitted. Refit, or pass new rows as target_units."
            )
        if callable(target_units):
            chosen, arguments = chosen_rows(data, target_units), self._arguments(data)
            value, stderr = average_over(fit, arm, arguments, chosen, learner.n_jobs)
            query = Query.of(
                fit,
                {k: None if arguments[k] is None else arguments[k][chosen] for k in "XW"},
                learner.n_jobs,
            )
            learner._warn_if_extrapolated(query, fit.schema.treatment.signs(n=1, **self._arms))
            return value, stderr, data[chosen]
        learner._warn_once(_reports.extrapolation_message(fit, arm, target_units))
        stderr = _reports.average_stderrs(fit, target_units)[arm - 1] if measured else np.nan
        label = self._arms["T1" if target_units == "att" else "T0"]
        rows = data if target_units == "ate" else data[data[self._columns["T"]].to_numpy() == label]
        return float(_reports.average_values(fit, target_units)[arm - 1]), float(stderr), rows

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
        arm = self._choose_arms(control_value, treatment_value)
        value, self._stderr, rows = self._average(data, arm, target_units)
        self._value, self._bootstrap_estimates, self._bootstrap_null_estimates = value, None, None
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
            _estimator_object=self.estimator,
        )
        # A copy, because DoWhy reuses this object, and earlier estimates must keep their own answers.
        estimate.add_estimator(copy.copy(self))
        return estimate

    def _x(self, frame: pd.DataFrame) -> Any:
        return frame if self._columns["X"] else np.zeros((len(frame), 0))

    def effect(self, frame: pd.DataFrame) -> np.ndarray:
        """Return each row's effect. The frame needs the X columns, and may hold others."""
        return self.estimator.effect(self._x(frame), **self._arms)

    def effect_interval(
        self, frame: pd.DataFrame, *, uniform: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's interval at ``confidence_level``, or a band over all the rows."""
        return self.estimator.effect_interval(
            self._x(frame), alpha=1 - self.confidence_level, uniform=uniform, **self._arms
        )

    def effect_inference(self, frame: pd.DataFrame) -> Any:
        """Return EconML's inference results for each row."""
        return self.estimator.effect_inference(self._x(frame), **self._arms)

    def shap_values(self, frame: pd.DataFrame, **kwargs: Any) -> dict[str, dict[str, Any]]:
        """Return :meth:`econml_krrcate.KRRCate.shap_values` for the rows."""
        return self.estimator.shap_values(frame, **kwargs)

    def construct_symbolic_estimator(self, estimand: IdentifiedEstimand) -> str:
        """Describe what was estimated, with the columns in each role."""
        x_names, w_names = (", ".join(map(str, self._columns[role])) or "none" for role in "XW")
        return (
            f"krrcate: effect on {self._columns['Y']} of {self._columns['T']} = {self._arms['T1']!r} "
            f"against {self._arms['T0']!r}\nVaries with (X): {x_names}\nAlso adjusted for (W): {w_names}"
        )

    def _estimate_std_error(self, method: Any = None, **kwargs: Any) -> float:
        if method not in (None, True, "default"):
            raise ValueError(f"method must be 'default' or 'bootstrap', not {method!r}.")
        if np.isnan(self._stderr):
            raise ValueError(
                "The fit had inference=None: refit without it for errors and intervals."
            )
        return self._stderr

    def _estimate_confidence_intervals(
        self, confidence_level: float, method: Any = None, **kwargs: Any
    ) -> tuple[float, float]:
        if not 0 < confidence_level < 1:
            raise ValueError(
                f"confidence_level must lie between 0 and 1, such as 0.95, not {confidence_level!r}."
            )
        margin = float(norm.ppf((1 + confidence_level) / 2)) * self._estimate_std_error(method)
        limit = 1.0 if self.estimator.discrete_outcome else np.inf
        return max(self._value - margin, -limit), min(self._value + margin, limit)

    def _test_significance(
        self, estimate_value: float, method: Any = None, **kwargs: Any
    ) -> dict[str, float]:
        return {
            "p_value": float(
                2 * norm.sf(abs(estimate_value) / max(self._estimate_std_error(method), 1e-300))
            )
        }

    def _estimate_conditional_effects(
        self, _: Any, effect_modifier_names: Any = None, num_quantiles: int | None = None
    ) -> pd.Series:
        """Average by level or quantile bin. ``CausalEstimate`` calls this without the data."""
        data, x_names = self._fitted_data, self._columns["X"]
        names = parse_state(effect_modifier_names) or self._effect_modifier_names
        if not names or not set(names) <= {*x_names, *self._columns["W"]}:
            raise ValueError(
                f"effect_modifiers must name some of the fitted columns, {x_names + self._columns['W']}, not {names}."
            )
        count = num_quantiles or self.num_quantiles_to_discretize_cont_cols
        keys = [
            pd.qcut(column, count, duplicates="drop").rename(f"{self.TEMP_CAT_COLUMN_PREFIX}{name}")
            if pd.api.types.is_numeric_dtype(column) and column.nunique() > count
            else column
            for name, column in data[names].reset_index(drop=True).items()
        ]
        arguments, effects = self._arguments(data), self.effect(data)
        weight = (
            np.ones(len(data))
            if arguments["sample_weight"] is None
            else np.ravel(arguments["sample_weight"])
        )
        arm = self.estimator.categories_.index(self._arms["T1"])

        def average(rows: pd.Series) -> float:
            if not weight[rows].any():
                return np.nan
            if set(names) <= set(x_names):
                return float(np.average(effects[rows], weights=weight[rows]))
            # The curve does not vary with W, so it cannot answer for groups of W.
            chosen = np.isin(np.arange(len(data)), rows)
            return average_over(self.estimator._fit, arm, arguments, chosen, self.estimator.n_jobs)[
                0
            ]

        return (
            pd.Series(np.arange(len(data)))
            .groupby(keys, observed=True, dropna=False)
            .apply(average)
        )

    def _numeric_outcome(self, data: pd.DataFrame) -> np.ndarray:
        outcome = self.estimator._fit.schema.outcome
        return outcome.standardize(data[self._columns["Y"]]) * outcome.scale + outcome.centre

    def estimate_effect_naive(self, data: pd.DataFrame) -> CausalEstimate:
        """Return the raw difference between the two arms' mean outcomes."""
        y, labels = self._numeric_outcome(data), data[self._columns["T"]].to_numpy()
        gap = y[labels == self._arms["T1"]].mean() - y[labels == self._arms["T0"]].mean()
        return CausalEstimate(
            data, None, None, gap, None, None, self._control_value, self._treatment_value
        )

    def _do(self, x: Any, data_df: pd.DataFrame | None = None) -> float:
        """The mean outcome if every row had the arm x."""
        fit, arguments = self.estimator._fit, self._arguments(self._fitted_data)
        arm = int(fit.schema.treatment.codes(pd.Series(parse_state(x)), "x")[0])
        if data_df is not None:
            return float(
                self.estimator.predict_outcomes(
                    self._x(data_df), data_df if self._columns["W"] else None
                )[:, arm].mean()
            )
        weight = (
            None if arguments["sample_weight"] is None else np.ravel(arguments["sample_weight"])
        )
        # Taking the debiased averages from the observed mean makes do(1) - do(0) equal the ATE.
        shares = fit.schema.arm_weight[1:] / fit.schema.arm_weight.sum()
        untreated = np.average(
            self._numeric_outcome(self._fitted_data), weights=weight
        ) - shares @ np.ravel(self.estimator.att_)
        return float(untreated + (np.ravel(self.estimator.ate_)[arm - 1] if arm else 0))


class EconmlKrrcate(KrrcateEstimator):
    """What ``KRRCate().dowhy`` runs. It keeps the user's X, in the user's order, even if that is none."""

    _adjustment_set_is_x = False

    def _ordered(self, data: pd.DataFrame, names: list[str]) -> list[str]:
        return [name for name in data.columns if name in names]

    def _arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        return super()._arguments(whole_treatment(data, self._columns["T"]))
