"""KRRDose as a user meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from econml.score import RScorer
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

from econml_krrcate import KRRCate, KRRDose, OverlapWarning, kernels, plot
from tests.doses import COLUMNS, response, shop

DATA = shop()
X, T, Y = DATA[COLUMNS], DATA["price"], DATA["sales"]
MOVE = {"T0": 17, "T1": 23}
TRUTH = response(X, 23) - response(X, 17)


@pytest.fixture(scope="module")
def est():
    return KRRDose().fit(Y, T, X=X)


def within(table, truth, errors=3):
    return (np.abs(table["point_estimate"] - truth) < errors * table["stderr"]).all()


def test_rows_and_the_population_follow_the_truth(est):
    assert np.sqrt(np.mean((est.effect(X, **MOVE) - TRUTH) ** 2)) < 0.15
    low, high = est.effect_interval(X, **MOVE)
    assert np.mean((low < TRUTH) & (high > TRUTH)) > 0.9 and np.mean(high - low) < 0.8
    curve = est.dose_response([17, 20, 23])
    assert within(curve, [10 + 1 / 3 + response(X, dose).mean() for dose in curve.index])
    assert within(est.dose_response(23, baseline=17), TRUTH.mean())
    band = est.dose_response([17, 20, 23], uniform=True)
    assert (band["ci_upper"] > curve["ci_upper"]).all()
    assert est.linearity_pvalue_ < 0.01 and est.heterogeneity_pvalue_ < 0.01
    assert est.feature_importances_.argmax() == 1
    assert "one unit of price" in str(est.summary())


def test_derivatives_and_best_lines(est):
    slope = (response(X, 21.01) - response(X, 20.99)) / 0.02
    assert np.abs(est.marginal_effect(21, X) - slope).mean() < 0.05
    draws = np.random.default_rng(0).normal(size=(2000, 1))
    at = response(X, 20 + 1.5 * X["income"].to_numpy() + 4 * draws)
    best = ((draws - draws.mean()) * at).mean(axis=0) / draws.var() / 4
    assert np.abs(est.const_marginal_effect(X) - best).mean() < 0.025
    assert abs(est.slope_ - best.mean()) < 3 * est.slope_stderr_


@pytest.mark.parametrize("stem", ["effect", "marginal_effect", "const_marginal_effect"])
def test_intervals_agree_with_inference(est, stem):
    args = (21,) * (stem == "marginal_effect") + (X[:30],)
    options = MOVE if stem == "effect" else {}
    results = getattr(est, f"{stem}_inference")(*args, **options)
    np.testing.assert_allclose(
        results.conf_int(), getattr(est, f"{stem}_interval")(*args, **options)
    )
    mean = getattr(est, stem.replace("effect", "ate") + "_interval")(*args, **options)
    np.testing.assert_allclose(results.population_summary().conf_int_mean(), mean)


def test_units_change_nothing_but_units(est):
    other = KRRDose().fit(1e3 * Y, 1e-4 * T + 5, X=X)
    moved = {key: 1e-4 * dose + 5 for key, dose in MOVE.items()}
    np.testing.assert_allclose(other.effect(X, **moved), 1e3 * est.effect(X, **MOVE), rtol=1e-3)
    assert other.slope_ == pytest.approx(1e7 * est.slope_, rel=1e-3)


def test_extrapolation_warns_and_is_wide(est):
    with pytest.warns(OverlapWarning, match="compares T1=1 with T0=0"):
        far = est.effect_inference(X[:5]).stderr
    assert (far > 2 * est.effect_inference(X[:5], T0=20, T1=21).stderr).all()
    with pytest.warns(OverlapWarning, match="extrapolated"):
        table = est.dose_response([20, 60])
    assert table["extrapolated"].tolist() == pytest.approx([0, 1])
    assert table["stderr"].iloc[1] > 20 * table["stderr"].iloc[0]
    with pytest.warns(OverlapWarning, match="rows like them"):
        est.effect(X[X["income"] < -1.5], T0=20, T1=32)


def test_a_dose_that_the_columns_determine_warns():
    with pytest.warns(OverlapWarning, match="all but determine"):
        KRRDose().fit(Y, X["income"] + 0.01 * T, X=X)


@pytest.mark.parametrize(
    ("dose", "message"),
    [
        (X["region"], "pd.to_numeric"),
        (0 * T + 3, "3 in every row"),
        (7 * (T > 20), "two values.*KRRCate"),
        (DATA[["price", "income"]], "one dose"),
        (T.where(T > 12), "missing"),
        (2 * X["income"], "copy of the treatment"),
    ],
)
def test_bad_doses_are_refused_and_an_earlier_fit_stays(est, dose, message):
    before = est.slope_
    with pytest.raises(ValueError, match=message):
        est.fit(Y, dose, X=X)
    assert est.slope_ == before


def test_krrcate_names_krrdose():
    with pytest.raises(ValueError, match="KRRDose"):
        KRRCate().fit(Y, T, X=X)


def test_recommendations_weigh_the_cost_and_stay_within_reach(est):
    # The gain falls by (1 + loyal / 2) sech^2((t - 20) / 6) / 3 a unit; it equals the cost here.
    best = 20 + 6 * np.arccosh(np.sqrt((1 + 0.5 * X["loyal"]) / 3 / 0.25))
    found = est.recommend(X, cost=0.25, doses=np.arange(20, 30, 0.5), higher_is_better=False)
    assert np.abs(found - best).mean() < 1.2
    assert (est.recommend(X, doses=[-50, 18, 22]) == 18).all()
    with pytest.warns(OverlapWarning, match="NaN"):
        assert np.isnan(est.recommend(X[:3], doses=[90])).all()


def test_analysis(est):
    analysis = est.analyze(Y, T, X=X)
    whole, by = analysis.average(), analysis.average(by="loyal")
    assert whole["point_estimate"].iloc[0] == pytest.approx(est.slope_, rel=1e-6)
    assert within(by, est.slope_ / 1.25 * np.array([1, 1.5]))
    gap = by["point_estimate"].diff().iloc[1]
    assert analysis.differences("loyal")["point_estimate"].iloc[0] == pytest.approx(gap)
    assert analysis.projection("loyal")["point_estimate"].iloc[1] == pytest.approx(gap, rel=1e-3)
    pd.testing.assert_frame_equal(analysis.dose_response([18, 22]), est.dose_response([18, 22]))
    curves = analysis.dose_response([23], by="loyal", baseline=17)
    assert within(curves, [TRUTH.max(), TRUTH.min()])
    assert within(analysis.dose_response([23], subset=X["loyal"] == 1, baseline=17), TRUTH.min())
    with pytest.raises(ValueError, match="made from it"):
        analysis.average(by=T > 20)


def test_a_bound_at_the_hidden_columns_strength_reaches_the_full_estimate():
    rng = np.random.default_rng(0)
    x, hidden, a, b = rng.normal(size=(4, 1500))
    t = x + 0.5 * hidden + a
    y = t + x + 0.5 * hidden + b
    analysis = KRRDose().fit(y, t, W=x).analyze(y, t, W=x)
    bound = analysis.sensitivity(c_y=0.2 / 1.2, c_t=0.2)["bound_lower"].iloc[0]
    both = pd.DataFrame({"x": x, "hidden": hidden})
    full = KRRDose().fit(y, t, W=both)
    assert bound == pytest.approx(full.slope_, abs=0.04)
    found = full.analyze(y, t, W=both).sensitivity(benchmark="hidden")
    assert found[["c_y", "c_t"]].iloc[0].tolist() == pytest.approx([0.2, 0.25], abs=0.07)


def test_untidy_columns_events_weights_and_clusters():
    rng, n = np.random.default_rng(4), 1500
    site, age = rng.integers(60, size=n), rng.normal(size=n)
    hours = np.round(np.maximum(rng.normal(2 + 0.5 * age + rng.normal(size=60)[site] / 2, 3), 0))
    passed = np.where(rng.random(n) < 0.3 + 0.04 * hours.clip(max=12), "yes", "no")
    table = pd.DataFrame(
        {"age": np.where(rng.random(n) < 0.1, np.nan, age), "site": [f"s{k}" for k in site]}
    )
    est = KRRDose(discrete_outcome=True, positive_class="yes", allow_missing=True)
    given = {"X": table, "sample_weight": rng.uniform(1, 2, n), "groups": site}
    est.fit(passed, hours, **given)
    assert abs(est.slope_ - 0.04) < 3 * est.slope_stderr_ < 0.03
    assert within(est.dose_response([0, 4]), [0.3, 0.46])
    assert within(est.analyze(passed, hours, **given).average(by=age > 0), 0.04)


def test_w_that_confounds_and_changes_the_slope_is_averaged_over():
    rng = np.random.default_rng(5)
    x, w, a, b = rng.normal(size=(4, 2000))
    t = 0.7 * w + a
    y = w + t * (1 + w + 0.5 * x) + b
    est = KRRDose().fit(y, t, X=x, W=w)
    assert within(est.dose_response([-1, 1], baseline=0), [-1, 1])
    np.testing.assert_allclose(est.effect([[-1], [1]], T0=0, T1=1), [0.5, 1.5], atol=0.15)


def test_with_no_columns_effects_are_the_populations():
    est = KRRDose().fit(Y, T, W=X)
    gap = est.dose_response([23], baseline=17).iloc[0]
    assert est.effect(**MOVE) == pytest.approx(gap["point_estimate"])
    assert est.effect_inference(**MOVE).stderr == pytest.approx(gap["stderr"])
    assert est.const_marginal_effect() == pytest.approx(est.slope_)
    assert np.isnan(est.heterogeneity_pvalue_)
    assert KRRDose().fit(Y, T).slope_ > est.slope_ + 0.1  # income confounds


@pytest.mark.parametrize(
    "params",
    [
        {"selection": "rotate"},
        {"selection": "single"},
        {"contrast_kernels": [kernels.Linear(), kernels.Constant()]},
        {"nuisance_kernel": kernels.Linear(), "nuisance_penalty": 1e-4},
        {"nuisance_kernel": kernels.Matern(), "rank": 40},
    ],
)
def test_other_settings(params):
    est = KRRDose(**params).fit(Y, T, X=X)
    assert np.sqrt(np.mean((est.effect(X, **MOVE) - TRUTH) ** 2)) < 0.4


def test_a_saved_model_answers_alike(est):
    saved = pickle.dumps(est)
    assert b"_dose" not in saved.replace(b"dose_", b"")
    again = pickle.loads(saved)
    np.testing.assert_allclose(again.effect_interval(X, **MOVE), est.effect_interval(X, **MOVE))
    pd.testing.assert_frame_equal(
        again.analyze(Y, T, X=X).average(), est.analyze(Y, T, X=X).average()
    )


def test_dask_gives_the_answer_in_memory(est):
    dd, dask = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask")
    lazy = dd.from_pandas(DATA, npartitions=3)
    with dask.config.set(scheduler="synchronous"):
        other = KRRDose().fit(lazy["sales"], lazy["price"], X=lazy[COLUMNS])
        effects = np.asarray(other.effect(lazy[COLUMNS], **MOVE).compute())
        analysis = other.analyze(lazy["sales"], lazy["price"], X=lazy[COLUMNS])
        by_dask, by_array = (analysis.average(own["income"] > 0) for own in (lazy, DATA))
    pd.testing.assert_frame_equal(by_dask, by_array)
    np.testing.assert_allclose(effects, est.effect(X, **MOVE), atol=1e-6)
    pd.testing.assert_frame_equal(other.dose_response(), est.dose_response(), atol=1e-6)


def test_econmls_tools(est):
    numbers = X[["income", "loyal"]].to_numpy()
    own = KRRDose().fit(Y, T, X=numbers)
    tree = SingleTreeCateInterpreter(max_depth=1, include_model_uncertainty=True).interpret(
        own, numbers
    )
    assert tree.tree_model_.tree_.feature[0] == 1
    policy = SingleTreePolicyInterpreter(max_depth=1).interpret(
        own, numbers, sample_treatment_costs=-0.3
    )
    assert np.mean(policy.treat(numbers) == 1 - numbers[:, 1]) > 0.95
    scorer = RScorer(model_y=LinearRegression(), model_t=LinearRegression(), random_state=0)
    assert scorer.fit(Y, T, X=numbers).score(own) > 0.01
    found = est.shap_values(X[:10])["sales"]["price"]
    np.testing.assert_allclose(
        found.values.sum(axis=1) + found.base_values, est.const_marginal_effect(X[:10])
    )


def test_plots(est):
    ax = plot.dose_response(est, baseline=20, uniform=True, ax=Figure().subplots())
    assert ax.get_xlabel() == "price" and len(ax.patches) == 40
    assert "slope" in plot.effect(est, X, "income", ax=Figure().subplots()).get_ylabel()
    assert plot.importances(est, ax=Figure().subplots()).patches
