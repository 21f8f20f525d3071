"""A small study of a price, for the tests of doses."""

import numpy as np
import pandas as pd

from econml_krrcate import KRRDose


def response(frame, price):
    return -2 * np.tanh((price - 20) / 6) * (1 + 0.5 * frame["loyal"].to_numpy())


def shop(n=800, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "income": rng.normal(size=n),
            "loyal": rng.integers(2, size=n),
            "region": rng.choice(["north", "south", "west"], n),
        }
    )
    frame["price"] = 20 + 1.5 * frame["income"] + 4 * rng.normal(size=n)
    baseline = 10 + 2 * frame["income"] + (frame["region"] == "west")
    return frame.assign(sales=baseline + response(frame, frame["price"]) + rng.normal(0, 0.5, n))


COLUMNS = ["income", "loyal", "region"]


def dose_to_save():
    """A fitted KRRDose, and rows to predict at."""
    frame = shop(300)
    return KRRDose().fit(frame["sales"], frame["price"], X=frame[COLUMNS]), frame[COLUMNS][:20]
