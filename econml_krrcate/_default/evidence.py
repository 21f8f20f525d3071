"""How well each kind of effect explains a sample, by its marginal likelihood.

The working model is y = g + (a - share treated) h + noise, with g ~ the baseline kernel.
Integrating g out leaves a linear model with white noise for h's coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from .._solver.basis import Basis, Expansion
from .._solver.lapack import invert_factor_in_place, multiply_in_place
from .._solver.rows import Rows
from .._solver.study import stratified_blocks
from .._solver.threads import Threads
from ..kernels import Kernel
from .learning import Learned
from .likelihood import NOISE_FLOOR

# Prior variances of the effect over rows, as shares of the outcome's variance.
AMPLITUDES = 2.0 ** np.arange(-10, 6)
_BLOCK_ROWS = 1000  # factored only once, so blocks can be larger than in learning
_LEVEL_VARIANCE = 100.0  # leaves each arm's level all but free
# Shares of the learned amplitude that may be left for the kernels, once the search's terms are in.
_REMAINING_SHARES = np.array([0.001, 0.01, 0.1, 1.0])
_REMAINING_ROWS = 500  # in a block
_OUTLYING = 4.0  # in standard deviations: one huge residual would pass for a rough function
_PLAUSIBLE_LOSS = 2.0  # in log likelihood, behind the best share
_TERM_SCALES = 4.0 ** np.arange(-2, 4)  # from a trace of the noise to several times its size
# A fixed kernel has only an amplitude and a noise to fit, for which a few rows and grids suffice.
_AMPLITUDE_ROWS = 400
_AMPLITUDE_GRID, _NOISE_GRID = 2.0 ** np.arange(-8, 14, 0.5), np.geomspace(NOISE_FLOOR, 10, 120)


@dataclass(frozen=True)
class Evidence:
    """Log Bayes factors against a constant effect, one for each of ``scales`` times the kernel."""

    scales: np.ndarray
    log_factors: np.ndarray
    pilot: Expansion


class WorkingModel:
    def __init__(
        self,
        rows: Rows,
        baseline: Kernel,
        noise: Callable[[Rows], np.ndarray],
        cluster_noise: float,
        terms: Callable[[Rows], np.ndarray] | None,
        likeness: float,
        threads: Threads,
    ) -> None:
        """``noise`` gives rows' variances, and ``terms`` more features of g.

        Their coefficients' prior variance, ``term_scale``, is averaged over its evidence, and then
        cut by the arms' ``likeness``.
        """

        def whitener(block: Rows) -> np.ndarray:
            matrix = baseline._matrix(block.z, block.z).T
            variances, rounding = noise(block), 1e-10 * matrix.diagonal().max()
            matrix += _LEVEL_VARIANCE * (block.arm[:, None] == block.arm)
            if cluster_noise:
                matrix += cluster_noise * (block.group[:, None] == block.group)
            matrix[np.diag_indices(len(block))] += variances + rounding
            invert_factor_in_place(matrix, variances.min())
            return matrix  # only its lower triangle is ever read

        blocks = stratified_blocks(rows, _BLOCK_ROWS)
        self.rows = Rows.join(blocks)
        self._whiteners = threads.map(whitener, blocks)
        self._directions, self._shrinkage, self.term_scale = (
            np.zeros((len(rows), 0)),
            np.zeros(0),
            1.0,
        )
        if terms:
            self._integrate_out(terms(self.rows), likeness)
        self.response = self._whiten(self.rows.y[:, None])[:, 0]

    def _integrate_out(self, features: np.ndarray, likeness: float) -> None:
        """Whiten further by (I + s U U')^-1/2, for whitened features U of shape (rows, terms)."""
        directions, singular, _ = np.linalg.svd(self._whiten(features), full_matrices=False)
        signal = self._whiten(self.rows.y[:, None])[:, 0] @ directions
        strength = _TERM_SCALES[:, None] * singular**2
        log_factors = (strength / (1 + strength) @ signal**2 - np.log1p(strength).sum(axis=1)) / 2
        self.term_scale = likeness * float(np.exp(softmax(log_factors) @ np.log(_TERM_SCALES)))
        self._directions, self._shrinkage = (
            directions,
            1 - (1 + self.term_scale * singular**2) ** -0.5,
        )

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        columns = np.array(columns, order="C")
        parts = np.split(columns, np.cumsum([len(w) for w in self._whiteners])[:-1])
        for part, whitener in zip(parts, self._whiteners, strict=True):
            multiply_in_place(part.T, whitener)
        return columns - self._directions * self._shrinkage @ (self._directions.T @ columns)

    def design(self, features: np.ndarray) -> np.ndarray:
        """Whiten the effect's features, given at ``self.rows``."""
        centred_arm = self.rows.arm - self.rows.arm.mean()
        return self._whiten((features - features.mean(axis=0)) * centred_arm[:, None])

    def weigh(self, basis: Basis) -> Evidence:
        """log factor(s) = sum_k [s c_k^2 / (1 + s v_k) - log(1 + s v_k)] / 2.

        v are the eigenvalues of the whitened design's Gram matrix, and c its cross products with
        the response along their eigenvectors; both have shape (features,).
        """
        features = basis.features(self.rows.z)
        variance = features.var(axis=0).sum()
        flat = variance <= 1e-12 * (features[:, :-1] ** 2).mean(axis=0).sum()
        scales = AMPLITUDES / (1.0 if flat or not variance else variance)
        design = self.design(features)
        values, vectors = np.linalg.eigh(design.T @ design)
        signal, strength = self.response @ design @ vectors, scales[:, None] * values.clip(0)
        shrinkage = scales[:, None] / (1 + strength)
        log_factors = (shrinkage @ signal**2 - np.log1p(strength).sum(axis=1)) / 2
        pilot = basis.expansion(vectors @ (softmax(log_factors) @ shrinkage * signal))
        return Evidence(scales, log_factors, pilot)


def fit_amplitude(kernel: Kernel, rows: Rows) -> tuple[float, np.ndarray]:
    """Return the amplitude of a fixed nuisance kernel and each arm's noise, by likelihood."""
    spectra = []
    for arm in (0, 1):
        own = rows[np.flatnonzero(rows.arm == arm)[:_AMPLITUDE_ROWS]]
        matrix = kernel._matrix(own.z, own.z)
        # Contrasts that sum to zero take the arm's level out of the likelihood.
        contrasts = np.linalg.qr(np.ones((len(own), 1)), mode="complete")[0][:, 1:]
        values, vectors = np.linalg.eigh(contrasts.T @ matrix @ contrasts)
        values[values < 1e-12 * matrix.trace()] = 0
        spectra.append((values, (own.y @ contrasts @ vectors) ** 2))
    size = np.concatenate([values for values, _ in spectra]).mean() or 1.0
    amplitudes, noises = _AMPLITUDE_GRID / size, _NOISE_GRID
    losses = []
    for values, squares in spectra:
        variances = amplitudes[:, None, None] * values + noises[:, None]
        losses.append((np.log(variances) + squares / variances).sum(axis=2))
    best = np.argmin(sum(loss.min(axis=1) for loss in losses))
    return float(amplitudes[best]), noises[[loss[best].argmin() for loss in losses]]


def remaining_share(learned: Learned, rows: Rows, noise: np.ndarray, threads: Threads) -> float:
    """The least share of the learned kernels' amplitude that the likelihood of ``rows.y`` allows.

    ``noise`` has each row's relative variance. The overall variance is profiled out.
    """
    standard = rows.y / np.sqrt(noise)
    standard = standard.clip(-(limit := _OUTLYING * standard.std()), limit)
    rows = replace(rows, y=(standard - standard.mean()) * np.sqrt(noise))

    def log_terms(block: Rows, own_noise: np.ndarray) -> np.ndarray:
        loadings = learned.loadings[:, block.arm]
        pairs = zip(learned.kernels, loadings, strict=True)
        signal = sum(np.outer(b, b) * kernel._matrix(block.z, block.z) for kernel, b in pairs)
        of_noise = learned.cluster_noise * (block.group[:, None] == block.group)
        of_noise, terms = of_noise + np.diag(own_noise), []
        for share in _REMAINING_SHARES:
            factor = np.linalg.cholesky(share * signal + of_noise)
            whitened = solve_triangular(factor, block.y, lower=True, check_finite=False)
            terms.append([2 * np.log(factor.diagonal()).sum(), whitened @ whitened])
        return np.array(terms)

    parts = np.array_split(np.arange(len(rows)), -(-len(rows) // _REMAINING_ROWS))
    log_determinants, squares = np.sum(
        threads.map(lambda own: log_terms(rows[own], noise[own]), parts), axis=0
    ).T
    losses = (log_determinants + len(rows) * np.log(squares + 1e-300)) / 2
    return float(_REMAINING_SHARES[np.argmax(losses <= losses.min() + _PLAUSIBLE_LOSS)])
