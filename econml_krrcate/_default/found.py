"""Structures for the effect from what the search found."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._solver.basis import landmark_basis
from .._solver.study import Study
from ..kernels import Kernel, Linear
from ..kernels._learned import Warped
from .library import SHARE
from .search.shapes import LEVELS
from .search.terms import Sum
from .structures import Structure, add_kernels

_SMOOTH_COLUMNS = 6  # the first found; a smooth kernel in more would learn little
_SMOOTH_RANK, _LEARNED_RANK, _LINEAR_RANK = 96, 600, 1000  # as in the library
# The variance of what the terms leave, in coefficients' worth: a few terms too faint to be found.
_REMAINDER = 30.0
_REMAINDER_SCALES = 4.0 ** np.arange(4)
_FLATTERY = 2.5  # the log odds that the selector gives to a term that is the best of pure noise
_SLOPE_SCALES = 4.0 ** np.arange(-1, 3)  # of each faint slope, in units of its own variance


@dataclass(frozen=True)
class Found:
    """``remainder`` is the part of the structures' kernels that the nuisances' terms lack."""

    structures: list[Structure]
    remainder: Kernel

    def level_with(self, library: list[Structure], share: float) -> Found:
        """Start at the library's best odds, which a strong effect makes too long to overcome."""
        lead = max([0.0, *(own.log_odds(share).max() for own in library)])
        return replace(
            self, structures=[replace(s, search=s.search - lead) for s in self.structures]
        )


def _slopes(study: Study) -> Kernel:
    """A linear kernel on X, of unit variance."""
    return add_kernels([Warped(Linear(), study.x_warp)], [1 / max(len(study.x_warp.columns), 1)])


def slopes_structure(study: Study, variance: float) -> list[Structure]:
    """Slopes in many columns, each too faint to be found. ``variance`` is one coefficient's."""
    if not (width := len(study.x_warp.columns)):
        return []
    basis = landmark_basis(
        _slopes(study), study.pool[:, : study.x_width], True, min(width, _LINEAR_RANK)
    )
    scales = variance * width * _SLOPE_SCALES
    return [Structure("linear", basis, scales, 0 * scales, in_nuisances=True)]


def found_structures(
    study: Study,
    effect: Sum,
    learned: Structure | None,
    variance: float,
    tolerance: float,
    rank: int | None,
) -> Found:
    """The terms alone, and with a smooth or the learned kernel for what they leave.

    ``variance`` is that of one coefficient's estimate. The selector's rows are those that chose
    the terms, so terms that only just repaid their search start behind a constant effect.
    """
    terms, spread, pool = effect.prior, effect.spread(), study.pool[:, : study.x_width]
    count, names = len(terms.scales), study.names_of(effect.columns)
    name = f"terms in {names}" if names else SHARE
    # Any larger scale would undo the shrinkage of levels, and be flattered by the selector for it.
    by_level = any(s and s.kind == LEVELS for shapes, _ in effect.terms for s in shapes)
    scales = _REMAINDER_SCALES[: 1 if by_level else None]
    jobs: list[tuple[str, Kernel, int, np.ndarray]] = [(name, terms, count, np.ones(1))]
    parts: list[Kernel] = []
    mask = np.isin(study.x_warp.columns, effect.columns[:_SMOOTH_COLUMNS])
    if mask.any() and (effect.is_sparse or not learned):
        parts = [study.smooth_kernel(study.x_warp.keep(mask))]
        kernel = add_kernels(
            [terms, *parts, _slopes(study)], [1, _REMAINDER * variance, _REMAINDER * variance / 4]
        )
        jobs.append(("terms and smooth", kernel, count + _SMOOTH_RANK, scales))
    if learned and not by_level:
        best = learned.scales[learned.log_factors.argmax()]
        kernel = add_kernels([terms, learned.basis.kernel], [1, best / _REMAINDER_SCALES[-2]])
        jobs.append(("terms and learned weights", kernel, count + _LEARNED_RANK, scales))

    charge = max(_FLATTERY - effect.odds, 0) + np.log(len(jobs)) if effect.lead else 0.0

    def build(job: tuple[str, Kernel, int, np.ndarray]) -> Structure:
        name, kernel, cap, scales = job
        enough = 0 if rank or kernel is terms else tolerance / scales[-1]
        basis = landmark_basis(kernel, pool, True, rank or cap, enough)
        return Structure(name, basis, scales, 0 * scales, charge, spread=spread)

    remainder = add_kernels(parts, [_REMAINDER * variance] * len(parts))
    return Found(study.threads.map(build, jobs), remainder)
