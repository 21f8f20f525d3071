"""What the refuters of a fitted effect curve share."""

from __future__ import annotations

import copy
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate, CausalEstimator
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.causal_refuter import CausalRefutation, CausalRefuter
from joblib import Parallel, delayed
from tqdm import tqdm

from econml_krrcate._bridge import check_positive, draw_seed, require

from ._arguments import refuse_unknown
from ._estimator import KrrcateEstimator
from ._graph import why_no_fit
from ._row_values import row_values


class CateRefutation(CausalRefutation):
    """The verdict of a refuter of per-row effects.

    Attributes
    ----------
    refutation_result : dict
        ``passed``, the figures behind it, and ``p_value`` if the refuter is a test.
    reference_distribution : ndarray
        The statistic in each simulation.
    statistic : str
        What the reference distribution holds.
    benchmark : float
        What it is compared with: the observed statistic for a test, else the threshold.
    verdict : str
    """

    def __init__(
        self,
        estimated_effect: float,
        new_effect: float,
        refutation_type: str,
        *,
        statistic: str,
        reference_distribution: np.ndarray,
        benchmark: float,
        verdict: str,
    ) -> None:
        super().__init__(estimated_effect, new_effect, refutation_type)
        self.statistic, self.reference_distribution = statistic, reference_distribution
        self.benchmark, self.verdict = benchmark, verdict

    def __str__(self) -> str:
        return f"{self.refutation_type}\n{textwrap.fill(self.verdict, 90)}\n"

    def interpret(self, method_name: str | None = None, **kwargs: Any) -> None:
        """Print the verdict."""
        print(self)


@dataclass(frozen=True)
class Refit:
    """Runs the estimate's whole procedure again on other data."""

    estimator: CausalEstimator
    modifiers: list[str]
    control_value: Any
    treatment_value: Any

    def effects(self, fitted: CausalEstimator, data: pd.DataFrame) -> np.ndarray:
        if isinstance(fitted, KrrcateEstimator):
            fitted._choose_arms(self.control_value, self.treatment_value)
            return fitted.effect(data)
        arms = {"control_value": self.control_value, "treatment_value": self.treatment_value}
        estimate = copy.copy(fitted).estimate_effect(data, target_units="ate", **arms)
        effects = np.ravel(getattr(estimate, "cate_estimates", []))
        if len(effects) != len(data):
            raise ValueError(
                "This refuter needs an estimate with one effect for each row: "
                "use backdoor.krrcate, "
                "or an EconML method with effect_modifiers and a single treatment_value."
            )
        return effects

    def __call__(
        self,
        data: pd.DataFrame,
        estimand: IdentifiedEstimand,
        modifiers: list[str],
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return each row's effect. ``rows`` masks the subset to fit and to predict at."""
        new = self.estimator.get_new_estimator_object(estimand, confidence_intervals=False)
        new.update_input(self.treatment_value, self.control_value, "ate")
        params = getattr(new, "_fit_params", {})
        if rows is not None:
            data = data[rows]
            if not isinstance(new, KrrcateEstimator):  # ours follow their rows by themselves
                params = {
                    key: np.asarray(value)[rows] if np.shape(value)[:1] == rows.shape else value
                    for key, value in params.items()
                }
        new.fit(data, effect_modifier_names=modifiers, **params)
        return self.effects(new, data)


class CateRefuter(CausalRefuter):
    """Base of the three refuters. ``_defaults`` are a subclass's own options."""

    _defaults: dict[str, float]
    _default_simulations: int
    _is_counted: np.ndarray | bool = True  # release 0.1.0's pickles lack it

    def __init__(
        self,
        data: pd.DataFrame,
        identified_estimand: IdentifiedEstimand,
        estimate: CausalEstimate,
        **kwargs: Any,
    ) -> None:
        shared = {"num_simulations", "n_jobs", "verbose", "random_state", "random_seed"}
        refuse_unknown(kwargs, shared | set(self._defaults), type(self).__name__)
        if (fitted := getattr(estimate, "estimator", None)) is None:
            reason = why_no_fit(identified_estimand) or "Pass the result of estimate_effect."
            raise ValueError(f"The estimate has no fitted effects to refute. {reason}")
        # DoWhy would seed the global generator with random_seed, so it never sees it.
        super().__init__(
            data,
            identified_estimand,
            estimate,
            n_jobs=kwargs.get("n_jobs"),
            verbose=kwargs.get("verbose", 0),
        )
        self._seed = draw_seed(kwargs.get("random_state", kwargs.get("random_seed", 0)))
        self._num_simulations = kwargs.get("num_simulations", self._default_simulations)
        check_positive("num_simulations", self._num_simulations, whole=True)
        self._options = {
            name: kwargs.get(name, default) for name, default in self._defaults.items()
        }
        for name, value in self._options.items():
            check_positive(name, value)
            require(value < 1 or name == "max_change", name, "be below 1", value)
        self._refit = Refit(
            fitted.get_new_estimator_object(identified_estimand),
            list(fitted._effect_modifier_names),
            estimate.control_value,
            estimate.treatment_value,
        )
        self._effects = self._refit.effects(fitted, data)
        groups, weight = (
            row_values(data, key, getattr(fitted, "_fit_params", {}).get(key))
            for key in ("groups", "sample_weight")
        )
        self._is_counted = np.ones(len(data), bool) if weight is None else np.ravel(weight) != 0
        self._clusters = (
            np.arange(len(data)) if groups is None else pd.factorize(np.ravel(groups))[0]
        )

    def _simulate(
        self, once: Callable[[np.random.Generator], Any], show_progress_bar: bool
    ) -> np.ndarray:
        generators = np.random.default_rng(self._seed).spawn(self._num_simulations)
        parallel = Parallel(n_jobs=self._n_jobs, verbose=self._verbose, return_as="generator")
        results = parallel(delayed(once)(rng) for rng in generators)
        return np.array(
            list(tqdm(results, "Refuting effects", len(generators), disable=not show_progress_bar))
        )

    def _conclude(self, refutation: CateRefutation, **result: Any) -> CateRefutation:
        refutation.add_significance_test_results(result)
        refutation.add_refuter(self)
        return refutation
