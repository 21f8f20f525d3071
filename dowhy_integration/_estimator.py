"""Answer DoWhy's questions from a fitted learner, of any kind."""

from __future__ import annotations

import copy
from functools import update_wrapper
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.utils.api import parse_state

from econml_krrcate import Analysis, KRRCate
from econml_krrcate._bridge import (
    Ratio,
    is_auto,
    outcome_of,
    read_rows,
    study_of,
    warn_of_baseline,
    with_warnings,
)

from ._adapter import Adapter
from ._arguments import check_level, check_method, check_target, chosen_rows, named_columns

# Quantiles of more modifiers than this make a table too long to print unasked.
_MOST_AUTOMATIC_MODIFIERS = 2


def _weights(arguments: dict[str, Any]) -> np.ndarray:
    weight = arguments["sample_weight"]
    return np.ones(len(arguments["T"])) if weight is None else np.ravel(weight).astype(float)


class KrrcateEstimator(Adapter):
    """DoWhy's ``backdoor.krrcate``.

    With effect modifiers, X is those and W the rest of the adjustment set. With none, X is the
    adjustment set. A numeric treatment of over 20 values is a dose, for
    :class:`econml_krrcate.KRRDose`. With an ``event``, the outcome is a censored time, for
    :class:`econml_krrcate.KRRSurvival`.

    Parameters
    ----------
    identified_estimand : IdentifiedEstimand
        A backdoor or general-adjustment estimand.
    init_params : dict, optional
        Parameters of the learner. ``discrete_treatment=False`` makes a dose of fewer values.
    fit_params : dict, optional
        ``sample_weight``, ``groups``, ``propensity`` and ``event``, best as column names, and
        ``inference``.
        For two arms, one propensity is the chance of 1 if the labels are 0 and 1, and else of
        ``treatment_value``. For any number, give a mapping from each label to its own.
    **kwargs
        Parameters of DoWhy's ``CausalEstimator``, such as ``confidence_level``.

    Attributes
    ----------
    estimator : KRRCate, KRRDose, KRRLate or KRRSurvival
        The learner, for ``summary()`` and the rest of EconML's interface.
    """

    _found = Ratio.normal(np.nan, np.nan)  # the last estimate
    _by_instrument: ClassVar[type[KrrcateEstimator]]  # set by the subclass, which imports this

    def __new__(cls, identified_estimand: Any = None, *args: Any, **kwargs: Any) -> Any:
        """DoWhy takes this class for ``iv.krrcate`` too."""
        is_iv = getattr(identified_estimand, "identifier_method", None) == "iv"
        return super().__new__(cls._by_instrument if is_iv and cls is KrrcateEstimator else cls)

    update_wrapper(__new__, Adapter.__init__, assigned=())  # whose parameters help() is to show

    def _check_same_data(self, data: pd.DataFrame) -> None:
        if not self._read(data).equals(self._read(self._fitted_data)):
            raise ValueError(
                "The data differ from those fitted. Refit, or pass new rows as target_units."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases kept a value and its error, or an instrument's ratio for one unit."""
        if "_value" in state:
            ratio, value = state.pop("_ratio", None), state.pop("_value")
            state["_found"] = (
                ratio.times(state["_step"]) if ratio else Ratio.normal(value, state["_stderr"] ** 2)
            )
        super().__setstate__(state)

    def _warn_of_baseline(self, control_value: Any) -> None:
        is_named = np.ravel(np.array(control_value, dtype=object))[0] in self._labels
        if not is_named and is_auto(self._template.categories) and not self._is_refit:
            arms = self._read(self._fitted_data)[self._columns["T"]]
            warn_of_baseline(
                arms, self._labels, "Pass control_value and treatment_value to choose."
            )

    def _choose_arms(self, control_value: Any, treatment_value: Any) -> None:
        """A control that is a label becomes the baseline, so that every answer has its sign."""
        control, treated = self._arms_of(control_value, treatment_value)
        if not self._is_number:
            self._warn_of_baseline(control_value)
            self._first_control = control if self._first_control is None else self._first_control
            if control != self.estimator.categories_[0]:
                self._baseline = control
                self._fit_learner()
        self._arms = {"T0": control, "T1": treated}

    def _x(self, frame: Any, role: str = "X") -> Any:
        """The frame's X columns, or its W columns. The learner says if any is missing."""
        if not self._columns[role]:
            return np.zeros((len(frame), 0))
        if not isinstance(frame, pd.DataFrame):
            return frame
        return named_columns(frame, [n for n in self._columns[role] if n in frame], "The estimand")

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
        return self.estimator.shap_values(self._x(frame), **kwargs)

    def _contrast(self, target: Any, arguments: dict[str, Any]) -> Ratio:
        """Over a named target, or over a mask of the rows."""
        params = self.estimator.get_params(deep=False)
        return study_of(self.estimator).contrast(
            self._arms["T0"], self._arms["T1"], target, arguments, params
        )

    def _limit(self, effect: Any) -> float:
        return float(study_of(self.estimator).move(**self._arms).limit(effect))

    def _exposure(self, data: pd.DataFrame) -> np.ndarray:
        """0 at the control and 1 at the treatment; NaN in other arms, or at no weight."""
        arguments, exposure = self._arguments(data), np.full(len(data), np.nan)
        counted = _weights(arguments) > 0
        exposure[counted] = study_of(self.estimator).exposure(arguments["T"][counted], **self._arms)
        return exposure

    def _average(self, data: pd.DataFrame, target_units: Any) -> tuple[Ratio, pd.DataFrame]:
        """Return the average effect, and the rows that it is over."""
        if isinstance(target_units, pd.DataFrame):
            X, learner = self._x(target_units), self.estimator
            has_errors = study_of(learner).fit.model.has_errors
            stderr = learner.ate_inference(X, **self._arms).stderr_mean if has_errors else np.nan
            return Ratio.normal(
                float(learner.ate(X, **self._arms)), float(stderr) ** 2
            ), target_units
        self._check_same_data(data)
        if callable(target_units):
            chosen = chosen_rows(data, target_units)
            return self._contrast(chosen, self._arguments(data)), data[chosen]
        found, label = (
            self._contrast(target_units, {}),
            self._arms["T1" if target_units == "att" else "T0"],
        )
        is_in = self._read(data)[self._columns["T"]].to_numpy() == label
        return found, data if target_units == "ate" else data[is_in]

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
        self._choose_arms(control_value, treatment_value)
        (self._found, rows), self._draws = self._average(data, target_units), {}
        self.update_input(self._arms["T1"], self._arms["T0"], target_units)
        self.symbolic_estimator = self.construct_symbolic_estimator(self._target_estimand)
        conditional = self.need_conditional_estimates
        if is_auto(conditional):
            conditional = 0 < len(self._effect_modifier_names) <= _MOST_AUTOMATIC_MODIFIERS
        estimate = CausalEstimate(
            data,
            self._target_estimand.treatment_variable,
            self._target_estimand.outcome_variable,
            self._limit(self._found.point),
            self._target_estimand,
            self.symbolic_estimator,
            self._control_value,
            self._treatment_value,
            conditional_estimates=self._estimate_conditional_effects(None) if conditional else None,
            cate_estimates=self.effect(rows),
            effect_intervals=self.effect_interval(rows)
            if self._confidence_intervals and self._has_errors
            else None,
            _estimator_object=self._shown_learner(),
        )
        # DoWhy reuses this object, and earlier estimates must keep their own answers.
        estimate.add_estimator(copy.copy(self))
        return estimate

    def analyze(self, *, folds: int = 5) -> Analysis:
        """Return the learner's ``analyze`` for the data that were fitted.

        Parameters
        ----------
        folds : int, default 5
            The refits that out-of-fold effects take.

        Returns
        -------
        Analysis
            Its effects are against ``control_value``, or of one unit of a numeric treatment.
            Its averages ignore ``target_units``.
        """
        analysis = self.estimator.analyze(**self._arguments(self._fitted_data), folds=folds)
        return with_warnings(analysis, self._doubts)

    def _shown_learner(self) -> KRRCate:
        """The learner that EconML's wrapper answers from."""
        return self.estimator

    def construct_symbolic_estimator(self, estimand: IdentifiedEstimand) -> str:
        """Describe what was estimated: the arms, the positive class and the columns' roles."""
        x_names, w_names = (", ".join(map(str, self._columns[role])) or "none" for role in "XW")
        lines = [
            f"krrcate: effect on {outcome_of(self.estimator).name} of {self._columns['T']} = "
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

    @property
    def _has_errors(self) -> bool:
        return not np.isnan(self._found.top_variance)

    def _estimate_std_error(self, method: Any = None, **kwargs: Any) -> float:
        check_method("method", method, self._has_errors)
        return float(self._found.stderr)

    def _estimate_confidence_intervals(
        self, confidence_level: float, method: Any = None, **kwargs: Any
    ) -> tuple[float, float]:
        check_level(confidence_level)
        check_method("method", method, self._has_errors)
        ends = self._found.interval(alpha := 1 - confidence_level)
        if isinstance(rows := self._target_units, pd.DataFrame):
            ends = self.estimator.ate_interval(self._x(rows), alpha=alpha, **self._arms)
        return self._limit(ends[0]), self._limit(ends[1])

    def _test_significance(
        self, estimate_value: float, method: Any = None, **kwargs: Any
    ) -> dict[str, float]:
        check_method("method", method, self._has_errors)
        return {"p_value": float(self._found.pvalue())}

    def _test_significance_with_bootstrap(
        self, data: pd.DataFrame, *args: Any, **kwargs: Any
    ) -> Any:
        outcome = data[name := self._columns["Y"]]
        if outcome.to_numpy().dtype == object:  # DoWhy's way of permuting these fails in pandas 3
            data = data.copy()
            data[name] = outcome_of(self.estimator).values(outcome)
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
        weight = _weights(arguments) * study_of(self.estimator).shares(
            self._x(data), self.estimator.n_jobs
        )

        def average(rows: pd.Series) -> float:
            if not weight[rows].any():
                return np.nan
            if set(names) <= set(x_names):
                return float(np.average(effects[rows], weights=weight[rows]))
            # The curve does not vary with W, so it cannot answer for groups of W.
            return self._limit(self._contrast(np.isin(np.arange(len(data)), rows), arguments).point)

        return (
            pd.Series(np.arange(len(data)))
            .groupby(keys, observed=True, dropna=False)
            .apply(average)
        )

    def _observed(self, data: pd.DataFrame, chosen: Any = True) -> tuple[np.ndarray, np.ndarray]:
        """The chosen rows' outcomes, on the effects' scale, and their weights."""
        arguments = study_of(self.estimator).as_fitted(self._arguments(data))
        y, weight = pd.Series(arguments["Y"]), _weights(arguments) * chosen
        return outcome_of(self.estimator).values(y[weight > 0]), weight[weight > 0]

    def estimate_effect_naive(self, data: pd.DataFrame) -> CausalEstimate:
        """Return the raw gap between two arms' mean outcomes, or what a raw slope makes of it."""
        compared = np.isfinite(exposure := self._exposure(data))
        y, weight = self._observed(data, compared)
        (variance, covariance), _ = np.cov(exposure[compared], y, aweights=weight)
        values = self._control_value, self._treatment_value
        return CausalEstimate(data, None, None, covariance / variance, None, None, *values)

    def _do(self, x: Any, data_df: pd.DataFrame | None = None) -> float:
        """The mean outcome if every row had the treatment x."""
        study, (y, weight), rows = study_of(self.estimator), self._observed(self._fitted_data), None
        if data_df is not None:
            W = self._x(data_df, "W") if self._columns["W"] else None
            rows = read_rows(study.fit.schema.covariates, {"X": self._x(data_df), "W": W})
        return study.mean_outcome(
            x if np.isscalar(x) else parse_state(x)[0], rows, np.average(y, weights=weight)
        )
