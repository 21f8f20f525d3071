"""Fit KRRCate to a DoWhy estimand's columns, and predict from frames."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimator
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.utils.api import parse_state
from sklearn.base import clone

from econml_krrcate import KRRCate
from econml_krrcate._bridge import choose_arms, is_auto, levels, warn, warn_of_baseline

from ._arguments import (
    ROW_PARAMETERS,
    check_estimand,
    numeric_frame,
    refuse_unknown,
    require_columns,
    row_values,
)

_DOWHY_KEYS = set(inspect.signature(CausalEstimator).parameters) - {"identified_estimand", "_"}
_OUR_KEYS = set(inspect.signature(KRRCate).parameters)
_FIT_KEYS = {*ROW_PARAMETERS, "inference"}
_CLASS_PATH_KEYS = ("dowhy_integration_estimator", "econml_krrcate_estimator")


class Adapter(CausalEstimator):
    """The half of :class:`KrrcateEstimator` that fits and predicts."""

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
        self._is_refit = False
        self._baseline: Any = None
        self._stderr = np.nan
        self.update_input(1, 0, "ate")

    def fit(
        self,
        data: pd.DataFrame,
        effect_modifier_names: list[str] | None = None,
        *outcome: Any,
        **fit_params: Any,
    ) -> Adapter:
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
        if self._is_refit and isinstance(self._target_units, pd.DataFrame):
            # New rows lack a refuter's added column, so it can only be adjusted for.
            x_names = [name for name in x_names if name in self._target_units]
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
        self.__dict__.update(fitted.__dict__)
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
            labels = levels(arguments["T"])
            if (weight := arguments["sample_weight"]) is not None:
                present = set(arguments["T"][np.ravel(weight) != 0])
                labels = [label for label in labels if label in present]
        if isinstance(labels, Iterable) and not isinstance(labels, str | set | dict):
            self._labels = list(labels)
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
        return numeric_frame(self._fitted_data[self._adjustment])

    def get_new_estimator_object(
        self,
        identified_estimand: IdentifiedEstimand,
        test_significance: bool = False,
        evaluate_effect_strength: bool = False,
        confidence_intervals: bool | None = None,
    ) -> Adapter:
        """Return an unfitted copy for a refuter. It skips intervals and shows no progress bar."""
        new = copy.copy(self)
        new._target_estimand, new._is_refit = identified_estimand, True
        new.estimator, new._data = self._template, None
        new._significance_test = test_significance
        new._effect_strength_eval = evaluate_effect_strength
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
                "Give one control_value and one treatment_value; for another arm, call again "
                "with fit_estimator=False."
            )
        # Default values refer to the labels' own order, whatever an earlier call made the baseline.
        control, treated = choose_arms(self._labels, values[0][0], values[1][0])
        if control == treated:
            raise ValueError(
                f"control_value and treatment_value are both {control!r}: give two arms."
            )
        if (
            values[0][0] not in self._labels
            and is_auto(self._template.categories)
            and not self._is_refit
        ):
            warn_of_baseline(self._labels, "Pass control_value and treatment_value to choose.")
        if control != self.estimator.categories_[0]:
            self._baseline = control
            self._fit_learner()
        self._arms = {"T0": control, "T1": treated}
        return self.estimator.categories_.index(self._arms["T1"])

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
