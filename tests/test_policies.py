"""Rankings, policies, rules and means: against a bootstrap, a linear program and the truth."""

import numpy as np
import pandas as pd
import pytest
from econml.cate_interpreter import SingleTreePolicyInterpreter
from econml.policy import DRPolicyTree
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.analysis_errors import model, sample
from econml_krrcate import DataWarning
from tests.studies import fixed
from tests.test_analysis import POINT, analyzed, assert_near


def best_shares(gains, prices, limit, weight):
    """Each row's share of each arm but the baseline, by linear programming."""
    n, k = gains.shape
    limits = np.vstack([np.kron(np.eye(n), np.ones(k)), (weight[:, None] * prices).ravel()])
    ends = np.append(np.ones(n), limit * weight.sum())
    return linprog(-(weight[:, None] * gains).ravel(), limits, ends).x.reshape(n, k)


def share_within(priority, weight, limit):
    """Each row's part in the top ``limit`` of the weight, which tied rows share."""
    sizes = pd.Series(weight / weight.sum()).groupby(-priority).sum()
    return ((limit - sizes.cumsum() + sizes) / sizes).clip(0, 1)[-priority].to_numpy()


@pytest.mark.parametrize("design", ["plain", "ties, miscalibrated, weights, clusters"])
def test_errors_are_those_of_a_bootstrap_of_the_scores(design):
    est, rows, rng = model(design, 1000, 1), sample(design, 3000, 2), np.random.default_rng(0)
    analysis, X = est.analyze(**rows), rows["X"]
    scores, effects, z = analysis.scores.to_numpy(), est.effect(X).round(8), X.z.to_numpy()
    cluster = np.arange(3000) if rows["groups"] is None else rows["groups"]
    weight = np.ones(3000) if rows["sample_weight"] is None else rows["sample_weight"]

    def figures(w):
        def mean(values):
            return np.average(values, weights=w)

        def qini(priority):
            sizes = pd.Series(w / w.sum()).groupby(-priority).sum()
            return mean(scores * (0.5 - sizes.cumsum() + sizes / 2)[-priority].to_numpy())

        top, rule = share_within(effects, w, 0.3), 1.0 * (z > 0)
        gains = [[mean(p * (scores + 9)), mean((p - mean(p)) * scores)] for p in (top, rule)]
        return [qini(effects), qini(effects) - qini(z), gains[0][1] / 0.3, *np.ravel(gains)]

    table = pd.concat(
        [
            analysis.ranking()[1:],
            analysis.ranking(against="z")[1:],
            analysis.ranking_curves().loc[[("toc", 0.3)]],
            analysis.policy(-9, 0.3),
            analysis.policy(-9, rule=X.z > 0),
        ]
    )
    assert_allclose(table[POINT], figures(weight), atol=1e-7)
    draws = [figures(weight * rng.exponential(size=3000)[cluster]) for _ in range(300)]
    assert_allclose(table["stderr"], np.std(draws, axis=0), rtol=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_spending_solves_the_linear_program(seed):
    est, rng = model("three arms", 600, 1), np.random.default_rng(seed)
    rows = sample("three arms, weights", 120, seed)
    cost, spend = rng.uniform(-0.3 * (seed % 2), 3, (120, 2)), rng.uniform(0.1, 1)
    sign, better = (1, True) if seed < 2 else (-1, False)
    gains = sign * est.const_marginal_effect(rows["X"])
    shares = best_shares(gains, cost, spend, np.ones(120))
    given = est.recommend(rows["X"], cost, spend=spend, higher_is_better=better)[:, None] == [1, 2]
    assert (np.abs(given - shares).max(axis=1) > 1e-6).sum() <= 1
    assert cost[given].sum() <= 120 * spend
    analysis, weight = est.analyze(**rows), rows["sample_weight"]
    shares = best_shares(gains, cost, spend, weight)
    row = analysis.policy(cost, spend=spend, higher_is_better=better).iloc[0]
    values = [sign * analysis.scores.to_numpy(), cost, 1]
    expected = [np.average((shares * own).sum(axis=1), weights=weight) for own in values]
    assert_allclose(row[[POINT, "spent", "treated"]], expected, atol=1e-6)


def test_lower_is_better_is_the_negated_outcome():
    rows = sample("three arms", 300, 0)
    ests = [fixed(rank=20).fit(**rows | {"Y": sign * rows["Y"]}) for sign in (1, -1)]
    later = sample("three arms", 300, 1)
    plain, negated = (
        est.analyze(**later | {"Y": s * later["Y"]}) for est, s in zip(ests, (1, -1), strict=True)
    )
    assert_array_equal(
        ests[0].recommend(rows["X"], 0.2, 0.5),
        ests[1].recommend(rows["X"], 0.2, 0.5, higher_is_better=False),
    )
    for ask in (
        lambda own, **options: own.ranking(**options),
        lambda own, **options: own.ranking_curves("x", "z", **options),
        lambda own, **options: own.policy(0.2, [0.3, 1], **options),
        lambda own, **options: own.policy(0.2, rule=2, **options),
    ):
        assert_allclose(ask(plain), ask(negated, higher_is_better=False), atol=1e-6)


def test_means_and_scores_agree_with_the_averages_and_the_truth():
    rows = sample("three arms, weights", 1500, 3)
    analysis, X = model("three arms", 600, 1).analyze(**rows), rows["X"]
    means, averages = analysis.means(X.z > 0), analysis.average(X.z > 0)

    def by_group(values):
        weight = pd.Series(rows["sample_weight"])
        return (values * weight).groupby(X.z > 0).sum() / weight.groupby(X.z > 0).sum()

    for arm, effect in enumerate([0, 1 + 2 * X.x, 0.5 + X.x + 1.5 * X.z]):
        assert_near(means.loc[arm], by_group(X.x + np.sin(X.z) + effect), 0.2)
    for arm in (1, 2):
        assert_allclose((means.loc[arm] - means.loc[0])[POINT], averages.loc[arm, POINT])
        assert_allclose(by_group(analysis.scores[arm]), averages.loc[arm, POINT])
    assert list(analysis.means().index) == [0, 1, 2]


def test_a_policy_tree_is_valued_as_its_choices_are():
    names = np.array(["none", "low", "high"])
    rows, later = (
        own | {"T": names[own["T"]]} for own in (sample("three arms", 400, k) for k in (0, 1))
    )
    est = fixed(rank=20, categories=names).fit(**rows)
    analysis, X = est.analyze(**later), later["X"]
    summary = SingleTreePolicyInterpreter(max_depth=2).interpret(est, rows["X"])
    expected = analysis.policy(0.5, rule=names[summary.treat(X.to_numpy())])
    assert_allclose(analysis.policy(0.5, rule=summary), expected)
    # This one sorts the arms, and has the columns in another order.
    tree = DRPolicyTree(
        model_regression=LinearRegression(),
        model_propensity=LogisticRegression(),
        max_depth=2,
        random_state=0,
    ).fit(rows["Y"], rows["T"], X=rows["X"][["z", "x"]])
    chosen = np.sort(names)[tree.predict(X[["z", "x"]])]
    assert_allclose(analysis.policy(rule=tree), analysis.policy(rule=chosen))
    with pytest.warns(DataWarning, match="these are training rows"):
        est.analyze(**rows).policy(rule=summary)
    everyone = analysis.policy(rule="low").iloc[0, :2]
    assert_allclose(everyone, analysis.average().loc["low"].iloc[0, :2], rtol=0.01)


def test_every_question_takes_a_subset():
    est, rows = model("plain", 1000, 1), sample("plain", 3000, 4)
    inside = (rows["X"].z > 0).to_numpy()
    whole = est.analyze(**rows)
    alone = est.analyze(**{k: None if v is None else v[inside] for k, v in rows.items()})
    for ask in (
        lambda own, **options: own.differences("x", **options)[:-1],
        lambda own, **options: own.projection("x", **options),
        lambda own, **options: own.calibration(3, **options),
        lambda own, **options: own.ranking(**options),
        lambda own, **options: own.policy(0.5, 0.4, **options),
        lambda own, **options: own.means(**options),
        lambda own, **options: own.sensitivity(**options),
    ):
        found, expected = ask(whole, subset=inside), ask(alone)
        assert list(found.index) == list(expected.index)
        assert (np.abs(found[POINT] - expected[POINT]) < expected["stderr"]).all()
        assert_allclose(found["stderr"], expected["stderr"], rtol=0.15)


def test_missing_values_rank_last_and_get_a_term():
    rows = sample("plain", 800, 0)
    x, missing = rows["X"].x, np.arange(800) % 10 == 0
    analysis = analyzed(
        fixed(rank=30, allow_missing=True),
        rows | {"X": rows["X"].mask(missing[:, None] & [True, True])},
    )
    assert_allclose(analysis.ranking("x"), analysis.ranking(x.mask(missing, -99)))
    table = analysis.projection(["x", "z"])
    assert list(table.index) == ["intercept", "x", "x is missing", "z"]
    assert_near(table.loc[["x", "z"]], [2, 0], 0.12)
    slope = np.polyfit(x[~missing], analysis.scores[~missing], 1)[0]
    assert analysis.projection("x").loc["x", POINT] == pytest.approx(slope)


def test_costs_that_could_be_by_row_or_by_arm_are_refused():
    est, X = model("three arms", 600, 1), pd.DataFrame({"x": [1.0, 1.0], "z": 0.0})
    for cost in ([100, 0], np.array([100, 0]), pd.Series({1: 100, 2: 0})):
        with pytest.raises(ValueError, match="each row or one for each arm"):
            est.recommend(X, cost)
    assert list(est.recommend(X, {1: 100, 2: 0})) == [2, 2]
    for by_row in ([[100], [0]], pd.Series([100, 0], name="price")):
        assert list(est.recommend(X, by_row)) == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spend": 1}, "pass cost too"),
        ({"cost": 1, "spend": -1}, "0 or more"),
        ({"cost": 1, "spend": 1, "budgets": 0.5}, "only one"),
        ({"rule": np.full(200, 7)}, "not an arm"),
        ({"rule": SingleTreePolicyInterpreter()}, "must be fitted"),
        ({"higher_is_better": "no"}, "higher_is_better must be"),
    ],
)
def test_bad_policies(options, message):
    with pytest.raises(ValueError, match=message):
        model("plain", 1000, 1).analyze(**sample("plain", 200, 0)).policy(**options)
