"""iv.krrcate, through the real DoWhy."""

import pickle

import networkx as nx
import numpy as np
import pytest
from dowhy import CausalModel
from dowhy.causal_estimator import estimate_effect
from numpy.testing import assert_allclose

from dowhy_integration import KrrcateEstimator, KrrlateEstimator
from econml_krrcate import DataWarning
from econml_krrcate.kernels import Linear
from tests.offers import fit_fixed, make_offers
from tests.studies import FIXED

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*variables are assumed unobserved"),
    pytest.mark.filterwarnings("ignore:The instrument is weak for"),
    pytest.mark.filterwarnings("ignore:propensity is not adjusted for"),
]

DATA = make_offers(500, pull=0.7).assign(other=lambda d: d.index % 2)
PARAMS = FIXED | {"rank": 60}
EDGES = "z-t t-y u-t u-y age-t age-y risk-y"


def model_of(edges=EDGES, data=DATA):
    graph = nx.DiGraph([tuple(edge.split("-")) for edge in edges.split()])
    model = CausalModel(data, "t", "y", graph=graph)
    return model, model.identify_effect()


def run(edges=EDGES, data=DATA, params=None, name="iv.krrcate", **options):
    model, estimand = model_of(edges, data)
    params = {"init_params": PARAMS} | (params or {})
    options = {"effect_modifiers": ["age"]} | options
    return model, estimand, model.estimate_effect(estimand, name, method_params=params, **options)


@pytest.fixture(scope="module")
def direct():
    return fit_fixed(DATA, X=["age"])


@pytest.mark.parametrize(
    "name", ["iv.krrcate", "iv.econml_krrcate.KRRLate", "iv.dowhy_integration.KrrlateEstimator"]
)
def test_every_name_gives_the_direct_fit(name, direct):
    estimate = run(name=name, confidence_intervals=True, test_significance=True)[2]
    estimate = pickle.loads(pickle.dumps(estimate))
    assert estimate.value == pytest.approx(direct.late_)
    assert estimate.get_standard_error() == pytest.approx(direct.late_stderr_)
    assert_allclose(estimate.get_confidence_intervals(), direct.late_interval())
    p_value = estimate.test_stat_significance()["p_value"]
    assert direct.late_interval(p_value)[0] == pytest.approx(0, abs=1e-6)
    assert_allclose(estimate.effect_intervals, direct.effect_interval(DATA))
    assert "For those whom z moves" in str(estimate)
    assert estimate.conditional_estimates.iloc[0] < 2 < estimate.conditional_estimates.iloc[-1]


def test_it_adjusts_for_a_common_cause_of_the_instrument_and_the_outcome(direct):
    _, estimand, estimate = run(f"{EDGES} risk-z")
    assert estimand.estimands["iv"] is None  # DoWhy finds no instrument here, and is left so
    assert estimate.value == pytest.approx(direct.late_)
    hidden = DATA.rename(columns={"risk": "proxy"})
    estimate = run(f"{EDGES} risk-proxy proxy-z", hidden)[2]
    assert estimate.value == pytest.approx(direct.late_)
    with pytest.warns(DataWarning, match="gives it no instrument"):
        assert run(f"{EDGES} u-z")[2].value is None


def test_a_model_without_a_graph(direct):
    model = CausalModel(DATA, "t", "y", common_causes=["age", "risk"], instruments=["z"])
    estimate = model.estimate_effect(
        model.identify_effect(), "iv.krrcate", method_params={"init_params": PARAMS}
    )
    assert estimate.value == pytest.approx(fit_fixed(DATA, X=["age", "risk"], W=None).late_)


def test_the_functional_api():
    estimand = model_of("z-t t-y age-t age-y")[1]
    given = {"identifier_name": "iv", "method_params": {}}
    wrong, right = KrrcateEstimator(estimand), KrrlateEstimator(estimand, **PARAMS)
    found = estimate_effect(DATA, "t", "y", estimator=right, **given)
    assert found.value == pytest.approx(fit_fixed(DATA, X=["age"], W=None).late_)
    with pytest.raises(ValueError, match="KrrlateEstimator in the functional API"):
        estimate_effect(DATA, "t", "y", estimator=wrong, **given)


@pytest.mark.parametrize("edges", [EDGES, f"{EDGES} risk-z"])
def test_backdoor_names_the_instrument_where_it_fails(edges):
    with pytest.warns(DataWarning, match=r"iv\.krrcate', with the instruments \['z'\]"):
        assert run(edges, name="backdoor.krrcate")[2].value is None


def test_choosing_among_instruments(direct):
    edges = f"{EDGES} other-t"
    with pytest.raises(ValueError, match=r"\['other', 'z'\].*iv_instrument_name"):
        run(edges)
    assert run(edges, params={"iv_instrument_name": "z"})[2].value == pytest.approx(direct.late_)
    with pytest.raises(ValueError, match=r"instruments are \['other', 'z'\]"):
        run(edges, params={"iv_instrument_name": "age"})


def test_harmful_modifiers():
    with pytest.warns(DataWarning, match=r"\['other'\] come after the instrument"):
        run(f"{EDGES} z-other", effect_modifiers=["other"])
    with pytest.warns(DataWarning, match="opens a path from the instrument"):
        run(f"{EDGES} v-z v-other u-other", effect_modifiers=["other"])


