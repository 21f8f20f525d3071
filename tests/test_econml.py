import numpy as np
import pandas as pd
import pytest
from econml._cate_estimator import BaseCateEstimator
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from econml.dml import NonParamDML
from econml.dr import DRLearner, LinearDRLearner
from econml.score import RScorer
from econml.validate import DRTester
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from econml_krrcate import KRRCate
from econml_krrcate.kernels import Constant
from tests.studies import fixed, make_study, rms

NUMERIC = ["age", "dose", "risk"]
MODELS = {"model_regression": LinearRegression(), "model_propensity": LogisticRegression()}
FIRST_STAGE = {
    "model_y": LinearRegression(),
    "model_t": LogisticRegression(),
    "discrete_treatment": True,
    "random_state": 0,
}


@pytest.fixture(scope="module")
def numeric(study):
    return KRRCate().fit(study.y, study.t, X=study[NUMERIC])


def test_it_is_a_cate_estimator_that_clones(fitted):
    assert isinstance(fitted, BaseCateEstimator)
    assert clone(fixed()).get_params() == fixed().get_params()
    assert not hasattr(clone(fitted), "ate_")
    assert fitted.cate_feature_names() == ["age", "dose", "site"]


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("with_x", [False, True])
def test_shapes_and_names_match_the_dr_learner(arms, column, with_x):
    data = make_study(90)
    Y, T, X = (
        data[["y"]] if column else data.y,
        (data.index.to_series() % arms).rename("t"),
        data[["age"]] if with_x else None,
    )
    ours, theirs = (
        est.fit(Y, T, X=X, W=data[["risk"]]) for est in (fixed(), LinearDRLearner(**MODELS))
    )
    for stem in (
        "effect",
        "const_marginal_effect",
        "marginal_effect",
        "ate",
        "const_marginal_ate",
        "marginal_ate",
    ):
        arguments = (T, X) if stem.startswith("marginal") else (X,)
        shape = np.shape(getattr(theirs, stem)(*arguments))
        assert np.shape(getattr(ours, stem)(*arguments)) == shape, stem
        assert np.shape(getattr(ours, f"{stem}_interval")(*arguments)) == (2, *shape), stem
        results = getattr(ours, f"{stem}_inference")(*arguments)
        assert "stderr" in str(results if "ate" in stem else results.summary_frame())
    assert ours.cate_treatment_names() == theirs.cate_treatment_names()
    assert ours.cate_output_names() == theirs.cate_output_names()


def test_arms_can_differ_by_row(fitted, study):
    assert_allclose(
        fitted.effect(study, T0=study.t, T1=1 - study.t), (1 - 2 * study.t) * fitted.effect(study)
    )


def test_no_x_gives_the_average(study):
    est = KRRCate().fit(study.y, study.t, W=study[[*NUMERIC, "site"]])
    assert est.effect() == pytest.approx([est.ate_])
    assert est.effect_inference().stderr == pytest.approx([est.ate_stderr_], rel=0.1)
    assert est.ate_ == pytest.approx(study.effect.mean(), abs=0.1)


@pytest.mark.parametrize("padding", [0, 5], ids=["exact", "permutations"])
def test_shap_values_are_named_and_additive(study, padding):
    X = study[["age", "dose", "site"]].assign(
        age=1e9 + study.age, **{f"pad{j}": 1 for j in range(padding)}
    )
    est = KRRCate().fit(study.y, study.t, X=X, W=study[["risk"]], inference=None)
    explanation = est.shap_values(X[:20], background_samples=20)["y"]["t_1"]
    assert explanation.feature_names == list(X)
    assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, est.effect(X[:20]))
    south = (X.site[:20] == "south").astype(float)
    assert rms(explanation.values[:, 2] - south + south.mean()) < 0.15
    assert rms(explanation.values[:, 0] - study.age[:20] + study.age[:20].mean()) < 0.15


def test_the_cate_tree(numeric, study):
    tree = SingleTreeCateInterpreter(include_model_uncertainty=True, max_depth=1).interpret(
        numeric, study[NUMERIC]
    )
    assert tree.tree_model_.tree_.feature[0] == 0
    low, high = tree.node_dict_[1]["ci"]
    assert (
        low
        < study.effect[study.age <= tree.tree_model_.tree_.threshold[0]].mean()
        < high
        < low + 0.6
    )
    assert "CATE mean" in tree.export_graphviz()


def test_the_policy_tree(numeric, study):
    tree = SingleTreePolicyInterpreter(include_model_uncertainty=True, risk_level=0.05, max_depth=1)
    tree.interpret(numeric, study[NUMERIC], sample_treatment_costs=2.3)
    assert tree.tree_model_.tree_.feature[0] == 0
    assert 0 < tree.tree_model_.tree_.threshold[0] < 0.7  # past where the effect meets its cost
    assert np.ravel(tree.node_dict_[2]["ci"])[0] > 2.3


def test_rscorer_and_its_ensemble(numeric, study):
    new = make_study(600, seed=1)
    rivals = [
        DRLearner(**MODELS, model_final=LinearRegression()),
        NonParamDML(model_final=LinearRegression(), **FIRST_STAGE),
        fixed(contrast_kernels=Constant()),
    ]
    models = [numeric, *(est.fit(study.y, study.t, X=study[NUMERIC].to_numpy()) for est in rivals)]
    scorer = RScorer(**FIRST_STAGE).fit(new.y, new.t, X=new[NUMERIC].to_numpy())
    ensemble, _, scores = scorer.ensemble(models, return_scores=True)
    assert scores[0] > max(scores) - 0.02 > scores[-1] + 0.1
    assert rms(ensemble.effect(new[NUMERIC].to_numpy()) - new.age - 7 / 3) < 0.25


def test_rscorer_needs_the_order_of_an_ordered_treatment(study):
    arms, X = pd.Categorical.from_codes(study.t, ["old", "new"], ordered=True), study[NUMERIC]
    est = fixed().fit(study.y, arms, X=X)
    by_sorting, by_order = (
        RScorer(**FIRST_STAGE, categories=own).fit(study.y, np.asarray(arms), X=X).score(est)
        for own in ("auto", est.categories_)
    )
    assert by_sorting < 0 < by_order


def test_drtester(numeric, study):
    new = make_study(600, seed=1)
    arrays = [part.to_numpy() for data in (new, study) for part in (data[NUMERIC], data.t, data.y)]
    tester = DRTester(cate=numeric, **MODELS).fit_nuisance(*arrays)
    assert tester.evaluate_blp(arrays[0], arrays[3]).params[0] == pytest.approx(1, abs=0.2)


def test_est_dowhy_keeps_the_columns_and_the_integer_treatment():
    data = make_study(200)
    X, W = data[["risk", "age", "dose"]].to_numpy(), (data.site == "south").to_numpy(float)[:, None]
    wrapped = fixed().dowhy.fit(data.y, data.t, X=X, W=W)
    assert_allclose(wrapped.effect(X), fixed().fit(data.y, data.t, X=X, W=W).effect(X))
    placebo = wrapped.refute_estimate(method_name="placebo_treatment_refuter", num_simulations=4)
    assert abs(placebo.new_effect) < 0.8
    assert wrapped.refute_estimate(
        method_name="cate_subset_refuter", num_simulations=2
    ).refutation_result["passed"]
    assert fixed().dowhy.fit(data.y, data.t, W=X).effect().shape == (1,)
