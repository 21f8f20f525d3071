import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from econml.inference import BootstrapInference
from numpy.testing import assert_allclose, assert_array_equal

from econml_krrcate import DataWarning, KRRCate
from econml_krrcate._kinds.arms.overlap import _balance
from econml_krrcate.kernels import Linear
from tests.studies import FIXED, X_NAMES, encoded, fixed, make_study, rms

DATA = make_study(300).assign(town=lambda d: [f"town {k % 60:02}" for k in d.index])


def test_many_levels_are_one_column_of_codes_unless_a_kernel_is_given():
    X = DATA[["town", "age"]].assign(town=DATA.town.mask(DATA.index == 7))
    schema, rows = encoded(DATA.y, DATA.t, X, params={"allow_missing": True})
    assert schema.covariates.coded == {0: 61}
    codes = np.where(DATA.index == 7, 60, DATA.index % 60)
    assert_array_equal(rows.z[np.argsort(rows.y), 0], codes[np.argsort(DATA.y)])
    for kernel in ("nuisance_kernel", "contrast_kernels"):
        assert (
            encoded(DATA.y, DATA.t, DATA.town, params={kernel: FIXED[kernel]})[1].z.shape[1] == 60
        )


def test_balance_has_a_row_for_each_coded_level():
    covariates = encoded(DATA.y, DATA.t, DATA[["town", "age"]])[0].covariates
    table = _balance(covariates, np.tile(np.arange(62.0), (4, 1)))
    assert list(table.index) == [*(f"town=town {k:02}" for k in range(60)), "age"]
    assert_allclose(table["before"], [*np.arange(2, 62) / np.sqrt(59 / 3600), 1])


def test_a_coded_level_that_is_the_treatment_is_refused():
    town = pd.Series(np.where(DATA.t, DATA.town, "nowhere"), name="town")
    with pytest.raises(ValueError, match="'town' is a copy of the treatment"):
        KRRCate().fit(DATA.y, DATA.t, X=town)


def test_a_default_fit_takes_coded_columns():
    est = KRRCate().fit(DATA.y, DATA.t, X=DATA[["town", "age", "risk"]])
    assert est.ate_ == pytest.approx(DATA.effect.mean(), abs=0.4)
    assert est.feature_importances_.argmax() == 1
    assert "town" not in est.overlap_.balance.index


def graded(levels, n=600):
    rng = np.random.default_rng(0)
    grade = rng.integers(levels, size=n)
    effect, t = 4 * grade / levels - 2, rng.integers(2, size=n)
    names = [f"grade {k}" for k in range(levels)]  # which sort otherwise as text
    X = pd.DataFrame({"grade": pd.Categorical.from_codes(grade, names, ordered=True)})
    return effect + t * effect + rng.standard_normal(n), t, X, effect


@pytest.mark.parametrize("levels", [30, 70])
def test_learned_kernels_use_an_order(levels):
    y, t, X, effect = graded(levels)
    assert rms(KRRCate().fit(y, t, X=X, inference=None).effect(X) - effect) < 0.25


def test_a_users_kernel_sees_no_rank():
    y, t, X, _ = graded(5, 100)
    seen = set()

    def kernel(A, B):
        seen.add(A.shape[1])
        return A @ B.T

    KRRCate(contrast_kernels=kernel).fit(y, t, X=X, inference=None)
    assert seen == {5}
    assert encoded(y, t, X, params=FIXED)[1].z.shape[1] == 5
    assert encoded(y, t, X, params={"contrast_kernels": kernel})[1].z.shape[1] == 6


def sites(*names):
    return pd.DataFrame({"age": 0.5, "dose": 0.0, "site": names})


def test_a_new_level_gets_the_average_effect_and_a_wider_interval(fitted, study):
    known = fitted.effect_inference(sites("east", "north", "south"))
    with pytest.warns(DataWarning, match=r"\['west'\], in 1 of 2 rows"):
        new = pickle.loads(pickle.dumps(fitted)).effect_inference(sites("west", "east"))
    shares = study.site.value_counts(normalize=True).sort_index().to_numpy()
    mean = shares @ known.point_estimate
    assert_allclose(new.point_estimate, [mean, known.point_estimate[0]])
    variance = 2 * shares @ (known.stderr**2 + (known.point_estimate - mean) ** 2)
    assert_allclose(new.stderr, [np.sqrt(variance), known.stderr[0]])


