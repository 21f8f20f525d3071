"""DoWhy's own refuters on our estimate, and ours on any estimate."""

import numpy as np
import pandas as pd
import pytest
from dowhy.causal_refuters.assess_overlap_overrule import OverlapConfig
from econml.metalearners import TLearner
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from benchmarks import problems
from econml_krrcate import KRRCate, OverlapWarning, plot
from tests.studies import FIXED, causal_model, make_study

DATA = make_study(300).assign(site=lambda d: (d.site == "south").astype(float))


def refuter(data=DATA, method="backdoor.krrcate", init=None, **options):
    model, estimand = causal_model(data)
    params = {"init_params": init or {}, "fit_params": {}}
    estimate = model.estimate_effect(estimand, method_name=method, method_params=params, **options)
    return estimate, lambda name, **kwargs: model.refute_estimate(
        estimand, estimate, name, **kwargs
    )


@pytest.fixture(scope="module")
def default():
    return refuter()


@pytest.fixture(autouse=True)
def seeded_global_generator():
    np.random.seed(0)  # noqa: NPY002 - DoWhy's refuters draw from it


def measure_resample(draw):
    """Resample and jitter as DoWhy does, and compare with a fit on the distinct rows."""
    train, test, rng = (
        problems.draw("nwB", 500, draw),
        problems.draw("nwB", 1000, 10**6),
        np.random.default_rng(draw),
    )
    rows = rng.integers(500, size=500)
    X, first = (
        train.X[rows] + 0.1 * rng.standard_normal((500, 6)),
        np.unique(rows, return_index=True)[1],
    )
    results = {}
    for name, own in (("resample", slice(None)), ("distinct", first)):
        est = KRRCate().fit(train.Y[rows][own], train.T[rows][own], X=X[own], inference=None)
        results[name] = np.sqrt(np.mean((est.effect(test.X) - test.effect) ** 2))
    return results


@pytest.mark.parametrize("kind", [None, "permute"])
def test_placebo(default, kind):
    assert (
        abs(
            default[1]("placebo_treatment_refuter", placebo_type=kind, num_simulations=4).new_effect
        )
        < 0.35
    )


@pytest.mark.parametrize(
    "name", ["random_common_cause", "data_subset_refuter", "bootstrap_refuter"]
)
def test_refits_stay_within_a_standard_error(default, name):
    estimate, refute = default
    assert (
        0
        < abs(refute(name, num_simulations=6).new_effect - estimate.value)
        < estimate.get_standard_error()
    )


def test_a_random_cause_with_new_rows_as_the_target():
    estimate, refute = refuter(init=FIXED, target_units=DATA[:50])
    assert refute("random_common_cause", num_simulations=2).new_effect == pytest.approx(
        estimate.value, abs=0.1
    )


def test_repeated_rows_do_not_wreck_the_fit():
    errors = measure_resample(0)
    assert errors["resample"] < 1.5 * errors["distinct"]


def test_dummy_outcome():
    confounded = [(lambda X, y: lambda rows: rows.sum(axis=1), {}), ("noise", {"std_dev": 0.3})]
    _, refute = refuter(DATA.astype({"t": bool}))
    results = refute("dummy_outcome_refuter", num_simulations=2, transformation_list=confounded)
    assert np.mean([result.new_effect for result in results]) == pytest.approx(0, abs=0.15)


def test_a_simulated_unobserved_cause():
    estimate, refute = refuter(init=FIXED)
    options = {
        "effect_strength_on_treatment": 0.2,
        "effect_strength_on_outcome": 0.01,
        "confounders_effect_on_outcome": "linear",
    }
    result = refute(
        "add_unobserved_common_cause", confounders_effect_on_treatment="binary_flip", **options
    )
    assert (
        0.3 < result.new_effect / estimate.value < 0.85
    )  # flipping a fifth of the labels dilutes it
    with pytest.raises(ValueError, match="binary_flip"):
        refute("add_unobserved_common_cause", confounders_effect_on_treatment="linear", **options)


def test_non_parametric_partial_r2(default):
    estimate, refute = default
    analysis = refute(
        "add_unobserved_common_cause",
        simulation_method="non-parametric-partial-R2",
        partial_r2_confounder_treatment=np.array([0.1, 0.2]),
        partial_r2_confounder_outcome=np.array([0.1, 0.2]),
        plugin_reisz=True,
        plot_estimate=False,
        g_s_estimator_list=[LinearRegression()],
        g_s_estimator_param_list=[{}],
        alpha_s_estimator_list=[LogisticRegression()],
        alpha_s_estimator_param_list=[{}],
    )
    assert analysis.theta_s == estimate.value
    assert 0.5 < analysis.RV < 1  # an effect of four noise deviations takes a strong confounder


def test_assess_overlap():
    forced = DATA.risk > DATA.risk.quantile(0.6)
    data = DATA.assign(t=np.where(forced, 1, DATA.index % 2).astype(DATA.t.dtype))
    with pytest.warns(OverlapWarning):
        _, refute = refuter(data, init=FIXED)
    analysis = refute(
        "assess_overlap",
        overlap_only=True,
        overlap_eps=0.2,
        overlap_config=OverlapConfig(num_thresh=4, K=3, D=2, iterMax=1),
    )
    covered = analysis.RS_overlap_estimator.predict(analysis.X)
    assert covered[~forced].mean() > 0.8
    assert covered[forced].mean() < 0.2


def test_an_all_zero_placebo_is_refused():
    with pytest.raises(ValueError, match="placebo_type='permute'"):
        refuter(DATA.astype({"t": float}), init=FIXED)[1](
            "placebo_treatment_refuter", num_simulations=1
        )


