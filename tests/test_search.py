"""The search for terms, and the default on large studies."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import multivariate_normal

from benchmarks import worlds
from econml_krrcate import KRRCate
from econml_krrcate._default.outcome.terms import find_terms
from econml_krrcate._default.search.bins import Bins
from econml_krrcate._default.search.gaussian import Sample
from econml_krrcate._default.search.linked import Columns
from econml_krrcate._default.search.shapes import weigh_levels
from econml_krrcate._default.search.stepwise import Rules, Stepwise
from econml_krrcate._solver.threads import use_threads
from econml_krrcate.kernels._base import Context
from econml_krrcate.kernels._learned import Warp
from tests.studies import rms


def search(z, y, clusters=None, rivals=False):
    with use_threads(1) as threads:
        found = Stepwise(Bins.of(z, np.arange(z.shape[1])), clusters, Rules(20, 2.0), threads)
        found.aim(y, np.ones(len(y)), np.ones((len(y), 1)))
        if rivals:
            found.advance(8)
            found = found.or_with_regions().or_with_indices()
        for _ in range(3):
            found.advance()
    return found.result()


def test_sums_by_bin_match_numpy():
    rng = np.random.default_rng(0)
    z = np.column_stack([rng.lognormal(size=3000), rng.poisson(2, 3000), rng.random(3000) < 0.01])
    bins, (first, second) = Bins.of(z, np.arange(3)), rng.random((2, 3000))
    for j, edges in enumerate(bins.edges):
        codes = np.digitize(z[:, j], edges, right=True)
        expected = [np.bincount(codes, own, 64) for own in (first, second)]
        assert_allclose(bins.sums(first, second)[:, j], expected)
    assert len(bins.edges[2]) == 1


def test_effects_by_level_match_a_dense_gaussian_model():
    rng = np.random.default_rng(0)
    codes = np.arange(120) % 20
    y = rng.normal(size=20)[codes] + rng.normal(size=120)
    y -= y.mean()
    odds, shape = weigh_levels(0, codes, 20, y, np.ones(120))
    variance = shape.spread[0] ** 2  # a level with no rows keeps its prior's
    covariance = variance * np.equal.outer(codes, codes)
    mean = covariance @ np.linalg.solve(covariance + np.eye(120), y)
    assert_allclose(shape.values[codes + 1], mean, atol=1e-10)
    best = multivariate_normal(cov=covariance + np.eye(120)).logpdf(y)
    assert 0 < best - multivariate_normal(cov=np.eye(120)).logpdf(y) - odds < np.log(36)
    assert shape.occam == pytest.approx(np.linalg.slogdet(covariance + np.eye(120))[1] / 2)
    assert shape.freedom == pytest.approx(20)


@pytest.mark.parametrize(
    ("function", "columns"),
    [
        (lambda z: 0.5 * (z[:, 3] > 0.4) * (z[:, 8] < -0.2), {3, 8}),
        (lambda z: 0.15 * z[:, 2] * z[:, 17], {2, 17}),
        (lambda z: 0.2 * np.sign(z[:, 5] * z[:, 6]), {5, 6}),
        (lambda z: 0.3 * np.sin(2 * z[:, 0]) + 0.1 * z[:, 9], {0, 9}),
    ],
    ids=["rule", "product", "exclusive or", "curve and line"],
)
def test_it_finds_columns_cuts_and_pairs(function, columns):
    rng = np.random.default_rng(0)
    z, new = rng.normal(size=(2, 15_000, 20))
    found = search(z, function(z) + rng.normal(size=len(z)))
    assert set(found.columns) == columns
    error = found.fitted().features(new).sum(axis=1) - function(new)
    assert error.std() < 0.35 * function(new).std()


@pytest.mark.parametrize("noise", ["normal", "heavy and uneven", "clusters", "few clusters"])
def test_noise_alone_seldom_yields_a_term(noise):
    rng, found = np.random.default_rng(0), 0
    clusters = np.arange(2000) // (50 if "few" in noise else 20) if "clusters" in noise else None
    for _ in range(30):
        z, y = rng.normal(size=(2000, 8)), rng.normal(size=2000)
        if noise == "heavy and uneven":
            y = rng.standard_t(3, 2000) * np.exp(z[:, 0])
        if clusters is not None:
            z, y = z[clusters], y + rng.normal(size=100)[clusters]
        found += search(z, y, clusters) is not None
    assert found <= 3


@pytest.mark.parametrize(("rows", "is_found"), [(1, False), (12, True)])
def test_a_few_rows_vouch_for_each_other_and_one_does_not(rows, is_found):
    rng = np.random.default_rng(0)
    z, y = rng.normal(size=(3000, 4)), rng.normal(size=3000)
    y[np.argsort(z[:, 2])[-rows:]] += 20
    found = search(z, y)
    assert (found is not None) == is_found
    if is_found:
        assert (y - found(z)).std() == pytest.approx(1, abs=0.2)


def test_an_effect_is_not_read_off_a_region_that_has_one_arm():
    rng, n = np.random.default_rng(0), 3000
    z = rng.normal(size=(n, 3))
    inside = z[:, 0] > 1
    chance = np.where(inside, 1e-4, 0.5)
    excess, left = rng.binomial(1, chance) - chance, 0.5 * inside + rng.normal(size=n)
    with use_threads(1) as threads:
        bins = Bins.of(z, np.arange(3))
        baseline, effect = (Stepwise(bins, None, Rules(5, 0.5), threads) for _ in range(2))
        baseline.aim(inside + 0.01 * rng.normal(size=n), np.ones(n), np.ones((n, 1)))
        baseline.advance(1)
        region = [tuple(baseline.terms[0])]
        assert_allclose(region[0][0].at, inside, atol=0.02)
        for beside, count in ((None, 1), (baseline, 0)):
            effect.terms, effect.baseline = [], beside
            effect.aim(left, excess, np.ones((n, 1)))
            effect.offer(region)
            assert len(effect.terms) == count


def findings(z, y):
    ones, t = np.ones(len(y)), np.arange(len(y)) % 2.0
    warp = Warp.fit(Context.of_array(z, ones))
    with use_threads(1) as threads:
        columns = Columns(warp, Bins.of(z, warp.columns), {}, threads)
        return find_terms(Sample(z, y / y.std(), t, ones, None), ones / 2, columns, columns)


def test_the_level_and_the_noise_of_zero_inflated_amounts():
    rng, n = np.random.default_rng(0), 20_000
    z = rng.normal(size=(n, 5))
    mean = np.exp(0.6 * z[:, 0] - 0.3 * z[:, 1])
    y = mean * (rng.random(n) < 0.25) * rng.gamma(2, 2, n)
    fit = findings(z, y).fit
    assert rms(np.log(y.std() * fit.link.mean(fit.eta) / mean)) < 0.08
    assert np.log((fit.root / fit.slope * mean) ** 2).std() < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_score_that_flattens_at_both_ends_keeps_its_effects_covered(seed):
    rng, n = np.random.default_rng(seed), 2000
    X, T = rng.normal(size=(n, 4)), rng.integers(2, size=n)
    before, after = (expit(2 * X[:, 0] + X[:, 1] + a * (1 + X[:, 2])) for a in (0, 1))
    est = KRRCate().fit(rng.binomial(10, np.where(T, after, before)), T, X=X)
    (low, high), effect = est.effect_interval(X), 10 * (after - before)
    assert rms(est.effect(X) - effect) < 0.2 * effect.std()
    assert np.mean((low <= effect) & (effect <= high)) > 0.9


def test_uneven_noise_is_found_and_even_noise_is_left_alone():
    rng, n = np.random.default_rng(0), 10_000
    z, noise = rng.normal(size=(n, 5)), rng.normal(size=n)
    found = findings(z, z[:, 0] + np.exp(z[:, 1] / 2) * noise)
    assert not found.fit.link.bends
    assert found.precision(z).mean() == pytest.approx(1)
    assert (np.log(found.precision(z)) + z[:, 1]).std() < 0.2
    assert findings(z, z[:, 0] + noise).precision is None


@pytest.fixture(scope="module")
def large():
    """Three arms, weights and clusters; one effect is a pure interaction, and one a constant."""
    rng, n = np.random.default_rng(0), 9000
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcdw"))
    data["t"] = np.argmax(rng.gumbel(size=(n, 3)) + np.outer(np.abs(data.w), [0, 1, -0.5]), axis=1)
    data["g"], data["wt"] = rng.integers(3000, size=n), rng.uniform(0.5, 1.5, n)
    data["effect"] = 0.4 * data.a * data.c
    data["y"] = data.b + 0.4 * np.abs(data.w) + np.choose(data.t, [0, data.effect, 1])
    data["y"] += rng.normal(size=n) + 0.3 * rng.normal(size=3000)[data.g]
    return data


def fit(data, **params):
    columns = {
        "X": data[list("abcd")],
        "W": data[["w"]],
        "sample_weight": data.wt,
        "groups": data.g,
    }
    return KRRCate(**params).fit(data.y, data.t, **columns)


def test_a_large_study_in_memory_and_on_dask(large):
    est = fit(large, n_jobs=1)
    low, high = est.effect_interval(large, T1=1)
    assert rms(est.effect(large, T1=1) - large.effect) < 0.1
    assert np.mean((low < large.effect) & (large.effect < high)) > 0.9
    assert np.all(np.abs(est.ate_ - [0, 1]) < 2.5 * est.ate_stderr_)
    assert est.heterogeneity_pvalue_[1] < 1e-20 < 0.01 < est.heterogeneity_pvalue_[2]
    assert est.effect(large, T1=2).std() < est.ate_stderr_[2]
    restored = pickle.loads(pickle.dumps(est))
    assert_array_equal(restored.effect_interval(large, T1=1), (low, high))

    lazy = fit(dd.from_pandas(large, 3), n_jobs=2)
    assert_allclose(lazy.effect_interval(large, T1=1), (low, high), atol=1e-4)
    assert_allclose([lazy.ate_, lazy.ate_stderr_], [est.ate_, est.ate_stderr_], atol=1e-5)


def test_an_effect_that_is_a_share_of_a_rare_outcomes_chance():
    rng, n = np.random.default_rng(0), 25_000
    x, t = rng.normal(size=(n, 3)), rng.integers(2, size=n)
    base = expit(-3.5 + x[:, 0])
    est = KRRCate().fit(rng.random(n) < base * (1 + 0.5 * t), t, X=x)
    assert (
        est.selection_.groupby("kernel")["weight"].sum().idxmax() == "constant, through the logit"
    )
    assert rms(est.effect(x) - 0.5 * base) < 0.4 * rms(0.5 * base)


@pytest.mark.parametrize(("n", "size"), [(600, 1.0), (600, 5.0), (6000, 0.4)])
def test_effects_by_level_are_shrunk_and_their_intervals_cover(n, size):
    rng = np.random.default_rng(0)
    site, t = np.arange(n) // 2 % 60, np.arange(n) % 2
    X, effect = pd.DataFrame({"site": pd.Categorical(site)}), size * rng.normal(size=60)[site]
    y = rng.normal(size=60)[site] + t * effect + rng.normal(size=n)
    est = KRRCate().fit(y, t, X=X)
    means = pd.Series(y).groupby([t, site]).mean()
    low, high = est.effect_interval(X)
    # The best shrinkage of each level's difference of means, for one who knows the variances
    raw = (means[1] - means[0]).to_numpy()[site]
    best = raw.mean() + (raw - raw.mean()) * size**2 / (size**2 + 4 * 60 / n)
    assert rms(est.effect(X) - effect) < 1.2 * rms(best - effect)
    assert np.mean((low < effect) & (effect < high)) > 0.88
    assert np.mean(high - low) < 1.6 * 4 * rms(best - effect)
    assert est.heterogeneity_pvalue_ < 0.05


def test_levels_of_noise_alone_seldom_yield_a_term():
    rng, n, found = np.random.default_rng(0), 2000, 0
    for _ in range(30):
        z = np.column_stack([rng.normal(size=n), rng.integers(100, size=n)])
        with use_threads(1) as threads:
            own = Stepwise(Bins.of(z, np.arange(1)), None, Rules(5, 0.5), threads, {1: 100})
            own.aim(rng.normal(size=n), np.ones(n), np.ones((n, 1)))
            own.advance()
        found += bool(own.terms)
    assert found <= 3


def test_levels_of_a_few_rows_each_do_not_pass_for_an_effect():
    for draw in range(6):
        data = worlds.draw("sites-1800", draw)
        assert KRRCate().fit(data.Y, data.T, X=data.X, inference=None).effect(data.X).std() < 0.1


def test_curves_in_indices_of_correlated_columns():
    rng = np.random.default_rng(0)
    z, new = (
        rng.normal(size=(2, 15_000, 10)) + rng.normal(size=(2, 15_000, 1)) / 2
    ) * 2.0 ** np.arange(10)

    def function(z):
        x = z / 2.0 ** np.arange(10)
        return np.tanh(x[:, :4] @ [1, -1, 0.5, 0.5]) + np.abs(x[:, 3:6] @ [0.4, 0.4, -0.4])

    found = search(z, function(z) + rng.normal(size=len(z)), rivals=True)
    assert sorted(shape.columns for (shape,), _ in found.terms) == [[0, 1, 2, 3], [3, 4, 5]]
    assert (found.fitted().features(new).sum(axis=1) - function(new)).std() < 0.06


def test_a_faint_bend_along_a_plane():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1.7, 1.7, size=(15_000, 10))
    found = search(z, 0.2 * np.tanh(z[:, :5].sum(axis=1)) + rng.normal(size=len(z)), rivals=True)
    assert [shape.columns for (shape,), _ in found.terms] == [[0, 1, 2, 3, 4]]


def test_a_region_takes_the_place_of_its_margins():
    rng = np.random.default_rng(0)
    z, new = (rng.random((2, 15_000, 10)) < 0.5).astype(float)

    def function(z):
        return 0.25 * z[:, 1] * (1 - z[:, 4]) * z[:, 6]

    found = search(z, function(z) + rng.normal(size=len(z)), rivals=True)
    assert len(found.terms) == 1
    assert (found.fitted().features(new).sum(axis=1) - function(new)).std() < 0.02


def test_sums_and_products_of_single_columns_do_not_become_indices():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(15_000, 8))
    y = z[:, 0] * z[:, 1] + z[:, 2:5].sum(axis=1) + (z[:, 5] > 0) + rng.normal(size=len(z))
    assert search(z, y, rivals=True).fitted().indices is None


def test_an_effect_along_two_indices_under_confounding():
    data = worlds.draw("nwD-10000", 0)
    est = KRRCate(n_jobs=1).fit(data.Y, data.T, X=data.X)
    low, high = est.effect_interval(data.X_test)
    parts = est._fit.model.contrasts[0].adjustment.surface.parts
    (terms,) = [own.features for own in parts if own.by and hasattr(own.features, "indices")]
    assert len(terms.indices) == 2
    least_squares_error = np.sqrt(4 * len(terms.scales) / len(data.Y))
    assert rms(est.effect(data.X_test) - data.effect_test) < least_squares_error < 0.15
    assert np.mean((low < data.effect_test) & (data.effect_test < high)) > 0.9
    assert_array_equal(pickle.loads(pickle.dumps(est)).effect_interval(data.X_test), (low, high))

    table = dd.from_pandas(pd.DataFrame(data.X).add_prefix("x").assign(y=data.Y, t=data.T), 3)
    lazy = KRRCate(n_jobs=2).fit(table.y, table.t, X=table.drop(columns=["y", "t"]), inference=None)
    assert_allclose(lazy.effect(data.X_test), est.effect(data.X_test), atol=1e-4)