def test_targets_values_and_labels(direct):
    old = run(target_units=lambda d: d.age > 0, confidence_intervals=True)[2]
    row = old.estimator.analyze().average(subset=DATA.age > 0).iloc[0]
    found = [old.value, *old.get_confidence_intervals()]
    assert_allclose(found, row[["point_estimate", "ci_lower", "ci_upper"]])
    new = run(target_units=DATA[:9], confidence_intervals=True)[2]
    assert_allclose(new.get_confidence_intervals(), direct.ate_interval(DATA[:9]))
    years = run(data=DATA.assign(t=10 + 4 * DATA.t), control_value=12, treatment_value=10)[2]
    assert years.value == pytest.approx(-direct.late_ / 2, 1e-3)
    labels = DATA.assign(t=DATA.t.map({0: "stayed", 1: "moved"}))
    arms = {"control_value": "stayed", "treatment_value": "moved"}
    named = run(data=labels, evaluate_effect_strength=True, **arms)[2]
    assert named.value == pytest.approx(direct.late_)
    raw = np.diff(DATA.groupby("t").y.mean())[0]
    assert named.effect_strength["fraction-effect"] == pytest.approx(direct.late_ / raw)
    with pytest.raises(ValueError, match="not the 'att'"):
        run(target_units="att")
    with pytest.raises(ValueError, match="KRRLate needs an instrument"):
        run(name="backdoor.econml_krrcate.KRRLate")


def test_the_placebo_permutes_the_instrument_too():
    fit_params = {"propensity": "chance", "sample_weight": DATA.wt.to_numpy()}
    model, estimand, estimate = run(f"{EDGES} risk-z", params={"fit_params": fit_params})
    options = {"placebo_type": "permute", "num_simulations": 2, "random_state": 0}
    found = model.refute_estimate(estimand, estimate, "placebo_treatment_refuter", **options)
    assert abs(found.new_effect) < 0.5 < estimate.value - 1


@pytest.mark.parametrize("name", ["iv.krrcate", "backdoor.krrcate"])
def test_a_text_treatment_needs_integers_for_the_permuted_placebo(name):
    text = DATA.t.map({0: "no", 1: "yes"})

    def placebo(t, **arms):
        edges = EDGES if name.startswith("iv") else "t-y age-t age-y risk-t risk-y"
        model, estimand, estimate = run(edges, DATA.assign(t=t), name=name, **arms)
        options = {"placebo_type": "permute", "num_simulations": 2, "random_state": 0}
        return model.refute_estimate(estimand, estimate, "placebo_treatment_refuter", **options)

    for t in (text, text.astype("category")):
        with pytest.raises(ValueError) as caught:
            placebo(t, control_value="no", treatment_value="yes")
        assert "assign" in [own.name for own in caught.traceback]  # DoWhy's, of the permuted column
    found = placebo((text == "yes").astype(int))
    assert abs(found.new_effect) < 0.5 < found.estimated_effect


@pytest.mark.parametrize(
    "name", ["random_common_cause", "data_subset_refuter", "bootstrap_refuter"]
)
def test_refits_stay_within_a_standard_error(name, fits):
    fit_params = {"propensity": "chance", "groups": DATA.g.to_numpy()}
    data = DATA.astype({"z": float})  # which the bootstrap jitters
    model, estimand, estimate = run(data=data, params={"fit_params": fit_params})
    options = {"num_simulations": 2, "random_state": np.random.RandomState(0)}
    found = model.refute_estimate(estimand, estimate, name, **options)
    assert 0 < abs(found.new_effect - estimate.value) < 1.5 * estimate.get_standard_error()
    last = fits[-1][1]
    assert list(last["W"]) == ["risk"] + ["w_random"] * (name == "random_common_cause")
    assert last["propensity"] is not None


def test_a_dummy_outcome_and_a_simulated_cause():
    model, estimand, estimate = run()
    (found,) = model.refute_estimate(estimand, estimate, "dummy_outcome_refuter", num_simulations=2)
    assert abs(found.new_effect) < 0.5
    found = model.refute_estimate(
        estimand,
        estimate,
        "add_unobserved_common_cause",
        confounders_effect_on_treatment="linear",
        confounders_effect_on_outcome="linear",
        effect_strength_on_treatment=0.1,
        effect_strength_on_outcome=0.3,
    )
    assert abs(found.new_effect - estimate.value) < 0.4


@pytest.mark.parametrize("varies", [True, False])
def test_our_refuters(varies):
    data = DATA.assign(y=DATA.y + DATA.t * DATA.age * (2 if varies else -1), t=3 * DATA.t)
    params = {"init_params": PARAMS | {"contrast_kernels": Linear()}}
    model, estimand, estimate = run(data=data, params=params)
    options = {"num_simulations": 4, "significance_level": 0.2}
    found = model.refute_estimate(estimand, estimate, "cate_placebo_refuter", **options)
    assert found.refutation_result["passed"] == varies
    for name in ("cate_subset_refuter", "cate_random_cause_refuter") * varies:
        found = model.refute_estimate(estimand, estimate, name, num_simulations=1)
        assert found.refutation_result["passed"] and found.refutation_result["change"] > 0
