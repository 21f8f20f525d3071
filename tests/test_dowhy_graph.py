"""What the graph says, and what is checked before any fit."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from dowhy.causal_estimator import estimate_effect
from numpy.testing import assert_allclose

from dowhy_integration import KrrcateEstimator
from econml_krrcate import DataWarning
from tests.studies import FIXED, fixed

pytestmark = pytest.mark.filterwarnings("ignore:.*variables are assumed unobserved")

DATA = pd.DataFrame(np.random.default_rng(0).standard_normal((120, 4)), columns=list("xmzy"))
DATA = DATA.assign(t=DATA.index % 2, y=lambda d: d.x + d.t + 0.3 * d.y)


def model_of(edges, data=DATA):
    """Each pair of letters is an edge."""
    model = CausalModel(data, "t", "y", graph=nx.DiGraph(list(map(tuple, edges.split()))))
    return model, model.identify_effect()


def estimate(edges="xt xy ty", data=DATA, params=None, **options):
    model, estimand = model_of(edges, data)
    params = {"init_params": FIXED} | (params or {})
    return model.estimate_effect(estimand, "backdoor.krrcate", method_params=params, **options)


@pytest.mark.parametrize("edges", ["tm my", "ty tm my", "ty ym", "ty tz zm", "ty tm um uy"])
def test_a_modifier_that_descends_from_the_treatment(edges):
    with pytest.warns(DataWarning, match=r"causes the effect modifiers \['m'\]"):
        estimate(f"xt xy {edges}", effect_modifiers=["x", "m"])


def test_without_a_graph_the_estimand_still_names_a_mediator():
    learner = KrrcateEstimator(model_of("xt xy tm my")[1], **FIXED)
    with pytest.warns(DataWarning, match="causes the effect modifiers"):
        estimate_effect(
            DATA, "t", "y", "backdoor", learner, effect_modifiers=["m"], method_params={}
        )


def test_a_modifier_that_opens_a_backdoor_path():
    with pytest.warns(DataWarning, match=r"modifiers \['m'\] opens a backdoor"):
        estimate("ty xy ut um vm vy", effect_modifiers=["m", "x"])


@pytest.mark.parametrize("edges", ["my", "mt", "mx", "xm", "zt zm um uy", ""])
def test_sound_modifiers_raise_no_warning(edges):
    result = estimate(f"xt xy ty {edges}", effect_modifiers=["m", "z"])
    assert result.value == pytest.approx(1, abs=0.3)


def test_no_causal_path_gives_zero(fits):
    model, estimand = model_of("xt xy")
    result = model.estimate_effect(estimand, "backdoor.krrcate")
    assert (result.value, fits) == (0, [])
    assert "Causal effect is zero" in str(result)
    with pytest.raises(ValueError, match="no causal path"):
        model.refute_estimate(estimand, result, "cate_placebo_refuter")
    with pytest.raises(ValueError, match="no causal path"):
        KrrcateEstimator(estimand).fit(DATA)
    wrapped = fixed().dowhy.fit(DATA.y, DATA.t, X=DATA[["x"]], graph=model._graph._graph)
    assert wrapped.estimate_.value == 0
    with pytest.raises(AttributeError, match="no causal path"):
        wrapped.effect(DATA)


@pytest.mark.parametrize(
    ("edges", "cure"), [("ty", "Measure the confounders"), ("ty zt", "iv"), ("tm my", "frontdoor")]
)
def test_an_unidentified_effect_says_why(edges, cure):
    with pytest.warns(DataWarning, match=rf"no value.*\['u'\] are not columns.*{cure}"):
        assert estimate(f"ut uy {edges}").value is None


def test_as_the_first_stage_of_a_front_door_estimate():
    data = DATA.assign(m=2 * DATA.t + 0.3 * DATA.m).assign(y=lambda d: 3 * d.m + 0.1 * d.z)
    model, estimand = model_of("ut uy tm my", data)
    params = {"first_stage_model": KrrcateEstimator}
    result = model.estimate_effect(estimand, "frontdoor.two_stage_regression", method_params=params)
    assert result.value == pytest.approx(6, abs=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_units": "atu"}, "target_units must be"),
        ({"target_units": DATA[["m"]]}, r"target_units lacks the columns \['x'\]"),
        ({"target_units": lambda d: d.x > 99}, "selects no rows"),
        ({"treatment_value": 2}, "treatment_value has the value 2"),
        ({"control_value": 1}, "both 1"),
        ({"test_significance": "exact"}, "test_significance must be"),
        ({"confidence_intervals": True, "params": {"confidence_level": 95}}, "such as 0.95"),
        ({"confidence_intervals": "bootstrap", "params": {"num_simulations": 0}}, "num_simul"),
        ({"test_significance": True, "params": {"fit_params": {"inference": None}}}, "=None"),
        ({"params": {"fit_params": {"propensity": "p"}}}, r"propensity names \['p'\]"),
    ],
)
def test_mistakes_cost_no_fit(options, message, fits):
    with pytest.raises(ValueError, match=message):
        estimate(**options)
    assert not fits


def test_columns_that_the_estimand_never_names():
    junk = pd.DataFrame({"id": DATA.index, "list": [np.arange(2)] * len(DATA), "gap": np.nan})
    model, estimand = model_of("xt xy ty", data := pd.concat([junk, DATA, junk], axis=1))
    params, clean = {"init_params": FIXED}, estimate()
    result = model.estimate_effect(estimand, "backdoor.krrcate", method_params=params)
    assert result.value == clean.value
    assert_allclose(result.estimator.effect(data), clean.cate_estimates)
    assert result.estimator.do(1, data) == clean.estimator.do(1, DATA)
    data["note"] = "added after the fit"
    for target in ("att", lambda d: d.x > 0, data[:5]):
        again = model.estimate_effect(
            estimand, "backdoor.krrcate", target_units=target, fit_estimator=False
        )
        assert again.value == estimate(target_units=target).value
    for name in ("data_subset_refuter", "cate_random_cause_refuter"):
        refuted = model.refute_estimate(estimand, result, name, num_simulations=2)
        assert refuted.new_effect == pytest.approx(clean.value, abs=0.2)
    with pytest.raises(ValueError, match="differ from those fitted"):
        result.estimator.estimate_effect(data.assign(x=0.0))


def test_a_named_column_may_repeat_only_as_a_copy():
    assert estimate(data=pd.concat([DATA, DATA.x], axis=1)).value == estimate().value
    with pytest.raises(ValueError, match="several different columns"):
        estimate(data=pd.concat([DATA, -DATA.x], axis=1))
