"""The estimator that users hold."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from econml.utilities import Summary
from sklearn.base import BaseEstimator

from .._inputs.tables import Table
from .._model import fitting, saving
from .._model.importance import importances
from .._model.prediction import Query
from .._warnings import OverlapWarning, warn
from . import reports
from .decisions import DecisionMethods
from .econml_private import DiscreteDoWhyWrapper, read_inference
from .effects import check_alpha
from .explain import explain


class KRRCate(DecisionMethods, BaseEstimator):
    """Conditional average treatment effects by two-stage kernel ridge regression.

    Stage one regresses the outcome on X and W within each arm, with a small penalty. Each row's
    effect is imputed from the other arm's regression, and stage two regresses that on X. Three
    splits of the rows choose among stage two's kernels and penalties.

    Parameters
    ----------
    nuisance_kernel : "auto", Kernel or callable, default "auto"
        Stage one's kernel. "auto" learns one for each arm.
    nuisance_penalty : "auto" or float, default "auto"
        Every objective is the mean squared error over the rows of all arms, plus the penalty times
        the squared norm. "auto" follows the estimated noise.
    contrast_kernels : "auto", Kernel, callable, or list of them, default "auto"
        Stage two's candidates. "auto" learns a library of structures.
    penalties : "auto", float or list of float, default "auto"
        Stage two's candidates. With one kernel and one penalty, nothing is split.
    selection : {"refit", "rotate", "single"}, default "refit"
        "single" keeps the winner on one split. "rotate" averages the winners of three rotations.
        "refit" weights the candidates by their losses and refits them on all rows.
    truncation : "auto", float or None, default "auto"
        Effects are clipped to plus or minus this, in y's units. "auto" is the range of y.
    standardize : bool, default True
        If True, your kernels see z-scores and each regression has a free intercept. If False, they
        see the raw columns and have none. Learned kernels always scale and centre.
    rank : "auto", int or None, default "auto"
        Landmarks per kernel. "auto" goes by the approximation error, and None is exact.
    categories : "auto" or list, default "auto"
        The treatment's labels, baseline first. "auto" sorts them, or follows an ordered category.
    discrete_outcome : bool, default False
        If True, Y has two classes, and effects are differences in the probability of one.
    positive_class : label, optional
        That class. By default the second in sorted order, or in an ordered category's order.
    allow_missing : bool, default False
        If True, missing covariates are imputed and marked by indicators.
    n_jobs : int, optional
        Threads; -1 is every core. By default, as many as BLAS may use. Results do not depend on it.
    random_state : int, generator or None, default 0
        Seeds the splits and samples.
    verbose : "auto" or bool, default "auto"
        "auto" shows a progress bar when a fit on a terminal or in a notebook takes a few seconds.

    Examples
    --------
    >>> from econml_krrcate import KRRCate
    >>> from econml_krrcate.datasets import make_univariate
    >>> data = make_univariate(500)
    >>> est = KRRCate().fit(data.Y, data.T, X=data.X)
    >>> est.effect([[0.1], [0.9]]).shape
    (2,)
    """

    __module__ = "econml_krrcate"  # saved models name the class by this

    def __init__(
        self,
        *,
        nuisance_kernel: Any = "auto",
        nuisance_penalty: float | str = "auto",
        contrast_kernels: Any = "auto",
        penalties: Any = "auto",
        selection: str = "refit",
        truncation: float | str | None = "auto",
        standardize: bool = True,
        rank: int | str | None = "auto",
        categories: Any = "auto",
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
        self.penalties = penalties
        self.selection = selection
        self.truncation = truncation
        self.standardize = standardize
        self.rank = rank
        self.categories = categories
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
        propensity: Any = None,
        inference: Any = "auto",
    ) -> KRRCate:
        """Fit the effect of T on Y. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        Y : column of n values
            Outcome.
        T : column of n labels
            Treatment, with 2 to 20 arms.
        X : table of n rows, optional
            Columns that the effect may vary with; they are adjusted for too. With none, the effect
            is a constant.
        W : table of n rows, optional
            Further columns to adjust for.
        sample_weight : column of n values, optional
            Relative weights: rescaling them changes nothing.
        groups : column of n labels, optional
            Clusters. None straddles the splits, and errors are cluster-robust.
        propensity : number, column of n values, or one of either for each arm, optional
            Known chances of assignment, as in an experiment. A single number or column serves two
            arms: it is the chance of 1 if the labels are 0 and 1, and else of the arm that is not
            the baseline. Several are named after the labels, or in the order of ``categories_``.
        inference : "auto", "bootstrap", BootstrapInference or None, default "auto"
            "auto" gives intervals in closed form. None skips them and the overlap check.

        Returns
        -------
        KRRCate
        """
        arguments = {
            "Y": Y,
            "T": T,
            "X": X,
            "W": W,
            "sample_weight": sample_weight,
            "groups": groups,
            "propensity": propensity,
        }
        self._adopt(fitting.fit(arguments, self.get_params(deep=False), *read_inference(inference)))
        return self

    def _adopt(self, fit: fitting.Fit) -> None:
        self._warned: set[str] = set()
        self._importances: np.ndarray | None = None
        self._state = fit

    def _warn_once(self, message: str | None) -> None:
        if message and (subject := message.rpartition("extrapolation:")[0]) not in self._warned:
            warn(message, OverlapWarning)
            self._warned.add(subject)

    def _average(self, name: str) -> Any:
        for arm in range(1, len(self._fit.schema.arm_count)):
            self._warn_once(reports.extrapolation_message(self._fit, arm, name))
        return reports.by_arm(self._fit, reports.average_values(self._fit, name))

    def _stderr(self, name: str) -> Any:
        return reports.by_arm(self._fit, reports.average_stderrs(self._fit, name))

    @property
    def ate_(self) -> float | pd.Series:
        """Debiased average effect over all rows: a float, or for several arms a Series by arm."""
        return self._average("ate")

    @property
    def att_(self) -> float | pd.Series:
        """Debiased average effect over the treated; ``att_[k]`` averages over arm k's rows."""
        return self._average("att")

    @property
    def atc_(self) -> float | pd.Series:
        """Debiased average effect over the baseline's rows."""
        return self._average("atc")

    @property
    def ate_stderr_(self) -> float | pd.Series:
        """Standard error of ``ate_``, for the population that the rows came from."""
        return self._stderr("ate")

    @property
    def att_stderr_(self) -> float | pd.Series:
        """Standard error of ``att_``."""
        return self._stderr("att")

    @property
    def atc_stderr_(self) -> float | pd.Series:
        """Standard error of ``atc_``."""
        return self._stderr("atc")

    @property
    def heterogeneity_pvalue_(self) -> float | pd.Series:
        """P-value of the hypothesis that the effect does not vary with X; NaN if there is no X."""
        return reports.by_arm(
            self._fit, [own.varying_pvalue for own in reports.uncertainties(self._fit)]
        )

    @property
    def selection_(self) -> pd.DataFrame:
        """A row per candidate: ``kernel``, ``penalty``, held-out ``loss`` and ``weight``."""
        table = reports.selection(self._fit)
        return table.assign(loss=table["loss"] * self._fit.schema.outcome.scale**2)

    @property
    def overlap_(self) -> reports.Overlap:
        """Extrapolation, effective sample sizes and balance: see :class:`Overlap`."""
        return reports.overlap(self._fit)

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each original X column's share of the effect's variation; zeros if it does not vary."""
        if self._importances is None:
            model, covariates = self._fit.model, self._schema.covariates
            self._importances = importances(
                model.effects, model.reference, model.reference_weight, covariates
            )
        return self._importances.copy()

    @property
    def categories_(self) -> list[Any]:
        """The treatment's labels, baseline first."""
        return list(self._fit.schema.treatment.labels)

    @property
    def positive_class_(self) -> Any:
        """The class of a discrete outcome whose probability the effects refer to; else None."""
        return (self._fit.schema.outcome.classes or [None])[-1]

    @property
    def dowhy(self) -> DiscreteDoWhyWrapper:
        """EconML's wrapper, whose ``fit`` also builds a DoWhy model to refute."""
        return DiscreteDoWhyWrapper(self)

    def predict_outcomes(self, X: Any = None, W: Any = None) -> np.ndarray:
        """Predict the outcome under each arm, by stage one.

        Differences between the columns are noisier than :meth:`effect`, which smooths them.

        Parameters
        ----------
        X, W : tables of m rows
            Whichever the model was fitted with.

        Returns
        -------
        ndarray of shape (m, arms)
            A column per arm, in the order of ``categories_``.
        """
        return Query.of(self._fit, {"X": X, "W": W}, self.n_jobs).outcomes()

    def score(
        self, Y: Any, T: Any, X: Any = None, W: Any = None, sample_weight: Any = None
    ) -> float:
        """Return the mean squared gap between the effects and those imputed for held-out rows.

        Lower is better. The imputation uses this model's stage one, so to compare different
        learners use EconML's ``RScorer``.

        Parameters
        ----------
        Y, T, X, W, sample_weight
            Held-out rows, as in :meth:`fit`.

        Returns
        -------
        float
        """
        schema, table = (
            self._fit.schema,
            Table.of({"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight}),
        )
        rows = np.broadcast_to(
            Query.of(self._fit, {"X": X, "W": W}, None).compact,
            (len(table.kept), len(schema.covariates.columns)),
        )
        query = Query(self._fit, rows[table.kept], self.n_jobs)
        outcomes = query.outcomes()
        observed = (
            schema.outcome.standardize(table.y) * schema.outcome.scale + schema.outcome.centre
        )
        outcomes[np.arange(len(query)), schema.treatment.codes(table.t)] = observed
        errors = query.effects() - (outcomes[:, 1:] - outcomes[:, :1])
        return float(np.average((errors**2).mean(axis=1), weights=table.weight))

    def shap_values(
        self,
        X: Any,
        *,
        feature_names: list[str] | None = None,
        treatment_names: list[str] | None = None,
        output_names: list[str] | None = None,
        background_samples: int | None = 100,
    ) -> dict[str, dict[str, Any]]:
        """Share each row's effect out among the original columns, text columns included.

        Parameters
        ----------
        X : table of m rows
        feature_names, treatment_names, output_names : list of str, optional
            Names to use in place of the training ones.
        background_samples : int or None, default 100
            Rows of X that the effects are compared with; None uses all.

        Returns
        -------
        dict
            A ``shap.Explanation`` at ``[outcome name][arm name]``.
        """
        if not self._fit.schema.covariates.n_x:
            raise ValueError(
                "The model was fitted with X=None, so there are no columns to explain by."
            )
        shown = self._fit.schema.covariates.arrange(X, "X").to_numpy()
        explanations = explain(
            self._query(X), shown, self.cate_feature_names(feature_names), background_samples
        )
        arms = treatment_names or self.cate_treatment_names()
        return {self.cate_output_names(output_names)[0]: dict(zip(arms, explanations, strict=True))}

    def summary(self, alpha: float = 0.05, decimals: int = 3) -> Summary:
        """Report the averages, overlap, selected structure, leading columns and heterogeneity test.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.
        decimals : int, default 3

        Returns
        -------
        Summary
            EconML's summary object, for printing or display in a notebook.
        """
        check_alpha(alpha)
        return reports.summary(self._fit, self.feature_importances_, alpha, decimals)

    def _get_fitted_attr_html(self, doc_link: str = "") -> Any:
        """A notebook shows what fixes the effects' sign, but no average shorn of its warning."""
        shown = SimpleNamespace(categories_=self.categories_, positive_class_=self.positive_class_)
        attributes = BaseEstimator._get_fitted_attr_html(shown, doc_link)
        attributes.estimator_class = type(self)
        return attributes

    def __getstate__(self) -> dict[str, Any]:
        return saving.save(self.get_params(deep=False), vars(self).get("_state"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        params, fit = saving.restore(state)
        KRRCate.__init__(self, **params)
        if fit:
            self._adopt(fit)
