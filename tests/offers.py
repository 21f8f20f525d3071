"""A simulated offer that the tests of instruments share, and format 3's saved KRRLate."""

import numpy as np
import pandas as pd
from scipy.special import expit

from econml_krrcate import KRRLate
from tests.studies import FIXED

COLUMNS = ["age", "site"]


def make_offers(n, seed=0, always=0.1, pull=0.0, noise=0.5):
    """The effect is 2 + age. The old are moved more often, and something unseen confounds."""
    rng = np.random.default_rng(seed)
    age, risk = rng.standard_normal((2, n))
    site, unseen = rng.choice(["east", "south"], n), rng.random(n)
    chance, uptake = expit(pull * risk), (1 - always) * expit(0.8 + 0.6 * age)
    z = rng.binomial(1, chance)
    t = (unseen < always + z * uptake).astype(int)
    y = risk + (site == "south") + t * (2 + age) - 3 * unseen + noise * rng.standard_normal(n)
    columns = {"age": age, "site": site, "risk": risk, "z": z, "t": t, "y": y}
    truth = {"effect": 2 + age, "uptake": uptake, "chance": chance}
    return pd.DataFrame(columns | truth | {"wt": 1 + np.arange(n) % 3, "g": np.arange(n) % 60})


def arguments(data, **columns):
    given = {"Y": "y", "T": "t", "Z": "z", "X": COLUMNS, "W": ["risk"]} | columns
    return {key: data[names] for key, names in given.items() if names is not None}


def fit_fixed(data, params=None, **columns):
    return KRRLate(**FIXED | {"rank": 60} | (params or {})).fit(**arguments(data, **columns))


def late_to_save():
    """A default fit with labels, text, weights and clusters; and rows to predict at."""
    data = make_offers(300)
    data["t"] = data["t"].map({0: "no", 1: "yes"})
    given = arguments(data, sample_weight="wt", groups="g")
    return KRRLate(rank=20).fit(**given), data[COLUMNS][:5]
