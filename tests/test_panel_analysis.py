"""The shared questions, asked of a panel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from econml_krrcate import DataWarning
from econml_krrcate._analysis.queues import Queue
from tests.panels import COLUMNS, arguments, fit, make_panel

DATA = make_panel(240, 5).sample(frac=1, random_state=0)
DATA.loc[DATA.store == 0, "wt"] = 0
GIVEN = arguments(DATA, sample_weight="wt", groups="g")
TREATED = DATA[(DATA.t == 1) & (DATA.wt > 0)]


@pytest.fixture(scope="module")
def est():
    return fit(DATA, sample_weight="wt", groups="g")


@pytest.fixture(scope="module")
def analysis(est):
    return est.analyze(**GIVEN, folds=3)


def mean(values, rows=TREATED):
    return np.average(values, weights=rows.wt)


def agrees(row, truth):
    return abs(row.point_estimate - truth) < 2.5 * row.stderr


def test_averages_are_over_the_treated_rows(est, analysis):
    whole, columns = analysis.average().loc["att"], ["point_estimate", "stderr", "size"]
    assert_allclose(whole[columns], [est.att_, est.att_stderr_, len(TREATED)])
    assert_allclose(analysis.average("since")[columns], est.event_study().loc[0:, columns])
    starts = TREATED.year - TREATED.lag
    for by, values in (("start", starts), ("period", TREATED.year), ("region", TREATED.region)):
        table = analysis.average(by)
        for label, rows in TREATED.groupby(values):
            assert table["size"][label] == len(rows)
            assert agrees(table.loc[label], mean(rows.effect, rows))
    assert_allclose(analysis.average(DATA.year), analysis.average("period"))
    assert analysis.differences(DATA["size"] > 0).pvalue["all equal"] < 1e-6
    slopes = analysis.projection(["size", "since"])
    assert agrees(slopes.loc["size"], 1) and agrees(slopes.loc["since"], 0.5)


def test_scores_belong_to_the_given_rows(analysis):
    scores = analysis.scores
    assert scores.index.equals(DATA.index) and scores.top[DATA.wt == 0].isna().all()
    assert_allclose(scores.bottom[DATA.wt > 0], DATA.t[DATA.wt > 0])
    sums = scores.mul(DATA.wt, axis=0).groupby(DATA.region).sum()
    assert_allclose(sums.top / sums.bottom, analysis.average("region").point_estimate)


def test_no_cluster_is_split_and_a_unit_has_one_effect(analysis):
    effects, rows = analysis.effects, analysis._data.changes.rows
    assert rows.assign(fold=analysis._held_out.fold).groupby("cluster").fold.nunique().max() == 1
    assert effects.groupby(DATA.store).nunique().max() == 1
    assert effects.corr(DATA["size"]) > 0.95
    assert_allclose(analysis.ranking(effects), analysis.ranking())
    table = analysis.calibration(3)
    assert agrees(table.loc["slope"], 1) and table["size"].iloc[2:].sum() == len(TREATED)


def test_a_ranking_and_a_policy_are_judged_on_the_treated(analysis):
    rows = TREATED.sort_values("size", ascending=False)
    rank = (rows.wt.cumsum() - rows.wt / 2) / rows.wt.sum()
    qini = analysis.ranking("size").loc["qini"]
    assert agrees(qini, mean((0.5 - rank) * rows.effect, rows)) and qini.zstat > 5
    rule = analysis.policy(cost=1, rule=(DATA["size"] > 0).astype(int)).iloc[0]
    assert_allclose(rule.treated, mean(TREATED["size"] > 0))
    assert agrees(rule, mean((TREATED["size"] > 0) * (TREATED.effect - 1)))
    half = analysis.policy(budgets=0.5).iloc[0]
    assert_allclose(half.treated, 0.5)
    assert agrees(half, mean((rank < 0.5) * rows.effect, rows))


def test_a_policy_for_all_has_the_averages_error_with_the_controls_noise(est, analysis):
    row = analysis.policy(rule=1).iloc[0]
    assert_allclose([row.point_estimate, row.stderr], [est.att_, est.att_stderr_], rtol=1e-3)


def test_a_control_stands_in_the_queue_beside_the_treated():
    queue = Queue.of(np.array([4.0, 3, 2, 1, 0]), np.array([1e-100, 0.5, 1e-100, 0.5, 1e-100]))
    assert queue.taken(np.array([0.5])).ravel().tolist() == [1, 1, 0, 0, 0]


def test_questions_that_make_no_sense_are_refused(analysis):
    calls = {
        "by changes within the unit": lambda: analysis.average(DATA.y > 0),
        "priority changes within the unit": lambda: analysis.ranking(DATA.year),
        "rule changes within the unit": lambda: analysis.policy(rule=DATA.t),
        "leave target out": lambda: analysis.average(target="atc"),
        "no level to divide by": lambda: analysis.average(scale="ratio"),
        "treated alike": analysis.means,
        "use ate": lambda: analysis.transport(DATA[COLUMNS]),
        "pretrend_pvalue_": analysis.sensitivity,
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_another_panel_gets_its_own_average(est):
    new = make_panel(160, 5, seed=1, slope=2)
    row = est.analyze(**arguments(new, sample_weight="wt", groups="g")).average().iloc[0]
    assert agrees(row, mean(new.effect[new.t == 1], new[new.t == 1]))
    assert row.point_estimate != est.att_


def test_leaving_out_the_fits_clusters_is_noticed(est):
    with pytest.warns(DataWarning, match="fitted with groups"):
        est.analyze(**GIVEN | {"groups": None})


def test_the_report_states_parallel_trends(analysis):
    page = analysis.report(by="start").html
    assert "Parallel trends" in page and "periods spanned" not in page
    assert f"{len(TREATED)} treated rows" in page
