"""A simulated study of censored times that the tests share, and format 4's saved KRRSurvival."""

import numpy as np
import pandas as pd
from scipy.special import expit

from econml_krrcate import KRRSurvival

COLUMNS = ["age", "site"]


def mean_time(rate, horizon=1.0):
    return -np.expm1(-rate * horizon) / rate


def make_times(n, seed=0, loss=0.7, follows=0.0, pull=0.5):
    """Lives are exponential. Treatment helps the old; risk confounds, and may drive the loss."""
    rng = np.random.default_rng(seed)
    age, risk = rng.standard_normal((2, n))
    site, t = rng.choice(["east", "south"], n), rng.binomial(1, expit(pull * risk))
    rates = np.exp(0.8 * risk + np.outer([0, 1], -0.5 - 0.6 * age))
    life = rng.exponential(1 / rates[t, np.arange(n)])
    seen = rng.exponential(size=n) / (2 * loss * expit(follows * (2 * t - 1) * risk) + 1e-12)
    columns = {"age": age, "site": site, "risk": risk, "t": t, "y": np.minimum(life, seen)}
    columns |= {"died": life <= seen, "life": life, "rate0": rates[0], "rate1": rates[1]}
    columns |= {"effect": mean_time(rates[1]) - mean_time(rates[0])}
    return pd.DataFrame(columns | {"wt": 1 + np.arange(n) % 3, "g": np.arange(n) % 60})


def arguments(data, **columns):
    given = {"Y": "y", "T": "t", "event": "died", "X": COLUMNS, "W": ["risk"]} | columns
    return {key: data[names] for key, names in given.items() if names is not None}


def survival_to_save():
    """A default fit with competing events, text, weights and clusters; and rows to predict at."""
    data = make_times(300)
    data["died"] = np.where(data.died, np.where(data.g % 4, "relapse", "death"), "lost")
    given = arguments(data, sample_weight="wt", groups="g")
    est = KRRSurvival(horizon=1, cause="relapse", censored="lost", rank=20)
    return est.fit(**given), data[COLUMNS][:5]
