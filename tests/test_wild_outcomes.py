"""No link, structure or warning is decided by a few rows, or by a first look."""

import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks import published
from econml_krrcate import DataWarning, KRRCate
from econml_krrcate._default.search.gaussian import robust_variance
from econml_krrcate._default.search.stepwise import is_clear
from tests.studies import rms
from tests.test_search import findings

pytestmark = pytest.mark.filterwarnings("ignore::econml_krrcate.DataWarning")


def test_the_robust_variance_matches_refits_without_each_row():
    rng = np.random.default_rng(0)
    d, r = rng.normal(size=(2, 12))
    d /= np.linalg.norm(d)
    slopes = [np.delete(d * r, k).sum() / np.delete(d * d, k).sum() for k in range(12)]
    assert robust_variance(d * r, d * d) == pytest.approx(((d * (r - d * slopes)) ** 2).sum())


def test_no_one_row_or_cluster_makes_a_gain_clear():
    even, lone = np.full(100, 0.5), np.append(np.zeros(99), 1e6)
    assert is_clear(even, 0.0, None)
    assert not is_clear(even, 45.0, None)
    assert not is_clear(even, 0.0, np.arange(100) // 50)
    assert not is_clear(lone, 0.0, None)


def test_wild_rows_do_not_hide_that_the_noise_is_uneven():
    rng = np.random.default_rng(0)
    for _ in range(8):
        z = rng.normal(size=(400, 8))
        z[:, 0] = np.exp(0.7 * z[:, 0])
        precision = findings(z, z[:, 0] + z[:, 0] ** 2 * rng.standard_t(3, 400)).precision
        assert precision
        assert np.corrcoef(np.log(precision(z)), np.log(z[:, 0]))[0, 1] < -0.7


@pytest.mark.parametrize("noise", ["uneven", "gross errors"])
def test_wild_rows_do_not_make_an_effect(noise):
    rng, sizes = np.random.default_rng(0), []
    for _ in range(12):
        X, t = rng.normal(size=(400, 6)), (rng.random(400) < 0.25) * 1
        X[:, 0] = np.exp(0.7 * X[:, 0])
        if noise == "uneven":
            errors = X[:, 0] ** 2 * rng.standard_t(3, 400)
        else:
            errors = rng.standard_t(1.5, 400)
        est = KRRCate().fit(X[:, 0] + errors, t, X=X)
        sizes.append(rms(est.effect(X)) / est.ate_stderr_)
        assert est.heterogeneity_pvalue_ > 1e-4
    assert max(sizes) < 3


def test_many_small_slopes_do_not_pass_for_noise_that_grows():
    rng, bends = np.random.default_rng(0), 0
    for _ in range(6):
        z = rng.normal(size=(700, 16))
        arm, index = np.arange(700) % 2, 0.15 * z.sum(axis=1)
        y = np.where(arm, 4 + index, 3 * np.exp(index)) + 0.5 * rng.normal(size=700)
        bends += findings(z, y).fit.link.bends
    assert bends <= 1


@pytest.mark.parametrize(("kind", "powers"), [("counts", [1.0]), ("amounts", [1.5, 2.0])])
def test_the_log_is_chosen_at_the_outcomes_own_variance(kind, powers):
    rng = np.random.default_rng(0)
    for _ in range(3):
        z = rng.normal(size=(2000, 5))
        mean = np.exp(0.6 * z[:, 0] - 0.4 * z[:, 1])
        y = rng.poisson(mean) if kind == "counts" else mean * rng.gamma(2, 0.5, 2000)
        link = findings(z, y).fit.link
        assert link.kind == "log"
        assert link.power in powers


def test_an_event_has_no_model_of_the_noise():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2000, 4))
    assert findings(z, 1.0 * (rng.logistic(size=2000) < 2 * z[:, 0] - 3)).precision is None


def test_the_noise_shows_where_an_offer_has_its_effect():
    errors = []
    for draw in range(1, 32, 8):
        X, Z, _, Y, new, effect = published.athey_iv(draw)
        est = KRRCate().fit(Y, Z, X=X, inference=None)
        errors.append(rms(est.effect(new) - effect / 2) / (effect / 2).std())
    assert np.mean(errors) < 0.7


def test_true_chances_are_not_contradicted_by_a_site_without_a_rare_arm():
    rng, n = np.random.default_rng(0), 1500
    site, chance = np.arange(n) % 30, rng.uniform(0.03, 0.07, n)
    t = rng.binomial(1, chance)
    assert not np.bincount(site, t).all()
    W = pd.DataFrame({"site": pd.Categorical(site)})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The data contradict", DataWarning)
        KRRCate().fit(rng.normal(size=n), t, W=W, propensity=chance, inference=None)
