"""The amplitude and noise of a nuisance kernel that the user fixed, which set its penalty."""

from __future__ import annotations

import numpy as np

from ..._solver.rows import Rows
from ...kernels import Kernel
from ..search.gaussian import LEAST_NOISE

# A fixed kernel has only an amplitude and a noise to fit, for which a few rows and grids suffice.
_AMPLITUDE_ROWS = 400
_AMPLITUDE_GRID, _NOISE_GRID = 2.0 ** np.arange(-8, 14, 0.5), np.geomspace(LEAST_NOISE, 10, 120)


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
