"""The estimator for a treatment with arms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.allocation import Steps, Terms, check_budget, check_spend, read_costs
from ..._analysis.questions import Analysis
from ..._estimator.econml_private import LinearCateEstimator
from ..._inputs.checks import benefit_sign
from ..._inputs.tables import Table, as_frame, check_rows_agree
from ..._model.prediction import read_rows
from .kind import Arms
from .overlap import Overlap, overlap
from .sensitivity import SensitivityMethods


@dataclass(kw_only=True, repr=False, eq=False)
class KRRCate(SensitivityMethods, LinearCateEstimator):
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

    _KIND = Arms
    discrete_treatment = True

    truncation: float | str | None = "auto"
    categories: Any = "auto"
    discrete_outcome: bool = False
    positive_class: Any = None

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
        return self._learn(
            inference,
            Y=Y,
            T=T,
            X=X,
            W=W,
            sample_weight=sample_weight,
            groups=groups,
            propensity=propensity,
        )

    def _average(self, name: str) -> Any:
        kind = self._kind
        self._warn([own for arm in kind.arms for own in kind.doubts_of(arm, name)])
        return self._by_effect([kind.average(arm, name).point for arm in kind.arms])

    def _stderr(self, name: str) -> Any:
        self._fit.model.require_errors()
        return self._by_effect([self._kind.average(arm, name).stderr for arm in self._kind.arms])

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
    def overlap_(self) -> Overlap:
        """Extrapolation, effective sample sizes and balance: see :class:`Overlap`."""
        return overlap(self._fit)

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
        rows = read_rows(self._fit.schema.covariates, {"X": X, "W": W})
        return self._kind.outcomes(rows, self.n_jobs)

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
        kind, schema = self._kind, self._fit.schema
        table = Table.of({"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight})
        rows = read_rows(schema.covariates, {"X": X, "W": W})
        rows = np.broadcast_to(rows, (len(table.kept), rows.shape[1]))[table.kept]
        outcomes = kind.outcomes(rows, self.n_jobs)
        outcomes[np.arange(len(rows)), schema.treatment.codes(table.t)] = schema.outcome.values(
            table.y
        )
        errors = kind.effects(rows, self.n_jobs) - (outcomes[:, 1:] - outcomes[:, :1])
        return float(np.average((errors**2).mean(axis=1), weights=table.weight))

    def analyze(
        self,
        Y: Any,
        T: Any,
        *,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        propensity: Any = None,
        folds: int = 5,
    ) -> Analysis:
        """Take rows again, for group averages, checks of the ranking, policies and sensitivity.

        Parameters
        ----------
        Y, T, X, W, sample_weight, groups, propensity
            As in :meth:`fit`: the training rows, which it recognises, or new ones.
        folds : int, default 5
            The refits that out-of-fold effects of the training rows take, when first needed.

        Returns
        -------
        Analysis
        """
        return self._analyze(
            Analysis,
            folds,
            Y=Y,
            T=T,
            X=X,
            W=W,
            sample_weight=sample_weight,
            groups=groups,
            propensity=propensity,
        )

    def recommend(
        self,
        X: Any = None,
        cost: Any = 0.0,
        budget: float | None = None,
        *,
        spend: float | None = None,
        higher_is_better: bool = True,
    ) -> np.ndarray:
        """Choose each row's arm: the one whose effect most exceeds its cost, or else the baseline.

        Parameters
        ----------
        X : table of m rows
        cost : number, m numbers, or one of either for each arm, default 0
            What an arm costs over the baseline, in the outcome's units, or with ``spend`` in money.
            Several are named after the labels, or are in the order of ``categories_[1:]``.
        budget : float, optional
            The largest share of the rows to treat. The largest net gains go first, and in a tie the
            earlier rows.
        spend : float, optional
            In place of ``budget``, the most to spend for each row, treated or not. It buys the
            largest sum of effects, in the order of gain for each unit of cost.
        higher_is_better : bool, default True
            If False, a gain is a fall in the outcome.

        Returns
        -------
        ndarray of shape (m,)
            Labels of the treatment.
        """
        labels, effects = self._kind.words.labels, self._kind.predictions(X, self.n_jobs)

        def by_row(value: Any) -> pd.DataFrame:
            frame = as_frame(value, "cost")
            check_rows_agree({"X": X, "cost": value}, {"X": effects, "cost": frame})
            return frame

        if budget is not None and spend is not None:
            raise ValueError("budget and spend each limit who is treated: pass only one.")
        limit = 1.0 if budget is None else check_budget(budget, "budget")
        limit = limit if spend is None else check_spend(spend, "spend")
        costs = read_costs(cost, labels, len(effects), by_row)
        terms = Terms(costs, benefit_sign(higher_is_better), spend is not None)
        steps = Steps.of(terms.gains(effects), terms.prices)
        return pd.Series(labels).to_numpy()[steps.arms_within(limit)]


def holding(arms: Arms, params: dict[str, Any]) -> KRRCate:
    """An estimator that answers from a fit which another kind made with these parameters."""
    return KRRCate(**params)._adopt(arms)
