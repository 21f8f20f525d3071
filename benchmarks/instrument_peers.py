"""EconML's learners for an instrument, on one offer study."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
from econml.iv.dr import ForestDRIV, LinearDRIV
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from benchmarks import peers, random_studies

PEERS = ("ForestDRIV", "LinearDRIV")
TREES = 120
# At EconML's 0.001 and without reweighting, a few rows' scores can make the error ten times larger.
LEAST_COVARIANCE = 0.02


def make_peer(name: str, n: int, seed: int) -> Any:
    regressor, classifier = (
        peers._boosted(kind, seed)
        for kind in (HistGradientBoostingRegressor, HistGradientBoostingClassifier)
    )
    shared = {
        "model_y_xw": regressor,
        "model_t_xw": classifier,
        "model_z_xw": classifier,
        "model_tz_xw": regressor,
        "discrete_treatment": True,
        "discrete_instrument": True,
        "cov_clip": LEAST_COVARIANCE,
        "opt_reweighted": True,
        "random_state": seed,
    }
    if name == "LinearDRIV":
        return LinearDRIV(**shared)
    return ForestDRIV(n_estimators=TREES, min_samples_leaf=round(n**0.5), n_jobs=1, **shared)


def score_peers(seed: int) -> dict[str, Any]:
    study, scores = random_studies.offer_study(seed), {}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in PEERS:
            start = time.process_time()
            model = make_peer(name, len(study.Y), seed).fit(study.Y, study.T, Z=study.Z, X=study.X)
            low, high = model.effect_interval(study.X_new, alpha=0.05)
            scores |= {
                name: np.sqrt(np.mean((model.effect(study.X_new) - study.effect) ** 2)),
                f"{name} coverage": np.mean((low <= study.effect) & (study.effect <= high)),
                f"{name} width": np.mean(high - low),
                f"{name} seconds": time.process_time() - start,
            }
    return scores
