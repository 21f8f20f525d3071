"""EconML's methods for effects and their intervals, in the shapes that its own learners give.

They replace the inherited ones, which turn X into an array and so lose its names and text columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks import check_alpha
from .._inputs.lazy import no_rows_like, pieces_of, predict_lazily
from .._inputs.tables import as_series, check_indexes_agree, is_lazy
from .._model.model import Move
from .._model.prediction import Interval, Query, read_rows
from .base import Base
from .display import DrawnResults, NormalResults
from .econml_private import InferenceResults, LinearCateEstimator, PopulationSummaryResults
from .kind import Kind

# A query for each effect that is asked about, and the shape of one row's answer.
Asked = tuple[list[Query], tuple[int, ...]]


def _on_partition(kind: Kind, move: Move, X: Any) -> Query:
    return kind.query(read_rows(kind.fit.schema.covariates, {"X": X}), move, 1)


def _partition_sums(kind: Kind, move: Move, X: Any) -> np.ndarray:
    """The number of rows, the sum of their effects, and how many each effect extrapolates to."""
    if not X.shape[0]:
        return np.zeros(2 + len(kind.words.effects))
    query = _on_partition(kind, move, X)
    return len(query) * np.array([1, query.values.mean(), *kind.extrapolated(query)])


def _stacked(values: list[Any], shape: tuple[int, ...]) -> Any:
    """Each effect's values, with the effects as the last axes."""
    return np.stack(values, axis=-1).reshape(np.shape(values[0]) + shape)[()]


