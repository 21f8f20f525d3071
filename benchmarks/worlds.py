"""Confounded studies and large experiments. ``draw("rules-50000", k)`` gives the k-th data set."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import awkward, problems
from benchmarks.world import Rng, World, events, normal_noise

TEST_ROWS, POPULATION_ROWS = 4000, 200_000


def hidden(rng: Rng, n: int) -> World:
    """Treatment follows columns that hardly move the outcome."""
    x = rng.normal(size=(n, 30))
    driver = np.cos(1.5 * x[:, 20]) + x[:, 21] * x[:, 22] / 2
    base, chance = x[:, 0] + x[:, 1] ** 2 + 0.15 * driver, 0.05 + 0.9 * expit(2 * driver - 0.6)
    return World(x, chance, base, 0.5 + 0.3 * x[:, 2], normal_noise(rng, 1.5))


def rules(rng: Rng, n: int) -> World:
    """Thirty two-column rules drive both treatment and outcome."""
    x, design = rng.normal(size=(n, 20)), np.random.default_rng(7)
    first, second = design.integers(0, 20, (30, 2)).T
    (floor, ceiling), sizes = design.normal(0, 0.7, (30, 2)).T, design.normal(size=30)
    total = (
        ((x[:, first] > floor) & (x[:, second] < ceiling)) @ sizes - design.normal(0, 0.01)
    ) / 2.2
    chance = 0.05 + 0.9 * expit(1.2 * total)
    return World(x, chance, 1.5 * total, 1 + 0.5 * (x[:, 3] > 0), normal_noise(rng, 1))


def weak(rng: Rng, n: int) -> World:
    """Two hundred linear confounders, each faint."""
    x = rng.normal(size=(n, 200))
    index = x @ np.random.default_rng(7).choice([-1, 1], 200) / np.sqrt(200)
    return World(x, expit(index), index + x[:, 0], 1 + 0.5 * x[:, 1], normal_noise(rng, 1))


def sites(rng: Rng, n: int) -> World:
    """The one confounder is a category of 300 levels."""
    site, x = rng.permutation(n) % 300, rng.normal(size=n)
    level = np.random.default_rng(7).normal(size=300)[site]
    frame = pd.DataFrame({"x": x, "site": pd.Categorical(site, range(300))})
    return World(frame, expit(level), 2 * level + x, np.ones(n), normal_noise(rng, 1))


def schools(rng: Rng, n: int) -> World:
    """120 schools, each with its own level, its own slope in ability, and its own way to select."""
    level, slope, gain = np.random.default_rng(4).normal(size=(3, 120))
    school, x = rng.integers(120, size=n), rng.normal(size=(n, 4))
    frame = pd.DataFrame(x).add_prefix("x").assign(school=pd.Categorical(school, range(120)))
    base = level[school] + (1 + 0.3 * slope[school]) * x[:, 0]
    chance = expit(0.7 * level[school] + (0.5 + 0.3 * slope[school]) * x[:, 0])
    return World(frame, chance, base, 0.4 + 0.2 * gain[school], normal_noise(rng, 1))


def kang_schafer(rng: Rng, n: int) -> World:
    """Kang and Schafer (2007): the confounders are seen distorted, and there is no effect."""
    z = rng.normal(size=(n, 4))
    a, b, c, d = z.T
    x = np.column_stack(
        [np.exp(a / 2), 10 + b * expit(-a), (0.6 + a * c / 25) ** 3, (20 + b + d) ** 2]
    )
    base, chance = 210 + z @ [27.4, 13.7, 13.7, 13.7], expit(z @ [-1, 0.5, -0.25, -0.1])
    return World(x, chance, base, np.zeros(n), normal_noise(rng, 1))


def trial(rng: Rng, n: int) -> World:
    """A linear experiment, where Lin's regression is efficient."""
    x = rng.normal(size=(n, 10))
    return World(x, 0.5, x[:, :3].sum(axis=1), np.full(n, 0.3), normal_noise(rng, 1))


