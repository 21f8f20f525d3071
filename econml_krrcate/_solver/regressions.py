"""Ridge regressions of the outcome in two arms, which may share some terms.

f_a(x) = phi_a(x) . b_a + psi(x, a) . c, for each arm's own kernel features phi_a and shared terms
psi. It minimises sum_i w_i (y_i - f_{a_i}(x_i))^2 + sum_a diagonal_a |b_a|^2 + sum_j d_j c_j^2.
With no shared terms, the arms are two separate regressions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .basis import Basis, Expansion
from .blocks import Block
from .mixed import Mixed, MixedGram
from .ridge import Moments, gram, positive_inverse, ridge_inverse

# A factor on each row's weight, of shape (rows,).
RowWeights = Callable[[Block], np.ndarray]


class SharedTerms:
    """Its subclasses have some, and it has none."""

    def at(self, block: Block, a: int) -> Mixed:
        """psi(x, a), of shape (rows, terms)."""
        return Mixed(np.zeros((len(block.rows), 0)))


@dataclass(frozen=True)
class ArmMoments:
    """Over one arm: phi's moments, and the sums of w psi psi', w psi phi' and w psi y."""

    own: Moments
    shared: MixedGram
    between: np.ndarray
    shared_cross: np.ndarray


@dataclass(frozen=True)
class Space:
    """Each arm's basis; the shared terms with their d; and rows' precisions, if unequal.

    The terms' coefficients are shrunk towards ``term_centres``.
    """

    bases: list[Basis]
    terms: SharedTerms = SharedTerms()  # noqa: RUF009 - it has no state
    term_diagonals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    precision: RowWeights | None = None
    term_centres: np.ndarray | float = 0.0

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
        terms = self.terms.at(block, block.a)
        return ArmMoments(
            Moments(gram(features, weight), (weight * block.rows.y) @ features),
            terms.gram(weight),
            terms.transposed_times(weight[:, None] * features),
            terms.transposed_times(weight * block.rows.y),
        )


@dataclass(frozen=True)
class ArmFunctions:
    """f_0 and f_1, each one function or a column for each of several."""

    expansions: list[Expansion]
    terms: SharedTerms
    coefficients: np.ndarray

    def at(self, block: Block, a: int) -> np.ndarray:
        return block.predict(self.expansions[a]) + self.terms.at(block, a).times(self.coefficients)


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
    schur: np.ndarray

    def coefficients(
        self, own: list[np.ndarray], shared: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Solve for the right-hand sides of b_0, b_1 and c."""
        alone = [inverse @ side for inverse, side in zip(self.inverses, own, strict=True)]
        c = self.schur @ (shared - self.couplings[0] @ own[0] - self.couplings[1] @ own[1])
        return [b - coupling.T @ c for b, coupling in zip(alone, self.couplings, strict=True)], c

    def functions(self, own: list[np.ndarray], shared: np.ndarray) -> ArmFunctions:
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
        couplings = [m.between @ inverse for m, inverse in zip(moments, inverses, strict=True)]
        complement = np.diag(space.term_diagonals)
        shared_cross = space.term_diagonals * space.term_centres
        for own, coupling in zip(moments, couplings, strict=True):
            complement += own.shared.whole() - coupling @ own.between.T
            shared_cross += own.shared_cross
        schur = positive_inverse(complement, space.term_diagonals)
        solver = Solver(space, diagonals, inverses, couplings, schur)
        return cls(solver.functions([m.own.cross for m in moments], shared_cross), solver)
