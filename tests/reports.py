"""A small study of each kind, with any names, and a reader of the reports on them."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
from scipy.special import expit

from econml_krrcate import KRRCate, KRRDose, KRRLate, KRRPanel, KRRSurvival

NAMES = {
    "y": "score",
    "t": "coaching",
    "z": "invited",
    "age": "age",
    "town": "town",
    "towns": ("north", "south", "west"),
    "arms": ("none", "group", "personal"),
}
AWKWARD = {
    "y": "$cost$ <b>net</b>",
    "t": "<script>alert(1)</script>",
    "z": "{{ 7 * 7 }} &amp;",
    "age": 'גיל "בשנים"',
    "town": "\"><img src=x onerror='alert(1)'>",
    "towns": ("</svg></style>$a_$", "مدينة الشمال", "a_very_long_name_" * 6),
    "arms": ("none", "<i>it's</i>", "אישי"),
}


def _people(n, seed, names, varies):
    rng = np.random.default_rng(seed)
    age, town = rng.uniform(20, 70, n), rng.choice(names["towns"], n)
    X = pd.DataFrame({names["age"]: age, names["town"]: town})
    return rng, X, (age - 45) / 15, 1 + varies * (age - 45) / 15


def _named(names, **columns):
    return {key: pd.Series(own, name=names[key.lower()]) for key, own in columns.items()}


def arms(n=400, seed=0, names=NAMES, varies=1.0, pull=0.5):
    rng, X, x, effect = _people(n, seed, names, varies)
    t = rng.binomial(1, expit(pull * x))
    return KRRCate(), _named(names, Y=x + t * effect + rng.normal(size=n), T=t) | {"X": X}


def three_arms(n=400, seed=0, names=NAMES, varies=1.0):
    rng, X, x, effect = _people(n, seed, names, varies)
    k = rng.integers(3, size=n)
    y = x + (k == 2) * effect - (k == 1) + rng.normal(size=n)
    given = _named(names, Y=y, T=np.array(names["arms"])[k]) | {"X": X}
    return KRRCate(categories=list(names["arms"])), given


def dose(n=400, seed=0, names=NAMES, varies=1.0, pull=0.3):
    rng, X, x, effect = _people(n, seed, names, varies)
    t = 5 + pull * x + rng.normal(size=n)
    return KRRDose(), _named(names, Y=x + t * effect + rng.normal(size=n), T=t) | {"X": X}


def offer(n=400, seed=0, names=NAMES, varies=1.0, uptake=0.7):
    rng, X, x, effect = _people(n, seed, names, varies)
    z, unseen = rng.integers(2, size=n), rng.random(n)
    t = (unseen < 0.1 + z * uptake).astype(int)
    y = x + t * effect - 2 * unseen + rng.normal(size=n)
    return KRRLate(), _named(names, Y=y, T=t, Z=z) | {"X": X}


def panel(n=400, seed=0, names=NAMES, varies=1.0, drift=0.0):
    """Five periods. Units that start have higher levels, and perhaps a ``drift``."""
    rng, X, x, effect = _people(n // 5, seed, names, varies)
    start, (unit, period) = rng.choice([3, 4, 9, 9], n // 5), np.divmod(np.arange(n), 5)
    level, t = x + (start < 9) + rng.normal(size=n // 5), 1 * (period >= start[unit])
    y = level[unit] + period * (0.3 + drift * (start < 9))[unit] + t * effect[unit]
    given = _named(names, Y=y + rng.normal(0, 0.5, n), T=t)
    return KRRPanel(), given | {
        "unit": unit,
        "period": period,
        "X": X.iloc[unit].reset_index(drop=True),
    }


def time(n=400, seed=0, names=NAMES, varies=1.0):
    """The effect is added to a time that ends before the horizon, so is that on its mean."""
    rng, X, x, effect = _people(n, seed, names, varies)
    t, seen = rng.binomial(1, expit(0.5 * x)), rng.uniform(2, 30, n)
    life = 3 + 0.5 * x + t * effect + rng.uniform(0, 4, n)
    given = _named(names, Y=np.minimum(life, seen), T=t) | {"event": life <= seen, "X": X}
    return KRRSurvival(horizon=11), given


KINDS = {own.__name__: own for own in (arms, three_arms, dose, offer, panel, time)}


def analyze(est, given, **options):
    return est.fit(**given).analyze(**given, **options)


class Page(HTMLParser):
    """``parts`` has each section's visible text, and ``tags`` every element with its attributes."""

    def __init__(self, report):
        super().__init__()
        self.parts, self.tags, self._part = {}, [], None
        self.feed(report.html)
        self.parts = {
            name: re.sub(r"\s+", " ", text).replace("\u200e", "").strip()
            for name, text in self.parts.items()
        }

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._part = dict(attributes).get("data-part", self._part)
        self.handle_data(" " * (tag not in ("b", "bdi")))

    def handle_data(self, text):
        if self._part:
            self.parts[self._part] = self.parts.get(self._part, "") + text