def strata(rng: Rng, n: int) -> World:
    """An experiment whose known chances differ by a stratum that is not among the columns."""
    x, stratum = rng.normal(size=(n, 6)), rng.integers(4, size=n)
    base = x[:, 0] + np.abs(x[:, 1]) + 0.7 * stratum
    chance = np.array([0.15, 0.35, 0.6, 0.8])[stratum]
    return World(x, chance, base, 0.5 + 0.4 * x[:, 2] + 0.3 * stratum, normal_noise(rng, 1))


def uplift(rng: Rng, n: int) -> World:
    """An experiment with 5% conversion, and a lift in one segment."""
    x = rng.normal(size=(n, 20))
    base = expit(-3.2 + 0.6 * x[:, 0] - 0.4 * x[:, 1] + 0.3 * np.abs(x[:, 2]))
    return World(x, 0.5, base, 0.02 * (x[:, 7] > 0.3) * (x[:, 12] < 0.5) + 0.1 * base, events(rng))


def faint(rng: Rng, n: int) -> World:
    """An experiment whose effect varies by a tenth of the noise."""
    x = rng.normal(size=(n, 30))
    effect = 0.15 * np.sin(2 * x[:, 9]) + 0.15 * x[:, 4] * (x[:, 17] > 0)
    return World(x, 0.5, x[:, 0] + np.sin(x[:, 1]), effect, normal_noise(rng, 1.5))


def revenue(rng: Rng, n: int) -> World:
    """An experiment in which one in five spends, and the effect is a share of the spending."""
    x = rng.normal(size=(n, 12))
    base = 0.2 * np.exp(2 + 0.6 * x[:, 0] + 0.3 * x[:, 1])

    def spend(mean: np.ndarray) -> np.ndarray:
        return mean / 0.2 * (rng.random(n) < 0.2) * rng.lognormal(-0.5, 1, n)

    return World(x, 0.5, base, 0.4 * base * (x[:, 5] > 0), spend)


def steps(rng: Rng, n: int) -> World:
    """An experiment whose effect is two steps among 15 columns."""
    x = rng.normal(size=(n, 15))
    effect = 0.5 + (x[:, 3] > 0.3) - 0.8 * (x[:, 9] < -0.5)
    return World(x, 0.5, x[:, 0] + np.sin(x[:, 1]), effect, normal_noise(rng, 1))


def segment(rng: Rng, n: int) -> World:
    """An experiment on ten flags, whose effect is in the rows where three of them line up."""
    x = rng.integers(2, size=(n, 10)).astype(float)
    return World(x, 0.5, x[:, 0], 0.5 * x[:, 1] * (1 - x[:, 4]) * x[:, 6], normal_noise(rng, 1))


def _from_design(design: problems.Design, rng: Rng) -> World:
    x, chance, middle, effect, _ = design
    return World(x, chance, middle - effect / 2, effect, normal_noise(rng, 1))


def threshold(rng: Rng, n: int) -> World:
    return _from_design(problems.threshold(rng, n), rng)


def nwD(rng: Rng, n: int) -> World:
    return _from_design(problems.nw_d(rng, n), rng)


WORLDS = {
    world.__name__: world
    for world in (
        *(hidden, rules, weak, sites, schools, kang_schafer, trial, strata),
        *(uplift, faint, revenue, steps, segment, threshold, nwD),
        *awkward.WORLDS,
    )
}


@dataclass(frozen=True)
class Draw:
    Y: np.ndarray
    T: np.ndarray
    X: Any
    chance: np.ndarray
    X_test: Any
    effect_test: np.ndarray
    ate: float


@cache
def _ate(family: str) -> float:
    return float(WORLDS[family](np.random.default_rng(0), POPULATION_ROWS).effect.mean())


def draw(problem: str, index: int) -> Draw:
    family, size = problem.split("-")
    make, n = WORLDS[family], int(size)
    rng = np.random.default_rng([index, n])
    world = make(rng, n)
    T, test = (rng.random(n) < world.chance).astype(int), make(rng, TEST_ROWS)
    Y, chance = world.observe(world.base + T * world.effect), np.broadcast_to(world.chance, n)
    return Draw(Y, T, world.X, chance, test.X, test.effect, _ate(family))
