"""Fit a learner to a DoWhy estimand's columns."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimator
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.utils.api import parse_state
from sklearn.base import clone

from econml_krrcate import KRRCate, KRRDose, KRRSurvival
from econml_krrcate._bridge import (
    MAX_ARMS,
    check_positive,
    choose_arms,
    is_auto,
    is_listed,
    levels,
    numbers,
    outcome_of,
    propensity_by_label,
    read_numbers,
    recording,
    require,
    warn,
)

from ._arguments import (
    check_level,
    check_method,
    check_target,
    chosen_rows,
    named_columns,
    numeric_frame,
    refuse_unknown,
)
from ._bootstrap import KeepsDraws
from ._caller import coming_request
from ._graph import check_estimand, warn_of_harmful_modifiers, why_no_fit
from ._origin import Origin
from ._row_values import ROW_PARAMETERS, column_names, row_values

_DOWHY_KEYS = set(inspect.signature(CausalEstimator).parameters) - {"identified_estimand", "_"}
_OUR_KEYS = {
    *inspect.signature(KRRCate).parameters,
    *inspect.signature(KRRDose).parameters,
    *inspect.signature(KRRSurvival).parameters,
    "discrete_treatment",
}
_FIT_KEYS = {*ROW_PARAMETERS, "inference"}
_CLASS_PATH_KEYS = ("dowhy_integration_estimator", "econml_krrcate_estimator")


def _counted(column: pd.Series, weight: Any) -> pd.Series:
    """At the rows of nonzero weight. The learner refuses weights of any other shape."""
    return column[np.ravel(weight) != 0] if np.size(weight) == len(column) > 1 else column


class Adapter(KeepsDraws):
    """The half of :class:`KrrcateEstimator` that fits."""

    _adjustment_set_is_x = _chooses_learner = True
    _learner_class: Any = KRRCate
    # Release 0.1.0's pickles lack these. A refit has an origin; the first control is the one that
    # a fit was first asked about.
    _origin: Origin | None = None
    _first_control: Hashable = None
    _options: dict[str, Any] = {}  # noqa: RUF012 - never changed in place
    _doubts: list[str] = []  # noqa: RUF012 - likewise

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
        refuse_unknown(fit_params or {}, _FIT_KEYS, "fit_params")
        if reason := self._why_no_fit():  # DoWhy returns 0 or None, and calls no fit
            self._check_estimand(identified_estimand)
            if not identified_estimand.no_directed_path:
                warn(reason)
        self._options = {k: v for k, v in options.items() if k in _OUR_KEYS}
        self._make_template(self._learner_class)
        self._fit_params = fit_params or {}
        self._effect_modifier_names: list[str] = []
        self._data: pd.DataFrame | None = None
        self._is_refit = False
        self._baseline: Any = None
        self.update_input(1, 0, "ate")

    def _make_template(self, learner: Any) -> None:
        known = inspect.signature(learner).parameters
        self.estimator = self._template = learner(
            **{k: own for k, own in self._options.items() if k in known}
        )

    def _learner_for(self, data: pd.DataFrame, fit_params: dict[str, Any]) -> Any:
        """DoWhy makes its estimator before it shows the data, which say if T is a dose."""
        if fit_params.get("event") is not None or "horizon" in self._options:
            return KRRSurvival
        name, is_discrete = (
            self._target_estimand.treatment_variable[0],
            self._options.get("discrete_treatment", "auto"),
        )
        require(
            is_discrete in (True, False, "auto"),
            "discrete_treatment",
            "be True, False or 'auto'",
            is_discrete,
        )
        if is_auto(is_discrete):
            column = _counted(
                named_columns(data, [name], "The estimand")[name],
                row_values(data, "sample_weight", fit_params.get("sample_weight")),
            )
            is_many = numbers(column) is not None and column.nunique() > MAX_ARMS
            is_discrete = not is_many or not is_auto(self._options.get("categories", "auto"))
        return KRRCate if is_discrete else KRRDose

    def _refuse_unused(self, fit_params: dict[str, Any]) -> None:
        learner = type(self._template)
        known = {*inspect.signature(learner).parameters, "discrete_treatment"}
        given = [key for key, own in fit_params.items() if own is not None]
        if unused := [key for key in self._options if key not in known] + [
            key for key in given if not self._takes(key)
        ]:
            raise ValueError(
                f"This treatment is fitted by {learner.__name__}, which does not take {unused}: "
                "drop them from init_params or fit_params."
            )

    def _takes(self, argument: str) -> bool:
        return argument in inspect.signature(self._template.fit).parameters

    @property
    def _is_number(self) -> bool:
        """Whether the treatment is an amount, so that one fit serves any two values."""
        return not hasattr(self._template, "categories")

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
        self._check_estimand(estimand)
        if reason := self._why_no_fit():
            raise ValueError(f"There is nothing to fit. {reason}")
        refuse_unknown(fit_params, _FIT_KEYS, "fit_params")
        # Work on a copy, so that a failure leaves an earlier fit as it was.
        fitted = copy.copy(self)
        if self._chooses_learner and not self._is_refit:  # a refit keeps the learner that it has
            fitted._make_template(self._learner_for(data, fit_params))
        fitted._refuse_unused(fit_params)
        wanted = [] if outcome else list(dict.fromkeys(parse_state(effect_modifier_names)))
        if absent := [name for name in wanted if name not in data.columns]:
            warn(
                f"The effect modifiers {absent} are not columns of the data, so they are left out."
            )
        modifiers = self._ordered(data, [name for name in wanted if name not in absent])
        named_columns(data, self._adjustment_set(), "The adjustment set")
        adjustment = self._ordered(data, self._adjustment_set())
        x_names = modifiers or adjustment * self._adjustment_set_is_x
        if self._is_refit and isinstance(self._target_units, pd.DataFrame):
            # New rows lack a refuter's added column, so it can only be adjusted for.
            x_names = [name for name in x_names if name in self._target_units]
        columns = {
            "Y": estimand.outcome_variable[0],
            "T": estimand.treatment_variable[0],
            "X": x_names,
            "W": [name for name in adjustment if name not in x_names],
        } | self._more_columns(data)
        fitted._data, fitted._columns, fitted._fit_params = data.copy(), columns, fit_params
        fitted._effect_modifier_names, fitted._adjustment = modifiers, adjustment
        fitted._draws, fitted._labels = {}, fitted._read_labels()
        with recording(said := list[str]()):
            if not self._is_refit:
                fitted._baseline = fitted._first_control = None
                self._check_modifiers(modifiers)
            if request := coming_request(self):
                fitted._prepare_for(**request)
        fitted._doubts = said
        fitted._fit_learner()
        self.__dict__.update(fitted.__dict__)
        return self

    def _check_estimand(self, estimand: IdentifiedEstimand) -> None:
        check_estimand(estimand)

    def _why_no_fit(self) -> str | None:
        return why_no_fit(self._target_estimand)

    def _adjustment_set(self) -> list[str]:
        return self._target_estimand.get_adjustment_set()

    def _more_columns(self, data: pd.DataFrame) -> dict[str, Any]:
        """The names of columns for any further arguments of the learner's ``fit``."""
        return {}

    def _check_modifiers(self, modifiers: list[str]) -> None:
        warn_of_harmful_modifiers(self._target_estimand, modifiers)

    def _ordered(self, data: pd.DataFrame, names: list[str]) -> list[str]:
        return sorted(names, key=str)  # DoWhy's order changes from process to process

    def _read(self, data: pd.DataFrame) -> pd.DataFrame:
        """The columns that the fit uses."""
        names = [self._columns["Y"], self._columns["T"], *self._columns["X"], *self._columns["W"]]
        names += [name for key, name in self._columns.items() if key not in "YTXW"]
        for key in ROW_PARAMETERS:
            names += list(named_columns(data, column_names(key, self._fit_params.get(key)), key))
        if self._origin:  # a refuter adds its own beside these, which then identify the rows
            names += [own for own in (self._origin.outcome, self._origin.treatment) if own in data]
        return named_columns(data, names, "The estimand")

    def _row_values(self, data: pd.DataFrame, key: str) -> Any:
        value, origin = self._fit_params.get(key), self._origin
        is_inherited = origin is not None and value is origin.fit_params.get(key)
        return row_values(data, key, value, origin if is_inherited else None)

    def _read_labels(self) -> list[Hashable]:
        """The arms before any control is chosen. A refit keeps the order of its origin's."""
        if not hasattr(self._template, "categories"):
            return []
        if is_listed(self._template.categories) and not self._origin:
            return list(self._template.categories)
        data = self._read(self._fitted_data)
        seen = levels(_counted(data[self._columns["T"]], self._row_values(data, "sample_weight")))
        earlier = self._origin.labels if self._origin else []
        return list(filter(set(seen).__contains__, dict.fromkeys(earlier + seen)))

    def _untreated_arm(self, labels: list[Hashable]) -> Hashable:
        """The arm that a single propensity is not the chance of, unless the labels are 0 and 1."""
        return labels[0] if self._first_control is None else self._first_control

    def _arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        """The arguments of the learner's ``fit``, which mean the same whatever its baseline."""
        data, origin = self._read(data), self._origin
        arguments = {
            key: data[names] if names != [] else None for key, names in self._columns.items()
        }
        arguments |= {
            key: self._row_values(data, key) for key in filter(self._takes, ROW_PARAMETERS)
        }
        if origin and self._takes("event"):
            origin.check_times(arguments["Y"])
        if origin:
            arguments["Y"] = origin.read_outcome(arguments["Y"])[0]
        if arguments.get("propensity") is not None:
            arguments["propensity"] = self._propensity(data, arguments)
        return arguments

    def _propensity(self, data: pd.DataFrame, arguments: dict[str, Any]) -> Any:
        if (origin := self._origin) and origin.is_reassigned(data, self._columns["T"]):
            return None
        labels = origin.labels if origin else self._labels
        chances = propensity_by_label(arguments, labels, self._untreated_arm(labels))
        chances = chances.loc[:, [label in self._labels for label in labels]]  # a draw may lose one
        return chances.div(chances.sum(axis=1), axis=0)

    def _prepare_for(self, control_value: Any, treatment_value: Any, target_units: Any) -> None:
        """Refuse a mistaken request before the fit, and fit with its control as the baseline."""
        self._check_request(
            target_units,
            self._fit_params.get("inference", "auto") is not None
            or not isinstance(self._template, KRRCate | KRRSurvival),
        )
        if self._is_number or 2 <= len(self._labels) <= MAX_ARMS:  # else the learner says why
            self._baseline = self._first_control = self._arms_of(control_value, treatment_value)[0]

    def _check_request(self, target_units: Any, has_errors: bool) -> None:
        for name, method, count in (
            ("confidence_intervals", self._confidence_intervals, "num_simulations"),
            ("test_significance", self._significance_test, "num_null_simulations"),
        ):
            if method:
                check_method(name, method, has_errors)
            if method == "bootstrap":
                check_positive(count, getattr(self, count), whole=True)
        if self._confidence_intervals:
            check_level(self.confidence_level)
        if target_units is not None:
            check_target(target_units, self._columns["X"])
        if callable(target_units):
            chosen_rows(self._fitted_data, target_units)

    def _new_learner(self, categories: Any) -> Any:
        learner, data = clone(self._template), self._fitted_data
        inference = self._fit_params.get("inference", "auto")
        if hasattr(learner, "categories"):
            learner.categories = categories
        if self._is_refit:
            learner.verbose, inference = False, inference if self._confidence_intervals else None
        if origin := self._origin:
            learner.discrete_outcome = origin.read_outcome(self._read(data)[self._columns["Y"]])[1]
            learner.positive_class = origin.classes[1] if learner.discrete_outcome else None
        return learner.fit(**self._arguments(data), inference=inference)

    def _fit_learner(self) -> None:
        categories = getattr(self._template, "categories", None)
        # The learner refuses any other categories.
        if not self._is_number and (is_auto(categories) or is_listed(categories)):
            categories = sorted(self._labels, key=lambda label: label != self._baseline)
        self.estimator = self._new_learner(categories)

    @property
    def _fitted_data(self) -> pd.DataFrame:
        if self._data is None:
            raise ValueError(
                "There is no fitted krrcate estimator to reuse: call once with fit_estimator=True."
            )
        return self._data

    def _refuse_times(self, method: str, cure: str) -> None:
        if self._takes("event"):
            raise ValueError(
                f"{method} would take censored times for times of the event. Use "
                f"estimate.estimator.estimator.{cure} instead."
            )

    @property
    def _observed_common_causes(self) -> pd.DataFrame:
        """The adjustment set as numbers, for DoWhy's sensitivity analysis."""
        self._refuse_times("DoWhy's sensitivity analysis", "sensitivity_summary()")
        return numeric_frame(self._read(self._fitted_data)[self._adjustment])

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
        if self._origin is None and self._data is not None:
            new._origin = Origin(
                self._read(self._data),
                self._columns["Y"],
                self._columns["T"],
                self._columns["X"] + self._columns["W"],
                self._labels,
                outcome_of(self.estimator).classes,
                self._fit_params,
            )
        if horizon := getattr(self.estimator, "horizon_", None):  # another would be another effect
            new._template = clone(self._template).set_params(horizon=horizon)
        new.estimator, new._data, new._draws = self._template, None, {}
        new._significance_test = test_significance
        new._effect_strength_eval = evaluate_effect_strength
        new._confidence_intervals = bool(confidence_intervals or test_significance)
        new.need_conditional_estimates = False
        return new

    def _arms_of(self, control_value: Any, treatment_value: Any) -> tuple[Hashable, Hashable]:
        pairs = (control_value, self._control_value), (treatment_value, self._treatment_value)
        values = [np.ravel(np.array(last if own is None else own, object)) for own, last in pairs]
        if any(len(value) != 1 for value in values):
            raise ValueError(
                "Give one control_value and one treatment_value; for another arm, call again "
                "with fit_estimator=False."
            )
        (control,), (treated,) = values
        if self._is_number:
            read_numbers(control, "control_value"), read_numbers(treated, "treatment_value")
        else:  # defaults refer to the labels' own order, whatever an earlier call made the baseline
            control, treated = choose_arms(self._labels, control, treated)
        if control == treated:
            raise ValueError(f"control_value and treatment_value are both {control!r}: give two.")
        return control, treated
