"""Kernels of the Euclidean distance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist, pdist
from scipy.special import gammaln, kve

from .._checks import check_positive
from ._base import Context, Kernel, Memo
from ._compiled.loops import DECAY, MATERN
from ._compiled.terms import Fused, Term

_MEDIAN_ROWS = 1000
# Coefficients of s and s^2 in the closed forms (1 + a s + b s^2) exp(-s).
_CLOSED_FORMS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}


def median_distance(rows: np.ndarray, weight: np.ndarray) -> float:
    """Weighted median distance between distinct rows; repeats would pull it to zero."""
    rows, weight = rows[:_MEDIAN_ROWS], weight[:_MEDIAN_ROWS]
    distances = pdist(rows) if rows.size else np.zeros(0)
    apart = distances > 0
    if not apart.any():
        return 1.0
    pairs = (
        None
        if np.ptp(weight) == 0
        else np.outer(weight, weight)[np.triu_indices(len(rows), 1)][apart]
    )
    # Just off a half, so that rounding in the weights cannot break an exact tie either way.
    return float(np.quantile(distances[apart], 0.5 - 1e-10, weights=pairs, method="inverted_cdf"))  # type: ignore[arg-type]


def _correlation(nu: float, distance: np.ndarray) -> np.ndarray:
    if nu == np.inf:
        return np.exp(-(distance**2) / 2)
    s = np.maximum(np.sqrt(2 * nu) * distance, 1e-300)
    logarithm = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(s) + np.log(kve(nu, s)) - s
    return np.exp(np.minimum(logarithm, 0))  # the Bessel factor overflows near zero distance


@cache
def _half_distance(nu: float) -> float:
    return brentq(lambda distance: _correlation(nu, np.array(distance)) - 0.5, 1e-12, 2, xtol=1e-14)


@dataclass(frozen=True, repr=False)
class _Stationary(Kernel):
    """A subclass has the smoothness ``nu``, and a field for the ``length_scale``."""

    def _check(self: Any) -> None:
        if self.nu != np.inf:
            check_positive("nu", self.nu)
        if self.length_scale is not None:
            check_positive("length_scale", self.length_scale)

    def _settle(self: Any, context: Context) -> Kernel:
        if self.length_scale is not None:
            return self
        median = median_distance(self._view(context.sample[:_MEDIAN_ROWS]), context.weight)
        return replace(self, length_scale=median / _half_distance(self.nu))

    def _evaluate(self: Any, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return _correlation(self.nu, cdist(A, B) / self.length_scale)

    def _terms(self: Any, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        if (nu := self.nu) != np.inf and nu not in _CLOSED_FORMS:
            return super()._terms(rows, factor, memo)
        points, root = self._view(rows), np.sqrt(0.5 if nu == np.inf else 2 * nu)
        scales = np.full(points.shape[1], root / self.length_scale)
        if nu == np.inf:
            return [Fused(factor, DECAY, [(points, scales)])]
        return [Fused(factor, MATERN, [(points, scales)], shape=_CLOSED_FORMS[nu])]

    def _diagonal(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows))


@dataclass(frozen=True, repr=False)
class Matern(_Stationary):
    """k = 2^(1 - nu) / Gamma(nu) s^nu K_nu(s), with s = sqrt(2 nu) |x - x'| / length_scale.

    Parameters
    ----------
    nu : float, default 2.5
        Smoothness. 0.5, 1.5, 2.5 and infinity have closed forms and are much faster.
    length_scale : float, optional
        By default, the scale that makes the correlation 0.5 at the median pairwise distance.
    columns : list, optional
        See :class:`Kernel`.
    """

    nu: float = 2.5
    length_scale: float | None = None


@dataclass(frozen=True, repr=False)
class RBF(_Stationary):
    """k = exp(-|x - x'|^2 / (2 length_scale^2)).

    Parameters
    ----------
    length_scale : float, optional
        By default, the scale that makes the correlation 0.5 at the median pairwise distance.
    columns : list, optional
        See :class:`Kernel`.
    """

    length_scale: float | None = None

    nu = np.inf
