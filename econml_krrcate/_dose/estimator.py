"""The estimator for a numeric treatment."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from econml.utilities import Summary
from sklearn.base import BaseEstimator

from .._inputs.dose import read_numbers
from .._inputs.tables import check_indexes_agree
from .._interface.checks import benefit_sign
from .._interface.econml_private import DoseDoWhyWrapper, read_inference
from .._interface.effects import check_alpha
from .._interface.explain import explain
from .._model import saving
from .._model.importance import importances
from .._warnings import OverlapWarning, quietly, warn
from . import report
from .analysis import DoseAnalysis
from .effects import DoseEffects
from .fitting import fit_dose

_OFFERED = slice(2, 99, 2)  # the percentiles among which a recommendation chooses


class KRRDose(DoseEffects, BaseEstimator):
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

    __module__ = "econml_krrcate"

    def __init__(
        self,
        *,
        nuisance_kernel: Any = "auto",
        nuisance_penalty: float | str = "auto",
        contrast_kernels: Any = "auto",
        dose_kernel: Any = "auto",
        penalties: Any = "auto",
        selection: str = "refit",
        standardize: bool = True,
        rank: int | str | None = "auto",
        discrete_outcome: bool = False,
        positive_class: Any = None,
        allow_missing: bool = False,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool | str = "auto",
    ) -> None:
        self.nuisance_kernel = nuisance_kernel
        self.nuisance_penalty = nuisance_penalty
        self.contrast_kernels = contrast_kernels
        self.dose_kernel = dose_kernel
        self.penalties = penalties
        self.selection = selection
        self.standardize = standardize
        self.rank = rank
        self.discrete_outcome = discrete_outcome
        self.positive_class = positive_class
        self.allow_missing = allow_missing
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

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
        if read_inference(inference)[1]:
            raise ValueError("KRRDose's intervals are in closed form: use inference='auto'.")
        shape = T.shape if hasattr(T, "shape") else np.shape(T)
        if len(shape) == 2 and shape[1] > 1:
            raise ValueError(
                f"T has {shape[1]} columns, and KRRDose takes one dose. Fit each dose in turn, "
                "with the others in W."
            )
        arguments = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight}
        self._state = fit_dose(arguments | {"groups": groups}, self.get_params(deep=False))
        self._t_is_column = len(shape) == 2
        return self

    @property
    def slope_(self) -> float:
        """The debiased overall slope: E Cov(Y, T | X, W) / E Var(T | X, W)."""
        return float(self._fit.model.slope.point[0] * self._fit.slope_unit)

    @property
    def slope_stderr_(self) -> float:
        """Standard error of ``slope_``."""
        return float(np.sqrt(self._fit.model.slope.covariance[0, 0]) * self._fit.slope_unit)

    @property
    def linearity_pvalue_(self) -> float:
        """P-value of the hypothesis that every row's response is a line."""
        return self._fit.model.linearity_pvalue

    @property
    def heterogeneity_pvalue_(self) -> float:
        """P-value of the hypothesis that the response is the same for all X; NaN with no X."""
        return self._fit.model.heterogeneity_pvalue

    @property
    def selection_(self) -> pd.DataFrame:
        """A row per candidate: ``kernel``, ``penalty``, held-out ``loss`` and ``weight``."""
        table = pd.DataFrame(self._fit.model.selection)
        return table.assign(loss=table["loss"] * self._fit.schema.outcome.scale**2)

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each original X column's share of the response's variation between rows."""
        model, covariates = self._fit.model, self._schema.covariates
        return importances(model.effects, model.reference, model.reference_weight, covariates)

    @property
    def positive_class_(self) -> Any:
        """The class of a discrete outcome whose probability the effects refer to; else None."""
        return (self._fit.schema.outcome.classes or [None])[-1]

    @property
    def dowhy(self) -> DoseDoWhyWrapper:
        """EconML's wrapper, whose ``fit`` also builds a DoWhy model to refute."""
        return DoseDoWhyWrapper(self)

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
        check_alpha(alpha)
        fit, curve = self._fit, self._fit.model.curve
        t, A = fit.asked_doses(doses, baseline)
        table = fit.curve_table(
            t,
            A @ curve.point,
            A @ curve.covariance @ A.T,
            None,
            baseline is not None,
            alpha,
            uniform,
        )
        fit.warn_of_curve(t, table["extrapolated"].to_numpy())
        return table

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
        fit, sign, query = self._fit, benefit_sign(higher_is_better), self._line(X)
        offered = (
            fit.dose.restore(fit.model.doses.percentiles[_OFFERED])
            if doses is None
            else read_numbers(doses, "doses")
        )
        offered, costs = np.unique(offered), read_numbers(cost, "cost")
        check_indexes_agree({"X": X, "cost": cost})
        if len(costs) not in (1, len(query)):
            raise ValueError(f"cost must be one number, or one for each of the {len(query)} rows.")
        t, unit = fit.dose.standardize(offered, "doses"), fit.schema.outcome.scale
        gains = (
            sign * unit * query.apply(lambda x, _: fit.model.responses(x, t))
            - costs[:, None] * offered
        )
        gains = np.nan_to_num(gains, nan=-np.inf)
        best = (gains >= gains.max(axis=1, keepdims=True) - 1e-6 * unit).argmax(axis=1)
        if (lost := np.isinf(gains).all(axis=1)).any():
            warn(
                f"{lost.sum():,} rows get NaN, as rows like them never had a dose near those on "
                f"offer. Offer more doses: {fit.describe_range()}.",
                OverlapWarning,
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
    ) -> DoseAnalysis:
        """Take rows again, for slopes and curves by group, and for bounds under hidden confounding.

        Parameters
        ----------
        Y, T, X, W, sample_weight, groups
            As in :meth:`fit`: the training rows, or new ones. Rows on Dask are brought into memory.

        Returns
        -------
        DoseAnalysis
        """
        arguments = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight}
        return DoseAnalysis(self._fit, self.get_params(deep=False), arguments | {"groups": groups})

    def shap_values(
        self,
        X: Any,
        *,
        feature_names: list[str] | None = None,
        treatment_names: list[str] | None = None,
        output_names: list[str] | None = None,
        background_samples: int | None = 100,
    ) -> dict[str, dict[str, Any]]:
        """Share each row's :meth:`const_marginal_effect` out among the original columns."""
        covariates = self._fit.schema.covariates
        if not covariates.n_x:
            raise ValueError("There are no columns to explain by: refit with X.")
        shown, names = covariates.arrange(X, "X").to_numpy(), self.cate_feature_names(feature_names)
        (found,) = explain(self._line(X), shown, names, background_samples)
        return {
            self.cate_output_names(output_names)[0]: {
                self.cate_treatment_names(treatment_names)[0]: found
            }
        }

    def summary(self, alpha: float = 0.05, decimals: int = 3) -> Summary:
        """Report the slope, the population's curve, the selected structure and the two tests.

        Parameters
        ----------
        alpha, decimals
            As in :meth:`KRRCate.summary`.

        Returns
        -------
        Summary
        """
        with quietly():  # the table shows what is extrapolated
            curve = self.dose_response(alpha=alpha)
        shares = pd.Series(self.feature_importances_, self.cate_feature_names() or [])
        return report.summary(self._fit, curve, shares, alpha, decimals)

    def __getstate__(self) -> dict[str, Any]:
        state = saving.save(self.get_params(deep=False), vars(self).get("_state"))
        return state | {"t_is_column": vars(self).get("_t_is_column", False)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        params, fit = saving.restore(state)
        KRRDose.__init__(self, **params)
        if fit:
            self._state, self._t_is_column = fit, state["t_is_column"]  # type: ignore[assignment]
