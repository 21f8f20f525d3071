"""Ridge regressions of the outcome in two arms, which may share some terms.

f_a(x) = phi_a(x) . b_a + psi(x, a) . c, for each arm's own kernel features phi_a and shared terms
psi. It minimises sum_i w_i (y_i - f_{a_i}(x_i))^2 + sum_a diagonal_a |b_a|^2 + sum_j d_j c_j^2.
With no shared terms, the arms are two separate regressions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .basis import Basis, Expansion
from .blocks import Block
from .mixed import Mixed, MixedGram
from .ridge import Moments, gram, positive_inverse, ridge_inverse

# A factor on each row's weight, of shape (rows,).
RowWeights = Callable[[Block], np.ndarray]


class SharedTerms(Protocol):
    def at(self, block: Block, a: int) -> Mixed:
        """psi(x, a), of shape (rows, terms)."""


@dataclass(frozen=True)
class ArmMoments:
    """Over one arm: phi's moments, and the sums of w psi psi', w psi phi' and w psi y."""

    own: Moments
    shared: MixedGram | None = None
    between: np.ndarray | None = None
    shared_cross: np.ndarray | None = None


@dataclass(frozen=True)
class Space:
    """Each arm's basis; the shared terms with their d; and rows' precisions, if unequal.

    The terms' coefficients are shrunk towards ``term_centres``, or else towards zero.
    """

    bases: list[Basis]
    terms: SharedTerms | None = None
    term_diagonals: np.ndarray | None = None
    precision: RowWeights | None = None
    term_centres: np.ndarray | None = None

    def same_features(self, other: Space) -> bool:
        """Whether the two have the same moments."""
        return (
            self.bases is other.bases
            and self.terms is other.terms
            and self.precision is other.precision
        )

    def weight(self, block: Block) -> np.ndarray:
        return block.rows.weight * self.precision(block) if self.precision else block.rows.weight

    def moments(self, block: Block) -> ArmMoments:
        assert block.a is not None
        features, weight = block.features(self.bases[block.a]), self.weight(block)
        own = Moments(gram(features, weight), (weight * block.rows.y) @ features)
        if not self.terms:
            return ArmMoments(own)
        terms = self.terms.at(block, block.a)
        return ArmMoments(
            own,
            terms.gram(weight),
            terms.transposed_times(weight[:, None] * features),
            terms.transposed_times(weight * block.rows.y),
        )


@dataclass(frozen=True)
class ArmFunctions:
    """f_0 and f_1, each one function or a column for each of several."""

    expansions: list[Expansion]
    terms: SharedTerms | None = None
    coefficients: np.ndarray | None = None

    def at(self, block: Block, a: int) -> np.ndarray:
        values = block.predict(self.expansions[a])
        if self.terms and self.coefficients is not None:
            values += self.terms.at(block, a).times(self.coefficients)
        return values


@dataclass(frozen=True)
class Solver:
    """The inverse of the normal equations' matrix, in blocks.

    ``inverses`` are A_a = (sum w phi_a phi_a' + diagonal_a)^-1. With G_a = sum w psi phi_a',
    ``couplings`` are G_a A_a, and ``schur`` is (sum w psi psi' + d - sum_a G_a A_a G_a')^-1.
    """

    space: Space
    diagonals: np.ndarray
    inverses: list[np.ndarray]
    couplings: list[np.ndarray]
    schur: np.ndarray | None

    def coefficients(
        self, own: list[np.ndarray], shared: np.ndarray | None
    ) -> tuple[list[np.ndarray], np.ndarray | None]:
        """Solve for the right-hand sides of b_0, b_1 and c."""
        alone = [inverse @ side for inverse, side in zip(self.inverses, own, strict=True)]
        if self.schur is None or shared is None:
            return alone, None
        c = self.schur @ (shared - self.couplings[0] @ own[0] - self.couplings[1] @ own[1])
        return [b - coupling.T @ c for b, coupling in zip(alone, self.couplings, strict=True)], c

    def functions(self, own: list[np.ndarray], shared: np.ndarray | None) -> ArmFunctions:
        b, c = self.coefficients(own, shared)
        expansions = [
            basis.expansion(part) for basis, part in zip(self.space.bases, b, strict=True)
        ]
        return ArmFunctions(expansions, self.space.terms, c)


@dataclass(frozen=True)
class ArmRegressions:
    """The fitted functions, and the solver that gave them."""

    functions: ArmFunctions
    solver: Solver

    @classmethod
    def of(cls, space: Space, moments: list[ArmMoments], diagonals: np.ndarray) -> ArmRegressions:
        inverses = [ridge_inverse(m.own.gram, d) for m, d in zip(moments, diagonals, strict=True)]
        couplings, schur, shared_cross = [], None, None
        if space.term_diagonals is not None:
            complement, shared_cross = np.diag(space.term_diagonals), 0 * space.term_diagonals
            if space.term_centres is not None:
                shared_cross += space.term_diagonals * space.term_centres
            for own, inverse in zip(moments, inverses, strict=True):
                assert own.shared and own.between is not None and own.shared_cross is not None
                couplings.append(own.between @ inverse)
                complement += own.shared.whole() - couplings[-1] @ own.between.T
                shared_cross += own.shared_cross
            schur = positive_inverse(complement, space.term_diagonals)
        solver = Solver(space, diagonals, inverses, couplings, schur)
        return cls(solver.functions([m.own.cross for m in moments], shared_cross), solver)
