"""KRRPanel's estimates, against formulas written out and against known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from causaldata import castle
from econml.inference import BootstrapInference
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from econml_krrcate import DataWarning, KRRPanel, OverlapWarning, plot
from econml_krrcate._kinds.panel import changes, kind
from tests.panels import COLUMNS, arguments, fit, make_panel, panel_to_save
from tests.studies import rms


@pytest.fixture(scope="module")
def data():
    return make_panel(200)


@pytest.fixture(scope="module")
def est(data):
    return fit(data)


def by_hand(data, lead=0, only_never=False):
    """For each start and period of a full panel, the treated's weight and their gap in changes."""
    y, units = data.pivot(index="store", columns="year", values="y"), data.groupby("store")
    start, weight, cells = (data.year - data.lag).groupby(data.store).first(), units.wt.first(), []
    for g in np.unique(start[np.isfinite(start)]):
        for t in y.columns:
            change = y[t] - y.loc[:, y.columns < g - lead].mean(axis=1)
            controls = np.isinf(start) if only_never else (start > g) & (start - lead > t)
            means = [np.average(change[k], weights=weight[k]) for k in (start == g, controls)]
            cells.append((t - g, weight[start == g].sum(), means[0] - means[1]))
    return pd.DataFrame(cells, columns=["since", "weight", "gap"])


def test_two_periods_give_the_plain_difference_in_differences():
    data = make_panel(400, 2, starts=(1,))
    est, change = fit(data, X=None), data.groupby("store").y.diff().dropna()
    treated, controls = (change[data.t == k] for k in (1, 0))
    assert_allclose(est.att_, treated.mean() - controls.mean(), rtol=1e-9)
    assert_allclose(est.att_stderr_, np.hypot(treated.sem(), controls.sem()), rtol=0.005)
    assert_allclose(est.event_study().loc[0, "stderr"], est.att_stderr_, rtol=1e-6)
    assert np.isnan([est.pretrend_pvalue_, est.heterogeneity_pvalue_]).all()
    assert "cannot be tested" in str(est.summary())


@pytest.mark.parametrize(("lead", "controls"), [(0, "not yet"), (1, "not yet"), (0, "never")])
def test_with_no_columns_it_averages_each_cells_difference(lead, controls):
    data = make_panel(120, 7, starts=(3, 5), trend=0)
    est = fit(data, {"anticipation": lead, "controls": controls}, X=None, sample_weight="wt")
    cells = by_hand(data, lead, controls == "never")
    later = cells[cells.since >= 0]
    assert_allclose(est.att_, np.average(later.gap, weights=later.weight), rtol=1e-6)
    sums = cells.assign(gap=cells.gap * cells.weight).groupby("since").sum()
    assert_allclose(est.event_study().point_estimate, sums.gap / sums.weight, atol=1e-6)


def test_the_error_is_the_jackknifes_over_clusters():
    data = make_panel(80, 5, trend=0).assign(wt=1)

    def average(rows):
        cells = by_hand(rows).query("since >= 0")
        return np.average(cells.gap, weights=cells.weight)

    without = [average(data[data.g != k]) for k in range(40)]
    est = fit(data, X=None, groups="g")
    assert_allclose(est.att_stderr_, np.std(without) * np.sqrt(39), rtol=0.08)


def test_levels_and_the_order_of_rows_change_nothing(monkeypatch):
    monkeypatch.setattr(changes, "_CHEAP_ROWS", 0)  # so that controls are drawn
    rng, data = np.random.default_rng(0), make_panel(150, starts=(1, 2, 3))
    data = data[(rng.random(len(data)) > 0.1) | (data.year == 2000)]
    levels = 5 * rng.normal(size=150)[data.store] + 5 * rng.normal(size=6)[data.year - 2000]
    first, second = fit(data), fit(data.assign(y=data.y + levels).sample(frac=1, random_state=0))
    assert first._kind.arms.fit.schema.arm_count[0] <= len(data) / 2 + 12
    assert_allclose(first.event_study(), second.event_study(), atol=1e-6)
    assert_allclose(*(own.effect_interval(data[COLUMNS]) for own in (first, second)), atol=1e-6)
    assert_allclose(first.att_, second.att_, atol=1e-8)


