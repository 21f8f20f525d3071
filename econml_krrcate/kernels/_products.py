"""A kernel of finitely many terms, each a product of curves in single columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._base import Kernel, Memo
from ._compiled.terms import Fused, Term
from ._learned import interpolate

# The first two factors of any product kernel: the number 1, and its base.
ONE, BASE, FIRST_CURVE = 0, 1, 2


@dataclass(frozen=True, repr=False)
class Products(Kernel):
    """k = sum_t g_t(x) g_t(x'), with g_t = scales_t times the product of the factors members_t.

    ``members`` has shape (terms, order). The curves are piecewise linear, and flat past their ends.
    """

    curve_columns: np.ndarray
    knots: list[np.ndarray]
    values: list[np.ndarray]
    members: np.ndarray
    scales: np.ndarray
    base: LogLinear | None = None

    def features(self, rows: np.ndarray) -> np.ndarray:
        """Return g, of shape (rows, terms)."""
        factors = np.ones((FIRST_CURVE + len(self.knots), len(rows)))
        factors[FIRST_CURVE:] = interpolate(rows, self.curve_columns, self.knots, self.values).T
        if self.base:
            factors[BASE] = self.base(rows)
        terms = np.empty((len(self.scales), len(rows)))
        for term, scale, members in zip(terms, self.scales, self.members, strict=True):
            np.multiply(factors[members[0]], scale, out=term)
            for member in members[1:][members[1:] != ONE]:
                term *= factors[member]
        return terms.T

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        return [Fused.product(factor, self.features(rows))]

    def _diagonal(self, rows: np.ndarray) -> np.ndarray:
        return (self.features(rows) ** 2).sum(axis=1)


@dataclass(frozen=True)
class LogLinear:
    """exp(intercept + the sum of the terms), with the exponent kept within [low, high]."""

    terms: Products
    intercept: float
    low: float
    high: float

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        exponent = self.intercept + self.terms.features(rows).sum(axis=1)
        return np.exp(exponent.clip(self.low, self.high))
