import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from dowhy.causal_estimator import estimate_effect
from numpy.testing import assert_allclose

from dowhy_integration import KrrcateEstimator
from econml_krrcate import DataWarning, KRRCate, OverlapWarning
from tests.studies import FIXED, causal_model, fixed, make_study, make_three_arms, rms

DATA = make_study(300)
COLUMNS = ["age", "dose", "risk", "site"]
MODEL, ESTIMAND = causal_model(DATA)
DIRECT = fixed().fit(DATA.y, DATA.t, X=DATA[COLUMNS])


def estimate(
    model=MODEL, estimand=ESTIMAND, method="backdoor.krrcate", init=None, fit=None, **options
):
    params = {"init_params": FIXED | (init or {}), "fit_params": fit or {}}
    return model.estimate_effect(estimand, method_name=method, method_params=params, **options)


@pytest.mark.parametrize(
    "method",
    [
        "backdoor.krrcate",
        "backdoor.dowhy_integration.KrrcateEstimator",
        "general_adjustment.krrcate",
    ],
)
def test_every_name_gives_the_direct_fit(method):
    result = estimate(*causal_model(DATA), method=method)
    assert result.value == pytest.approx(DIRECT.ate_)
    assert_allclose(result.cate_estimates, DIRECT.effect(DATA))
    assert_allclose(result.estimator.effect(DATA[::-1]), DIRECT.effect(DATA)[::-1])


def test_the_functional_api():
    result = estimate_effect(
        DATA, "t", "y", "backdoor", KrrcateEstimator(ESTIMAND, **FIXED), method_params={}
    )
    assert result.value == pytest.approx(DIRECT.ate_)


def test_target_units_and_their_intervals_need_no_refit(monkeypatch):
    estimate(confidence_intervals=True, test_significance=True)
    monkeypatch.delattr(KRRCate, "fit")
    targets = ["ate", "att", "atc", lambda d: d.t == 1, lambda d: d.age > 0, DATA[:9]]
    ate, att, atc, treated, older, new = (
        estimate(target_units=own, fit_estimator=False) for own in targets
    )
    for result, name in ((ate, "ate"), (att, "att"), (atc, "atc"), (treated, "att")):
        value, stderr = getattr(DIRECT, f"{name}_"), getattr(DIRECT, f"{name}_stderr_")
        assert (result.value, result.get_standard_error()) == pytest.approx(
            (value, stderr), rel=1e-5
        )
        assert result.get_confidence_intervals(0.9) == pytest.approx(
            (value - 1.6449 * stderr, value + 1.6449 * stderr), abs=1e-4
        )
    assert (
        abs(older.value - DATA.effect[DATA.age > 0].mean()) < 2 * older.get_standard_error() < 0.4
    )
    assert new.get_confidence_intervals() == pytest.approx(DIRECT.ate_interval(DATA[:9]))
    assert_allclose(att.effect_intervals, DIRECT.effect_interval(DATA[DATA.t == 1]))
    assert att.test_stat_significance()["p_value"] < 1e-9
    assert "95.0% confidence interval" in str(att)


def test_effect_modifiers_from_the_graph_or_by_name():
    result = estimate(*causal_model(DATA, ("age", "risk"), ("site", "dose")))
    assert "(X): dose, site\nAlso adjusted for (W): age, risk" in str(result)
    direct = fixed().fit(DATA.y, DATA.t, X=DATA[["age"]], W=DATA[COLUMNS[1:]])
    assert_allclose(estimate(effect_modifiers=["age"]).cate_estimates, direct.effect(DATA))
    with pytest.warns(DataWarning, match="'agee'"):
        estimate(effect_modifiers=["age", "agee"])


def test_conditional_effects():
    result = MODEL.estimate_effect(
        ESTIMAND, method_name="backdoor.krrcate", effect_modifiers=["site", "age"]
    )
    assert_allclose(
        result.estimate_conditional_effects("site"), DATA.groupby("site").effect.mean(), atol=0.25
    )
    truth = DATA.groupby(pd.qcut(DATA.age, 3), observed=True).effect.mean()
    assert_allclose(result.estimate_conditional_effects(["age"], num_quantiles=3), truth, atol=0.25)
    # The curve does not vary with W, so a group of W gets its debiased average.
    low_risk = MODEL.estimate_effect(
        ESTIMAND,
        "backdoor.krrcate",
        target_units=lambda d: d.risk <= d.risk.median(),
        fit_estimator=False,
    )
    assert result.estimate_conditional_effects("risk", 2).iloc[0] == pytest.approx(low_risk.value)
    assert len(result.conditional_estimates) == 15


def test_strength_interpretation_and_do(capsys):
    result = estimate(evaluate_effect_strength=True)
    assert result.effect_strength["fraction-effect"] == pytest.approx(
        result.value / DATA.groupby("t").y.mean().diff()[1]
    )
    result.interpret()
    assert f"causes an increase of {result.value}" in capsys.readouterr().out
    untreated, treated = (
        MODEL.do(x, ESTIMAND, "backdoor.krrcate", method_params={"init_params": FIXED})
        for x in (0, 1)
    )
    assert untreated == pytest.approx((DATA.y - DATA.t * DATA.effect).mean(), abs=0.15)
    assert treated - untreated == pytest.approx(result.value)


