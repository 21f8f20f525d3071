import warnings
from itertools import count

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from econml_krrcate import DataWarning, KRRCate, OverlapWarning
from econml_krrcate._model.loading import load
from econml_krrcate._solver.rows import ARRAYS
from econml_krrcate._solver.threads import use_threads
from econml_krrcate.kernels import RBF, Linear
from tests.studies import X_NAMES, fixed, make_study, rms

DATA = make_study(900).assign(wt=lambda d: 1 + d.index % 3, g=lambda d: d.index % 100)


def fit(est, data, **columns):
    return est.fit(
        data.y,
        data.t,
        X=data[X_NAMES],
        W=data[["risk"]],
        **{k: data[v] for k, v in columns.items()},
    )


@pytest.mark.filterwarnings("ignore:X column .site. has levels not seen")
def test_a_two_worker_cluster_agrees_with_memory(tmp_path):
    data = DATA.sort_values("t").reset_index(drop=True)
    for k, part in enumerate([data[:0], data[:300], data[:0], data[300:700], data[700:]]):
        part.to_parquet(tmp_path / f"part.{k}.parquet")
    params = {"contrast_kernels": [Linear(), RBF()], "penalties": [1e-3, 0.1], "rank": 80}
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        lazy = dd.read_parquet(tmp_path)
        spread = [fit(est, lazy, sample_weight="wt") for est in (fixed(**params), KRRCate())]
        effects = spread[0].effect(lazy[X_NAMES])
        assert isinstance(effects, dd.Series)
        effects = effects.compute()
        spread[0].effect(lazy[X_NAMES].replace("east", "west")).compute()
        assert any("'west'" in str(event) for event in client.get_events("warn"))
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    local = [fit(est, data, sample_weight="wt") for est in (fixed(**params), KRRCate())]
    assert_allclose(effects, local[0].effect(data), atol=1e-6)
    assert_allclose(spread[0].effect_interval(data), local[0].effect_interval(data), atol=1e-6)
    assert spread[0].ate_stderr_ == pytest.approx(local[0].ate_stderr_, abs=1e-6)
    assert rms(spread[1].effect(data) - local[1].effect(data)) < 0.2 * rms(
        local[1].effect(data) - data.effect
    )


def test_arrays_on_the_local_scheduler():
    arrays = DATA.y.to_numpy(), DATA.t.to_numpy(), DATA[["age", "risk"]].to_numpy()
    Y, T, X = (da.from_array(array, chunks=(250, 1)[: array.ndim]) for array in arrays)
    est = fixed(rank=40).fit(Y, T, X=X)
    assert_allclose(
        est.effect(X).compute(),
        fixed(rank=40).fit(*arrays[:2], X=arrays[2]).effect(arrays[2]),
        atol=1e-6,
    )


def test_clusters_that_straddle_partitions():
    lazy, local = (fit(fixed(), data, groups="g") for data in (dd.from_pandas(DATA, 3), DATA))
    assert (lazy.ate_, lazy.ate_stderr_) == pytest.approx((local.ate_, local.ate_stderr_), rel=1e-6)


def test_mistakes():
    lazy = dd.from_pandas(DATA, 3)
    with pytest.raises(TypeError, match="in memory"):
        fixed().fit(DATA.y, lazy.t, X=lazy[X_NAMES])
    with pytest.raises(ValueError, match="partitions"):
        fixed().fit(lazy.y.repartition(npartitions=2), lazy.t, X=lazy[X_NAMES])
    with pytest.raises(ValueError, match="'age' has 450 missing"):
        fit(fixed(), dd.from_pandas(DATA.assign(age=np.where(DATA.index % 2, np.nan, 1)), 3))


def loaded(data, **columns):
    arguments = {"Y": data.y, "T": data.t, "X": data[X_NAMES], "W": data[["risk"]]}
    arguments |= {name: data[column] for name, column in columns.items()}
    with use_threads(1) as threads:
        return load(arguments, fixed().get_params(), 5, threads)[1]


def assert_same_rows(first, second):
    for name in ARRAYS:
        assert_allclose(getattr(first, name), getattr(second, name), atol=1e-9)


def cluster_sizes(rows):
    """Squares add up to the same only if no cluster is cut in two."""
    return (np.bincount(rows.group) ** 2).sum()


