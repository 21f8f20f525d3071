"""Random studies as users bring them: `field_study(seed, kind)`, for each of the `KINDS`.

The shapes are those of `random_studies`. A seed also deals the study its form: a confounder in W
that may change the effect, units with their own levels, whole clusters, sampling weights, known
chances, a rare arm, a skewed dose. Seeds below 100,000 are for development.

The order of the draws fixes every study, so a new draw must come after all the others.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from benchmarks.random_studies import DOSES, RESPONSES, World

N_NEW = 500
CURVE_TIMES = np.array([0.25, 0.5, 0.75, 1.0])
NEW, MANY = slice(-N_NEW, None), slice(-20_000, None)  # the rows to predict, and the population
_GRID = 96  # pairs of a value of w and a unit's level, over which the truth is averaged
_STRIDE = 37  # coprime to the grid, so that the pairs spread over the square
_DRAWS_FOR_MANY = 8  # of those pairs for each row, where the rows are averaged too
_STEP = 1e-5  # of a derivative, as a share of the dose's scale
_HALVINGS = 30  # that find a row's time from its survival curve

Rows = np.ndarray | slice
# A function of the world's rows, and of their w and their unit's level.
OfRows = Callable[[Rows, np.ndarray, np.ndarray], np.ndarray]
# The chance of being without the event, given a row's risk, the treatment's change, and the time.
Law = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class FieldStudy(NamedTuple):
    arguments: dict[str, Any]  # of fit
    X_new: pd.DataFrame
    move: dict[str, np.ndarray]  # T0 and T1 for each new row, if there is a dose
    effect: np.ndarray  # on the new rows, averaged over W and the units
    average: float  # the ATE, the LATE, or the mean effect of the move in traits["doses"]
    traits: dict[str, Any]
    derivative: np.ndarray | None = None  # of each new row's response, at its dose T0
    uptake: np.ndarray | None = None  # each new row's chance of being moved by an offer


class Field:
    """The study's rows, with a column w and a unit's level beside X. If absent, either is 0.

    The ``layout`` is "rows"; or "units", which are named in W and may also be groups; or "whole",
    for groups that are treated whole. ``own`` holds the study's rows, their w and their levels.
    """

    def __init__(self, seed: int, rows: tuple[int, int], plain: bool = False, **options: Any):
        self.world = world = World(seed, rows, **options)
        self.rng, self.plain = world.rng, plain
        self.shared, baseline, self.modifier, self.other = (
            world.function(role) for role in ("confounder", "baseline", "effect", "other")
        )
        self.baseline = self.rng.uniform(0.3, 1.5) * baseline
        self.baseline += self.rng.uniform(0.1, 0.8) * self.shared
        self._deal_form()
        self._deal_units()
        self._deal_rows()
        self.traits = world.traits | {
            "W": self.has_w,
            "layout": self.layout,
            "units": len(self.levels) * (self.layout != "rows"),
            "groups": self.clustered,
            "weights": self.weighted,
            "pull": round(self.pull, 2),
        }

    def _deal_form(self) -> None:
        rng = self.rng
        self.has_w = not self.plain and rng.random() < 0.5
        self.weighted = not self.plain and rng.random() < 0.2
        self.layout = "rows"
        if self.world.n >= 200 and not self.plain:
            self.layout = str(rng.choice(["rows", "units", "whole"], p=[0.45, 0.4, 0.15]))
        self.pull = (self.layout != "whole" and rng.random() < 0.65) * rng.uniform(0.3, 1.2)
        self.tie, self.w_moves = rng.uniform(0, 0.6), rng.uniform(0.3, 0.9)
        self.w_pulls = bool(self.pull) * rng.uniform(0.3, 0.8)
        self.w_modifies = (rng.random() < 0.5) * rng.uniform(0.2, 0.6)
        self.spread = (rng.random() > 0.25) * np.exp(rng.uniform(np.log(0.15), np.log(1.0)))

    def _deal_units(self) -> None:
        rng, least = self.rng, 30 if self.layout == "whole" else 8
        most = max(min(300, self.world.n / 6), least)
        count = int(np.exp(rng.uniform(np.log(least), np.log(most))))
        self.shares = rng.dirichlet(np.full(count, 4.0))
        self.levels = rng.normal(size=count) * (self.layout != "rows")
        self.level_moves = rng.uniform(0.3, 1)
        self.level_pulls = (self.layout == "units") * rng.uniform(0.3, 1)
        self.clustered = self.layout == "whole" or (
            self.layout == "units" and count >= 20 and rng.random() < 0.7
        )

    def _deal_rows(self) -> None:
        rng, n, size = self.rng, self.world.n, len(self.shared)
        self.sampled = 0.25 + 0.75 * expit(2 * self.modifier) if self.weighted else np.ones(size)
        self.rows = np.flatnonzero(rng.random(size) < self.sampled)[:n]
        self.unit = rng.choice(len(self.levels), n, p=self.shares)
        self.world.Z = self.world.Z[self.rows]  # from which it reads uneven noise
        self.own = self.rows, self.w(self.rows, rng.normal(size=n)), self.levels[self.unit]

    def w(self, rows: Rows, noise: np.ndarray) -> np.ndarray:
        return self.has_w * (self.tie * self.shared[rows] + np.sqrt(1 - self.tie**2) * noise)

    def base(self, rows: Rows, w: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The outcome without treatment, before any link."""
        return self.baseline[rows] + self.w_moves * w + self.level_moves * level

    def change(self, rows: Rows, w: np.ndarray, level: np.ndarray) -> np.ndarray:
        """How a row's effect differs from the usual one."""
        return self.spread * self.modifier[rows] + self.w_modifies * w

    def leaning(self, rows: Rows, w: np.ndarray, level: np.ndarray) -> np.ndarray:
        """What draws a row to the treatment."""
        return self.pull * self.shared[rows] + self.w_pulls * w + self.level_pulls * level

    def noise(self, draw: Callable[..., np.ndarray]) -> np.ndarray:
        """One value for each row, or for each cluster if those are treated whole."""
        if self.layout == "whole":
            return draw(size=len(self.levels))[self.unit]
        return draw(size=len(self.unit))

    def assign(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A 0/1 column, and its chance if the study is an experiment that tells it."""
        rng = self.rng
        rare = self.layout != "whole" and len(self.unit) > 1000 and rng.random() < 0.2
        usual = -3 if rare else rng.uniform(-0.7, 0.4)
        chance = 0.02 + 0.96 * expit(self.leaning(*self.own) + usual)
        known = not self.plain and rng.random() < 0.2
        self.traits |= {"rare": rare, "known": known}
        return (self.noise(rng.random) < chance).astype(int), {
            "propensity": chance
        } if known else {}

    def averaged(self, function: OfRows, rows: Rows = NEW, draws: int = _GRID) -> np.ndarray:
        """The mean of the function over w and the units, for each row."""
        grid, order = (np.arange(_GRID) + 0.5) / _GRID, np.argsort(self.levels)
        levels = ndtri(grid)
        if self.layout != "whole":  # the units are the population's, and not a sample of it
            levels = self.levels[order][np.searchsorted(self.shares[order].cumsum(), grid)]
        noises = ndtri(grid[np.arange(_GRID) * _STRIDE % _GRID])
        starts = self.rng.integers(_GRID, size=len(self.shared[rows]))
        places = (starts + np.arange(draws)[:, None] * (_GRID // draws)) % _GRID
        return np.mean([function(rows, self.w(rows, noises[k]), levels[k]) for k in places], axis=0)

    def mean(self, function: OfRows, weights: np.ndarray | None = None) -> float:
        """The mean of the function over the population."""
        return float(np.average(self.averaged(function, MANY, _DRAWS_FOR_MANY), weights=weights))

    def _table(self, rows: Rows) -> pd.DataFrame:
        return pd.DataFrame(self.world.X[rows]).add_prefix("x")

    def study(self, arguments: dict[str, Any], effect: np.ndarray, average: float) -> FieldStudy:
        W = {"w": self.own[1]} if self.has_w else {}
        W |= {"unit": [f"u{k}" for k in self.unit]} if self.layout == "units" else {}
        given = {
            "X": self._table(self.rows),
            "W": pd.DataFrame(W) if W else None,
            "groups": self.unit if self.clustered else None,
            "sample_weight": 1 / self.sampled[self.rows] if self.weighted else None,
        }
        given = {name: value for name, value in given.items() if value is not None}
        return FieldStudy(arguments | given, self._table(NEW), {}, effect, average, self.traits)


def arms(field: Field) -> FieldStudy:
    lift = field.rng.normal(0, 0.5)
    T, known = field.assign()

    def outcome(t: Any, *at: Any) -> np.ndarray:
        return field.world.mean(field.base(*at) + t * (lift + field.change(*at)))

    def effect(*at: Any) -> np.ndarray:
        return outcome(1, *at) - outcome(0, *at)

    Y = field.world.observe(outcome(T, *field.own))
    return field.study({"Y": Y, "T": T} | known, field.averaged(effect), field.mean(effect))


def dose(field: Field) -> FieldStudy:
    """An "amount" is lognormal, and acts through its log. A dose's spread may follow X and W."""
    rng, forms = field.rng, DOSES | {"amount": lambda u: 50 * np.exp(1.3 * u)}
    form, response = str(rng.choice([*forms, "amount"])), str(rng.choice(["line", *RESPONSES]))
    uneven, size = (rng.random() < 0.4) * rng.uniform(0.1, 0.4), rng.uniform(0.2, 1)
    shape, acts = RESPONSES[response], np.log if form == "amount" else np.asarray

    def latent(noise: np.ndarray, rows: Rows, w: np.ndarray, level: np.ndarray) -> np.ndarray:
        spread = np.exp(uneven * np.tanh(field.other[rows] + w))
        return field.leaning(rows, w, level) + spread * noise

    own = latent(field.noise(rng.normal), *field.own)
    T = forms[form](own / own.std())
    centre, scale, swing = acts(T).mean(), acts(T).std(), shape(np.linspace(-1.7, 1.7)).std()

    def outcome(t: Any, *at: Any) -> np.ndarray:
        u = ((acts(t) - centre) / scale).clip(-3 if response == "plateau" else -6, 6)
        return field.world.mean(field.base(*at) + size * shape(u) * (1 + field.change(*at)) / swing)

    def gap(before: Any, after: Any) -> OfRows:
        return lambda *at: outcome(after, *at) - outcome(before, *at)

    def likely_doses() -> np.ndarray:
        noise, w = rng.normal(size=N_NEW), field.w(NEW, rng.normal(size=N_NEW))
        level = rng.choice(field.levels, N_NEW, p=field.shares)
        return forms[form](latent(noise, NEW, w, level) / own.std()).clip(T.min(), T.max())

    T0, T1 = likely_doses(), likely_doses()
    low, high = np.quantile(T, [0.25, 0.8]).tolist()
    field.traits |= {"dose": form, "response": response, "doses": (low, high)}
    effect, average = field.averaged(gap(T0, T1)), field.mean(gap(low, high))
    Y = field.world.observe(outcome(T, *field.own))
    step = _STEP * (T0 if form == "amount" else scale)
    derivative = field.averaged(gap(T0 - step, T0 + step)) / (2 * step)
    study = field.study({"Y": Y, "T": T}, effect, average)
    return study._replace(move={"T0": T0, "T1": T1}, derivative=derivative)


def offer(field: Field) -> FieldStudy:
    """Uptake varies with X, in some studies from nearly none to nearly all."""
    rng, world = field.rng, field.world
    Z, known = field.assign()
    if world.noise in ("event", "count"):
        world.noise = field.traits["noise"] = "normal"
    always, lift = (rng.random() < 0.5) * rng.uniform(0.05, 0.3), rng.normal(0, 0.7)
    unseen = rng.random(len(Z))
    keen = rng.uniform(-0.7, 1.5) + rng.uniform(0, 2) * (field.other + field.modifier) / 1.4
    complies = (1 - always) * (0.04 + 0.96 * expit(keen))
    T = (unseen < always + Z * complies[field.rows]).astype(int)

    def effect(*at: Any) -> np.ndarray:
        return lift + field.change(*at)

    Y = world.observe(field.base(*field.own) + T * effect(*field.own) + rng.normal(0, 2) * unseen)
    late = field.mean(effect, complies[MANY])
    study = field.study({"Y": Y, "T": T, "Z": Z} | known, field.averaged(effect), late)
    return study._replace(uptake=complies[NEW])


def proportional(rng: np.random.Generator) -> Law:
    shape = rng.uniform(0.7, 2)
    return lambda risk, change, t: np.exp(-np.exp(risk + change) * t**shape)


def accelerated(rng: np.random.Generator) -> Law:
    scale = rng.uniform(0.6, 1.2)
    return lambda risk, change, t: ndtr(-(np.log(t + 1e-12) + risk + change) / scale)


def cured(rng: np.random.Generator) -> Law:
    rate = rng.uniform(2, 5)
    return lambda risk, change, t: 1 + expit(1.5 * (risk + change)) * np.expm1(-rate * t)


def delayed(rng: np.random.Generator) -> Law:
    """Treatment harms at first, as surgery does, and acts only later."""
    start, harm = rng.uniform(0.15, 0.4), rng.uniform(0, 0.5)

    def survival(risk: np.ndarray, change: np.ndarray, t: np.ndarray) -> np.ndarray:
        early = np.minimum(t, start) * np.exp(harm * (change != 0))
        late = np.maximum(t - start, 0) * np.exp(2 * change)
        return np.exp(-np.exp(risk) * (early + late))

    return survival


LAWS = [proportional, accelerated, cured, delayed]


def _time_at(chance: np.ndarray, survival: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """When each row's survival falls to its chance, by bisection; at most 4."""
    low, high = np.zeros(len(chance)), np.full(len(chance), 4.0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        alive = survival(middle) > chance
        low, high = np.where(alive, middle, low), np.where(alive, high, middle)
    return high


def _time_followed(field: Field, T: np.ndarray) -> np.ndarray:
    """Rows drop out at a rate that follows their columns, their risk and their arm."""
    rng, follows = field.rng, (field.base(*field.own) + field.other[field.rows]).clip(-3, 3)
    rate = np.exp(rng.uniform(-2, 0) + rng.uniform(0, 0.4) * follows + rng.normal(0, 0.3) * T)
    lost = rng.exponential(size=len(T)) / rate
    return np.minimum(lost, rng.uniform(rng.uniform(0.5, 1.1), 2, len(T)))


def time(field: Field) -> FieldStudy:
    """The horizon is 1, and effects are on the mean time without the event.

    traits["survival"] is the ATE on being without it at 1, and traits["curves"] each arm's chance
    of that at the `CURVE_TIMES`. One study in four counts in months.
    """
    rng = field.rng
    T, known = field.assign()
    law = LAWS[rng.integers(len(LAWS))]
    curve, usual, lift = law(rng), rng.uniform(-1.3, 0.7), rng.normal(0, 0.4)

    def survival(a: Any, t: np.ndarray, *at: Any) -> np.ndarray:
        return curve(usual + 0.6 * field.base(*at), a * (lift + 0.8 * field.change(*at)), t)

    def gap(times: np.ndarray) -> OfRows:
        t = times[:, None]
        return lambda *at: (survival(1, t, *at) - survival(0, t, *at)).mean(axis=0)

    life = _time_at(rng.random(len(T)), lambda t: survival(T, t, *field.own))
    seen, grid = _time_followed(field, T), (np.arange(40) + 0.5) / 40
    if monthly := rng.random() < 0.25:
        life, seen, grid = np.ceil(12 * life) / 12, np.ceil(12 * seen) / 12, np.arange(12) / 12
    field.traits |= {
        "noise": law.__name__,
        "monthly": monthly,
        "censored": round(np.mean(seen < life.clip(max=1)), 2),
        "survival": field.mean(gap(np.ones(1))),
    }
    arguments = {"Y": np.minimum(life, seen), "T": T, "event": life <= seen} | known
    study = field.study(arguments, field.averaged(gap(grid)), field.mean(gap(grid)))
    study.traits["curves"] = [
        [field.mean(partial(survival, a, t)) for t in CURVE_TIMES] for a in (0, 1)
    ]
    return study


# Each kind's study, and the fewest rows that it is dealt.
KINDS = {"arms": (arms, 0), "dose": (dose, 0), "offer": (offer, 400), "time": (time, 400)}


def field_study(
    seed: int, kind: str = "arms", rows: tuple[int, int] = (100, 20_000), **options: Any
) -> FieldStudy:
    """With plain=True there is X alone, which any peer can take."""
    deal, fewest = KINDS[kind]
    return deal(Field(seed, (max(rows[0], fewest), rows[1]), **options))
