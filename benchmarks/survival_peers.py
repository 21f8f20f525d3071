"""Two models of discrete hazards. Each returns the effect on the mean time, at the new rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from lightgbm import LGBMClassifier, early_stopping
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

PERIODS = 12
Chances = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # of X, T and the period


def _periods(Y: np.ndarray, event: np.ndarray, horizon: float) -> tuple[np.ndarray, ...]:
    """For each period at risk: its row, its number, and whether the event came in it."""
    place = np.round(PERIODS * Y / horizon, 9)
    counts = np.where(event, np.ceil(place).clip(1), np.rint(place)).clip(max=PERIODS).astype(int)
    row = np.repeat(np.arange(len(Y)), counts)
    period = np.arange(len(row)) - (counts.cumsum() - counts)[row]
    return row, period, (period == counts[row] - 1) & event[row] & (Y[row] <= horizon)


def _effect(chances: Chances, X: np.ndarray, Y: np.ndarray, horizon: float) -> np.ndarray:
    """An event counts at the middle of its period, or at its end if all times are whole periods."""
    place = PERIODS * Y / horizon
    late = 1.0 if np.allclose(place, np.rint(place)) else 0.5
    ones, means = np.ones(len(X), int), []
    for arm in (0, 1):
        hazards = np.column_stack([chances(X, arm * ones, k * ones) for k in range(PERIODS)])
        free = np.insert((1 - hazards).cumprod(axis=1), 0, 1, axis=1)
        means.append((late * free[:, :-1] + (1 - late) * free[:, 1:]).mean(axis=1) * horizon)
    return means[1] - means[0]


def ridge_hazards(X, T, Y, event, horizon, X_new) -> np.ndarray:
    """A logit in the period, the arm, X and the arm times X. Held-out rows choose two penalties."""
    scaler, (row, period, y) = StandardScaler().fit(X), _periods(Y, event, horizon)

    def design(X: np.ndarray, T: np.ndarray, period: np.ndarray, share: float) -> np.ndarray:
        z, t = scaler.transform(X), T[:, None] - 0.5
        return np.hstack([10 * np.eye(PERIODS)[period], 10 * t, z, share * t * z])

    def loss(setting: tuple[float, float]) -> float:
        F, held = design(X[row], T[row], period, setting[1]), row % 3 == 0
        model = LogisticRegression(C=setting[0], solver="newton-cholesky").fit(F[~held], y[~held])
        return log_loss(y[held], model.predict_proba(F[held]))

    C = min(((C, 0.5) for C in (0.003, 0.02, 0.15)), key=loss)[0]
    C, share = min(((C, share) for share in (0.2, 0.6, 1.5)), key=loss)
    model = LogisticRegression(C=C, solver="newton-cholesky")
    model.fit(design(X[row], T[row], period, share), y)
    return _effect(lambda *at: model.predict_proba(design(*at, share))[:, 1], X_new, Y, horizon)


def boosted_hazards(X, T, Y, event, horizon, X_new) -> np.ndarray:
    """LightGBM on X, the arm and the period. Held-out rows choose the number of trees."""
    row, period, y = _periods(Y, event, horizon)
    F, held = np.column_stack([X[row], T[row], period]), row % 5 == 0
    settings = {"learning_rate": 0.05, "num_leaves": 8, "min_child_samples": 50, "verbose": -1}
    model = LGBMClassifier(n_estimators=500, n_jobs=1, **settings)
    stop = early_stopping(20, verbose=False)
    model.fit(F[~held], y[~held], eval_set=[(F[held], y[held])], callbacks=[stop])
    trees = LGBMClassifier(n_estimators=model.best_iteration_, n_jobs=1, **settings).fit(F, y)
    return _effect(lambda *at: trees.booster_.predict(np.column_stack(at)), X_new, Y, horizon)


PEERS = {"ridge hazards": ridge_hazards, "boosted hazards": boosted_hazards}
