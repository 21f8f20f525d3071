"""The forms that times and events may take, and the errors and warnings for bad ones."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose

from econml_krrcate import DataWarning, KRRSurvival
from tests.survival import arguments, make_times

DATA = make_times(200)
GIVEN = arguments(DATA, X=None, W=None)
DAY = pd.Timedelta(days=1)


@pytest.fixture(scope="module")
def plain():
    return KRRSurvival(horizon=1).fit(**GIVEN)


@pytest.mark.parametrize(
    ("params", "given"),
    [
        ({}, {"event": DATA.died.to_numpy(float)}),
        ({"censored": 1}, {"event": DATA.died + 1}),
        ({"censored": True}, {"event": ~DATA.died}),
        (
            {"censored": "no"},
            {"event": DATA.died.map({True: "yes", False: "no"}).astype("category")},
        ),
        ({}, {"Y": np.rec.fromarrays([DATA.died, DATA.y]).view(np.ndarray), "event": None}),
    ],
)
def test_events_in_any_coding(plain, params, given):
    assert_allclose(KRRSurvival(horizon=1, **params).fit(**GIVEN | given).ate_, plain.ate_)


def test_covariates_of_any_type_may_be_missing():
    X = DATA[["site", "g"]].assign(old=DATA.age > 0, day=pd.Timestamp("2020") + DATA.g * DAY)
    X = X.convert_dtypes().mask(DATA.g < 3)
    est = KRRSurvival(horizon=1, allow_missing=True).fit(**GIVEN | {"X": X}, inference=None)
    assert np.isfinite(est.effect(X)).all()


def test_durations_count_as_seconds(plain):
    est = KRRSurvival(horizon=DAY).fit(**GIVEN | {"Y": DATA.y * DAY})
    assert est.horizon_ == DAY and "seconds without" in str(est.summary())
    assert_allclose(est.ate_ / 86_400, plain.ate_, rtol=1e-3)
    assert_allclose(est.curves(DAY), plain.curves(1), atol=1e-3)


@pytest.mark.filterwarnings("ignore:Approximating")
def test_the_automatic_horizon_keeps_a_quarter_of_each_arm():
    data = make_times(500, loss=1.5)
    fits = (KaplanMeierFitter().fit(own.y, ~own.died) for _, own in data.groupby("t"))
    est = KRRSurvival().fit(**arguments(data, X=None, W=None))
    assert_allclose(est.horizon_, min(own.percentile(0.25) for own in fits), rtol=1e-3)


@pytest.mark.parametrize(
    ("params", "given", "message"),
    [
        ({}, {"Y": DATA.y - 0.1}, "negative time"),
        ({}, {"Y": DATA.y.mask(DATA.g == 7)}, "missing values .* row 7.* last seen"),
        ({}, {"Y": pd.Timestamp("2020") + DATA.y * DAY}, "subtract each row's start"),
        ({}, {"Y": DATA.y * DAY}, "horizon must be in durations"),
        ({}, {"event": None}, "event is missing"),
        ({}, {"event": DATA.died[1:]}, "differ in length"),
        ({}, {"event": DATA.died[::-1]}, "indexes of Y and event disagree"),
        ({}, {"event": DATA.died.mask(DATA.g == 7)}, "event has 4 missing"),
        ({}, {"event": DATA.died + 1}, "in doubt.*censored="),
        ({"cause": 2}, {"event": DATA.died + 1}, "in doubt"),
        ({}, {"event": DATA.g % 3}, r"several kinds of event, \[1, 2\].*cause="),
        ({}, {"event": DATA.life}, "a few labels"),
        ({}, {"event": 0 * DATA.g}, "No row had the event"),
        ({"cause": 3}, {}, "No row had the event"),
        ({}, {"T": DATA.age}, "looks continuous"),
        ({}, {"X": DATA[["age", "y"]]}, r"\['y'\] of X or W are copies"),
        ({}, {"W": DATA.died.map({True: "dead", False: "alive"})}, "copies of the time Y or"),
        ({"horizon": 1e-9}, {}, "no events before the horizon"),
        ({"horizon": 50}, {}, f"past {DATA.groupby('t').y.max().min()}, which is the latest"),
        ({"horizon": -1}, {}, "horizon has a negative time"),
        ({"horizon": "max"}, {}, "horizon must be one time, or 'auto'"),
        ({"target": "rmst"}, {}, "target must be one of"),
    ],
)
def test_bad_input_is_refused_and_spares_the_earlier_fit(plain, params, given, message):
    est = KRRSurvival(**{"horizon": 1} | params)._adopt(plain._kind)
    with pytest.raises(ValueError, match=message):
        est.fit(**GIVEN | given)
    assert est.ate_ == plain.ate_


def test_later_calls_check_their_times_and_labels(plain):
    with pytest.raises(ValueError, match="past the horizon"):
        plain.curves([0.5, 2])
    with pytest.raises(ValueError, match="event has the label 2"):
        plain.analyze(**GIVEN | {"event": 2 * DATA.died})


def test_a_kind_of_row_that_is_never_followed_far_is_warned_of():
    data = make_times(600, loss=0.2)
    seen = np.where(data.site == "south", 0.6 * (data.g + 1) / 60, np.inf)
    data = data.assign(y=np.minimum(data.y, seen), died=data.died & (data.y <= seen))
    with pytest.warns(DataWarning, match="Few rows of some kind are followed"):
        est = KRRSurvival(horizon=1).fit(**arguments(data))
    assert "Few rows of some kind" in str(est.summary())


def test_few_events_are_warned_of_but_rare_ones_are_not():
    data = make_times(4000, loss=3.0)
    given = arguments(data, X=None, W=None)
    KRRSurvival(horizon=0.01, target="survival").fit(**given)
    with pytest.warns(DataWarning, match=r"only \d events by the horizon"):
        KRRSurvival(horizon=data.y[data.died].nsmallest(6).max()).fit(**given)


def test_a_column_named_for_the_censored_is_warned_of():
    with pytest.warns(DataWarning, match="pass censored=1"):
        KRRSurvival(horizon=1).fit(**GIVEN | {"event": (~DATA.died).rename("is_censored")})
