"""Least squares on a changing set of terms, whose shapes can be fitted again.

The model is target = fixed . b + multiplier * sum_t c_t term_t + noise.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .bins import Bins
from .gaussian import robust_variance
from .indices import refit_index
from .shapes import CURVE, LEVELS, STEP, choose, fit_shape, weigh_levels
from .terms import Factor, Term, is_by_level, product

_LEAST_ROWS = 10  # on each side of a step
_LEAST_GAIN = 3.0  # a term that later ones have reduced to less is dropped
_COLLINEAR = 1e-7  # a feature with less than this share outside the others' span adds nothing
_LEAST_KEPT = 0.5  # levels that take more are apt to be the same levels, counted twice


def kept_share(spent: float, n: int) -> float:
    """The share of the noise that n residuals keep, once levels have ``spent`` their freedom."""
    return max(1 - spent / n, _LEAST_KEPT)


class TermRegression:
    """``clusters`` numbers the clusters from 0.

    The regression of an effect has the ``baseline`` whose residuals it is aimed at.
    """

    def __init__(
        self,
        bins: Bins,
        clusters: np.ndarray | None,
        most_terms: int,
    ) -> None:
        self._bins, self._clusters = bins, clusters
        self._most_terms, self._noise = most_terms, 1.0
        self.terms: list[Term] = []
        self.baseline: TermRegression | None = None

    def aim(self, target: np.ndarray, multiplier: np.ndarray, fixed: np.ndarray) -> None:
        """Set the regression, of shapes (rows,), (rows,) and (rows, k), and fit the terms to it.

        The first fixed feature is the constant's.
        """
        self._target, self._multiplier, self._fixed = target, multiplier, fixed
        self._room = np.empty((fixed.shape[1] + self._most_terms + 2, len(target)))
        self._refit(prune=False)

    def _refit(self, prune: bool) -> None:
        """Least squares, which leaves an orthonormal basis of the features in ``_room``."""
        n_fixed = self._fixed.shape[1]
        features = self._room[: n_fixed + len(self.terms)]
        features[:n_fixed] = self._fixed.T
        for row, term in zip(features[n_fixed:], self.terms, strict=True):
            row[:] = product(term, self._multiplier)
        gram, cross = features @ features.T, features @ self._target
        gram += np.diag(_COLLINEAR * gram.diagonal() + 1e-200)
        kept, inverse = np.arange(len(gram)), np.linalg.inv(gram)
        while prune and len(kept) > n_fixed:
            gains = ((inverse @ cross[kept]) ** 2 / inverse.diagonal() / (2 * self._noise))[
                n_fixed:
            ]
            if gains.min() >= _LEAST_GAIN:
                break
            kept = np.delete(kept, n_fixed + gains.argmin())
            inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        self.terms = [self.terms[k - n_fixed] for k in kept[n_fixed:]]
        whitener = np.zeros((len(kept), len(gram)))
        whitener[:, kept] = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(kept, kept)]))
        for start in range(0, len(self._target), 8192):  # in place, as the features can be large
            block = features[:, start : start + 8192]
            block[: len(kept)] = whitener @ block
        self._rank = len(kept)
        self.residual = self._target - (whitener @ cross) @ self._room[: self._rank]
        self._measure_noise()
        self.coefficients = inverse @ cross[kept]
        self._errors = np.sqrt(inverse.diagonal() * self._noise)

    def _measure_noise(self) -> None:
        """With a floor, so that the search of a noiseless outcome ends."""
        squares = max(self.residual @ self.residual, 1e-6 * self._target @ self._target, 1e-18)
        n, terms = len(self.residual), self.terms + (self.baseline.terms if self.baseline else [])
        spent = sum(term[0].shape.freedom for term in terms if is_by_level(term))
        self._noise = squares / max(n - self._rank, 1) / kept_share(spent, n)

    def _working(
        self, scaled: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Each row's G and H for a shape that multiplies ``scaled``, and the least H of a side."""
        weighted = scaled / self._noise
        H = weighted * scaled
        return weighted * residual, H, _LEAST_ROWS * H.sum() / max(np.count_nonzero(H), 1)

    def _outside(self, feature: np.ndarray, rank: int) -> np.ndarray | None:
        """The feature's part outside the first ``rank`` basis vectors, at unit length."""
        basis = self._room[:rank]
        rest = feature - (basis @ feature) @ basis
        size = rest @ rest
        return rest / np.sqrt(size) if size > 1e3 * _COLLINEAR * (feature @ feature) else None

    def _robust_variance(self, direction: np.ndarray, kind: str) -> float:
        """Of direction . residual, for a unit direction.

        A shape is fitted as if rows were independent, and can follow each cluster's error, so
        clusters keep their whole residuals. Effects by level are shrunk already, and would never
        pass that test.
        """
        scores, leverage = direction * self.residual, direction**2
        if (clusters := self._clusters) is not None:
            scores, leverage = np.bincount(clusters, scores), np.bincount(clusters, leverage)
        if clusters is None or kind == LEVELS:
            return robust_variance(scores, leverage)
        return float(scores @ scores)

    def _gain(self, term: Term, direction: np.ndarray, rank: int) -> float:
        """z^2 / 2 of a term that adds ``direction`` to ``rank`` features, by the larger variance.

        An effect's term is judged beside its own main effect. Where one arm has hardly a row, the
        two are the same feature, and the baseline's misfit would pass for an enormous effect.
        """
        main = self._outside(product(term, self._fixed[:, 0]), rank) if self.baseline else None
        if main is not None:
            direction = direction - (direction @ main) * main
            direction /= max(np.linalg.norm(direction), _COLLINEAR)
        variance = max(self._noise, self._robust_variance(direction, term[-1].shape.kind))
        return float(direction @ self.residual) ** 2 / (2 * variance)

    def _enter(self, terms: list[Term]) -> None:
        """Take in terms whose orthonormal directions are already next in ``_room``."""
        new = self._room[self._rank : self._rank + len(terms)]
        self.residual = self.residual - (new @ self.residual) @ new
        self._rank, self.terms = self._rank + len(terms), self.terms + terms
        self._measure_noise()

    def fitted(self) -> np.ndarray:
        """The terms' sum at the rows, without the multiplier."""
        pairs = zip(self.terms, self.coefficients[self._fixed.shape[1] :], strict=True)
        return sum((product(term, c) for term, c in pairs), np.zeros(len(self._target)))

    def _merge_curves(self) -> None:
        """Keep a column's first curve alone. A second only makes up for the first's shrinkage.

        Where there is little noise, several would enter, and their errors pass for an effect.
        """
        kept: dict[Term | int, Term] = {}
        for term in self.terms:
            shape = term[0].shape
            is_plain = len(term) == 1 and shape.kind == CURVE and not shape.index
            kept.setdefault(int(shape.column) if is_plain else term, term)
        if len(kept) < len(self.terms):
            self.terms = list(kept.values())
            self._refit(prune=False)

    def polish(self, turns: bool = True) -> None:
        """Choose each factor's shape again, given all the others; then prune.

        With ``turns``, an index's direction is chosen again too.
        """
        self._merge_curves()
        coefficients = self.coefficients[self._fixed.shape[1] :]
        for factor in dict.fromkeys(factor for term in self.terms for factor in term):
            scaled: Any = sum(
                product((other for other in term if other is not factor), c * self._multiplier)
                for term, c in zip(self.terms, coefficients, strict=True)
                if factor in term
            )
            without = self.residual + scaled * factor.at
            if factor.shape.kind == LEVELS:  # it is a term alone, at the size that it is shrunk to
                scaled = self._multiplier
            self._reshape(factor, turns, *self._working(scaled, without))
            self.residual = without - scaled * factor.at
        self._refit(prune=True)

    def _reshape(
        self, factor: Factor, turns: bool, G: np.ndarray, H: np.ndarray, least: float
    ) -> None:
        old, bins = factor.shape, self._bins
        if old.kind == LEVELS:
            factor.shape = weigh_levels(
                old.column, bins.z[:, old.column], len(old.knots) - 1, G, H
            )[1]
            factor.at = Factor.of(factor.shape, bins.z).at
            return
        if old.index:
            shape = refit_index(bins, old.index, G, H, turns)
        else:
            j = int(bins.columns.searchsorted(old.column))
            choice = choose(bins, bins.sums(G, H, j), np.array([j]), least)
            shape = fit_shape(bins, choice, G, H, least) if choice.odds >= 0 else None
        if not shape:
            return
        new = Factor.of(shape, bins.z)
        mean = H @ new.at / H.sum()
        slope = G @ (new.at - mean) / max(H @ (new.at - mean) ** 2, 1e-200)
        level = G.sum() / H.sum() - slope * mean
        if old.kind == shape.kind == STEP and slope * (old.values[-1] - old.values[0]) > 0:
            level, slope = old.values[0], old.values[-1] - old.values[0]  # a region stays a region
        spread, basis = shape.spread, shape.basis
        factor.at, factor.shape = (
            level + slope * new.at,
            replace(
                shape,
                values=level + slope * shape.values,
                spread=None if spread is None else abs(slope) * spread,
                basis=None if basis is None else np.column_stack([basis, level + 0 * basis[:, 0]]),
            ),
        )
