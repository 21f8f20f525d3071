"""What DoWhy's refits and est.dowhy must keep: rows' values, scales, arms and classes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from dowhy_integration import KrrcateEstimator
from dowhy_integration._baseline import _restore_noise, fit_baseline
from econml_krrcate import DataWarning
from tests.studies import FIXED, fixed, make_study, make_three_arms

# Fixed kernels keep these tests quick, and a propensity reaches them all the same.
pytestmark = pytest.mark.filterwarnings("ignore:propensity is not adjusted for")
DATA = make_study(200)[["age", "risk", "t", "y"]]
CHANCE = expit(0.6 * DATA.age + 0.6 * DATA.risk)
SIMULATED_CAUSE = {
    "confounders_effect_on_treatment": "binary_flip",
    "confounders_effect_on_outcome": "linear",
    "effect_strength_on_treatment": 0.05,
    "effect_strength_on_outcome": 0.01,
}
FITTED_DUMMY = [("linear_regression", {}), ("noise", {"std_dev": 0.3})]


@pytest.fixture(autouse=True)
def seeded_global_generator():
    np.random.seed(0)  # noqa: NPY002 - DoWhy's refuters draw from it


def estimate(data=DATA, init=None, fit=None, more=None, causes=("age", "risk"), **options):
    model = CausalModel(data, "t", "y", common_causes=list(causes))
    estimand = model.identify_effect()
    params = {"init_params": FIXED | (init or {}), "fit_params": fit or {}} | (more or {})
    method = options.pop("method", "backdoor.krrcate")
    result = model.estimate_effect(estimand, method, method_params=params, **options)
    return result, lambda name, **own: model.refute_estimate(
        estimand, result, name, **{"num_simulations": 1} | own
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # DoWhy's p-value from one simulation
@pytest.mark.parametrize("index", [DATA.index[::-1], [0] * len(DATA)])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("data_subset_refuter", {}),
        ("bootstrap_refuter", {}),
        ("dummy_outcome_refuter", {"transformation_list": FITTED_DUMMY}),
        ("cate_subset_refuter", {}),
        ("cate_placebo_refuter", {}),
    ],
)
def test_arrays_stay_with_their_rows(name, options, index, fits):
    data = DATA.assign(t=DATA.t == 1, row=DATA.index).set_axis(index)  # jitter spares integers
    weight, groups = 1.0 + DATA.index % 7, DATA.index // 2
    given = {"sample_weight": weight, "groups": groups, "propensity": CHANCE}
    given = {key: np.array(values) for key, values in given.items()}
    estimate(data, fit=given, causes=("age", "risk", "row"))[1](name, **options)
    assert len(fits) > 1
    for _, got in fits[1:]:
        rows = got["X"].row.to_numpy(int)
        assert_array_equal(got["sample_weight"], weight[rows])
        assert_array_equal(got["groups"], groups[rows])
        assert_allclose(got["propensity"].iloc[:, 1], CHANCE[rows])


def test_rows_that_cannot_be_traced_are_refused():
    data = DATA.assign(age=DATA.age > 0, risk=DATA.risk > 0, y=1 * (DATA.y > 1))
    refit = estimate(data, fit={"sample_weight": 1 + data.index % 3})[0].estimator
    refit = refit.get_new_estimator_object(refit._target_estimand)
    with pytest.raises(ValueError, match="pass that column's name"):
        refit.fit(data.sample(frac=1, random_state=0, ignore_index=True))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_named_column_that_is_also_a_confounder_is_not_jittered(fits):
    data = DATA.assign(p=CHANCE)
    estimate(data, fit={"propensity": "p"}, causes=["p"])[1]("bootstrap_refuter", noise=1)
    chances = fits[-1][1]["propensity"]
    assert_allclose(chances[1], CHANCE[chances.index])


def test_the_subset_refuter_cuts_another_estimators_weights():
    weight = np.where(DATA.age > 0, 9.0, 1.0)
    model = CausalModel(DATA, "t", "y", common_causes=["risk"], effect_modifiers=["age"])
    init = {"model_y": LinearRegression(), "model_t": LinearRegression(), "random_state": 0}
    params = {"init_params": init, "fit_params": {"sample_weight": weight}}
    estimand = model.identify_effect()
    result = model.estimate_effect(estimand, "backdoor.econml.dml.LinearDML", method_params=params)
    refuted = model.refute_estimate(estimand, result, "cate_subset_refuter", num_simulations=2)
    assert refuted.new_effect == pytest.approx(result.value, abs=0.3)


@pytest.mark.parametrize("given", ["p", CHANCE.to_numpy(), ["q", "p"], {"b": "q", "a": "p"}])
def test_a_propensity_means_the_same_whatever_the_baseline(given, fits):
    data = DATA.assign(t=DATA.t.map({0: "b", 1: "a"}), p=CHANCE, q=1 - CHANCE)
    init = {"categories": ["b", "a"]} if isinstance(given, list) else {}
    result, _ = estimate(data, init, {"propensity": given}, control_value="b", treatment_value="a")
    assert len(fits) == 1
    direct = fixed().fit(DATA.y, DATA.t, X=DATA[["age", "risk"]], propensity=CHANCE)
    assert result.value == pytest.approx(direct.ate_)
    result.estimator.estimate_effect(control_value="a", treatment_value="b")
    for (learner, got), baseline in ((fits[0], "b"), (fits[-1], "a")):
        assert_allclose(got["propensity"]["a"], CHANCE)
        assert learner.categories_[0] == baseline


def test_propensities_of_zero_and_one_and_of_three_arms(fits):
    estimate(fit={"propensity": CHANCE}, control_value=1, treatment_value=0)
    assert_allclose(fits[-1][1]["propensity"][1], CHANCE)
    estimate(DATA.assign(t=1 * (DATA.index % 4 == 0)), fit={"propensity": 0.25})
    assert_allclose(fits[-1][1]["propensity"], [[0.75, 0.25]] * len(DATA))
    data = make_three_arms(200)
    odds = np.exp(np.outer(data.w, [-0.6, 0.6, 0]))  # of high, low and none: the sorted order
    chances = odds / odds.sum(axis=1, keepdims=True)
    arms = {"control_value": "none", "treatment_value": "low"}
    estimate(data, fit={"propensity": chances}, causes=("x", "w"), **arms)
    assert_allclose(fits[-1][1]["propensity"][["high", "low", "none"]], chances)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "options", "applies"),
    [
        ("placebo_treatment_refuter", {}, False),
        ("placebo_treatment_refuter", {"placebo_type": "permute"}, False),
        ("add_unobserved_common_cause", SIMULATED_CAUSE, False),
        ("random_common_cause", {}, True),
        ("dummy_outcome_refuter", {}, True),
    ],
)
def test_a_propensity_is_dropped_with_the_treatment_that_it_describes(name, options, applies, fits):
    estimate(DATA.assign(p=CHANCE), fit={"propensity": "p"})[1](name, **options)
    assert len(fits) == 2
    assert (fits[1][1]["propensity"] is not None) == applies


@pytest.mark.parametrize(
    ("y", "positive"),
    [
        (100 * (DATA.y > 1), 100),
        (1 * (DATA.y <= 1), 0),
        (pd.Categorical.from_codes(1 * (DATA.y > 1), ["low", "high"], ordered=True), None),
    ],
)
def test_refits_keep_the_outcomes_scale_and_positive_class(y, positive, fits):
    init = {"discrete_outcome": True}
    plain, plain_refute = estimate(DATA.assign(y=1 * (DATA.y > 1)), init)
    null = plain_refute("cate_placebo_refuter").new_effect
    fits.clear()
    result, refute = estimate(DATA.assign(y=y), init | {"positive_class": positive})
    assert result.value == pytest.approx(plain.value)
    shown = repr("high" if positive is None else positive)
    assert f"probability that y is {shown}, the positive class" in str(result)
    assert "t = 1 against 0, the baseline" in str(result)
    p_value = result.test_stat_significance(method="bootstrap", num_null_simulations=4)["p_value"]
    assert p_value == (0, 0.25)
    assert max(abs(learner.ate_) for learner, _ in fits) == pytest.approx(result.value)
    assert refute("cate_placebo_refuter").new_effect == pytest.approx(null)
    assert repr(fits[-1][0].positive_class_) == shown
    if positive is not None:
        shifted = refute("add_unobserved_common_cause", **SIMULATED_CAUSE).new_effect
        assert 0.6 < shifted / result.value < 1.1


def test_bootstraps_run_once_and_are_saved(fits):
    methods = {"confidence_intervals": "bootstrap", "test_significance": "bootstrap"}
    result, _ = estimate(more={"num_simulations": 3, "num_null_simulations": 2}, **methods)
    assert str(result) == str(pickle.loads(pickle.dumps(result)))
    stderr = result.get_standard_error()
    assert len(fits) == 1 + 3 + 2
    other = result.estimator.estimate_effect(target_units="att")
    assert other.get_standard_error() != stderr


def test_dowhys_bootstrap_warns_that_it_ignores_clusters():
    result, _ = estimate(fit={"groups": DATA.index // 2})
    with pytest.warns(DataWarning, match="ignores groups"):
        result.get_standard_error(method="bootstrap", num_simulations=2)


def test_a_direct_fit_takes_its_arms_later():
    model = CausalModel(DATA.assign(t=DATA.t + 1), "t", "y", common_causes=["age", "risk"])
    learner = KrrcateEstimator(model.identify_effect(), **FIXED).fit(model._data)
    result = learner.estimate_effect(control_value=2, treatment_value=1)
    assert result.value == pytest.approx(-estimate()[0].value)


@pytest.mark.parametrize(
    ("params", "changes", "arms"),
    [
        ({"categories": [1, 0]}, {}, {}),
        ({}, {}, {"control_value": 1, "treatment_value": 0}),
        (
            {},
            {"t": pd.Categorical(5 - 2 * DATA.t, [5, 3], True)},
            {"control_value": 5, "treatment_value": 3},
        ),
        ({"discrete_outcome": True, "positive_class": 0}, {"y": 1 * (DATA.y > 1)}, {}),
        ({"discrete_outcome": True}, {"y": pd.Categorical(1 + (DATA.y > 1), [2, 1], True)}, {}),
    ],
)
def test_est_dowhy_answers_as_a_direct_fit(params, changes, arms):
    data, learner = DATA.assign(**changes), fixed(**params)
    columns = {"Y": data.y, "T": data.t, "X": data[["age"]], "W": data[["age", "risk"]]}
    wrapped, direct = learner.dowhy.fit(**columns, **arms), fixed(**params).fit(**columns)
    assert learner.get_params() == fixed(**params).get_params()
    assert (wrapped.categories_, wrapped.positive_class_) == (
        direct.categories_,
        direct.positive_class_,
    )
    assert_allclose(wrapped.const_marginal_effect(data), direct.const_marginal_effect(data))
    sign = 1 if direct.categories_[0] == arms.get("control_value", 0) else -1
    assert wrapped.estimate_.value == pytest.approx(sign * direct.ate_)


def test_est_dowhy_with_an_index_and_without_a_refit():
    data = DATA.assign(wt=1 + DATA.index % 3, p=CHANCE).set_axis(DATA.index[::-1] + 1000)
    columns = {"X": data[["age"]], "W": data[["risk"]], "propensity": data.p}
    wrapped = fixed().dowhy.fit(data.y, data.t, sample_weight=data.wt, **columns)
    again = wrapped.dowhy_.estimate_effect(
        wrapped.identified_estimand_,
        "backdoor.econml_krrcate.KRRCate",
        target_units="att",
        fit_estimator=False,
    )
    direct = fixed().fit(data.y, data.t, sample_weight=data.wt, **columns)
    assert again.value == pytest.approx(direct.att_)
    with pytest.raises(ValueError, match="indexes of Y and sample_weight disagree"):
        fixed().dowhy.fit(data.y, data.t, sample_weight=data.wt[::-1], **columns)
    with pytest.warns(DataWarning, match="matched by position"):
        fixed().dowhy.fit(data.y, data.t, X=DATA[["age"]])


def test_restored_noise_is_white_within_each_cluster():
    z, clusters = np.random.default_rng(0).standard_normal((12, 7)), np.arange(12) % 8
    design, penalty = np.column_stack([np.ones(12), z]), np.diag([0] + [0.5] * 7)
    left = np.eye(12) - design @ np.linalg.solve(design.T @ design + penalty, design.T)
    restored = np.column_stack([_restore_noise(own, z, 0.5, clusters) for own in left.T])
    same = clusters[:, None] == clusters
    assert_allclose((restored @ restored.T)[same], np.eye(12)[same], atol=1e-9)


@pytest.mark.parametrize(("size", "slope"), [(1, 1), (2, 1), (1, 0.1)])
def test_the_placebos_null_is_as_noisy_as_wide_data(size, slope):
    rng, clusters = np.random.default_rng(0), np.repeat(range(100), size)
    z, noise = rng.standard_normal((100, 40))[clusters], rng.standard_normal(100)[clusters]
    _, residual = fit_baseline(z, slope * z.sum(axis=1) + noise, clusters, 0)
    assert 0.9 < residual.std() / noise.std() < 1.3  # least squares would leave 0.77


def test_only_a_baseline_that_falls_to_sorting_warns():
    arms = pd.Categorical.from_codes(DATA.t, ["old", "new"])
    with pytest.warns(DataWarning, match="control_value and treatment_value"):
        by_sorting, _ = estimate(DATA.assign(t=arms))
    by_order, refute = estimate(DATA.assign(t=arms.as_ordered()))
    assert by_order.value == pytest.approx(-by_sorting.value)
    assert "'new' against 'old', the baseline" in str(by_order)
    assert refute("cate_subset_refuter").new_effect == pytest.approx(by_order.value, abs=0.3)
