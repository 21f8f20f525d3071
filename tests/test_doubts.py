"""Outcomes and codes that deserve a warning, and sound ones that must get none."""

import numpy as np
import pandas as pd
import pytest
from econml.inference import BootstrapInference
from scipy.special import expit

from econml_krrcate import DataWarning
from econml_krrcate._model.loading import draw_clusters
from tests.studies import encoded, fixed

N = 400
ROW, RNG = np.arange(N), np.random.default_rng(0)
T, NOISE = ROW % 2, RNG.standard_normal(N)


def with_cells(values, rows, cell):
    return pd.Series(values, dtype=float).mask(np.isin(ROW, rows), cell)


@pytest.mark.parametrize(
    ("Y", "message"),
    [
        (with_cells(NOISE, [3], 999), r"wild values in row 3 \(999\)"),
        (with_cells(NOISE, [3, 8], -1234.5), r"wild values in rows [38] \(-1234.5\), [38] "),
        (with_cells(NOISE, [3], 1e4).set_axis([f"p{k}" for k in ROW]), "in row 'p3' "),
        (with_cells(np.exp(NOISE), [5], 1e6), "wild values in row 5 "),
        (with_cells(NOISE > 0, [5], 9), "wild values in row 5 "),
        (with_cells(1 + ROW % 5, ROW[:40], 9), r"missing value in rows 0 \(9\), .* and 35 more"),
        (with_cells(25 + 4 * NOISE, ROW[::4], 999), "and 95 more"),
        (with_cells(1e4 * np.exp(NOISE), [1, 2, 7], -99), r"rows 1 \(-99\), 2 \(-99\), 7 "),
        (np.zeros(N, int), "is 0.0 in every row"),
        (np.isin(ROW, [4, 9]), "differs from 0.0 only in rows 4, 9,"),
        (np.isin(ROW, ROW[1:13:2]), "in all 200 rows of the arm 0, and differs only in rows 1, 3"),
    ],
)
def test_an_outcome_that_cannot_bear_the_answer(Y, message):
    with pytest.warns(DataWarning, match=message) as caught:
        encoded(Y, T)
    assert len(caught) == 1


SOUND = {
    "lognormal": lambda rng, t: rng.lognormal(0, 2, len(t)),
    "revenue": lambda rng, t: (rng.random(len(t)) < 0.1) * rng.lognormal(2, 1.2, len(t)),
    "earnings": lambda rng, t: ((rng.random(len(t)) < 0.7) * rng.lognormal(9, 1, len(t))).round(),
    "wealth": lambda rng, t: rng.lognormal(0, 1.4, len(t)) * rng.standard_t(3, len(t)),
    "counts": lambda rng, t: rng.negative_binomial(0.3, 0.05, len(t)),
    "prices": lambda rng, t: rng.choice([0, 19, 29, 49, 99], len(t), p=[0.8] + [0.05] * 4),
    "one-sided take-up": lambda rng, t: t * (rng.random(len(t)) < 0.4),
    "a huge effect": lambda rng, t: 1000 * t + rng.standard_normal(len(t)),
}


@pytest.mark.parametrize("name", SOUND)
def test_ordinary_skew_gets_no_warning(name, recwarn):
    rng = np.random.default_rng(0)
    for n in [300] * 12 + [5000] * 3:
        t = rng.binomial(1, 0.3, n)
        encoded(SOUND[name](rng, t), t)
    assert not recwarn.list


def grouped(confounding=1.0):
    rng = np.random.default_rng(0)
    code = np.repeat(np.arange(100), 8)
    level = rng.standard_normal(100)[code]
    t = rng.binomial(1, expit(confounding * level))
    return 2 * level + t + rng.standard_normal(800), t, code


def test_codes_that_are_groups():
    y, t, code = grouped()
    for W, groups, evidence in [
        (pd.Series(code, name="v"), None, "outcome and the treatment both jump"),
        (pd.Series(code**2, name="storeID"), None, "both jump"),
        (pd.Series(code**2, name="v"), code**2, "same values as groups"),
        (pd.Series(code, name="v"), code.astype(str).astype(object) + "x", "each cluster"),
    ]:
        with pytest.warns(DataWarning, match=f"{W.name!r} is used as a .*{evidence}.*'category'"):
            encoded(y, t, W=W, groups=groups)
        encoded(y, t, W=W.astype("category"), groups=groups)
    with pytest.warns(DataWarning, match="drop it from the covariates"):
        encoded(y, code % 2, W=code, groups=code)


@pytest.mark.parametrize("n", [300, 20_000])
def test_whole_numbers_that_measure_something_get_no_warning(n, recwarn):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(18, 90, n), "school": rng.poisson(11, n)})
    steps = 2.0 * (X.age >= 65) + (X.school == 12) + X.school / 2
    for signal in (0 * steps, steps, np.sin(X.age / 4)):
        t = rng.binomial(1, expit(signal - signal.mean()))
        encoded(signal + 0.3 * rng.standard_normal(n), t, X)
    cluster = np.arange(n) % 100  # a cluster's size is one of its traits, and not its name
    y = rng.standard_normal(100)[cluster] + rng.standard_normal(n)
    encoded(y, cluster % 2, rng.integers(15, 35, 100)[cluster], groups=cluster)
    assert not recwarn.list


@pytest.mark.parametrize("seed", range(3))
def test_a_trait_of_classes_within_schools_is_no_code_but_their_names_are(seed, recwarn):
    rng, room = np.random.default_rng(seed), np.repeat(np.arange(200), 12)
    y, t = rng.standard_normal(200)[room] + rng.standard_normal(2400), room % 2
    encoded(y, t, pd.Series(rng.integers(0, 30, 200)[room], name="years"), groups=room // 4)
    assert not recwarn.list
    with pytest.warns(DataWarning, match="looks like codes"):
        encoded(y, t, pd.Series(room, name="class_id"), groups=room // 4)


@pytest.mark.parametrize("k", [3, 7, 60])
def test_the_bootstraps_draws_give_a_mean_its_variance(k):
    rng = np.random.default_rng(0)
    values, strata, splits = rng.standard_normal(k), np.zeros(k, int), np.arange(k) % 3
    draws = [draw_clusters(strata, splits, rng) for _ in range(2000)]
    means = [np.average(values, weights=own) for own in draws]
    assert np.var(means) == pytest.approx(values.var(ddof=1) / k, rel=0.15)


def test_the_bootstrap_with_three_clusters_an_arm():
    cluster = ROW % 6
    y = np.random.default_rng(1).standard_normal(6)[cluster] + NOISE
    with pytest.warns(DataWarning, match="only 3 clusters"):
        est = fixed().fit(y, T, groups=cluster, inference=BootstrapInference(30))
    means = pd.Series(y).groupby(cluster).mean()
    welch = np.sqrt(means.groupby(means.index % 2).var().sum() / 3)
    assert est.ate_stderr_ == pytest.approx(welch, rel=0.35)
