"""Untidy tables that must give the clean table's answer."""

import datetime
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit

from econml_krrcate import DataWarning, KRRCate
from econml_krrcate._model import procedure
from econml_krrcate.kernels import RBF, Linear, Sobolev
from tests.studies import X_NAMES, fixed, make_study, rms

DATA = make_study(150).round({"dose": 1}).assign(dose=lambda d: (10 * d.dose).round())
CLEAN = {"Y": DATA.y, "T": DATA.t, "X": DATA[X_NAMES], "W": DATA[["risk"]]}
X, LABELS = CLEAN["X"], DATA.t.map({0: "control", 1: "treated"})
DAYS = pd.to_timedelta(X.dose, unit="D")


def each(change):
    return {name: change(value) for name, value in CLEAN.items()}


VARIANTS = {
    **{
        f"{dtype} treatment": {"T": DATA.t.astype(dtype)}
        for dtype in (bool, float, "Int64", "boolean", "category")
    },
    "text treatment": {"T": LABELS},
    "ordered treatment": {"T": pd.Categorical.from_codes(DATA.t, ["old", "new"], ordered=True)},
    "one-column frames": {"Y": DATA[["y"]], "T": DATA[["t"]]},
    "lists": each(lambda v: v.to_numpy().tolist()),
    "nullable": each(lambda v: v.convert_dtypes()),
    "arrow": each(lambda v: v.convert_dtypes(dtype_backend="pyarrow")),
    "polars": each(pl.from_pandas),
    "category": {
        "X": X.astype({"site": pd.CategoricalDtype(["south", "unused", "east", "north"])})
    },
    "shuffled index": each(lambda v: v.set_axis(np.random.default_rng(0).permutation(150))),
    "repeated index": each(lambda v: v.set_axis([7] * 150)),
    "non-ASCII names": {"X": X.set_axis(["âge", "剂量", "📍"], axis=1)},
    "integer names": {
        "X": X.set_axis([2, 0, 1], axis=1),
        "W": DATA[["risk"]].set_axis([0], axis=1),
    },
    "in both X and W": {"W": DATA[["site", "risk", "age"]]},
    "constant columns": {"X": X.assign(one=0.1, kind="a")},
    "huge and tiny": {"X": X.assign(age=1e-9 * X.age, dose=1e9 + X.dose)},
    "dates": {"X": X.assign(dose=pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + DAYS)},
    "date objects": {"X": X.assign(dose=[datetime.date(2020, 1, 1) + day for day in DAYS])},
    "durations": {"X": X.assign(dose=DAYS)},
    "sparse": {"W": sparse.csr_matrix(DATA[["risk"]])},
    "equal weights": {"sample_weight": np.full(150, 1000.0)},
    "float32": {"Y": DATA.y.astype("float32"), "X": X.astype({"age": "float32"})},
}


@cache
def clean_fit(default):
    return (KRRCate() if default else fixed()).fit(**CLEAN)


@pytest.mark.parametrize("default", [False, True], ids=["fixed", "default"])
@pytest.mark.parametrize("name", VARIANTS)
def test_the_same_table_in_another_form(name, default):
    arguments, clean = CLEAN | VARIANTS[name], clean_fit(default)
    est = (KRRCate() if default else fixed()).fit(**arguments)
    tolerance = 0.02 * DATA.y.std() if default else 1e-5 if name == "float32" else 1e-6
    assert rms(est.effect(arguments["X"]).ravel() - clean.effect(X)) < tolerance
    assert (
        rms(est.effect_interval(arguments["X"])[0].ravel() - clean.effect_interval(X)[0])
        < tolerance
    )


