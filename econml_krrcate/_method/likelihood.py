"""Gaussian marginal likelihood of one block of rows, with its gradient and information.

The model is f_a = b_a g + c_a r + a constant per arm, with g ~ s_F F and r ~ s_H H, loadings
b = (1 - db, 1 + db) and c = (dc - 1/2, dc + 1/2), a noise variance per arm and a cluster variance.
F and H are :class:`SmoothRough` kernels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.lapack import invert_in_place
from ..kernels._loops import compiled, lower_kernel

LEVEL_VARIANCE = 4.0
# Keeps the matrix positive when the outcome, of variance 1, has no noise.
NOISE_FLOOR = 1e-6


class Layout:
    """Where each parameter lies in the vector. Weights, amplitudes and variances are logs."""

    def __init__(self, n_smooth: int, n_rough: int) -> None:
        terms = n_smooth + n_rough
        self.n_smooth = n_smooth
        self.weights = np.arange(2 * terms).reshape(2, terms)
        self.amplitudes, self.loadings, self.noises = 2 * terms + np.arange(6).reshape(3, 2)
        self.cluster = 2 * terms + 6
        self.directions = self.cluster + 1 + np.arange(2 * n_smooth).reshape(2, n_smooth)
        self.size = self.cluster + 1 + 2 * n_smooth


@dataclass(frozen=True)
class Block:
    coordinates: np.ndarray  # (terms, rows), smooth terms first
    y: np.ndarray
    arm: np.ndarray
    group: np.ndarray


@compiled
def _add_scaled(out: np.ndarray, kernel: np.ndarray, loading: np.ndarray) -> None:
    for i in range(len(out)):
        row, source, own = out[i], kernel[i], loading[i]
        for k in range(i + 1):
            row[k] += own * loading[k] * source[k]


@compiled
def _mirror(matrix: np.ndarray) -> np.ndarray:
    for i in range(len(matrix)):
        for k in range(i):
            matrix[k, i] = matrix[i, k]
    return matrix


@compiled
def _pair_sums(
    kernel: np.ndarray,
    inverse: np.ndarray,
    loading: np.ndarray,
    loaded_alpha: np.ndarray,
    coordinates: np.ndarray,
    active: np.ndarray,
    n_smooth: int,
    projection: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each active term's distances D, return tr(inverse (b b' * kernel * D)) and
    (kernel * D) @ loaded_alpha. Given a projection p, D is dp dz in place of dz^2."""
    n = len(kernel)
    traces, vectors = np.zeros(len(active)), np.zeros((len(active), n))
    traced, gathered, scattered = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        row, inverse_row = kernel[i], inverse[i]
        for k in range(i):
            entry = row[k] * (projection[i] - projection[k]) if len(projection) else row[k]
            traced[k] = 2 * entry * inverse_row[k] * loading[i] * loading[k]
            gathered[k] = entry * loaded_alpha[k]
            scattered[k] = entry * loaded_alpha[i]
        for slot, term in enumerate(active):
            others, vector, value = coordinates[term], vectors[slot], coordinates[term, i]
            trace = total = 0.0
            if len(projection):
                for k in range(i):
                    gap = value - others[k]
                    trace += gap * traced[k]
                    total += gap * gathered[k]
                    vector[k] += gap * scattered[k]
            else:
                for k in range(i):
                    gap = abs(value - others[k])
                    gap *= gap if term < n_smooth else 1.0
                    trace += gap * traced[k]
                    total += gap * gathered[k]
                    vector[k] += gap * scattered[k]
            traces[slot] += trace
            vector[i] += total
    return traces, vectors


