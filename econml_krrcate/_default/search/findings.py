"""What the search finds for one contrast: the baseline's terms, the noise, and the effect's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._solver.rows import Rows
from ..._solver.study import Study
from ...kernels._products import LogLinear
from .bins import Bins
from .scale import fit_log_linear, fit_precision
from .stepwise import Rules, Stepwise
from .terms import Sum

# Each term costs a little in every pass. What is finer than these is left to the learned kernels.
# The baseline favours steps, since kernels can mend a curve but not a step. The effect takes in
# doubtful terms too, since its candidates are weighed by their odds.
_BASELINE_RULES, _EFFECT_RULES = Rules(120, 2.0, 0.5, 0.5), Rules(24, 0.5)


@dataclass(frozen=True)
class Findings:
    """``base`` is the level of an outcome that is never negative, as a function of X.

    ``residuals`` are what all the terms leave of the searched rows' outcomes.
    """

    base: LogLinear | None = None
    baseline: Sum | None = None
    precision: LogLinear | None = None
    effect: Sum | None = None
    residuals: np.ndarray | None = None


def noise_columns(study: Study, bins: Bins) -> Bins:
    """Only X may set stage two's weights: weights that follow W would change what it estimates."""
    return bins.keep(bins.columns < study.x_width)


def find_base(study: Study, bins: Bins, rows: Rows) -> LogLinear | None:
    """``rows`` have the outcome as it was standardized."""
    if rows.y.min() < study.zero - 1e-9 * (1 + abs(study.zero)):
        return None
    return fit_log_linear(
        noise_columns(study, bins), rows, (rows.y - study.zero).clip(0), study.threads
    )


def _search_baseline(
    study: Study, bins: Bins, rows: Rows, weight: np.ndarray, base: LogLinear | None
) -> tuple[Stepwise, np.ndarray]:
    search, root = (
        Stepwise(bins, rows.clusters(), _BASELINE_RULES, study.threads, base),
        np.sqrt(weight),
    )
    search.aim(root * rows.y, root, np.column_stack([root, root * rows.arm]))
    search.run()
    return search, search.residual / root


def search_rows(
    study: Study, bins: Bins, rows: Rows, chance: np.ndarray, base: LogLinear | None, searches: bool
) -> Findings:
    """Search y = baseline(x, w) + (a - chance) effect(x) + noise, and the effect only if asked.

    ``chance`` is each row's estimated chance of the arm. Centring by it, as the R-learner does,
    keeps what the baseline's terms miss from passing for an effect.
    """
    # An outcome's level says much of its noise, which would otherwise mislead the first search.
    weight = rows.weight
    if base:
        level = base(rows.z)
        residuals = rows.y - np.polyval(np.polyfit(level, rows.y, 1), level)
        precision = fit_precision(noise_columns(study, bins), rows, residuals, study.threads)
        weight = weight * precision(rows.z) if precision else weight
    search, residuals = _search_baseline(study, bins, rows, weight, base)
    baseline, effect = search.result(), None
    if not base or not precision:
        precision = fit_precision(noise_columns(study, bins), rows, residuals, study.threads)
    if searches:
        root = np.sqrt(rows.weight * precision(rows.z) if precision else rows.weight)
        multiplier, x_bins = root * (rows.arm - chance), noise_columns(study, bins)
        search = Stepwise(
            x_bins, rows.clusters(), _EFFECT_RULES, study.threads, base, study.x_context.coded
        )
        search.aim(root * residuals, multiplier, np.column_stack([root, multiplier]))
        search.run()
        effect, residuals = search.result(), search.residual / root
    return Findings(base, baseline, precision, effect, residuals)
