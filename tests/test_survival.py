"""KRRSurvival against lifelines, KRRCate and known truths."""

import pickle
from importlib.resources import files

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from numpy.testing import assert_allclose

from econml_krrcate import KRRCate, KRRSurvival, plot
from econml_krrcate._kinds.time.clock import Clock
from econml_krrcate._kinds.time.hazards import Hazards
from tests.reports import Page
from tests.studies import FIXED
from tests.survival import COLUMNS, arguments, make_times, survival_to_save

POINT = "point_estimate"
BARE = {"X": None, "W": None}


@pytest.fixture(scope="module")
def data():
    """Nearly half are lost, the treated if their risk is high and the others if it is low."""
    return make_times(2500, loss=1.2, follows=2.0)


@pytest.fixture(scope="module")
def fitted(data):
    return KRRSurvival(horizon=1).fit(**arguments(data))


def kaplan_meier(rows, times, weights=None):
    """Its values at the times, and Greenwood's errors."""
    found = KaplanMeierFitter().fit(rows.y, rows.died, weights=weights)
    table, values = found.event_table, found.survival_function_at_times(times).to_numpy()
    sums = (table.observed / table.at_risk / (table.at_risk - table.observed)).cumsum()
    return values, values * np.sqrt(sums.reindex(times, method="ffill").to_numpy())


def area(rows, horizon):
    """Under Kaplan and Meier's curve, and its error by Klein and Moeschberger's formula."""
    found = KaplanMeierFitter().fit(rows.y, rows.died)
    table = found.event_table.loc[:horizon]
    pieces = found.survival_function_.iloc[: len(table), 0] * np.diff(table.index, append=horizon)
    terms = pieces[::-1].cumsum() ** 2 * table.observed / table.at_risk
    return pieces.sum(), np.sqrt((terms / (table.at_risk - table.observed)).sum())


