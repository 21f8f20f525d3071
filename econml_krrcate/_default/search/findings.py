"""What the search finds for one contrast: the baseline's terms, the noise, and the effect's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._solver.rows import Rows
from ..._solver.study import Study
from ...kernels._products import LogLinear
from ..learning import LEARNING_ROWS
from .bins import Bins
from .scale import fit_log_linear, fit_precision
from .stepwise import Rules, Stepwise
from .terms import Sum

# Each term costs a little in every pass. What is finer than these is left to the learned kernels.
# The baseline favours steps, since kernels can mend a curve but not a step. The effect takes in
# doubtful terms too, since its candidates are weighed by their odds.
_BASELINE_RULES, _EFFECT_RULES = Rules(120, 2.0, 0.5, 0.5), Rules(24, 0.5)
# Up to here, kernel learning sees most of the rows, and the search only adds to it.
_LEADING_ROWS = 2 * LEARNING_ROWS
# A search that fills this many terms is not about to end, so it pauses to look for a shorter way.
_FIRST_OF_BASELINE, _FIRST_OF_EFFECT = 12, 8
_LEAST_FOR_INDICES = 4  # a curve in an index passes for at least this many other terms


@dataclass(frozen=True)
class Findings:
    """``base`` is the level of an outcome that is never negative, as a function of X.

    ``residuals`` are what all the terms leave of the searched rows' outcomes. ``sees_more`` says
    that those show more of the effect than the small sample, which may hold all of a rare arm.
    """

    base: LogLinear | None = None
    baseline: Sum | None = None
    precision: LogLinear | None = None
    effect: Sum | None = None
    residuals: np.ndarray | None = None
    sees_more: bool = False

    @property
    def has_simple_effect(self) -> bool:
        """Whether enough rows showed few terms or none. Many only approximate something else."""
        effect = self.effect
        is_simple = not effect or (effect.is_sparse and len(effect.terms) <= _FIRST_OF_EFFECT)
        return self.sees_more and is_simple

    @property
    def has_simple_baseline(self) -> bool:
        return not self.baseline or len(self.baseline.terms) <= _FIRST_OF_BASELINE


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


@dataclass(frozen=True)
class _Searcher:
    study: Study
    bins: Bins
    rows: Rows
    chance: np.ndarray
    base: LogLinear | None

    @property
    def leads(self) -> bool:
        return len(self.rows) > _LEADING_ROWS

    def precision(self, residuals: np.ndarray) -> LogLinear | None:
        bins = noise_columns(self.study, self.bins)
        return fit_precision(bins, self.rows, residuals, self.study.threads)

    def root(self, precision: LogLinear | None) -> np.ndarray:
        """The square root of each row's weight."""
        return np.sqrt(self.rows.weight * precision(self.rows.z) if precision else self.rows.weight)

    def aim_at_effect(self, search: Stepwise, residuals: np.ndarray, root: np.ndarray) -> None:
        multiplier = root * (self.rows.arm - self.chance)
        search.aim(root * residuals, multiplier, np.column_stack([root, multiplier]))

    def new_effect(self, residuals: np.ndarray, root: np.ndarray) -> Stepwise:
        study, bins = self.study, noise_columns(self.study, self.bins)
        coded = study.x_context.coded
        search = Stepwise(
            bins, self.rows.clusters(), _EFFECT_RULES, study.threads, self.base, coded
        )
        self.aim_at_effect(search, residuals, root)
        if self.leads and search.advance(_FIRST_OF_EFFECT) > 1:
            search = search.or_with_regions()
        return search.or_with_indices() if len(search.terms) >= _LEAST_FOR_INDICES else search

    def baseline(
        self, root: np.ndarray, searches: bool
    ) -> tuple[Stepwise, np.ndarray, Stepwise | None]:
        """Return the baseline's search, its residuals, and any pilot search of the effect.

        E[y | x] holds chance times effect, which takes many terms though each part is simple. So a
        baseline that does not end soon goes on with a pilot's effect held apart.
        """
        rows, pilot, apart = self.rows, None, np.zeros(len(self.rows))
        search = Stepwise(
            self.bins, rows.clusters(), _BASELINE_RULES, self.study.threads, self.base
        )
        fixed = np.column_stack([root, root * rows.arm])
        search.aim(root * rows.y, root, fixed)
        if self.leads and search.advance(_FIRST_OF_BASELINE) >= _FIRST_OF_BASELINE:
            pilot = self.new_effect(search.residual / root, root) if searches else None
            if pilot:  # the offsets hold their part in the baseline, and they are found again later
                pilot.drop_levels()
            if pilot and (found := pilot.result()):
                apart = found.fitted().features(rows.z).sum(axis=1)
                search.aim(root * (rows.y - (rows.arm - 0.5) * apart), root, fixed)
                search.adopt(pilot.terms)
            if len(search.terms) >= _LEAST_FOR_INDICES:
                search = search.or_with_indices()
        search.run()
        return search, search.residual / root + (rows.arm - self.chance) * apart, pilot


def search_rows(
    study: Study, bins: Bins, rows: Rows, chance: np.ndarray, base: LogLinear | None, searches: bool
) -> Findings:
    """Search y = baseline(x, w) + (a - chance) effect(x) + noise, and the effect only if asked.

    ``chance`` is each row's estimated chance of the arm. Centring by it, as the R-learner does,
    keeps what the baseline's terms miss from passing for an effect.
    """
    searcher, precision = _Searcher(study, bins, rows, chance, base), None
    if base:  # its level says much of the noise, which would otherwise mislead the first search
        level = base(rows.z)
        precision = searcher.precision(rows.y - np.polyval(np.polyfit(level, rows.y, 1), level))
    root = searcher.root(precision)
    baseline, residuals, effect = searcher.baseline(root, searches)
    precision = precision or searcher.precision(baseline.residual / root)
    sees_more = searcher.leads and bool(np.bincount(rows.arm).min() > LEARNING_ROWS / 2)
    if not searches:
        return Findings(base, baseline.result(), precision, None, residuals, sees_more)
    root = searcher.root(precision)
    if effect:
        searcher.aim_at_effect(effect, residuals, root)
        effect.polish()
    effect = effect or searcher.new_effect(residuals, root)
    effect.run()
    residuals = effect.residual / root
    return Findings(base, baseline.result(), precision, effect.result(), residuals, sees_more)
