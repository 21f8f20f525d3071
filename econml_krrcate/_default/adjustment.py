"""Terms that the two nuisances share: balanced columns, levels, the score, and found terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._solver.blocks import Block, Remembered
from .._solver.mixed import Mixed, indicators
from .._solver.rows import Rows
from ..kernels._products import Products
from .balance import Balance
from .search.findings import Findings
from .spline import Spline

# A term of unit variance with the diagonal d is shrunk as if d more rows had said that it is zero.
FREE = 1e-3  # no shrinkage to speak of, but collinear terms can still be solved for
# The score's line and bends, where both arms share them and where they differ; for the curve, and
# for the averages. Where an arm has no rows, its nuisance borrows the shared terms from the other
# arm, so the curve's prior keeps them small beside what the kernels have learned.
_SHARED_LINE, _SHARED_BEND = (20.0, 0.3), (40.0, 3.0)
_DIFFERING_LINE, _DIFFERING_BEND = (100.0, 1.0), (300.0, 30.0)
_COLUMN = (80.0, FREE)  # likewise, for a balanced column
_ONE_OF_MANY = (1.0, FREE)  # and for one of more than the kernels can learn from
_LEVEL_SLOPE = (5.0, FREE)  # one level's slope may be about half the noise
_FOUND = 0.1  # times the noise: a term that the search found may be three times as large


@dataclass(frozen=True)
class Adjustment:
    """psi(x, a) = [columns, baseline, score, effect, (a - 1/2) (score, effect), levels, slopes].

    ``diagonals`` has shape (terms, 2): the curve's, and the averages'. ``columns`` are standardized
    by the two rows of ``moments``, and ``coded`` counts each coded column's levels. Each of
    ``level_slopes`` is a coded column, and a column with its mean and spread, whose slope may
    differ by level.
    """

    columns: np.ndarray
    moments: np.ndarray
    splines: list[Spline]
    baseline: Products | None
    effect: Products | None
    coded: dict[int, int]
    diagonals: np.ndarray
    level_slopes: list[tuple[int, int, float, float]] = field(default_factory=list)

    @property
    def _sparse_counts(self) -> list[int]:
        return [*self.coded.values(), *(self.coded[own[0]] for own in self.level_slopes)]

    @property
    def n_dense(self) -> int:
        return len(self.diagonals) - sum(self._sparse_counts)

    def _sparse(self, z: np.ndarray) -> sparse.csr_array:
        codes = z[:, [*self.coded, *(own[0] for own in self.level_slopes)]]
        slopes = [(z[:, j] - mean) / spread for _, j, mean, spread in self.level_slopes]
        values = np.column_stack([np.ones((len(z), len(self.coded))), *slopes])
        return indicators(codes, self._sparse_counts, values)

    def scores(self, block: Block) -> np.ndarray:
        """The held-out scores, of shape (splines, rows)."""
        scores = [spline.score.held_out(block.rows) for spline in self.splines]
        return np.reshape(scores, (len(scores), len(block.rows)))

    def parts(
        self, z: np.ndarray, scores: np.ndarray, features: Callable[[Products], np.ndarray]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The dense terms that the arms share, and those in which they may also differ."""
        differing = [spline.features(own) for spline, own in zip(self.splines, scores, strict=True)]
        differing += [features(self.effect)] if self.effect else []
        shared = [(z[:, self.columns] - self.moments[0]) / self.moments[1]]
        return shared + ([features(self.baseline)] if self.baseline else []), differing

    def join(
        self, z: np.ndarray, parts: tuple[list[np.ndarray], list[np.ndarray]], a: int
    ) -> Mixed:
        shared, differing = parts
        dense = np.hstack([*shared, *differing, *((a - 0.5) * part for part in differing)])
        return Mixed(dense, self._sparse(z) if self.coded else None)

    def predict(self, z: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """psi(x, a) . coefficients at new rows, with a column for each a."""
        scores = np.array([spline.score(z) for spline in self.splines])
        parts = self.parts(z, scores, lambda terms: terms.features(z))
        return np.column_stack([self.join(z, parts, a).times(coefficients) for a in (0, 1)])

    def missed_confounding(self, coefficients: np.ndarray, sample: Rows) -> float:
        """The bias from what the score's trees miss, if y follows that as it follows the rest.

        It is cov(y's part, chance's part) / var(a | x): y's slope on the log odds, times the
        variance of the missed log odds.
        """
        start, biases = len(self.columns) + (len(self.baseline.scales) if self.baseline else 0), []
        for spline in self.splines:
            scores = spline.score.held_out(sample)
            features = spline.features(scores)
            fitted = features @ coefficients[start : start + features.shape[1]]
            slope = np.mean(fitted * (scores - scores.mean())) / spline.scale**2
            biases.append(abs(slope) * spline.score.missed)
            start += features.shape[1]
        return float(np.mean(biases)) if biases else 0.0

    def prior_variances(self, coefficients: np.ndarray, noise: float) -> np.ndarray:
        """Of the columns' and levels' coefficients, for the bias where balance cannot be exact."""
        variances, ends = (
            np.zeros(len(coefficients)),
            np.cumsum([self.n_dense, *self._sparse_counts]),
        )
        for own in (slice(len(self.columns)), *map(slice, ends[:-1], ends[1:])):
            if len(diagonals := self.diagonals[own, 1]):
                seen = np.mean(coefficients[own] ** 2)
                variances[own] = np.where(diagonals > FREE, noise / diagonals, seen)
        return variances


class Terms:
    """An adjustment at blocks of training rows.

    ``targets`` gives row weights t, of shape (rows, k). Each arm then has free terms in t and in t
    times the scores, so that an average over t is balanced as the ATE is.
    """

    def __init__(
        self, adjustment: Adjustment, targets: Callable[[Block], np.ndarray] | None = None
    ) -> None:
        self.adjustment, self.targets = adjustment, targets
        self._scores = Remembered(adjustment.scores)

    def _target_terms(self, block: Block, a: int) -> np.ndarray:
        assert self.targets
        t, pairs = (
            self.targets(block),
            zip(self.adjustment.splines, self._scores(block), strict=True),
        )
        along = np.hstack([np.ones((len(t), 1)), *(spline.features(s) for spline, s in pairs)])
        products = (t[:, :, None] * along[:, None]).reshape(len(t), -1)
        return np.hstack([products, (a - 0.5) * products])

    def at(self, block: Block, a: int) -> Mixed:
        own, z = self.adjustment, block.rows.z

        def features(terms: Products) -> np.ndarray:
            return block.kept(terms, lambda: terms.shared_features(z, block.codings))

        def compute() -> Mixed:
            parts = block.once(
                ("parts", id(own)), lambda: own.parts(z, self._scores(block), features)
            )
            terms = own.join(z, parts, a)
            if not self.targets:
                return terms
            return Mixed(np.hstack([terms.dense, self._target_terms(block, a)]), terms.levels)

        return block.once(("terms", id(self), a), compute)

    def diagonals(self, n_targets: int = 0) -> np.ndarray:
        """The adjustment's, with those of ``n_targets`` columns of t in their place."""
        own, extra = self.adjustment, []
        for line, bend in ((_SHARED_LINE, _SHARED_BEND), (_DIFFERING_LINE, _DIFFERING_BEND)):
            along = [
                np.full((1, 2), FREE),
                *(spline.diagonals(line, bend) for spline in own.splines),
            ]
            extra += along * n_targets
        return np.vstack([own.diagonals[: own.n_dense], *extra, own.diagonals[own.n_dense :]])


def score_prior(splines: list[Spline], noise: float, rows: Rows) -> np.ndarray:
    """The scores' shared terms, scaled to have coefficients of unit prior variance."""
    scales = [np.sqrt(noise / own.diagonals(_SHARED_LINE, _SHARED_BEND)[:, 0]) for own in splines]
    return np.hstack([own.features(own.score.held_out(rows)) for own in splines]) * np.hstack(
        scales
    )


def no_adjustment() -> Adjustment:
    return Adjustment(np.zeros(0, int), np.ones((2, 0)), [], None, None, {}, np.zeros((0, 2)))


def make_adjustment(
    balance: Balance,
    findings: Findings,
    noise: float,
    level_variances: dict[int, float],
    score_scale: float,
    likeness: float,
) -> Adjustment | None:
    """``score_scale`` widens the curve's prior for the score's shared terms, as the evidence asks.

    Arms of little ``likeness`` share less of the columns' slopes in the curve's nuisances.
    """
    study = balance.study
    columns = study.warp.columns[balance.columns]
    splines = balance.splines
    baseline = findings.baseline.fitted() if findings.baseline else None
    effect = findings.effect.prior if findings.effect else None

    def alike(count: int, diagonal: float) -> np.ndarray:
        return np.full((count, 2), diagonal)

    of_baseline, of_effect = (
        alike(len(k.scales) if k else 0, _FOUND * noise) for k in (baseline, effect)
    )
    diagonals = [
        np.tile(
            _ONE_OF_MANY if balance.is_wide else np.divide(_COLUMN, [likeness, 1]),
            (len(columns), 1),
        ),
        of_baseline,
    ]
    diagonals += [
        *(own.diagonals(_SHARED_LINE, _SHARED_BEND) / [score_scale, 1] for own in splines),
        of_effect,
    ]
    diagonals += [*(own.diagonals(_DIFFERING_LINE, _DIFFERING_BEND) for own in splines), of_effect]
    coded = dict(study.context.coded)
    diagonals += [
        alike(count, FREE if j in balance.levels else max(noise / level_variances[j], FREE))
        for j, count in coded.items()
    ]
    moments = np.array([study.warp.centre, study.warp.scale])
    slopes = [
        (j, k, *moments[:, study.warp.columns.searchsorted(k)].tolist())
        for j, k in balance.level_slopes
    ]
    diagonals += [np.tile(_LEVEL_SLOPE, (coded[j], 1)) for j, _ in balance.level_slopes]
    if not sum(map(len, diagonals)):
        return None
    return Adjustment(
        columns,
        moments[:, balance.columns],
        splines,
        baseline,
        effect,
        coded,
        np.vstack(diagonals),
        slopes,
    )