def test_new_rows_in_any_arrangement():
    est = clean_fit(True)
    expected, south = est.effect(X), (X.site == "south").to_numpy()
    for rows in (
        DATA[DATA.columns[::-1]],
        X.to_numpy(),
        pl.from_pandas(X[X_NAMES[::-1]]),
        defaultdict(list, X[X_NAMES[::-1]].to_dict("list")),
        list(X[X_NAMES[::-1]].itertuples(index=False)),
    ):
        assert_allclose(est.effect(rows), expected)
    assert_allclose(est.effect(X[:1]), expected[:1])
    assert_allclose(est.effect(X.iloc[0].to_dict()), expected[:1])
    assert_allclose(est.effect(X[south]), expected[south])
    assert_allclose(est.effect(pd.concat([X] * 30)), np.tile(expected, 30))  # several blocks


def test_kernel_columns_by_name_or_position():
    def effect(columns):
        return (
            fixed(
                contrast_kernels=Linear(columns=columns),
                nuisance_kernel=RBF(columns=[*columns, "risk"]),
            )
            .fit(**CLEAN)
            .effect(X)
        )

    assert_array_equal(effect(["site"]), effect([2]))
    assert len(set(effect(["site"]).round(8))) == 3


def test_sobolev_maps_the_training_range():
    est = fixed(contrast_kernels=Sobolev(2), standardize=False).fit(
        DATA.y, DATA.t, X=DATA.age.to_numpy()
    )
    assert est.effect([99.0]) == pytest.approx(est.effect([DATA.age.max()]))
    assert est.effect([DATA.age.max()]) > est.effect([1.0])


@pytest.mark.parametrize("standardize", [True, False])
def test_integer_weights_equal_repeated_rows(standardize):
    weight = np.random.default_rng(0).integers(4, size=150)
    weighted = fixed(standardize=standardize).fit(**CLEAN, sample_weight=weight)
    repeated = fixed(standardize=standardize).fit(**each(lambda v: v.loc[v.index.repeat(weight)]))
    assert_allclose(weighted.effect(X), repeated.effect(X), atol=1e-6)
    assert weighted.att_ == pytest.approx(repeated.att_, abs=1e-6)
    survey = fixed(standardize=standardize).fit(**CLEAN, sample_weight=1000 * weight)
    assert survey.ate_stderr_ == pytest.approx(weighted.ate_stderr_)


def test_a_discrete_outcome():
    rng = np.random.default_rng(0)
    x, t = rng.standard_normal(800), rng.integers(2, size=800)
    y = np.where(rng.uniform(size=800) < expit(x * (6 * t - 3)), "yes", "no")
    est = KRRCate(discrete_outcome=True).fit(y, t, X=x)
    assert rms(est.effect(x) - expit(3 * x) + expit(-3 * x)) < 0.12
    assert np.abs([est.effect(3 * x), *est.effect_interval(3 * x)]).max() <= 1
    assert est.positive_class_ == "yes"
    assert "is 'yes'" in str(est.summary())


def test_missing_covariates_get_indicators():
    data = make_study(400)
    hidden = data.site == "south"
    table = data[["age", "risk"]].assign(
        dose=data.dose.mask(hidden), kind=np.where(data.index % 3, "a", None)
    )
    est = KRRCate(allow_missing=True).fit(data.y, data.t, X=table)
    assert rms(est.effect(table) - data.effect) < 0.3
    assert est.feature_importances_[2] > 0.1
    with pytest.warns(DataWarning, match="'age' had no missing values"):
        assert est.effect(table[:1].assign(age=None)) == pytest.approx(
            est.effect(table[:1].assign(age=data.age.mean()))
        )


def test_a_constant_outcome():
    with pytest.warns(DataWarning, match="is 0.1 in every row"):
        est = KRRCate().fit(**CLEAN | {"Y": np.full(150, 0.1)})
    assert_array_equal(est.effect(X), 0)
    assert abs(est.att_) < 1e-9
    assert "nan" not in str(est.summary())


def test_an_outcome_with_no_noise():
    data = make_study(300, noise=0)
    assert (
        rms(KRRCate().fit(data.y, data.t, X=data[[*X_NAMES, "risk"]]).effect(data) - data.effect)
        < 0.05
    )


