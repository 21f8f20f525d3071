import json
import pickle
import pickletools
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from econml_krrcate import KRRCate
from econml_krrcate.kernels import NTK, RBF, Linear, Polynomial, Projected, Sobolev
from tests import saved_models
from tests.studies import X_NAMES, fixed, make_study

FIXTURES = Path(__file__).parent / "fixtures"


def test_a_round_trip_is_exact_and_names_no_internal_module(fitted, study, tmp_path):
    kernels = [
        2 * RBF() + Linear() * Sobolev(columns=["age"]),
        NTK() + Polynomial(),
        Projected(RBF(), [1, 2], columns=[0, 1]),
    ]
    custom = fixed(contrast_kernels=kernels, rank=30).fit(study.y, study.t, X=study[X_NAMES])
    for est in (fitted, custom):
        joblib.dump(est, tmp_path / "model")
        for restored in (pickle.loads(pickle.dumps(est)), joblib.load(tmp_path / "model")):
            assert_allclose(restored.effect_interval(study), est.effect_interval(study), rtol=1e-12)
            assert str(restored.summary()) == str(est.summary())
            assert repr(restored) == repr(est)
        names = [
            text for _, text, _ in pickletools.genops(pickle.dumps(est)) if "krrcate" in str(text)
        ]
        assert names == ["econml_krrcate"]


def test_a_model_saved_in_format_1_opens_whole():
    saved = pickle.loads((FIXTURES / "format_1.pickle").read_bytes())
    expected = json.loads((FIXTURES / "format_1.json").read_text())
    for est, own in zip(saved, expected["models"], strict=True):
        rows = expected["rows"]
        assert_allclose(est.effect_interval(rows), own["intervals"], atol=1e-7)
        assert_allclose(est.predict_outcomes(rows, rows), own["outcomes"], atol=1e-7)
        assert_allclose(
            [est.att_, est.att_stderr_, *est.feature_importances_], own["figures"], atol=1e-7
        )
        assert list(est.selection_["kernel"].unique()) == own["kernels"]
        assert_array_equal(est.overlap_.extrapolated, own["extrapolated"])


def saved_in(name):
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes()), expected


@pytest.mark.parametrize("number", [2, 3, 4])
def test_a_model_saved_in_a_later_format_opens_whole(number):
    for est, expected in zip(*saved_in(f"format_{number}"), strict=True):
        for name, values in saved_models.answers(est).items():
            assert_allclose(values, expected[name], atol=1e-7, err_msg=name)


def test_format_2_holds_indices_slopes_by_level_and_trees():
    first, _, last = (est._fit.model.contrasts[0].adjustment for est in saved_in("format_2")[0])
    assert last.effect.indices is not None and last.level_slopes
    assert first.splines[0].score.trees


@pytest.mark.parametrize(
    "fixture, answers",
    [
        ("format_3_others", saved_models.other_answers),
        ("format_4_others", saved_models.other_answers),
        ("format_4_timed", saved_models.timed_answers),
    ],
)
def test_the_other_kinds_open_whole(fixture, answers):
    saved, expected = saved_in(fixture)
    for name, values in answers(*saved).items():
        assert_allclose(values, expected[name], atol=1e-7, err_msg=name)


def test_a_model_saved_in_format_2_can_analyze_its_rows():
    est, (y, t, columns, _) = saved_in("format_2")[0][0], saved_models.amounts()
    found = est.analyze(y, t, **columns).average(by="grade")
    assert np.average(found["point_estimate"], weights=found["size"]) == pytest.approx(est.ate_)


def test_a_newer_format_is_refused(fitted):
    with pytest.raises(ValueError, match="Upgrade econml-krrcate"):
        KRRCate().__setstate__(fitted.__getstate__() | {"format": 99})


def test_the_size_does_not_grow_with_the_rows():
    def size(n):
        data = make_study(n)
        return len(pickle.dumps(fixed(rank=30).fit(data.y, data.t, X=data[["age", "risk"]])))

    assert size(20_000) < 1.3 * size(2000)