class Evaluation:
    """The block's covariance at ``theta``, inverted. Weights that are not ``free`` are zero."""

    def __init__(self, block: Block, layout: Layout, theta: np.ndarray, free: np.ndarray) -> None:
        self.block, self.layout, self.theta, self.free = block, layout, theta, free
        self.weights = np.exp(theta[layout.weights]) * free[layout.weights]
        self.projections = theta[layout.directions] @ block.coordinates[: layout.n_smooth]
        sign = 2.0 * block.arm - 1
        (root_f, root_h), (db, dc) = np.exp(theta[layout.amplitudes] / 2), theta[layout.loadings]
        self.loadings = [root_f * (1 + db * sign), root_h * (dc + sign / 2)]
        self.loading_slopes = [root_f * sign, np.full(len(sign), root_h)]
        self.noise = np.exp(theta[layout.noises])[block.arm]
        self.kernels = [
            lower_kernel(
                np.vstack([p, block.coordinates]), np.append(p.any(), w), layout.n_smooth + 1
            )
            for p, w in zip(self.projections, self.weights, strict=True)
        ]
        matrix = LEVEL_VARIANCE * (block.arm[:, None] == block.arm)
        matrix[np.diag_indices(len(sign))] += self.noise + NOISE_FLOOR
        if free[layout.cluster]:
            self.shared = np.exp(theta[layout.cluster]) * (block.group[:, None] == block.group)
            matrix += self.shared
        for kernel, loading in zip(self.kernels, self.loadings, strict=True):
            _add_scaled(matrix, kernel, loading)
        log_determinant = invert_in_place(matrix)
        self.inverse = _mirror(matrix)
        self.alpha = self.inverse @ block.y
        self.loss = (log_determinant + block.y @ self.alpha) / 2

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss's gradient and the average information, for the free parameters.

        Both follow from tr(K^-1 dK) and dK alpha for each parameter, so curvature is nearly free.
        """
        layout, alpha, coordinates = self.layout, self.alpha, self.block.coordinates
        traces, vectors = np.zeros(layout.size), np.zeros((layout.size, len(alpha)))
        for q, (b, slope) in enumerate(zip(self.loadings, self.loading_slopes, strict=True)):
            kernel = _mirror(self.kernels[q])
            shared = (kernel, self.inverse, b, b * alpha, coordinates)
            for places, factors, projection in (
                (layout.weights[q], -self.weights[q], np.zeros(0)),
                (layout.directions[q], np.full(layout.n_smooth, -2.0), self.projections[q]),
            ):
                if len(active := np.flatnonzero(self.free[places])):
                    trace, vector = _pair_sums(*shared, active, layout.n_smooth, projection)
                    traces[places[active]] = factors[active] * trace
                    vectors[places[active]] = factors[active, None] * vector * b
            fitted, row_traces = kernel @ (b * alpha), (kernel * self.inverse) @ b
            traces[layout.amplitudes[q]], vectors[layout.amplitudes[q]] = row_traces @ b, b * fitted
            traces[layout.loadings[q]] = 2 * row_traces @ slope
            vectors[layout.loadings[q]] = slope * fitted + b * (kernel @ (slope * alpha))
        for arm, place in enumerate(layout.noises):
            noise = self.noise * (self.block.arm == arm)
            traces[place], vectors[place] = self.inverse.diagonal() @ noise, noise * alpha
        if self.free[layout.cluster]:
            traces[layout.cluster] = np.vdot(self.inverse, self.shared)
            vectors[layout.cluster] = self.shared @ alpha
        vectors = vectors[self.free]
        return (traces[self.free] - vectors @ alpha) / 2, vectors @ self.inverse @ vectors.T / 2

    def gradient_moments(self) -> np.ndarray:
        """Return the summed outer products of the smooth gradients of the fitted g and r."""
        z = self.block.coordinates[: self.layout.n_smooth].T
        moments = []
        for kernel, b, weights in zip(self.kernels, self.loadings, self.weights, strict=True):
            slopes = kernel_slopes(_mirror(kernel), z, b * self.alpha, weights[: z.shape[1]])
            moments.append(slopes.T @ slopes)
        return np.array(moments)


def kernel_slopes(
    kernel: np.ndarray, z: np.ndarray, coefficients: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Gradient, at each row, of sum_k coefficients_k exp(-sum_j weights_j dz_j^2)."""
    return (
        2 * weights * (kernel @ (coefficients[:, None] * z) - z * (kernel @ coefficients)[:, None])
    )
