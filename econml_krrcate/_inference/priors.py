"""The priors under which an estimate's bias is averaged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._default.effect.candidates import is_through_link, kernel_of_parts
from .._default.effect.evidence import shares_of
from .._default.effect.library import TERMS
from .._default.effect.linked import LinkedError
from .._default.folds import landmark_tolerance
from .._default.outcome.adjustment import FREE, HELD
from .._default.outcome.at_rows import Terms
from .._default.plan import Beliefs
from .._default.search.surface import Part, spans_of
from .._solver.basis import Basis, landmark_basis
from .._solver.ridge import covariance_root
from .._solver.study import Study
from ..kernels import Kernel
from ..kernels._base import ZERO, add_kernels
from ..kernels._products import Products
from .missed import missed_confounding, remainder

_RANK = 70  # what a prior holds beyond this many directions counts as unexplained
_POOL_ROWS = 500  # to draw its landmarks from
_LINK_DIRECTIONS = 40  # of a posterior through a link; the others hold next to nothing


@dataclass(frozen=True)
class Priors:
    """``bases`` are the baseline's and the effect's prior kernels, as features of unit variance.

    The diagonal of ``spread`` is the variance that the places of steps and the noise in levels
    leave, and ``missed`` the size of the bias from confounding that no model saw.
    """

    bases: list[Basis]
    spread: Kernel | None
    missed: float


def _is_score(part: Part, width: int) -> bool:
    """The scores are the columns that follow z's ``width``."""
    return isinstance(part.features, Products) and part.features.curve_columns.max() >= width


def term_variances(terms: Terms, coefficients: np.ndarray, noise: float, width: int) -> np.ndarray:
    """The prior of the averages' shared terms, whose fitted ``coefficients`` these are.

    The baseline's parts have unit variance. Columns and levels have theirs, if not balanced.
    """
    own, coefficients = terms.adjustment, terms.own_coefficients(coefficients)
    assert own.surface
    variances, parts = np.zeros(len(coefficients)), own.surface.parts
    start = own.n_dense - own.surface.size
    for part, span in zip(parts, spans_of(parts), strict=True):
        variances[start:][span] = part.by is None and not _is_score(part, width)
    variances *= own.diagonals[:, 0] < HELD
    ends = np.cumsum([own.n_dense, *own.sparse_counts])
    for span in map(slice, ends[:-1], ends[1:]):
        diagonals, seen = own.diagonals[span, 1], np.mean(coefficients[span] ** 2)
        variances[span] = np.where(diagonals > FREE, noise / diagonals, seen)
    return np.insert(variances, own.n_dense, np.zeros(len(terms.diagonals()) - len(variances)))


def _linked_error(beliefs: Beliefs, x: np.ndarray) -> Kernel:
    """The posterior covariance of the effect through the link, in its leading directions."""
    effect = beliefs.effect
    evidence = [own for own in effect.evidence if is_through_link(effect, own)]
    surface, root = (
        effect.model.surface(evidence),
        covariance_root(effect.model.covariance(evidence)),
    )
    whole = LinkedError(surface, beliefs.completion, root)._at(x, {})
    directions = np.linalg.eigh(whole.T @ whole)[1][:, -_LINK_DIRECTIONS:]
    return LinkedError(surface, beliefs.completion, root @ directions)


def _effect_prior(study: Study, beliefs: Beliefs, x: np.ndarray) -> Kernel:
    """The structures' priors, or through a link their posteriors, by their shares; and the rest."""
    if not study.x_varies:
        return ZERO
    effect, shares = beliefs.effect, shares_of(beliefs.effect.evidence)
    linked = np.array([is_through_link(effect, own) for own in effect.evidence])
    kernels = [
        *(kernel_of_parts(own.settled) for own in effect.evidence),
        remainder(study, beliefs, x),
    ]
    kernels.append(_linked_error(beliefs, x) if linked.any() else ZERO)
    return add_kernels(kernels, [*shares * ~linked, 1.0, shares @ linked])


def _baseline_prior(beliefs: Beliefs, width: int) -> Kernel:
    """For a user's nuisance kernel: the baseline's parts, less the scores that lie past z."""
    model = beliefs.effect.model
    parts = [own.scaled(model.unit) for own in model.baseline.parts if not _is_score(own, width)]
    return kernel_of_parts(parts)


def spread_of(beliefs: Beliefs) -> Kernel:
    """Its diagonal is the variance that the places of steps and the noise in levels leave."""
    effect, shares = beliefs.effect, np.zeros(2)
    for own, share in zip(effect.evidence, shares_of(effect.evidence), strict=True):
        shares[int(is_through_link(effect, own))] += share * (TERMS in own.structure.name)
    kernels = [own.spread() if own else ZERO for own in (beliefs.added, beliefs.terms)]
    return add_kernels(kernels, shares * effect.model.unit**2)


def make_priors(study: Study, beliefs: Beliefs, terms: Terms | None) -> Priors:
    """Learned nuisances have ``terms``, which hold all of the baseline's prior."""
    pool = study.pool[:_POOL_ROWS]
    x, tolerance = pool[:, : study.x_width], landmark_tolerance(beliefs.noise.mean, study.n)
    baseline = ZERO if terms else _baseline_prior(beliefs, pool.shape[1])
    jobs = (baseline, pool), (_effect_prior(study, beliefs, x), x)
    bases = study.threads.map(lambda job: landmark_basis(*job, False, _RANK, tolerance), jobs)
    missed = missed_confounding(study, beliefs, terms.adjustment.splines) if terms else 0.0
    return Priors(bases, spread_of(beliefs), missed)
