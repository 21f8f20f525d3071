"""The library of structures, and the default's invariances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks import problems, random_studies
from econml_krrcate import KRRCate
from econml_krrcate.kernels import Linear, Matern
from tests.studies import X_NAMES, fixed, make_study, rms


def test_a_step_is_found_in_a_column_where_the_baseline_has_a_line():
    data, new = (problems.draw("threshold", n, seed) for n, seed in ((8000, 0), (2000, 1)))
    est = KRRCate().fit(data.Y, data.T, X=data.X, inference=None)
    # A line and curves in the step's place leave 0.15 at any size.
    assert rms(est.effect(new.X) - new.effect) < 0.11


@pytest.mark.parametrize(
    ("effect", "winner"),
    [
        (lambda x: 2.0 * (x[:, 0] > 0.4) - 1.5 * (x[:, 3] > -0.5), "terms"),
        (
            lambda x: 2 * np.tanh(x[:, :4] @ [1, -1, 1, 1]),
            "terms",
        ),
        (lambda x: 2 * np.sin(x[:, 1] * x[:, 4]), None),
    ],
    ids=["steps", "oblique", "interaction"],
)
def test_it_finds_the_structure(effect, winner):
    rng = np.random.default_rng(0)
    (X, new), T = rng.uniform(-1.5, 1.5, (2, 700, 6)), rng.integers(2, size=700)
    Y = X[:, 2] + (T - 0.5) * effect(X) + 0.4 * rng.standard_normal(700)
    est = KRRCate().fit(Y, T, X=X, inference=None)
    assert rms(est.effect(new) - effect(new)) < 0.2 * effect(new).std()
    if winner:
        assert winner in est.selection_.groupby("kernel")["weight"].sum().idxmax()
    else:
        assert est.feature_importances_[[1, 4]].sum() > 0.95


def test_effects_importances_outcomes_and_score(fitted, study):
    new = make_study(400, seed=1)
    assert rms(fitted.effect(new) - new.effect) < 0.2
    assert_allclose(fitted.feature_importances_, [9 / 11, 0, 2 / 11], atol=0.08)
    untreated = new.age + np.sin(new.dose) + new.risk
    assert (
        rms(
            fitted.predict_outcomes(new, new) - np.column_stack([untreated, untreated + new.effect])
        )
        < 0.25
    )
    flat = KRRCate(penalties=100.0, contrast_kernels=Linear()).fit(
        study.y, study.t, X=study[X_NAMES], W=study[["risk"]]
    )
    assert 0.2 < fitted.score(new.y, new.t, new, new) < 0.4 < 1 < flat.score(new.y, new.t, new, new)


def test_a_constant_effect_is_fitted_as_nearly_flat():
    task = problems.load("nwC-1000", 0)
    assert KRRCate().fit(task.Y, task.T, X=task.X, inference=None).effect(task.X_test).std() < 0.1


@pytest.mark.parametrize("seed", [20128, 20170, 20179])
def test_a_shrunken_baseline_does_not_pass_for_an_effect(seed):
    """About 270 rows of many columns, whose effect is constant or nearly so."""
    data = random_studies.study(seed, rows=(200, 999))
    est = KRRCate().fit(data.Y, data.T, X=data.X)
    assert (est.effect(data.X_new) - data.effect).std() < 2 * est.ate_stderr_


@pytest.mark.parametrize(
    "est",
    [
        fixed(),
        fixed(contrast_kernels=[Linear(), Matern()], penalties=[0.01, 0.1], rank=60),
        KRRCate(),
    ],
    ids=["one", "several", "default"],
)
def test_units_and_arm_order_do_not_matter(est):
    data = make_study(300)
    X, tolerance = (
        data[["age", "dose", "risk"]].to_numpy(),
        0.02 * data.y.std() if est.rank == est.penalties else 1e-6,
    )

    def effect(Y, T, X):
        return clone(est).fit(Y, T, X=X, inference=None).effect(X)

    expected = effect(data.y, data.t, X)
    assert (
        rms(effect(1e4 * data.y - 7e6, data.t, X * [1e-5, -3, 1e6] + [1, 50, -2]) / 1e4 - expected)
        < tolerance
    )
    assert rms(effect(data.y, 1 - data.t, X) + expected) < tolerance


def test_the_seed_alone_decides_and_global_state_is_left_alone():
    data, state = make_study(300), np.random.get_state()[1].copy()  # noqa: NPY002

    def effect(**params):
        return KRRCate(**params).fit(data.y, data.t, X=data[X_NAMES], W=data[["risk"]]).effect(data)

    with threadpool_limits(2):
        before = threadpool_info()
        assert_array_equal(effect(n_jobs=1), effect(n_jobs=2))
        assert threadpool_info() == before
    assert rms(effect(random_state=None) - effect()) > 0
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize(
    "params",
    [
        {"nuisance_kernel": Matern()},
        {"contrast_kernels": [Linear(), Matern(columns=["age"])]},
        {"nuisance_penalty": 1e-4, "penalties": [1e-3, 1e-2]},
        {"rank": None},
        {"rank": 50, "selection": "rotate"},
        {"standardize": False},
    ],
    ids=str,
)
def test_automatic_and_fixed_settings_mix(params):
    data = make_study(300)
    est = KRRCate(**params).fit(data.y, data.t, X=data[X_NAMES], W=data[["risk"]])
    low, high = est.effect_interval(data)
    assert rms(est.effect(data) - data.effect) < 0.55
    assert np.mean((low < data.effect) & (data.effect < high)) > 0.85


def test_a_raw_column_that_reaches_the_smallest_numbers():
    rng = np.random.default_rng(0)
    x, T = rng.standard_normal(200), rng.integers(2, size=200)
    X = np.column_stack([x, np.exp(-rng.uniform(0, 760, 200))])
    est = KRRCate(standardize=False).fit(x + T + 0.1 * rng.standard_normal(200), T, X=X)
    assert_allclose(est.effect(X), 1, atol=0.1)


def test_the_progress_bar_shows_only_when_wanted(study, capsys):
    fixed().fit(study.y, study.t, X=study[X_NAMES], inference=None)
    assert capsys.readouterr().err == ""
    fixed(verbose=True).fit(study.y, study.t, X=study[X_NAMES], inference=None)
    assert "Fitting:" in capsys.readouterr().err
