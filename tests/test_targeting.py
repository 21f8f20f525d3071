"""Out-of-fold effects, what rests on them, recommendations, and hidden confounding."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from econml.dml import LinearDML
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.analysis_studies import hidden, hidden_strength
from econml_krrcate import DataWarning, KRRCate, plot
from econml_krrcate._analysis import out_of_fold
from econml_krrcate.kernels import Linear
from tests.studies import fixed, make_study, make_three_arms
from tests.test_analysis import POINT, analyzed, assert_near, rows_of


@pytest.fixture(scope="module")
def analysis(fitted, study):
    return fitted.analyze(**rows_of(study), folds=3)


def test_a_rows_outcome_never_reaches_its_own_effect():
    data = make_study(150)
    changed = data.assign(y=data.y + 3 * (data.index == 7))
    before, after = (
        KRRCate().fit(**rows_of(own)).analyze(**rows_of(own), folds=2).effects
        for own in (data, changed)
    )
    assert after[7] == pytest.approx(before[7], abs=1e-9)
    assert (after - before).abs().max() > 1e-3


def test_training_rows_are_recognised_and_refitted_once(study, monkeypatch):
    est, calls, refit = fixed().fit(**rows_of(study[:300])), [], out_of_fold._refit
    monkeypatch.setattr(out_of_fold, "_refit", lambda *own: calls.append(1) or refit(*own))
    new = est.analyze(**rows_of(study[300:])).effects
    assert_allclose(new, est.effect(study[300:]))
    assert list(new.index) == list(study.index[300:]) and not calls
    shuffled = est.analyze(**rows_of(study[:300][::-1]))
    shuffled.ranking(), shuffled.policy(), shuffled.calibration()
    assert len(calls) == 5  # one for each fold
    with pytest.warns(DataWarning, match="Some of these rows were in the fit"):
        assert len(est.analyze(**rows_of(study[250:])).effects) == 350
    assert len(calls) == 10


def test_a_cluster_stays_in_one_fold():
    data = make_study(200).assign(g=np.arange(200) // 5)
    before, after = (
        analyzed(fixed(), rows_of(own, groups=own.g)).effects
        for own in (data, data.assign(y=data.y + (data.index == 0)))
    )
    assert_allclose(before[:5], after[:5], atol=1e-9)


def test_ranking_is_the_area_under_group_averages(analysis, study):
    curves, areas = analysis.ranking_curves("age"), analysis.ranking("age")
    top = analysis.average(subset=study.age > study.age.quantile(0.75))[POINT].iloc[0]
    assert curves.loc[("toc", 0.25), POINT] == pytest.approx(
        top - analysis.average()[POINT].iloc[0]
    )
    assert areas.loc["qini", POINT] == pytest.approx(curves.loc["qini", POINT].mean(), rel=0.02)
    shares = np.arange(1, 601) / 600
    toc = study.sort_values("age").effect[::-1].expanding().mean() - study.effect.mean()
    assert_near(areas, [toc.mean(), (shares * toc).mean()], 0.12)
    assert_allclose(analysis.ranking(np.ones(600))[[POINT, "pvalue"]], [[0, 1]] * 2, atol=1e-9)


def test_a_good_fit_is_calibrated_and_its_policy_gains(analysis, study):
    table = analysis.calibration(4)
    assert list(table.index) == ["mean", "slope", "bin 1", "bin 2", "bin 3", "bin 4"]
    assert_near(table[:2], 1, 0.2)
    # The folds' disagreement can at most double the variance of a bin's plain average.
    plain = analysis.average(by=study.effect)["stderr"].max()
    assert_near(table[2:], table["predicted"][2:], np.sqrt(2) * plain)
    net = np.sort(study.effect - 2)[::-1].clip(0)
    gains, best = analysis.policy(2, [0.25, 1]), [net[:150].sum() / 600, net.mean()]
    assert_near(gains.xs("no one", level="against"), best, 0.07)
    at_random = gains["treated"][::2].to_numpy() * (study.effect.mean() - 2)
    assert_near(gains.xs("random", level="against"), best - at_random, 0.05)
    free = analysis.policy(-100, 1)[POINT]
    assert_allclose(free, [analysis.average()[POINT].iloc[0] + 100, 0])


def test_pooled_folds_keep_their_level():
    """With a constant effect, the fits rank noise. Uncorrected, these z have a variance of 2."""
    z = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x, t = rng.standard_normal((120, 8)), rng.integers(2, size=120)
        est = fixed(nuisance_kernel=Linear(), contrast_kernels=Linear())
        rows = {"Y": x[:, 0] + t + rng.standard_normal(120), "T": t, "X": x}
        z.append(analyzed(est, rows).ranking().loc["qini", "zstat"])
    assert 0.5 < np.mean(np.square(z)) < 1.45


def test_recommendations_and_policies_among_several_arms():
    data = make_three_arms(400)
    X, est = data[["x", "w"]], fixed(categories=["none", "low", "high"])
    analysis, cost = analyzed(est, {"Y": data.y, "T": data.t, "X": X}), {"high": -1.5, "low": 0.5}
    net = np.column_stack([np.zeros(400), est.const_marginal_effect(X) - [0.5, -1.5]])
    best = np.array(est.categories_)[net.argmax(axis=1)]
    for same in (cost, [0.5, -1.5], pd.Series(cost), pd.DataFrame(cost, X.index)):
        assert_array_equal(est.recommend(X, same), best)
    top = net.max(axis=1) > np.quantile(net.max(axis=1), 0.9)
    assert_array_equal(est.recommend(X, cost, 0.1), np.where(top, best, "none"))
    assert set(est.recommend(X, np.where(data.x > 0, 99, 0))[data.x > 0]) == {"none"}
    truth = np.max([0 * data.x, 0.5 + data.x, 0.5 + data.w + 0.5 * data.x], axis=0).mean()
    assert_near(analysis.policy(cost, 1).iloc[:1], truth, 0.12)
    assert list(analysis.effects.columns) == ["low", "high"]
    with pytest.raises(ValueError, match="each of the arms"):
        est.recommend(X, {"low": 1})


def test_bounds_agree_with_econml_and_hold_the_truth():
    own, (c_y, c_t, _) = hidden(2000, 0), hidden_strength()
    est = KRRCate().fit(own.Y, own.T, X=own.X)
    peer = LinearDML(
        model_y=LinearRegression(),
        model_t=LogisticRegression(),
        discrete_treatment=True,
        random_state=0,
    ).fit(own.Y, own.T, W=own.X)
    ours, theirs = (e.sensitivity_interval(0.05, c_y, c_t, 1, "theta") for e in (est, peer))
    assert np.ptp(ours) == pytest.approx(np.ptp(theirs), rel=0.15)
    assert est.robustness_value() == pytest.approx(peer.robustness_value(), rel=0.15)
    assert est.sensitivity_interval(c_y=c_y, c_t=c_t)[0] < 1 < est.sensitivity_interval(rho=0)[0]
    strength = est.robustness_value(null_hypothesis=1)
    assert est.sensitivity_interval(c_y=strength, c_t=strength)[0] == pytest.approx(1)
    assert est.robustness_value(est.ate_) == 0
    assert f"{est.robustness_value():.3f}".rstrip("0") in str(est.sensitivity_summary())


def test_a_benchmark_has_the_strength_of_its_column():
    own, (c_y, c_t, _) = hidden(1500, 1), hidden_strength()
    u = np.sign(own.untreated - own.X @ [1, 0.5, 0.5, 0])
    row = analyzed(KRRCate(), {"Y": own.Y, "T": own.T, "X": own.X, "W": u}).sensitivity(
        benchmark="W0"
    )
    assert_allclose(row[["c_y", "c_t"]].iloc[0], [c_y / (1 - c_y), c_t], atol=0.05)


def test_a_model_of_the_first_format_says_refit():
    saved = pickle.loads((Path(__file__).parent / "fixtures" / "format_1.pickle").read_bytes())
    for est in saved:
        with pytest.raises(AttributeError, match="refit"):
            est.robustness_value(T=est.categories_[1])


def test_a_benchmark_takes_its_copies_with_it():
    own = hidden(200, 0)
    found = [
        analyzed(fixed(), {"Y": own.Y, "T": own.T, "X": own.X, "W": W}).sensitivity(benchmark="X1")
        for W in (None, own.X)
    ]
    assert_allclose(*found, rtol=1e-6)


def test_plots_show_the_tables(analysis):
    ax = plot.groups(analysis, "site")
    assert_allclose(ax.lines[0].get_xdata(), analysis.average("site")[POINT])
    assert [own.get_text() for own in ax.get_yticklabels()] == ["east", "north", "south"]
    table = analysis.calibration().iloc[2:]
    assert_allclose(plot.calibration(analysis).lines[0].get_xydata(), table[["predicted", POINT]])
    curve = plot.ranking(analysis, curve="qini").lines[0].get_ydata()
    assert_allclose(curve, [0, *analysis.ranking_curves().loc["qini", POINT]])
    lines = plot.policy(analysis, 2, [0.2, 0.6]).lines[:2]
    gains = np.transpose([own.get_ydata() for own in lines]).ravel()
    assert_allclose(gains, analysis.policy(2, [0.2, 0.6])[POINT])
    c_t, c_y = plot.sensitivity(analysis).collections[1].get_paths()[0].vertices[5]
    assert analysis.sensitivity(c_y, c_t)["bound_lower"].iloc[0] == pytest.approx(0, abs=0.02)


def test_a_benchmark_may_be_every_column():
    own = hidden(300, 0)
    analysis = analyzed(KRRCate(), {"Y": own.Y, "T": own.T, "X": own.X[:, 1]})
    designs = (own.T[:, None], np.column_stack([own.T, own.X[:, 1]]))
    short, long = (1 - LinearRegression().fit(x, own.Y).score(x, own.Y) for x in designs)
    gained = short / long - 1
    assert analysis.sensitivity(benchmark="X0")["c_y"].iloc[0] == pytest.approx(gained, abs=0.03)
