"""The estimator for times that may be censored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._analysis.questions import Analysis
from ..._checks import check_alpha
from ..._model.prediction import read_rows
from ..arms.base import OfArms
from .curves import between
from .hazards import risks_of
from .kind import Time


@dataclass(kw_only=True, repr=False, eq=False)
class KRRSurvival(OfArms):
    """Effects on the time until an event, when some rows are last seen without it.

    Fitted hazards of the event and of being lost complete each row's outcome, which then passes
    through :class:`KRRCate`'s two stages. Given X, W and the arm, those who are lost must be like
    those who stay. A positive effect means longer without the event.

    Parameters
    ----------
    horizon : "auto", number or duration, default "auto"
        How far to look, in Y's units. "auto" is the last time at which a quarter of each arm would
        still be followed.
    target : {"time", "survival"}, default "time"
        The effect on the mean time without the event, up to the horizon; or on the chance of being
        without it then. Durations count as seconds.
    cause : label, optional
        The label of ``event`` that is meant, if it has several kinds. The others compete: a row
        that has one stays free of this one for good.
    censored : label or None, default 0
        The label of ``event`` for a row that was last seen with none; None if there are no such.
    nuisance_kernel, nuisance_penalty, contrast_kernels, penalties, selection, standardize, rank
        As in :class:`KRRCate`, for the completed outcome. The hazards are always learned.
    truncation : "auto", float or None, default "auto"
        Effects are clipped to plus or minus this, and never exceed the horizon, or for a chance 1.
    categories, allow_missing, n_jobs, random_state, verbose
        As in :class:`KRRCate`.

    Examples
    --------
    >>> import numpy as np
    >>> from econml_krrcate import KRRSurvival
    >>> rng = np.random.default_rng(0)
    >>> X, T = rng.normal(size=(400, 2)), rng.integers(2, size=400)
    >>> life, seen = rng.exponential(1 + T), rng.uniform(0, 4, 400)
    >>> est = KRRSurvival(horizon=2).fit(np.minimum(life, seen), T, event=life <= seen, X=X)
    >>> est.predict_survival(X[:5], times=[0.5, 1, 2]).shape
    (5, 2, 3)
    """

    _KIND = Time
    # A time has no classes, so these are no parameters.
    discrete_outcome: ClassVar = False  # type: ignore[misc]
    positive_class: ClassVar = None  # type: ignore[misc]

    horizon: Any = "auto"
    target: str = "time"
    cause: Any = None
    censored: Any = 0

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        event: Any = None,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        propensity: Any = None,
        inference: Any = "auto",
    ) -> KRRSurvival:
        """Fit the effect of T on the time Y. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        Y : column of n numbers or durations
            The time from the start until the event, or until the row was last seen. It may
            instead be scikit-survival's structured array, with no ``event``.
        T : column of n labels
            Treatment, with 2 to 20 arms.
        event : column of n booleans or labels
            Whether the event happened at Y, or which kind did.
        X, W, sample_weight, groups, propensity, inference
            As in :meth:`KRRCate.fit`. With ``inference=None`` there are no :meth:`curves`.

        Returns
        -------
        KRRSurvival
        """
        return self._learn(
            inference,
            Y=Y,
            T=T,
            event=event,
            X=X,
            W=W,
            sample_weight=sample_weight,
            groups=groups,
            propensity=propensity,
        )

    @property
    def horizon_(self) -> float | pd.Timedelta:
        """The time up to which effects are measured."""
        return self._kind.clock.shown(self._kind.clock.horizon)

    def curves(self, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the chance of being without the event, had all rows been given each arm.

        Parameters
        ----------
        times : number, duration or several, optional
            By default, ten even steps to the horizon.
        alpha : float, default 0.05
            One minus the coverage of each interval.

        Returns
        -------
        DataFrame
            ``point_estimate``, ``stderr``, ``ci_lower`` and ``ci_upper``, by ``curve`` and
            ``time``. The curves are the arms' labels, and then gaps such as "1 vs 0".
        """
        kind = self._kind
        check_alpha(alpha)
        kind.fit.model.require_errors()
        self._warn([own for arm in kind.arms for own in kind.doubts_of(arm, "ate")])
        return kind.curves.table(kind.clock, kind.words.labels, kind.clock.times(times), alpha)

    def predict_survival(self, X: Any = None, W: Any = None, *, times: Any) -> np.ndarray:
        """Predict each row's chance of being without the event under each arm, by the hazards.

        Within an arm these hazards are proportional, which :meth:`effect` does not assume.

        Parameters
        ----------
        X, W : tables of m rows
            Whichever the model was fitted with.
        times : number, duration or several

        Returns
        -------
        ndarray of shape (m, arms, times)
            The arms are in the order of ``categories_``.
        """
        kind, times = self._kind, self._kind.clock.times(times)

        def survival(z: np.ndarray, _: Any) -> np.ndarray:
            incidences = kind.hazards.incidences(risks_of(kind.hazards.surfaces, z))
            return between(kind.clock, 1 - incidences.cumsum(axis=2), times).swapaxes(0, 1)

        rows = read_rows(kind.fit.schema.covariates, {"X": X, "W": W})
        return kind.queries(rows, self.n_jobs)[0].apply(survival).clip(0, 1)

    def score(
        self,
        Y: Any,
        T: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        *,
        event: Any = None,
    ) -> float:
        """Return :meth:`KRRCate.score` for held-out rows, as this model's hazards complete them.

        Parameters
        ----------
        Y, T, X, W, sample_weight, event
            Held-out rows, as in :meth:`fit`.

        Returns
        -------
        float
        """
        given = {"Y": Y, "T": T, "event": event, "X": X, "W": W, "sample_weight": sample_weight}
        return self._score(self._kind.as_fitted(given))

    def analyze(
        self,
        Y: Any,
        T: Any,
        *,
        event: Any = None,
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
        Y, T, event, X, W, sample_weight, groups, propensity
            As in :meth:`fit`: the training rows, or new ones that were lost in the same way.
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
            event=event,
            X=X,
            W=W,
            sample_weight=sample_weight,
            groups=groups,
            propensity=propensity,
        )