@pytest.mark.parametrize(("decimals", "errors"), [(1, 1e-6), (12, 0.15)])
def test_without_covariates_it_is_kaplan_and_meier(decimals, errors):
    """Exactly with ties and zeros; and to within a share of the error if all times differ."""
    data, times = make_times(700).round({"y": decimals}), np.array([0.1, 0.37, 0.8, 1.2])
    assert (data.y == 0).any() == (decimals == 1)
    est = KRRSurvival(horizon=1.2).fit(**arguments(data, **BARE))
    (before, first), (after, second) = (area(own, 1.2) for _, own in data.groupby("t"))
    assert abs(est.ate_ - (after - before)) < errors / 10 * est.ate_stderr_
    assert_allclose(est.ate_stderr_, np.hypot(first, second), rtol=0.01)
    for arm, rows in data.groupby("t"):
        (values, stderr), ours = kaplan_meier(rows, times), est.curves(times).xs(arm)
        step = (decimals > 1) / len(rows)  # lines join the grid's times, where theirs has steps
        assert (np.abs(ours[POINT] - values) < errors * stderr + step).all()
        assert_allclose(ours.stderr, stderr, rtol=0.03)
        assert_allclose(est.predict_survival(times=times)[0, arm], ours[POINT], atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*weights")
def test_weights_three_arms_and_the_chance_at_the_horizon():
    data = make_times(600).round({"y": 1})
    data["t"] = np.where(data.g < 20, "c", data.t.map({0: "a", 1: "b"}))
    given = arguments(data, sample_weight="wt", **BARE)
    est = KRRSurvival(horizon=1, target="survival").fit(**given)
    theirs = np.array([kaplan_meier(own, [1.0], own.wt)[0][0] for _, own in data.groupby("t")])
    assert_allclose(est.ate_, theirs[1:] - theirs[0], atol=1e-7)
    curves = est.curves(1).droplevel("time")
    assert list(curves.index) == ["a", "b", "c", "b vs a", "c vs a"]
    assert_allclose(curves[POINT], [*theirs, *est.ate_], atol=1e-7)
    assert_allclose(curves.stderr[3:], est.ate_stderr_, rtol=0.01)


def test_competing_events_are_aalen_and_johansens():
    data, times = make_times(120, seed=1, loss=0.4), [0.3, 0.6, 1.0]
    data["died"] = data.died * (1 + (data.age > 0.3))
    est = KRRSurvival(horizon=1, cause=1).fit(**arguments(data, **BARE))
    for arm, rows in data.groupby("t"):
        theirs, ours = AalenJohansenFitter().fit(rows.y, rows.died, 1), est.curves(times).xs(arm)
        assert_allclose(1 - ours[POINT], theirs.cumulative_density_.asof(times).squeeze(), 1e-6)
        assert_allclose(ours.stderr**2, theirs.variance_.asof(times), rtol=0.03)


def test_tied_competing_events_share_their_risk_set():
    """lifelines jitters ties, so this is the textbook's sum."""
    data = make_times(400).round({"y": 1})
    data["died"] = data.died * (1 + (data.age > 0.3))
    est, rows = KRRSurvival(horizon=1, cause=2).fit(**arguments(data, **BARE)), data[data.t == 0]
    free, incidence = 1.0, 0.0
    for time in np.unique(rows.y[rows.y <= 1]):
        now, at_risk = rows.died[rows.y == time], (rows.y >= time).sum()
        incidence += free * (now == 2).sum() / at_risk
        free *= 1 - (now > 0).sum() / at_risk
    assert_allclose(est.curves(1)[POINT].iloc[0], 1 - incidence, atol=1e-7)


def test_with_no_row_lost_it_is_krrcate_on_the_capped_times():
    given = arguments(make_times(400, loss=0.0))
    est, _ = KRRSurvival(horizon=1).fit(**given), given.pop("event")
    plain = KRRCate().fit(**given | {"Y": given["Y"].clip(upper=1)})
    assert_allclose([est.ate_, est.ate_stderr_], [plain.ate_, plain.ate_stderr_], rtol=1e-6)


@pytest.mark.parametrize("wrong", [[0, 1], [2], [0, 2]])
def test_the_completion_is_unbiased_if_either_model_is_right(wrong):
    """Over every slot that a row can end in, each with its true chance."""
    rng, cells = np.random.default_rng(0), 5
    rates, slots = rng.uniform(0.05, 0.4, (3, 1, cells)), np.arange(3 * cells + 1)
    reached = np.exp(-np.append(0, rates[:, 0].T.ravel().cumsum()))
    free = np.exp(-np.append(0, rates[:2, 0].sum(axis=0).cumsum()))[:-1]
    risks = np.ones((3, 1, len(slots)))
    risks[wrong] = 1.7
    clock = Clock(np.arange(cells), [], "", "time", False)
    completed = Hazards(clock, [], rates, None).complete(risks, 0 * slots, slots)[0]
    miss = -np.diff(reached, append=0) @ completed + free * np.expm1(-rates[0, 0])
    assert (np.abs(miss).max() < 1e-12) == (wrong != [0, 2])


def test_loss_that_follows_the_risk_leaves_no_bias(data, fitted):
    truth = data.effect.mean()
    assert abs(fitted.ate_ - truth) < 2.5 * fitted.ate_stderr_ < 0.05
    blind = KRRSurvival(horizon=1).fit(**arguments(data, **BARE))  # to what the loss follows
    y = blind._kind.as_fitted(arguments(data) | BARE | {"sample_weight": None})["Y"]
    adjusted = KRRCate().fit(y, data.t, W=data[["age", "risk"]], inference=None)
    assert abs(adjusted.ate_ - truth) > 2.5 * fitted.ate_stderr_


def test_effects_and_curves_are_near_the_truth(data, fitted):
    ages, times = np.linspace(-1.5, 1.5, 7), np.array([0.25, 0.5, 1])
    truth = [data.effect[(data.age - age).abs() < 0.2].mean() for age in ages]
    low, high = fitted.effect_interval(pd.DataFrame({"age": ages, "site": "east"}), alpha=0.01)
    assert ((low < truth) & (truth < high)).all()
    assert np.abs((low + high) / 2 - truth).mean() < np.std(truth) / 3
    each = np.exp(-data[["rate0", "rate1"]].to_numpy()[:, :, None] * times)
    curves = fitted.curves(times)[:6]
    assert (np.abs(curves[POINT] - each.mean(axis=0).ravel()) < 3 * curves.stderr).all()
    predicted = fitted.predict_survival(data[COLUMNS], data[["risk"]], times=times)
    assert np.abs(predicted - each).mean() < 0.05
    assert fitted.selection_.set_index("kernel").weight["implied by the hazards"] <= 0.5 + 1e-2


def test_the_area_between_the_curves_is_the_ate(fitted):
    gap = fitted.curves(np.arange(0.0005, 1, 0.001)).xs("1 vs 0")[POINT]
    assert abs(gap.mean() - fitted.ate_) < 0.05 * fitted.ate_stderr_


def test_the_analysis_reads_the_completed_outcome(data, fitted):
    analysis = fitted.analyze(**arguments(data), folds=2)
    assert_allclose(analysis.average()[POINT], fitted.ate_)
    groups, truth = analysis.average(by=data.age > 0), data.effect.groupby(data.age > 0).mean()
    assert (np.abs(groups[POINT].to_numpy() - truth) < 3 * groups.stderr.to_numpy()).all()
    assert analysis.ranking().pvalue.max() < 0.01
    for later in (data.died, data.y > 0.5):
        with pytest.raises(ValueError, match="is the outcome, or is made from it"):
            analysis.average(by=later)
    new = make_times(300, seed=1, loss=1.2, follows=2.0)
    assert fitted.score(**arguments(new)) < fitted.score(**arguments(new.assign(age=-new.age)))


def test_the_horizon_is_named(data, fitted):
    assert "y without the event up to 1" in str(fitted.summary())
    assert "up to 1" in plot.effect(fitted, data[COLUMNS][:50], "age").get_ylabel()
    ax = plot.curves(fitted)
    assert "horizon of 1" in ax.get_xlabel()
    ends = [line.get_ydata()[-1] for line in ax.lines]
    assert_allclose(ends, fitted.curves(1)[POINT][:2])


def test_the_report_says_what_is_assumed_of_the_lost():
    data = make_times(300)
    given = arguments(data, **BARE)
    parts = Page(KRRSurvival(horizon=1).fit(**given).analyze(**given).report()).parts
    assert "up to 1" in parts["answer"] and "like those that stayed" in parts["answer"]
    assert f"{(~data.died & (data.y < 1)).mean():.0%} were lost" in parts["fragility"]


def test_fixed_kernels_get_nothing_added():
    est = KRRSurvival(horizon=1, **FIXED).fit(**arguments(make_times(200)), inference=None)
    assert len(est.selection_) == 1
    with pytest.raises(AttributeError, match="inference=None"):
        est.curves()


def test_dask_gives_the_same_answers():
    data = make_times(300).assign(age=lambda own: own.age.mask(own.g == 0))
    data.loc[:20, "wt"] = 0
    lazy, columns = dd.from_pandas(data, npartitions=2), {"sample_weight": "wt", "groups": "g"}
    with dask.config.set(scheduler="synchronous"):
        ours, theirs = (
            KRRSurvival(allow_missing=True).fit(**arguments(own, **columns)) for own in (lazy, data)
        )
        average = ours.analyze(**arguments(lazy, **columns)).average()
    assert ours.horizon_ == theirs.horizon_
    assert_allclose(ours.effect(data[COLUMNS]), theirs.effect(data[COLUMNS]), atol=1e-6)
    assert_allclose(ours.curves(), theirs.curves(), atol=1e-6)
    assert_allclose(average[POINT], theirs.ate_, atol=1e-6)


def test_a_saved_model_answers_alike():
    est, X = survival_to_save()
    back = pickle.loads(pickle.dumps(est))
    assert_allclose(back.effect_interval(X), est.effect_interval(X))
    assert back.curves().equals(est.curves()) and str(back.summary()) == str(est.summary())
    assert b"_kinds" not in pickle.dumps(est)


def test_a_saved_model_does_not_grow_with_the_rows():
    fits = [KRRSurvival(horizon=1).fit(**arguments(make_times(n), **BARE)) for n in (600, 12_000)]
    small, large = (len(pickle.dumps(own)) for own in fits)
    assert large < 1.05 * small


def test_actg_175():
    """Kaplan and Meier give 93.1 days, with an error of 14.7."""
    if not (file := files("lifelines.datasets") / "ACTG175.csv").is_file():
        pytest.skip("No release of lifelines for Python 3.10 has these data.")
    data = pd.read_csv(file).query("arms < 2")
    X = data[["age", "wtkg", "karnof", "cd40", "cd80", "symptom", "str2"]]
    est = KRRSurvival(horizon=1000).fit(data.days, data.arms, event=data.cens, X=X)
    assert abs(est.ate_ - 93.1) < est.ate_stderr_ <= 14.7
