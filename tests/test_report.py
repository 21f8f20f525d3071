"""A report says what the calls that it comes from say."""

import pickle
import re
import sys
import warnings
from functools import cache

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel

from econml_krrcate import DataWarning, KRRCate, OverlapWarning, Report
from tests import reports
from tests.reports import AWKWARD, KINDS, Page, analyze
from tests.studies import FIXED, fixed, make_study

NUMBER = r"(-?[\d,]+\.?\d*)"
ESTIMATE = rf"{NUMBER} \((?:95% interval )?{NUMBER} to {NUMBER}\)"
ENDS = ["point_estimate", "ci_lower", "ci_upper"]
PARTS = ["answer", "compared", "variation", "groups", "targeting", "fragility", "settings"]


@cache
def study(kind):
    est, given = KINDS[kind](names=AWKWARD)
    analysis = analyze(est.set_params(rank=30), given, folds=2)
    return est, analysis, Page(analysis.report(by=AWKWARD["town"], cost=0.5))


def quick(est, given):
    return analyze(est.set_params(**FIXED, rank=30), given, folds=2)


def assert_shows(text, *tables):
    """The text's first estimates are the tables', to the last digit that it prints."""
    wanted = np.vstack([own[ENDS] for own in tables])
    printed = np.array(re.findall(ESTIMATE, text)[: len(wanted)])
    assert printed.shape == wanted.shape
    for shown, value in zip(printed.ravel(), wanted.ravel(), strict=True):
        step = 10.0 ** -len(shown.partition(".")[2])
        assert float(shown.replace(",", "")) == pytest.approx(value, abs=0.5001 * step)
        assert step <= np.ptp(wanted, axis=1).max() / 20


