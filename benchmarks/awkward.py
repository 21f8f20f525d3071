"""Four large problems whose effects are not of the shapes that the search offers."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.world import Rng, World, events, normal_noise


def ages(rng: Rng, n: int) -> World:
    """An experiment with t noise, whose effect peaks in middle age and falls with income."""
    age, income = rng.uniform(18, 80, n), rng.lognormal(0, 0.7, n)
    x = np.column_stack([age, income, rng.normal(size=(n, 16))])
    effect = 0.5 * np.exp(-(((age - 45) / 14) ** 2)) / (1 + income)
    base = np.log(income) + (age / 50) ** 2 + 0.4 * x[:, 2] * x[:, 3]
    return World(x, 0.25, base, effect, lambda mean: mean + rng.standard_t(5, n))


def clicks(rng: Rng, n: int) -> World:
    """An experiment on a 0/1 outcome, whose lift differs among 8 channels and with the hour."""
    appeal, lift = np.random.default_rng(6).normal(size=(2, 8))
    channel, hour, x = rng.integers(8, size=n), rng.integers(24, size=n), rng.normal(size=(n, 8))
    frame = (
        pd.DataFrame(x).add_prefix("x").assign(hour=hour, channel=pd.Categorical(channel, range(8)))
    )
    odds = -1.8 + 0.3 * appeal[channel] + 0.5 * x[:, 0] - 0.2 * x[:, 1] ** 2
    shift = 0.15 + 0.2 * lift[channel] + 0.2 * np.cos(2 * np.pi * (hour - 20) / 24)
    return World(frame, 0.5, expit(odds), expit(odds + shift) - expit(odds), events(rng))


def clinic(rng: Rng, n: int) -> World:
    """An observational study on correlated columns. The worst of three readings sets the effect."""
    x = rng.normal(size=(n, 20)) + 0.6 * rng.normal(size=(n, 1))
    worst = x[:, 2:5].max(axis=1)
    base = 0.5 * worst + np.logaddexp(x[:, 0], x[:, 1]) + 0.1 * x[:, 5:].sum(axis=1)
    effect = 0.2 * worst - 0.15 * (x[:, 9] > 1)
    return World(x, expit(0.6 * worst - 0.4 * x[:, 0] - 0.7), base, effect, normal_noise(rng, 1.5))


def basket(rng: Rng, n: int) -> World:
    """An experiment on overdispersed counts, which rise where one column exceeds another."""
    x = rng.gamma(2, size=(n, 14))
    base = 0.8 * np.sqrt(x[:, 0]) + 0.3 * x[:, 1]

    def count(mean: np.ndarray) -> np.ndarray:
        return rng.negative_binomial(3, 3 / (3 + mean)).astype(float)

    return World(x, 0.5, base, 0.2 * base * (x[:, 4] > 1.3 * x[:, 7]), count)


LARGE = ["ages-100000", "clicks-100000", "clinic-100000", "basket-100000"]
WORLDS = (ages, clicks, clinic, basket)
