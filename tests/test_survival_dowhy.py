"""Censored times through the real DoWhy."""

from functools import wraps

import numpy as np
import pytest
from dowhy import CausalModel
from numpy.testing import assert_allclose

from econml_krrcate import KRRSurvival
from tests.survival import arguments, make_times

DATA = make_times(250)[["age", "risk", "t", "y", "died", "life"]]
GIVEN = arguments(DATA, X=["age"])


def estimate(event="died", **init_params):
    model = CausalModel(DATA, "t", "y", common_causes=["risk"], effect_modifiers=["age"])
    estimand = model.identify_effect(proceed_when_unidentifiable=True)
    params = {"init_params": init_params, "fit_params": {"event": event}}
    return (
        model,
        estimand,
        model.estimate_effect(estimand, "backdoor.krrcate", method_params=params),
    )


# DoWhy's p-value divides by the spread of its simulations, of which one is enough here.
pytestmark = pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:dowhy.causal_refuter")


@pytest.fixture(scope="module")
def found():
    return estimate()


@pytest.fixture
def refits(monkeypatch):
    seen, fit = [], KRRSurvival.fit

    @wraps(fit)
    def recorded(self, **given):
        seen.append((self.horizon, given))
        return fit(self, **given)

    monkeypatch.setattr(KRRSurvival, "fit", recorded)
    return seen


def test_it_is_the_direct_fit(found):
    direct, ours = KRRSurvival().fit(**GIVEN), found[2]
    assert_allclose([ours.value, ours.get_standard_error()], [direct.ate_, direct.ate_stderr_])
    assert f"without the event up to {direct.horizon_:.10g}" in str(ours)
    assert_allclose(ours.estimator.analyze().average().point_estimate, direct.ate_)
    treated, untreated = (ours.estimator.do(arm) for arm in (1, 0))
    assert_allclose(treated - untreated, direct.ate_)
    area = direct.curves(np.linspace(0, direct.horizon_, 500)).xs(0).point_estimate.mean()
    assert_allclose(untreated, area * direct.horizon_, rtol=0.02)
    everyone = ours.estimator._contrast(np.ones(len(DATA), bool), ours.estimator._arguments(DATA))
    assert_allclose(everyone.point, direct.ate_, atol=1e-6)


@pytest.mark.filterwarnings("ignore::econml_krrcate.DataWarning")  # a draw may follow few rows
@pytest.mark.parametrize(
    "refuter",
    [
        "bootstrap_refuter",
        "data_subset_refuter",
        "placebo_treatment_refuter",
        "random_common_cause",
        "cate_subset_refuter",
        "cate_random_cause_refuter",
    ],
)
def test_refuters_keep_each_event_with_its_time_and_keep_the_horizon(found, refits, refuter):
    model, *results = found
    model.refute_estimate(*results, refuter, num_simulations=1, random_state=0)
    ((horizon, given),) = refits
    assert horizon == results[1].estimator.estimator.horizon_
    assert list(given["event"]) == list(DATA.set_index("y").died[given["Y"]])


def test_an_array_of_events_follows_its_rows_through_econmls_wrapper(refits):
    wrapper = KRRSurvival(horizon=1).dowhy.fit(**GIVEN)
    assert_allclose(wrapper.estimate_.value, wrapper.ate_)
    wrapper.refute_estimate(method_name="bootstrap_refuter", num_simulations=1, random_state=0)
    given = refits[-1][1]
    assert given["Y"].duplicated().any()
    assert list(given["event"]) == list(DATA.set_index("y").died[given["Y"]])


@pytest.mark.parametrize(
    ("refuter", "options"),
    [
        ("dummy_outcome_refuter", {"num_simulations": 1}),
        ("cate_placebo_refuter", {}),
        (
            "add_unobserved_common_cause",
            {"effect_strength_on_treatment": 0.1, "effect_strength_on_outcome": 0.1},
        ),
        (
            "add_unobserved_common_cause",
            {"simulation_method": "non-parametric-partial-R2", "benchmark_common_causes": ["risk"]},
        ),
    ],
)
def test_refuters_that_would_ignore_the_censoring_say_so(found, refuter, options):
    with pytest.raises(ValueError, match="censored time"):
        found[0].refute_estimate(*found[1:], refuter, **options)


def test_permuted_times_and_a_forgotten_event_are_refused(found):
    with pytest.raises(ValueError, match="censored time"):
        found[2].test_stat_significance(method="bootstrap")
    with pytest.raises(ValueError, match="event is missing"):
        estimate(event=None, horizon=1)
