"""Categories that name units, with and without clusters; and faults in a dose."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.field import least_squares_stderr
from econml_krrcate import DataWarning, KRRCate, KRRDose, KRRLate
from econml_krrcate._inputs.dose import Dose
from econml_krrcate._model.loading import load
from econml_krrcate._solver.threads import use_threads

ROWS = np.arange(720)


def named(codes):
    return pd.DataFrame({"unit": [f"u{k}" for k in codes]})


def schema_of(**given):
    arguments = dict.fromkeys(["X", "W", "sample_weight", "groups", "propensity"]) | given
    with use_threads(1) as threads:
        return load(arguments, KRRCate().get_params(), 0, threads, reader=Dose)[0]


def panel(units, seed=0):
    """Each row's unit, that unit's level, a column, and a generator."""
    rng, unit = np.random.default_rng(seed), ROWS % units
    return unit, rng.normal(size=units)[unit], pd.DataFrame({"x": rng.normal(size=720)}), rng


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("level", "group", "is_coded"),
    [
        (ROWS % 40, ROWS % 40, True),
        (ROWS % 10, ROWS % 40, True),  # levels that hold clusters
        (ROWS % 48, ROWS % 16 + 16 * (ROWS % 48 < 16), True),  # clusters that hold levels
        (ROWS // 120, ROWS % 40, False),  # periods, which every cluster has
        (ROWS % 2, ROWS % 40, False),
        (ROWS % 4, ROWS % 120, False),  # many clusters in each level
        (ROWS % 50, ROWS, False),
    ],
)
def test_a_category_is_coded_if_its_levels_lie_in_few_clusters(level, group, is_coded, is_lazy):
    y, t = np.random.default_rng(0).normal(size=(2, 720))
    data = named(level).assign(y=y, t=t, group=group)
    data = dd.from_pandas(data, 5) if is_lazy else data
    schema = schema_of(Y=data.y, T=data.t, W=data[["unit"]], groups=data.group)
    assert bool(schema.covariates.coded) == is_coded


@pytest.mark.parametrize(("argument", "dtype"), [("W", object), ("X", "category")])
def test_a_dose_is_compared_within_units_that_are_groups(argument, dtype):
    unit, level, X, rng = panel(40)
    t = level + 0.3 * rng.normal(size=720)
    y, units = X.x + 2 * level - t + rng.normal(size=720), named(unit).astype(dtype)
    columns = {"X": X, "W": units} if argument == "W" else {"X": X.join(units)}
    est = KRRDose().fit(y, t, groups=unit, **columns)
    assert est.slope_ == pytest.approx(-1, abs=3 * est.slope_stderr_)
    assert est.slope_stderr_ < 1.3 * least_squares_stderr(
        {"Y": y, "T": t, "groups": unit} | columns
    )


@pytest.mark.parametrize("outcome", ["number", "event", "count"])
@pytest.mark.parametrize("clusters", [30, 90])
def test_arms_have_about_the_error_of_least_squares_with_levels(clusters, outcome):
    unit, level, X, rng = panel(30)
    t = (rng.random(720) < expit(0.8 * level)).astype(int)
    mean, draw = {
        "number": (np.asarray, rng.normal),
        "event": (expit, lambda p: rng.binomial(1, p)),
        "count": (lambda eta: np.exp(eta / 2), rng.poisson),
    }[outcome]
    eta = X.x / 2 + level
    given = {"Y": draw(mean(eta + t)), "T": t, "X": X, "W": named(unit), "groups": ROWS % clusters}
    est = KRRCate().fit(**given)
    assert est.ate_ == pytest.approx((mean(eta + 1) - mean(eta)).mean(), abs=3 * est.ate_stderr_)
    assert est.ate_stderr_ < 1.5 * least_squares_stderr(given)


def test_an_offer_is_compared_within_units_that_are_groups():
    unit, level, X, rng = panel(30)
    z, unseen = (rng.random(720) < expit(0.8 * level)).astype(int), rng.random(720)
    t = z * (unseen < 0.7)
    y = X.x + level + t + unseen + rng.normal(size=720)
    given = {"Y": y, "T": t, "Z": z, "X": X, "W": named(unit), "groups": unit}
    est = KRRLate().fit(**given)
    assert est.late_ == pytest.approx(1, abs=3 * est.late_stderr_)
    assert est.late_stderr_ < 1.5 * least_squares_stderr(given)


@pytest.mark.parametrize("units", [40, 80])
def test_levels_do_not_absorb_a_dose_that_units_get_whole(units):
    unit, level, X, rng = panel(units)
    t = rng.normal(size=units)[unit]
    y = X.x + level + t + rng.normal(size=720)
    est, without = (KRRDose().fit(y, t, X=X, W=W, groups=unit) for W in (named(unit), None))
    assert est.slope_ == pytest.approx(without.slope_, abs=0.2 * without.slope_stderr_)
    assert est.slope_stderr_ == pytest.approx(without.slope_stderr_, rel=0.15)


def test_matched_pairs_of_clusters_have_the_error_of_a_paired_test():
    cluster, level, _, rng = panel(120)
    pair, t = cluster // 2, cluster % 2
    y = 2 * rng.normal(size=60)[pair] + level + t + rng.normal(size=720)
    means = np.bincount(cluster, y) / 6
    paired = (means[1::2] - means[::2]).std(ddof=1) / np.sqrt(60)
    est = KRRCate().fit(y, t, W=named(pair), groups=cluster)
    assert est.ate_stderr_ == pytest.approx(paired, rel=0.15)


def test_an_effect_that_rests_on_two_units_draws_a_warning():
    unit, level, X, rng = panel(40)
    t = np.where(unit < 2, rng.integers(2, size=720), unit % 2)
    with pytest.warns(DataWarning, match="levels of unit, so the effect rests on 2 clusters"):
        KRRCate().fit(level + t + rng.normal(size=720), t, X=X, W=named(unit), groups=unit)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("count", "value", "found"),
    [(15, 999, "a code for a missing value in rows 0"), (1, 4000, r"wild values in row 0 \(4000")],
)
def test_a_code_or_a_wild_value_in_a_dose_draws_a_warning(count, value, found, is_lazy):
    rng = np.random.default_rng(0)
    t = np.where(ROWS < count, value, rng.integers(41, size=720))
    data = pd.DataFrame({"y": rng.normal(size=720), "hours": t})
    data = dd.from_pandas(data, 3) if is_lazy else data
    with pytest.warns(DataWarning, match=rf"The dose T \('hours'\) has .*{found}"):
        schema_of(Y=data.y, T=data.hours)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(10))
def test_sound_skewed_doses_draw_no_warning(seed):
    rng = np.random.default_rng(seed)
    y, amounts = rng.normal(size=720), 50 * rng.lognormal(0, 1.5, 720)
    for t in (amounts, amounts.round(), amounts * (rng.random(720) < 0.3), rng.poisson(2, 720)):
        schema_of(Y=y, T=t)
