"""Benchmark problems: each name gives a training study and held-out rows with their true effect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import published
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


def simulate(design: Callable[[Rng, int], Design], n: int, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    x, propensity, base, effect, noise = design(rng, n)
    treated = rng.binomial(1, propensity, size=n)
    outcome = base + (treated - 0.5) * effect + noise * rng.standard_normal(n)
    return Sample(outcome, treated, x, effect)


PAPER = {"uni": make_univariate, "dense": make_dense, "sparse": make_sparse}
DESIGNS = {"nwA": nw_a, "nwB": nw_b, "nwC": nw_c, "nwD": nw_d, "threshold": threshold}
PUBLIC = ["ihdp", "acic", "psid", "cps"]
HILL = "hill"  # fresh outcomes on IHDP's columns, in any number of draws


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
    if name == HILL:
        _, t, x, _ = read_public("ihdp", 0, folder)
        y, effect = published.hill(index, x.to_numpy(float), t.to_numpy())
        return pd.Series(y), t, x, pd.Series(effect)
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
    if problem not in (*PUBLIC, HILL):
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
