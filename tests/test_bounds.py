"""Bounds under a hidden confounder, against plain formulas for an experiment."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from econml_krrcate import KRRCate
from econml_krrcate.kernels import Constant
from tests.studies import fixed
from tests.test_analysis import analyzed


def plain_bounds(y, t, weight, factor):
    """From the means and variances of the arms 0 and 1."""
    sizes = np.bincount(t, weight)[:2]
    means = np.bincount(t, weight * y)[:2] / sizes
    noise = (weight[t < 2] @ (y[t < 2] - means[t[t < 2]]) ** 2) * (1 / sizes).sum()
    return means[1] - means[0] + np.array([-1, 1]) * factor * np.sqrt(noise)


@pytest.mark.parametrize(("arms", "size"), [(2, 1), (4, 1), (2, 4)])
def test_bounds_and_their_noise_are_those_of_a_bootstrap(arms, size):
    rng, cluster = np.random.default_rng(0), np.arange(4000) // size
    t = rng.choice(arms, 4000, p=[0.8, 0.2] if arms == 2 else None)[cluster]
    y = t + (1 + t) * np.exp(
        0.5 * rng.standard_normal(4000)[cluster] + 0.2 * rng.standard_normal(4000)
    )
    est = fixed(nuisance_kernel=Constant(), contrast_kernels=Constant(), nuisance_penalty=1e-8)
    row = analyzed(est, {"Y": y, "T": t, "groups": cluster}).sensitivity(0.6, 0.6).iloc[0]
    bounds, ends = row[["bound_lower", "bound_upper"]], row[["ci_lower", "ci_upper"]]
    factor = 0.6 / np.sqrt(0.4)
    assert_allclose(bounds, plain_bounds(y, t, np.ones(4000), factor), rtol=0.01, atol=0.01)
    draws = [plain_bounds(y, t, rng.exponential(size=4000)[cluster], factor) for _ in range(1000)]
    assert_allclose(np.abs(ends.to_numpy() - bounds) / 1.96, np.std(draws, axis=0), rtol=0.1)
    assert_allclose(est.sensitivity_interval(0.05, 0.6, 0.6, T=1), ends, atol=0.005)
    strength = est.robustness_value(T=1)
    assert est.sensitivity_interval(0.05, strength, strength, T=1)[0] == pytest.approx(0, abs=1e-9)


def test_a_strong_benchmark_has_its_gain_over_the_weights_without_it():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal(1500), rng.choice([-1, 1], 1500)])
    t = rng.binomial(1, expit(1.3 * X[:, 1]))
    rows = {"Y": X @ [1, 0.4] + t + rng.standard_normal(1500), "T": t, "X": X}
    e = np.where(X[:, 1] > 0, t[X[:, 1] > 0].mean(), t[X[:, 1] < 0].mean())
    c_t = analyzed(KRRCate(), rows).sensitivity(benchmark="X1")["c_t"].iloc[0]
    assert c_t == pytest.approx(np.mean(t.var() / (e * (1 - e))) - 1, rel=0.15)


@pytest.mark.parametrize("labels", [["a", "b"], [False, True], [0, 1, 2]])
def test_an_arm_in_place_of_the_null_is_refused(labels):
    t = np.resize(labels, 90)
    est = fixed().fit(np.random.default_rng(0).standard_normal(90), t)
    for method in (est.robustness_value, est.sensitivity_summary):
        with pytest.raises(ValueError, match="T="):
            method(labels[1])
