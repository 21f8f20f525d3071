"""Groups and compliers, against Wald's ratio within groups and simulated truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from econml_krrcate import DataWarning, KRRLate, OverlapWarning, plot
from tests.offers import arguments, fit_fixed, make_offers
from tests.test_late import wald

DATA = make_offers(2000).assign(old=lambda d: d.age > 0)


@pytest.fixture(scope="module")
def analysis():
    return fit_fixed(DATA).analyze(**arguments(DATA))


@pytest.fixture(scope="module")
def by_cell():
    """With one flag for X, every answer has a closed form."""
    given = arguments(DATA, X=["old"], W=None)
    return KRRLate().fit(**given).analyze(**given)


def test_groups_get_walds_ratio_and_its_error(by_cell):
    cells = [own for _, own in DATA.groupby("old")]
    expected = np.array(
        [wald(*(d[k].to_numpy() for k in "ytz"), np.ones(len(d)), d.index)[:2] for d in cells]
    )
    table = by_cell.average("old")
    assert_allclose(table[["point_estimate", "stderr"]], expected, rtol=0.03)
    assert table["size"].tolist() == list(map(len, cells))
    gap = by_cell.differences("old")
    assert_allclose(gap.iloc[0, :2], [np.diff(expected[:, 0])[0], np.hypot(*expected[:, 1])], 0.03)
    assert gap.loc["all equal", "pvalue"] < 1e-6


def test_groups_add_up_to_the_fits_own_late(analysis):
    est, whole, table = fit_fixed(DATA), analysis.average().iloc[0], analysis.average("age")
    assert_allclose(whole[["ci_lower", "ci_upper"]], est.late_interval())
    assert table["share"] @ table["point_estimate"] == pytest.approx(est.late_)
    truth = [
        np.average(d.effect, weights=d.uptake) for _, d in DATA.groupby(DATA.age.rank() // 500.1)
    ]
    assert (abs(table["point_estimate"] - truth) < 3 * table["stderr"]).all()
    old = analysis.average(subset=DATA.old).iloc[0]
    assert_allclose(old, analysis.average(DATA.old).loc[True], rtol=1e-6)


def test_compliers_match_the_truth_and_a_bootstrap(by_cell, analysis):
    def shares(d):
        means = d.groupby(["old", "z"])["t"].mean().unstack()
        moved = (means[1] - means[0]) * d["old"].value_counts()
        return moved[True] / moved.sum(), moved[True] / moved.sum() - d["old"].mean()

    slim = DATA[["old", "z", "t"]]
    draws = np.array(
        [shares(slim.sample(frac=1, replace=True, random_state=k)) for k in range(300)]
    )
    row = by_cell.compliers().loc["old"]
    assert row["point_estimate"] == pytest.approx(shares(slim)[0], abs=0.003)
    gap_stderr = (row["point_estimate"] - row["everyone"]) / row["zstat"]
    assert_allclose([row["stderr"], gap_stderr], draws.std(axis=0), rtol=0.12)
    table = analysis.compliers()
    assert table.index.tolist() == ["age", "site=east", "site=south", "risk"]
    age = table.loc["age"]
    assert (
        abs(age["point_estimate"] - np.average(DATA.age, weights=DATA.uptake)) < 3 * age["stderr"]
    )
    assert age["pvalue"] < 1e-4 and age["everyone"] == pytest.approx(DATA.age.mean())


def test_compliers_leave_missing_values_out(analysis):
    age = DATA.age.where(DATA.index % 2 == 0)
    row, known = analysis.compliers(age).iloc[0], DATA[age.notna()]
    assert row["everyone"] == pytest.approx(known.age.mean())
    assert abs(row["point_estimate"] - np.average(known.age, weights=known.uptake)) < 0.1


def test_small_groups_say_what_they_cannot_tell(analysis):
    lone = DATA.index.isin(DATA.index[DATA.z == 1][:20])
    with pytest.warns(OverlapWarning, match="one arm only"):
        table = analysis.average(lone)
    assert table["point_estimate"].isna().tolist() == [False, True]
    with pytest.warns(DataWarning, match="instrument is weak for"):
        analysis.average(subset=DATA.age < -2)


def test_if_everyone_complies_groups_are_krrcates():
    data = DATA[:400].assign(t=DATA.z)
    est = fit_fixed(data)
    ours = est.analyze(**arguments(data)).average("site")
    theirs = est.intention_.analyze(**arguments(data, Z=None)).average("site")
    assert_allclose(ours[theirs.columns], theirs)


@pytest.mark.parametrize("by", ["t", "z", DATA.t])
def test_groups_must_come_before_the_offer(analysis, by):
    with pytest.raises(ValueError, match="known before the offer"):
        analysis.average(by)


def test_plots_show_the_estimates(analysis):
    data = DATA[:400].assign(t=2 * DATA.t).rename(columns={"t": "$a$"})
    est = fit_fixed(data, T="$a$", X=["age"])
    ax = plot.effect(est, data, "age", uniform=True)
    age, drawn = ax.lines[0].get_data()
    assert_allclose(drawn, est.effect(age[:, None]))
    assert "one unit of $a$" in ax.get_ylabel() and not ax.yaxis.label.get_parse_math()
    assert plot.importances(est).patches[0].get_width() == 1
    drawn = plot.groups(analysis, "site").lines[0].get_xdata()
    assert_allclose(drawn, analysis.average("site")["point_estimate"])
    ax, age = plot.compliers(analysis), analysis.compliers("age").iloc[0]
    assert ax.get_yticklabels()[0].get_text() == "age"
    gap = (age["point_estimate"] - DATA.age.mean()) / DATA.age.std(ddof=0)
    assert ax.lines[0].get_xdata()[0] == pytest.approx(gap)
    with pytest.warns(DataWarning, match="is weak"):
        idle = fit_fixed(data.assign(z=data.index % 2), T="$a$", X=["age"])
    ax = plot.effect(idle, data, "age", alpha=1e-3)
    assert "unbounded" in ax.get_ylabel() and len(ax.collections[0].get_paths()[0]) > 100
