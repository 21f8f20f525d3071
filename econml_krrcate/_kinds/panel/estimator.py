"""The estimator that users hold when units start a treatment at different times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.questions import Analysis
from ..._checks import check_choice
from ..._estimator.econml_private import InferenceResults
from ..._estimator.effects import Estimator, LinearEstimator
from ..._inputs.tables import as_frame, check_rows_agree
from ..._model.prediction import Interval
from .analysis import PanelAnalysis
from .kind import NO_ESTIMAND, Panel


@dataclass(kw_only=True, repr=False, eq=False)
class KRRPanel(LinearEstimator):
    """Effects on the treated, where units start a treatment at different times and keep it.

    It assumes parallel trends: given X and W, treated units would have moved as untreated ones
    did. Hidden causes of a unit's level do no harm. It fits :class:`KRRCate` to each unit's change
    from before a start, beside the changes of units that are still untreated.

    Parameters
    ----------
    anticipation : int, default 0
        Periods before the start in which units may already respond. They serve neither as a
        baseline nor as controls.
    controls : {"not yet", "never"}, default "not yet"
        Compare with all units that are not yet treated, or only with those that never are.
    categories : "auto" or list, default "auto"
        The treatment's two labels, untreated first.
    **others
        As for :class:`KRRCate`. Kernels see X with a last column, "since".

    Examples
    --------
    >>> import numpy as np
    >>> from econml_krrcate import KRRPanel
    >>> unit, period = np.divmod(np.arange(240), 4)
    >>> T = period >= 2 + unit % 3
    >>> Y = unit + period + 2 * T + np.random.default_rng(0).normal(size=240)
    >>> KRRPanel().fit(Y, T, unit=unit, period=period).event_study().index.tolist()
    [-3, -2, -1, 0, 1]
    """

    _KIND = Panel
    discrete_treatment = True

    anticipation: int = 0
    controls: str = "not yet"

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        unit: Any,
        period: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        inference: Any = "auto",
    ) -> KRRPanel:
        """Fit the effect of T on Y. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        Y : column of n values
            Outcome, with a row for each unit and period, in any order. A unit may miss periods.
        T : column of n labels
            Two values. Once on, it stays on. A unit starts at its first treated row.
        unit : column of n labels
        period : column of n numbers, dates, pandas periods or ordered labels
            Each distinct value is one step of time.
        X, W : tables of n rows, optional
            Columns that trends may follow; the effect may vary with X. They are read from each
            unit's last row before a start and any anticipation.
        sample_weight : column of n values, optional
            Relative weights of the rows.
        groups : column of n labels, optional
            Clusters that hold whole units. By default, the units.
        inference : "auto", "bootstrap", BootstrapInference or None, default "auto"
            As in :meth:`KRRCate.fit`. The event study's errors are always in closed form. The
            test of earlier trends needs errors, so None means "auto".

        Returns
        -------
        KRRPanel
        """
        return self._learn(
            inference,
            Y=Y,
            T=T,
            unit=unit,
            period=period,
            X=X,
            W=W,
            sample_weight=sample_weight,
            groups=groups,
        )

    @property
    def att_(self) -> float:
        """Debiased average effect over the treated rows whose unit was seen untreated."""
        self._warn(self._kind.doubts())
        return float(self._kind.average(1, "att").point)

    @property
    def att_stderr_(self) -> float:
        """Standard error of ``att_``, by clusters. It is widened if they are few."""
        return float(self._kind.average(1, "att").stderr)

    @property
    def pretrend_pvalue_(self) -> float:
        """P-value of parallel trends before the start; NaN if too few units were seen twice then.

        A large one does not show that trends are parallel.
        """
        return self._kind.pretrend_pvalue

    def event_study(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Estimate the debiased average effect by the periods since the start, which is 0.

        Every period is compared with the unit's mean before the start. So the earlier ones are a
        placebo that averages about zero, and a drift shows as a slope through them.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        uniform : bool, default False
            If True, the intervals are a band that is meant to cover all the periods at once.

        Returns
        -------
        DataFrame
            Indexed by ``since``. ``size`` counts the treated units there. Where one cluster
            holds them, the error is NaN.
        """
        check_choice(uniform, "uniform", (True, False))
        self._warn(self._kind.doubts())
        return self._kind.event_study(alpha, uniform)

    def _after(self, since: Any, X: Any) -> Estimator:
        if np.ndim(since) and X is not None:
            check_rows_agree({"X": X, "since": since}, {"X": as_frame(X, "X"), "since": since})
        return self if since is None else type(self)(**self._params)._adopt(self._kind.after(since))

    def effect(
        self, X: Any = None, since: Any = None, *, T0: Any = None, T1: Any = None
    ) -> np.ndarray:
        """Estimate the effect on treated units like each row of X.

        Parameters
        ----------
        X : table of m rows, optional
            As the units were before their start.
        since : int, or m of them, optional
            Periods since the start, which is 0. By default, the mean over those periods, each
            weighted as in ``att_``.
        T0, T1
            As in :meth:`KRRCate.effect`.

        Returns
        -------
        ndarray of shape (m,), or (m, 1) if Y was a column
        """
        return Estimator.effect(self._after(since, X), X, T0=T0, T1=T1)

    def effect_inference(
        self, X: Any = None, since: Any = None, *, T0: Any = None, T1: Any = None
    ) -> InferenceResults:
        """Return :meth:`effect` with standard errors, which include a term for bias."""
        return Estimator.effect_inference(self._after(since, X), X, T0=T0, T1=T1)

    def effect_interval(
        self,
        X: Any = None,
        since: Any = None,
        *,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> Interval:
        """Give intervals around :meth:`effect`; or if ``uniform``, a band for all the rows."""
        own = self._after(since, X)
        return Estimator.effect_interval(own, X, T0=T0, T1=T1, alpha=alpha, uniform=uniform)

    @property
    def dowhy(self) -> Any:
        """Not available: DoWhy has no estimand for this design."""
        raise AttributeError(NO_ESTIMAND)

    def analyze(
        self,
        Y: Any,
        T: Any,
        *,
        unit: Any,
        period: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        folds: int = 5,
    ) -> Analysis:
        """Take rows again, for group averages, checks of the ranking, and policies.

        Every answer is about the treated rows. ``by`` also takes "since", "start" and "period".
        Rankings and policies are of whole units, by their effects over all periods.

        Parameters
        ----------
        Y, T, unit, period, X, W, sample_weight, groups
            As in :meth:`fit`: the training rows, or another panel's.
        folds : int, default 5
            The refits on these rows that out-of-fold effects take. None splits a unit or cluster.

        Returns
        -------
        Analysis
        """
        return self._analyze(
            PanelAnalysis,
            folds,
            Y=Y,
            T=T,
            unit=unit,
            period=period,
            X=X,
            W=W,
            sample_weight=sample_weight,
            groups=groups,
        )
