"""The estimator for a numeric treatment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import benefit_sign
from ..._estimator.effects import Estimator
from ..._inputs.dose import read_numbers
from ..._inputs.tables import check_indexes_agree
from ..._model.prediction import read_rows
from ..._warnings import warn_of_overlap
from .analysis import DoseAnalysis
from .kind import DoseStudy
from .population import describe_range, population_curve

_OFFERED = slice(2, 99, 2)  # the percentiles among which a recommendation chooses


@dataclass(kw_only=True, repr=False, eq=False)
class KRRDose(Estimator):
    """The response to a numeric treatment, for each row and for all, by two-stage kernel ridge.

    Stage one regresses the outcome on X, W and the dose. Each row's outcome is set against what
    that predicts at the other doses, and stage two regresses the gap on features of X and the dose.
    Three splits of the rows choose among stage two's structures.

    Parameters
    ----------
    nuisance_kernel : "auto", Kernel or callable, default "auto"
        A kernel k on X and W. Stage one then uses (1 + k) (1 + the dose's kernel).
    nuisance_penalty : "auto" or float, default "auto"
    contrast_kernels : "auto", Kernel, callable, or list of them, default "auto"
        Kernels k on X. Stage two's candidates are then (1 + k) times the dose's kernel.
    dose_kernel : "auto", Kernel or callable, default "auto"
        The kernel on the standardized dose that multiplies those, centred over the doses. "auto"
        is a line and a few smooth bends.
    penalties, selection, standardize, rank, discrete_outcome, positive_class, allow_missing
        As in :class:`KRRCate`. Kernels and penalties shape the rows' responses; ``slope_``,
        :meth:`dose_response` and the tests always use the learned adjustment.
    n_jobs, random_state, verbose
        As in :class:`KRRCate`.

    Examples
    --------
    >>> import numpy as np
    >>> from econml_krrcate import KRRDose
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3))
    >>> T = 0.3 * X[:, 0] + rng.normal(size=500)
    >>> Y = X[:, 0] + np.tanh(T) + 0.2 * rng.normal(size=500)
    >>> est = KRRDose().fit(Y, T, X=X)
    >>> est.dose_response([1], baseline=-1)["point_estimate"].round(1).tolist()
    [1.5]
    """

    _KIND = DoseStudy
    discrete_treatment = False

    dose_kernel: Any = "auto"

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        inference: Any = "auto",
    ) -> KRRDose:
        """Fit the response of Y to T. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        Y : column of n values
            Outcome.
        T : column of n numbers
            The dose, with three or more values, in any units.
        X, W, sample_weight, groups
            As in :meth:`KRRCate.fit`.
        inference : "auto" or None, default "auto"
            Intervals are in closed form, and None gives them too.

        Returns
        -------
        KRRDose
        """
        return self._learn(
            inference, Y=Y, T=T, X=X, W=W, sample_weight=sample_weight, groups=groups
        )

    @property
    def slope_(self) -> float:
        """The debiased overall slope: E Cov(Y, T | X, W) / E Var(T | X, W)."""
        return float(self._kind.average(1, "ate").point)

    @property
    def slope_stderr_(self) -> float:
        """Standard error of ``slope_``."""
        return float(self._kind.average(1, "ate").stderr)

    @property
    def linearity_pvalue_(self) -> float:
        """P-value of the hypothesis that every row's response is a line."""
        return self._fit.model.linearity_pvalue

    def dose_response(
        self,
        doses: Any = None,
        baseline: float | None = None,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> pd.DataFrame:
        """Estimate the mean outcome if everyone got each dose, debiased.

        Parameters
        ----------
        doses : number or numbers, optional
            By default, the deciles of the training doses.
        baseline : number, optional
            Give each mean's gap from that at this dose: the average effect of the move.
        alpha : float, default 0.05
            One minus the intervals' coverage.
        uniform : bool, default False
            Give a band that holds at all these doses at once.

        Returns
        -------
        DataFrame
            Indexed by dose. ``extrapolated`` is the share of rows whose like never had it.
        """
        return population_curve(self._fit, doses, baseline, alpha, uniform)

    def predict_outcomes(self, X: Any = None, W: Any = None, *, T: Any) -> np.ndarray:
        """Predict each row's outcome at a dose, by stage one.

        Differences between doses are noisier than :meth:`effect`, which smooths them.

        Parameters
        ----------
        X, W : tables of m rows
            Whichever the model was fitted with.
        T : number, or m of them

        Returns
        -------
        ndarray of shape (m,)
        """
        check_indexes_agree({"X": X, "W": W, "T": T})
        rows = read_rows(self._fit.schema.covariates, {"X": X, "W": W})
        rows = rows if rows.shape[1] else np.zeros((max(len(rows), np.size(T)), 0))
        return self._kind.outcomes(rows, T, self.n_jobs)

    def recommend(
        self, X: Any = None, cost: Any = 0.0, doses: Any = None, higher_is_better: bool = True
    ) -> np.ndarray:
        """Give each row's best dose, among those that rows like it were given.

        Parameters
        ----------
        X : table of m rows, optional
        cost : number, or m of them, default 0.0
            Of one unit of the dose, in the outcome's units.
        doses : numbers, optional
            The doses on offer. By default, the 2nd to the 98th percentile, in steps of two.
        higher_is_better : bool, default True

        Returns
        -------
        ndarray of shape (m,)
            Of doses that tie, the least. NaN, with a warning, where none on offer is within reach.
        """
        fit, dose, sign = self._fit, self._kind.dose, benefit_sign(higher_is_better)
        (query,), _ = self._at(None, X)
        offered = (
            dose.restore(fit.model.doses.percentiles[_OFFERED])
            if doses is None
            else read_numbers(doses, "doses")
        )
        offered, costs = np.unique(offered), read_numbers(cost, "cost")
        check_indexes_agree({"X": X, "cost": cost})
        if len(costs) not in (1, len(query)):
            raise ValueError(f"cost must be one number, or one for each of the {len(query)} rows.")
        t, unit = dose.standardize(offered, "doses"), fit.schema.outcome.scale
        gains = (
            sign * unit * query.apply(lambda x, _: fit.model.responses(x, t))
            - costs[:, None] * offered
        )
        gains = np.nan_to_num(gains, nan=-np.inf)
        best = (gains >= gains.max(axis=1, keepdims=True) - 1e-6 * unit).argmax(axis=1)
        if (lost := np.isinf(gains).all(axis=1)).any():
            warn_of_overlap(
                f"{lost.sum():,} rows get NaN, as rows like them never had a dose near those on "
                f"offer. Offer more doses: {describe_range(dose)}."
            )
        return np.where(lost, np.nan, offered[best])

    def analyze(
        self,
        Y: Any,
        T: Any,
        *,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        folds: int = 5,
    ) -> DoseAnalysis:
        """Take rows again, for slopes and curves by group, checks of the ranking, and sensitivity.

        Parameters
        ----------
        Y, T, X, W, sample_weight, groups
            As in :meth:`fit`: the training rows, or new ones. Rows on Dask are brought into memory.
        folds : int, default 5
            As in :meth:`KRRCate.analyze`.

        Returns
        -------
        DoseAnalysis
        """
        return self._analyze(
            DoseAnalysis, folds, Y=Y, T=T, X=X, W=W, sample_weight=sample_weight, groups=groups
        )
