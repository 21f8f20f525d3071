import numpy as np
import pytest
from econml.inference import BootstrapInference
from numpy.testing import assert_allclose

from econml_krrcate import KRRCate, OverlapWarning
from econml_krrcate._inference import priors as method
from econml_krrcate._inference.bands import BIAS_TAIL, Loadings, measure_spread
from econml_krrcate.datasets import load_lalonde
from econml_krrcate.kernels import RBF
from tests.studies import X_NAMES, fixed, make_study, make_three_arms


@pytest.fixture
def noise_only(monkeypatch):
    """Zero the priors, so that a standard error is the noise's alone."""
    bases = method.landmark_basis
    monkeypatch.setattr(
        method, "landmark_basis", lambda kernel, pool, *rest: bases(1e-20 * kernel, pool, *rest)
    )


@pytest.mark.parametrize("case", ["plain", "weighted", "clustered", "three arms"])
def test_the_variance_matches_redrawn_noise(case, noise_only):
    rng, n = np.random.default_rng(0), 240
    X, new = rng.uniform(-1, 1, (n, 1)), np.array([[-0.7], [0.0], [0.6]])
    T = rng.binomial(1 + (case == "three arms"), 0.5 + 0.2 * X[:, 0])
    groups = np.arange(n) // (3 if case == "clustered" else 1)
    extra = {
        "weighted": {"sample_weight": rng.uniform(500, 2000, n)},
        "clustered": {"groups": groups},
    }.get(case, {})
    arms = {"T0": 1, "T1": 2} if case == "three arms" else {}
    est = fixed(nuisance_kernel=RBF(1.5), contrast_kernels=RBF(2.0), truncation=None)

    def redraw(inference):
        noise = (1 + 0.6 * X[:, 0]) * rng.standard_normal(n)[groups]
        return est.fit(noise, T, X=X, inference=inference, **extra)

    draws, variances = [], []
    for _ in range(250):
        effects = redraw(None).effect(new, **arms)
        draws.append([*effects, effects.mean(), np.ravel(est.ate_)[0], np.ravel(est.att_)[0]])
    for _ in range(12):
        results = redraw("auto").effect_inference(new, **arms)
        averages = (
            results.population_summary().stderr_mean,
            np.ravel(est.ate_stderr_)[0],
            np.ravel(est.att_stderr_)[0],
        )
        variances.append(np.square([*results.stderr, *averages]))
    ratio = np.sqrt(np.mean(variances, axis=0)) / np.std(draws, axis=0)
    # The clusters' correction is the jackknife's, which errs wide by design.
    assert_allclose(ratio, 1.1 if case == "clustered" else 1, atol=0.17)


def test_the_bias_term_covers_an_oversmoothed_fit(study):
    est = fixed(penalties=1.0).fit(study.y, study.t, X=study[X_NAMES], W=study[["risk"]])
    low, high = est.effect_interval(study)
    assert est.effect(study).std() < 0.2 * study.effect.std()
    assert np.mean((low < study.effect) & (study.effect < high)) > 0.9


def test_intervals_band_and_mean(fitted, study):
    low, high = fitted.effect_interval(study)
    band_low, band_high = fitted.effect_interval(study, uniform=True)
    assert np.mean((low < study.effect) & (study.effect < high)) > 0.9
    assert np.all((band_low < study.effect) & (study.effect < band_high))
    (query,), _ = fitted._at(None, study)
    largest = query.spread(uniform=True).largest
    critical = np.quantile(largest, 0.95) / 1.959964
    assert 1.2 < critical < 2.1  # the Bonferroni band gives 2.0
    ratios = (band_high - band_low) / (high - low)  # between all noise and all bias
    assert np.all((critical < ratios) & (ratios < critical ** (1 + BIAS_TAIL / 2)))
    assert_allclose(fitted.effect_interval(study[:1], uniform=True), (low[:1], high[:1]), rtol=0.02)
    mean_low, mean_high = fitted.ate_interval(study)
    assert mean_low < study.effect.mean() < mean_high < mean_low + 0.6 * np.mean(high - low)


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_single_precision_does_not_move_the_band(scale):
    shared = scale * np.random.default_rng(1).standard_normal((50, 300))
    spread = measure_spread(
        lambda rows: Loadings(shared[rows], np.zeros(50)), 50, map, uniform=True
    )
    errors = shared @ np.random.default_rng(0).standard_normal((300, len(spread.largest)))
    assert_allclose(spread.largest, np.abs(errors / spread.rows[:, None]).max(axis=0), rtol=1e-5)


def test_averages_and_summary(fitted, study):
    truths = {
        "ate": study.effect.mean(),
        "att": study.effect[study.t == 1].mean(),
        "atc": study.effect[study.t == 0].mean(),
    }
    for name, truth in truths.items():
        assert (
            abs(getattr(fitted, f"{name}_") - truth) < 2 * getattr(fitted, f"{name}_stderr_") < 0.25
        )
    text = str(fitted.summary())
    assert fitted.heterogeneity_pvalue_ < 1e-6
    for part in (
        f"{fitted.ate_:.3f}".rstrip("0"),
        "Leading columns: age",
        "Structure selected",
        "Rank:",
        "does not vary",
        "extrapolated",
    ):
        assert part in text


