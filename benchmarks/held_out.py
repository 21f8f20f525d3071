"""Problems that no choice in the default was tuned on: four confounded, and four large."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.world import Rng, World, events, normal_noise


def claims(rng: Rng, n: int) -> World:
    """Skewed counts and costs. Treatment follows a ratio of two, and the outcome is log-normal."""
    visits, cost, age = rng.poisson(3, n), rng.lognormal(0, 0.8, n), rng.uniform(18, 90, n)
    x = np.column_stack([visits, cost, age, rng.exponential(size=(n, 9))])
    intensity = np.log(cost / (1 + visits)) + 1.2
    base = np.exp(0.25 * intensity + 0.01 * age + 0.1 * x[:, 3].clip(0, 3))
    chance = 0.05 + 0.9 * expit(intensity + 0.8 * (age > 65) - 0.5)
    return World(x, chance, base, -0.15 * base, lambda mean: mean * rng.lognormal(-0.125, 0.5, n))


def factors(rng: Rng, n: int) -> World:
    """Sixty correlated scores. Both treatment and outcome bend along two averages of many."""
    loadings = np.random.default_rng(3).normal(size=(4, 60))
    x = rng.normal(size=(n, 4)) @ loadings / 2 + rng.normal(size=(n, 60))
    u, v = (x @ own / 16 for own in loadings[:2] / 2)
    base = 0.6 * np.abs(u) + 0.5 * np.tanh(u * v) + 0.3 * v
    return World(
        x, expit(0.9 * np.abs(u) + 0.6 * v - 0.7), base, 0.5 + 0.3 * u, normal_noise(rng, 1)
    )


def schools(rng: Rng, n: int) -> World:
    """120 schools, each with its own level, its own slope in ability, and its own way to select."""
    level, slope, gain = np.random.default_rng(4).normal(size=(3, 120))
    school, x = rng.integers(120, size=n), rng.normal(size=(n, 4))
    frame = pd.DataFrame(x).add_prefix("x").assign(school=pd.Categorical(school, range(120)))
    base = level[school] + (1 + 0.3 * slope[school]) * x[:, 0]
    chance = expit(0.7 * level[school] + (0.5 + 0.3 * slope[school]) * x[:, 0])
    return World(frame, chance, base, 0.4 + 0.2 * gain[school], normal_noise(rng, 1))


def ring(rng: Rng, n: int) -> World:
    """Treatment and a 0/1 outcome both follow the distance from the centre in six columns."""
    x = rng.normal(size=(n, 15))
    radius = np.linalg.norm(x[:, :6], axis=1) - 2.35
    base = expit(-1.2 + 0.5 * radius + 0.4 * x[:, 9])
    return World(x, expit(1.5 * radius), base, 0.08 * (1 - base), events(rng))


def segments(rng: Rng, n: int) -> World:
    """An experiment on flags and counts, with an effect in a three-way segment."""
    x = np.column_stack([rng.random((n, 15)) < 0.4, rng.poisson(2, (n, 10))]).astype(float)
    effect = 0.3 * x[:, 2] * (1 - x[:, 7]) * (x[:, 18] >= 2) - 0.05 * x[:, 11]
    return World(x, 0.3, x[:, 0] + np.sqrt(x[:, 16]), effect, normal_noise(rng, 1))


def ridge(rng: Rng, n: int) -> World:
    """An experiment whose faint effect saturates along a mix of eight columns."""
    x = rng.uniform(-1.7, 1.7, size=(n, 25))
    index = x[:, 3:11] @ np.linspace(1, -1, 8) / 1.85
    return World(
        x, 0.5, np.exp(x[:, 0] / 2) * x[:, 1], 0.2 * np.tanh(1.5 * index), normal_noise(rng, 1.2)
    )


def stores(rng: Rng, n: int) -> World:
    """An experiment on counts, whose effect differs among 400 stores and peaks in one column."""
    size, response = np.random.default_rng(5).normal(size=(2, 400))
    store, x = rng.integers(400, size=n), rng.normal(size=(n, 8))
    frame = pd.DataFrame(x).add_prefix("x").assign(store=pd.Categorical(store, range(400)))
    base = 1 + np.exp(0.3 * size[store] + 0.3 * x[:, 0])
    effect = 0.12 * response[store] + 0.3 * np.exp(-(x[:, 4] ** 2))
    return World(frame, 0.5, base, effect, lambda mean: rng.poisson(mean).astype(float))


def churn(rng: Rng, n: int) -> World:
    """An observational study of a 0/1 outcome, in which an offer helps some and harms others."""
    x = rng.normal(size=(n, 18))
    x[:, :3] = np.exp(0.6 * x[:, :3])
    risk = -2 + 0.5 * np.log(x[:, 0]) - 0.4 * x[:, 4] + 0.3 * x[:, 5] * x[:, 6]
    shift = -0.35 * np.tanh(x[:, 8]) - 0.2 * (x[:, 1] > 1.5)
    chance = expit(0.8 * np.log(x[:, 0]) - 0.5 * x[:, 4])
    return World(x, chance, expit(risk), expit(risk + shift) - expit(risk), events(rng))


CONFOUNDED = ["claims-8000", "factors-3000", "schools-6000", "ring-20000"]
LARGE = ["segments-100000", "ridge-100000", "stores-100000", "churn-100000"]
WORLDS = (claims, factors, schools, ring, segments, ridge, stores, churn)
