"""EconML's methods for effects and their intervals, in the shapes that it gives one dose."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.stats import norm

from .._inputs.lazy import no_rows_like, predict_lazily
from .._inputs.schema import Schema
from .._inputs.tables import check_indexes_agree, is_lazy
from .._interface.display import NormalResults, describe_positive_class
from .._interface.econml_private import (
    BaseCateEstimator,
    InferenceResults,
    PopulationSummaryResults,
)
from .._interface.effects import Interval, check_alpha
from .._interface.learner import Learner
from .._model.prediction import Query
from .model import Change
from .query import DoseFit, DoseQuery

_STEP = 0.1  # standard deviations to each side, over which a derivative is taken
BEST_LINE = Change(np.zeros((1, 0)), None)


def make_query(fit: DoseFit, X: Any, change: Change, n_jobs: int | None) -> DoseQuery:
    if is_lazy(X):
        raise TypeError("Only effect and ate take X on Dask: call X.compute(), or pass a sample.")
    compact, count = Query.of(fit, {"X": X}, n_jobs).compact, len(change.doses)  # type: ignore[arg-type]
    if X is None:
        compact = np.zeros((count, 0))
    if count not in (1, len(compact)):
        raise ValueError(f"Give one dose, or one for each of the {len(compact)} rows, not {count}.")
    return DoseQuery(fit, compact, change, n_jobs)


def _partition_effect(fit: DoseFit, change: Change, X: Any) -> np.ndarray:
    return fit.schema.outcome.limit(make_query(fit, X, change, 1).values()[0])


class DoseEffects(Learner[DoseFit], BaseCateEstimator):
    _HOW_TO_FIT = "KRRDose", "fit(Y, T, X=X)"
    discrete_treatment = False
    _t_is_column: bool

    @property
    def _schema(self) -> Schema:
        return self._fit.schema

    @property
    def _d_t(self) -> tuple[int, ...]:
        return (1,) * self._t_is_column

    def _treatment_names(self) -> list[str]:
        return [str(self._schema.treatment.name)]

    def _move(self, T0: Any, T1: Any) -> Change:
        before, after = (self._fit.dose.standardize(*own) for own in ((T0, "T0"), (T1, "T1")))
        if len({len(before), len(after)} - {1}) > 1:
            raise ValueError(
                f"T0 has {len(before)} doses and T1 has {len(after)}: "
                "give each one, or one for each row."
            )
        return Change(np.column_stack(np.broadcast_arrays(before, after)), np.array([[-1.0, 1.0]]))

    def _between(self, X: Any, T0: Any, T1: Any) -> DoseQuery:
        check_indexes_agree({"X": X, "T0": T0, "T1": T1})
        return make_query(self._fit, X, self._move(T0, T1), self.n_jobs)

    def _at(self, T: Any, X: Any) -> DoseQuery:
        """A difference over a short step, which stays within the doses if T does."""
        check_indexes_agree({"X": X, "T": T})
        t, knots = self._fit.dose.standardize(T, "T")[:, None], self._fit.model.doses.knots
        ends, is_inside = t + [-_STEP, _STEP], (knots[0] <= t) & (t <= knots[-1])  # noqa: RUF005
        ends = np.where(is_inside, ends.clip(knots[0], knots[-1]), ends)
        weights = np.array([-1.0, 1.0]) / np.diff(ends) / self._fit.dose.scale
        return make_query(self._fit, X, Change(ends, weights), self.n_jobs)

    def _line(self, X: Any) -> DoseQuery:
        return make_query(self._fit, X, BEST_LINE, self.n_jobs)

    def _shaped(self, values: np.ndarray, by_unit: bool) -> np.ndarray:
        values = values if by_unit else self._fit.schema.outcome.limit(values)
        return np.reshape(values, np.shape(values) + self._d_y + self._d_t * by_unit)[()]

    def _values(self, query: DoseQuery) -> np.ndarray:
        values, extrapolated = query.values()
        self._fit.warn_of_rows(query.change, extrapolated.mean())
        return values

    def _results(self, query: DoseQuery, by_unit: bool) -> InferenceResults:
        spread, shape = query.spread(), self._d_y + self._d_t * by_unit
        return NormalResults(
            d_t=1 if by_unit else None,
            d_y=1,
            pred=self._shaped(self._values(query), by_unit),
            pred_stderr=spread.rows.reshape(-1, *shape),
            mean_pred_stderr=np.reshape(spread.mean, shape)[()],
            inf_type="effect",
            notes=describe_positive_class(self._fit.schema),
            **self._input_names,
        )

    def _row_interval(
        self, query: DoseQuery, alpha: float, by_unit: bool, uniform: bool
    ) -> Interval:
        check_alpha(alpha)
        point, margin = self._values(query), query.margin(alpha, uniform)
        return self._shaped(point - margin, by_unit), self._shaped(point + margin, by_unit)

    def _mean_interval(self, query: DoseQuery, alpha: float, by_unit: bool) -> Interval:
        check_alpha(alpha)
        point, margin = self._values(query).mean(), norm.isf(alpha / 2) * query.spread().mean
        return self._shaped(point - margin, by_unit), self._shaped(point + margin, by_unit)

    def effect(self, X: Any = None, *, T0: Any = 0, T1: Any = 1) -> np.ndarray:
        """Estimate the effect of moving each row from the dose T0 to the dose T1.

        Parameters
        ----------
        X : table of m rows, optional
            As in :meth:`KRRCate.effect`. On Dask the result is lazy, and the doses are numbers.
        T0, T1 : number, or m of them, default 0 and 1
            A dose that rows like these never had gives an ``OverlapWarning``.

        Returns
        -------
        ndarray of shape (m,), or (m, 1) if Y was a column
        """
        if not is_lazy(X):
            return self._shaped(self._values(self._between(X, T0, T1)), False)
        if any(map(is_lazy, (T0, T1))) or len((change := self._move(T0, T1)).doses) > 1:
            raise ValueError("With X on Dask, T0 and T1 must each be one number.")
        if (empty := no_rows_like(X)) is not None:
            self._fit.schema.covariates.arrange(empty, "X")  # refuses wrong columns at once
        self._fit.warn_if_outside(change.doses)
        return predict_lazily(X, partial(_partition_effect, self._fit, change))

    def effect_inference(self, X: Any = None, *, T0: Any = 0, T1: Any = 1) -> InferenceResults:
        """Return :meth:`effect` with standard errors."""
        return self._results(self._between(X, T0, T1), False)

    def effect_interval(
        self, X: Any = None, *, T0: Any = 0, T1: Any = 1, alpha: float = 0.05, uniform: bool = False
    ) -> Interval:
        """Give intervals around :meth:`effect`, or with ``uniform`` a band over all the rows."""
        return self._row_interval(self._between(X, T0, T1), alpha, False, uniform)

    def ate(self, X: Any = None, *, T0: Any = 0, T1: Any = 1) -> Any:
        """Return the plain mean of :meth:`effect` over X. :meth:`dose_response` is debiased."""
        mean = self.effect(X, T0=T0, T1=T1).mean(axis=0)
        return mean.compute() if is_lazy(mean) else mean

    def ate_inference(self, X: Any = None, *, T0: Any = 0, T1: Any = 1) -> PopulationSummaryResults:
        """Return :meth:`ate` with its standard error, for these rows held fixed."""
        return self.effect_inference(X, T0=T0, T1=T1).population_summary()

    def ate_interval(
        self, X: Any = None, *, T0: Any = 0, T1: Any = 1, alpha: float = 0.05
    ) -> Interval:
        """Give an interval around :meth:`ate`."""
        return self._mean_interval(self._between(X, T0, T1), alpha, False)

    def marginal_effect(self, T: Any, X: Any = None) -> np.ndarray:
        """Estimate the derivative of each row's response at the dose T: one, or one for each."""
        return self._shaped(self._values(self._at(T, X)), True)

    def marginal_effect_inference(self, T: Any, X: Any = None) -> InferenceResults:
        """Return :meth:`marginal_effect` with standard errors."""
        return self._results(self._at(T, X), True)

    def marginal_effect_interval(
        self, T: Any, X: Any = None, *, alpha: float = 0.05, uniform: bool = False
    ) -> Interval:
        """Give intervals around :meth:`marginal_effect`, or a band."""
        return self._row_interval(self._at(T, X), alpha, True, uniform)

    def marginal_ate(self, T: Any, X: Any = None) -> np.ndarray:
        """Return the plain mean of :meth:`marginal_effect`."""
        return self.marginal_effect(T, X).mean(axis=0)

    def marginal_ate_inference(self, T: Any, X: Any = None) -> PopulationSummaryResults:
        """Return :meth:`marginal_ate` with its standard error."""
        return self.marginal_effect_inference(T, X).population_summary()

    def marginal_ate_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give an interval around :meth:`marginal_ate`."""
        return self._mean_interval(self._at(T, X), alpha, True)

    def const_marginal_effect(self, X: Any = None) -> np.ndarray:
        """Estimate the slope of the best line through the doses that rows like each x get."""
        return self._shaped(self._values(self._line(X)), True)

    def const_marginal_effect_inference(self, X: Any = None) -> InferenceResults:
        """Return :meth:`const_marginal_effect` with standard errors."""
        return self._results(self._line(X), True)

    def const_marginal_effect_interval(
        self, X: Any = None, *, alpha: float = 0.05, uniform: bool = False
    ) -> Interval:
        """Give intervals around :meth:`const_marginal_effect`, or a band."""
        return self._row_interval(self._line(X), alpha, True, uniform)

    def const_marginal_ate(self, X: Any = None) -> np.ndarray:
        """Return the plain mean of :meth:`const_marginal_effect`."""
        return self.const_marginal_effect(X).mean(axis=0)

    def const_marginal_ate_inference(self, X: Any = None) -> PopulationSummaryResults:
        """Return :meth:`const_marginal_ate` with its standard error."""
        return self.const_marginal_effect_inference(X).population_summary()

    def const_marginal_ate_interval(self, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give an interval around :meth:`const_marginal_ate`."""
        return self._mean_interval(self._line(X), alpha, True)
