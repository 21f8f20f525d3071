"""EconML's methods for effects and their intervals, in DRLearner's shapes.

They replace the inherited ones, which turn X into an array and so lose its names and text columns.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._inputs.lazy import no_rows_like, pieces_of, predict_lazily
from .._inputs.schema import Schema
from .._inputs.tables import as_series, check_indexes_agree, is_lazy
from .._model.fitting import Fit
from .._model.prediction import Query
from . import reports
from .display import DrawnResults, NormalResults, describe_comparison
from .econml_private import InferenceResults, LinearCateEstimator, PopulationSummaryResults
from .learner import Learner

Interval = tuple[np.ndarray, np.ndarray]


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, such as 0.05 for a 95% interval, not {alpha!r}."
        )


def _partition_effect(fit: Fit, signs: np.ndarray, X: Any) -> np.ndarray:
    return Query.of(fit, {"X": X}, 1).compare(signs)


def _partition_sums(fit: Fit, signs: np.ndarray, X: Any) -> np.ndarray:
    """The number of rows, the sum of their effects, and how many each contrast extrapolates to."""
    if not X.shape[0]:
        return np.zeros(2 + signs.shape[1])
    query = Query.of(fit, {"X": X}, 1)
    means = [1, query.compare(signs).mean(), *reports.extrapolated_shares(query, signs)]
    return len(query) * np.array(means)


class EffectMethods(Learner[Fit], LinearCateEstimator):
    _HOW_TO_FIT = "KRRCate", "fit(Y, T, X=X)"
    discrete_treatment = True

    @property
    def _schema(self) -> Schema:
        return self._fit.schema

    @property
    def _d_t(self) -> tuple[int, ...]:
        return (len(self._fit.model.contrasts),)

    def _treatment_names(self) -> list[str]:
        return self.cate_treatment_names()

    def cate_treatment_names(self, treatment_names: list[str] | None = None) -> list[str]:
        """Name each arm but the baseline, after the treatment's name or ``treatment_names[0]``."""
        treatment = self._fit.schema.treatment
        stem = treatment.name if treatment_names is None else treatment_names[0]
        return [f"{stem}_{label}" for label in treatment.labels[1:]]

    def _warn_once(self, message: str | None) -> None:
        raise NotImplementedError

    def _warn_if_extrapolated(self, query: Query, signs: np.ndarray) -> None:
        self._warn_of_shares(reports.extrapolated_shares(query, signs), signs)

    def _warn_of_shares(self, shares: np.ndarray, signs: np.ndarray) -> None:
        for arm, share in enumerate(shares, 1):
            if signs[:, arm - 1].any():
                # Without their W, the rows can only be taken to resemble the training rows.
                about = ("ate", None) if np.isnan(share) else ("average over these rows", share)
                self._warn_once(reports.extrapolation_message(self._fit, arm, *about))

    def _lazy_signs(self, X: Any, T0: Any, T1: Any) -> np.ndarray:
        if (empty := no_rows_like(X)) is not None:
            self._fit.schema.covariates.arrange(empty, "X")  # refuses wrong columns at once
        return self._fit.schema.treatment.signs(T0, T1, 1)

    def _lazy_ate(self, X: Any, signs: np.ndarray) -> float:
        from dask import compute, delayed

        fit = delayed(self._fit, traverse=False)
        sums = compute(*(delayed(_partition_sums)(fit, signs, own) for own in pieces_of(X)))
        n, total, *extrapolated = np.sum(sums, axis=0)
        if not n:
            raise ValueError("X has no rows: pass at least one.")
        self._warn_of_shares(np.array(extrapolated) / n, signs)
        return total / n

    def _query(self, X: Any, n: int = 1) -> Query:
        """Rows of X; or, for a model with no X, as many rows as were asked for."""
        if not self._fit.schema.covariates.n_x and X is None:
            return Query(self._fit, np.zeros((n, 0)), self.n_jobs)
        return Query.of(self._fit, {"X": X}, self.n_jobs)

    def _comparison(self, X: Any, T0: Any, T1: Any) -> tuple[Query, np.ndarray]:
        treatment = self._fit.schema.treatment
        query = self._query(X, len(treatment.signs(T0, T1, None)) if X is None else 1)
        signs = treatment.signs(T0, T1, len(query))
        check_indexes_agree({"X": X, "T0": T0, "T1": T1})
        return query, signs

    def _marginal_query(self, T: Any, X: Any) -> Query:
        return self._query(X, 1 if np.ndim(T) == 0 else len(as_series(T, "T")))

    def _results(self, query: Query, signs: np.ndarray | None = None) -> InferenceResults:
        """Inference for one comparison, or with no signs for every arm against the baseline."""
        (n_arms,) = self._d_t
        each = (
            [np.tile(row, (len(query), 1)) for row in np.eye(n_arms)] if signs is None else [signs]
        )
        shape = self._d_y + self._d_t * (signs is None)
        effects = query.effects()
        point = self._fit.schema.outcome.limit(
            np.column_stack([(effects * own).sum(axis=1) for own in each])
        ).reshape(-1, *shape)
        shared: dict[str, Any] = {
            "d_t": n_arms if signs is None else None,
            "d_y": 1,
            "pred": point,
            "inf_type": "effect",
            "notes": describe_comparison(self._fit.schema, signs),
        }
        shared |= self._input_names
        if self._fit.bootstrap_type in ("pivot", "percentile"):
            draws = np.stack([query.draws(own) for own in each], axis=-1).reshape(-1, *point.shape)
            return DrawnResults(
                pred_dist=2 * point - draws if self._fit.bootstrap_type == "pivot" else draws,
                **shared,
            )
        spreads = [query.spread(own) for own in each]
        return NormalResults(
            pred_stderr=np.column_stack([spread.rows for spread in spreads]).reshape(point.shape),
            mean_pred_stderr=np.reshape([spread.mean for spread in spreads], shape)[()],
            **shared,
        )

    def _interval(
        self, results: InferenceResults | PopulationSummaryResults, alpha: float
    ) -> Interval:
        check_alpha(alpha)
        is_mean = isinstance(results, PopulationSummaryResults)
        low, high = results.conf_int_mean(alpha=alpha) if is_mean else results.conf_int(alpha=alpha)
        limit = self._fit.schema.outcome.limit
        return limit(low), limit(high)

    def effect(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> np.ndarray:
        """Estimate each row's effect of the arm T1 against the arm T0.

        Parameters
        ----------
        X : table of m rows, optional
            Matched to the training columns by name if both have names, else by position. A Dask
            collection gives a lazy, one-dimensional result.
        T0, T1 : label, or array of m labels, optional
            By default 0 and 1 if both are labels, else the baseline and the other arm.

        Returns
        -------
        ndarray of shape (m,), or (m, 1) if Y was a column
        """
        if is_lazy(X):
            signs = self._lazy_signs(X, T0, T1)
            return predict_lazily(X, partial(_partition_effect, self._fit, signs))
        query, signs = self._comparison(X, T0, T1)
        return query.compare(signs).reshape(-1, *self._d_y)

    def effect_inference(
        self, X: Any = None, *, T0: Any = None, T1: Any = None
    ) -> InferenceResults:
        """Return :meth:`effect` with standard errors, which include a term for bias."""
        return self._results(*self._comparison(X, T0, T1))

    def effect_interval(
        self,
        X: Any = None,
        *,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> Interval:
        """Give intervals around :meth:`effect`.

        Parameters
        ----------
        X, T0, T1
            As in :meth:`effect`.
        alpha : float, default 0.05
            One minus the coverage.
        uniform : bool, default False
            If True, give a band that is meant to cover all the rows at once.

        Returns
        -------
        lower, upper : ndarray
        """
        query, signs = self._comparison(X, T0, T1)
        if not uniform:
            return self._interval(self._results(query, signs), alpha)
        check_alpha(alpha)
        spread, point = query.spread(signs, uniform=True), query.compare(signs)
        margin = spread.band_margin(alpha)
        low, high = (
            self._fit.schema.outcome.limit(end).reshape(-1, *self._d_y)
            for end in (point - margin, point + margin)
        )
        return low, high

    def ate(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        """Return the mean of :meth:`effect` over X. For an average to report, see ``ate_``."""
        if is_lazy(X):
            return self._lazy_ate(X, self._lazy_signs(X, T0, T1))
        query, signs = self._comparison(X, T0, T1)
        self._warn_if_extrapolated(query, signs)
        return query.compare(signs).reshape(-1, *self._d_y).mean(axis=0)

    def ate_inference(
        self, X: Any = None, *, T0: Any = None, T1: Any = None
    ) -> PopulationSummaryResults:
        """Return :meth:`ate` with its own standard error, for these rows held fixed."""
        query, signs = self._comparison(X, T0, T1)
        self._warn_if_extrapolated(query, signs)
        return self._results(query, signs).population_summary()

    def ate_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> Interval:
        """Give the interval of :meth:`ate_inference`."""
        return self._interval(self.ate_inference(X, T0=T0, T1=T1), alpha)

    def const_marginal_effect(self, X: Any = None) -> np.ndarray:
        """Estimate every arm against the baseline: shape (m, arms - 1), or (m, 1, arms - 1)."""
        return self.marginal_effect(0, X)

    def const_marginal_effect_inference(self, X: Any = None) -> InferenceResults:
        """Return :meth:`const_marginal_effect` with standard errors."""
        return self._results(self._query(X))

    def const_marginal_effect_interval(self, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give intervals around :meth:`const_marginal_effect`."""
        return self._interval(self.const_marginal_effect_inference(X), alpha)

    def _warn_for_every_arm(self, X: Any) -> None:
        self._warn_if_extrapolated(self._query(X), np.ones((1, *self._d_t)))

    def const_marginal_ate(self, X: Any = None) -> np.ndarray:
        """Return the mean of :meth:`const_marginal_effect`."""
        self._warn_for_every_arm(X)
        return self.const_marginal_effect(X).mean(axis=0)

    def marginal_ate(self, T: Any, X: Any = None) -> np.ndarray:
        """Return :meth:`const_marginal_ate`: between arms, it does not depend on T."""
        return self.const_marginal_ate(X)

    def const_marginal_ate_inference(self, X: Any = None) -> PopulationSummaryResults:
        """Return the mean of :meth:`const_marginal_effect` with its standard error."""
        self._warn_for_every_arm(X)
        return self.const_marginal_effect_inference(X).population_summary()

    def const_marginal_ate_interval(self, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give the interval of :meth:`const_marginal_ate_inference`."""
        return self._interval(self.const_marginal_ate_inference(X), alpha)

    def marginal_effect(self, T: Any, X: Any = None) -> np.ndarray:
        """Return :meth:`const_marginal_effect`: between arms, it does not depend on T."""
        query = self._marginal_query(T, X)
        return query.effects().reshape(-1, *self._d_y, *self._d_t)

    def marginal_effect_inference(self, T: Any, X: Any = None) -> InferenceResults:
        """Return :meth:`marginal_effect` with standard errors."""
        return self._results(self._marginal_query(T, X))

    def marginal_effect_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give intervals around :meth:`marginal_effect`."""
        return self._interval(self.marginal_effect_inference(T, X), alpha)

    def marginal_ate_inference(self, T: Any, X: Any = None) -> PopulationSummaryResults:
        """Return the mean of :meth:`marginal_effect` with its standard error."""
        self._warn_for_every_arm(X)
        return self.marginal_effect_inference(T, X).population_summary()

    def marginal_ate_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give the interval of :meth:`marginal_ate_inference`."""
        return self._interval(self.marginal_ate_inference(T, X), alpha)
