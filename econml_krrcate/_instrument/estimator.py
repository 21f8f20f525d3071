"""The estimator that users hold when they have an instrument."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from econml.utilities import Summary
from sklearn.base import BaseEstimator

from .._interface.econml_private import read_inference
from .._interface.effects import check_alpha
from .._interface.estimator import KRRCate
from .._interface.explain import explain
from .._model.importance import importances
from .._warnings import OverlapWarning, warn
from . import procedure, report
from .analysis import LateAnalysis
from .curve import LateCurve
from .effects import LateEffects


def _on_encoded_rows(curve: LateCurve, z: np.ndarray) -> np.ndarray:
    """The effect less its average, in units that the outcome's scale does not change."""
    fits = curve.uptake, curve.third
    p, g = (own.model.effects(z) * own.schema.outcome.scale for own in fits)
    return curve.departure(p, g) * curve.remainder.typical / fits[1].schema.outcome.scale


class KRRLate(LateEffects, BaseEstimator):
    """The effect of a treatment on those whom a random offer moves to take it.

    The offer Z must be as good as random given X and W, must change Y only through T, and must
    move no one the other way. Hidden causes of T and Y do no harm. It fits :class:`KRRCate` with Z
    as the arm: to Y, to T, and to Y less the average effect times T.

    Parameters
    ----------
    categories : "auto" or list, default "auto"
        The treatment's two labels, baseline first. "auto" takes numbers as amounts, and sorts any
        other labels or follows an ordered category.
    truncation : "auto", float or None, default "auto"
        A number clips the effects of one unit of T to plus or minus itself.
    **others
        As for :class:`KRRCate`. Kernels and penalties serve each of the fits.

    Examples
    --------
    >>> import numpy as np
    >>> from econml_krrcate import KRRLate
    >>> rng = np.random.default_rng(0)
    >>> X, keen, Z = rng.normal(size=(600, 1)), rng.normal(size=600), rng.integers(2, size=600)
    >>> T = Z * (keen > -0.5)
    >>> est = KRRLate().fit(T * (1 + X[:, 0]) + keen, T, Z=Z, X=X)
    >>> est.effect([[-1], [1]]).shape
    (2,)
    """

    __module__ = "econml_krrcate"  # saved models name the class by this
    __init__ = KRRCate.__init__
    _get_fitted_attr_html = KRRCate._get_fitted_attr_html

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        Z: Any = None,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        propensity: Any = None,
        inference: Any = "auto",
    ) -> KRRLate:
        """Fit the effect of T on Y. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        Y : column of n values
            Outcome.
        T : column of n values
            The treatment that was taken: two labels, or a number.
        Z : column of n labels
            The instrument, with two values, such as 1 for an offer and 0 for none.
        X, W, sample_weight, groups
            As in :meth:`KRRCate.fit`. Z need only be random given X and W.
        propensity : number or column of n values, optional
            The known chance of the offer, not of the treatment.
        inference : "auto", "bootstrap", BootstrapInference or None, default "auto"
            How each fit gets its standard errors. The instrument's strength needs them, so None
            means "auto".

        Returns
        -------
        KRRLate
        """
        read_inference(inference)
        arguments = {"Y": Y, "T": T, "Z": Z, "X": X, "W": W, "sample_weight": sample_weight}
        arguments |= {"groups": groups, "propensity": propensity}
        self._adopt(procedure.fit_late(arguments, self.get_params(deep=False), inference or "auto"))
        return self

    def _adopt(self, fit: procedure.LateFit) -> None:
        self._state, self._has_warned = fit, False

    def _warn_once(self) -> None:
        if (message := report.extrapolation_message(self._fit)) and not self._has_warned:
            warn(message, OverlapWarning)
            self._has_warned = True

    @property
    def late_(self) -> float:
        """The local average treatment effect: of one unit of T, over all whom the offer moves."""
        self._warn_once()
        return float(self._fit.limit(self._fit.curve.late.point))

    @property
    def late_stderr_(self) -> float:
        """Standard error of ``late_``. For a weak instrument, trust :meth:`late_interval` alone."""
        return float(self._fit.curve.late.stderr)

    def late_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Give Anderson and Rubin's interval for ``late_``, which holds for a weak instrument.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        lower, upper : float
            Infinite if, at this level, the offer may move no one.
        """
        check_alpha(alpha)
        self._warn_once()
        low, high = self._fit.limit(self._fit.curve.late.interval(alpha))
        return float(low), float(high)

    @property
    def intention_(self) -> KRRCate:
        """The fitted effect of the offer on Y: the intention-to-treat effect."""
        return self._fit.intention

    @property
    def uptake_(self) -> KRRCate:
        """The fitted effect of the offer on T. For two labels, it is the share who are moved."""
        return self._fit.uptake

    @property
    def heterogeneity_pvalue_(self) -> float:
        """P-value of the hypothesis that the effect does not vary with X; NaN if there is no X."""
        return self._fit.third.heterogeneity_pvalue_

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each original X column's share of the effect's variation; zeros if it does not vary."""
        curve = self._fit.curve
        model, covariates = curve.uptake.model, curve.uptake.schema.covariates
        effects = partial(_on_encoded_rows, curve)
        return importances(effects, model.reference, model.reference_weight, covariates)

    @property
    def categories_(self) -> list[Any] | None:
        """The treatment's two labels, baseline first; None if it is a number."""
        return list(self._fit.taken.labels) or None

    @property
    def positive_class_(self) -> Any:
        """The class of a discrete outcome whose probability the effects refer to; else None."""
        return self._fit.intention.positive_class_

    @property
    def dowhy(self) -> Any:
        """Not available: EconML's wrapper asks DoWhy for a backdoor estimand."""
        raise AttributeError(
            "EconML's DoWhy wrapper would ignore the instrument. Build a dowhy.CausalModel, and "
            "estimate with method_name='iv.krrcate'."
        )

    def analyze(
        self,
        Y: Any,
        T: Any,
        *,
        Z: Any = None,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        propensity: Any = None,
    ) -> LateAnalysis:
        """Take rows again, for averages by group and a portrait of those who are moved.

        Parameters
        ----------
        Y, T, Z, X, W, sample_weight, groups, propensity
            As in :meth:`fit`: the training rows, or new ones.

        Returns
        -------
        LateAnalysis
        """
        columns = {"Y": Y, "T": T, "Z": Z, "X": X, "W": W, "groups": groups}
        others = {"sample_weight": sample_weight, "propensity": propensity}
        return LateAnalysis(self._fit, columns | others)

    def shap_values(
        self,
        X: Any,
        *,
        feature_names: list[str] | None = None,
        treatment_names: list[str] | None = None,
        output_names: list[str] | None = None,
        background_samples: int | None = 100,
    ) -> dict[str, dict[str, Any]]:
        """Share each row's effect out among the original columns, as :class:`KRRCate` does."""
        covariates = self._fit.curve.uptake.schema.covariates
        if not covariates.n_x:
            raise ValueError("There are no columns to explain by: refit with X.")
        shown, names = covariates.arrange(X, "X").to_numpy(), self.cate_feature_names(feature_names)
        (found,) = explain(self._query(X), shown, names, background_samples)
        (treatment,) = treatment_names or self.cate_treatment_names()
        return {self.cate_output_names(output_names)[0]: {treatment: found}}

    def summary(self, alpha: float = 0.05, decimals: int = 3) -> Summary:
        """Report the LATE, the offer's two effects, its strength, and whether the effect varies.

        Parameters
        ----------
        alpha, decimals
            As in :meth:`KRRCate.summary`.

        Returns
        -------
        Summary
        """
        check_alpha(alpha)
        importances = pd.Series(self.feature_importances_, self.cate_feature_names() or [])
        return report.summary(self._fit, importances, alpha, decimals)

    def __getstate__(self) -> dict[str, Any]:
        return procedure.save(self.get_params(deep=False), vars(self).get("_state"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        params, fit = procedure.restore(state)
        KRRLate.__init__(self, **params)
        if fit:
            self._adopt(fit)
