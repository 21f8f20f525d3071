"""Terms as the search holds them, and their export as kernels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ...kernels._learned import interpolate_values
from ...kernels._products import BASE, FIRST_CURVE, ONE, LogLinear, Products
from .shapes import LEVELS, STEP, Shape

MAX_ORDER = 3  # factors in a term: deeper interactions are left to the learned kernels
BAR = 4.2  # about the z at which a term repays its search
_MOST_CURVES = 6  # each brings about twenty features to every pass


@dataclass(eq=False)
class Factor:
    """A shape, or with none the base, and its values at the rows. Terms share their factors."""

    shape: Shape | None
    at: np.ndarray

    @classmethod
    def of(cls, shape: Shape, z: np.ndarray) -> Factor:
        x = shape.index(z) if shape.index else z[:, shape.column]
        return cls(shape, interpolate_values(x, shape.knots, shape.values))

    def complement(self) -> Factor | None:
        """The other side of a step."""
        if self.shape is None or self.shape.kind != STEP:
            return None
        total = self.shape.values[0] + self.shape.values[-1]
        return Factor(replace(self.shape, values=total - self.shape.values), total - self.at)


Term = tuple[Factor, ...]


def product(term: Iterable[Factor], start: np.ndarray) -> np.ndarray:
    return reduce(np.multiply, (factor.at for factor in term), start)


def columns_of(term: Term) -> list[int]:
    return [j for factor in term if factor.shape for j in factor.shape.columns]


def is_by_level(term: Term) -> bool:
    return any(factor.shape and factor.shape.kind == LEVELS for factor in term)


# A term for export: its factors' shapes, with None for the base, and its scale.
Scaled = tuple[list[Shape | None], float]


def as_kernel(terms: list[Scaled], base: LogLinear | None) -> Products:
    curves = {id(shape): shape for shapes, _ in terms for shape in shapes if shape}
    places = {key: FIRST_CURVE + k for k, key in enumerate(curves)} | {id(None): BASE}
    members = np.full((len(terms), MAX_ORDER), ONE)
    for row, (shapes, _) in zip(members, terms, strict=True):
        row[: len(shapes)] = [places[id(shape)] for shape in shapes]
    indices = {id(shape.index): shape.index for shape in curves.values() if shape.index}
    width = max((index.columns.max() + 1 for index in indices.values()), default=0)
    weights, stand_ins = np.zeros((len(indices), width)), {}
    for k, (key, index) in enumerate(indices.items()):
        weights[k, index.columns], stand_ins[key] = index.weights, -1 - k
    return Products(
        np.array([stand_ins.get(id(shape.index), shape.column) for shape in curves.values()], int),
        [shape.knots for shape in curves.values()],
        [shape.values for shape in curves.values()],
        members,
        np.array([scale for _, scale in terms]),
        base if (members == BASE).any() else None,
        weights if indices else None,
    )


@dataclass(frozen=True)
class Sum:
    """A fitted sum of terms. ``errors`` are the coefficients' standard errors.

    The ``lead`` term was found first, at a ``lead_cost`` in log odds for all that it was chosen
    from. ``odds`` are those of all the terms that were searched for, net of such costs.
    """

    terms: list[Scaled]
    errors: np.ndarray
    base: LogLinear | None
    lead: list[Shape | None]
    lead_cost: float
    odds: float

    @property
    def columns(self) -> list[int]:
        used = [j for shapes, _ in self.terms for shape in shapes if shape for j in shape.columns]
        return list(dict.fromkeys(used))

    @property
    def is_sparse(self) -> bool:
        """If not, the terms only approximate something else, and curves keep their shapes."""
        curves = [s for shapes, _ in self.terms for s in shapes if s and s.basis is not None]
        return len(curves) <= _MOST_CURVES

    @property
    def near_misses(self) -> float:
        """sum_t min(1, bar / z_t) over the terms that were searched for: how near they came.

        If the k-th largest term has z = c / k, those under the bar hold 2 bar^2 times this sum, in
        units of one coefficient's variance. So only faint finds foretell fainter ones.
        """
        pairs = zip(self.terms, self.errors, strict=True)
        ratios = [BAR * error / max(abs(c), 1e-300) for (shapes, c), error in pairs if any(shapes)]
        return float(np.minimum(ratios, 1).sum())

    def fitted(self) -> Products:
        """Features that add up to the fitted function."""
        return as_kernel(self.terms, self.base)

    @cached_property
    def prior(self) -> Products:
        """A kernel for refitting the function: each term at its own size, and each curve afresh.

        An index may turn, to first order: g(u + d . x) = g(u) + g'(u) d . x.
        Levels are already shrunk. Their term is the unit vector of their own kernel along the
        posterior mean, so that a refit shrinks them by as much again, and not by less.
        """
        terms: list[Scaled] = []
        expanded: dict[int, list[Shape]] = {}
        for (shapes, scale), error in zip(self.terms, self.errors, strict=True):
            size = float(np.hypot(scale, error))
            for k, shape in enumerate(shapes):
                if shape and shape.kind == LEVELS and shape.spread is not None:
                    size = shape.spread[0] / np.linalg.norm(shape.values)
                if shape and shape.basis is not None and self.is_sparse:
                    own = [replace(shape, values=values) for values in shape.basis.T]
                    own = expanded.setdefault(id(shape), own)
                    terms += [([*shapes[:k], part, *shapes[k + 1 :]], scale) for part in own]
                if shape and shape.index and len(shapes) < MAX_ORDER:
                    slope = replace(shape, values=np.gradient(shape.values, shape.knots))
                    others = [*shapes[:k], slope, *shapes[k + 1 :]]
                    terms += [([*others, turn], scale) for turn in shape.index.turns]
            if not self.is_sparse or all(shape is None or shape.basis is None for shape in shapes):
                terms.append((shapes, size))
        return as_kernel(terms, self.base)

    def spread(self) -> Products:
        """A kernel whose diagonal is the variance that steps' places and levels' noise leave."""
        terms: list[Scaled] = [
            ([*shapes[:k], replace(shape, values=shape.spread), *shapes[k + 1 :]], scale)
            for shapes, scale in self.terms
            for k, shape in enumerate(shapes)
            if shape and shape.spread is not None
        ]
        return as_kernel(terms, self.base)
