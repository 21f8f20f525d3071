"""Skewed doses, and instruments that are uneven or weak."""

import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

from econml_krrcate import DataWarning, KRRDose, KRRLate, OverlapWarning, plot
from econml_krrcate._inference.ratio import Ratio
from econml_krrcate._kinds.dose.default.curves import local_spread
from tests.doses import COLUMNS, response, shop
from tests.offers import arguments, fit_fixed, make_offers


@pytest.fixture(scope="module")
def amounts():
    rng, n = np.random.default_rng(10), 1200
    x, t = rng.normal(size=(n, 1)), np.exp(10 + rng.normal(size=n))
    return KRRDose().fit(np.log(t) + x[:, 0] + 0.2 * rng.normal(size=n), t, X=x), x


def test_the_local_spread_is_the_slope_of_the_quantiles():
    scores, at = norm.ppf((np.arange(20_000) + 0.5) / 20_000), np.array([-1.0, 0.0, 2.0])
    assert_allclose(local_spread(3 * scores, np.ones(20_000), at), 3, rtol=1e-3)
    skewed = local_spread(np.exp(scores), np.ones(20_000), np.exp(at))
    assert_allclose(skewed, np.exp(at) - np.exp(at - 1), rtol=1e-3)


def test_derivatives_of_a_skewed_dose(amounts):
    est, x = amounts
    doses = np.exp(10 + np.array([-1.2, 0, 1]))
    assert_allclose([dose * est.marginal_ate(dose, x) for dose in doses], 1, atol=0.25)


def test_a_dose_far_below_all_of_a_skewed_one_warns(amounts):
    est, x = amounts
    with pytest.warns(OverlapWarning, match="compares T1=1 with T0=0"):
        est.effect(x[:3])
    est.effect(x[:3], T0=np.exp(8), T1=np.exp(12))


@pytest.mark.filterwarnings("ignore:X and W all but determine")
def test_each_product_is_recommended_a_price_that_it_had():
    rng, listed = np.random.default_rng(10), np.array([2, 8, 30, 100.0])
    k = rng.integers(4, size=800)
    price = listed[k] * rng.uniform(0.8, 1.2, 800)
    sales = 100 * (price / listed[k]) ** -1.5 + 5 * rng.normal(size=800)
    products = pd.DataFrame({"product": list("abcd")})
    est = KRRDose().fit(sales, price, X=products.iloc[k].reset_index(drop=True))
    assert_allclose(est.recommend(products) / listed, 1, atol=0.25)


def test_outcomes_at_a_dose_follow_x_and_w():
    data = shop(600)
    est = KRRDose().fit(data["sales"], data["price"], X=data[COLUMNS[1:]], W=data[["income"]])
    baseline = 10 + 2 * data["income"] + (data["region"] == "west")
    for dose in (22, data["price"]):
        errors = est.predict_outcomes(data, data, T=dose) - baseline - response(data, dose)
        assert np.sqrt(np.mean(errors**2)) < 0.2
    with pytest.raises(ValueError, match="one for each of the 600 rows"):
        est.predict_outcomes(data, data, T=[18, 22])
    with pytest.warns(OverlapWarning, match="extrapolated"):
        est.predict_outcomes(data, data, T=90)


def test_an_older_dose_says_refit_for_its_outcomes():
    saved = (Path(__file__).parent / "fixtures" / "format_3_others.pickle").read_bytes()
    _, (est, rows) = pickle.loads(saved)
    with pytest.raises(AttributeError, match="refit"):
        est.predict_outcomes(rows, T=20)


def test_a_low_uptake_that_is_well_measured_is_not_drawn_to_the_average():
    rng, n = np.random.default_rng(10), 12_000
    keen, z = rng.integers(2, size=(2, n))
    t = z * (rng.random(n) < np.where(keen, 0.8, 0.08))
    est = KRRLate().fit(np.where(keen, 1, 4) * t + 0.3 * rng.normal(size=n), t, Z=z, X=keen)
    (low, high), effects = est.effect_interval([[0]]), est.effect([[0], [1]])
    assert_allclose(effects, [4, 1], atol=0.6)
    assert low < 4 < high


def test_truncation_is_of_the_treatments_effects():
    data = make_offers(300).assign(t=lambda d: 10 * d.t)  # one unit's effect is 0.2 + age / 10
    free, held = (fit_fixed(data, {"truncation": k}).effect(data) for k in (None, 0.25))
    assert_allclose(held, free.clip(-0.25, 0.25), atol=1e-6)


