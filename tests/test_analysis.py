"""Averages, projections and transport: against dense formulas, the fit, and the truth."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit, softmax
from scipy.stats import norm
from sklearn.metrics.pairwise import rbf_kernel

from econml_krrcate import DataWarning, KRRCate, OverlapWarning
from econml_krrcate._solver.dask_source import DaskSource
from econml_krrcate.kernels import RBF
from tests.studies import X_NAMES, causal_model, fixed, make_study, make_three_arms

POINT = "point_estimate"


def rows_of(data, **others):
    return {"Y": data.y, "T": data.t, "X": data[X_NAMES], "W": data[["risk"]]} | others


def analyzed(est, rows):
    return est.fit(**rows).analyze(**rows)


def assert_near(table, truth, most_stderr):
    assert (np.abs(table[POINT] - truth) < 3.5 * table["stderr"]).all()
    assert (table["stderr"] < most_stderr).all()


@pytest.fixture(scope="module")
def analysis(fitted, study):
    return fitted.analyze(**rows_of(study))


def test_groups_follow_the_dense_formula():
    data = make_study(150)
    x, a, y = data[["age", "risk"]].to_numpy(), data.t.to_numpy(), data.y.to_numpy()
    est = fixed(nuisance_kernel=RBF(1.5), nuisance_penalty=3e-3, standardize=False)
    table = analyzed(est, {"Y": y, "T": a, "X": x}).average(data.site.to_numpy(), population=False)
    K, treated = rbf_kernel(x, gamma=1 / (2 * 1.5**2)), (a == 1)[:, None]

    def hat_matrices(diagonal):
        hats = np.zeros((2, 150, 150))
        for hat, own in zip(hats, (a == 0, a == 1), strict=True):
            hat[:, own] = K[:, own] @ np.linalg.inv(K[own][:, own] + diagonal * np.eye(own.sum()))
        return hats, np.eye(150) - np.where(treated, hats[1], hats[0])

    contrast = est._fit.model.contrasts[0]
    smoothers, residual = hat_matrices(contrast.average_diagonals[0])
    implied = np.where(treated, np.eye(150) - smoothers[0], smoothers[1] - np.eye(150)).sum(axis=0)
    scores = smoothers[1] - smoothers[0] + implied[:, None] * residual
    scores += implied / 150 - scores.mean(axis=0)
    weights = pd.DataFrame(scores).groupby(data.site).mean().to_numpy()
    assert_allclose(table[POINT], weights @ y, rtol=1e-6)
    residual = hat_matrices(150 * 3e-3)[1]
    noise = np.sqrt(weights**2 @ ((residual @ y) ** 2 / (residual**2).sum(axis=1)))
    assert (noise < table["stderr"]).all() and (table["stderr"] < 1.25 * noise).all()


@pytest.mark.parametrize("target", ["ate", "att", "atc"])
def test_the_average_is_the_fits_and_groups_add_up_to_it(analysis, fitted, target):
    value, stderr = getattr(fitted, f"{target}_"), getattr(fitted, f"{target}_stderr_")
    assert_allclose(analysis.average(target=target).loc[target, [POINT, "stderr"]], [value, stderr])
    table = analysis.average(["site", "age"], target=target)
    assert len(table) == 12 and table["share"] @ table[POINT] == pytest.approx(value)


def test_errors_match_the_fits_when_they_are_worked_out_afresh(analysis, fitted, study):
    weight = 1 + 1e-4 * study.dose  # no longer the training rows
    table = fitted.analyze(**rows_of(study, sample_weight=weight)).average()
    assert table["stderr"].iloc[0] == pytest.approx(fitted.ate_stderr_, rel=0.02)
    assert analysis.average(population=False)["stderr"].iloc[0] < 0.8 * fitted.ate_stderr_


def test_groups_subsets_and_slopes_find_the_truth(analysis, study):
    table = analysis.average("site", population=False)
    assert_near(table, study.groupby("site").effect.mean(), 0.12)
    assert list(table["size"]) == list(study.site.value_counts().sort_index())
    south = analysis.average(subset=study.site == "south", population=False)
    assert_allclose(south.iloc[0], table.loc["south"])
    slopes = analysis.projection(["age", "site"])
    assert list(slopes.index) == ["intercept", "age", "site=north", "site=south"]
    assert_near(slopes, [2, 1, 0, 1], 0.16)


def test_differences_are_the_projection_on_the_groups(analysis):
    table = analysis.differences("site")
    assert list(table.index) == ["north - east", "south - east", "all equal"]
    assert_allclose(table.iloc[:2], analysis.projection("site").iloc[1:], atol=1e-9)
    assert table.loc["all equal", "pvalue"] < 1e-4


def test_overlap_weights_and_transport_move_the_average():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 3, (1200, 1))
    chance, effect = expit(x[:, 0]), 2 * x[:, 0]
    t = rng.binomial(1, chance)
    rows = {"Y": x[:, 0] + t * effect + 0.3 * rng.standard_normal(1200), "T": t, "X": x}
    est = KRRCate()
    analysis = analyzed(est, rows)
    assert_near(
        analysis.average(target="overlap"), np.average(effect, weights=chance * (1 - chance)), 0.12
    )
    others = rng.uniform(-1, 0.5, (300, 1))
    assert_near(analysis.transport(others, population=False), 2 * others.mean(), 0.06)
    assert analysis.transport(x)[POINT].iloc[0] == pytest.approx(est.ate_, abs=0.01)
    with pytest.warns(OverlapWarning, match="extrapolation"):
        analysis.transport(others + 6)


def test_ratios_of_risks_in_a_weighted_experiment():
    rng = np.random.default_rng(0)
    x, t, weight = rng.integers(2, size=2000), rng.integers(2, size=2000), rng.uniform(1, 3, 2000)
    y = rng.uniform(size=2000) < 0.2 + 0.2 * x + 0.2 * t
    rows = {"Y": y, "T": t, "X": x, "sample_weight": weight, "propensity": 0.5}
    analysis = analyzed(fixed(discrete_outcome=True, nuisance_penalty=1e-7), rows)
    table = analysis.average("X0", scale="ratio")
    for level in (0, 1):
        cells = [(x == level) & (t == arm) for arm in (0, 1)]
        risks = np.array([np.average(y[own], weights=weight[own]) for own in cells])
        relative = [
            np.linalg.norm(weight[own] * (y[own] / risk - 1)) / weight[own].sum()
            for own, risk in zip(cells, risks, strict=True)
        ]
        ratio, row = risks[1] / risks[0], table.loc[level]
        assert row[POINT] == pytest.approx(ratio, rel=1e-3)
        assert row["stderr"] == pytest.approx(ratio * np.hypot(*relative), rel=0.02)
        ends = ratio * np.exp(norm.ppf([0.025, 0.975]) * np.hypot(*relative))
        assert_allclose(row[["ci_lower", "ci_upper"]], ends, rtol=0.02)


def test_copies_within_clusters_add_no_precision():
    data = make_study(200)
    copies = data.loc[data.index.repeat(4)].reset_index()
    est = fixed().fit(**rows_of(copies, groups=copies["index"]))
    once = analyzed(fixed(), rows_of(data)).average("site")
    table = est.analyze(**rows_of(copies, groups=copies["index"])).average("site")
    assert_allclose(table[POINT], once[POINT], rtol=0.02)
    assert_allclose(table["stderr"], once["stderr"], rtol=0.25)
    with pytest.warns(DataWarning, match="fitted with groups"):
        est.analyze(**rows_of(copies))


def test_several_arms():
    data, est = make_three_arms(600), KRRCate(categories=["none", "low", "high"])
    analysis = analyzed(est, {"Y": data.y, "T": data.t, "X": data[["x"]], "W": data[["w"]]})
    assert_allclose(analysis.average()[POINT], est.ate_)
    table = analysis.projection(["x", "w"])
    assert table.index.names[0] == "treatment"
    assert_near(table.loc["low"], [1, 1, 0], 0.15)
    assert_near(table.loc["high"], [-1, 0.5, 1], 0.15)
    low, high = analysis.sensitivity().loc["high"].iloc[0][["ci_lower", "ci_upper"]]
    assert_allclose(est.sensitivity_interval(T="high"), [low, high], atol=0.005)
    with pytest.raises(ValueError, match="the arm to compare"):
        est.robustness_value()


def test_a_saved_model_reordered_columns_and_weightless_rows(analysis, fitted, study):
    padded = pd.concat([study[:5].assign(y=np.nan), study], ignore_index=True)
    rows = rows_of(padded, X=padded[X_NAMES[::-1]], sample_weight=1.0 * (padded.index >= 5))
    again = pickle.loads(pickle.dumps(fitted)).analyze(**rows)
    assert_frame_equal(again.average(padded.site), analysis.average("site"))


def test_dask_gives_the_same_in_passes_that_do_not_grow(monkeypatch):
    data = make_study(240).assign(g=np.arange(240) % 60, many=np.arange(240) // 40)
    est, lazy, passes = fixed(), dd.from_pandas(data, npartitions=3), []
    local = analyzed(est, rows_of(data, groups=data.g))
    remote, add = est.analyze(**rows_of(lazy, groups=lazy.g)), DaskSource.sum
    monkeypatch.setattr(DaskSource, "sum", lambda *own: passes.append(1) or add(*own))
    for ask in (
        lambda own, rows: own.projection(["age", "site"]),
        lambda own, rows: own.sensitivity(by="site", benchmark="site"),
        lambda own, rows: own.transport(rows[X_NAMES], rows[["risk"]]),
        lambda own, rows: own.average(rows.many, subset=rows.dose < 1.5),
    ):
        passes.clear()
        found, expected = ask(remote, lazy), ask(local, data)
        assert list(found.index) == list(expected.index)
        assert_allclose(found, expected, rtol=1e-5, atol=1e-9)
    assert len(passes) == 2
    with pytest.raises(TypeError, match="in memory"):
        remote.ranking()


def test_dowhy_analyses_its_own_data(study):
    model, estimand = causal_model(study)
    estimate = model.estimate_effect(
        estimand, "backdoor.krrcate", control_value=1, treatment_value=0
    )
    analysis = estimate.estimator.analyze()
    assert analysis.average()[POINT].iloc[0] == pytest.approx(estimate.value)
    assert_near(analysis.average("site"), [-2, -2, -3], 0.2)


def test_groups_that_cannot_answer_say_why(analysis, study):
    lone = (study.t == 1) & (study.dose > 1)
    with pytest.warns(OverlapWarning, match="True hold one arm only"):
        assert list(analysis.average(lone)[POINT].isna()) == [False, True]
    with pytest.raises(ValueError, match="one arm only"):
        analysis.average(subset=lone)
    with pytest.warns(DataWarning, match="denominator.*may be zero"):
        assert analysis.average(scale="ratio")["ci_upper"].iloc[0] == np.inf


def test_a_group_without_overlap_warns():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=800)
    t = (rng.uniform(size=800) < 0.5) | (x > 0.75)
    est = fixed()
    analysis = analyzed(est, {"Y": x + t + rng.standard_normal(800), "T": t, "X": x})
    with pytest.warns(OverlapWarning, match="For True, .* extrapolation"):
        assert analysis.average(x > 0.6).loc[True, "extrapolated"] > 0.5
    analysis.average(subset=x < 0.6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda own, data: own.average("y"), "names the outcome"),
        (lambda own, data: own.average(data.y), "made from it"),
        (lambda own, data: own.average(subset=data.y.abs() > 2), "made from it"),
        (lambda own, data: own.ranking(np.exp(data.y)), "made from it"),
        (lambda own, data: own.average("t"), "target='att'"),
        (lambda own, data: own.average("Age"), "fitted columns"),
        (lambda own, data: own.average(data.site[::-1]), "indexes"),
        (lambda own, data: own.average(data.site.to_numpy()[1:]), "differ in length"),
        (lambda own, data: own.average(subset="age"), "True or False"),
        (lambda own, data: own.average(subset=data.age > 9), "no rows"),
        (lambda own, data: own.average(target="ato"), "target must be"),
        (lambda own, data: own.projection(data[["age"]].assign(b=2 * data.age)), "'b' is constant"),
        (lambda own, data: own.transport(data), "W is None"),
        (lambda own, data: own.policy(budgets=[50]), "between 0 and 1"),
        (lambda own, data: own.policy(cost=np.nan), "cost has 1 missing"),
        (lambda own, data: own.sensitivity(c_t=1), "c_t is a share"),
        (lambda own, data: own.sensitivity(c_y=0.5, benchmark="age"), "not both"),
    ],
)
def test_bad_questions(analysis, study, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(analysis, study)


def test_a_group_with_few_clusters_of_an_arm_warns():
    data = make_study(400).assign(g=np.arange(400) // 10)
    analysis = analyzed(fixed(), rows_of(data.assign(t=data.g % 2), groups=data.g))
    with pytest.warns(OverlapWarning, match="of this average hold under 5 rows or clusters"):
        analysis.average(subset=(data.g % 2 == 0) | (data.g < 4))


def test_a_part_with_good_overlap_has_an_error_of_its_own():
    """Few treated rows lie in one corner, where least squares has the right form."""
    rng, t = np.random.default_rng(0), np.repeat([0, 1], [900, 100])
    X = np.vstack([rng.standard_normal((900, 3)), rng.normal(1.3, 0.45, (100, 3))])
    y, corner = X.sum(axis=1) + t + rng.standard_normal(1000), (X > 0.4).all(axis=1)
    analysis = analyzed(KRRCate(), {"Y": y, "T": t, "X": X})
    design = np.column_stack([t, np.ones(1000), X])[corner]
    least = np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    for table in (analysis.average(subset=corner), analysis.transport(X[corner])):
        assert_near(table, 1, 1.7 * least)
        assert table["stderr"].iloc[0] > 0.6 * least


@pytest.mark.parametrize("size", [1, 30.0])
def test_groups_with_no_events_allow_for_those_that_they_missed(size):
    rng, segment = np.random.default_rng(0), np.arange(3000) % 30
    t = rng.integers(2, size=3000)
    y = size * rng.binomial(1, 0.01 + 0.02 * t)
    analysis = analyzed(fixed(rank=10), {"Y": y, "T": t, "X": rng.standard_normal(3000)})
    segments, empty = pd.Categorical(segment), np.bincount(segment, y) == 0
    with pytest.warns(DataWarning, match="have no events"):
        table = analysis.average(segments)
    counts = pd.crosstab(segment, t)[empty] + 4
    agresti_coull = size * np.sqrt((2 / counts * (1 - 2 / counts) / counts).sum(axis=1))
    assert_allclose(table["stderr"][empty], agresti_coull, rtol=0.05)
    assert (analysis.means(segments).loc[1, "ci_upper"][empty] > 0.03 * size).all()
    for ask in (
        lambda: analysis.projection(segments),
        lambda: analysis.ranking("X0", subset=empty[segment]),
    ):
        with pytest.warns(DataWarning, match="have no events"):
            ask()


def test_overlap_weights_cover_the_rows_of_every_arm():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 3000)
    chances = softmax(np.outer(x, [0, 0.3, 2]), axis=1)
    t = (rng.uniform(size=(3000, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    rows = {"Y": (t > 0) * x + 0.2 * rng.standard_normal(3000), "T": t, "X": x}
    table = fixed(rank=20).fit(**rows).analyze(**rows, propensity=chances).average(target="overlap")
    e = chances[:, 1:] / (chances[:, :1] + chances[:, 1:])
    assert_near(table, x @ (e * (1 - e)) / (e * (1 - e)).sum(axis=0), 0.06)


def test_transport_says_when_it_cannot_use_known_chances():
    rng = np.random.default_rng(0)
    x, block = rng.standard_normal(400), rng.integers(2, size=400)
    chance = 0.3 + 0.4 * block
    rows = {"Y": rng.standard_normal(400), "T": rng.binomial(1, chance), "propensity": chance}
    with pytest.warns(DataWarning, match="cannot use the known propensity"):
        analyzed(KRRCate(), rows | {"X": x}).transport(x[:100])
    analyzed(KRRCate(), rows | {"X": x, "W": block}).transport(x[:100], block[:100])