@pytest.mark.parametrize("columns", [{}, {"groups": "name", "sample_weight": "wt"}], ids=str)
@pytest.mark.parametrize("has_twins", [False, True])
def test_any_partitioning_gives_the_rows_of_memory(columns, has_twins):
    data = DATA.assign(name=(DATA.index**2 % 97).astype(str), wt=DATA.index % 4)
    data = data.sample(frac=1, replace=has_twins, random_state=0).reset_index(drop=True)
    local = loaded(data, **columns)
    assert local.rows.repeat.any() == has_twins
    for partitions in (2, 5):
        lazy = loaded(dd.from_pandas(data, partitions), **columns)
        for per_arm in (40, 1000):
            assert_same_rows(lazy.sample(per_arm), local.sample(per_arm))
        assert lazy.sum(cluster_sizes) == local.sum(cluster_sizes)


@pytest.mark.parametrize("columns", [{}, {"groups": "g"}], ids=str)
def test_rows_keep_their_splits_in_whatever_order_they_come(columns):
    calls = count()

    def reorder(part):
        return part if next(calls) < 3 else part.sample(frac=1).reset_index(drop=True)

    lazy = dd.from_pandas(DATA, 3)
    source = loaded(lazy.map_partitions(reorder, meta=lazy._meta), **columns)
    assert_same_rows(source.sample(1000), loaded(DATA, **columns).sample(1000))
    assert next(calls) > 3


def test_rows_that_change_between_passes_are_refused():
    lazy, calls = dd.from_pandas(DATA, 3), count()
    drifting = lazy.map_partitions(lambda d: d.assign(y=d.y + next(calls)), meta=lazy._meta)
    with pytest.raises(ValueError, match=r"other rows each time.*persist"):
        loaded(drifting)


def test_arrays_that_each_repeat_a_shuffle():
    def arrays(frame):
        Y, T, X = (frame[own].to_dask_array() for own in ("y", "t", ["age", "risk"]))
        return fixed(rank=30).fit(Y, T, X=X, inference=None).ate_

    data = DATA.assign(id=DATA.index)
    left, right = (dd.from_pandas(data[[*own, "id"]], 3) for own in ("yt", ["age", "risk"]))
    expected = fixed(rank=30).fit(data.y, data.t, X=data[["age", "risk"]], inference=None).ate_
    with dask.config.set({"dataframe.shuffle.method": "disk"}):
        merged = left.merge(right, on="id")
        with pytest.raises(ValueError, match=r"different orders.*persist"):
            arrays(merged)
        kept = merged.persist()  # its order is a race, and decides the landmarks
        rows = kept.compute()
        same_order = fixed(rank=30).fit(rows.y, rows.t, X=rows[["age", "risk"]], inference=None)
        assert arrays(kept) == pytest.approx(same_order.ate_, abs=1e-6)
        with pytest.warns(DataWarning, match="tie in the sort"):
            by_id = arrays(dd.from_pandas(data[::-1].reset_index(drop=True), 3).set_index("id"))
    assert by_id == pytest.approx(expected)


def test_lazy_input_gets_the_same_warnings():
    rng = np.random.default_rng(0)
    data = DATA.assign(dose=DATA.g, y=DATA.y + 3 * rng.standard_normal(100)[DATA.g])
    data.loc[[5, 800], "y"] = 1e4
    said = []
    for table in (data, dd.from_pandas(data, 4)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            loaded(table)
        said.append([str(own.message) for own in caught])
    assert said[0] == said[1]
    assert "rows 5 (10000), 800 (10000)" in said[0][0] or "rows 800 (10000), 5" in said[0][0]
    assert "'dose' is used as a number" in said[0][1]


def test_a_lazy_average_warns_of_extrapolation():
    t = (DATA.age > 0.3) | (DATA.index % 3 == 0)
    est = fixed(rank=30).fit(DATA.y, t, X=DATA[["age"]])
    with pytest.warns(OverlapWarning, match="average over these rows"):
        assert est.ate(dd.from_pandas(DATA, 3)) == pytest.approx(est.effect(DATA).mean())


def test_awkward_names_and_shapes():
    data = pd.DataFrame({"y": DATA.y, "t": DATA.t, "chunks": DATA.age, "shape": DATA.g})
    lazy = dd.from_pandas(data, 3)
    est = fixed(rank=30).fit(lazy.y, lazy.t, X=lazy["chunks"], groups=lazy["shape"], inference=None)
    expected = est.effect(data)  # found by name, as after a fit on a pandas series
    for X in (lazy, lazy["chunks"], lazy["chunks"].to_dask_array()):
        assert_allclose(est.effect(X).compute(), expected)
    with pytest.raises(ValueError, match="has 2 columns"):
        est.effect(da.zeros((5, 2)))
    Y, T, X, groups = (da.from_array(data[own].to_numpy(object), 300) for own in data)
    as_objects = fixed(rank=30).fit(Y, T, X=X, groups=groups, inference=None)
    assert as_objects.ate_ == pytest.approx(est.ate_)
