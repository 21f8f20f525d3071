"""What ``by`` and ``subset`` take, against pandas; and the words that a reader is shown."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_index_equal

from econml_krrcate import plot
from econml_krrcate._analysis.columns import Groups
from econml_krrcate._analysis.labels import level_texts
from tests.studies import fixed
from tests.test_analysis import POINT, analyzed, assert_near

N, RNG = 600, np.random.default_rng(0)
INDEX = pd.Index(RNG.permutation(N) + 1000, name="person")
DAY = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, 366, N), "D"), INDEX)
TABLE = pd.DataFrame({"age": RNG.uniform(20, 70, N), "day": DAY, "urban": RNG.random(N) < 0.5})
TABLE["kind"], COACHED = RNG.choice(["a", "b"], N), pd.Series(RNG.random(N) < 0.5, INDEX)
SCORE = COACHED * TABLE.age / 20 + RNG.standard_normal(N)


@pytest.fixture(scope="module")
def analysis():
    est = fixed(rank=30).fit(SCORE, COACHED.rename("coached"), X=TABLE[["age", "urban"]])
    return est.analyze(SCORE, COACHED, X=TABLE)


@pytest.mark.parametrize(
    "by",
    [
        DAY.dt.to_period("M"),
        DAY.dt.to_period("W"),
        DAY.dt.to_period("M").dt.to_timestamp(),
        DAY.dt.to_period("M").dt.to_timestamp().dt.date,
        DAY.dt.to_period("M").dt.to_timestamp().dt.tz_localize("UTC"),
        pd.to_timedelta(DAY.dt.month, "D"),
        DAY.dt.month.map(Decimal),
        pd.PeriodIndex(DAY, freq="M"),
        pd.Grouper(key="day", freq="MS"),
        "kind",
        ["urban", DAY.dt.quarter, lambda person: person % 2],
        [TABLE.age > 40, TABLE.age > 60],
        [TABLE.kind.to_numpy(), TABLE.urban.to_numpy()],
        lambda person: person // 200,
        {person: person % 3 for person in INDEX},
        pd.Series(list(zip(TABLE.kind, TABLE.urban, strict=True)), INDEX),
    ],
)
def test_groups_are_those_of_pandas(analysis, by):
    groups, expected = Groups.read(analysis._data, by, None, ""), TABLE.groupby(by).age.mean()
    assert list(groups.labels) == list(expected.index)
    assert_allclose(TABLE.age.groupby(groups.codes).mean(), expected)


def test_functions_of_the_table_and_many_or_missing_dates(analysis):
    expected = analysis.average(TABLE.kind, subset=TABLE.age > 40)
    assert_allclose(analysis.average(lambda rows: rows.kind, lambda rows: rows.age > 40), expected)
    for days in (DAY, DAY.dt.date, DAY - DAY.min()):
        codes = Groups.read(analysis._data, days, None, "").codes
        assert_array_equal(codes, pd.qcut(DAY, 4).cat.codes)
    table = analysis.average(DAY.dt.to_period("M").where(TABLE.age > 25))
    assert len(table) == 13 and table.loc["missing", "size"] == (TABLE.age <= 25).sum()
    for by, message in [
        (lambda rows: rows.height, "is a function.*height"),
        ({"a": 1}, "labels of the rows' index"),
        (pd.Grouper(key="night", freq="MS"), "is a Grouper"),
    ]:
        with pytest.raises(ValueError, match=message):
            analysis.average(by)


@pytest.mark.parametrize("is_fitted", [True, False])
def test_a_trait_may_separate_the_outcomes_but_a_cut_of_them_is_refused(is_fitted):
    y = np.where(TABLE.kind == "a", 50, 10) + 2 * COACHED + 3 * RNG.standard_normal(N)
    X = TABLE[["age", "kind"][: 1 + is_fitted]]
    analysis = analyzed(fixed(rank=30), {"Y": y, "T": COACHED, "X": X})
    assert_near(analysis.average(TABLE.kind.to_numpy()), 2, 0.5 if is_fitted else 3)
    for cut in (y > 50, y > 8, y > y.quantile(0.97), y.round(-1)):
        with pytest.raises(ValueError, match="made from it"):
            analysis.average(cut)


@pytest.mark.parametrize("y", [RNG.poisson(2, N), RNG.poisson(1, N) * RNG.uniform(20, 30, N)])
def test_cuts_of_counts_and_of_revenue_are_refused(y):
    analysis = analyzed(fixed(rank=30), {"Y": y, "T": COACHED, "X": TABLE[["age"]]})
    for cut in (y > 0, y > 1, y > 3):
        with pytest.raises(ValueError, match="made from it"):
            analysis.average(subset=cut)


@pytest.mark.parametrize(
    ("edges", "texts"),
    [
        ([20.014, 34.034, 46.7219], ["20 to 34", "34 to 47"]),
        ([-0.0012, 0.6745, 3.2511], ["-0.0012 to 0.67", "0.67 to 3.3"]),
        ([0, 12.5, 25_000], ["0 to 12.5", "12.5 to 25,000"]),
        ([1.00012, 1.00034, 2], ["1.00012 to 1.00034", "1.00034 to 2"]),
        ([-np.inf, 0, np.inf], ["up to 0", "over 0"]),
        (pd.to_datetime(["2024-01-01 03:00", "2024-04-02 12:00"]), ["2024-01-01 to 2024-04-02"]),
    ],
)
def test_ranges_in_words(edges, texts):
    assert list(level_texts(pd.IntervalIndex.from_breaks(edges)).values()) == texts


def test_tables_and_plots_are_in_words_and_the_index_stays_exact(analysis):
    table, ranges = analysis.average("age"), pd.qcut(TABLE.age, 4).cat.categories
    assert_index_equal(table.index, ranges.rename("age"))
    words = [f"{own.left:.0f} to {own.right:.0f}" for own in ranges]
    assert list(table.labelled().index) == words
    for shown in (
        repr(table),
        table.round(2).T.to_string(),
        table[[POINT]]._repr_html_(),
        table.to_latex(),
    ):
        assert words[1] in shown and str(ranges[1]) not in shown
    assert type(pickle.loads(pickle.dumps(table))) is pd.DataFrame
    gaps = analysis.differences("age")
    assert gaps.index[0] == f"{ranges[1]} - {ranges[0]}"
    assert gaps.labelled().index[0] == f"{words[1]} vs {words[0]}"
    assert analysis.means("urban").labelled().index[1] == ("not coached", "urban")
    assert list(analysis.average(TABLE.age > 40).labelled().index) == [False, True]
    ax = plot.groups(analysis, "age")
    assert [own.get_text() for own in ax.get_yticklabels()] == words
    assert ax.get_xlabel().startswith("average effect of coached,")


def test_labels_stay_text_in_html(analysis):
    assert "<b>" not in analysis.average([TABLE.kind + "<b>", "age"])._repr_html_()
