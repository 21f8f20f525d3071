"""The paper's algorithms, run on a dose.

Each row plays the treated arm at its own dose t. Its "untreated" outcome is the mean of f(x, t')
over the other doses t', so switch imputation gives m = y - mean f(x, t'). Stage two regresses that
on the same difference of features. With two doses, t' is the other one, as in the paper.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._default.effect.linked import Completion
from ..._default.outcome.nuisances import Noise
from ..._default.search.surface import Part, Points, Surface, by_part, design
from ..._inference.residuals import noise_residuals
from ..._method.folds import ALL_SPLITS, Fold, Penalty
from ..._method.nuisances import Data
from ..._solver.basis import exact_basis
from ..._solver.blocks import Block, Passes
from ..._solver.mixed import Mixed, MixedGram, level_columns
from ..._solver.regressions import ArmMoments, ArmRegressions, RowWeights, SharedTerms, Space
from ..._solver.ridge import Moments
from ..._solver.rows import cluster_gram
from ...kernels._base import ZERO
from .default.curves import Doses
from .default.sections import Sections

OWN = 1  # the arm that a row plays at its own dose; any other stands for the switched doses
_ROWS_PER_FREEDOM = 30  # with as many, leverages are too small to be worth computing
NO_BASES = [exact_basis(ZERO, np.zeros((1, 0)), False)] * 2  # all features are shared terms


def doses_of(block: Block) -> np.ndarray:
    return block.rows.dose[:, 0]


def points_of(block: Block, completion: Completion) -> Points:
    """The block's columns, and then its expected dose."""
    return block.once("points", partial(completion.scored, block.rows.z, block.codings))


def levels_of(block: Block, coded: Mapping[int, int]) -> sparse.csr_array | None:
    return block.once("levels", partial(level_columns, block.rows.z, coded))


@dataclass(frozen=True, eq=False)
class Differences:
    """Stage two's basis: a surface's features at a row's dose, less their mean at the others.

    A surface with a link has one feature, which is its own such difference, at the row's own W. A
    last zero stands where a basis has its intercept.
    """

    surface: Surface
    doses: Doses
    completion: Completion

    def on(self, block: Block) -> np.ndarray:
        t, points = doses_of(block), points_of(block, self.completion)
        if not self.surface.link.bends:  # features have the mean 0 over all doses
            out = np.zeros((len(t), self.surface.size + 1), order="F")
            factors = 1 / (1 - self.doses.chance_of(t))
            return design(self.surface.parts, points, t, factors, out=out)
        others = Sections(self.surface, points, self.doses.nodes[None]).mean() * self.doses.others(
            t
        )
        return np.column_stack([self.surface.mean(points, t) - others.sum(axis=1), 0 * t])

    def expansion(self, coefficients: np.ndarray) -> Fitted:
        return Fitted(self, coefficients)


@dataclass(frozen=True)
class Fitted:
    """What stage two fits in a basis: one function, or a column for each of several."""

    basis: Differences
    coefficients: np.ndarray

    def on(self, block: Block) -> np.ndarray:
        return block.features(self.basis) @ self.coefficients

    def as_surface(self, share: float) -> tuple[Surface, float]:
        """A surface and a factor, whose product is ``share`` times the fitted response."""
        surface, b = self.basis.surface, self.coefficients[:-1]
        if surface.link.bends:
            return surface, share * float(b[0])
        return replace(surface, coefficients=by_part(surface.parts, b)), share


class DoseData(Data):
    """No row is seen at a switched dose, so those moments are zero."""

    def _of_both_arms(self, moments: list[ArmMoments]) -> list[ArmMoments]:
        if not (own := moments[OWN]):
            raise ValueError("groups has too few clusters to fill three splits: use finer ones.")
        nothing = MixedGram(np.zeros((1, 1)), np.zeros(0), None)
        return [
            ArmMoments(
                Moments(0 * own.own.gram, 0 * own.own.cross),
                nothing,
                0 * own.between,
                0 * own.shared_cross,
            ),
            own,
        ]


def fold_of(
    terms: SharedTerms,
    diagonals: np.ndarray,
    precision: RowWeights | None = None,
    centres: np.ndarray | float = 0.0,
) -> Fold:
    """The ridge regression of y on some terms, over all rows."""
    return Fold(
        ALL_SPLITS,
        Space(NO_BASES, terms, diagonals, precision, centres),
        Penalty(np.ones(2), False),
        [],
    )


