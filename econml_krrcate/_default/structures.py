"""A structure is a kernel for the effect, with the evidence for each of its scales."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from .._solver.basis import Basis
from ..kernels import Constant, Kernel
from ..kernels._base import Sum
from .evidence import AMPLITUDES

ZERO = Sum([Constant()], [0.0])
_NEGLIGIBLE_SCALE = 1e-3  # of the outcome's variance: such a structure is not worth evaluating


@dataclass(frozen=True, eq=False)
class Structure:
    """A kernel at each of several ``scales``, with its log Bayes factor against a constant.

    A structure that was read off the outcomes flatters itself on those same outcomes. ``search``
    is the log of the number of choices that it had, to be charged against it. ``spread`` is a
    kernel whose diagonal is the variance that those choices leave in the fitted effect.
    """

    name: str
    basis: Basis
    scales: np.ndarray
    log_factors: np.ndarray
    search: float = 0.0
    in_nuisances: bool = False
    spread: Kernel | None = None

    def log_odds(self, share: float = 1.0) -> np.ndarray:
        """Posterior odds against a constant effect, counting only a share of the evidence."""
        return share * self.log_factors - self.search - np.log(len(self.scales))


def mean_scales(structures: list[Structure]) -> np.ndarray:
    """Each structure's expected scale given the evidence, or 0 where that is negligible."""
    total = logsumexp(np.concatenate([[0.0], *(s.log_odds() for s in structures)]))
    scales = np.array([np.exp(s.log_odds() - total) @ s.scales for s in structures])
    unit = [s.scales[-1] / AMPLITUDES[-1] if len(s.scales) > 1 else 1 for s in structures]
    return scales * (scales > _NEGLIGIBLE_SCALE * np.array(unit))


def add_kernels(kernels: Sequence[Kernel], factors: Sequence[float] | np.ndarray) -> Sum:
    """Add kernels, evaluating each distinct one once."""
    terms: dict[int, tuple[Kernel, float]] = {}
    for kernel, factor in zip(kernels, factors, strict=True):
        parts = kernel if isinstance(kernel, Sum) else Sum([kernel], [1.0])
        for term, own in zip(parts.terms, parts.factors, strict=True):
            terms[id(term)] = term, terms.get(id(term), (term, 0.0))[1] + factor * own
    kept = [(term, float(factor)) for term, factor in terms.values() if factor > 0]
    return Sum([term for term, _ in kept], [factor for _, factor in kept]) if kept else ZERO