@pytest.mark.parametrize("offered", [1, 0])
def test_the_effect_on_the_treated_follows_the_offers_chance(offered):
    rng, n = np.random.default_rng(10), 1500
    x, keen = rng.normal(size=(2, n))
    z = rng.binomial(1, expit(x - 0.5))
    t = z * (keen > -0.5)
    data = pd.DataFrame({"x": x, "z": z if offered else 1 - z, "t": t})
    data["y"] = (2 + 2 * x) * t + keen + x + rng.normal(size=n)
    model = CausalModel(data, "t", "y", common_causes=["x"], instruments=["z"])
    estimate = model.estimate_effect(model.identify_effect(), "iv.krrcate", target_units="att")
    est, truth = estimate.estimator.estimator, 2 + 2 * x[t == 1].mean()
    assert estimate.value == pytest.approx(est.att_) and abs(est.att_ - truth) < 3 * est.att_stderr_
    assert est.att_ - est.late_ > 0.6 > 3 * est.att_stderr_
    assert_allclose(estimate.get_confidence_intervals(), est.att_interval())
    table = estimate.estimator.analyze().average(data.x > 0, target="att")
    assert table["share"] @ table["point_estimate"] == pytest.approx(est.att_)


def test_there_is_no_effect_on_the_treated_if_some_took_it_unoffered():
    with pytest.raises(AttributeError, match="without the offer"):
        _ = fit_fixed(make_offers(200)).att_


def test_the_gap_between_two_rays_is_what_the_test_rejects():
    ratio = Ratio(1.0, 5.0, 0.5, 1.0, 1.0, 0.3)
    low, high = ratio.gap(0.05)
    assert_allclose([ratio.pvalue(low), ratio.pvalue(high)], 0.05)
    assert ratio.pvalue((low + high) / 2) < 0.05 < min(ratio.pvalue(-1e6), ratio.pvalue(1e6))
    assert np.isnan(Ratio(1.0, 0.5, 0.5, 1.0, 1.0, 0.3).gap(0.05)).all()


@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_two_rays_are_said_tabled_and_drawn():
    rng, n = np.random.default_rng(0), 400
    z, unseen = np.arange(n) % 2, np.repeat(rng.normal(size=n // 2), 2)
    t = 0.05 * z + unseen
    y = 20 * t - 20 * unseen + 0.5 * rng.normal(size=n)
    est = KRRLate().fit(y, t, Z=z)
    row = (analysis := est.analyze(y, t, Z=z)).average().iloc[0]
    assert row["ci_lower"] == -np.inf and row["gap_lower"] < 0 < row["gap_upper"] < 20
    assert f"two rays: the data allow any effect up to {row['gap_lower']:.4g}" in str(est.summary())
    ax = plot.groups(analysis, None)
    (left, gap), (_, right) = (own.get_segments()[0][:, 0] for own in ax.collections)
    assert (left, right) == ax.get_xlim() and gap == pytest.approx(row["gap_lower"])


def test_an_allowance_for_confounding_does_not_weaken_an_instrument():
    for seed in range(20, 23):
        rng = np.random.default_rng(seed)
        X, hidden = rng.normal(size=(80, 2)), rng.normal(size=80)
        z = rng.binomial(1, expit(0.5 * X[:, 0]))
        t = 2 * z + hidden + X[:, 0] + 0.5 * rng.normal(size=80)
        assert np.isfinite(KRRLate().fit(t + hidden, t, Z=z, X=X).late_interval()).all()


def instrument_of(more_edges):
    data = make_offers(300).assign(other=lambda d: d.index % 2)[["age", "other", "z", "t", "y"]]
    edges = [("z", "t"), ("t", "y"), ("u", "t"), ("u", "y"), ("age", "y"), *more_edges]
    model = CausalModel(data, "t", "y", graph=nx.DiGraph(edges))
    estimate = model.estimate_effect(model.identify_effect(), "iv.krrcate")
    return estimate.estimator.estimating_instrument_names


def test_dowhy_takes_no_hidden_cause_for_an_instrument_and_says_if_it_had_a_choice():
    assert instrument_of([("whim", "t")]) == ["z"]
    with pytest.warns(DataWarning, match=r"instruments \['other', 'z'\].*iv_instrument_name"):
        assert instrument_of([("age", "other"), ("other", "t")]) == ["z"]


def test_a_number_with_rare_values_is_told_how_to_be_a_dose():
    data = make_offers(200).assign(t=lambda d: (d.index % 5) + 9 * (d.index == 0))
    model = CausalModel(data[["age", "t", "y"]], "t", "y", common_causes=["age"])
    with pytest.raises(ValueError, match="'discrete_treatment': False"):
        model.estimate_effect(model.identify_effect(), "backdoor.krrcate")


def test_a_subset_of_a_weak_study_warns_in_every_question():
    data = make_offers(600)
    analysis = fit_fixed(data).analyze(**arguments(data))
    with pytest.warns(DataWarning, match="instrument is weak"):
        analysis.ranking("risk", subset=data.age < -1.3)
