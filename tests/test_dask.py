import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from econml_krrcate import KRRCate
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
    assert (lazy.ate_, lazy.ate_stderr_) == pytest.approx((local.ate_, local.ate_stderr_), rel=0.02)


def test_mistakes():
    lazy = dd.from_pandas(DATA, 3)
    with pytest.raises(TypeError, match="in memory"):
        fixed().fit(DATA.y, lazy.t, X=lazy[X_NAMES])
    with pytest.raises(ValueError, match="partitions"):
        fixed().fit(lazy.y.repartition(npartitions=2), lazy.t, X=lazy[X_NAMES])
    with pytest.raises(ValueError, match="'age' has 450 missing"):
        fit(fixed(), dd.from_pandas(DATA.assign(age=np.where(DATA.index % 2, np.nan, 1)), 3))