@pytest.mark.parametrize("kind", KINDS)
def test_the_numbers_are_those_of_the_calls(kind):
    est, analysis, page = study(kind)
    assert list(page.parts) == PARTS
    assert_shows(page.parts["answer"], analysis.average())
    assert_shows(page.parts["variation"], analysis.ranking()[::2])
    assert_shows(page.parts["groups"], analysis.average(AWKWARD["town"]))
    assert (
        f"p = {analysis.differences(AWKWARD['town']).pvalue.iloc[-1]:.3f}" in page.parts["groups"]
    )
    if refusal := est._kind.words.refusals.get("policy"):
        assert page.parts["targeting"].strip().endswith(refusal.partition(":")[0] + ".")
    else:
        assert_shows(page.parts["targeting"], policy := analysis.policy(0.5, 1.0))
        assert f"That is {policy['treated'].iloc[0]:.0%} of" in page.parts["targeting"]
    assert f"Made by {type(est).__name__}" in page.parts["settings"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_real_variation_is_reported_with_its_column(kind):
    est, analysis, page = study(kind)
    assert "There is evidence that the effect varies" in page.parts["variation"]
    found = page.parts["groups"].partition("Found in the data")[2]
    share = re.search(rf"variation: {AWKWARD['age']} \({NUMBER}%\)", found)[1]
    assert float(share) == pytest.approx(100 * est.feature_importances_[0], abs=0.5)
    assert_shows(found, analysis.average(AWKWARD["age"]))


def test_a_leading_column_that_the_analyst_named_is_drawn_once():
    page = Page(study("arms")[1].report(by=AWKWARD["age"]))
    named, _, found = page.parts["groups"].partition("Found in the data")
    assert re.findall(ESTIMATE, named)[0] not in re.findall(ESTIMATE, found)


def test_each_kind_shows_its_own_check():
    for kind in ("arms", "three_arms", "dose"):
        _, analysis, page = study(kind)
        for row in analysis.sensitivity().itertuples():
            assert f"about {row.robustness_value:.0%} of" in page.parts["fragility"]
            assert f"At {row.robustness_value_ci:.0%}," in page.parts["fragility"]
    est, analysis, page = study("arms")
    by_target = (analysis.average(target=own) for own in ("ate", "ate", "att", "atc"))
    assert_shows(page.parts["answer"], *by_target)
    assert (
        f"{AWKWARD['age']} {est.overlap_.balance['before'].iloc[0]:.2f}" in page.parts["compared"]
    )
    est, analysis, page = study("dose")
    assert_shows(page.parts["answer"], analysis.average(), est.dose_response())
    est, analysis, page = study("time")
    assert_shows(page.parts["answer"].partition("in this plot")[2], est.curves().loc[[0, 1]])
    est, analysis, page = study("panel")
    assert_shows(page.parts["fragility"], est.event_study())
    assert f"p = {est.pretrend_pvalue_:.3f}" in page.parts["fragility"]
    est, analysis, page = study("offer")
    assert f"F = {analysis.average()['strength'].item():.0f}," in page.parts["fragility"]
    assert f"by {analysis.average()['uptake'].item():.3f} on" in page.parts["fragility"]


def test_the_words_follow_the_sign():
    first, second = re.findall(
        r"“([^“]*)”, as against “none”, (\w+)", study("three_arms")[2].parts["answer"]
    )
    assert (first, second) == ((AWKWARD["arms"][1], "lowers"), (AWKWARD["arms"][2], "raises"))
    analysis = study("arms")[1]
    page = Page(analysis.report(higher_is_better=False, cost=-1.0))
    assert "A gain is a fall" in page.parts["targeting"]
    assert_shows(page.parts["targeting"], analysis.policy(-1.0, 1.0, higher_is_better=False))
    assert_shows(page.parts["variation"], analysis.ranking(higher_is_better=False)[:1])


def test_a_plot_puts_a_point_at_its_value():
    _, analysis, page = study("offer")
    table = analysis.average(AWKWARD["town"])
    dots = [float(own["cx"][:-1]) for tag, own in page.tags if tag == "circle"][:3]
    lines = [own for _, own in page.tags if own.get("class") in ("rule", "whisker") and "x1" in own]
    zero, ends = float(lines[0]["x1"][:-1]), [float(own["x2"][:-1]) for own in lines[1:6:2]]
    scale = (np.array([*dots, *ends]) - zero) / [*table["point_estimate"], *table["ci_upper"]]
    assert scale.min() > 0 and np.ptp(scale) < 0.02 * scale.mean()


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text_and_nothing_is_loaded(kind):
    page = study(kind)[2]
    assert not {tag for tag, _ in page.tags} & {"script", "img", "iframe", "a"}
    links = [own[key] for _, own in page.tags for key in ("src", "href", "onerror") if key in own]
    assert links == ["data:,"]
    assert all(own["aria-label"] for tag, own in page.tags if tag == "svg")
    assert all(name in page.parts["groups"] for name in AWKWARD["towns"])
    assert AWKWARD["y"] in page.parts["answer"]


def test_a_name_cannot_turn_the_numbers_round():
    html = study("arms")[1].report(title="\u202eשם אחר 12").html
    assert "<h1>שם אחר\u200e 12</h1>" in html


def test_a_constant_effect_names_no_column():
    est, given = reports.arms(varies=0.0)
    page = Page(quick(est, given).report())
    assert f"No clear sign of it (p = {est.heterogeneity_pvalue_:.3f})" in page.parts["variation"]
    assert est.feature_importances_.max() > 0.5
    assert "age" not in page.parts["groups"] and "Leading columns: none" in str(est.summary())
    assert "do not count on targeting" in page.parts["targeting"]


def test_groups_that_are_too_small_are_not_tested():
    said = Page(study("arms")[1].report(by=(np.arange(400) // 8).astype(str))).parts["groups"]
    assert "were not tested" in said and "p =" not in said


def test_several_arms_allow_for_their_number(monkeypatch):
    kind = study("three_arms")[0]._kind
    for pvalues, varies in (([0.03, 0.9], False), ([0.9, 0.02], True)):
        monkeypatch.setattr(type(kind), "pvalues", pvalues)
        assert kind.varies is varies


@pytest.mark.parametrize(
    ("made", "start"),
    [
        (reports.arms(pull=9.0), "Caution. Poor overlap"),
        (reports.dose(pull=8.0), "Caution. Poor overlap"),
        (reports.offer(uptake=0.03), "Caution. The instrument is weak"),
        (reports.panel(drift=0.4), "Caution. The treated units and their controls were already"),
    ],
    ids=["arms", "dose", "offer", "panel"],
)
def test_a_failed_check_comes_first(made, start):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        analysis = quick(*made)
        _ = analysis.effects
    page = Page(analysis.report(by="town"))  # which raises no warning itself
    assert page.parts["answer"].startswith(start)
    assert "Taken at face value" in page.parts["answer"]
    if "weak" in start:
        assert "does not hold" in page.parts["variation"] and "p =" not in page.parts["groups"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_study_has_no_caution(kind):
    assert study(kind)[2].parts["answer"].startswith("1. The answer On average")


def test_every_warning_is_listed_but_none_is_saved():
    est, given = reports.arms()
    given["Y"][:4] = -999.0
    with pytest.warns(DataWarning) as caught:
        est.set_params(**FIXED, rank=30).fit(**given, groups=np.arange(400) // 2)
        analysis = est.analyze(**{key: own[:350] for key, own in given.items()}, folds=2)
        _ = analysis.effects
    said = Page(analysis.report()).parts["compared"]
    assert len(caught) == 3 and all(str(own.message) in said for own in caught)
    assert "350 rows that are not, as a whole, those of the fit" in said
    saved = pickle.dumps(est)
    assert b"-999" not in saved
    restored = pickle.loads(saved).analyze(**given, groups=np.arange(400) // 2, folds=2)
    assert "keeps only some of its fit's warnings" in Page(restored.report()).parts["compared"]
    with pytest.warns(OverlapWarning):  # outside a report, they are raised as before
        analysis.average(by=np.arange(350) >= 344)


def test_the_graphs_warning_reaches_the_report():
    data = make_study(200)[["t", "y", "age", "dose"]]
    graph = nx.DiGraph([("t", "y"), ("age", "t"), ("age", "y"), ("t", "dose"), ("dose", "y")])
    model, params = CausalModel(data, "t", "y", graph=graph), {"init_params": FIXED | {"rank": 30}}
    with pytest.warns(DataWarning, match="dose") as caught:
        estimate = model.estimate_effect(
            model.identify_effect(),
            "backdoor.krrcate",
            effect_modifiers=["dose"],
            method_params=params,
        )
    page = Page(estimate.estimator.analyze(folds=2).report())
    assert all(
        str(own.message) in page.parts["compared"] for own in caught if own.category is DataWarning
    )


def test_a_section_that_cannot_be_had_says_why():
    _, given = reports.arms()
    frame = dd.from_pandas(pd.concat(given.values(), axis=1), npartitions=2)
    lazy = {"Y": frame["score"], "T": frame["coaching"], "X": frame[["age"]]}
    page = Page(analyze(fixed(rank=20), lazy).report())
    assert "on Dask" in page.parts["variation"] and "on Dask" in page.parts["targeting"]
    plain = {"Y": given["Y"].to_numpy() > 0, "T": np.arange(400) % 2, "propensity": 0.5}
    page = Page(analyze(KRRCate(discrete_outcome=True), plain).report())
    assert "no columns" in page.parts["variation"] and "no columns" in page.parts["targeting"]
    assert "given at random" in page.parts["answer"] and "percentage point" in page.parts["answer"]


@pytest.mark.parametrize(
    "mistake", [{"by": "absent"}, {"cost": "much"}, {"higher_is_better": "no"}], ids=str
)
def test_a_mistake_is_an_error_and_not_a_line(mistake):
    with pytest.raises((ValueError, TypeError), match=next(iter(mistake))):
        study("arms")[1].report(**mistake)


def test_it_saves_shows_itself_and_shows_progress(tmp_path, capsys):
    est, given = reports.arms(200)
    report = quick(est.set_params(verbose=True), given).report(title="A <study>")
    assert "Report:" in capsys.readouterr().err
    assert isinstance(report, Report) and len(repr(report)) < 80
    assert report.save(str(tmp_path / "a.html")).read_text("utf-8") == report.html
    shown = report._repr_html_()
    assert "<h1>A &lt;study&gt;</h1>" in shown and "<html" not in shown
    selectors = re.findall(r"(?:^|[}{]\s*\n)\s*([^{}@/]+)\{", shown.partition("</style>")[0])
    assert len(selectors) > 20
    assert all(own.strip().startswith(".krrcate") for own in ",".join(selectors).split(","))


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    analysis = study("arms")[1]
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match="plot extra"):
        analysis.report()
