"""Standard errors of rankings, policies and means, over the true spread of their estimates.

One model is fitted for each design, and is then analysed on many new samples.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from econml_krrcate import KRRCate
from econml_krrcate.kernels import RBF

FIXED = ["plain", "ties, miscalibrated", "weights, clusters"]
FIXED += ["ties, miscalibrated, weights, clusters, three arms"]
DEFAULT = ["default, miscalibrated"]
_CLUSTER_ROWS = 5
_KERNELS = {
    "nuisance_kernel": RBF(2.0),
    "nuisance_penalty": 3e-4,
    "contrast_kernels": RBF(2.0),
    "penalties": 1e-3,
    "rank": 25,
}


def sample(design: str, n: int, seed: int, is_later: bool = True) -> dict[str, Any]:
    """The arguments of ``fit``. A miscalibrated model meets effects of another level and slope."""
    rng, traits = np.random.default_rng(seed), design.split(", ")
    cluster = np.arange(n) // (_CLUSTER_ROWS if "clusters" in traits else 1)

    def partly_shared() -> np.ndarray:
        return 0.7 * (rng.standard_normal(n)[cluster] + rng.standard_normal(n))

    x, z = partly_shared(), rng.standard_normal(n)
    if "ties" in traits:
        x, z = np.round(x).clip(-1, 1), np.sign(z)
    effects = np.column_stack([0 * x, 1 + 2 * x, 0.5 + x + 1.5 * z])
    if is_later and "miscalibrated" in traits:
        effects = np.column_stack([0 * x, -2 + x - z, 4 - x + z])
    count = 3 if "three arms" in traits else 2
    chances = softmax(np.outer(x, [0, 0.4, -0.3][:count]), axis=1)
    T = (rng.uniform(size=n)[cluster, None] > chances.cumsum(axis=1)).sum(axis=1)
    Y = x + np.sin(z) + effects[np.arange(n), T] + partly_shared()
    return {
        "Y": Y,
        "T": T,
        "X": pd.DataFrame({"x": x, "z": z}),
        "groups": cluster if "clusters" in traits else None,
        "sample_weight": rng.uniform(0.2, 2, n) * (1 + (x > 0)) if "weights" in traits else None,
    }


@cache
def model(design: str, n: int, seed: int) -> KRRCate:
    params = {} if design in DEFAULT else _KERNELS
    return KRRCate(n_jobs=1, **params).fit(**sample(design, n, seed, is_later=False))


def answers(est: KRRCate, rows: dict[str, Any]) -> dict[str, pd.DataFrame]:
    analysis, X = est.analyze(**rows), rows["X"]
    flag, arms = 1.0 * (X.x > 0.5), est.categories_[1:]
    prices = {arm: 0.5 + arm * (X.z > 0) for arm in arms}
    curves = analysis.ranking_curves()
    return {
        "Ranking": pd.concat([analysis.ranking(), analysis.ranking(flag)]),
        "TOC": curves[curves.index.get_level_values("share").isin([0.25, 0.6])],
        "Two rankings": analysis.ranking(against="z"),
        "Budget": analysis.policy(0.5, [0.25, 1.0]),
        "Spend": analysis.policy(prices, spend=0.3),
        "Rule": analysis.policy(
            0.5, rule=lambda own: (own.x > 0) * np.where(own.z > 0, arms[-1], 1)
        ),
        "Means": analysis.means(X.z > 0),
    }


def measure(problem: str, draw: int, rows: int = 1000) -> dict[str, Any]:
    """The model's own rows come from the last seed in the same hundred thousand."""
    est = model(problem, rows, draw // 10**5 * 10**5 + 99_999)
    tables = answers(est, sample(problem, rows, draw))
    return {
        name: own[["point_estimate", "stderr"]].to_numpy().tolist() for name, own in tables.items()
    }


def ratios(by_draw: Any) -> np.ndarray:
    """Each figure's root mean square error over its spread, from shape (draws, figures, 2)."""
    point, stderr = np.moveaxis(np.array(list(by_draw)), 2, 0)
    return np.sqrt(np.mean(stderr**2, axis=0)) / point.std(axis=0, ddof=1)


def report(results: pd.DataFrame) -> tuple[list[dict[str, Any]], str]:
    rows = []
    for design, own in results.groupby("problem", sort=False):
        found = {name: ratios(own[name]) for name in own.columns.drop(["problem", "draw"])}
        cells = {name: f"{r.min():.2f} to {r.max():.2f}" for name, r in found.items()}
        rows.append({"Design": design} | cells | {"Draws": len(own)})
    return rows, ""
