"""A fitted mean: parts made of features, added up and passed through a link."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._solver.basis import Expansion
from ...kernels import Constant, Kernel, Linear
from ...kernels._base import Memo, once
from ...kernels._learned import Warp, Warped
from ...kernels._products import FIRST_CURVE, Products
from .links import Link

# Features of z, whose coefficients are independent and alike beforehand. None is the constant 1.
Features = Products | Expansion | Warp | None


def kernel_of(features: Features) -> Kernel:
    """The kernel that the features stand for, in full where they only approximate it."""
    if isinstance(features, Warp):
        return Warped(Linear(), features) * (1 / max(len(features.columns), 1))
    return features.kernel if isinstance(features, Expansion) else features or Constant()


class Points:
    """Rows z. Call it for some features' values, of shape (rows, k); each is found only once."""

    def __init__(self, z: np.ndarray, codings: Memo | None = None) -> None:
        self.z, self._codings = z, Memo() if codings is None else codings
        self._held: Memo = {}

    def _once(self, owner: object, compute: Callable[[], np.ndarray]) -> np.ndarray:
        # Holding the owner keeps its id from reuse.
        return once(self._held, id(owner), lambda: (owner, compute()))[1]

    def _evaluate(self, features: Features) -> np.ndarray:
        if features is None:
            return np.ones((len(self.z), 1))
        if isinstance(features, Warp):
            coded = features.shared_smooth(self.z, self._codings)
            return np.asfortranarray(coded) / np.sqrt(max(len(features.columns), 1))
        if isinstance(features, Products):
            return features.features(self.z)
        values = (features.coefficients.T @ features.similarities(self.z, 0, self._codings).T).T
        return np.add(values, features.intercept, out=values)

    def __call__(self, features: Features) -> np.ndarray:
        return self._once(features, partial(self._evaluate, features))

    def times(self, features: Features, B: np.ndarray) -> np.ndarray:
        """``self(features) @ B``, which on landmarks costs far less than the features do."""
        if not isinstance(features, Expansion) or id(features) in self._held:
            return self(features) @ B
        compute = partial(features.similarities, self.z, 0, self._codings)
        return self._once(features.landmarks, compute) @ (features.coefficients @ B) + (
            features.intercept @ B
        )


def curves_in(column: int, knots: np.ndarray, values: np.ndarray) -> Products:
    """Piecewise linear features of one column, from ``values`` of shape (knots, features)."""
    count = values.shape[1]
    members = FIRST_CURVE + np.arange(count)[:, None]
    return Products(
        np.full(count, column), [knots] * count, list(values.T.copy()), members, np.ones(count)
    )


def line_from(anchor: float, t: np.ndarray) -> Products:
    """The feature t - anchor, over the treatments seen."""
    ends = np.array([t.min(), t.max()], float)
    return curves_in(0, ends, ends[:, None] - anchor)


