"""A fitted model: plain data, and prediction in blocks. Its size does not grow with the rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inference.overlap import Support
from .._solver.basis import Expansion
from .._solver.rows import BLOCK_ROWS

_BAND_DRAWS = 2000


@dataclass(frozen=True)
class Uncertainty:
    """The curve's error at x is f(x) . noise + (f(x) response - prior(x)) . standard normals.

    f joins ``features``; ``noise_root`` holds this contrast's rows of a root of the covariance
    of all contrasts' noise, bias from the baseline included.
    """

    features: list[Expansion]
    noise_root: np.ndarray
    effect_prior: Expansion
    effect_response: np.ndarray
    baseline_prior: Expansion
    stderr: np.ndarray
    varying_pvalue: float
    support: Support
    extrapolated: np.ndarray
    effective_rows: np.ndarray
    column_means: np.ndarray
    weighted_means: np.ndarray


@dataclass(frozen=True)
class Contrast:
    """One arm against the baseline. The effect is the mean of the ``curves``' clipped sums."""

    curves: list[list[Expansion]]
    nuisances: list[Expansion]
    nuisance_diagonals: np.ndarray
    average_diagonals: np.ndarray
    nuisance_intercept: bool
    averages: np.ndarray
    selection: dict[str, Any]
    uncertainty: Uncertainty | None

    def effect(self, z: np.ndarray, bound: float) -> np.ndarray:
        sums = [np.sum([part(z) for part in curve], axis=0) for curve in self.curves]
        return np.clip(sums, -bound, bound).mean(axis=0)


@dataclass(frozen=True)
class Model:
    """``reference`` is a small sample of X, over which importances are measured."""

    contrasts: list[Contrast]
    bound: float
    reference: np.ndarray
    reference_weight: np.ndarray

    def effects(self, z: np.ndarray) -> np.ndarray:
        return np.column_stack([contrast.effect(z, self.bound) for contrast in self.contrasts])

    def outcomes(self, z: np.ndarray) -> np.ndarray:
        baseline = np.mean([contrast.nuisances[0](z) for contrast in self.contrasts], axis=0)
        return np.column_stack(
            [baseline, *(contrast.nuisances[1](z) for contrast in self.contrasts)]
        )

    def loadings(self, z: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (L, v): the errors of (effects * signs).sum(1) have covariance L L' + diag(v)."""
        noise, biases, unexplained = np.zeros(()), [], np.zeros(len(z))
        for contrast, sign in zip(self.contrasts, signs.T, strict=True):
            own = contrast.uncertainty
            assert own is not None
            features, prior = np.hstack([part(z) for part in own.features]), own.effect_prior(z)
            noise = noise + sign[:, None] * (features @ own.noise_root)
            biases.append(sign[:, None] * (features @ own.effect_response - prior))
            unexplained += sign**2 * (
                own.effect_prior.kernel._diagonal(z) - (prior**2).sum(axis=1)
            ).clip(0)
        return np.hstack([noise, *biases]), unexplained

    def importances(self, spans: list[list[int]]) -> np.ndarray:
        """Each original column's total Sobol index, by shuffling it; scaled to sum to one."""
        effects, changes = self.effects(self.reference), np.zeros(len(spans))
        for shift in (1, len(effects) // 2):  # the reference rows are in random order
            for j, span in enumerate(spans):
                shuffled = self.reference.copy()
                shuffled[:, span] = np.roll(self.reference[:, span], shift, axis=0)
                weight = self.reference_weight * np.roll(self.reference_weight, shift)
                changes[j] += weight @ ((self.effects(shuffled) - effects) ** 2).sum(axis=1)
        return changes / changes.sum() if changes.sum() > 1e-20 else 0 * changes


def block_slices(n: int) -> Iterator[slice]:
    return (slice(start, start + BLOCK_ROWS) for start in range(0, n, BLOCK_ROWS))


@dataclass(frozen=True)
class Spread:
    """Standard errors of rows and of their mean, and draws of the largest standardized error."""

    rows: np.ndarray
    mean: float
    largest: np.ndarray


def _largest_errors(
    shared: np.ndarray, own: np.ndarray, stderr: np.ndarray, seed: int
) -> np.ndarray:
    """Draws of the rows' largest standardized error. Their scatter dwarfs single precision's."""
    unit = 1 / np.where(stderr > 0, stderr, np.inf)[:, None]
    normals = np.random.default_rng(0).standard_normal((shared.shape[1], _BAND_DRAWS))
    errors = (unit * shared).astype(np.float32) @ normals.astype(np.float32)
    errors += (
        unit * np.sqrt(own)[:, None] * np.random.default_rng(seed).standard_normal(errors.shape)
    )
    return np.abs(errors).max(axis=0).astype(float)


def measure_spread(
    loadings: Callable[[slice], tuple[np.ndarray, np.ndarray]],
    n: int,
    stream: Callable[..., Iterator[Any]],
    uniform: bool,
) -> Spread:
    def measure(rows: slice) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        shared, own = loadings(rows)
        stderr, largest = np.sqrt((shared**2).sum(axis=1) + own), np.zeros(_BAND_DRAWS)
        if uniform:
            largest = _largest_errors(shared, own, stderr, 1 + rows.start)
        return stderr, shared.sum(axis=0), own.sum(), largest

    stderrs, shared_sum, own_sum, largest = [], np.zeros(()), 0.0, np.zeros(_BAND_DRAWS)
    for stderr, shared, own, block_largest in stream(measure, block_slices(n)):
        stderrs.append(stderr)
        shared_sum, own_sum = shared_sum + shared, own_sum + own
        largest = np.maximum(largest, block_largest)
    return Spread(
        np.concatenate(stderrs), float(np.sqrt((shared_sum**2).sum() + own_sum)) / n, largest
    )
