"""All that a fitted model keeps about its errors, and how that is put together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from .._method.oracle import Regression
from .._solver.basis import Expansion
from .._solver.ridge import covariance_root
from .._solver.study import Study
from ..kernels import Kernel
from ..kernels._base import once
from .averages import Averages, Lead
from .overlap import Support, find_support
from .priors import Priors
from .variance import Request, measure_errors

# A direction of which the penalty leaves less than this share is counted as bias, not as noise.
_LEAST_KEPT = 2e-3
_MOST_GAP = 2.0  # in standard errors of a difference of means


@dataclass(frozen=True)
class Uncertainty:
    """The curve's error at x is f(x) . noise + (f(x) response - prior(x)) . standard normals.

    f joins ``features``; ``noise_root`` holds this contrast's rows of a root of the covariance
    of all contrasts' noise, bias from the baseline included. In a band, the bias has
    ``heavy_tails``, except in format 1. All rows share a further ``level_error``, and each has the
    variance on the diagonal of ``spread``, from the search. The last three fields serve averages
    that are taken later.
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
    heavy_tails: bool = False
    level_error: float = 0.0
    spread: Kernel | None = None
    missed_confounding: float = 0.0
    noise: np.ndarray | None = None
    term_variances: np.ndarray | None = None
    # For bounds under hidden confounding: mean squares of the residuals and of the ATE's n l.
    mean_noise: float = np.nan
    squared_weights: float = np.nan
    scale_noise: np.ndarray | None = None  # see :func:`bias_scale_noise`


def bias_scale_noise(gram: np.ndarray, size: float, squares: np.ndarray) -> np.ndarray:
    """Cov(average, log S) and Var(log S), for S^2 = sum w e^2 sum w l^2 / size^2.

    ``squares`` are those two sums, and ``gram`` holds the products by cluster of the average's
    influence, w e^2 and w l^2. A row's influence on log S is (w e^2 / sum - w l^2 / sum) / 2: the
    sign is negative since the weights are fitted, and one more row of a rare kind lowers them.
    """
    slopes = np.append(0, [0.5, -0.5] / np.maximum(squares, 1e-100))
    return np.array([gram[0] @ slopes / size, slopes @ gram @ slopes])


def smoother_features(regression: Regression, weights: np.ndarray) -> Expansion:
    """Return features f such that ``regression.blend(weights)`` is f(x) . sum_i w_i f(x_i) m_i."""
    path, filters = regression.path, regression.filters @ weights
    kept = filters * path.eigenvalues > _LEAST_KEPT * np.sqrt(weights.sum())
    return regression.basis.expansion(path.directions[:, kept] * np.sqrt(filters[kept]))


@dataclass(frozen=True)
class Estimates:
    """One contrast's averages, its curve's smoother features, and both as linear statistics.

    ``gap`` is the curve's mean less the ATE, and ``plain_variance`` that of a difference of means.
    """

    averages: Averages
    smoothers: list[Expansion]
    request: Request
    priors: Priors
    lead: Lead | None
    gap: float
    plain_variance: float

    @property
    def level_error(self) -> float:
        """A gap that is larger than plain noise lies where the ATE extrapolates, not everywhere."""
        gap = min(abs(self.gap), _MOST_GAP * np.sqrt(self.plain_variance))
        return float(np.hypot(gap, self.priors.missed))


def measure_uncertainty(study: Study, contrasts: list[Estimates]) -> Iterator[Uncertainty]:
    """Measure all contrasts together, since they share the baseline's noise."""
    covariance, errors = measure_errors(
        study.source, [own.request for own in contrasts], study.n_clusters
    )
    starts = np.cumsum([0] + [len(own.baseline_bias) for own in errors])
    n_sums = [len(own.averages.weights) for own in contrasts]  # the curve's estimates follow these
    of_curves = np.concatenate(list(map(np.arange, starts[:-1] + n_sums, starts[1:])))
    biases = [
        own.baseline_bias[k:] @ own.baseline_bias[k:].T
        for own, k in zip(errors, n_sums, strict=True)
    ]
    root = covariance_root(covariance[np.ix_(of_curves, of_curves)] + block_diag(*biases))
    roots = np.split(root, np.cumsum([len(bias) for bias in biases])[:-1])
    for estimates, own, start, noise_root in zip(contrasts, errors, starts, roots, strict=False):
        (baseline, effect), averages = estimates.request.priors, estimates.averages
        own_covariance, arm = covariance[start:, start:], estimates.request.arm
        support, outside = once(study.shared, ("support", arm), partial(find_support, study, arm))
        yield (
            Uncertainty(
                estimates.smoothers,
                noise_root,
                effect.expansion(np.eye(effect.rank + 1, effect.rank)),
                own.effect_response[len(averages.weights) :],
                baseline.expansion(np.zeros(baseline.rank + 1)),
                np.hypot(averages.stderr(own_covariance, own), estimates.priors.missed),
                averages.varying_pvalue(own_covariance, own, estimates.lead, study.x_varies),
                support,
                outside,
                own.effective_rows,
                averages.column_means,
                own.weighted_means,
                True,
                estimates.level_error,
                estimates.priors.spread,
                estimates.priors.missed,
                estimates.request.noise,
                estimates.request.term_variances,
                mean_noise=float(own.strength[1] / own.strength[0]),
                squared_weights=float(own.strength[2] / averages.weights[0]),
                scale_noise=bias_scale_noise(
                    own.strength_gram, averages.weights[0], own.strength[1:]
                ),
            )
        )