@pytest.mark.parametrize("case", ["discrete", "wide", "ten treated", "no columns"])
def test_extreme_designs(case):
    rng = np.random.default_rng(0)
    n, d = {
        "discrete": (300, 4),
        "wide": (60, 200),
        "ten treated": (5000, 3),
        "no columns": (300, 0),
    }[case]
    table = rng.integers(3, size=(n, d)) if case == "discrete" else rng.standard_normal((n, d))
    t = np.arange(n) < (10 if case == "ten treated" else n // 2)
    est = KRRCate().fit(
        table[:, :1].sum(axis=1) + 2 * t + 0.3 * rng.standard_normal(n), t, X=table if d else None
    )
    assert rms(est.effect(table if d else None) - 2) < 0.4
    assert abs(est.att_ - 2) < 3 * est.att_stderr_ < 1.5


@pytest.mark.filterwarnings("ignore::econml_krrcate.OverlapWarning")
@pytest.mark.parametrize("seed", range(20))
def test_random_mixed_tables_give_finite_answers(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(14, 120)
    makers = [
        lambda: rng.standard_cauchy(n) * 10.0 ** rng.integers(-9, 9),
        lambda: rng.choice(list("abcd"), n),
        lambda: rng.uniform(size=n) < 0.05,
        lambda: np.where(rng.uniform(size=n) < 0.3, np.nan, rng.poisson(1, n)),
        lambda: np.zeros(n),
        lambda: pd.Timestamp(0) + pd.to_timedelta(rng.integers(9999, size=n), unit="D"),
    ]
    table, confounders = (
        pd.DataFrame({j: makers[rng.integers(6)]() for j in range(rng.integers(1, 5))})
        for _ in "XW"
    )
    est = KRRCate(allow_missing=True, selection=rng.choice(["refit", "rotate", "single"]))
    y, weight = makers[0]() if seed % 2 else rng.poisson(1, n), rng.exponential(size=n)
    est.fit(
        y,
        np.arange(n) % 2,
        X=table,
        W=confounders if seed % 3 else None,
        sample_weight=weight if seed % 5 else None,
    )
    values = [
        *est.effect_interval(table, uniform=True),
        est.feature_importances_,
        [est.ate_, est.atc_stderr_],
    ]
    assert np.isfinite(np.concatenate(values)).all()


def test_the_data_are_never_changed():
    arguments = each(lambda v: v.copy()) | {
        "W": DATA[["risk"]].to_numpy(copy=True),
        "sample_weight": np.arange(150.0),
    }
    KRRCate(standardize=False).fit(**arguments).effect_interval(arguments["X"])
    assert all(arguments[name].equals(CLEAN[name]) for name in "YTX")
    assert_array_equal(arguments["W"], DATA[["risk"]])
    assert_array_equal(arguments["sample_weight"], np.arange(150))


def test_a_failed_or_interrupted_fit_leaves_the_earlier_one(monkeypatch):
    est = fixed().fit(**CLEAN)
    expected = est.effect_interval(X)
    with pytest.raises(ValueError, match="only one value"):
        est.fit(DATA[["y"]], np.zeros(150), X=DATA[["age"]])

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(procedure, "learn_curve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        est.fit(DATA[["y"]], LABELS, X=DATA[["age"]])
    assert_array_equal(est.effect_interval(X), expected)


@pytest.mark.parametrize(
    ("labels", "categories"), [([0, 1], [1, 0]), ([1, 2], "auto"), (["a", "b"], "auto")]
)
def test_omitted_arms_follow_one_rule(labels, categories):
    est = fixed(categories=categories).fit(**CLEAN | {"T": DATA.t.map(dict(enumerate(labels)))})
    for arms in ({}, {"T0": labels[0]}, {"T1": labels[1]}):
        assert_allclose(est.effect(X, **arms), clean_fit(False).effect(X), atol=1e-6)
