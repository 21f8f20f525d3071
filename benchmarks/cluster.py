"""Fit Parquet files on two workers, and then again while one of them is killed."""

from __future__ import annotations

import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

from benchmarks import problems, records
from econml_krrcate import KRRCate

PARTITIONS, PARTITION_ROWS, COLUMNS = 20, 10_000, 10
WORKER_BYTES = 2 * 10**9
NAMES = [f"x{j}" for j in range(COLUMNS)]


def write(folder: Path) -> int:
    for k in range(PARTITIONS):
        sample = problems.simulate(lambda rng, n: problems.nw_d(rng, n, COLUMNS), PARTITION_ROWS, k)
        frame = pd.DataFrame(sample.X, columns=NAMES).assign(t=sample.T, y=sample.Y)
        frame.to_parquet(folder / f"part.{k}.parquet", compression=None, use_dictionary=False)
    return sum(path.stat().st_size for path in folder.iterdir())


def fit(folder: Path) -> tuple[KRRCate, float]:
    data, start = dd.read_parquet(folder), time.perf_counter()
    est = KRRCate().fit(data["y"], data["t"], X=data[NAMES])
    return est, time.perf_counter() - start


def main() -> None:
    test = problems.simulate(lambda rng, n: problems.nw_d(rng, n, COLUMNS), 1000, 10**6)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": WORKER_BYTES,
        "dashboard_address": None,
    }
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        size = write(Path(name))
        steady, seconds = fit(Path(name))
        victim = psutil.Process(next(iter(client.run(lambda: psutil.Process().pid).values())))
        threading.Timer(0.6 * seconds, victim.kill).start()
        disturbed, disturbed_seconds = fit(Path(name))
        if victim.is_running():
            raise RuntimeError("The fit ended before the worker was killed.")
    intervals = [est.effect_interval(test.X) for est in (steady, disturbed)]
    row = {
        "Rows": f"{PARTITIONS * PARTITION_ROWS:,}",
        "Parquet": f"{size / 1e9:.2f} GB",
        "Memory limit": f"2 workers of {WORKER_BYTES / 1e9:.2f} GB",
        "Time": f"{seconds:.0f} s",
        "With a kill": f"{disturbed_seconds:.0f} s",
        "RMSE": f"{np.sqrt(np.mean((steady.effect(test.X) - test.effect) ** 2)):.3f}",
        "Largest change in an interval's end": f"{np.abs(np.subtract(*intervals)).max():.1g}",
    }
    records.show([row])


if __name__ == "__main__":
    main()
