"""Gaussian marginal likelihood of one block of rows, with its gradient and information.

The model is f_a = b_a g + c_a r + a constant per arm, with g ~ s_F F and r ~ s_H H, loadings
b = (1 - db, 1 + db) and c = (dc - 1/2, dc + 1/2), a noise variance per arm over the
row's precision, and a cluster variance.
F and H are :class:`SmoothRough` kernels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.lapack import invert_in_place
from ..kernels._compiled.loops import DECAY, compiled
from ..kernels._compiled.terms import Columns, Fused, Term

LEVEL_VARIANCE = 4.0  # of each arm's constant: wide, for an outcome of variance 1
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
    precision: np.ndarray | float = 1.0


@compiled
def _covariance(
    kernels: tuple[np.ndarray, np.ndarray],
    loadings: np.ndarray,
    arm: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Like the other loops here, this touches lower triangles only."""
    out = np.zeros((len(arm), len(arm)))
    b, c = loadings[0], loadings[1]
    for i in range(len(out)):
        row, first, second = out[i], kernels[0][i], kernels[1][i]
        for k in range(i + 1):
            level = LEVEL_VARIANCE * (arm[i] == arm[k])
            row[k] = level + b[i] * b[k] * first[k] + c[i] * c[k] * second[k]
        row[i] += noise[i]
    return out


@compiled
def _row_sums(kernel: np.ndarray, inverse: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For the vectors u, v and w, return kernel @ u, kernel @ v and (kernel * inverse) @ w."""
    out = np.zeros(vectors.shape)
    u, v, w, of_u, of_v, of_w = vectors[0], vectors[1], vectors[2], out[0], out[1], out[2]
    for i in range(len(kernel)):
        row, inverse_row, own_u, own_v, own_w = kernel[i], inverse[i], u[i], v[i], w[i]
        sum_u, sum_v, sum_w = row[i] * own_u, row[i] * own_v, row[i] * inverse_row[i] * own_w
        for k in range(i):
            entry, product = row[k], row[k] * inverse_row[k]
            sum_u += entry * u[k]
            sum_v += entry * v[k]
            sum_w += product * w[k]
            of_u[k] += entry * own_u
            of_v[k] += entry * own_v
            of_w[k] += product * own_w
        of_u[i], of_v[i], of_w[i] = sum_u, sum_v, sum_w
    return out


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
        self.loadings = np.array([root_f * (1 + db * sign), root_h * (dc + sign / 2)])
        self.loading_slopes = [root_f * sign, np.full(len(sign), root_h)]
        self.noise = np.exp(theta[layout.noises])[block.arm] / block.precision
        self.kernels = self._kernel(0), self._kernel(1)
        noise = self.noise + NOISE_FLOOR
        matrix = _covariance(self.kernels, self.loadings, block.arm, noise)
        if free[layout.cluster]:
            self.shared = np.exp(theta[layout.cluster]) * (block.group[:, None] == block.group)
            matrix += self.shared
        log_determinant = invert_in_place(matrix, noise.min())
        self.inverse = _mirror(matrix)
        self.alpha = self.inverse @ block.y
        self.loss = (log_determinant + block.y @ self.alpha) / 2

    def _kernel(self, q: int) -> np.ndarray:
        """Return the lower triangle of F or H."""
        weights, coordinates = self.weights[q], self.block.coordinates
        smooth, rough = (
            terms[weights[terms] > 0]
            for terms in np.split(np.arange(len(weights)), [self.layout.n_smooth])
        )
        scaled = [(coordinates[smooth].T, np.sqrt(weights[smooth]))]
        scaled.append((self.projections[q][:, None], np.ones(1)))
        terms: list[Term] = [Fused(1.0, DECAY, scaled, [(coordinates[rough].T, weights[rough])])]
        n_rows = len(self.block.y)
        return Columns(terms, n_rows).matrix(terms, n_rows, upper=True).T

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss's gradient and the average information, for the free parameters.

        Both follow from tr(K^-1 dK) and dK alpha for each parameter, so curvature is nearly free.
        """
        layout, alpha, coordinates = self.layout, self.alpha, self.block.coordinates
        traces, vectors = np.zeros(layout.size), np.zeros((layout.size, len(alpha)))
        for q, (b, slope) in enumerate(zip(self.loadings, self.loading_slopes, strict=True)):
            kernel = self.kernels[q]
            shared = (kernel, self.inverse, b, b * alpha, coordinates)
            for places, factors, projection in (
                (layout.weights[q], -self.weights[q], np.zeros(0)),
                (layout.directions[q], np.full(layout.n_smooth, -2.0), self.projections[q]),
            ):
                if len(active := np.flatnonzero(self.free[places])):
                    trace, vector = _pair_sums(*shared, active, layout.n_smooth, projection)
                    traces[places[active]] = factors[active] * trace
                    vectors[places[active]] = factors[active, None] * vector * b
            fitted, sloped, row_traces = _row_sums(
                kernel, self.inverse, np.array([b * alpha, slope * alpha, b])
            )
            traces[layout.amplitudes[q]], vectors[layout.amplitudes[q]] = row_traces @ b, b * fitted
            traces[layout.loadings[q]] = 2 * row_traces @ slope
            vectors[layout.loadings[q]] = slope * fitted + b * sloped
        for arm, place in enumerate(layout.noises):
            noise = self.noise * (self.block.arm == arm)
            traces[place], vectors[place] = self.inverse.diagonal() @ noise, noise * alpha
        if self.free[layout.cluster]:
            traces[layout.cluster] = np.vdot(self.inverse, self.shared)
            vectors[layout.cluster] = self.shared @ alpha
        vectors = vectors[self.free]
        return (traces[self.free] - vectors @ alpha) / 2, vectors @ self.inverse @ vectors.T / 2

    def residuals(self) -> np.ndarray:
        """Leave-one-out residuals, at the noise's size: alpha_i sqrt(noise_i / inverse_ii)."""
        return self.alpha * np.sqrt(self.noise / self.inverse.diagonal())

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