def test_the_periods_levels_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    unit, period = np.nonzero(rng.random((30, 5)) < 0.7)
    y, weight = rng.normal(size=len(unit)), rng.uniform(1, 3, len(unit))
    rows = pd.DataFrame({"unit": unit, "period": period, "y": y, "weight": weight})
    design = np.hstack([np.eye(30)[unit], np.eye(5)[period]]) * np.sqrt(weight)[:, None]
    dense = np.linalg.lstsq(design, y * np.sqrt(weight), rcond=None)[0][30:]
    assert_allclose(np.diff(changes.period_levels(rows, (30, 5))[0]), np.diff(dense))


def test_it_finds_who_gains_and_how_the_gain_builds(data, est):
    treated = data[data.t == 1]
    assert rms(est.effect(treated[COLUMNS], treated.lag) - treated.effect) < 0.25
    low, high = est.effect_interval(treated[COLUMNS], treated.lag)
    assert ((low < treated.effect) & (treated.effect < high)).mean() > 0.9
    assert abs(est.att_ - treated.effect.mean()) < 2 * est.att_stderr_
    table, band = est.event_study(), est.event_study(uniform=True)
    truth = treated.groupby("lag").effect.mean().reindex(table.index, fill_value=0)
    assert truth.between(band.ci_lower, band.ci_upper).all()
    critical = (band.ci_upper - band.point_estimate) / table.stderr
    assert critical.between(2.2, stats.norm.isf(0.025 / len(table))).all()
    assert table["size"].tolist() == [50, 50, 100, 100, 100, 100, 50, 50]
    assert est.heterogeneity_pvalue_ < 0.001 < est.pretrend_pvalue_
    assert est.feature_importances_[0] > 0.9 and est.cate_feature_names() == COLUMNS
    assert not hasattr(est, "ate_") and not hasattr(est, "dowhy")


def test_many_units_have_their_columns_balanced(data, monkeypatch):
    monkeypatch.setattr(kind, "_MANY_CLUSTERS", 50)
    est = fit(data)
    assert est._kind.arms.fit.model.contrasts[0].adjustment.splines
    assert abs(est.att_ - data.effect[data.t == 1].mean()) < 2 * est.att_stderr_


def test_the_default_effect_is_the_mean_over_periods(data, est):
    X, shares = data[COLUMNS][::100], data.lag[data.t == 1].value_counts(normalize=True)
    each = {since: est.effect_inference(X, since) for since in shares.index}
    whole = est.effect_inference(X)
    assert_allclose(whole.point_estimate, sum(shares[k] * each[k].point_estimate for k in each))
    assert (whole.stderr <= sum(shares[k] * each[k].stderr for k in each)).all()
    assert_allclose(est.const_marginal_effect(X)[:, 0], -est.effect(X, T0=1, T1=0))


def test_an_effect_that_only_grows_does_not_vary_with_x():
    assert fit(make_panel(200, slope=0, noise=0.2, trend=0)).heterogeneity_pvalue_ > 0.01


def test_a_drift_is_found_and_leads_the_report():
    data = make_panel(100, trend=0)
    data["y"] += 0.5 * (data.year - 2000) * np.isfinite(data.lag)
    with pytest.warns(DataWarning, match="already moving apart"):
        est = fit(data, X=None)
    assert est.pretrend_pvalue_ < 0.001 and "already moving apart" in str(est.summary())
    page = est.analyze(**arguments(data, X=None)).report().html
    assert page.index("already moving apart") < page.index("1. The answer")


def test_anticipation_is_shown_but_is_neither_tested_nor_counted():
    data = make_panel(120, 7, starts=(3, 5), trend=0)
    est = fit(data.assign(y=data.y + 2 * (data.lag == -1)), {"anticipation": 1}, X=None)
    assert est.pretrend_pvalue_ > 0.01
    assert_allclose(est.event_study().point_estimate[-1], 2, atol=0.3)
    assert_allclose(est.att_, data.effect[data.t == 1].mean(), atol=0.25)


