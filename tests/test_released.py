"""Programs and pickles from every release keep working."""

import json
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.public_api import describe
from tests.released_pickles import ROWS, answers

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0"])
def release(request):
    return request.param


@pytest.fixture
def saved(release):
    return pickle.loads((FIXTURES / f"objects_{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["0.1.0", "0.3.0"])
def test_public_names_and_signatures_only_grow(release):
    today = describe()
    for name, released in json.loads((FIXTURES / f"api_{release}.json").read_text()).items():
        assert name in today
        if name.endswith("Analysis"):  # only analyze can make one, from private objects
            continue
        if ".KRRDose." in name:  # None now stands for its defaults of 0 and 1
            released = [
                own.replace("T0=0", "T0=None").replace("T1=1", "T1=None") for own in released
            ]
        positional = [own for own in released if own.startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert set(released) <= set(today[name]), name
        added = set(today[name]) - set(released)
        assert all("=" in own or own.startswith("VAR") for own in added), name


def test_pickled_objects_answer_as_they_did(saved, release):
    expected = json.loads((FIXTURES / f"objects_{release}.json").read_text())
    for name, values in answers(saved).items():
        assert_allclose(values, expected[name], atol=1e-7, err_msg=name)
    assert f"Mean value: {saved['estimate'].value}" in str(saved["estimate"])
    assert "PASSED" in str(saved["refutations"][0])


def test_pickled_estimates_can_be_refuted_and_saved_again(saved):
    model, estimate, wrapper = saved["model"], saved["estimate"], saved["wrapper"]
    options = {"method_name": "cate_subset_refuter", "num_simulations": 2}
    refuted = model.refute_estimate(estimate.target_estimand, estimate, **options)
    assert refuted.new_effect == pytest.approx(estimate.value, abs=0.2)
    assert wrapper.refute_estimate(**options).new_effect == pytest.approx(wrapper.ate_, abs=0.2)
    again = pickle.loads(pickle.dumps(saved))
    assert_allclose(again["wrapper"].effect(ROWS), wrapper.effect(ROWS))
