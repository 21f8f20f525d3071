"""What the small sample says of the outcome: its kernels, and its noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._solver.rows import Rows
from .._solver.study import Study
from ..kernels import Kernel
from ..kernels._products import LogLinear
from .evidence import fit_amplitude, remaining_share
from .learning import LEARNING_ROWS, Learned, learn
from .scouting import Scouted
from .search.bins import Bins
from .search.scale import fit_precision
from .structures import add_kernels

_VARIATION_ROWS = 200  # enough for a kernel's mean correlation
# An arm with half the other's standard deviation keeps a quarter of the shared terms' variance.
_LIKENESS_POWER, _LEAST_LIKENESS = 3, 0.01
_BRIEF_ROWS = 2000  # four blocks, which show the noise and the main columns
_NOTHING_REMAINS = 0.01  # of the learned amplitude
MANY_ROWS = 20_000  # from here on, the passes over the rows take most of the time


@dataclass(frozen=True)
class Outcome:
    """``amplitude`` scales a fixed nuisance kernel. A row's noise is its arm's over its precision.

    The learned kernels' amplitudes are cut to the share ``remaining`` after the search's terms.
    """

    rows: Rows
    learned: Learned | None
    baseline: Kernel
    amplitude: float
    noise: np.ndarray
    cluster_noise: float
    unseen_share: float
    precision: LogLinear | None = None
    remaining: float = 1.0

    @property
    def unequal_weights(self) -> float:
        """Kish's design effect, mean(w^2) / mean(w)^2."""
        return (self.rows.weight**2).mean() / self.rows.weight.mean() ** 2

    @property
    def explained_by_terms(self) -> bool:
        """Whether the small sample shows nothing more, so that a library would be wasted."""
        return self.remaining <= _NOTHING_REMAINS

    @cached_property
    def variation_shares(self) -> np.ndarray:
        """Each arm's share of the variation that the learned kernels allow; shape (2,)."""
        assert self.learned
        z = self.rows.z[np.argsort(self.rows.priority)[:_VARIATION_ROWS]]
        variation = [1 - kernel._matrix(z, z).mean() + 1e-9 for kernel in self.learned.kernels]
        by_arm = variation @ self.learned.loadings**2
        return by_arm / by_arm.sum()

    @property
    def likeness(self) -> float:
        """Near 1 if the arms' outcomes vary as much, and small if one is far flatter."""
        if not self.learned or self.explained_by_terms:
            return 1.0
        return float(max((4 * self.variation_shares.prod()) ** _LIKENESS_POWER, _LEAST_LIKENESS))

    @property
    def uneven_noise(self) -> float:
        """The mean noise variance, over that of the precision-weighted rows."""
        return float(np.mean(1 / self.precision(self.rows.z))) if self.precision else 1.0

    def row_noise(self, rows: Rows) -> np.ndarray:
        return self.noise[rows.arm] / (self.precision(rows.z) if self.precision else 1)

    def effect_noise(self, study: Study, arm: int) -> float:
        """n times the variance of a difference between the arms' means."""
        by_arm = self.noise + self.cluster_noise * study.n / study.n_clusters
        return float(self.unequal_weights * by_arm @ (study.n / study.arm_weight[[0, arm]]))


def _learn_with_noise(
    study: Study, rows: Rows, unseen_share: float, scouted: Scouted | None
) -> tuple[Learned, LogLinear | None]:
    """If the noise turns out uneven, learn again: where it is large, it has passed for signal."""
    precision = scouted.findings.precision if scouted else None
    rows = scouted.offsets.remove_cells(rows) if scouted else rows
    learned = learn(rows, study.warp, study.threads, unseen_share, precision)
    if scouted and not scouted.searched and len(study.x_warp.columns):
        bins = Bins.of(learned.rows.z, study.x_warp.columns)
        if precision := fit_precision(bins, learned.rows, learned.residuals, study.threads):
            learned = learn(rows, study.warp, study.threads, unseen_share, precision)
    return learned, precision


def _learn_beside_terms(
    study: Study, rows: Rows, unseen_share: float, scouted: Scouted, weighs: bool
) -> tuple[Learned, LogLinear | None, float]:
    """Learn, and cut the kernels to the share of their amplitude that the search's terms leave.

    Kernels that are likely to be cut to nothing are first learned from fewer rows.
    """
    findings = scouted.findings
    assert findings.residuals is not None
    left = replace(scouted.rows, y=findings.residuals).balanced(LEARNING_ROWS)
    precision = findings.precision if weighs else None
    rows = scouted.offsets.remove_cells(rows) if weighs else rows
    for is_brief in [True] * findings.has_simple_baseline + [False]:
        some = rows.balanced(_BRIEF_ROWS) if is_brief else rows
        learned = learn(some, study.warp, study.threads, unseen_share, precision, not is_brief)
        row_noise = learned.noise[left.arm] / (precision(left.z) if precision else 1)
        remaining = remaining_share(learned, left, row_noise, study.threads)
        if remaining <= _NOTHING_REMAINS:
            break
    return replace(learned, loadings=learned.loadings * np.sqrt(remaining)), precision, remaining


def model_outcome(
    study: Study,
    arm: int,
    fixed: Kernel | None,
    searches: bool,
    scouted: Scouted | None,
    weighs: bool,
) -> Outcome:
    """``weighs`` says that the rows may be weighted by their precision."""
    rows = study.pair(arm, LEARNING_ROWS)
    rows = scouted.offsets.remove(rows) if scouted else rows
    rows = replace(rows, y=rows.y - rows.y.mean())
    unseen_share = max(1 - LEARNING_ROWS / study.arm_count[[0, arm]].sum(), 0)
    amplitude = 1.0
    if fixed:
        amplitude, noise = fit_amplitude(fixed, rows)
        if not searches:
            baseline = add_kernels([fixed], [amplitude])
            return Outcome(rows, None, baseline, amplitude, noise, 0.0, unseen_share)
    remaining = 1.0
    if scouted and scouted.findings.has_simple_effect:
        learned, precision, remaining = _learn_beside_terms(
            study, rows, unseen_share, scouted, weighs
        )
    else:
        learned, precision = _learn_with_noise(
            study, rows, unseen_share, scouted if weighs else None
        )
    loadings = learned.loadings @ np.bincount(rows.arm) / len(rows)
    baseline = add_kernels(learned.kernels, loadings**2)
    noises = learned.noise, learned.cluster_noise
    return Outcome(rows, learned, baseline, amplitude, *noises, unseen_share, precision, remaining)
