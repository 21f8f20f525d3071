"""Log-linear models of what cannot be negative: an outcome's level, and the size of its noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._solver.rows import Rows
from ..._solver.threads import Threads
from ...kernels._products import LogLinear
from .bins import Bins
from .stepwise import Rules, Stepwise
from .terms import product

# The variance grows as one of these powers of the mean, from that of events to that of amounts.
_VARIANCE_POWERS = np.array([1.0, 1.5, 2.0])
_RULES = Rules(8, 2.0, 0.8)  # a scale needs only its main features
_LOG_RANGE = 5.0  # the fit stays within this of the mean's log, where the steps are stable
_POWERS = np.linspace(0, 2.5, 26)  # the variance is a power of the mean absolute residual
_LEAST_VARIANCE = 0.1  # as a share of the median, so that no row's weight is unbounded
# Weights add noise of their own, so are used only if they promise this gain in efficiency.
_LEAST_EFFICIENCY = 1.25


def _likeliest_power(logs: np.ndarray, squares: np.ndarray, powers: np.ndarray) -> float:
    """The k in variance = c exp(k logs), by the Gaussian likelihood of squared residuals."""
    losses = [
        np.log(np.mean(squares * np.exp(-k * logs)) + 1e-300) + k * logs.mean() for k in powers
    ]
    return float(powers[np.argmin(np.round(losses, 9))])


def fit_log_linear(bins: Bins, rows: Rows, y: np.ndarray, threads: Threads) -> LogLinear | None:
    """Search for E[y | x, arm] = exp(sum of terms + a constant per arm), by quasi-likelihood.

    Return it for the baseline arm, or None if it does not vary with x.
    """
    if not y.any():
        return None
    centre = np.log(np.average(y, weights=rows.weight))
    search, eta = Stepwise(bins, rows.clusters(), _RULES, threads), np.full(len(y), centre)
    arms = np.column_stack([np.ones(len(y)), rows.arm])

    def linearise() -> None:
        mean = np.exp(eta)
        power = _likeliest_power(eta, (y - mean) ** 2, _VARIANCE_POWERS)
        root = np.sqrt(rows.weight * mean ** (2 - power))
        search.aim(root * (eta + y / mean - 1), root, root[:, None] * arms)

    def predict() -> np.ndarray:
        pairs = zip(search.terms, search.coefficients[2:], strict=True)
        terms = sum(product(term, np.full(len(y), c)) for term, c in pairs)
        return (arms @ search.coefficients[:2] + terms).clip(
            centre - _LOG_RANGE, centre + _LOG_RANGE
        )

    linearise()
    for _ in range(_RULES.most_terms):
        if not search.grow(1):  # one at a time, lest terms be spent on the link's own curvature
            break
        eta = predict()
        linearise()
        search.polish()
        eta = predict()
        linearise()
    found = search.result()
    if found is None:
        return None
    return LogLinear(found.fitted(), float(search.coefficients[0]), *np.quantile(predict(), [0, 1]))


def fit_precision(
    bins: Bins, rows: Rows, residuals: np.ndarray, threads: Threads
) -> LogLinear | None:
    """Return 1 / var(noise | x), scaled to a mean of 1; or None if the noise is even enough.

    Absolute residuals find its shape, as heavy tails disturb them less. Their squares then choose
    the power k in variance = shape^k, by Gaussian likelihood.
    """
    shape = fit_log_linear(bins, rows, np.abs(residuals), threads)
    if shape is None:
        return None
    logs = np.log(shape(rows.z))
    power = _likeliest_power(logs, residuals**2, _POWERS)
    most = -power * np.median(logs) - np.log(_LEAST_VARIANCE)
    precision = np.exp(np.minimum(-power * logs, most))
    mean = np.average(precision, weights=rows.weight)
    if mean * np.average(1 / precision, weights=rows.weight) < _LEAST_EFFICIENCY:
        return None
    model, (low, high) = shape.power(-power), np.log(np.quantile(precision, [0, 1]) / mean)
    return replace(model, intercept=model.intercept - np.log(mean), low=low, high=high)