@pytest.mark.filterwarnings("ignore:X column 'site' has levels not seen")
def test_rows_of_one_new_level_share_its_error(fitted):
    alone = fitted.effect_inference(sites("west")).stderr[0]
    assert fitted.ate_inference(sites(*["west"] * 8)).stderr_mean == pytest.approx(alone, rel=0.05)
    several = fitted.ate_inference(sites("p", "q", "r", "s", *["east"] * 4)).stderr_mean
    assert several < 0.8 * fitted.ate_inference(sites(*["p"] * 4, *["east"] * 4)).stderr_mean


def test_the_bootstrap_widens_at_a_new_level_too():
    est = fixed(contrast_kernels=Linear(), rank=30)
    est.fit(DATA.y, DATA.t, X=DATA[X_NAMES], inference=BootstrapInference(10))
    with pytest.warns(DataWarning, match="not seen in training"):
        low, high = est.effect_interval(sites("east", "north", "south", "west"))
    assert (high - low)[3] > 1.5 * max((high - low)[:3])


def test_a_declared_level_gets_the_effect_of_its_neighbours():
    y, t, X, _ = graded(10)
    kept = X.grade != "grade 8"
    est = fixed(contrast_kernels=Linear(), nuisance_kernel=Linear()).fit(
        y[kept], t[kept], X=X[kept]
    )
    with pytest.warns(DataWarning, match="nearest in order"):
        effects = est.effect(X[~kept])
    assert_allclose(effects, 1.2, atol=0.4)


def test_a_format_1_model_takes_a_new_level():
    est = pickle.loads((Path(__file__).parent / "fixtures/format_1.pickle").read_bytes())[0]
    with pytest.warns(DataWarning, match="not seen in training"):
        *known, new = est.effect(sites("east", "north", "south", "west"))
    assert new == pytest.approx(np.mean(known))


def test_an_unseen_code_is_minus_one():
    covariates = encoded(DATA.y, DATA.t, DATA[["town"]])[0].covariates
    new = pd.DataFrame({"town": ["town 03", "town 60", "town 61", "town 59"]})
    with pytest.warns(DataWarning, match="not seen in training"):
        compact = covariates.compact({"X": new})
    assert_array_equal(covariates.expand(compact).ravel(), [3, -1, -1, 59])


@pytest.mark.parametrize("typed", ["North", "north ", "nroth", "nort", "nörth", "norths"])
def test_a_near_miss_is_refused(fitted, typed):
    with pytest.raises(ValueError, match=f"{typed!r} looks like 'north'"):
        fitted.effect(sites("east", "south", typed))


@pytest.mark.parametrize(
    ("levels", "new", "is_refused"),
    [
        ([1, 2, 3], "2", True),
        (["New York", "Boston"], "new-york", True),
        (["site_a", "office"], "site_b", False),
        (["siteA", "siteB"], "siteC", False),
        (["Iran", "Peru"], "Iraq", False),
        (["A", "B"], "A-", False),
        (["1.5 mg", "3 mg"], "15 mg", False),
    ],
)
def test_what_counts_as_a_near_miss(levels, new, is_refused):
    column = pd.Categorical(np.resize(levels, 300))
    (column,) = encoded(DATA.y, DATA.t, pd.Series(column))[0].covariates.columns
    expected = pytest.raises(ValueError) if is_refused else pytest.warns(DataWarning)
    with expected:
        column.compact(pd.Series([*levels, new]), False)


def test_mostly_unknown_levels_are_refused_unless_declared(fitted):
    with pytest.raises(ValueError, match="in 2 of its 3 rows"):
        fitted.effect(sites("p", "q", "east"))
    declared = pd.CategoricalDtype(["east", "north", "south", "p", "q", "forth"])
    est = fixed(rank=30).fit(DATA.y, DATA.t, X=DATA[X_NAMES].astype({"site": declared}))
    with pytest.warns(DataWarning, match="in 3 of 3 rows"):
        assert np.ptp(est.effect(sites("p", "q", "forth"))) < 1e-12
