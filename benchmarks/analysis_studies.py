"""The analysis benchmark's studies, their true answers, and the answers of boosted AIPW scores."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold

from benchmarks import problems

CONSTANT = {"constant, randomized": "nwB", "constant, confounded": "nwC"}  # and their designs
BENCHMARKS = {"a strong flag": (1.5, 0.4), "a moderate flag": (0.8, 0.7), "a number": (0.7, 0.5)}
_LEVEL = 4.0  # added to every outcome, so that ratios have a denominator
_CLUSTER_ROWS, _POPULATION = 10, 10**6
_HIDDEN_ON_T, _HIDDEN_ON_Y = 0.6, 0.5
# Shallow and slow, which suits a thousand rows far better than LightGBM's defaults do.
_BOOSTING = {
    "n_estimators": 100,
    "learning_rate": 0.05,
    "num_leaves": 6,
    "verbose": -1,
    "n_jobs": 1,
}
_LEAST_CHANCE = 0.05


@dataclass(frozen=True)
class Study:
    Y: np.ndarray
    T: np.ndarray
    X: np.ndarray
    effect: np.ndarray
    untreated: np.ndarray
    propensity: np.ndarray
    clusters: np.ndarray | None = None


def _clustered(rng: np.random.Generator, n: int) -> Study:
    """Clusters are treated whole, and share a confounder and an error."""
    clusters, count = np.arange(n) // _CLUSTER_ROWS, n // _CLUSTER_ROWS
    site, x = rng.standard_normal(count), rng.standard_normal((n, 3))
    X, T = np.column_stack([site[clusters], x]), rng.binomial(1, expit(0.5 * site))[clusters]
    untreated, effect = _LEVEL + X[:, 0] + np.sin(X[:, 1]), 1 + 0.3 * X[:, 0] + 0.5 * X[:, 1]
    Y = untreated + T * effect + 0.5 * rng.standard_normal(count)[clusters] + rng.standard_normal(n)
    return Study(Y, T, X, effect, untreated, expit(0.5 * X[:, 0]), clusters)


def draw(problem: str, n: int, seed: int) -> Study:
    rng = np.random.default_rng(seed)
    if problem == "clustered":
        return _clustered(rng, n)
    family = CONSTANT.get(problem, problem)
    X, propensity, middle, effect, noise = problems.DESIGNS[family](rng, n)
    effect = effect if family == problem else np.ones(n)
    T, untreated = rng.binomial(1, propensity, n), _LEVEL + middle - effect / 2
    Y = untreated + T * effect + noise * rng.standard_normal(n)
    return Study(Y, T, X, effect, untreated, propensity + np.zeros(n))


@cache
def _first_column(problem: str) -> tuple[float, float, np.ndarray]:
    x = draw(problem, _POPULATION // 10, 2**31).X[:, 0]
    return x.mean(), x.std(), np.quantile(x, [0.25, 0.5, 0.75])


def group_of(problem: str, X: np.ndarray) -> np.ndarray:
    """The population's quartiles of the first column, which confounds if any does."""
    return _first_column(problem)[2].searchsorted(X[:, 0])


def _chance_of_moving(problem: str, X: np.ndarray) -> np.ndarray:
    mean, spread, _ = _first_column(problem)
    return expit((X[:, 0] - mean) / spread)


def draw_others(problem: str, n: int, seed: int) -> np.ndarray:
    """About n independent rows of a population that leans towards a high first column."""
    X = draw(problem, 2 * n * _CLUSTER_ROWS, 10**7 + seed).X[::_CLUSTER_ROWS]
    return X[np.random.default_rng(seed).uniform(size=len(X)) < _chance_of_moving(problem, X)]


def _answers(
    problem: str, X: np.ndarray, effect: np.ndarray, untreated: np.ndarray, chance: np.ndarray
) -> dict[str, np.ndarray]:
    group = group_of(problem, X)
    sums, design = np.bincount(group, effect), np.column_stack([np.ones(len(X)), X[:, :2]])
    return {
        "ate": effect.mean(),
        "groups": sums / np.bincount(group),
        "slopes": np.linalg.lstsq(design, effect, rcond=None)[0][1:],
        "ratios": 1 + sums / np.bincount(group, untreated),
        "overlap": np.average(effect, weights=chance * (1 - chance)),
    }


