"""The peers for doses: boosting on X and T together, and EconML's learners with a cubic in T."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from econml.dml import CausalForestDML, LinearDML
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import PolynomialFeatures

from benchmarks.peers import LEAF_ROWS, LEAVES, MOST_TREES, numeric
from benchmarks.random_studies import DoseStudy, dose_study

PEERS = ["Boosting", "LinearDML", "Forest"]
TREE_ROWS = 2500  # at most, for each tree: at its usual 45%, one large study takes minutes
CURVE_ROWS = 5000  # of the training rows, over which a peer's population curve is averaged


def boosting(seed: int, n: int) -> HistGradientBoostingRegressor:
    return HistGradientBoostingRegressor(
        max_iter=MOST_TREES,
        max_leaf_nodes=LEAVES,
        min_samples_leaf=min(LEAF_ROWS, max(n // 40, 5)),
        early_stopping=True,
        random_state=seed,
    )


def make_peer(name: str, seed: int, n: int, tree_rows: float = TREE_ROWS) -> Any:
    options = {
        "model_y": boosting(seed, n),
        "model_t": MultiOutputRegressor(boosting(seed, n)),
        "treatment_featurizer": PolynomialFeatures(3, include_bias=False),
        "random_state": seed,
    }
    if name == "Forest":
        return CausalForestDML(n_jobs=1, max_samples=min(0.45, tree_rows / n), **options)
    return LinearDML(**options)


def run_peer(name: str, study: DoseStudy, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the new rows' effects, and the population's curve."""
    X, new = numeric(study.X, study.X_new)
    T, T0, T1, doses = (
        (own - study.T.mean()) / study.T.std() for own in (study.T, study.T0, study.T1, study.doses)
    )
    some, n = X[:CURVE_ROWS], len(T)
    if name == "Boosting":
        model = boosting(seed, n).fit(np.column_stack([X, T]), study.Y)

        def mean(rows: np.ndarray, dose: Any) -> np.ndarray:
            return model.predict(np.column_stack([rows, np.broadcast_to(dose, len(rows))]))

        effects = mean(new, T1) - mean(new, T0)
        gaps = [(mean(some, dose) - mean(some, T[: len(some)])).mean() for dose in doses]
    else:
        is_forest, model = name == "Forest", make_peer(name, seed, n)
        model.fit(study.Y, T[:, None], **{"X" if is_forest else "W": X})

        def coefficients(rows: np.ndarray) -> np.ndarray:
            return model.const_marginal_effect(rows if is_forest else None).reshape(-1, 3)

        def powers(dose: np.ndarray) -> np.ndarray:
            return dose[:, None] ** np.arange(1, 4)

        effects = (coefficients(new) * (powers(T1) - powers(T0))).sum(axis=1)
        own = coefficients(some)
        gaps = powers(doses) @ own.mean(axis=0) - (own * powers(T[: len(some)])).sum(axis=1).mean()
    return effects, study.Y.mean() + np.asarray(gaps)


def rmse(estimates: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimates - truth) ** 2)))


def measure_peer(seed: int, learner: str) -> dict[str, float]:
    study, start = dose_study(seed), time.process_time()
    effects, curve = run_peer(learner, study, seed)
    seconds = time.process_time() - start
    return {
        "rows": rmse(effects, study.effect),
        "curve": rmse(curve, study.curve),
        "seconds": seconds,
    }