class Estimator(Base):
    """What every kind's public class derives from."""

    def _ask(self, X: Any, moves: list[Move], count: int, is_mean: bool) -> list[Query]:
        """A model with no X answers for ``count`` rows. Says so if the answer extrapolates."""
        kind = self._kind
        compact = read_rows(kind.fit.schema.covariates, {"X": X})
        compact = np.zeros((count, 0)) if X is None else compact
        if len(moves[0]) not in (1, len(compact)):
            raise ValueError(
                f"The treatments, T or T0 and T1, must each be one value, or one for each of the "
                f"{len(compact)} rows, not {len(moves[0])}."
            )
        queries = [kind.query(compact, move, self.n_jobs) for move in moves]
        for query in queries * (is_mean or kind.warns_of_rows):
            self._warn(kind.doubts(query.move, kind.extrapolated(query)))
        return queries

    def _between(self, X: Any, T0: Any, T1: Any, is_mean: bool = False) -> Asked:
        check_indexes_agree({"X": X, "T0": T0, "T1": T1})
        move = self._kind.move(T0, T1)
        return self._ask(X, [move], len(move), is_mean), self._d_y

    def _at(self, T: Any, X: Any, is_mean: bool = False) -> Asked:
        check_indexes_agree({"X": X, "T": T})
        count = len(as_series(T, "T")) if np.ndim(T) else 1
        return self._ask(X, self._kind.slopes(T), count, is_mean), self._d_y + self._d_t

    def _lazy_move(self, X: Any, T0: Any, T1: Any) -> Move:
        if any(map(is_lazy, (T0, T1))) or len(move := self._kind.move(T0, T1)) > 1:
            raise ValueError("With X on Dask, T0 and T1 must each be one value.")
        if (empty := no_rows_like(X)) is not None:
            self._fit.schema.covariates.arrange(empty, "X")  # refuses wrong columns at once
        return move

    def _lazy_ate(self, X: Any, move: Move) -> float:
        from dask import compute, delayed

        job = delayed(partial(_partition_sums, self._kind, move), traverse=False)
        n, total, *extrapolated = np.sum(compute(*map(job, pieces_of(X))), axis=0)
        if not n:
            raise ValueError("X has no rows: pass at least one.")
        self._warn(self._kind.doubts(move, np.array(extrapolated) / n))
        return total / n

    def _values(self, asked: Asked) -> np.ndarray:
        return _stacked([own.values for own in asked[0]], asked[1])

    def _results(self, asked: Asked, is_marginal: bool = True) -> InferenceResults:
        queries, shape = asked
        notes = self._kind.words.notes
        shared: dict[str, Any] = self._input_names | {
            "d_t": len(queries) if is_marginal else None,
            "d_y": 1,
            "pred": self._values(asked),
            "inf_type": "effect",
            "notes": notes if is_marginal else queries[0].move.notes or notes,
        }
        if (draws := [own.draws() for own in queries])[0] is not None:
            return DrawnResults(pred_dist=_stacked(draws, shape), **shared)
        spreads = [own.spread() for own in queries]
        return NormalResults(
            pred_stderr=_stacked([own.rows for own in spreads], shape),
            mean_pred_stderr=_stacked([own.mean for own in spreads], shape),
            **shared,
        )

    def _interval(
        self, asked: Asked, alpha: float, uniform: bool = False, is_mean: bool = False
    ) -> Interval:
        check_alpha(alpha)
        query = asked[0][0]  # the effects of several arms share their bound, and are not widened
        if uniform:
            point = self._values(asked)
            margin = _stacked([own.spread(True).band_margin(alpha) for own in asked[0]], asked[1])
            ends = point - margin, point + margin
        elif is_mean:
            ends = self._results(asked).population_summary().conf_int_mean(alpha=alpha)
        else:
            ends = self._results(asked).conf_int(alpha=alpha)
        low, high = map(query.move.limit, query.widened(ends, alpha, is_mean))
        return low, high

    def effect(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> np.ndarray:
        """Estimate each row's effect of the treatment T1 against T0.

        Parameters
        ----------
        X : table of m rows, optional
            Matched to the training columns by name if both have names, else by position. A Dask
            collection gives a lazy, one-dimensional result.
        T0, T1 : label or number, or m of them, optional
            By default 0 and 1; or, if those are not labels, the baseline and the other label.

        Returns
        -------
        ndarray of shape (m,), or (m, 1) if Y was a column
        """
        if not is_lazy(X):
            return self._values(self._between(X, T0, T1))
        kind, move = self._kind, self._lazy_move(X, T0, T1)
        self._warn(kind.doubts(move, np.zeros(1)) if kind.warns_of_rows else [])
        return predict_lazily(X, lambda rows: _on_partition(kind, move, rows).values)

    def effect_inference(
        self, X: Any = None, *, T0: Any = None, T1: Any = None
    ) -> InferenceResults:
        """Return :meth:`effect` with standard errors, which include a term for bias.

        They take any instrument to be strong. The ``_interval`` methods allow for a weak one.
        """
        return self._results(self._between(X, T0, T1), False)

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
        return self._interval(self._between(X, T0, T1), alpha, uniform)

    def ate(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        """Return the plain mean of :meth:`effect` over X. :meth:`summary` has the debiased one."""
        if is_lazy(X):
            return self._lazy_ate(X, self._lazy_move(X, T0, T1))
        return self._values(self._between(X, T0, T1, True)).mean(axis=0)

    def ate_inference(
        self, X: Any = None, *, T0: Any = None, T1: Any = None
    ) -> PopulationSummaryResults:
        """Return :meth:`ate` with its own standard error, for these rows held fixed."""
        return self._results(self._between(X, T0, T1, True), False).population_summary()

    def ate_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> Interval:
        """Give an interval around :meth:`ate`."""
        return self._interval(self._between(X, T0, T1, True), alpha, is_mean=True)

    def marginal_effect(self, T: Any, X: Any = None) -> np.ndarray:
        """Estimate the derivative of each row's response at the dose T: one, or one for each.

        For any other treatment it is :meth:`const_marginal_effect`, whatever T is.
        """
        return self._values(self._at(T, X))

    def marginal_effect_inference(self, T: Any, X: Any = None) -> InferenceResults:
        """Return :meth:`marginal_effect` with standard errors."""
        return self._results(self._at(T, X))

    def marginal_effect_interval(
        self, T: Any, X: Any = None, *, alpha: float = 0.05, uniform: bool = False
    ) -> Interval:
        """Give intervals around :meth:`marginal_effect`, or a band."""
        return self._interval(self._at(T, X), alpha, uniform)

    def marginal_ate(self, T: Any, X: Any = None) -> np.ndarray:
        """Return the plain mean of :meth:`marginal_effect`."""
        return self._values(self._at(T, X, True)).mean(axis=0)

    def marginal_ate_inference(self, T: Any, X: Any = None) -> PopulationSummaryResults:
        """Return :meth:`marginal_ate` with its standard error."""
        return self._results(self._at(T, X, True)).population_summary()

    def marginal_ate_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give an interval around :meth:`marginal_ate`."""
        return self._interval(self._at(T, X, True), alpha, is_mean=True)

    def const_marginal_effect(self, X: Any = None) -> np.ndarray:
        """Estimate every arm against the baseline, or the effect of one unit of a number.

        For a dose, that is the slope of the best line through the doses that rows like x get. The
        shape is (m,), with an axis for Y if that was a column, and then one for T if it has labels
        or was a column.
        """
        return self.marginal_effect(None, X)

    def const_marginal_effect_inference(self, X: Any = None) -> InferenceResults:
        """Return :meth:`const_marginal_effect` with standard errors."""
        return self.marginal_effect_inference(None, X)

    def const_marginal_effect_interval(
        self, X: Any = None, *, alpha: float = 0.05, uniform: bool = False
    ) -> Interval:
        """Give intervals around :meth:`const_marginal_effect`, or a band."""
        return self.marginal_effect_interval(None, X, alpha=alpha, uniform=uniform)

    def const_marginal_ate(self, X: Any = None) -> np.ndarray:
        """Return the plain mean of :meth:`const_marginal_effect`."""
        return self.marginal_ate(None, X)

    def const_marginal_ate_inference(self, X: Any = None) -> PopulationSummaryResults:
        """Return :meth:`const_marginal_ate` with its standard error."""
        return self.marginal_ate_inference(None, X)

    def const_marginal_ate_interval(self, X: Any = None, *, alpha: float = 0.05) -> Interval:
        """Give an interval around :meth:`const_marginal_ate`."""
        return self.marginal_ate_interval(None, X, alpha=alpha)


@dataclass(kw_only=True, repr=False, eq=False)
class LinearEstimator(Estimator, LinearCateEstimator):
    """For a treatment whose effect is the same at every value: labels, or steps of a number."""

    truncation: float | str | None = "auto"
    categories: Any = "auto"