@cache
def truths(problem: str) -> dict[str, np.ndarray]:
    own = draw(problem, _POPULATION, 2**31 + 1)
    moved = np.average(own.effect, weights=_chance_of_moving(problem, own.X))
    return _answers(problem, own.X, own.effect, own.untreated, own.propensity) | {
        "transported": moved
    }


def aipw_answers(
    problem: str, study: Study, others: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    """From five-fold scores. Transport weighs residuals by a logit's odds of the other sample."""
    X, Y, T, n = study.X, study.Y, study.T, len(study.Y)
    mu, chance, elsewhere = np.empty((2, n)), np.empty(n), []
    units = np.arange(n) if study.clusters is None else study.clusters
    for train, test in GroupKFold(5).split(X, groups=units):
        model = LGBMClassifier(**_BOOSTING, random_state=seed).fit(X[train], T[train])
        chance[test] = model.booster_.predict(X[test]).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        for a in (0, 1):
            own = train[T[train] == a]
            trees = LGBMRegressor(**_BOOSTING, random_state=seed).fit(X[own], Y[own]).booster_
            mu[a, test] = trees.predict(X[test])
            elsewhere.append((2 * a - 1) * trees.predict(others).mean() / 5)
    corrections = np.array([(1 - T) / (1 - chance), T / chance]) * (Y - mu)
    untreated, treated = mu + corrections
    member = LogisticRegression().fit(np.vstack([X, others]), np.arange(n + len(others)) >= n)
    odds = np.exp(member.decision_function(X))
    moved = sum(elsewhere) + np.average(corrections[1] - corrections[0], weights=odds)
    return _answers(problem, X, treated - untreated, untreated, chance) | {"transported": moved}


def _hidden_chance(X: np.ndarray, u: np.ndarray | float) -> np.ndarray:
    return expit(0.4 * X[:, 0] - 0.3 * X[:, 1] + _HIDDEN_ON_T * u)


def hidden(n: int, seed: int) -> Study:
    """Linear outcomes, an effect of 1, and a confounder of -1 or 1 that the columns lack."""
    rng = np.random.default_rng(seed)
    X, u = rng.standard_normal((n, 4)), rng.choice([-1.0, 1.0], n)
    chance, untreated = _hidden_chance(X, u), X[:, 0] + 0.5 * X[:, 1:3].sum(1) + _HIDDEN_ON_Y * u
    T = rng.binomial(1, chance)
    return Study(untreated + T + rng.standard_normal(n), T, X, np.ones(n), untreated, chance)


@cache
def hidden_strength() -> tuple[float, float, float]:
    """c_y, c_t and rho, from the regressions and Riesz representers with and without u."""
    own = hidden(_POPULATION, 2**31)
    high, low = (_hidden_chance(own.X, u) for u in (1.0, -1.0))
    u, short = np.where(own.propensity == high, 1, -1), (high + low) / 2
    expected_u = np.where(own.T, high / short, (1 - high) / (1 - short)) - 1
    missed = _HIDDEN_ON_Y * (u - expected_u)
    with_u, without = (own.T / e - (1 - own.T) / (1 - e) for e in (own.propensity, short))
    c_y, c_t = missed.var() / (missed.var() + 1), 1 - np.mean(without**2) / np.mean(with_u**2)
    return float(c_y), float(c_t), float(np.corrcoef(missed, with_u - without)[0, 1])


def with_benchmark(name: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Y, T and X, in which the column b has the named slopes on the log odds and the outcome."""
    rng, (on_t, on_y) = np.random.default_rng(seed), BENCHMARKS[name]
    a, b, c = rng.standard_normal((3, n))
    X = pd.DataFrame({"a": a, "b": np.sign(b) if name.endswith("flag") else b, "c": c})
    T = rng.binomial(1, expit(0.3 * a + on_t * X["b"]))
    return a + on_y * X["b"].to_numpy() + T + rng.standard_normal(n), T, X
