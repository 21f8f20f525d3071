"""An adjustment's terms, and the rows' weights, at blocks of training rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._solver.blocks import Block, Remembered
from ..._solver.mixed import Mixed, products
from ..._solver.regressions import SharedTerms
from ...kernels._products import LogLinear
from ..search.surface import Points
from ..treatment.known import KnownChances
from .adjustment import (
    DIFFERING_BEND,
    DIFFERING_LINE,
    FREE,
    SHARED_BEND,
    SHARED_LINE,
    Adjustment,
)


class Terms(SharedTerms):
    """The adjustment's terms, then any of ``known`` chances, then any of ``targets``.

    ``targets`` gives row weights t, of shape (rows, k). Each arm then has free terms in t, and in t
    times the scores and the inverse chances, so that an average over t is balanced as the ATE is.
    """

    def __init__(
        self,
        adjustment: Adjustment,
        known: KnownChances | None = None,
        targets: Callable[[Block], np.ndarray] | None = None,
    ) -> None:
        self.adjustment, self.known, self.targets = adjustment, known, targets
        self._scores, self._owners = Remembered(self._held_out), (object(), object())

    def _held_out(self, block: Block) -> np.ndarray:
        scores = [
            spline.score.held_out(block.rows, block.codings) for spline in self.adjustment.splines
        ]
        return np.reshape(scores, (len(scores), len(block.rows)))

    def points(self, block: Block) -> Points:
        z, scores = block.rows.z, self._scores(block)
        return block.once(
            ("points", id(self)), lambda: Points(np.column_stack([z, *scores]), block.codings)
        )

    def _stand_in_score(self, z: np.ndarray) -> np.ndarray:
        scores = [own.score for own in self.adjustment.splines]
        return sum((own(z) * (1 if own.arm else -1) for own in scores), np.zeros(len(z)))

    def _known_terms(self, known: KnownChances, block: Block, a: int) -> np.ndarray:
        if block.rows.propensity.shape[1]:
            return known.at(block.rows, a)
        return known.stand_in(block.rows.z, a, self._stand_in_score)

    def _target_terms(self, t: np.ndarray, block: Block, a: int) -> np.ndarray:
        pairs = zip(self.adjustment.splines, self._scores(block), strict=True)
        along = np.hstack([np.ones((len(t), 1)), *(spline.features(s) for spline, s in pairs)])
        factors = [along, (a - 0.5) * along]
        factors += [self.known.inverses(block.rows, a)] if self.known else []
        return np.hstack([products(t, own) for own in factors])

    def at(self, block: Block, a: int) -> Mixed:
        def compute() -> np.ndarray:
            more = [self._known_terms(self.known, block, a)] if self.known else []
            more += [self._target_terms(self.targets(block), block, a)] if self.targets else []
            return self.adjustment.dense(self.points(block), a, more)

        levels = block.once(("levels", id(self)), lambda: self.adjustment.sparse(block.rows.z))
        return Mixed(block.kept(self._owners[a], compute), levels)

    def diagonals(self, n_targets: int = 0) -> np.ndarray:
        """Of shape (terms, 2), if t has ``n_targets`` columns."""
        own, more = self.adjustment, [self.known.diagonals] if self.known else []
        for line, bend in ((SHARED_LINE, SHARED_BEND), (DIFFERING_LINE, DIFFERING_BEND)):
            along = [spline.diagonals(line, bend) for spline in own.splines]
            more += [np.full((1, 2), FREE), *along] * n_targets
        more += [self.known.diagonals[:4]] * n_targets if self.known else []
        return np.vstack([own.diagonals[: own.n_dense], *more, own.diagonals[own.n_dense :]])

    def centres(self, n_targets: int = 0) -> np.ndarray:
        """Where the curve's coefficients are shrunk to: 1 for the last of a link's tangent."""
        own, centres = self.adjustment, np.zeros(len(self.diagonals(n_targets)))
        if own.surface and own.surface.link.bends:
            centres[own.n_dense - 1] = 1
        return centres

    def own_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        """Those of the adjustment alone, which are all that new rows can use."""
        start = self.adjustment.n_dense
        count = len(coefficients) - len(self.adjustment.diagonals)
        return np.delete(coefficients, slice(start, start + count))


@dataclass(frozen=True)
class Precision:
    """1 / var(noise) at each row, times ``scale``: a ``model`` in X over the link's variance."""

    terms: Terms | None
    model: LogLinear | None
    scale: float

    def _at(self, block: Block) -> np.ndarray:
        precision = self.scale * (
            self.model(block.rows.z) if self.model else np.ones(len(block.rows))
        )
        if self.terms and (surface := self.terms.adjustment.surface):
            t = np.full(len(precision), 0.5 if block.a is None else block.a, float)
            precision /= surface.link.variance(surface.total(self.terms.points(block), t))
        return precision

    def __call__(self, block: Block) -> np.ndarray:
        return block.kept(self, lambda: self._at(block))
