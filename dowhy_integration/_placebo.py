"""Is the spread of the effects larger than it would be with no heterogeneity?"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from dowhy.causal_identifier import IdentifiedEstimand
from scipy.stats import norm
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import scale

from econml_krrcate import KRRCate, KRRDose, KRRLate
from econml_krrcate._bridge import cluster_correlation, levels, numbers, outcome_of, study_of

from ._arguments import named_columns, numeric_frame
from ._baseline import fit_baseline
from ._estimator import KrrcateEstimator
from ._refuter import CateRefutation, CateRefuter, Refit

_SUPPORTED = "PASSED: the heterogeneity is supported."
_UNSUPPORTED = "NOT PASSED: the heterogeneity could be noise."


@dataclass(frozen=True)
class _Null:
    """Outcomes for the two compared arms' rows, around a mean that has a constant effect."""

    rows: np.ndarray
    mean: np.ndarray
    residual: np.ndarray
    clusters: np.ndarray
    classes: list[object]

    def draw(self, outcome: pd.Series, rng: np.random.Generator) -> pd.Series:
        count = self.clusters.max() + 1
        if self.classes:
            # A cluster shares enough of a latent normal to match the residuals.
            correlation = np.clip(cluster_correlation(self.clusters, self.residual), 0, 1)
            drawn, shared = outcome.copy(), np.sin(np.pi / 2 * correlation)
            latent = np.sqrt(shared) * rng.standard_normal(count)[self.clusters]
            latent += np.sqrt(1 - shared) * rng.standard_normal(len(self.mean))
            drawn.iloc[self.rows] = [self.classes[int(k)] for k in norm.cdf(latent) < self.mean]
            return drawn
        # Random signs keep each row's noise level, and each cluster's shared error.
        signs = rng.choice([-1.0, 1.0], size=count)[self.clusters]
        values = np.array(numbers(outcome))
        values[self.rows] = self.mean + signs * self.residual
        return pd.Series(values, index=outcome.index)


def _null_spread(
    refit: Refit,
    data: pd.DataFrame,
    estimand: IdentifiedEstimand,
    null: _Null,
    rng: np.random.Generator,
) -> float:
    name, simulated = estimand.outcome_variable[0], data.copy()
    simulated[name] = null.draw(data[name], rng).array
    return float(refit(simulated, estimand, refit.modifiers).std())


class CatePlaceboRefuter(CateRefuter):
    """Test the spread of the per-row effects against refits on data with a constant effect.

    The null data keep the covariates and the treatment, and so the confounding. Their outcome is a
    fitted baseline, plus the average effect, plus the residuals with random signs. A small p-value
    supports the heterogeneity, which is the reverse of DoWhy's own refuters.

    Parameters
    ----------
    num_simulations : int, default 99
    significance_level : float, default 0.05
        ``passed`` is true if the p-value is at most this.
    n_jobs : int, optional
    random_state : int, generator or None, default 0
        ``random_seed`` means the same.
    """

    _defaults = {"significance_level": 0.05}  # noqa: RUF012
    _default_simulations = 99

    def _shift(self) -> tuple[np.ndarray, np.ndarray]:
        """The compared rows, and what the treatment adds to each if all have one effect."""
        data, refit, fitted = self._data, self._refit, self._estimate.estimator
        if isinstance(fitted, KrrcateEstimator):
            fitted._refuse_times("cate_placebo_refuter", "heterogeneity_pvalue_")
            rows = np.flatnonzero(np.isfinite(fitted._exposure(data)))
            t, mean = fitted._arguments(data)["T"].iloc[rows], self._effects.mean()
            return rows, study_of(fitted.estimator).shared_effect(t, mean=mean, **fitted._arms)
        labels = data[self._treatment_name[0]].to_numpy()
        treated, control = (
            labels == np.ravel(np.array(v, object))[0]
            for v in (refit.treatment_value, refit.control_value)
        )
        if not treated.any() or not control.any():
            raise ValueError(
                "cate_placebo_refuter needs a discrete treatment that holds the estimate's two "
                "values."
            )
        rows = np.flatnonzero((treated | control) & self._is_counted)
        return rows, treated[rows] * self._effects.mean()

    def _covariate_names(self) -> list[str]:
        fitted = self._estimate.estimator
        is_ours = isinstance(fitted, KrrcateEstimator)
        adjustment = fitted._adjustment if is_ours else self._target_estimand.get_adjustment_set()
        return sorted({*adjustment, *self._refit.modifiers}, key=str)

    def _null(self) -> _Null:
        data, (rows, shift) = self._data, self._shift()
        outcome, learner = (
            data[self._outcome_name[0]],
            getattr(self._estimate.estimator, "estimator", None),
        )
        classes = levels(outcome.iloc[rows])
        classes = classes if len(classes) == 2 and outcome.dtype.kind not in "mM" else []
        labelled = not pd.api.types.is_numeric_dtype(outcome)
        if isinstance(learner, KRRCate | KRRDose | KRRLate) and learner.discrete_outcome:
            classes, labelled = outcome_of(learner).classes, True
        # A two-valued outcome is simulated as a probability, whatever its two values are.
        unit = 1.0 if labelled or not classes else float(classes[1]) - float(classes[0])  # type: ignore[arg-type]
        y = outcome.to_numpy() == classes[1] if classes else np.array(numbers(outcome))
        # Only the average is taken out: overfitted effects would take the noise out with them.
        shift = shift / unit
        untreated, clusters = y[rows] - shift, self._clusters[rows]
        covariates = numeric_frame(named_columns(data, self._covariate_names(), "The estimand"))
        z = scale(SimpleImputer(add_indicator=True).fit_transform(covariates.values))
        baseline, residual = fit_baseline(z[rows], untreated, clusters, self._seed)
        return _Null(rows, baseline + shift, residual, clusters, list(classes))

    def refute_estimate(self, show_progress_bar: bool = False) -> CateRefutation:
        """Run the simulations and return the verdict."""
        if not self._covariate_names():
            raise ValueError(
                "The estimate has no columns for the effect to vary with: pass effect_modifiers."
            )
        once = partial(_null_spread, self._refit, self._data, self._target_estimand, self._null())
        spreads, observed = self._simulate(once, show_progress_bar), float(self._effects.std())
        # Spreads that differ by rounding alone are ties, and count against the heterogeneity.
        as_large = int((spreads >= observed - 1e-9 * np.abs(self._effects).max()).sum())
        p_value, level = (1 + as_large) / (1 + len(spreads)), self._options["significance_level"]
        passed = p_value <= level
        verdict = (
            f"{_SUPPORTED if passed else _UNSUPPORTED} "
            f"The effects' standard deviation is {observed:.3g}. "
            "With a constant effect it averages "
            f"{spreads.mean():.3g}, and was as large in {as_large} of {len(spreads)} simulations: "
            f"p = {p_value:.3g}. Here a small p supports the estimate, unlike in DoWhy's other "
            "refuters."
        )
        if 1 / (1 + len(spreads)) > level:
            verdict += f" So few simulations cannot reach p = {level:g}: raise num_simulations."
        refutation = CateRefutation(
            observed,
            float(spreads.mean()),
            "Refute: Compare the Spread of Effects with a Constant Effect's",
            statistic="standard deviation of the effects",
            reference_distribution=spreads,
            benchmark=observed,
            verdict=verdict,
        )
        return self._conclude(
            refutation, passed=passed, p_value=p_value, is_statistically_significant=passed
        )
