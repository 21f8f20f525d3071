"""The priors under which an estimate's bias is averaged, once the candidates have their weights."""

from __future__ import annotations

import numpy as np

from .._solver.basis import Basis, landmark_basis
from .._solver.study import Study
from ..kernels import Kernel
from .library import same_level
from .plan import Beliefs, Plan, landmark_tolerance
from .search.findings import Findings
from .search.terms import BAR, as_kernel
from .structures import Structure, add_kernels, mean_scales
from .weights import by_candidate

_PRIOR_RANK = 300  # what a prior holds beyond this many directions counts as unexplained
# However flat the effect looks, it may vary by this many coefficients' worth of variance: about its
# average's, or after a search, part of a term too faint to be found.
_FLOOR, _SEARCHED_FLOOR = 1.0, 4.0
# Past this many columns, the floor grows as the log of their number, as a search's threshold does.
_FEW_COLUMNS = 10
# The search finds effects by L levels once they are worth a few times sqrt(L) coefficients.
_LEVELS_FLOOR = 2.0
_MISSED_SHARE = 0.3  # of what an endless run of terms would leave, as many effects have only a few
_MOST_VARIANCE = 4.0  # of an effect, over the outcome's, unless the evidence asks for more
_VARIANCE_ROWS = 200  # enough for a kernel's variance


def _structure_weights(plan: Plan, weights: np.ndarray) -> list[np.ndarray]:
    """The candidates end with the structures."""
    assert plan.beliefs
    return by_candidate(plan.candidates, weights)[
        len(plan.candidates) - len(plan.beliefs.structures) :
    ]


def _floor(study: Study, beliefs: Beliefs) -> float:
    """The more columns there are, the larger an effect can hide among them."""
    width, searched = len(study.x_warp.columns), beliefs.scouted and beliefs.scouted.searched
    coefficients = (_SEARCHED_FLOOR if searched else _FLOOR) + np.log(max(width / _FEW_COLUMNS, 1))
    return bool(width) * coefficients * beliefs.effect_noise / study.n


def _plausible_scale(structure: Structure, scale: float, z: np.ndarray) -> float:
    """A nearly flat kernel can vary far more than its one landmark, by which it was scaled."""
    if scale <= _MOST_VARIANCE:
        return scale
    matrix = structure.basis.kernel._matrix(z, z)
    variance, weighed = (
        matrix.diagonal().mean() - matrix.mean(),
        structure.basis.features(z).var(axis=0).sum(),
    )
    most = max(_MOST_VARIANCE, 2 * scale * weighed)
    return scale if scale * variance <= most else most / variance


def prior_bases(study: Study, plan: Plan, weights: np.ndarray) -> list[Basis]:
    """The baseline's and the effect's prior kernels, as features of unit variance.

    The effect's scales are averaged over the small sample's evidence or, if there are more rows
    than that, over the final weights.
    """
    beliefs = plan.beliefs
    assert beliefs
    structures, searched = beliefs.structures, beliefs.scouted and beliefs.scouted.searched
    scales = mean_scales(structures)
    if searched and plan.all_automatic:
        pairs = zip(_structure_weights(plan, weights), structures, strict=True)
        # A geometric mean, as the weights leave large scales more than the data would.
        scales = np.array(
            [own.sum() * np.exp(own @ np.log(s.scales) / (own.sum() or 1)) for own, s in pairs]
        )
    some = study.pool[:_VARIANCE_ROWS, : study.x_width]
    scales = np.array(
        [_plausible_scale(*own, some) for own in zip(structures, scales, strict=True)]
    )
    effect = add_kernels(
        [*(s.basis.kernel for s in structures), study.smooth_kernel(study.x_warp)],
        [*scales, _floor(study, beliefs)],
    )
    tolerance = landmark_tolerance(beliefs.outcome.noise.mean(), study.n)
    jobs = (beliefs.baseline, study.pool), (effect, study.pool[:, : study.x_width])
    return study.threads.map(lambda job: landmark_basis(*job, False, _PRIOR_RANK, tolerance), jobs)


def _too_faint_to_find(
    study: Study, beliefs: Beliefs, findings: Findings
) -> list[tuple[Kernel, float]]:
    """Effects by level that the search did not take, and terms that it just missed.

    More can hide where the noise is large.
    """
    variance, found = beliefs.effect_noise / study.n, findings.effect
    parts = [
        (same_level(column), _LEVELS_FLOOR * float(np.sqrt(count)) * variance)
        for column, count in study.x_context.coded.items()
        if not found or column not in found.columns
    ]
    missed = 0.0
    if found and findings.has_simple_effect:  # else the learned kernels allow for the rest
        missed = _MISSED_SHARE * 2 * BAR**2 * found.near_misses * variance
    if precision := beliefs.outcome.precision:
        noise = as_kernel([([None], 1.0)], precision.power(-0.5))
        parts.append((noise, _floor(study, beliefs) + missed))
    elif missed:
        parts.append((study.smooth_kernel(study.x_warp), missed))
    return parts


def search_spread(study: Study, plan: Plan, weights: np.ndarray) -> Kernel | None:
    """A kernel whose diagonal is the variance that searches leave, as in steps' places."""
    assert plan.beliefs
    pairs = zip(_structure_weights(plan, weights), plan.beliefs.structures, strict=True)
    parts: list[tuple[Kernel, float]] = [
        (s.spread, own.sum()) for own, s in pairs if s.spread and own.any()
    ]
    if plan.beliefs.scouted and plan.beliefs.scouted.searched:
        parts += _too_faint_to_find(study, plan.beliefs, plan.beliefs.scouted.findings)
    return add_kernels([k for k, _ in parts], [share for _, share in parts]) if parts else None
