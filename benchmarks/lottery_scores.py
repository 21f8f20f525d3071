"""Score one version of the learner, or the peers, on one random study."""

from __future__ import annotations

import time
import warnings
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers, random_studies
from econml_krrcate import DataWarning, KRRCate, OverlapWarning

MISS_WEIGHT = 40  # 2 / alpha, in the interval score of a 95% interval
BAND_ROWS = 200
BCF_ROWS = 6000  # larger studies would take it many minutes each


def _rmse(effect: np.ndarray, study: random_studies.Study) -> float:
    return float(np.sqrt(np.mean((effect - study.effect) ** 2)))


@cache
def compile_loops() -> None:
    """Load the compiled loops before anything is timed."""
    study = random_studies.study(0, rows=(5000, 5000))
    KRRCate(n_jobs=1).fit(study.Y, study.T, X=study.X).effect_interval(study.X_new)


def score_study(study: random_studies.Study, **params: Any) -> dict[str, Any]:
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compile_loops()
        caught.clear()
        start = time.process_time()
        est = KRRCate(n_jobs=1, **params).fit(study.Y, study.T, X=study.X)
        low, high = est.effect_interval(study.X_new)
        seconds, ate, truth = time.process_time() - start, est.ate_, study.effect
        band = est.effect_interval(study.X_new[:BAND_ROWS], uniform=True)
    miss = (low - truth).clip(0) + (truth - high).clip(0)
    return study.traits | {
        "rmse": _rmse((low + high) / 2, study),
        "seconds": seconds,
        "error": ate - study.ate,
        "lean": ate - study.oracle,
        "stderr": est.ate_stderr_,
        "coverage": np.mean(miss == 0),
        "interval_score": np.mean(high - low + MISS_WEIGHT * miss),
        "band": bool(((band[0] <= truth[:BAND_ROWS]) & (truth[:BAND_ROWS] <= band[1])).all()),
        "pvalue": est.heterogeneity_pvalue_,
        "varies": bool(truth.std() > 1e-9),
        "warned": any(issubclass(own.category, DataWarning | OverlapWarning) for own in caught),
    }


def draw(seed: int, least: int, most: int) -> random_studies.Study:
    return random_studies.study(seed, rows=(least, most))


def score_peers(study: random_studies.Study, seed: int) -> dict[str, Any]:
    data, noise = (study.Y, study.T, study.X), study.traits["noise"]
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.process_time()
        boosting = peers.Boosting.fit(*data, seed)
        found = {"dr": boosting.dr_learner(study.X_new)}
        seconds = time.process_time() - start
        found["x"] = peers.x_learner(*data, study.X_new, seed)
        if noise in ("event", "count"):
            found["linear"] = peers.penalised_link(*data, study.X_new, noise == "event")
        else:
            found["linear"] = peers.least_squares(*data, study.X_new, True)[2]
        is_small = len(study.Y) <= BCF_ROWS
        bcf = _rmse(peers.bcf(*data, study.X_new, seed), study) if is_small else np.nan
    ate, stderr = boosting.average()
    return {
        "bcf": bcf,
        "best_peer": min(_rmse(own, study) for own in found.values()),
        "aipw_error": ate - study.ate,
        "aipw_lean": ate - study.oracle,
        "aipw_stderr": stderr,
        "dr_seconds": seconds,
    }
