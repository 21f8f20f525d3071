"""KRRLate against Wald's ratio, simulated truths and EconML's tools."""

import pickle
import pickletools
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from econml.iv.dml import OrthoIV
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression

from econml_krrcate import DataWarning, KRRCate, KRRLate
from econml_krrcate._inference.ratio import Ratio
from econml_krrcate._model import saving
from tests.offers import COLUMNS, arguments, fit_fixed, late_to_save, make_offers
from tests.studies import FIXED, rms

DATA = make_offers(600)
BARE = {"X": None, "W": None}


@pytest.fixture(scope="module")
def large():
    data = make_offers(2000, seed=1, pull=0.7)
    return data, KRRLate().fit(**arguments(data))


@pytest.fixture(scope="module")
def small():
    return fit_fixed(DATA)


def wald(y, t, z, weight, cluster, at=None):
    """The ratio; and the sandwich error and z-score of the offer's effect on y - at * t."""
    lever = weight * (z - np.average(z, weights=weight))
    ratio = lever @ y / (lever @ t)
    rest = y - (ratio if at is None else at) * t
    means = [np.average(rest[z == k], weights=weight[z == k]) for k in (0, 1)]
    sums = np.bincount(cluster, lever * (rest - np.take(means, z)))
    error = np.sqrt(sums @ sums)
    return ratio, error / abs(lever @ t), lever @ rest / error


