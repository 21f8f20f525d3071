"""EconML's methods for effects and their intervals, in the shapes of its DRIV."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.stats import norm

from .._inputs.lazy import no_rows_like, predict_lazily
from .._inputs.schema import Schema
from .._inputs.tables import as_series, check_indexes_agree, is_lazy
from .._inputs.treatment import Treatment
from .._interface.display import NormalResults
from .._interface.econml_private import (
    InferenceResults,
    LinearCateEstimator,
    PopulationSummaryResults,
)
from .._interface.effects import Interval, check_alpha
from .._interface.learner import Learner
from .._model.prediction import Query
from .curve import Errors, LateCurve, LateQuery
from .procedure import LateFit
from .report import describe_effects


def _partition_effect(curve: LateCurve, step: float, X: Any) -> np.ndarray:
    return LateQuery(curve, Query.of(curve.uptake, {"X": X}, 1).compact, 1).effects() * step


class LateEffects(Learner[LateFit], LinearCateEstimator):
    """The ``_interval`` forms allow for a weak instrument. The ``_inference`` forms are normal."""

    _HOW_TO_FIT = "KRRLate", "fit(Y, T, Z=Z, X=X)"

    @property
    def _schema(self) -> Schema:
        return self._fit.intention._schema

    @property
    def discrete_treatment(self) -> bool:
        """Whether T has two labels, as opposed to being a number."""
        return bool(self._fit.taken.labels)

    @property
    def _d_t(self) -> tuple[int, ...]:
        return (1,) * self.discrete_treatment

    def _treatment_names(self) -> list[str]:
        return self.cate_treatment_names()

    def cate_treatment_names(self, treatment_names: list[str] | None = None) -> list[str]:
        """The treatment's name, or ``treatment_names[0]``, and any label that is compared."""
        taken = self._fit.taken
        stem = taken.name if treatment_names is None else treatment_names[0]
        return [f"{stem}_{taken.labels[1]}" if taken.labels else str(stem)]

    def _query(self, X: Any, n: int = 1) -> LateQuery:
        return LateQuery(self._fit.curve, self._fit.intention._query(X, n).compact, self.n_jobs)

    def _steps(self, T0: Any, T1: Any, n: int | None) -> np.ndarray:
        """T1 - T0 for each of n rows; with no n, for as many as they have."""
        taken = self._fit.taken
        if taken.labels:
            return Treatment(taken.name, taken.labels).signs(T0, T1, n)[:, 0]
        given = {"T0": 0 if T0 is None else T0, "T1": 1 if T1 is None else T1}
        before, after = (
            taken.amounts(as_series(own if np.ndim(own) else [own], name), name)
            for name, own in given.items()
        )
        n = n or max(len(before), len(after))
        if {len(before), len(after)} - {1, n}:
            raise ValueError(f"T0 and T1 must each be one number, or one for each of the {n} rows.")
        return np.broadcast_to(after - before, n)

    def _comparison(self, X: Any, T0: Any, T1: Any) -> tuple[LateQuery, np.ndarray]:
        check_indexes_agree({"X": X, "T0": T0, "T1": T1})
        query = self._query(X, len(self._steps(T0, T1, None)) if X is None else 1)
        return query, self._steps(T0, T1, len(query))

    def _errors(self, X: Any, T0: Any, T1: Any, uniform: bool = False) -> Errors:
        query, steps = self._comparison(X, T0, T1)
        return query.errors(steps, uniform)

    def _unit_errors(self, X: Any, T: Any = 0) -> Errors:
        query = self._query(X, len(as_series(T, "T")) if np.ndim(T) else 1)
        return query.errors(np.ones(len(query)))

    def _results(self, errors: Errors, by_unit: bool) -> InferenceResults:
        shape = self._d_y + self._d_t * by_unit
        return NormalResults(
            d_t=1 if by_unit else None,
            d_y=1,
            pred=errors.point.reshape(-1, *shape),
            pred_stderr=errors.spread.rows.reshape(-1, *shape),
            mean_pred_stderr=np.reshape(errors.spread.mean, shape)[()],
            inf_type="effect",
            notes=describe_effects(self._fit),
            **self._input_names,
        )

    def _shaped(self, ends: Interval, shape: tuple[int, ...]) -> Interval:
        low, high = (self._fit.limit(end).reshape(shape)[()] for end in ends)
        return low, high

    def _row_interval(
        self, errors: Errors, alpha: float, by_unit: bool, uniform: bool = False
    ) -> Interval:
        check_alpha(alpha)
        spread = errors.spread
        margin = spread.band_margin(alpha) if uniform else norm.isf(alpha / 2) * spread.rows
        ends = errors.ends(errors.point, margin, errors.steps, alpha)
        return self._shaped(ends, (-1, *self._d_y, *self._d_t * by_unit))

    def _mean_interval(self, errors: Errors, alpha: float, by_unit: bool) -> Interval:
        check_alpha(alpha)
        margin = norm.isf(alpha / 2) * np.array(errors.spread.mean)
        ends = errors.ends(errors.point.mean(), margin, errors.steps.mean(), alpha)
        return self._shaped(ends, self._d_y + self._d_t * by_unit)

    def effect(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> np.ndarray:
        """Estimate the effect of T1 against T0, for those at each x whom the offer moves.

        Parameters
        ----------
        X : table of m rows, optional
            As in :meth:`KRRCate.effect`.
        T0, T1 : label or number, or m of them, optional
            By default the baseline and the other label, or the numbers 0 and 1. For numbers, the
            effect is T1 - T0 times that of one unit.

        Returns
        -------
        ndarray of shape (m,), or (m, 1) if Y was a column
        """
        if not is_lazy(X):
            query, steps = self._comparison(X, T0, T1)
            return (query.effects()[:, 0] * steps).reshape(-1, *self._d_y)
        curve = self._fit.curve
        if (empty := no_rows_like(X)) is not None:
            curve.uptake.schema.covariates.arrange(empty, "X")  # refuses wrong columns at once
        return predict_lazily(X, partial(_partition_effect, curve, self._steps(T0, T1, 1)[0]))

    def effect_inference(
        self, X: Any = None, *, T0: Any = None, T1: Any = None
    ) -> InferenceResults:
        """Return :meth:`effect` with standard errors, which take the instrument to be strong."""
        return self._results(self._errors(X, T0, T1), False)

    def effect_interval(
        self,
        X: Any = None,
        *,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> Interval:
        """Give intervals around :meth:`effect`, or with ``uniform`` a band over all the rows.

        They widen where few are moved, and have no ends if ``late_interval`` has none.
        """
        return self._row_interval(self._errors(X, T0, T1, uniform), alpha, False, uniform)

    def ate(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        """Return the plain mean of :meth:`effect` over X. ``late_`` weights rows by uptake."""
        mean = self.effect(X, T0=T0, T1=T1).mean(axis=0)
        return mean.compute() if is_lazy(mean) else mean

    def ate_inference(
        self, X: Any = None, *, T0: Any = None, T1: Any = None
    ) -> PopulationSummaryResults:
        """Return :meth:`ate` with its standard error, for these rows held fixed."""
        return self.effect_inference(X, T0=T0, T1=T1).population_summary()

    def ate_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> Interval:
        """Give an interval around :meth:`ate`."""
        return self._mean_interval(self._errors(X, T0, T1), alpha, False)

    def marginal_effect(self, T: Any, X: Any = None) -> np.ndarray:
        """Return :meth:`const_marginal_effect`, which does not depend on T."""
        query = self._query(X, len(as_series(T, "T")) if np.ndim(T) else 1)
        return query.effects().reshape(-1, *self._d_y, *self._d_t)

    def marginal_effect_inference(self, T: Any, X: Any = None) -> InferenceResults:
        """Return :meth:`marginal_effect` with standard errors."""
        return self._results(self._unit_errors(X, T), True)

    def marginal_effect_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give intervals around :meth:`marginal_effect`."""
        return self._row_interval(self._unit_errors(X, T), alpha, True)

    def const_marginal_effect(self, X: Any = None) -> np.ndarray:
        """Estimate the effect of one unit of T: shape (m, 1) for labels, and (m,) for a number."""
        return self.marginal_effect(0, X)

    def const_marginal_effect_inference(self, X: Any = None) -> InferenceResults:
        """Return :meth:`const_marginal_effect` with standard errors."""
        return self.marginal_effect_inference(0, X)

    def const_marginal_effect_interval(self, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give intervals around :meth:`const_marginal_effect`."""
        return self.marginal_effect_interval(0, X, alpha=alpha)

    def const_marginal_ate(self, X: Any = None) -> np.ndarray:
        """Return the plain mean of :meth:`const_marginal_effect`."""
        return self.const_marginal_effect(X).mean(axis=0)

    def const_marginal_ate_inference(self, X: Any = None) -> PopulationSummaryResults:
        """Return :meth:`const_marginal_ate` with its standard error."""
        return self.const_marginal_effect_inference(X).population_summary()

    def const_marginal_ate_interval(self, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give an interval around :meth:`const_marginal_ate`."""
        return self._mean_interval(self._unit_errors(X), alpha, True)

    def marginal_ate(self, T: Any, X: Any = None) -> np.ndarray:
        """Return :meth:`const_marginal_ate`, which does not depend on T."""
        return self.const_marginal_ate(X)

    def marginal_ate_inference(self, T: Any, X: Any = None) -> PopulationSummaryResults:
        """Return :meth:`marginal_ate` with its standard error."""
        return self.const_marginal_ate_inference(X)

    def marginal_ate_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give an interval around :meth:`marginal_ate`."""
        return self.const_marginal_ate_interval(X, alpha=alpha)
