"""Simulated studies and settings that several test files share."""

import networkx as nx
import numpy as np
import pandas as pd
from dowhy import CausalModel
from scipy.special import expit

from econml_krrcate import KRRCate
from econml_krrcate._model.loading import load
from econml_krrcate._solver.rows import Rows
from econml_krrcate._solver.threads import use_threads
from econml_krrcate.kernels import RBF, Matern

X_NAMES = ["age", "dose", "site"]
FIXED = {
    "nuisance_kernel": Matern(2.5),
    "nuisance_penalty": 3e-4,
    "contrast_kernels": RBF(),
    "penalties": 1e-3,
}


def make_study(n, seed=0, noise=0.5):
    """The effect is 2 + age + (site is south); age and risk confound."""
    rng = np.random.default_rng(seed)
    age, dose, risk = rng.standard_normal((3, n))
    site = rng.choice(["east", "north", "south"], n)
    t = rng.binomial(1, expit(0.6 * age + 0.6 * risk))
    effect = 2 + age + (site == "south")
    y = age + np.sin(dose) + risk + t * effect + noise * rng.standard_normal(n)
    columns = {"age": age, "dose": dose, "site": site, "risk": risk}
    return pd.DataFrame(columns | {"t": t, "y": y, "effect": effect})


def make_three_arms(n, seed=0):
    rng = np.random.default_rng(seed)
    x, w = rng.standard_normal((2, n))
    arm = np.argmax(rng.gumbel(size=(n, 3)) + np.outer(w, [0, 0.6, -0.6]), axis=1)
    effects = np.column_stack([0 * x, 1 + x, -1 + w + 0.5 * x])
    y = np.sin(x) + w + effects[np.arange(n), arm] + 0.5 * rng.standard_normal(n)
    return pd.DataFrame({"x": x, "w": w, "t": np.array(["none", "low", "high"])[arm], "y": y})


def fixed(**changes):
    return KRRCate(**FIXED | changes)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def causal_model(data, confounders=("age", "dose", "risk", "site"), modifiers=()):
    edges = [(name, target) for name in confounders for target in "ty"]
    graph = nx.DiGraph([("t", "y"), *edges, *((name, "y") for name in modifiers)])
    model = CausalModel(
        data[[*graph.nodes, *data.columns.intersection(["wt", "g"])]], "t", "y", graph=graph
    )
    return model, model.identify_effect()


def encoded(Y, T, X=None, W=None, params=None, **columns):
    """The schema and every encoded row, in order of priority, without fitting anything."""
    arguments = {"Y": Y, "T": T, "X": X, "W": W} | columns
    with use_threads(1) as threads:
        schema, source = load(arguments, KRRCate(**params or {}).get_params(), 0, threads)
        return schema, source.sample(10**9)


def plain_rows(z, y, arm, weight=None, group=None):
    """Encoded rows of one split, for tests of the layers under the estimator."""
    n = len(y)
    weight, group = (
        np.ones(n) if weight is None else weight,
        np.arange(n) if group is None else group,
    )
    flags = np.zeros(n, bool), np.ones(n, bool)
    return Rows(
        z, y, arm, weight, group, np.zeros(n, int), np.arange(n) / n, *flags, z[:, :0], z[:, :0]
    )