def test_the_test_of_a_varying_effect_holds_its_level():
    pvalues = []
    for seed in range(40):
        data = make_study(200, seed)
        est = fixed().fit(
            data.y - data.t * (data.effect - 1), data.t, X=data[["age", "dose", "risk"]]
        )
        pvalues.append(est.heterogeneity_pvalue_)
    assert np.mean(np.less(pvalues, 0.05)) <= 0.1
    assert 0.35 < np.mean(pvalues) < 0.75


def test_no_inference(study):
    est = fixed().fit(study.y, study.t, X=study[X_NAMES], inference=None)
    assert "ATE" in str(est.summary())
    for ask in (lambda: est.effect_interval(study), lambda: est.ate_stderr_, lambda: est.overlap_):
        with pytest.raises(AttributeError, match="inference='auto'"):
            ask()


@pytest.mark.parametrize(
    "inference", ["bootstrap", BootstrapInference(40, bootstrap_type="normal")]
)
def test_the_bootstrap_agrees_with_the_closed_form(inference):
    data = make_study(200)
    closed, booted = (
        fixed().fit(data.y, data.t, X=data[["age", "risk"]], inference=own)
        for own in ("auto", inference)
    )
    assert booted.ate_stderr_ == pytest.approx(closed.ate_stderr_, rel=0.3)
    assert np.ptp(booted.ate_interval(data)) == pytest.approx(
        np.ptp(closed.ate_interval(data)), rel=0.3
    )
    low, high = booted.const_marginal_effect_interval(data)
    assert (
        np.mean(
            (low < booted.const_marginal_effect(data)) & (booted.const_marginal_effect(data) < high)
        )
        > 0.95
    )


def test_lalonde():
    data = load_lalonde()
    X = data.drop(columns=["treat", "re78"])
    est = KRRCate().fit(data.re78, data.treat, X=X)
    assert abs(est.att_ - 1794) < min(1000, 1.96 * est.att_stderr_)
    assert est.att_ - 1.96 * est.att_stderr_ > -8498
    assert est.ate(X[data.treat == 1]) > 0  # no warning for the treated rows either
    with pytest.warns(OverlapWarning, match="ATE.*extrapolation.*The ATT can") as caught:
        assert est.ate_ == est.ate_
    assert len(caught) == 1
    assert caught[0].filename == __file__
    with pytest.warns(OverlapWarning, match="over these rows"):
        est.const_marginal_ate(X[::20])
    balance = est.overlap_.balance
    assert_allclose(balance["before"], X.groupby(data.treat).mean().diff().iloc[1] / X.std(ddof=0))
    assert balance["att"].abs().max() < 0.05
    # The treated rows weigh equally, unless they also inform terms that the arms share.
    assert 180 < est.overlap_.effective_rows.loc["att", "treated"] <= 185
    separate = fixed(rank=50).fit(data.re78, data.treat, X=X)
    assert separate.overlap_.effective_rows.loc["att", "treated"] == pytest.approx(185)


def test_the_randomized_lalonde_sample_gives_no_warning():
    data = load_lalonde(controls="nsw")
    est = KRRCate().fit(data.re78, data.treat, X=data.drop(columns=["treat", "re78"]))
    assert_allclose([est.ate_, est.att_, est.atc_], 1794, atol=500)


def test_three_arms_are_each_as_accurate_as_their_own_fit():
    data = make_three_arms(900)
    est = KRRCate(categories=["none", "low", "high"]).fit(
        data.y, data.t, X=data[["x"]], W=data[["w"]]
    )
    truths = {"low": 1 + data.x, "high": -1 + 0.5 * data.x + data.w.mean()}
    assert est.const_marginal_effect(data).shape == (900, 2)
    for arm, truth in truths.items():
        error = est.effect(data, T0="none", T1=arm) - truth
        assert np.sqrt(np.mean(error**2)) < 0.15  # the two arms' own rows would put "high" 0.25 off
        assert abs(est.ate_[arm] - truth.mean()) < 2.5 * est.ate_stderr_[arm]
        assert f"ATE, {arm} vs none" in str(est.summary())
    treated = data[data.t == "high"]
    assert est.att_["high"] == pytest.approx((-1 + treated.w + 0.5 * treated.x).mean(), abs=0.15)
    assert_allclose(
        est.effect(data, T0="low", T1="high"), np.diff(est.const_marginal_effect(data))[:, 0]
    )

    both, pair = data[["x", "w"]], data.t != "high"
    joint = KRRCate(categories=["none", "low", "high"]).fit(data.y, data.t, X=both, inference=None)
    alone = KRRCate(categories=["none", "low"]).fit(
        data.y[pair], data.t[pair], X=both[pair], inference=None
    )
    errors = [np.std(own.effect(data, T1="low") - truths["low"]) for own in (joint, alone)]
    assert errors[0] < 1.2 * errors[1] + 0.01
