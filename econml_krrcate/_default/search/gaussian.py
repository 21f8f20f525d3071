"""Ridge regression as a Gaussian model, whose amplitudes are set by their evidence."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..._solver.ridge import positive_inverse
from ..._solver.rows import block_slices, cluster_sums
from .links import Linearised
from .surface import Part, Points, Surface, by_part, design, spans_of

FREE_SCALE = 10.0  # of a coefficient that is all but unpenalised, for an outcome of variance 1
LEAST_NOISE = 1e-6  # keeps a noiseless outcome's matrices positive
_LEAST_RANK, _RANK_PER_FREEDOM = 25, 3  # landmarks past these would be shrunk to nothing
_HASTE = 1.6  # lengthens the steps, which shrink as an idle part's amplitude falls
_KEPT_ROWS = 16_000  # whose features are kept from one design to the next
_SWEEPS = 7  # of MacKay's updates, which have nearly settled by then
_FIRST_AMPLITUDE = 0.1  # of the outcome's variance: where they start


@dataclass(frozen=True)
class Sample:
    """Rows in random order. ``t`` is a numeric treatment, and ``clusters`` are numbered from 0."""

    z: np.ndarray
    y: np.ndarray
    t: np.ndarray
    weight: np.ndarray
    clusters: np.ndarray | None
    _kept: dict[int, Points] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.y)

    def first(self, count: int) -> Sample:
        if count >= len(self):
            return self
        own = slice(count)
        clusters = self.clusters
        clusters = None if clusters is None else np.unique(clusters[own], return_inverse=True)[1]
        return Sample(self.z[own], self.y[own], self.t[own], self.weight[own], clusters)

    @property
    def points(self) -> Points:
        return Points(self.z)

    def points_in(self, block: slice) -> Points:
        """Only the first blocks remember their features, which bounds the memory."""
        points = Points(self.z[block])
        return self._kept.setdefault(block.start, points) if block.start < _KEPT_ROWS else points

    @property
    def unequal_weights(self) -> float:
        """Kish's design effect, mean(w^2) / mean(w)^2."""
        return float((self.weight**2).mean() / self.weight.mean() ** 2)


def cluster_correlation(clusters: np.ndarray, residuals: np.ndarray) -> float:
    """Between two rows of one cluster, by the method of moments."""
    counts, squares = np.bincount(clusters), residuals @ residuals
    products = (np.bincount(clusters, residuals) ** 2).sum() - squares
    return products / max(counts @ (counts - 1), 1) / max(squares / len(residuals), 1e-300)


def cluster_share(clusters: np.ndarray | None, residuals: np.ndarray) -> float:
    """The variance that a cluster's rows share, over each one's own."""
    correlation = 0.0 if clusters is None else cluster_correlation(clusters, residuals)
    return float(1 / (1 - np.clip(correlation, 0, 0.99)) - 1)


def robust_variance(scores: np.ndarray, leverage: np.ndarray) -> float:
    """Of d . r for a unit direction d, from each unit's ``scores`` d r and ``leverage`` d^2.

    Each residual is from a fit to the other units (HC3), so an outlier cannot vouch for itself,
    while a few rows that agree can vouch for each other.
    """
    return float((((scores - scores.sum() * leverage) / (1 - leverage).clip(1e-7)) ** 2).sum())


class Whitened:
    """The rows of a linearised fit, scaled and decorrelated so that their noise is white.

    A cluster of k rows loses 1 - 1 / sqrt(1 + k share) of its mean, as in a random-effects model.
    """

    def __init__(
        self, sample: Sample, fit: Linearised, share: float, offset: np.ndarray | float = 0.0
    ) -> None:
        self.sample, self.link, self._share = sample, fit.link, share
        self._root, self.slope = fit.root, fit.slope
        self.response = self._decorrelate((fit.root * (fit.target - offset))[:, None])[:, 0]

    def _decorrelate(self, columns: np.ndarray) -> np.ndarray:
        if (clusters := self.sample.clusters) is not None and self._share:
            counts = np.bincount(clusters)
            lost = (1 - (1 + counts * self._share) ** -0.5) / counts
            columns -= (lost[:, None] * cluster_sums(clusters, columns))[clusters]
        return columns

    def design(self, parts: list[Part]) -> np.ndarray:
        """Shape (rows, features). It is filled in blocks, so that no second copy of it is held."""
        t, root = self.sample.t, self._root
        out = np.empty((len(t), sum(part.size for part in parts)), order="F")
        for own in block_slices(len(t)):
            points = self.sample.points_in(own)
            design(parts, points, t[own], root[own], root[own] / self.slope[own], out[own])
        return self._decorrelate(out)


