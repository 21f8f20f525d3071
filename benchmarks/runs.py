"""One fit of a learner to one draw of a world, stored for every benchmark that reads it."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import peers, records, worlds
from econml_krrcate import DataWarning, KRRCate, OverlapWarning

OURS, BOOSTING, LINEAR = "KRRCate", "boosting", "linear"
Z = 1.959964
# Least squares has no interactions where they would take most of the rows.
NO_INTERACTIONS = ("weak", "sites", "schools")


def geometric(values: Any) -> float:
    return float(np.exp(np.log(values).mean()))


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _ours(data: worlds.Draw) -> dict[str, Any]:
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        est = KRRCate().fit(data.Y, data.T, X=data.X)
        ate = est.ate_
    effect, (low, high) = est.effect(data.X_test), est.effect_interval(data.X_test[:1000])
    return {
        "error": ate - data.ate,
        "stderr": est.ate_stderr_,
        "rmse": rms(effect - data.effect_test),
        "coverage": np.mean((low <= data.effect_test[:1000]) & (data.effect_test[:1000] <= high)),
        "seconds": time.process_time() - start,
        "warned": any(issubclass(w.category, DataWarning | OverlapWarning) for w in caught),
    }


def measure(problem: str, draw: int, learner: str) -> dict[str, Any]:
    data, family = worlds.draw(problem, draw), problem.split("-")[0]
    if learner == OURS:
        return _ours(data)
    X, X_test = peers.numeric(data.X, data.X_test)
    if learner == LINEAR:
        ate, stderr, effect = peers.least_squares(
            data.Y, data.T, X, X_test, family not in NO_INTERACTIONS
        )
        extra = {}
    else:
        start = time.process_time()
        boosting = peers.Boosting.fit(data.Y, data.T, X, draw)
        (ate, stderr), effect = boosting.average(), boosting.dr_learner(X_test)
        extra = {"seconds": time.process_time() - start}
        extra["r_rmse"] = rms(boosting.r_learner(X_test) - data.effect_test)
    return {
        "error": ate - data.ate,
        "stderr": stderr,
        "rmse": rms(effect - data.effect_test),
    } | extra


def run(draws: Mapping[tuple[str, str], int], jobs: int) -> dict[tuple[str, str], pd.DataFrame]:
    """The first draws of each (problem, learner)."""
    cases = [
        {"problem": problem, "draw": k, "learner": learner}
        for k in range(max(draws.values()))
        for (problem, learner), count in draws.items()
        if k < count
    ]
    stored = dict(
        list(records.collect("worlds", measure, cases, jobs).groupby(["problem", "learner"]))
    )
    return {key: stored[key][stored[key]["draw"] < count] for key, count in draws.items()}


def covered(results: pd.DataFrame) -> float:
    return float((results["error"].abs() <= Z * results["stderr"]).mean())
