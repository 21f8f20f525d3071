"""Answer DoWhy's questions from a fitted KRRDose."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate
from dowhy.utils.api import parse_state

from econml_krrcate import DoseAnalysis, KRRDose
from econml_krrcate._bridge import quietly, read_numbers

from ._arguments import chosen_rows
from ._estimator import KrrcateEstimator


def _refuse_arms_as_targets(target_units: Any) -> None:
    if isinstance(target_units, str) and target_units in ("att", "atc"):
        raise ValueError(
            f"A dose has no treated or control arm, so there is no {target_units!r}: use "
            "target_units='ate', or a function that picks rows by their covariates."
        )


class KrrdoseEstimator(KrrcateEstimator):
    """What DoWhy's ``backdoor.krrcate`` becomes when its treatment is a dose.

    The estimate's ``value`` is the debiased average effect of going from ``control_value`` to
    ``treatment_value``, and ``estimator`` is the fitted :class:`econml_krrcate.KRRDose`.
    """

    _learner_class = KRRDose

    def _read_labels(self) -> list[Hashable]:
        return []

    def _arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        if self._fit_params.get("propensity") is not None:
            raise ValueError("propensity gives the chances of arms, and a dose has none: drop it.")
        return {key: own for key, own in super()._arguments(data).items() if key != "propensity"}

    def _arms_of(self, control_value: Any, treatment_value: Any) -> tuple[Hashable, Hashable]:
        control, treated = self._single_values(control_value, treatment_value)
        if read_numbers(control, "control_value") == read_numbers(treated, "treatment_value"):
            raise ValueError(f"control_value and treatment_value are both {control!r}: give two.")
        return control, treated

    def _prepare_for(self, control_value: Any, treatment_value: Any, target_units: Any) -> None:
        _refuse_arms_as_targets(target_units)
        self._check_request(target_units, has_errors=True)
        self._arms_of(control_value, treatment_value)

    def _fit_learner(self) -> None:
        self.estimator = self._new_learner(None)

    def _choose_arms(self, control_value: Any, treatment_value: Any) -> int:
        """One fit serves any two doses."""
        self._arms = dict(
            zip(("T0", "T1"), self._arms_of(control_value, treatment_value), strict=True)
        )
        return 1

    def _gap(self, source: Any, **options: Any) -> tuple[float, float]:
        table = source.dose_response([self._arms["T1"]], baseline=self._arms["T0"], **options)
        return float(table["point_estimate"].iloc[0]), float(table["stderr"].iloc[0])

    def _average(
        self, data: pd.DataFrame, arm: int, target_units: Any
    ) -> tuple[float, float, pd.DataFrame]:
        _refuse_arms_as_targets(target_units)
        if isinstance(target_units, pd.DataFrame):
            found = self.estimator.ate_inference(self._x(target_units), **self._arms)
            return float(found.mean_point), float(found.stderr_mean), target_units
        self._check_same_data(data)
        if callable(target_units):
            chosen = chosen_rows(data, target_units)
            return *self._gap(self.analyze(), subset=chosen), data[chosen]
        return *self._gap(self.estimator), data

    def _average_over(self, arguments: dict[str, Any], chosen: np.ndarray) -> float:
        return self._gap(self.estimator.analyze(**arguments), subset=chosen)[0]

    def _shared_response(self, data: pd.DataFrame) -> np.ndarray:
        """The population's curve at each row's dose, less that at the median dose."""
        doses = read_numbers(data[self._columns["T"]], "T")
        grid = np.unique(np.quantile(doses, np.linspace(0, 1, 101)))
        with quietly():  # the extreme doses are extrapolated for some rows
            table = self.estimator.dose_response(grid, baseline=np.median(doses))
        return np.interp(doses, grid, table["point_estimate"])

    def analyze(self) -> DoseAnalysis:  # type: ignore[override]
        """Return :meth:`econml_krrcate.KRRDose.analyze` for the data that were fitted."""
        return self.estimator.analyze(**self._arguments(self._fitted_data))

    def estimate_effect_naive(self, data: pd.DataFrame) -> CausalEstimate:
        """Return what the outcome's raw slope on the dose makes of the two values."""
        weight, arguments = self._row_shares(data), self._arguments(data)
        y = self._of_outcome.outcome_values(arguments["Y"][weight > 0])
        t = read_numbers(arguments["T"][weight > 0], "T")
        (variance, covariance), _ = np.cov(t, y, aweights=weight[weight > 0])
        values = self._control_value, self._treatment_value
        gap = covariance / variance * (values[1] - values[0])
        return CausalEstimate(data, None, None, gap, None, None, *values)

    def _do(self, x: Any, data_df: pd.DataFrame | None = None) -> float:
        """The mean outcome if every row had the dose x."""
        if data_df is not None:
            raise ValueError(
                "For a dose, do() answers for the rows that were fitted. For others, use "
                "estimator.analyze(...).dose_response()."
            )
        dose = x if np.isscalar(x) else parse_state(x)[0]
        return float(self.estimator.dose_response([dose])["point_estimate"].iloc[0])


KrrcateEstimator._by_dose = KrrdoseEstimator
