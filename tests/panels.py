"""A simulated rollout that the tests of panels share, and a KRRPanel to save."""

import numpy as np
import pandas as pd

from econml_krrcate import KRRPanel

COLUMNS = ["size", "region"]


def make_panel(units, periods=6, seed=0, starts=(2, 4), trend=0.3, slope=1.0, noise=0.5):
    """The effect is 1 + slope size + since / 2. Large units start sooner, and grow by ``trend``."""
    rng = np.random.default_rng(seed)
    size, level = rng.standard_normal((2, units))
    region = rng.choice(["east", "south"], units)
    rank = (-0.5 * size - level + rng.logistic(size=units)).argsort().argsort()
    start = np.append(starts, [np.inf] * len(starts))[rank * 2 * len(starts) // units]
    unit, period = np.divmod(np.arange(units * periods), periods)
    since = period - start[unit]
    effect = np.where(since >= 0, 1 + slope * size[unit] + since / 2, 0)
    y = 3 * level[unit] + np.sin(period) + trend * size[unit] * period + effect
    columns = {"store": unit, "year": 2000 + period, "size": size[unit], "region": region[unit]}
    truth = {"t": (since >= 0).astype(int), "lag": since, "effect": effect}
    return pd.DataFrame(columns | truth).assign(
        y=y + noise * rng.standard_normal(len(y)), wt=1 + unit % 3, g=unit // 2
    )


def arguments(data, **columns):
    given = {"Y": "y", "T": "t", "unit": "store", "period": "year", "X": COLUMNS} | columns
    return {key: data[names] for key, names in given.items() if names is not None}


def fit(data, params=None, **columns):
    return KRRPanel(**params or {}).fit(**arguments(data, **columns))


def panel_to_save():
    """A default fit with labels, text, weights and clusters; and rows to predict at."""
    data = make_panel(100, 5)
    data["t"] = data["t"].map({0: "no", 1: "yes"})
    return fit(data, {"rank": 20}, sample_weight="wt", groups="g"), data[COLUMNS][:25:5]
