"""Terms as the search holds them, and their export as kernels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ...kernels._learned import interpolate_values
from ...kernels._products import FIRST_CURVE, ONE, Products
from .shapes import LEVELS, STEP, Shape

MAX_ORDER = 3  # factors in a term: deeper interactions are left to the learned kernels
_MOST_CURVES = 14  # each brings about twenty features to every pass


@dataclass(eq=False)
class Factor:
    """A shape and its values at the rows. Terms share their factors."""

    shape: Shape
    at: np.ndarray

    @classmethod
    def of(cls, shape: Shape, z: np.ndarray) -> Factor:
        x = shape.index(z) if shape.index else z[:, shape.column]
        return cls(shape, interpolate_values(x, shape.knots, shape.values))

    def complement(self) -> Factor | None:
        """The other side of a step."""
        if self.shape.kind != STEP:
            return None
        total = self.shape.values[0] + self.shape.values[-1]
        return Factor(replace(self.shape, values=total - self.shape.values), total - self.at)


Term = tuple[Factor, ...]


def product(term: Iterable[Factor], start: np.ndarray | float) -> np.ndarray:
    return np.asarray(reduce(np.multiply, (factor.at for factor in term), start))


def columns_of(term: Term) -> list[int]:
    return [j for factor in term for j in factor.shape.columns]


def is_by_level(term: Term) -> bool:
    return any(factor.shape.kind == LEVELS for factor in term)


# A term for export: its factors' shapes and its scale.
Scaled = tuple[list[Shape], float]


def as_kernel(terms: list[Scaled]) -> Products:
    curves = {id(shape): shape for shapes, _ in terms for shape in shapes}
    places = {key: FIRST_CURVE + k for k, key in enumerate(curves)}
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
        indices=weights if indices else None,
    )


@dataclass(frozen=True)
class Sum:
    """A fitted sum of terms. ``errors`` are the coefficients' standard errors.

    The ``lead`` term was found first, at a ``lead_cost`` in log odds for all that it was chosen
    from.
    """

    terms: list[Scaled]
    errors: np.ndarray
    lead: list[Shape]
    lead_cost: float

    @property
    def columns(self) -> list[int]:
        used = [j for shapes, _ in self.terms for shape in shapes for j in shape.columns]
        return list(dict.fromkeys(used))

    @property
    def is_sparse(self) -> bool:
        """If not, the terms only approximate something else, and curves keep their shapes."""
        curves = [s for shapes, _ in self.terms for s in shapes if s.basis is not None]
        return len(curves) <= _MOST_CURVES

    @property
    def freedom(self) -> float:
        """Of its effects by level."""
        return sum(shapes[0].freedom for shapes, _ in self.terms)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.fitted().features(z).sum(axis=1)

    def without_levels(self) -> Sum | None:
        kept = [k for k, (shapes, _) in enumerate(self.terms) if shapes[0].kind != LEVELS]
        terms = [self.terms[k] for k in kept]
        return replace(self, terms=terms, errors=self.errors[kept]) if kept else None

    def fitted(self) -> Products:
        """Features that add up to the fitted function."""
        return as_kernel(self.terms)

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
                if shape.kind == LEVELS and shape.spread is not None:
                    size = shape.spread[0] / np.linalg.norm(shape.values)
                if shape.basis is not None and self.is_sparse:
                    own = [replace(shape, values=values) for values in shape.basis.T]
                    own = expanded.setdefault(id(shape), own)
                    terms += [([*shapes[:k], part, *shapes[k + 1 :]], scale) for part in own]
                if shape.index and len(shapes) < MAX_ORDER:
                    slope = replace(shape, values=np.gradient(shape.values, shape.knots))
                    others = [*shapes[:k], slope, *shapes[k + 1 :]]
                    terms += [([*others, turn], scale) for turn in shape.index.turns]
            if not self.is_sparse or all(shape.basis is None for shape in shapes):
                terms.append((shapes, size))
        return as_kernel(terms)

    def spread(self) -> Products:
        """A kernel whose diagonal is the variance that steps' places and levels' noise leave."""
        terms: list[Scaled] = [
            ([*shapes[:k], replace(shape, values=shape.spread), *shapes[k + 1 :]], scale)
            for shapes, scale in self.terms
            for k, shape in enumerate(shapes)
            if shape.spread is not None
        ]
        return as_kernel(terms)
