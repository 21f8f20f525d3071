"""What a panel refuses, and what it says that it left out."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from econml_krrcate import DataWarning, KRRPanel
from tests.panels import COLUMNS, arguments, fit, make_panel

DATA = make_panel(80, 5, trend=0)
EARLY = DATA.store[DATA.lag == 2].tolist()  # the units that start in 2002
EVER = DATA.store[DATA.lag == 0].tolist()


def at(store, year):
    return (DATA.store == store) & (DATA.year == year)


@pytest.fixture(scope="module")
def est():
    return fit(DATA)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(t=DATA.t.mask(at(EARLY[0], 2004), 0)), f"unit {EARLY[0]} goes back.*2004"),
        (DATA.iloc[[*range(len(DATA)), 36]], "unit 7 has two rows in the period 2001"),
        (DATA.assign(g=DATA.g.mask(at(7, 2003), 99)), "unit 7 moves to another cluster"),
        (DATA[DATA.store.isin(EARLY)], "no untreated comparison.*no control left.*Add units"),
        (DATA.assign(t=DATA.store % 2), "no untreated comparison.*never seen untreated: 40"),
        (DATA[~DATA.store.isin(EVER[1:])], f"compared: 1, such as that of {EVER[0]}"),
        (DATA.assign(g=DATA.g.mask(DATA.store.isin(EVER), -1)), "clusters that can be compared: 1"),
        (DATA.assign(t=DATA.t * (1 + DATA.store % 2)), "T must have two values"),
        (DATA.assign(t=DATA.t.mask(at(7, 2003))), "treatment T.*missing values"),
        (DATA.assign(y=DATA.y.mask(at(7, 2003))), "outcome Y.*missing values"),
        (DATA.assign(year=DATA.year.astype(str)), "period holds labels.*pd.to_datetime"),
        (DATA.assign(store=DATA.store.mask(at(7, 2003))), "unit has 1 missing values.*row 38"),
        (DATA.assign(size=DATA["size"].mask(DATA.store == 7)), r"'size'.*\(7, .*allow_missing"),
        (DATA[:0], "no rows"),
    ],
)
def test_bad_rows_are_refused_and_the_earlier_fit_stays(est, data, message):
    before = est.att_
    with pytest.raises(ValueError, match=message):
        est.fit(**arguments(data, groups="g"))
    assert est.att_ == before


def test_bad_arguments_are_refused(est):
    given, X = arguments(DATA), DATA[COLUMNS][:3]
    calls = {
        "anticipation must be": lambda: fit(DATA, {"anticipation": -1}),
        "controls must be": lambda: fit(DATA, {"controls": "all"}),
        "period is None": lambda: KRRPanel().fit(**given | {"period": None}),
        "differ in length": lambda: KRRPanel().fit(**given | {"unit": np.arange(3)}),
        "column named 'since'": lambda: fit(DATA.assign(since=1), W=["since"]),
        "from 0 to 2, not 3": lambda: est.effect(X, 3),
        "from 0 to 2, not 0.5": lambda: est.effect_interval(X, [0, 0.5, 1]),
        "'X': 3, 'since': 2": lambda: est.effect(X, [0, 1]),
        "alpha must": lambda: est.event_study(95),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="rows in memory"):
        KRRPanel().fit(**arguments(dd.from_pandas(DATA, npartitions=2)))


def test_units_never_seen_untreated_are_counted_and_change_nothing():
    without = DATA[~DATA.store.isin(EARLY[:2])]
    late = DATA[~DATA.store.isin(EARLY[:2]) | (DATA.t == 1)]
    with pytest.warns(DataWarning, match=f"untreated: 2, such as {EARLY[0]}.*their 6 treated"):
        est = fit(late, X=None)
    assert "never seen untreated: 2" in str(est.summary())
    assert_allclose(est.att_, fit(without, X=None).att_)


def test_periods_with_no_control_are_counted():
    with pytest.warns(DataWarning, match="no control left: 1, from 2004.*40 treated rows"):
        est = fit(DATA[DATA.store.isin(EVER)], X=None)
    assert "no control left: 1" in str(est.summary())
    assert est.event_study().loc[0:, "size"].tolist() == [20, 20]


def test_a_period_that_no_untreated_unit_links_to_the_rest_is_no_baseline():
    is_odd = DATA.store == EARLY[0]
    data = DATA[np.where(is_odd, DATA.year != 2001, DATA.year != 2000)]
    with pytest.warns(DataWarning, match=f"3 treated rows there, such as those of {EARLY[0]}"):
        fit(data, X=None)


def test_few_treated_units_get_a_warning_and_students_interval():
    data = DATA[DATA.store.isin(EARLY[:4]) | ~DATA.store.isin(EVER)]
    with pytest.warns(DataWarning) as caught:
        est = fit(data, X=None)
    assert any("amount to only 4 units" in str(own.message) for own in caught)
    assert "amount to only 4" in " ".join(str(est.summary()).split())
    change = data.y.where(data.year >= 2002).groupby(data.store).mean()
    change -= data.y.where(data.year < 2002).groupby(data.store).mean()
    assert 1.96 * est.att_stderr_ > 3.18 * change[EARLY[:4]].sem()


def test_a_code_for_a_missing_outcome_is_noticed():
    with pytest.warns(DataWarning) as caught:
        fit(DATA.assign(y=DATA.y.mask(DATA.index % 23 == 0, -999)), X=None)
    assert any("code for a missing value" in str(own.message) for own in caught)