def test_the_cate_placebo_tells_real_from_spurious():
    real = refuter(init=FIXED)[1]("cate_placebo_refuter", num_simulations=19)
    assert real.refutation_result["passed"]
    assert real.refutation_result["p_value"] == 0.05
    assert "PASSED: the heterogeneity is supported" in str(real)
    assert len(plot.refutation(real).patches) == 15
    spurious = refuter(DATA.assign(y=DATA.y - DATA.t * (DATA.effect - 2)), init=FIXED)[1](
        "cate_placebo_refuter", num_simulations=19
    )
    assert not spurious.refutation_result["passed"]
    assert spurious.new_effect == pytest.approx(spurious.estimated_effect, rel=0.6)


def test_the_null_keeps_the_confounding_and_the_average_effect(default):
    estimate, refute = default
    null = refute("cate_placebo_refuter", num_simulations=1).refuter._null()
    rng = np.random.default_rng(0)
    assert_allclose(np.abs(null.draw(DATA.y, rng) - null.mean), np.abs(null.residual))
    # The residuals hold the heterogeneity as noise, so look at the mean under the study's own.
    simulated = DATA.assign(y=null.mean + 0.5 * rng.standard_normal(len(DATA)))
    refit = refuter(simulated)[0]
    assert refit.value == pytest.approx(estimate.value, abs=0.2)
    assert refit.cate_estimates.std() < 0.2
    assert simulated.groupby("t").y.mean().diff()[1] > refit.value + 0.6


@pytest.mark.parametrize("name", ["cate_subset_refuter", "cate_random_cause_refuter"])
def test_stability_passes_ours_and_flags_an_unstable_learner(default, name):
    assert default[1](name, num_simulations=3).refutation_result["passed"]
    _, refute = refuter(
        method=f"backdoor.econml.metalearners.{TLearner.__name__}",
        init={"models": DecisionTreeRegressor(max_features=1)},
    )
    assert "NOT PASSED" in str(refute(name, num_simulations=3))


def test_the_cate_placebo_works_on_an_econml_estimate():
    init = {
        "model_y": LinearRegression(),
        "model_t": LogisticRegression(),
        "discrete_treatment": True,
    }
    _, refute = refuter(
        method="backdoor.econml.dml.LinearDML",
        init=init,
        effect_modifiers=["age"],
        target_units="ate",
    )
    assert refute("cate_placebo_refuter", num_simulations=19).refutation_result["passed"]


def test_two_jobs_give_the_same_answer_as_one():
    estimate, refute = refuter(init=FIXED)
    one, two = (
        refute("cate_subset_refuter", num_simulations=3, n_jobs=jobs, random_state=5)
        for jobs in (1, 2)
    )
    assert_array_equal(one.reference_distribution, two.reference_distribution)
    assert refute("data_subset_refuter", num_simulations=4, n_jobs=2).new_effect == pytest.approx(
        estimate.value, abs=0.2
    )


def test_mistakes(default):
    with pytest.raises(ValueError, match="Did you mean 'num_simulations'"):
        default[1]("cate_placebo_refuter", num_simulation=3)
    with pytest.raises(ValueError, match="subset_fraction must be below 1"):
        default[1]("cate_subset_refuter", subset_fraction=1)
    with pytest.raises(ValueError, match="one effect for each row"):
        refuter(method="backdoor.linear_regression")[1]("cate_subset_refuter")


@pytest.mark.parametrize("binary", [False, True])
def test_the_cate_placebo_does_not_take_cluster_noise_for_heterogeneity(binary):
    ratios = []
    for seed in range(3):
        data = make_study(30, seed).loc[np.repeat(range(30), 8)].reset_index(names="g")
        rng = np.random.default_rng(seed)
        y = rng.standard_normal(30)[data.g] + 0.5 * rng.standard_normal(240)
        model, estimand = causal_model(
            data.assign(y=y > 0 if binary else y, t=data.g % 2), ("age", "dose")
        )
        params = {"init_params": FIXED, "fit_params": {"groups": "g"}}
        estimate = model.estimate_effect(estimand, "backdoor.krrcate", method_params=params)
        result = model.refute_estimate(
            estimand, estimate, "cate_placebo_refuter", num_simulations=6
        )
        ratios.append(result.new_effect / result.estimated_effect)
    assert 0.75 < np.mean(ratios) < 1.6


def test_the_cate_placebo_takes_a_duration_in_seconds():
    spreads = [
        refuter(DATA.assign(y=y), init=FIXED)[1](
            "cate_placebo_refuter", num_simulations=1
        ).new_effect
        for y in (DATA.y, pd.to_timedelta(DATA.y, unit="s"))
    ]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.05)


def test_the_random_cause_joins_x_whatever_the_target():
    changes = [
        refuter(init=FIXED, target_units=target)[1](
            "cate_random_cause_refuter", num_simulations=1
        ).refutation_result["change"]
        for target in ("ate", DATA[:9])
    ]
    assert changes[0] == changes[1]


def test_an_overfitted_learner_does_not_shrink_its_own_null():
    _, refute = refuter(
        DATA.assign(y=DATA.y - DATA.t * (DATA.effect - 2)),
        method="backdoor.econml.metalearners.TLearner",
        init={"models": DecisionTreeRegressor(random_state=0)},
    )
    result = refute("cate_placebo_refuter", num_simulations=19)
    assert not result.refutation_result["passed"]
    assert result.new_effect == pytest.approx(result.estimated_effect, rel=0.25)
