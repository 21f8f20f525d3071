"""The estimator for a treatment with arms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._analysis.questions import Analysis
from .base import OfArms
from .kind import Arms


@dataclass(kw_only=True, repr=False, eq=False)
class KRRCate(OfArms):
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

    _KIND = Arms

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
        return self._score({"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight})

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


def holding(arms: Arms, params: dict[str, Any]) -> KRRCate:
    """An estimator that answers from a fit which another kind made with these parameters."""
    return KRRCate(**params)._adopt(arms)
