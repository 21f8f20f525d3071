"""Do the per-row effects and their ranking survive changes that should not matter?"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from dowhy.causal_identifier import IdentifiedEstimand
from scipy.stats import spearmanr

from ._refuter import CateRefutation, CateRefuter, Refit

Comparison = tuple[float, float, float]


def _compare(before: np.ndarray, after: np.ndarray) -> Comparison:
    """Return the RMS change over the effects' spread, the rank correlation, and the new mean."""
    rounding = 1e-9 * max(np.abs(before).max(), 1e-300)
    change = np.sqrt(np.mean((after - before) ** 2)) / max(before.std(), rounding)
    flat = [np.ptp(effects) <= rounding for effects in (before, after)]
    correlation = float(all(flat)) if any(flat) else spearmanr(before, after).statistic
    return change, correlation, after.mean()


def _on_subset(
    refit: Refit,
    data: pd.DataFrame,
    estimand: IdentifiedEstimand,
    effects: np.ndarray,
    clusters: np.ndarray,
    fraction: float,
    rng: np.random.Generator,
) -> Comparison:
    count = clusters.max() + 1
    rows = (rng.permutation(count) < round(fraction * count))[clusters]
    return _compare(effects[rows], refit(data, estimand, refit.modifiers, rows))


def _with_noise(
    refit: Refit,
    data: pd.DataFrame,
    estimand: IdentifiedEstimand,
    effects: np.ndarray,
    rng: np.random.Generator,
) -> Comparison:
    name, estimand = "w_random", copy.deepcopy(estimand)
    while name in data.columns:
        name += "_"
    # Under general adjustment, DoWhy reads the set by another key than it writes it by default.
    key = (
        estimand.default_adjustment_set_id
        if estimand.identifier_method == "general_adjustment"
        else None
    )
    estimand.set_adjustment_set([*estimand.get_adjustment_set(), name], key)
    modifiers = [*refit.modifiers, name] if refit.modifiers else []
    return _compare(
        effects, refit(data.assign(**{name: rng.standard_normal(len(data))}), estimand, modifiers)
    )


class _StabilityRefuter(CateRefuter):
    _default_simulations = 20

    def _judge(
        self, title: str, once: Callable[[np.random.Generator], Comparison], show_progress_bar: bool
    ) -> CateRefutation:
        changes, correlations, means = self._simulate(once, show_progress_bar).T
        change, correlation = float(np.median(changes)), float(np.median(correlations))
        most, least = self._options["max_change"], self._options["min_rank_correlation"]
        passed = change <= most and correlation >= least
        verdict = (
            f"{'NOT ' * (not passed)}PASSED: the per-row effects are {'un' * (not passed)}stable. "
            f"In the median of {len(changes)} refits they moved by {change:.2g} of their standard "
            f"deviation (at most {most:g} allowed), and their rank correlation with the original "
            "was "
            f"{correlation:.2f} (at least {least:g} needed)."
        )
        if not passed:
            verdict += (
                " If the effect barely varies, this says only that its ranking is noise; the "
                "average may be sound."
            )
        refutation = CateRefutation(
            float(self._effects.mean()),
            float(means.mean()),
            title,
            statistic="change in the effects, over their standard deviation",
            reference_distribution=changes,
            benchmark=most,
            verdict=verdict,
        )
        return self._conclude(
            refutation,
            passed=passed,
            change=change,
            rank_correlation=correlation,
            rank_correlations=correlations,
        )


class CateSubsetRefuter(_StabilityRefuter):
    """Refit on random subsets, of whole clusters if there are any, and compare those rows' effects.

    Parameters
    ----------
    subset_fraction : float, default 0.8
    max_change : float, default 0.5
        Limit on the median RMS change, as a share of the effects' standard deviation.
    min_rank_correlation : float, default 0.8
        Limit on the median Spearman correlation with the original effects.
    num_simulations : int, default 20
    n_jobs, random_state
        As for :class:`CatePlaceboRefuter`.
    """

    _defaults = {"subset_fraction": 0.8, "max_change": 0.5, "min_rank_correlation": 0.8}  # noqa: RUF012

    def refute_estimate(self, show_progress_bar: bool = False) -> CateRefutation:
        """Run the simulations and return the verdict."""
        shared = self._refit, self._data, self._target_estimand, self._effects
        once = partial(_on_subset, *shared, self._clusters, self._options["subset_fraction"])
        return self._judge("Refute: Refit the Per-Row Effects on Subsets", once, show_progress_bar)


class CateRandomCauseRefuter(_StabilityRefuter):
    """Refit with a column of noise among the confounders and modifiers, and compare the effects.

    Parameters
    ----------
    max_change : float, default 0.3
    min_rank_correlation : float, default 0.9
        As for :class:`CateSubsetRefuter`, but stricter, since no row is lost.
    num_simulations : int, default 20
    n_jobs, random_state
        As for :class:`CatePlaceboRefuter`.
    """

    _defaults = {"max_change": 0.3, "min_rank_correlation": 0.9}  # noqa: RUF012

    def refute_estimate(self, show_progress_bar: bool = False) -> CateRefutation:
        """Run the simulations and return the verdict."""
        once = partial(_with_noise, self._refit, self._data, self._target_estimand, self._effects)
        return self._judge(
            "Refute: Refit the Per-Row Effects with a Random Cause", once, show_progress_bar
        )
