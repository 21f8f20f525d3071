"""The learners that we compare with, each at its usual settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML, LinearDML
from econml.dr import ForestDRLearner
from econml.metalearners import XLearner
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV, StratifiedKFold

from benchmarks.problems import Task

PEERS = ["Forest", "LinearDML", "X", "DR", "BCF"]
MOST_TREES = 300  # early stopping usually ends boosting well before
LEAVES, LEAF_ROWS = 8, 50  # far more accurate on noisy effects than scikit-learn's 31 and 20
LEAST_CHANCE = 0.02  # AIPW clips propensities here
UNPENALISED = 10.0  # scales the arm up, so that a penalty hardly shrinks the mean effect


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


def bcf(Y: np.ndarray, T: np.ndarray, train: np.ndarray, test: np.ndarray, seed: int) -> np.ndarray:
    from stochtree import BCFModel

    model = BCFModel()
    model.sample(
        X_train=train,
        Z_train=T.astype(float),
        y_train=Y.copy(),
        X_test=test,
        Z_test=np.ones(len(test)),
        num_gfr=10,
        num_mcmc=300,
        general_params={"random_seed": seed, "num_threads": 1},
    )
    return np.squeeze(model.tau_hat_test).mean(axis=1)


def run_peer(name: str, task: Task, seed: int) -> np.ndarray:
    """Return the held-out effects."""
    train, test = numeric(task.X, task.X_test)
    if name == "BCF":
        return bcf(task.Y, task.T, train, test, seed)
    model = make_peer(name, seed).fit(task.Y, task.T, X=train)
    return model.effect(test)


def _boosted(kind: Any, seed: int) -> Any:
    return kind(
        early_stopping=True,
        max_iter=MOST_TREES,
        max_leaf_nodes=LEAVES,
        min_samples_leaf=LEAF_ROWS,
        random_state=seed,
    )


def numeric(*tables: Any) -> list[np.ndarray]:
    """The tables as arrays, with the same indicators for text and categories."""
    coded = pd.get_dummies(pd.concat(map(pd.DataFrame, tables))).to_numpy(dtype=float, copy=True)
    return np.split(coded, np.cumsum([len(table) for table in tables])[:-1])


@dataclass(frozen=True)
class Boosting:
    """Three-fold cross-fitted, early-stopped boosting: each arm's mean, and the propensity."""

    Y: np.ndarray
    T: np.ndarray
    X: np.ndarray
    means: np.ndarray
    chance: np.ndarray
    seed: int

    @classmethod
    def fit(cls, Y: np.ndarray, T: np.ndarray, X: np.ndarray, seed: int) -> Boosting:
        means, chance = np.zeros((2, len(Y))), np.zeros(len(Y))
        for seen, held in StratifiedKFold(3, shuffle=True, random_state=seed).split(X, T):
            for arm in (0, 1):
                own = seen[T[seen] == arm]
                model = _boosted(HistGradientBoostingRegressor, seed).fit(X[own], Y[own])
                means[arm, held] = model.predict(X[held])
            model = _boosted(HistGradientBoostingClassifier, seed).fit(X[seen], T[seen])
            chance[held] = model.predict_proba(X[held])[:, 1]
        return cls(Y, T, X, means, chance.clip(LEAST_CHANCE, 1 - LEAST_CHANCE), seed)

    @property
    def scores(self) -> np.ndarray:
        """AIPW's score for each row."""
        (untreated, treated), T = self.means, self.T
        residual = self.Y - np.where(T, treated, untreated)
        return (
            treated - untreated + residual * (T - self.chance) / (self.chance * (1 - self.chance))
        )

    def average(self) -> tuple[float, float]:
        return self.scores.mean(), self.scores.std() / np.sqrt(len(self.Y))

    def att(self) -> float:
        weight = np.where(self.T, 1, -self.chance / (1 - self.chance))
        return float(weight @ (self.Y - self.means[0]) / self.T.sum())

    def dr_learner(self, rows: np.ndarray) -> np.ndarray:
        return (
            _boosted(HistGradientBoostingRegressor, self.seed)
            .fit(self.X, self.scores)
            .predict(rows)
        )

    def r_learner(self, rows: np.ndarray) -> np.ndarray:
        excess = self.T - self.chance
        residual = self.Y - self.means[0] - self.chance * (self.means[1] - self.means[0])
        model = _boosted(HistGradientBoostingRegressor, self.seed)
        return model.fit(self.X, residual / excess, sample_weight=excess**2).predict(rows)


def least_squares(
    Y: np.ndarray, T: np.ndarray, X: np.ndarray, rows: np.ndarray, interacted: bool
) -> tuple[float, float, np.ndarray]:
    """The ATE, its robust (HC1) error and the effects at ``rows``; Lin's, if ``interacted``."""
    centre = X.mean(axis=0)
    design = np.column_stack([T, np.ones(len(T)), X - centre])
    design = np.column_stack([design, T[:, None] * (X - centre)]) if interacted else design
    inverse = np.linalg.pinv(design.T @ design, 1e-12, hermitian=True)
    slopes = inverse @ (Y @ design)
    influence = design @ inverse[0] * (Y - design @ slopes)
    stderr = np.sqrt(influence @ influence * len(Y) / (len(Y) - design.shape[1]))
    effects = slopes[0] + (rows - centre) @ (slopes[-len(centre) :] * interacted)
    return slopes[0], stderr, effects


def x_learner(Y: np.ndarray, T: np.ndarray, X: np.ndarray, rows: np.ndarray, seed: int) -> Any:
    regressor = _boosted(HistGradientBoostingRegressor, seed)
    classifier = _boosted(HistGradientBoostingClassifier, seed)
    return XLearner(models=regressor, propensity_model=classifier).fit(Y, T, X=X).effect(rows)


def penalised_link(
    Y: np.ndarray, T: np.ndarray, X: np.ndarray, rows: np.ndarray, is_event: bool
) -> np.ndarray:
    """The effects at ``rows`` by a logit or Poisson model with interactions, cross-validated."""
    centre, spread = X.mean(axis=0), X.std(axis=0).clip(1e-9)

    def design(x: np.ndarray, t: Any) -> np.ndarray:
        z, t = (x - centre) / spread, np.broadcast_to(t, len(x))[:, None] - 0.5
        return np.hstack([UNPENALISED * t, z, t * z])

    strengths, solver = np.geomspace(0.3, 3000, 5), "newton-cholesky"
    if is_event:
        model, grid = LogisticRegression(solver=solver), {"C": 1 / strengths}
    else:
        model, grid = PoissonRegressor(solver=solver), {"alpha": strengths / len(Y)}
    scoring = "neg_log_loss" if is_event else "neg_mean_poisson_deviance"
    model = GridSearchCV(model, grid, scoring=scoring, cv=3).fit(design(X, T), Y)
    mean = (lambda d: model.predict_proba(d)[:, 1]) if is_event else model.predict
    return mean(design(rows, 1)) - mean(design(rows, 0))