def test_named_arms():
    model, estimand = causal_model(data := make_three_arms(400), ("w", "x"))
    result = estimate(
        model, estimand, control_value="low", treatment_value="high", target_units="att"
    )
    truth = (-2 + data.w - 0.5 * data.x)[data.t == "high"]
    assert abs(result.value - truth.mean()) < 2.5 * result.get_standard_error()
    assert rms(result.cate_estimates - truth) < 0.45
    with pytest.raises(ValueError, match="control_value and treatment_value"):
        estimate(model, estimand)
    drug = causal_model(DATA.assign(t=DATA.t.map({0: "placebo", 1: "drug"})))
    assert estimate(*drug, control_value="placebo", treatment_value="drug").value == pytest.approx(
        DIRECT.ate_
    )
    with pytest.warns(DataWarning, match="baseline arm is 'drug'"):
        assert estimate(*drug).value == pytest.approx(-DIRECT.ate_)


def test_weights_groups_missing_values_and_a_discrete_outcome():
    data = DATA.assign(
        wt=500 + 100 * (DATA.index % 9),
        g=DATA.index // 3,
        y=DATA.y > 1,
        dose=DATA.dose.mask(DATA.index < 30),
    )
    params = {"discrete_outcome": True, "allow_missing": True}
    direct = fixed(**params).fit(
        data.y, data.t, X=data[COLUMNS], sample_weight=data.wt, groups=data.g
    )
    model, estimand = causal_model(data)
    refits = []
    for fit in (
        {"sample_weight": "wt", "groups": "g"},
        {"sample_weight": data.wt.to_numpy(), "groups": data.g},
    ):
        result = estimate(model, estimand, init=params, fit=fit)
        assert (result.value, result.get_standard_error()) == pytest.approx(
            (direct.ate_, direct.ate_stderr_)
        )
        refits.append(
            model.refute_estimate(
                estimand,
                result,
                "data_subset_refuter",
                num_simulations=2,
                random_state=np.random.RandomState(0),
            ).new_effect
        )
    assert refits[0] == pytest.approx(refits[1]) == pytest.approx(direct.ate_, abs=0.1)
    placebo = model.refute_estimate(estimand, result, "cate_placebo_refuter", num_simulations=2)
    assert 0 < placebo.new_effect < 0.5


def test_an_unsupported_average_warns():
    model, estimand = causal_model(DATA[(DATA.t == 0) | (DATA.age > 0.3)])
    for target in ("atc", lambda d: d.age < -0.5):
        with pytest.warns(OverlapWarning, match="extrapolation"):
            estimate(model, estimand, target_units=target)


def test_an_estimate_pickles_even_after_a_bootstrap():
    result = estimate()
    assert (
        0.3
        < result.get_standard_error(method="bootstrap", num_simulations=12)
        / result.get_standard_error()
        < 2
    )
    restored = pickle.loads(pickle.dumps(result))
    assert restored.get_confidence_intervals() == result.get_confidence_intervals()
    assert_allclose(restored.estimator.effect(DATA), result.cate_estimates)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method_params": {"init_params": {"penalty": 1}}}, "'penalty'. Did you mean 'penalties'"),
        ({"method_params": {"init_param": {}}}, "Did you mean 'init_params'"),
        ({"method_params": {"fit_params": {"group": "g"}}}, "Did you mean 'groups'"),
        ({"method_params": {"fit_params": {"groups": "g"}}}, r"groups names \['g'\]"),
        ({"method_name": "frontdoor.krrcate"}, "needs a backdoor estimand"),
        ({"fit_estimator": False}, "fit_estimator=True"),
        ({"target_units": "atu"}, "target_units must be"),
        ({"target_units": lambda d: d.age}, "True or False"),
        ({"target_units": lambda d: d.age > 99}, "selects no rows"),
        ({"treatment_value": 2}, "treatment_value has the value 2"),
    ],
)
def test_mistakes(options, message):
    model, estimand = causal_model(DATA)
    with pytest.raises(ValueError, match=message):
        model.estimate_effect(
            estimand,
            **{"method_name": "backdoor.krrcate", "method_params": {"init_params": FIXED}}
            | options,
        )


def test_an_instrument_must_have_two_values():
    model = CausalModel(
        DATA[["dose", "t", "y"]], "t", "y", graph=nx.DiGraph([("dose", "t"), ("t", "y")])
    )
    with pytest.raises(ValueError, match=r"instrument Z \('dose'\) has more than two values"):
        estimate(model, model.identify_effect(), "iv.krrcate")


def test_default_arms_ignore_an_earlier_calls_baseline():
    model, estimand = causal_model(DATA.assign(t=DATA.t.map({0: "a", 1: "b"})))
    swapped = estimate(model, estimand, control_value="b", treatment_value="a")
    again = estimate(model, estimand, fit_estimator=False)
    assert (swapped.value, again.value) == pytest.approx((-DIRECT.ate_, DIRECT.ate_))


def test_effect_strength_is_weighted():
    data = DATA.assign(wt=np.where(DATA.age > 0, 9.0, 1.0))
    result = estimate(
        *causal_model(data), fit={"sample_weight": "wt"}, evaluate_effect_strength=True
    )
    means = [np.average(own.y, weights=own.wt) for _, own in data.groupby("t")]
    assert result.effect_strength["fraction-effect"] == pytest.approx(
        result.value / (means[1] - means[0])
    )


def test_every_difference_of_probability_is_within_one():
    model, estimand = causal_model(DATA.assign(y=(DATA.t == 1) ^ (DATA.age > 1.5)))
    result = estimate(
        model,
        estimand,
        init={"discrete_outcome": True},
        target_units=lambda d: d.age < 0.5,
        effect_modifiers=["dose"],
    )
    assert 0.9 < result.value <= 1
    assert result.estimate_conditional_effects("age").abs().max() == 1
