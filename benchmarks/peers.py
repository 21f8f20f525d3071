"""The learners that we compare with, each at its usual settings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML, LinearDML
from econml.dr import ForestDRLearner
from econml.metalearners import XLearner
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from benchmarks.problems import Task

PEERS = ["Forest", "LinearDML", "X", "DR", "BCF"]


def make_peer(name: str, seed: int, n_jobs: int = 1) -> Any:
    regressor = HistGradientBoostingRegressor(early_stopping=True, random_state=seed)
    classifier = HistGradientBoostingClassifier(early_stopping=True, random_state=seed)
    if name == "Forest":
        return CausalForestDML(discrete_treatment=True, random_state=seed, n_jobs=n_jobs)
    if name == "LinearDML":
        return LinearDML(discrete_treatment=True, random_state=seed)
    if name == "X":
        return XLearner(models=regressor, propensity_model=classifier)
    return ForestDRLearner(
        model_regression=regressor, model_propensity=classifier, random_state=seed, n_jobs=n_jobs
    )


def _bcf_effect(task: Task, train: np.ndarray, test: np.ndarray, seed: int) -> np.ndarray:
    from stochtree import BCFModel

    model = BCFModel()
    model.sample(
        X_train=train,
        Z_train=task.T.astype(float),
        y_train=task.Y.copy(),
        X_test=test,
        Z_test=np.ones(len(test)),
        num_gfr=10,
        num_mcmc=300,
        general_params={"random_seed": seed, "num_threads": 1},
    )
    return np.squeeze(model.tau_hat_test).mean(axis=1)


def run_peer(name: str, task: Task, seed: int) -> tuple[np.ndarray, dict[str, float]]:
    """Return the held-out effects and, for the forest, how its 95% intervals did."""
    coded = pd.get_dummies(pd.concat([task.X, task.X_test])).to_numpy(dtype=float, copy=True)
    train, test = np.split(coded, [len(task.X)])
    if name == "BCF":
        return _bcf_effect(task, train, test, seed), {}
    model = make_peer(name, seed).fit(task.Y, task.T, X=train)
    extras = {}
    if name == "Forest":
        low, high = model.effect_interval(test)
        extras = {
            "coverage": np.mean((low <= task.effect_test) & (task.effect_test <= high)),
            "width": np.mean(high - low),
            "ate": np.ravel(model.ate_)[0],
            "ate_stderr": np.ravel(model.ate_stderr_)[0],
            "att": np.ravel(model.att_(T=1))[0],
            "att_stderr": np.ravel(model.att_stderr_(T=1))[0],
        }
    return model.effect(test), extras