@pytest.mark.parametrize("kind", ["two-sided", "one-sided", "number", "event", "weights", "groups"])
def test_without_covariates_it_is_walds_ratio(kind):
    data = make_offers(2000, always=0.1 * (kind != "one-sided")).assign(g=lambda d: d.index // 4)
    if kind == "number":
        data["t"] = 12 + 3 * data.t + data.risk
    if kind == "event":
        data["y"] = (data.y > 0).astype(int)
    extra = {"weights": {"sample_weight": "wt"}, "groups": {"groups": "g"}}.get(kind, {})
    est = KRRLate(discrete_outcome=kind == "event").fit(**arguments(data, **BARE, **extra))
    weight = data.wt.to_numpy() if kind == "weights" else np.ones(len(data))
    columns = *data[["y", "t"]].to_numpy().T, data.z.to_numpy(), weight
    cluster = data.g if kind == "groups" else data.index
    ratio, stderr, _ = wald(*columns, cluster)
    assert est.late_ == pytest.approx(ratio, rel=1e-6)
    assert est.late_stderr_ == pytest.approx(stderr, rel=0.01)
    scores = [wald(*columns, cluster, end)[2] for end in est.late_interval(0.1)]
    assert_allclose(scores, norm.isf([0.05, 0.95]), rtol=0.01)
    assert_allclose(np.ravel(est.effect_interval(alpha=0.1)), est.late_interval(0.1), rtol=0.01)
    assert np.isnan(est.heterogeneity_pvalue_)


def test_the_interval_is_the_hull_of_what_the_test_keeps():
    rng, grid = np.random.default_rng(0), np.tan(np.linspace(-1.5707, 1.5707, 40_001))
    bounded = 0
    for _ in range(40):
        root = rng.normal(size=(2, 2))
        (a, c), (_, b) = root @ root.T
        ratio = Ratio(rng.normal(), *rng.normal(0, 3, 2), a, b, c)
        steps = grid - ratio.offset
        z = (ratio.top - steps * ratio.bottom) / np.sqrt(a - 2 * c * steps + b * steps**2)
        kept, ends = grid[np.abs(z) < norm.isf(0.025)], np.array(ratio.interval(0.05))
        assert_allclose(np.arctan(ends), np.arctan(kept[[0, -1]]), atol=2e-4)
        bounded += np.isfinite(ends).all()
    assert 5 < bounded < 35


def test_the_default_finds_the_effect_behind_two_kinds_of_confounding(large):
    data, est = large
    low, high = est.late_interval(0.01)
    assert low < np.average(data.effect, weights=data.uptake) < high < low + 1
    assert rms(est.effect(data) - data.effect) < 0.35
    low, high = est.effect_interval(data)
    assert np.mean((low < data.effect) & (data.effect < high)) > 0.85
    band = est.effect_interval(data, uniform=True)
    assert (band[0] < low).all() and (high < band[1]).all()
    assert est.heterogeneity_pvalue_ < 1e-4 and est.feature_importances_[0] > 0.8
    assert abs(est.uptake_.ate_ - data.uptake.mean()) < 3 * est.uptake_.ate_stderr_
    assert abs(est.intention_.ate_ / est.uptake_.ate_ - est.late_) < est.late_stderr_


def test_where_no_one_is_moved_the_curve_falls_back_and_its_interval_widens():
    rng = np.random.default_rng(0)
    x, z = rng.integers(3, size=1500), rng.integers(2, size=1500)
    t = z * (rng.random(1500) < np.take([0.0, 0.7, 0.7], x))
    y = t * np.take([9, 1, 3], x) + rng.standard_normal(1500)
    est, rows = KRRLate().fit(y, t, Z=z, X=x[:, None]), [[0], [1], [2]]
    effects, widths = est.effect(rows), np.diff(est.effect_interval(rows), axis=0)[0]
    assert_allclose(effects, [est.late_, 1, 3], atol=0.4)
    assert widths[0] > 3 * widths[1:].max()


def test_a_constant_effect_is_flat_however_the_uptake_varies():
    data = make_offers(1500).assign(y=lambda d: d.y + d.t * (50 - d.age))
    est = KRRLate().fit(**arguments(data))
    assert rms(est.effect(data) - 52) < 0.3 and est.late_stderr_ < 0.15
    assert est.heterogeneity_pvalue_ > 0.01 > est.intention_.heterogeneity_pvalue_


@pytest.mark.parametrize("taken", [DATA.z, 1 - DATA.z])
def test_if_everyone_complies_it_is_krrcate(taken):
    data = DATA.assign(t=taken)
    est = KRRLate(**FIXED).fit(**arguments(data))
    plain = KRRCate(**FIXED).fit(data.y, data.z, X=data[COLUMNS], W=data[["risk"]])
    arms = {"T0": taken[DATA.z == 0].iloc[0], "T1": taken[DATA.z == 1].iloc[0]}
    assert_allclose(est.effect_interval(data, **arms), plain.effect_interval(data), atol=1e-9)
    assert_allclose([abs(est.late_), est.late_stderr_], [abs(plain.ate_), plain.ate_stderr_])


def test_an_idle_instrument_warns_and_its_interval_holds():
    held = warned = unbounded = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        unseen, z = rng.standard_normal(200), rng.integers(2, size=200)
        t = unseen + 0.3 * rng.standard_normal(200)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            est = KRRLate(**FIXED).fit(t + 2 * unseen, t, Z=z)
        low, high = est.late_interval()
        held, unbounded = held + (low < 1 < high), unbounded + np.isinf(est.effect_interval()).all()
        warned += any("instrument is weak" in str(own.message) for own in caught)
    assert held >= 10 and unbounded >= 10 and warned == 12
    assert "instrument is weak" in str(est.summary())


def test_rows_that_are_moved_the_other_way():
    rng = np.random.default_rng(0)
    x, z, unseen = rng.normal(size=1200), rng.integers(2, size=1200), rng.random(1200)
    t = unseen < 0.45 + z * np.where(x > -0.7, 0.5, -0.4)
    with pytest.warns(DataWarning, match="moves some rows the other way"):
        KRRLate().fit(t + unseen, t, Z=z, X=x[:, None])


def test_units_labels_and_the_instruments_order_change_nothing(small):
    expected = np.array(small.effect_interval(DATA))
    labels = DATA.assign(t=DATA.t.map({0: "stayed", 1: "moved"}), z=DATA.z.map({0: "no", 1: "yes"}))
    named = fit_fixed(labels, {"categories": ["stayed", "moved"]})
    assert_allclose(named.effect_interval(DATA), expected)
    assert_allclose(named.effect_interval(DATA, T0="moved", T1="stayed"), -expected[::-1])
    assert "t = 'moved' against 'stayed', for those whom z moves" in str(named.summary())
    amounts = fit_fixed(DATA.assign(t=5 + 1e4 * DATA.t, y=DATA.y * 1e-3))
    assert amounts.categories_ is None and amounts.late_ == pytest.approx(small.late_ * 1e-7, 1e-3)
    assert_allclose(amounts.effect_interval(DATA, T0=5, T1=5 + 1e4), expected / 1e3, 0.02, 2e-6)
    assert_allclose(amounts.feature_importances_, small.feature_importances_, atol=0.01)
    turned = fit_fixed(DATA.assign(z=1 - DATA.z))
    assert_allclose(turned.late_interval(), small.late_interval(), rtol=0.01)
    assert turned.uptake_.ate_ == pytest.approx(-small.uptake_.ate_, rel=0.01)


def test_an_outcome_with_two_classes():
    data = DATA.assign(y=np.where(DATA.y > 0, "won", "lost"))
    est = fit_fixed(data, {"discrete_outcome": True, "positive_class": "lost"})
    as_number = fit_fixed(DATA.assign(y=1.0 * (DATA.y <= 0)))  # whose baseline is not clipped
    assert est.late_ == pytest.approx(as_number.late_, 1e-3)
    assert np.abs(est.effect_interval(DATA)).max() <= 1 and est.positive_class_ == "lost"


def test_rows_of_zero_weight_are_not_read(small):
    junk = DATA[:5].assign(y=np.nan, t=np.nan, z=7, wt=0)
    data = pd.concat([junk, DATA.assign(wt=1)], ignore_index=True)
    assert_allclose(fit_fixed(data, sample_weight="wt").late_interval(), small.late_interval())


def test_known_chances_stand_in_for_the_column_that_set_them():
    data = make_offers(1500, pull=1.0)
    est = KRRLate().fit(**arguments(data, X=["age"], W=None, propensity="chance"))
    low, high = est.late_interval(0.01)
    assert low < np.average(data.effect, weights=data.uptake) < high < low + 1.3


def test_dask_agrees_with_memory():
    data = DATA[:300].assign(t=DATA.t.map({0: "no", 1: "yes"}))
    lazy, extra = dd.from_pandas(data, npartitions=2), {"groups": "g", "sample_weight": "wt"}
    local, spread = fit_fixed(data, **extra), fit_fixed(lazy, **extra)
    assert_allclose(spread.effect_interval(data), local.effect_interval(data), rtol=1e-6)
    assert_allclose(spread.effect(lazy[COLUMNS]).compute(), local.effect(data), rtol=1e-6)
    tables = [local.analyze(**arguments(own, **extra)).average("site") for own in (lazy, data)]
    assert_allclose(*tables, rtol=1e-6)


def test_a_saved_model_is_exact_and_names_no_internal_module():
    est, rows = late_to_save()
    saved = pickle.dumps(est)
    restored = pickle.loads(saved)
    assert_allclose(restored.effect_interval(rows), est.effect_interval(rows), rtol=1e-12)
    assert str(restored.summary()) == str(est.summary()) and repr(restored) == repr(est)
    assert restored.intention_.ate_ == est.intention_.ate_
    names = [text for _, text, _ in pickletools.genops(saved) if "krrcate" in str(text)]
    assert names == ["econml_krrcate"] and est.__getstate__()["format"] == saving.FORMAT
    with pytest.raises(NotFittedError, match="KRRLate is not fitted"):
        pickle.loads(pickle.dumps(clone(est))).late_interval()
    assert "KRRLate" in est._repr_html_()


@pytest.mark.parametrize(("is_number", "y"), [(False, "y"), (False, ["y"]), (True, "y")])
def test_shapes_match_econmls(is_number, y):
    data = DATA[:200].assign(t=lambda d: d.t * (1 + is_number))
    given = {k: own.to_numpy() for k, own in arguments(data, Y=y, X=["age"], W=None).items()}
    models = {"model_y_xw": LinearRegression(), "model_z_xw": LinearRegression()}
    of_t = LinearRegression() if is_number else LogisticRegression()
    theirs = OrthoIV(model_t_xw=of_t, discrete_treatment=not is_number, **models).fit(**given)
    ours, X = KRRLate(**FIXED).fit(**given), given["X"][:4]
    for name in ("effect", "ate", "const_marginal_effect", "const_marginal_ate"):
        point = getattr(ours, name)(X)
        assert np.shape(point) == np.shape(getattr(theirs, name)(X))
        low, high = getattr(ours, f"{name}_interval")(X)
        assert np.shape(low) == np.shape(point) and np.all((low < point) & (point < high))
        assert str(getattr(ours, f"{name}_inference")(X))
    assert ours.const_marginal_effect_inference(X).summary_frame().shape == (4, 6)
    assert_allclose(ours.marginal_ate_interval(1, X), ours.const_marginal_ate_interval(X))


@pytest.mark.parametrize("scale", [1, 2])
def test_econmls_trees(scale):
    est, X = fit_fixed(DATA.assign(t=scale * DATA.t), X=["age"]), DATA[["age"]]
    tree = SingleTreeCateInterpreter(include_model_uncertainty=True, max_depth=1).interpret(est, X)
    young, old = tree.tree_model_.tree_.value[1:].ravel()
    assert young < 2 / scale < old
    policy = SingleTreePolicyInterpreter(max_depth=1).interpret(est, X, 2 / scale)
    assert policy.treat(np.array([[-1.5], [1.5]])).tolist() == [0, 1]


def test_importances_are_those_of_the_effects_themselves():
    data = DATA[:256].assign(y=lambda d: d.y + d.t * d.risk * d.age)
    est = fit_fixed(data, X=["age", "risk"], W=None)
    model, covariates = est.uptake_._fit.model, est.uptake_._fit.schema.covariates
    rows, changes = model.reference * covariates.moments[:, 1] + covariates.moments[:, 0], [0, 0]
    for j, shift in [(0, 1), (0, 128), (1, 1), (1, 128)]:
        moved = np.where(np.arange(2) == j, np.roll(rows, shift, axis=0), rows)
        changes[j] += ((est.effect(moved) - est.effect(rows)) ** 2).sum()
    assert_allclose(est.feature_importances_, changes / np.sum(changes))


def test_shap_values_are_named_and_additive(small):
    found = small.shap_values(DATA[:30])["y"]["t_1"]
    assert found.feature_names == COLUMNS
    assert_allclose(found.values.sum(axis=1) + found.base_values, small.effect(DATA[:30]))


def test_econmls_dowhy_wrapper_would_drop_the_instrument():
    with pytest.raises(AttributeError, match=r"iv\.krrcate"):
        KRRLate().dowhy.fit(DATA.y, DATA.t, Z=DATA.z)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Z": None}, "needs an instrument.*use KRRCate"),
        ({"Z": DATA.g % 3}, r"instrument Z \('g'\) has more than two values.*cut it in two"),
        ({"Z": DATA[["z", "g"]]}, "takes one instrument.*Fit each alone"),
        ({"Z": 0 * DATA.z}, "only one value"),
        ({"Z": DATA.z.where(DATA.index != 7)}, "instrument Z.*first in row 7. Drop those rows"),
        ({"Z": 1 * (DATA.index < 2)}, r"instrument Z \('Z0'\) has too few rows"),
        ({"Z": DATA.z[:-1]}, "differ in length.*'Z': 599"),
        ({"Z": DATA.z[::-1]}, "indexes of Y and Z disagree"),
        ({"W": 3 - DATA[["z"]]}, "'z' is a copy of the instrument Z.*Drop it"),
        ({"W": DATA[["t"]]}, "'t' is a copy of the treatment T.*Drop it"),
        ({"W": DATA[["y"]]}, "'y' is a copy of the outcome Y"),
        ({"T": DATA.t.where(DATA.index != 3)}, "treatment T.*first in row 3. Drop those rows"),
        ({"T": 0 * DATA.t}, "treatment T.*only one value"),
        ({"T": DATA.site + DATA.t.astype(str)}, "more than two labels.*merge them"),
        ({"T": DATA.g.astype(str)}, "numbers stored as text"),
        ({"Y": DATA.y.where(DATA.index != 3)}, "outcome Y.*missing"),
        ({"inference": "blb"}, "inference must be"),
    ],
)
def test_mistakes_name_their_cure_and_leave_the_fit(small, change, message):
    before = small.late_
    with pytest.raises(ValueError, match=message):
        small.fit(**arguments(DATA) | change)
    assert small.late_ == before