@dataclass(frozen=True)
class Part:
    """``scale`` times each feature of z, times each of the features ``by`` of the treatment.

    An ``additive`` part is added to the mean, after the link, and any other before it.
    """

    features: Features
    scale: float = 1.0
    by: Products | None = None
    additive: bool = False

    @property
    def size(self) -> int:
        own = self.features
        if isinstance(own, Expansion):
            count = len(own.intercept)
        else:
            count = len(own.columns) if isinstance(own, Warp) else len(own.scales) if own else 1
        return count * (len(self.by.scales) if self.by else 1)

    def times(self, points: Points, t: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The part's value for coefficients b, of shape (size,) or (size, k)."""
        if self.by is None:
            return points.times(self.features, self.scale * b)
        factors = self.by.features(t[:, None])
        pairs = zip(factors.T, np.split(self.scale * b, factors.shape[1]), strict=True)
        return np.sum([factor * points.times(self.features, own).T for factor, own in pairs], 0).T

    def first(self, rank: int) -> Part:
        """On its first landmarks alone, if it has any. Each feature uses only earlier ones."""
        if not isinstance(own := self.features, Expansion) or not rank < own.rank == len(
            own.intercept
        ):
            return self
        coefficients = np.ascontiguousarray(own.coefficients[:rank, :rank])
        fewer = Expansion(own.kernel, own.landmarks[:rank], coefficients, own.intercept[:rank])
        return replace(self, features=fewer)

    def scaled(self, factor: float) -> Part:
        return replace(self, scale=self.scale * float(factor))


def spans_of(parts: list[Part]) -> list[slice]:
    ends = np.cumsum([0] + [part.size for part in parts])
    return list(map(slice, ends[:-1], ends[1:]))


def by_part(parts: list[Part], values: np.ndarray) -> list[np.ndarray]:
    """Cut values for all the parts' features into each one's."""
    return [values[span] for span in spans_of(parts)]


def design(
    parts: list[Part],
    points: Points,
    t: np.ndarray,
    before: np.ndarray,
    after: np.ndarray | float = 1.0,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """The parts' features side by side, of shape (rows, features), or in the start of ``out``.

    Each row of an additive part is multiplied by ``after``, and of any other by ``before``.
    """
    spans = spans_of(parts)
    if out is None:
        out = np.empty((len(t), sum(part.size for part in parts)), order="F")
    for part, span in zip(parts, spans, strict=True):
        values = points(part.features)
        factors = part.by.features(t[:, None]) if part.by else np.ones((len(t), 1))
        weight, width = part.scale * (after if part.additive else before), values.shape[1]
        for start, factor in zip(range(span.start, span.stop, width), factors.T, strict=True):
            np.multiply(values, (weight * factor)[:, None], out=out[:, start : start + width])
    return out


@dataclass(frozen=True)
class Surface:
    """mean(z, t) = link(eta) + the additive parts, for eta the sum of the other parts."""

    link: Link
    parts: list[Part]
    coefficients: list[np.ndarray]

    def only(self, wanted: Callable[[Part], bool]) -> Surface:
        kept = [k for k, part in enumerate(self.parts) if wanted(part)]
        return Surface(
            self.link, [self.parts[k] for k in kept], [self.coefficients[k] for k in kept]
        )

    def multiplied(self, wanted: Callable[[Part], bool]) -> Surface:
        """The function of z by which the ``wanted`` parts multiply the treatment's feature."""
        own = self.only(wanted)
        return Surface(
            Link(), [Part(part.features, part.scale) for part in own.parts], own.coefficients
        )

    def with_idle(self, parts: list[Part]) -> Surface:
        """The same function, with further parts whose coefficients are zero."""
        return Surface(
            self.link, self.parts + parts, self.coefficients + [np.zeros(own.size) for own in parts]
        )

    def total(self, points: Points, t: np.ndarray, additive: bool = False) -> np.ndarray:
        """eta, or else the additive parts' sum; shape (rows,)."""
        pairs = zip(self.parts, self.coefficients, strict=True)
        values = (
            part.times(points, t, b) for part, b in pairs if part.additive == additive and b.any()
        )
        return sum(values, np.zeros(len(t)))

    def eta(self, z: np.ndarray, codings: Memo | None = None) -> np.ndarray:
        """At the treatment 0."""
        return self.total(Points(z, codings), np.zeros(len(z)))

    def mean(self, points: Points, t: np.ndarray) -> np.ndarray:
        return self.link.mean(self.total(points, t)) + self.total(points, t, True)

    def in_arms(self, points: Points, additive: bool = False) -> np.ndarray:
        """``total`` at the treatments 0 and 1, of shape (2, rows). Each part is evaluated once."""
        out = np.zeros((2, len(points.z)))
        for part, b in zip(self.parts, self.coefficients, strict=True):
            if part.additive == additive and b.any():
                ends = part.by.at_ends if part.by else np.ones((2, 1))
                for factors, own in zip(ends.T, b.reshape(ends.shape[1], -1), strict=True):
                    out += factors[:, None] * points.times(part.features, part.scale * own)
        return out

    @property
    def size(self) -> int:
        """Of the tangent."""
        return sum(part.size for part in self.parts) + self.link.bends

    def tangent(self, points: Points, t: np.ndarray, out: np.ndarray) -> None:
        """Write the mean's derivatives in the coefficients to ``out``, of shape (rows, size).

        Through a link there is one more, mean - slope eta, so that their span holds the mean.
        """
        slope = np.ones(len(t))
        if self.link.bends:
            for part in self.parts:
                points(part.features)  # wanted below, and then eta is a product with them
            slope = self.link.slope(eta := self.total(points, t))
            out[:, -1] = self.link.mean(eta) - slope * eta
        design(self.parts, points, t, slope, out=out)
