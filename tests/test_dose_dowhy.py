"""A dose through the real DoWhy."""

import numpy as np
import pytest
from dowhy import CausalModel

from econml_krrcate import KRRCate, KRRDose
from tests.doses import response, shop

DATA = shop(400).drop(columns="region")
TRUTH = response(DATA, 23) - response(DATA, 17)


def estimated(data=DATA, control=17, treated=23, **options):
    model = CausalModel(
        data, "price", "sales", common_causes=["income"], effect_modifiers=["loyal"]
    )
    estimand = model.identify_effect(proceed_when_unidentifiable=True)
    values = {"control_value": control, "treatment_value": treated}
    return model, estimand, model.estimate_effect(estimand, "backdoor.krrcate", **values, **options)


@pytest.fixture(scope="module")
def found():
    return estimated(confidence_intervals=True)


def test_the_estimate_is_the_gap_in_the_curve(found):
    model, estimand, estimate = found
    gap = estimate.estimator.estimator.dose_response([23], baseline=17).iloc[0]
    assert estimate.value == pytest.approx(gap["point_estimate"])
    assert estimate.get_confidence_intervals() == pytest.approx((gap["ci_lower"], gap["ci_upper"]))
    assert abs(estimate.value - TRUTH.mean()) < 3 * gap["stderr"]
    assert estimate.conditional_estimates.tolist() == pytest.approx(
        [TRUTH.max(), TRUTH.min()], abs=0.3
    )
    assert "price = 23" in str(estimate)
    done = [model.do(dose, estimand, "backdoor.krrcate", method_params={}) for dose in (17, 23)]
    assert done[1] - done[0] == pytest.approx(estimate.value, abs=0.1)


def test_targets():
    estimate = estimated(target_units=lambda data: data["loyal"] == 1)[2]
    assert estimate.value == pytest.approx(TRUTH.min(), abs=0.3)
    with pytest.raises(ValueError, match="no treated or control arm"):
        estimated(target_units="att")


@pytest.mark.filterwarnings("ignore::econml_krrcate.OverlapWarning")
@pytest.mark.parametrize(
    ("name", "options", "share"),
    [
        ("placebo_treatment_refuter", {"placebo_type": "permute"}, 0),
        ("random_common_cause", {}, 1),
        ("data_subset_refuter", {}, 1),
        ("bootstrap_refuter", {}, 1),
    ],
)
def test_dowhys_refuters(found, name, options, share):
    model, estimand, estimate = found
    result = model.refute_estimate(
        estimand,
        estimate,
        name,
        num_simulations=2,
        random_state=np.random.RandomState(0),
        **options,
    )
    assert result.new_effect == pytest.approx(share * estimate.value, abs=0.6)


@pytest.mark.filterwarnings("ignore::econml_krrcate.OverlapWarning")
def test_a_dummy_outcome_and_a_simulated_cause(found):
    model, estimand, estimate = found
    (dummy,) = model.refute_estimate(estimand, estimate, "dummy_outcome_refuter", num_simulations=2)
    assert abs(dummy.new_effect) < 0.5
    hidden = model.refute_estimate(
        estimand,
        estimate,
        "add_unobserved_common_cause",
        confounders_effect_on_treatment="linear",
        confounders_effect_on_outcome="linear",
        effect_strength_on_treatment=0.01,
        effect_strength_on_outcome=0.01,
    )
    assert hidden.new_effect == pytest.approx(estimate.value, abs=0.3)


@pytest.mark.filterwarnings("ignore::econml_krrcate.OverlapWarning")
def test_our_refuters(found):
    model, estimand, estimate = found
    placebo = model.refute_estimate(estimand, estimate, "cate_placebo_refuter", num_simulations=3)
    assert placebo.reference_distribution.max() < placebo.benchmark
    for name in ("cate_subset_refuter", "cate_random_cause_refuter"):
        result = model.refute_estimate(estimand, estimate, name, num_simulations=2)
        assert result.refutation_result["change"] < 0.5


@pytest.mark.filterwarnings("ignore::econml_krrcate.OverlapWarning")
def test_few_values_are_arms_unless_told_otherwise_and_a_refit_keeps_the_kind():
    data = DATA.assign(price=(DATA["price"] // 4).clip(3, 6).astype(int))
    assert isinstance(estimated(data, 4, 5)[2].estimator.estimator, KRRCate)
    params = {"init_params": {"discrete_treatment": False}}
    _, estimand, estimate = estimated(data, 4, 5, method_params=params)
    refit = estimate.estimator.get_new_estimator_object(estimand).fit(data, ["loyal"])
    assert isinstance(refit.estimator, KRRDose)


def test_econmls_wrapper():
    X, W = DATA[["loyal"]], DATA[["income"]]
    wrapper = KRRDose().dowhy.fit(
        DATA["sales"], DATA["price"], X=X, W=W, control_value=17, treatment_value=23
    )
    direct = KRRDose().fit(DATA["sales"], DATA["price"], X=X, W=W)
    np.testing.assert_allclose(wrapper.effect(X, T0=17, T1=23), direct.effect(X, T0=17, T1=23))
