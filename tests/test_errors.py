"""Mistakes that must get a message which names the cause."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from econml_krrcate import DataWarning, KRRCate
from econml_krrcate.kernels import RBF
from tests.studies import fixed
from tests.test_inputs import CLEAN, DATA, LABELS, X, clean_fit

ROW = np.arange(150)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"T": DATA.age}, "looks continuous"),
        ({"T": np.ones(150)}, "only one value"),
        ({"T": ROW < 3}, "too few rows in the arm True: 3"),
        ({"T": DATA.t.mask(ROW < 2)}, "treatment T .* has 2 missing"),
        ({"T": pd.get_dummies(DATA.t)}, "one-hot"),
        ({"T": LABELS.mask(ROW < 9, "Treated ")}, "case or spaces"),
        ({"Y": DATA.y[:-1]}, "differ in length.*'Y': 149"),
        ({"Y": DATA.y.mask(ROW < 4)}, "outcome Y .* has 4 missing"),
        ({"Y": DATA.y.mask(ROW < 1, np.inf)}, "outcome Y .* has 1 infinite"),
        ({"Y": DATA.y.astype(str)}, "numbers stored as text"),
        ({"Y": DATA.y[::-1]}, "indexes of Y and T disagree"),
        ({"Y": None}, "Y is None"),
        ({"X": X.assign(age=X.age.mask(ROW < 5))}, "'age' has 5 missing.*allow_missing"),
        ({"X": np.ma.masked_greater(ROW, 147.5)}, "'X0' has 2 missing"),
        ({"W": np.where(ROW, 1.0, -np.inf)}, "W column 'W0' has 1 infinite"),
        ({"X": X.assign(id=[f"p{k}" for k in ROW])}, "'id' looks like an identifier"),
        (
            {"X": X.assign(pay=[f"${k % 20},200" for k in ROW])},
            "'pay' holds numbers stored as text",
        ),
        ({"X": X.assign(size=[f"{k % 20},5" for k in ROW])}, "'size' holds numbers stored as text"),
        (
            {"X": X.assign(age=X.age.astype(object).mask(ROW < 2, "n/a"))},
            "'age' holds numbers stored as text",
        ),
        (
            {"X": X.assign(day=[f"2020-01-{k % 20 + 1}" for k in ROW])},
            "'day' holds dates stored as text",
        ),
        ({"X": X.assign(arm=LABELS)}, "'arm' is a copy of the treatment"),
        ({"W": DATA[["y"]] * 3}, "'y' is a copy of the outcome"),
        ({"X": DATA[["age", "age"]]}, "several columns named"),
        ({"X": X.assign(items=[[1]] * 150)}, "'items' holds complex numbers or lists"),
        ({"X": np.zeros((150, 5001))}, "limit is 5,000"),
        ({"sample_weight": ROW - 2}, "sample_weight has 2 negative"),
        ({"sample_weight": 0 * ROW}, "every sample_weight is zero"),
        ({"groups": np.where(DATA.t, 0, ROW)}, "arm 1 is held by a single cluster"),
        ({"groups": np.where(ROW, ROW, np.nan)}, "groups has 1 missing"),
        ({"inference": "blb"}, "inference must be"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(ValueError, match=message):
        KRRCate().fit(**CLEAN | change)


def test_too_many_levels():
    rows = np.arange(3003)
    with pytest.raises(ValueError, match="over 1,000 levels"):
        KRRCate().fit(rows, rows % 2, X=[f"town {k // 3}" for k in rows])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X.assign(site=X.site.mask(ROW < 9, "East "))}, "'site' has levels that differ only"),
        (
            {"X": X.assign(size=np.where(ROW % 2, "1,5", "2,5"))},
            "'size' holds numbers stored as text",
        ),
        ({"T": DATA.t.map({0: "placebo", 1: "drug"})}, "baseline arm is 'drug'"),
        ({"groups": ROW % 6}, "only 6 clusters"),
    ],
)
def test_doubtful_data(change, message):
    with pytest.warns(DataWarning, match=message):
        fixed().fit(**CLEAN | change, inference=None)


@pytest.mark.parametrize(
    "params",
    [
        {"nuisance_kernel": "rbf"},
        {"nuisance_kernel": RBF},
        {"nuisance_penalty": 0},
        {"contrast_kernels": []},
        {"penalties": [1, -1]},
        {"penalties": "best"},
        {"selection": "cv"},
        {"truncation": -1},
        {"standardize": "no"},
        {"rank": 2.5},
        {"categories": ["placebo", 1]},
        {"categories": [0]},
        {"discrete_outcome": True},
        {"n_jobs": 0},
        {"random_state": -1},
        {"verbose": "loud"},
    ],
    ids=str,
)
def test_bad_parameters(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        KRRCate(**params).fit(**CLEAN)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X.drop(columns="dose")}, r"lacks the columns \['dose'\]"),
        ({"X": X.assign(site="west")}, r"'site' has levels not seen in training: \['west'\]"),
        ({"X": X.assign(age=np.nan)}, "'age' has 150 missing"),
        ({"X": X.assign(age="old")}, "'age' holds text values"),
        ({"X": np.zeros((2, 2))}, "has 2 columns"),
        ({"X": X[:0]}, "no rows"),
        ({"X": None}, "X is None"),
        ({"T1": 2}, "T1 has the value 2"),
        ({"T1": [0, 1]}, "one for each of the 150 rows"),
        ({"T1": DATA.t[::-1]}, "indexes of X and T1 disagree"),
        ({"alpha": 95}, "alpha must"),
    ],
)
def test_bad_predictions(arguments, message):
    with pytest.raises(ValueError, match=message):
        clean_fit(False).effect_interval(**{"X": X} | arguments)


@pytest.mark.parametrize(
    "use",
    [lambda e: e.effect(X), lambda e: e.ate_, lambda e: e.summary(), lambda e: e.ate_interval(X)],
)
def test_use_before_fit(use):
    with pytest.raises(NotFittedError, match="call fit"):
        use(KRRCate())
