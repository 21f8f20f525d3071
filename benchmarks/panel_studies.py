"""Rollouts drawn at random, from the tables and shapes of :mod:`benchmarks.random_studies`."""

from typing import NamedTuple

import numpy as np

from benchmarks.random_studies import World, standard

PROFILES = {
    "flat": lambda e: 1 + 0 * e,
    "growing": lambda e: (1 + e) / 3,
    "fading": lambda e: 1.5 * np.exp(-e / 2),
    "late": lambda e: 1.3 * (e >= 2),
}


class PanelStudy(NamedTuple):
    """Long rows, one for each unit and period. X is fixed for a unit, and T stays on."""

    X: np.ndarray
    T: np.ndarray
    Y: np.ndarray
    unit: np.ndarray
    period: np.ndarray
    since: np.ndarray  # periods since the treatment began; 0 in the first, and -1 if untreated
    effect: np.ndarray  # of each row; 0 if it is untreated
    traits: dict


def panel_study(seed, units=(40, 4000), **options):
    """Units start by their columns and their hidden levels. Trends are parallel only given X."""
    world = World(seed, units, **options)
    rng, n = world.rng, world.n
    roles = "confounder", "baseline", "effect", "trend"
    shared, baseline, effect, trend = (world.function(role)[:n] for role in roles)
    periods, level = int(np.exp(rng.uniform(np.log(2), np.log(17)))), rng.normal(size=n)
    pull = rng.uniform(0, 1.2)
    drift, memory = (rng.random() < 0.65) * rng.uniform(0.2, 1), rng.uniform(0, 0.9)
    eagerness = pull * shared + rng.uniform(0, 1) * level + rng.logistic(size=n)
    eager = eagerness.argsort().argsort() / n
    count = rng.integers(1, min(periods - 1, 6) + 1)
    starts = np.sort(rng.choice(np.arange(1, periods), count, replace=False))
    cohort = ((1 - eager) / rng.uniform(0.3, 0.8) * count).astype(int).clip(max=count)
    since = np.maximum(np.arange(periods) - np.r_[starts, periods][cohort, None], -1)
    profile = rng.choice(list(PROFILES))
    size = rng.normal(0, 0.6) + (rng.random() > 0.2) * rng.uniform(0.2, 1) * effect
    gain = (since >= 0) * PROFILES[profile](since) * size[:, None]
    path = standard(np.cumsum(rng.normal(1, 1, (periods, 2)), axis=0))
    noise = rng.normal(size=(n, periods))
    for t in range(1, periods):
        noise[:, t] = memory * noise[:, t - 1] + np.sqrt(1 - memory**2) * noise[:, t]
    apart = drift * np.outer(0.7 * shared + 0.7 * trend, path[:, 1])
    Y = (baseline + 2 * level)[:, None] + path[:, 0] + apart + gain + noise
    missing = (rng.random() < 0.25) * rng.uniform(0.05, 0.2)
    unit, period = at = np.nonzero(rng.random((n, periods)) >= missing)
    traits = world.traits | {
        "noise": "normal",
        "periods": periods,
        "cohorts": int(count),
        "profile": str(profile),
        "drift": round(drift, 2),
        "missing": round(missing, 2),
    }
    T = (since[at] >= 0).astype(int)
    return PanelStudy(world.X[unit], T, Y[at], unit, period, since[at], gain[at], traits)
