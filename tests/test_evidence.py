"""The Gaussian working model and the links, against dense formulas and scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from scipy.stats import multivariate_normal
from sklearn.linear_model import BayesianRidge, LogisticRegression, PoissonRegressor

from econml_krrcate import KRRCate
from econml_krrcate._default.effect.evidence import Structure, WorkingModel
from econml_krrcate._default.search.gaussian import Sample, Whitened, fit_amplitudes
from econml_krrcate._default.search.links import Linearised, Link
from econml_krrcate._default.search.smooth import features_of
from econml_krrcate._default.search.surface import Part, Points, Surface, curves_in, line_from
from econml_krrcate.kernels import Matern
from tests.studies import rms


@pytest.mark.parametrize("share", [0.0, 0.7], ids=["rows", "clusters"])
def test_the_evidence_and_the_posterior_match_a_dense_gaussian_model(share):
    rng, n, noise = np.random.default_rng(0), 50, 0.6
    z, t, y = rng.normal(size=(n, 2)), rng.normal(size=n), rng.normal(size=n)
    sample = Sample(z, y, t, np.ones(n), np.arange(n) // 5)
    (g, _), (h, _) = (features_of(Matern(2.5, 1.0, columns=[j]), z, 6) for j in (0, 1))
    by, amplitudes = line_from(0.3, t), np.array([0.1, 2.0])
    rows = Whitened(sample, Linearised(Link(), y, sample.weight), share)
    model = WorkingModel(rows, Surface(Link(), [Part(g, 1.5)], [np.zeros(6)]), noise)
    found = model.weigh(Structure("", [Part(None, 2.0, by)], Part(h, 1.0, by), 0.4), amplitudes)

    excess, same = (t - 0.3)[:, None], np.equal.outer(sample.clusters, sample.clusters)
    of_noise = noise * (np.eye(n) + share * same)
    null = of_noise + 1.5**2 * g(z) @ g(z).T
    wholes = [null + excess * (4 + a * h(z) @ h(z).T) * excess.T for a in amplitudes]
    odds = [multivariate_normal(cov=own).logpdf(y) for own in wholes]
    odds -= multivariate_normal(cov=null).logpdf(y) + 0.4 + np.log(2)
    assert_allclose(found.log_odds, odds)
    means = [(own - of_noise) @ np.linalg.solve(own, y) for own in wholes]
    assert_allclose(model.surface([found]).mean(Points(z), t), softmax(odds) @ means, atol=1e-9)

    tangent = np.empty((n, 13))
    model.surface([found]).tangent(Points(z), t, tangent)
    precision = tangent.T @ np.linalg.solve(of_noise, tangent) + np.eye(13)
    assert_allclose(model.covariance([found]), np.linalg.inv(precision), atol=1e-9)


def test_amplitudes_match_scikit_learns_bayesian_ridge():
    rng = np.random.default_rng(0)
    F = rng.normal(size=(400, 60))
    y = F @ rng.normal(0, 0.1, 60) + 0.5 * rng.normal(size=400)
    amplitudes, _, noise = fit_amplitudes(F.T @ F, y @ F, y @ y, 400, [slice(0, 60)])
    peer = BayesianRidge(fit_intercept=False).fit(F, y)
    assert_allclose([amplitudes[0], noise], [1 / peer.lambda_, 1 / peer.alpha_], rtol=0.04)


@pytest.mark.parametrize("kind", ["logit", "log"])
def test_linearised_least_squares_ends_at_the_generalised_linear_model(kind):
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=(500, 2)), rng.uniform(0.5, 2, 500)
    if kind == "logit":
        y, peer = rng.binomial(1, expit(x[:, 0] - 1)), LogisticRegression(C=1e12, tol=1e-10)
    else:
        y, peer = rng.poisson(np.exp(x[:, 0] / 2)), PoissonRegressor(alpha=0, tol=1e-10)
    fit, design = (
        Linearised(Link.bounded(3 - 2.0 * y, weight), 3 - 2.0 * y, weight),
        np.c_[x, 1 + 0 * y],
    )
    for _ in range(8):
        fit.move(design @ np.linalg.lstsq(fit.root[:, None] * design, fit.root * fit.target)[0])
    peer.fit(x, y, sample_weight=weight)
    expected = peer.predict_proba(x)[:, 1] if kind == "logit" else peer.predict(x)
    assert fit.link.kind == kind
    assert_allclose(fit.link.mean(fit.eta), 3 - 2 * expected, atol=1e-5)


def test_a_link_is_kept_for_its_evidence_wherever_the_outcome_lies():
    rng, n = np.random.default_rng(0), 1500
    x, t = rng.normal(size=(n, 4)), rng.integers(2, size=n)
    base = np.exp(0.6 * x[:, 0] + 0.4 * x[:, 1])
    counts, plain = rng.poisson(base * (1 + 0.6 * t)), x[:, 0] + t * x[:, 1] + rng.normal(size=n)
    for y, effect, is_linked in ((counts, 0.6 * base, True), (plain, x[:, 1], False)):
        est, moved = (KRRCate().fit(own, t, X=x, inference=None) for own in (y, 20 - y))
        assert est.selection_["kernel"].str.contains("through the log").any() == is_linked
        assert rms(est.effect(x) - effect) < 0.2 * rms(effect)
        assert_allclose(moved.effect(x), -est.effect(x), atol=1e-4)


def test_an_effect_that_undoes_the_baseline():
    """Few are treated, and their outcome is flat where the controls' bends."""
    rng, n = np.random.default_rng(0), 1000
    x, t = rng.normal(size=(n, 6)), np.arange(n) < 60
    base = 2 * np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + np.abs(x[:, 3])
    est = KRRCate().fit(base * ~t + rng.normal(size=n), t, X=x, inference=None)
    assert rms(est.effect(x) + base) < 0.25 * base.std()


def test_more_columns_than_the_kernels_see():
    rng, n = np.random.default_rng(0), 400
    x, t = rng.normal(size=(n, 350)), rng.integers(2, size=n)
    effect = 1 + 2 * x[:, 349]
    est = KRRCate().fit(x[:, 0] + (t - 0.5) * effect + rng.normal(size=n), t, X=x)
    assert rms(est.effect(x) - effect) < 0.35


@pytest.mark.parametrize("count", [1, 3])
def test_both_arms_at_once_match_each_arm_alone(count):
    rng = np.random.default_rng(0)
    knots = np.linspace(-2, 2, 5)
    of_x, by = (curves_in(0, knots, rng.normal(size=(5, k))) for k in (2, count))
    parts = [Part(of_x, 0.5), Part(of_x, 2.0, by), Part(None, 1.5, by, True)]
    surface = Surface(Link(), parts, [rng.normal(size=part.size) for part in parts])
    points = Points(rng.normal(size=(20, 1)))
    for additive in (False, True):
        alone = [surface.total(points, np.full(20, t), additive) for t in (0.0, 1.0)]
        assert_allclose(surface.in_arms(points, additive), alone)
