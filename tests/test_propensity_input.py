import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.studies import encoded

N = 60
P = np.linspace(0.1, 0.4, N)
TWO, THREE = np.arange(N) % 2, np.array(["a", "b", "c"])[np.arange(N) % 3]
Y = np.arange(N, dtype=float)


def chances(T, propensity, Y=Y, groups=None, **params):
    _, rows = encoded(Y, T, params=params, propensity=propensity, groups=groups)
    return rows.propensity[np.argsort(rows.y)]


def test_one_column_is_the_chance_of_1_or_else_of_the_second_arm():
    assert chances(TWO, None).shape == (N, 0)
    assert_allclose(chances(TWO, 0.3), [[0.7, 0.3]] * N)
    assert_allclose(chances(TWO, P), np.c_[1 - P, P])
    assert_allclose(chances(TWO == 1, P, categories=[True, False]), np.c_[P, 1 - P])
    words = np.where(TWO, "new", "old")
    assert_allclose(chances(words, P, categories=["old", "new"]), np.c_[1 - P, P])
    named = pd.Series(P, name="old")
    assert_allclose(chances(words, named, categories=["old", "new"]), np.c_[P, 1 - P])


def test_several_columns_go_by_label_or_else_by_order():
    order, wanted = {"categories": ["c", "a", "b"]}, np.c_[P, 0.5 - P, 0.5 + 0 * P]
    frame = pd.DataFrame(wanted, columns=order["categories"])
    for given in (wanted, frame[["a", "b", "c"]], frame.add_prefix("p_")):
        assert_allclose(chances(THREE, given, **order), wanted)
    by_label = {"a": 0.3, "b": 0.5, "c": 0.2}
    for given in ([0.2, 0.3, 0.5], by_label, pd.Series(by_label)):
        assert_allclose(chances(THREE, given, **order), [[0.2, 0.3, 0.5]] * N)


@pytest.mark.parametrize("clustered", [False, True])
def test_lazy_chances_stay_with_their_rows(clustered):
    lazy = dd.from_pandas(pd.DataFrame({"y": Y, "t": TWO, "1": P, "0": 1 - P, "g": Y % 31}), 3)
    groups = lazy.g if clustered else None
    for given in (lazy["1"], lazy[["1", "0"]]):
        assert_allclose(chances(lazy.t, given, lazy.y, groups), np.c_[1 - P, P])
    for given in (0.3, [0.7, 0.3], {1: 0.3, 0: 0.7}):
        assert_allclose(chances(lazy.t, given, lazy.y, groups), [[0.7, 0.3]] * N)


@pytest.mark.parametrize(
    ("T", "given", "message"),
    [
        (TWO, 0, "between 0 and 1, but holds 0"),
        (TWO, 100 * P, "but holds 10"),
        (TWO, np.where(TWO, P, np.nan), "30 missing"),
        (TWO, "p", "must hold numbers"),
        (TWO, P[1:], "differ in length"),
        (TWO, pd.DataFrame(index=range(N)), "no columns"),
        (TWO, np.c_[P, P], "sums to 0.2"),
        (THREE, 0.3, "3 arms"),
        (THREE, {"a": 0.2, "b": 0.3, "d": 0.5}, "name a column after each"),
    ],
)
def test_impossible_chances_are_refused(T, given, message):
    with pytest.raises(ValueError, match=message):
        chances(T, given)