@dataclass(frozen=True, eq=False)
class SurfaceTerms(SharedTerms):
    """Stage one's features: the tangent, the parts ``beside`` it, and the coded columns' levels.

    Only the first are switched.
    """

    surface: Surface
    beside: list[Part]
    coded: Mapping[int, int]
    doses: Doses
    completion: Completion

    def _dense(self, block: Block, a: int) -> np.ndarray:
        points, t, size = points_of(block, self.completion), doses_of(block), self.surface.size
        out = np.empty((len(t), size + sum(part.size for part in self.beside)), order="F")
        if a == OWN:
            self.surface.tangent(points, t, out[:, :size])
        else:
            out[:, :size] = Sections(self.surface, points, self.doses.nodes[None]).by_row(
                self.doses.others(t)
            )
        design(self.beside, points, t, np.ones(len(t)), np.ones(len(t)), out[:, size:])
        return out

    def at(self, block: Block, a: int) -> Mixed:
        owner = self if a == OWN else self.surface
        return Mixed(
            block.kept(owner, partial(self._dense, block, a)), levels_of(block, self.coded)
        )


@dataclass(frozen=True, eq=False)
class DosePrecision:
    """1 / var(noise) at each row, by the ``noise``'s model and by any ``surface``'s link.

    Given the ``doses``, it is times the chance of a dose other than the row's: stage two's weight.
    """

    noise: Noise | None
    surface: Surface | None
    completion: Completion
    doses: Doses | None = None

    def _at(self, block: Block) -> np.ndarray:
        t, noise = doses_of(block), self.noise
        weight = 1 - self.doses.chance_of(t) if self.doses else np.ones(len(t))
        if noise and noise.model:
            weight = weight * noise.model(block.rows.z)
        if noise and self.surface:
            eta = self.surface.total(points_of(block, self.completion), t)
            weight = weight * noise.scale / self.surface.link.variance(eta)
        return weight

    def __call__(self, block: Block) -> np.ndarray:
        return block.kept(self, partial(self._at, block))


@dataclass(frozen=True)
class Contrasts:
    """Estimates Q'c of a regression's coefficients c, by their ``representers`` A Q.

    A is the inverse of the normal equations, so an estimate puts the weight w_i u_i F_i . A Q on
    y_i, for the row's features F and precision u.
    """

    fit: ArmRegressions
    representers: np.ndarray
    n: int
    noise: float

    @classmethod
    def of(cls, fit: ArmRegressions, Q: np.ndarray | slice, n: int, noise: float) -> Contrasts:
        """A slice stands for those coefficients themselves."""
        A = fit.solver.schur
        return cls(fit, A[:, Q] if isinstance(Q, slice) else A @ Q, n, noise)

    def residuals(self, block: Block) -> np.ndarray:
        solver = self.fit.solver
        freedom = (1 - solver.schur.diagonal() * solver.space.term_diagonals).sum()
        if self.n > _ROWS_PER_FREEDOM * freedom and block.rows.clusters() is None:
            return (block.rows.y - self.fit.functions.at(block, OWN)) / np.sqrt(
                1 - freedom / self.n
            )
        counts, noise = np.array([0, self.n]), np.full(2, self.noise)
        return block.once(
            ("residuals", id(self.fit)), lambda: noise_residuals(self.fit, block, counts, noise)
        )

    def weights(self, block: Block) -> np.ndarray:
        """The implied weights, of shape (rows, estimates)."""
        space = self.fit.solver.space
        return space.weight(block)[:, None] * space.terms.at(block, OWN).times(self.representers)

    def influence(self, block: Block) -> np.ndarray:
        return self.weights(block) * self.residuals(block)[:, None]

    def gram(self, block: Block) -> np.ndarray:
        """The block's part in the covariance of the estimates' noise."""
        return cluster_gram(block.rows.group, self.influence(block))

    def start(
        self, passes: Passes, variances: np.ndarray, n_clusters: int, gram: Any = None
    ) -> Callable[[], np.ndarray]:
        """Let the noise's ``gram`` share the next pass. Call the result for the whole covariance.

        Its bias is for coefficients with these prior ``variances``. By the normal equations, a
        term's imbalance is its diagonal times its part in A Q.
        """
        noise = passes.defer(gram or self.gram)
        imbalances = self.representers.T * self.fit.solver.space.term_diagonals * np.sqrt(variances)
        return lambda: noise() * n_clusters / (n_clusters - 1) + imbalances @ imbalances.T
