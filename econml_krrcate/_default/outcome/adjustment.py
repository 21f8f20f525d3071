"""Terms that the two nuisances share: the outcome's surface, and what must be balanced."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..._solver.mixed import Mixed, indicators
from ...kernels._products import Products
from ..search.surface import Points, Surface
from ..treatment.balance import Balance
from ..treatment.spline import Spline

# A term of unit variance with the diagonal d is shrunk as if d more rows had said that it is zero.
# Each pair has the curve's diagonal, and then the averages'.
FREE = 1e-3  # no shrinkage to speak of, but collinear terms can still be solved for
HELD = 1e6  # keeps a term out of the curve's nuisances, which have all that they need
# The score's line and bends, where both arms share them and where they differ.
SHARED_LINE, SHARED_BEND = (HELD, 0.3), (HELD, 3.0)
DIFFERING_LINE, DIFFERING_BEND = (100.0, 5.0), (300.0, 100.0)
_ROUGH = 0.1  # for the averages: a confounder that follows the treatment may be thrice the noise
_LEVEL_SLOPE = (5.0, FREE)  # one level's slope may be about half the noise


@dataclass(frozen=True)
class Adjustment:
    """psi(x, a) = [columns, splines, (a - 1/2) splines, the surface's tangent, levels, slopes].

    ``diagonals`` has shape (terms, 2): the curve's, and the averages'. ``columns`` are standardized
    by the two rows of ``moments``, and ``coded`` counts each coded column's levels. Each of
    ``level_slopes`` is a coded column, and a column with its mean and spread, whose slope may
    differ by level. Format 2 had no surface, but terms of the ``baseline`` after the columns, and
    terms of the ``effect`` after the splines.
    """

    columns: np.ndarray
    moments: np.ndarray
    splines: list[Spline]
    baseline: Products | None
    effect: Products | None
    coded: dict[int, int]
    diagonals: np.ndarray
    level_slopes: list[tuple[int, int, float, float]] = field(default_factory=list)
    surface: Surface | None = None

    @property
    def sparse_counts(self) -> list[int]:
        return [*self.coded.values(), *(self.coded[own[0]] for own in self.level_slopes)]

    @property
    def n_dense(self) -> int:
        return len(self.diagonals) - sum(self.sparse_counts)

    def sparse(self, z: np.ndarray) -> sparse.csr_array | None:
        if not self.coded:
            return None
        codes = z[:, [*self.coded, *(own[0] for own in self.level_slopes)]]
        slopes = [(z[:, j] - mean) / spread for _, j, mean, spread in self.level_slopes]
        values = np.column_stack([np.ones((len(z), len(self.coded))), *slopes])
        return indicators(codes, self.sparse_counts, values)

    def dense(self, points: Points, a: int, more: list[np.ndarray]) -> np.ndarray:
        """psi's dense terms, and then ``more``. The points' last columns are the scores."""
        z, scores = np.hsplit(points.z, [points.z.shape[1] - len(self.splines)])
        shared = [(z[:, self.columns] - self.moments[0]) / self.moments[1]]
        shared += [points(self.baseline)] if self.baseline else []
        differing = [spline.features(s) for spline, s in zip(self.splines, scores.T, strict=True)]
        differing += [points(self.effect)] if self.effect else []
        first = np.hstack([*shared, *differing, *((a - 0.5) * part for part in differing)])
        last = np.hstack([z[:, :0], *more])
        out = np.empty((len(z), self.n_dense + last.shape[1]), order="F")
        out[:, : first.shape[1]], out[:, self.n_dense :] = first, last
        if self.surface:
            own = out[:, first.shape[1] : self.n_dense]
            self.surface.tangent(points, np.full(len(z), float(a)), own)
        return out

    def predict(self, z: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """psi(x, a) . coefficients at new rows, with a column for each a."""
        points = Points(np.column_stack([z, *(spline.score(z) for spline in self.splines)]))
        return np.column_stack(
            [Mixed(self.dense(points, a, []), self.sparse(z)).times(coefficients) for a in (0, 1)]
        )


NO_ADJUSTMENT = Adjustment(np.zeros(0, int), np.ones((2, 0)), [], None, None, {}, np.zeros((0, 2)))


def make_adjustment(
    balance: Balance,
    surface: Surface,
    diagonals: np.ndarray,
    cut: float,
    level_diagonals: dict[int, float],
) -> Adjustment:
    """``diagonals`` are those of the surface's features, for the curve and for the averages.

    The averages ``cut`` the baseline's, and alone use the kernels that follow the treatment.
    """
    study, splines = balance.study, balance.splines
    coded, moments = dict(study.context.coded), np.array([study.warp.centre, study.warp.scale])
    rows = [np.tile([HELD, FREE], (len(balance.columns), 1))]
    for line, bend in ((SHARED_LINE, SHARED_BEND), (DIFFERING_LINE, DIFFERING_BEND)):
        rows += [own.diagonals(line, bend) for own in splines]
    rough = [
        own.scaled(1 / surface.link.slope(np.full(1, surface.link.level))[0])
        for own in balance.rough_parts
    ]
    rows += [np.tile([HELD, _ROUGH], (part.size, 1)) for part in rough]
    rows += [np.tile(diagonals * [1, 1 if own.by else cut], (own.size, 1)) for own in surface.parts]
    surface = Surface(
        surface.link,
        rough + surface.parts,
        [np.zeros(part.size) for part in rough] + surface.coefficients,
    )
    rows.append(np.tile([HELD, FREE], (surface.link.bends, 1)))
    rows += [
        np.full((count, 2), FREE if j in balance.levels else max(level_diagonals[j], FREE))
        for j, count in coded.items()
    ]
    rows += [np.tile(_LEVEL_SLOPE, (coded[j], 1)) for j, _ in balance.level_slopes]
    slopes = [
        (j, k, *moments[:, study.warp.columns.searchsorted(k)].tolist())
        for j, k in balance.level_slopes
    ]
    moments = moments[:, : len(balance.columns)]
    return Adjustment(
        balance.columns, moments, splines, None, None, coded, np.vstack(rows), slopes, surface
    )
