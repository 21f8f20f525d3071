"""Benchmark problems: each name gives a training study and held-out rows with their true effect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from econml_krrcate.datasets import Sample, make_dense, make_sparse, make_univariate

# Covariates, propensity, mid-point of the two arms, effect, noise standard deviation.
Design = tuple[np.ndarray, np.ndarray | float, np.ndarray, np.ndarray, np.ndarray | float]
Rng = np.random.Generator


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, x)


def nw_a(rng: Rng, n: int) -> Design:
    x = rng.uniform(size=(n, 6))
    wave = np.sin(np.pi * x[:, 0] * x[:, 1])
    base = wave + 2 * (x[:, 2] - 0.5) ** 2 + x[:, 3] + 0.5 * x[:, 4]
    return x, np.clip(wave, 0.1, 0.9), base, (x[:, 0] + x[:, 1]) / 2, 1.0


def nw_b(rng: Rng, n: int) -> Design:
    x = rng.standard_normal((n, 6))
    base = np.maximum(x[:, 0] + x[:, 1], x[:, 2]).clip(0) + (x[:, 3] + x[:, 4]).clip(0)
    return x, 0.5, base, x[:, 0] + _softplus(x[:, 1]), 1.0


def nw_c(rng: Rng, n: int) -> Design:
    x = rng.standard_normal((n, 6))
    return x, expit(-x[:, 1] - x[:, 2]), 2 * _softplus(x[:, :3].sum(axis=1)), np.ones(n), 1.0


def nw_d(rng: Rng, n: int, d: int = 6) -> Design:
    x = rng.standard_normal((n, d))
    p, q = x[:, :3].sum(axis=1).clip(0), x[:, 3:5].sum(axis=1).clip(0)
    return x, 1 / (1 + np.exp(-x[:, 0]) + np.exp(-x[:, 1])), (p + q) / 2, p - q, 1.0


def threshold(rng: Rng, n: int) -> Design:
    x = rng.standard_normal((n, 8))
    base = x[:, 0] + 1.5 * (x[:, 2] > 0) + np.abs(x[:, 3])
    effect = 0.5 + 1.5 * (x[:, 0] > 0.5) - 1.0 * (x[:, 1] < -0.3)
    return x, expit(0.8 * x[:, 0] - 0.5 * x[:, 2]), base, effect, 1.0


def bump(rng: Rng, n: int) -> Design:
    x = rng.uniform(-1, 1, size=(n, 6))
    effect = 2.5 * np.exp(-((x[:, 0] - 0.3) ** 2 + (x[:, 1] + 0.2) ** 2) / 0.25)
    return x, expit(x[:, 0] + x[:, 2]), np.sin(2 * x[:, 2]) + x[:, 0] * x[:, 3], effect, 1.0


def oblique(rng: Rng, n: int) -> Design:
    x = rng.standard_normal((n, 10))
    index = x[:, :6] @ np.array([1, -1, 1, 1, -1, 1]) / np.sqrt(6)
    base = x[:, 0] + np.cos(x[:, 6]) + 0.5 * x[:, 7]
    return x, expit(0.6 * x[:, 0] + 0.4 * x[:, 7]), base, 1.5 * np.tanh(2 * index), 1.0


def skewed(rng: Rng, n: int) -> Design:
    z = rng.standard_normal((n, 8))
    x = np.column_stack([np.exp(z[:, :4]), rng.poisson(2, n), z[:, 5] > 0.5, z[:, 6:] ** 2])
    base = np.log1p(x[:, 0]) + np.sqrt(x[:, 2]) + 0.3 * x[:, 4]
    effect = np.log1p(x[:, 1]) + 0.5 * x[:, 5]
    return x, expit(0.6 * z[:, 0] - 0.4 * x[:, 5]), base, effect, 0.4 + 0.8 * np.log1p(x[:, 0])


def rare(rng: Rng, n: int) -> Design:
    x = rng.standard_normal((n, 6))
    base = x[:, 0] + np.sin(x[:, 1]) + 0.5 * x[:, 2] ** 2
    return x, expit(-3.7 + 0.7 * x[:, 0]), base, 1 + 0.7 * x[:, 1], 1.0


def wide(rng: Rng, n: int) -> Design:
    x = rng.standard_normal((n, 100))
    base = x[:, 10] + np.abs(x[:, 20]) + x[:, 30] * (x[:, 40] > 0)
    effect = 1 + np.tanh(x[:, 10]) + 0.5 * x[:, 50]
    return x, expit(0.5 * x[:, 10] + 0.5 * x[:, 30]), base, effect, 1.0


def small(rng: Rng, n: int) -> Design:
    x = rng.standard_normal((n, 5))
    effect = 1 + 0.5 * x[:, 1] + 0.5 * (x[:, 2] > 0)
    return x, expit(0.7 * x[:, 0]), x[:, 0] + 0.5 * x[:, 1] ** 2, effect, 1.0


def no_effect(rng: Rng, n: int) -> Design:
    x = rng.standard_normal((n, 10))
    base = x[:, 0] + x[:, 1] * x[:, 2] + np.sin(2 * x[:, 3])
    return x, expit(x[:, 0] - 0.5 * x[:, 3]), base, np.zeros(n), 1.0


def friedman(rng: Rng, n: int) -> Design:
    x = rng.uniform(size=(n, 10))
    base = 3 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 6 * (x[:, 2] - 0.5) ** 2 + 3 * x[:, 3]
    effect = (1 + expit(20 * (x[:, 0] - 1 / 3))) * (1 + expit(20 * (x[:, 4] - 1 / 3)))
    return x, expit(base - 3.5), base, effect, 1.0


def binary_columns(rng: Rng, n: int) -> Design:
    x = (rng.uniform(size=(n, 15)) < np.linspace(0.5, 0.15, 15)).astype(float)
    base = x[:, :5].sum(axis=1) - 2 * x[:, 0] * x[:, 6]
    return x, expit(x[:, 0] - x[:, 2]), base, 1.5 * x[:, 1] * x[:, 2] - 0.7 * x[:, 7], 1.0


def correlated(rng: Rng, n: int) -> Design:
    x = 0.6 * rng.standard_normal((n, 20)) + 0.8 * rng.standard_normal((n, 1))
    base = x[:, :8].mean(axis=1) ** 2 + x[:, 9]
    return x, expit(0.8 * x[:, 9]), base, 0.6 * x[:, 2] - 0.4 * np.abs(x[:, 3]), 1.0


def heavy_noise(rng: Rng, n: int) -> Design:
    x = rng.uniform(-2, 2, size=(n, 6))
    scale = np.sqrt(2 / rng.chisquare(4, n))  # makes the noise Student's t, of variance 1
    return x, expit(0.5 * x[:, 1]), np.exp(x[:, 1] / 2) + x[:, 2], np.sin(1.5 * x[:, 0]), scale


def simulate(design: Callable[[Rng, int], Design], n: int, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    x, propensity, base, effect, noise = design(rng, n)
    treated = rng.binomial(1, propensity, size=n)
    outcome = base + (treated - 0.5) * effect + noise * rng.standard_normal(n)
    return Sample(outcome, treated, x, effect)


PAPER = {"uni": make_univariate, "dense": make_dense, "sparse": make_sparse}
DESIGNS = {"nwA": nw_a, "nwB": nw_b, "nwC": nw_c, "nwD": nw_d} | {
    design.__name__: design
    for design in (
        *(threshold, bump, oblique, skewed, rare, wide, small, no_effect),
        *(friedman, binary_columns, correlated, heavy_noise),
    )
}
PUBLIC = ["ihdp", "acic", "psid", "cps"]
DEVELOPMENT = [
    *("uni-500", "uni-1000", "dense-1000", "sparse-1000"),
    *("nwA-1000", "nwB-1000", "nwC-1000", "nwD-1000"),
    *("threshold-1000", "bump-1000", "oblique-1000", "skewed-1000"),
    *("rare-2000", "wide-1000", "small-200", "no_effect-1000"),
]
# Not run with our learner until its default was frozen.
HELD_OUT = ["friedman-1000", "binary_columns-1000", "correlated-1000", "heavy_noise-1000"]


@dataclass(frozen=True)
class Task:
    Y: np.ndarray
    T: np.ndarray
    X: pd.DataFrame
    X_test: pd.DataFrame
    effect_test: np.ndarray


def draw(family: str, n: int, seed: int) -> Sample:
    if family in PAPER:
        return PAPER[family](n, random_state=seed)
    return simulate(DESIGNS[family], n, seed)


def read_public(name: str, index: int, folder: Path) -> tuple[pd.Series, ...]:
    """Return outcome, treatment, covariates and true effect of one realisation."""
    if name == "ihdp":
        table = pd.read_csv(folder / f"ihdp/ihdp_npci_{index + 1}.csv.gz", header=None)
        return table[1], table[0], table.iloc[:, 5:], table[4] - table[3]
    if name == "acic":
        table = pd.read_csv(folder / f"acic2016/zymu_{index + 1}.csv.gz")
        outcome = table["y1"].where(table["z"] == 1, table["y0"])
        covariates = pd.read_csv(folder / "acic2016/x.csv.gz")
        return outcome, table["z"], covariates, table["mu1"] - table["mu0"]
    table = pd.read_csv(folder / f"realcause/lalonde_{name}_sample{index}.csv.gz")
    covariates = table.drop(columns=["t", "y", "y0", "y1", "ite"])
    return table["y"] / 1000, table["t"], covariates, table["ite"] / 1000


def load(problem: str, index: int, folder: Path | None = None) -> Task:
    if problem not in PUBLIC:
        family, n = problem.split("-")
        train, test = draw(family, int(n), index), draw(family, 1000, 10**6 + index)
        return Task(train.Y, train.T, pd.DataFrame(train.X), pd.DataFrame(test.X), test.effect)
    if folder is None:
        raise ValueError(f"{problem} needs --data; docs/benchmarks.md says where the files are.")
    y, t, x, effect = read_public(problem, index, folder)
    order = np.random.default_rng(42 + index).permutation(len(y))
    fit, held = np.split(order, [int(0.9 * len(y))])
    treated = t.to_numpy()[fit].astype(int)
    return Task(y.to_numpy()[fit], treated, x.iloc[fit], x.iloc[held], effect.to_numpy()[held])
