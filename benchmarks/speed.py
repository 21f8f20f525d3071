"""Time, peak memory and RMSE on Nie-Wager D, beside three peers. Run it on an idle machine.

Each figure comes from a fresh process, after a small warm-up fit. The time is for fitting, and for
predicting 5,000 rows, with intervals where the learner has them.
"""

from __future__ import annotations

import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pickle import dumps
from typing import Any
from unittest.mock import patch

import numpy as np
from joblib import cpu_count

from benchmarks import problems, records
from benchmarks.peers import make_peer
from econml_krrcate import KRRCate

OURS = "KRRCate"
PEERS = ["Forest", "LinearDML", "X"]


def fit_and_predict(learner: str, n: int, d: int) -> dict[str, Any]:
    train, test = (
        problems.simulate(partial(problems.nw_d, d=d), *own) for own in ((n, 0), (5000, 1))
    )
    est = (
        KRRCate(n_jobs=cpu_count())
        if learner == OURS
        else make_peer(learner, 0, n_jobs=cpu_count())
    )
    start = time.perf_counter()
    effect = est.fit(train.Y, train.T, X=train.X).effect(test.X)
    if learner != "X":
        est.effect_interval(test.X)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )
    size = len(dumps(est)) / 2**20 if learner == OURS else np.nan
    return {
        "seconds": seconds,
        "GiB": peak,
        "rmse": np.sqrt(np.mean((effect - test.effect) ** 2)),
        "MiB": size,
    }


def after_warm_up(learner: str, n: int, d: int) -> dict[str, Any]:
    fit_and_predict(learner, 300, 6)
    return fit_and_predict(learner, n, d)


def in_fresh_process(function: Any, **arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, **arguments).result()


def machine_figures() -> dict[str, Any]:
    first, second = (fit_and_predict(OURS, 1000, 6)["seconds"] for _ in range(2))
    return {"compile": first - second}


def measure_machine(cores: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        return in_fresh_process(machine_figures)


def main() -> None:
    parser = records.make_parser(__doc__, draws=1)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**3, 10**4, 10**5, 10**6])
    parser.add_argument("--columns", type=int, nargs="+", default=[6, 20, 100])
    parser.add_argument(
        "--budget", type=float, default=900, help="skip a fit expected to take longer, in seconds"
    )
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    options = parser.parse_args()
    for d in options.columns:
        for learner in (OURS, *options.peers):
            seconds_per_row = 0.0
            for n in options.rows:
                if n * seconds_per_row > options.budget:
                    break
                case = {"learner": learner, "n": n, "d": d}
                stored = records.collect(
                    "speed", partial(in_fresh_process, after_warm_up), [case], 1
                )
                seconds_per_row = stored.set_index(list(case))["seconds"][learner, n, d] / n
    rows, stored = [], records.read("speed")
    for (d, n), own in stored.groupby(["d", "n"]):
        found, row = own.set_index("learner"), {"d": d, "n": f"{n:,}"}
        for learner in stored["learner"].unique():
            known = learner in found.index
            row[learner] = (
                "{seconds:.1f} s, {GiB:.1f} GiB, {rmse:.3f}".format(**found.loc[learner])
                if known
                else "skipped"
            )
        if OURS in found.index:
            row["Our model"] = f"{found['MiB'][OURS]:.1f} MiB"
        ratio = found["seconds"].get("Forest", np.nan) / found["seconds"].get(OURS, np.nan)
        rows.append(row | {"Forest's time over ours": f"{ratio:.1f}" if ratio > 0 else ""})
    machine = records.collect("machine", measure_machine, [{"cores": cpu_count()}], 1).iloc[-1]
    note = f"The first fit after installing compiled for {machine['compile']:.0f} s."
    records.publish("speed", rows, note)


if __name__ == "__main__":
    main()
