"""Telling training rows from new ones, and groups that have seen the outcomes from sound ones."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from econml_krrcate import DataWarning
from tests.studies import fixed

N = 500
X = pd.DataFrame(np.random.default_rng(0).standard_normal((2 * N, 3)), columns=["x", "z", "u"])


def campaign(seed, people=slice(N), slope=1.0, arms=None, binary=False):
    rng, own = np.random.default_rng(seed), X[people]
    t = rng.integers(2, size=len(own)) if arms is None else arms.to_numpy()
    y = own.z + t * (1 + slope * own.x) + rng.standard_normal(len(own))
    return own.assign(t=t, y=1.0 * (y > 1) if binary else y)


def rows(data):
    return {"Y": data.y, "T": data.t, "X": data[["x", "z", "u"]]}


@pytest.mark.parametrize("binary", [False, True])
def test_rows_are_known_by_their_outcomes(binary):
    first, others = campaign(1, binary=binary), campaign(2, slice(N, None), binary=binary)
    again, est = campaign(3, slope=-1, binary=binary), fixed(rank=30).fit(**rows(first))
    cases = {
        "all": [first, first.sample(frac=1, random_state=0), first.astype("float32")],
        "some": [
            first[:200],
            first.sample(frac=1, replace=True, random_state=0).reset_index(),
            pd.concat([first, others]),
            first.assign(y=100 * first.y + 5),
            first.assign(y=first.y.mask(first.index < 5, 1 - first.y)),
            pd.concat([first[:60], others]),
            pd.concat([first, again], ignore_index=True),
        ],
        "none": [
            others,
            again,
            campaign(4, arms=first.t, binary=binary),
            campaign(
                5,
                slice(40, N + 40),
                arms=pd.concat([first.t, others.t])[40 : N + 40],
                binary=binary,
            ),
        ],
    }
    for expected, tables in cases.items():
        assert [est.analyze(**rows(own))._leaks.seen for own in tables] == [expected] * len(tables)
    assert_allclose(est.analyze(**rows(again)).effects, est.effect(again))


def test_a_model_with_no_fingerprint_knows_its_rows_and_doubts_the_same_people():
    est = fixed(rank=30).fit(**rows(campaign(1)))
    unmarked = replace(est._fit, schema=replace(est._fit.schema, fingerprint=None))
    est._adopt(replace(est._kind, fit=unmarked))
    tables = campaign(1)[::-1], campaign(2), campaign(3, slice(N, None))
    assert [est.analyze(**rows(own))._leaks.seen for own in tables] == ["all", "some", "none"]


def test_the_fingerprint_is_the_same_on_dask_and_holds_no_outcome():
    data = campaign(1)[:100]
    est, lazy = fixed(rank=20).fit(**rows(data)), dd.from_pandas(data, npartitions=3)
    saved = pickle.loads(pickle.dumps(est))._fit.schema.fingerprint
    assert saved.shape == (3, 50)
    standardized = ((data.y - data.y.mean()) / data.y.std(ddof=0)).abs().to_numpy()
    assert not np.isclose(np.abs(saved[1])[:, None], standardized, atol=1e-9).any()
    remote = est.analyze(**rows(lazy))
    assert_allclose(remote._data.fingerprint[:, :50], saved, atol=1e-9)
    top = dd.from_pandas(pd.Series(est.effect(data) > 1, data.index), npartitions=3)
    with pytest.warns(DataWarning, match="the model's effects"):
        remote.average(top)


def test_any_order_of_the_training_rows_gives_the_same_answers():
    data = campaign(1).assign(g=np.arange(N) // 4, w=1.0 + np.arange(N) % 3)
    est = fixed(rank=30).fit(**rows(data), groups=data.g, sample_weight=data.w)
    first, second = (
        est.analyze(**rows(own), groups=own.g, sample_weight=own.w, folds=2)
        for own in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(first.effects, second.effects.sort_index(), atol=1e-9)
    for ask in (
        lambda own: own.ranking(),
        lambda own: own.policy(1, 0.3),
        lambda own: own.means("x"),
    ):
        assert_allclose(ask(first), ask(second), atol=1e-8)


@pytest.mark.parametrize("slope", [0, 1])
def test_what_is_made_from_fitted_effects_warns(slope):
    data = campaign(1, slope=slope)
    est = fixed(rank=30).fit(**rows(data))
    analysis, effects = est.analyze(**rows(data), folds=2), est.effect(data)
    held_out, scores = analysis.effects, analysis.scores
    for ask, source in [
        (lambda: analysis.differences(effects > np.median(effects)), "model's effects"),
        (lambda: analysis.average(pd.qcut(effects, 3)), "model's effects"),
        (lambda: analysis.average(subset=est.effect_interval(data)[0] > 0.5), "model's effects"),
        (lambda: analysis.projection(effects), "model's effects"),
        (lambda: analysis.ranking(np.exp(effects)), "model's effects.*no priority"),
        (lambda: analysis.policy(rule=est.recommend(data, 1)), "model's effects.*no rule"),
        (lambda: analysis.average(held_out), "analysis.effects"),
        (lambda: analysis.average(scores > 1), "analysis.scores"),
    ]:
        with pytest.warns(DataWarning, match=source):
            ask()
    assert_allclose(analysis.ranking(held_out), analysis.ranking())
    for sound in (data.x > 0, data.x.to_numpy(), (data.x + data.z > 0).to_numpy()):
        analysis.differences(sound)
    later = campaign(2, slope=slope)
    est.analyze(**rows(later)).differences(effects > np.median(effects))
