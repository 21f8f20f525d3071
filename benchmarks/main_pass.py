"""The rate of the default's main pass, beside a matrix product's. Run it on an idle machine."""

from __future__ import annotations

import time
from functools import partial
from timeit import repeat
from typing import Any
from unittest.mock import patch

import numpy as np
from joblib import cpu_count

from benchmarks import problems, records
from econml_krrcate import KRRCate
from econml_krrcate._model import procedure
from econml_krrcate._solver.rows import LocalSource
from econml_krrcate._solver.threads import use_threads

REPEATS, SIDE = 5, 2000


def _fitted_pass(n: int, d: int) -> tuple[Any, list[Any]]:
    """Return the rows and folds that a default fit gives to its first pass."""
    train = problems.simulate(partial(problems.nw_d, d=d), n, 0)
    with patch.object(procedure, "Data", wraps=procedure.Data) as spy:
        KRRCate().fit(train.Y, train.T, X=train.X, inference=None)
    passes, folds, *_ = spy.call_args.args
    return passes.source, folds


def measure(n: int, d: int) -> dict[str, Any]:
    source, folds = _fitted_pass(n, d)
    matrix = np.random.default_rng(0).standard_normal((SIDE, SIDE))
    passes, products = [], []
    for _ in range(REPEATS):  # in turns, since a shared machine's speed drifts
        products += repeat(lambda: matrix @ matrix, number=1, repeat=3)
        time.sleep(0.5)  # lets BLAS's threads stop spinning
        with use_threads(cpu_count()) as threads:
            fresh = LocalSource(source.rows, source.expand, threads)
            passes += repeat(
                partial(procedure.Data, procedure.Passes(fresh, 1), folds, threads),
                number=1,
                repeat=1,
            )
    ranks = [basis.rank for basis in folds[0].space.bases]
    # A triangular and a symmetric product, each of rank^2 operations a row.
    operations = 2 * np.bincount(source.rows.arm) @ np.square(ranks)
    return {
        "ranks": ranks,
        "pass": operations / min(passes),
        "product": 2 * SIDE**3 / min(products),
    }


def main() -> None:
    cases = [{"n": n, "d": d} for d in (6, 20, 100) for n in (40_000, 10**5, 10**6)]
    results = records.collect("main_pass", measure, cases, 1)
    rows = [
        {
            "d": own["d"],
            "n": f"{own['n']:,}",
            "Ranks": "{} and {}".format(*own["ranks"]),
            "Main pass, GFLOP/s": f"{own['pass'] / 1e9:.0f}",
            "Matrix product": f"{own['product'] / 1e9:.0f}",
            "Share": f"{own['pass'] / own['product']:.0%}",
        }
        for _, own in results.sort_values(["d", "n"]).iterrows()
    ]
    records.publish("main-pass", rows)


if __name__ == "__main__":
    main()
