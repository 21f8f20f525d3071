"""Fit Parquet data larger than the workers' memory, and again while one worker is killed."""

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
from econml_krrcate.kernels import RBF

PARTITIONS, PARTITION_ROWS, COLUMNS = 100, 32_000, 60
WORKER_BYTES = 750 * 10**6
NAMES = [f"x{j}" for j in range(COLUMNS)]


def write(folder: Path) -> int:
    for k in range(PARTITIONS):
        sample = problems.simulate(lambda rng, n: problems.nw_d(rng, n, COLUMNS), PARTITION_ROWS, k)
        frame = pd.DataFrame(sample.X, columns=NAMES).assign(t=sample.T, y=sample.Y)
        frame.to_parquet(folder / f"part.{k}.parquet", compression=None, use_dictionary=False)
    return sum(path.stat().st_size for path in folder.iterdir())


def fit(folder: Path) -> tuple[KRRCate, float]:
    data, start = dd.read_parquet(folder), time.perf_counter()
    kernel = RBF(columns=NAMES[:5])
    est = KRRCate(
        nuisance_kernel=kernel,
        nuisance_penalty=1e-7,
        contrast_kernels=kernel,
        penalties=1e-6,
        rank=64,
    )
    return est.fit(data["y"], data["t"], X=data[NAMES], inference=None), time.perf_counter() - start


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
    change = np.abs(steady.effect(test.X) - disturbed.effect(test.X)).max()
    row = {
        "Rows": f"{PARTITIONS * PARTITION_ROWS:,}",
        "Parquet": f"{size / 1e9:.2f} GB",
        "Memory limit": f"2 workers of {WORKER_BYTES / 1e9:.2f} GB",
        "Time with a kill, over time without": f"{disturbed_seconds / seconds:.2f}",
        "Largest change in an effect": f"{change:.1g}",
    }
    records.publish("cluster", [row])


if __name__ == "__main__":
    main()
