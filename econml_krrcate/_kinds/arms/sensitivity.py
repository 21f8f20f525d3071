"""EconML's methods for bounds under a hidden confounder, which need no rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from econml.utilities import Summary
from scipy.stats import norm

from ..._analysis.bounds import Exposure, bias_factor
from ..._analysis.numbers import enough_decimals
from ..._checks import check_alpha, check_choice, is_real, require
from ..._estimator.display import TextSummary
from ..._estimator.effects import LinearEstimator


class SensitivityMethods(LinearEstimator):
    def _check_null(self, null: Any) -> None:
        """EconML's DRLearner takes the arm first, where its DML and we take the null."""
        labels = self._kind.words.labels
        is_number = is_real(null)
        if not is_number and np.isscalar(null) and null in labels:
            raise ValueError(
                f"null_hypothesis is the effect to test, but {null!r} is an arm: pass T={null!r}."
            )
        is_single = is_number or np.shape(null) == () == getattr(null, "shape", None)
        require(is_single and np.isfinite(null), "null_hypothesis", "be a finite number", null)

    def _exposure(self, T: Any, alpha: float, interval_type: str) -> tuple[Exposure, float]:
        """The arm's exposure, and the standard errors by which the interval reaches out."""
        check_alpha(alpha)
        check_choice(interval_type, "interval_type", ("ci", "theta"))
        fit, (baseline, *others) = self._fit, self._kind.words.labels
        if T is not None or len(others) > 1:
            check_choice(
                T, f"T=, the arm to compare with {baseline!r}, passed by name,", tuple(others)
            )
        k = 0 if T is None else others.index(T)
        own = fit.model.uncertainties[k]
        if np.isnan(own.squared_weights):
            raise AttributeError(
                "This model was saved by a release that kept no measure of sensitivity: refit it, "
                "or use analyze(...).sensitivity()."
            )
        self._warn(self._kind.doubts_of(k + 1, "ate"))
        average = self._kind.average(k + 1, "ate")
        unit, weights = fit.schema.outcome.scale, fit.schema.arm_weight
        in_pair = weights[[0, k + 1]].sum() / weights.sum()
        with_scale, of_scale = (0.0, 0.0) if own.scale_noise is None else own.scale_noise
        exposure = Exposure(
            average.point,
            average.top_variance,
            np.sqrt(in_pair * own.mean_noise * own.squared_weights) * unit,
            with_scale * unit,
            of_scale,
        )
        return exposure, norm.isf(alpha / 2) * (interval_type == "ci")

    def sensitivity_interval(
        self,
        alpha: float = 0.05,
        c_y: float = 0.05,
        c_t: float = 0.05,
        rho: float = 1.0,
        interval_type: str = "ci",
        *,
        T: Any = None,
    ) -> tuple[float, float]:
        """Bound ``ate_`` under a hidden confounder, as EconML's DML does.

        Parameters
        ----------
        alpha, c_y, c_t, rho
            As in :meth:`Analysis.sensitivity`.
        interval_type : {"ci", "theta"}, default "ci"
            "theta" allows for the bias alone, and "ci" for the noise too.
        T : label, optional
            With several arms, the one to compare with the baseline.

        Returns
        -------
        lower, upper : float
        """
        exposure, z = self._exposure(T, alpha, interval_type)
        factor, limit = bias_factor(c_y, c_t, rho), self._fit.schema.outcome.limit
        return float(limit(exposure.end(factor, z, -1))), float(limit(exposure.end(factor, z, 1)))

    def robustness_value(
        self,
        null_hypothesis: float = 0,
        alpha: float = 0.05,
        interval_type: str = "ci",
        *,
        T: Any = None,
    ) -> float:
        """Return the least c_y = c_t at which :meth:`sensitivity_interval` holds the null.

        Parameters
        ----------
        null_hypothesis : float, default 0
        alpha, interval_type, T
            As in :meth:`sensitivity_interval`.

        Returns
        -------
        float
        """
        self._check_null(null_hypothesis)
        exposure, z = self._exposure(T, alpha, interval_type)
        return float(exposure.robustness(null_hypothesis, z))

    def sensitivity_summary(
        self,
        null_hypothesis: float = 0,
        alpha: float = 0.05,
        c_y: float = 0.05,
        c_t: float = 0.05,
        rho: float = 1.0,
        decimals: int = 3,
        *,
        T: Any = None,
    ) -> Summary:
        """Report :meth:`sensitivity_interval` and :meth:`robustness_value`, in EconML's tables.

        Parameters
        ----------
        null_hypothesis, alpha, c_y, c_t, rho, T
            As in those methods.
        decimals : int, default 3

        Returns
        -------
        Summary
        """
        self._check_null(null_hypothesis)
        kinds, labels, report = ("theta", "ci"), self._kind.words.labels, TextSummary()
        theta, ci = (self.sensitivity_interval(alpha, c_y, c_t, rho, own, T=T) for own in kinds)
        ends = [ci[0], theta[0], self._exposure(T, alpha, "ci")[0].point, theta[1], ci[1]]
        report.add_table(
            np.round([ends], enough_decimals(np.ptp(ends, keepdims=True), decimals)),
            ["CI Lower", "Theta Lower", "Theta", "Theta Upper", "CI Upper"],
            [],
            f"Sensitivity Analysis Summary for c_y={c_y}, c_t={c_t}, rho={rho}",
        )
        values = [self.robustness_value(null_hypothesis, alpha, own, T=T) for own in kinds]
        report.add_table(
            np.round([values], decimals),
            ["Robustness Value (Theta)", "Robustness Value (CI)"],
            [],
            f"Robustness Values for null_hypothesis={null_hypothesis}",
        )
        report.add_extra_txt(self._kind.move(labels[0], labels[1] if T is None else T).notes)
        return report