def test_columns_are_read_from_before_the_start(data, est):
    moved = data.assign(size=data["size"].mask(data.t == 1, data.y))
    moved.loc[data.t == 1, "region"] = None
    assert_allclose(fit(moved).event_study(), est.event_study())


def test_dates_labels_events_arrays_and_missing_columns():
    data = make_panel(300, 4, starts=(2, 3))
    chance = 0.2 + 0.2 * (data["size"] > 0) + 0.03 * (data.year - 2000) + 0.3 * data.t
    event = np.where(np.random.default_rng(0).random(len(data)) < chance, "won", "lost")
    X = data[["size"]].mask(data.store % 10 == 0).to_numpy()
    est = KRRPanel(discrete_outcome=True, positive_class="won", allow_missing=True)
    given = {"unit": data.store.map("s{}".format), "X": X, "W": data[["region"]]}
    given["period"] = pd.PeriodIndex(data.year.astype(str), freq="Y")
    est.fit(event, T := data.t.map({0: "off", 1: "on"}), **given)
    assert abs(est.att_ - 0.3) < 2 * est.att_stderr_ < 0.15
    assert est.positive_class_ == "won" and est.categories_ == ["off", "on"]
    assert np.abs(est.effect_interval(X[:50])).max() <= 1
    table = est.analyze(event, T, **given).average("start")
    assert table.index.astype(str).tolist() == ["2002", "2003"]


def test_the_bootstrap_draws_units():
    data = make_panel(80, 3, starts=(1,), trend=0)
    given, inference = arguments(data, X=None), BootstrapInference(20)
    plain, drawn = KRRPanel().fit(**given), KRRPanel().fit(**given, inference=inference)
    assert 0.6 < drawn.att_stderr_ / plain.att_stderr_ < 1.5
    assert np.less(*drawn.effect_interval(since=1))


def test_castle_laws():
    data = castle.load_pandas().data
    for X in (None, data[["l_income", "unemployrt", "poverty"]]):
        est = KRRPanel().fit(data.l_homicide, data.post > 0, unit=data.sid, period=data.year, X=X)
        assert abs(est.att_ - 0.067) <= est.att_stderr_ <= 0.075
    assert np.isnan(est.event_study().stderr[4])  # Florida alone
    assert len(plot.event_study(est).collections) == 3


def test_a_saved_model_answers_alike_and_does_not_grow():
    est, X = panel_to_save()
    restored = pickle.loads(pickle.dumps(est))
    assert_allclose(restored.effect_interval(X, 1), est.effect_interval(X, 1))
    assert str(restored.summary()) == str(est.summary())
    assert clone(restored).get_params() == est.get_params()
    small, large = (fit(make_panel(n, 2, starts=(1,)), X=None) for n in (1200, 4800))
    assert len(pickle.dumps(large)) < 1.1 * len(pickle.dumps(small))


def test_the_plot_shows_the_table_with_names_as_typed():
    est = fit(make_panel(80, trend=0).replace({"t": {0: "$a", 1: "$b"}}), X=None)
    ax, table = plot.event_study(est, uniform=True), est.event_study(uniform=True)
    assert_allclose(ax.collections[0].get_offsets(), table.point_estimate.reset_index())
    assert_allclose(np.array(ax.collections[2].get_segments())[:, 1, 1], table.ci_upper)
    assert not ax.yaxis.label.get_parse_math()
    with pytest.raises(TypeError, match="KRRPanel"):
        plot.event_study(table)


def test_treated_units_unlike_any_control_are_said_to_be(data):
    far = data.assign(size=data["size"] + 8 * (np.isfinite(data.lag) & (data.store % 2 == 0)))
    with pytest.warns(OverlapWarning, match="no control like"):
        _ = fit(far, {"controls": "never"}).att_