def fit_amplitudes(
    gram: np.ndarray,
    cross: np.ndarray,
    total: float,
    n: int,
    spans: list[slice],
    known_noise: float | None = None,
) -> tuple[np.ndarray, np.ndarray, float]:
    """For y = F b + noise and b ~ N(0, amplitudes), from F'F, F'y, y'y and the number of rows.

    Amplitudes are 1 but for the ``spans``, each of which gets its own by MacKay's rule: a is
    (|b|^2 + a) / sum_j freedom_j, where freedom_j is 1 - var(b_j) / a. The added a leaves a part
    one degree of freedom however little it explains, so that none is ruled out. Return the
    amplitudes and the freedoms, of shape (features,), and the noise.
    """
    amplitudes, noise = np.ones(len(gram)), known_noise or max(total / n / 2, LEAST_NOISE)
    for span in spans:
        amplitudes[span] = _FIRST_AMPLITUDE
    for sweep in range(_SWEEPS + 1):
        diagonals = noise / amplitudes
        inverse = positive_inverse(gram + np.diag(diagonals), diagonals)
        b, freedom = inverse @ cross, 1 - diagonals * inverse.diagonal()
        if sweep == _SWEEPS:
            break
        for span in spans:
            squares = b[span] @ b[span] + min(amplitudes[span.start], _FIRST_AMPLITUDE)
            step = squares / max(freedom[span].sum(), 1) / amplitudes[span.start]
            amplitudes[span] *= step ** (_HASTE if 0 < sweep < _SWEEPS - 1 else 1)
        left = total - b @ cross - diagonals @ b**2
        noise = known_noise or max(left / max(n - freedom.sum(), 1), LEAST_NOISE)
    return amplitudes, freedom, noise


def rank_needed(freedom: float, growth: float) -> int:
    """Landmarks for a kernel with these degrees of freedom, on ``growth`` times as many rows."""
    return int(_LEAST_RANK + _RANK_PER_FREEDOM * freedom * np.sqrt(growth))


def fit_surface(
    rows: Whitened, fixed: list[Part], tuned: list[Part], n: int, noise: float | None = None
) -> tuple[Surface, float]:
    """Fit the parts, and scale the ``tuned`` ones by their evidence. Return the noise too.

    A kernel keeps only the landmarks that ``n`` rows can use.
    """
    parts = fixed + tuned
    spans, features = spans_of(parts), rows.design(parts)
    gram, cross = features.T @ features, rows.response @ features
    moments = gram, cross, rows.response @ rows.response, len(features)
    amplitudes, freedom, noise = fit_amplitudes(*moments, spans[len(fixed) :], noise)
    growth = max(n / len(features), 1)
    parts = fixed + [
        part.first(rank_needed(freedom[span].sum(), growth)).scaled(np.sqrt(amplitudes[span.start]))
        for part, span in zip(tuned, spans[len(fixed) :], strict=True)
    ]
    kept = np.concatenate(
        [span.start + np.arange(part.size) for part, span in zip(parts, spans, strict=True)]
    )
    roots, diagonals = np.sqrt(amplitudes[kept]), np.full(len(kept), noise)
    gram = gram[np.ix_(kept, kept)] * np.outer(roots, roots) + np.diag(diagonals)
    b = positive_inverse(gram, diagonals) @ (roots * cross[kept])
    return Surface(rows.link, parts, by_part(parts, b)), noise
