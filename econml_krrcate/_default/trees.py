"""Cross-fitted boosted trees: grown by LightGBM, and kept as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from .._solver.threads import Threads
from ..kernels._compiled.loops import compiled
from ..kernels._compiled.terms import as_compiled
from .search.bins import Bins

_MANY_ROWS = 20_000
# With few rows, small trees and steps overfit least. With many, larger ones save time.
_FOR_FEW_ROWS = {"num_leaves": 4, "learning_rate": 0.15}
_FOR_MANY_ROWS = {"num_leaves": 12, "learning_rate": 0.25}
_SETTINGS = {
    "min_data_in_leaf": 20,  # LightGBM's own default
    "lambda_l2": 10.0,  # as if each leaf had 40 more rows that say nothing
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "boost_from_average": False,
    "feature_pre_filter": False,
    "min_data_in_bin": 1,
    "bin_construct_sample_cnt": 10_000,  # the values are already bins
    "verbosity": -1,
    "metric": "None",
}
_MOST_TREES = 300
_TREES_PER_LOOK = 5
_PATIENCE = 2  # looks with no gain


@compiled
def _add_trees(
    z: np.ndarray, roots: np.ndarray, links: np.ndarray, cuts: np.ndarray, leaves: np.ndarray
) -> np.ndarray:
    out = np.zeros(len(z))
    for root in roots:
        for i in range(len(z)):
            node = root
            while node >= 0:
                node = links[node, 1 + (z[i, links[node, 0]] > cuts[node])]
            out[i] += leaves[-1 - node]
    return out


@dataclass(frozen=True)
class Trees:
    """A sum of trees. A node's ``links`` are its column and its two children; leaf k is -1 - k."""

    roots: np.ndarray
    links: np.ndarray
    cuts: np.ndarray
    leaves: np.ndarray

    @classmethod
    def of(cls, booster: lightgbm.Booster, count: int, bins: Bins) -> Trees:
        links: list[list[int]] = []
        cuts: list[float] = []
        leaves: list[float] = []

        def add(node: dict[str, Any]) -> int:
            if "split_feature" not in node:
                leaves.append(node["leaf_value"])
                return -len(leaves)
            j, children = node["split_feature"], (node["left_child"], node["right_child"])
            links.append([bins.columns[j], *map(add, children)])
            cuts.append(bins.edges[j][int(node["threshold"])])
            return len(links) - 1

        roots = [add(tree["tree_structure"]) for tree in booster.dump_model(count)["tree_info"]]
        return cls(
            np.array(roots, np.int64),
            np.array(links, np.int64).reshape(-1, 3),
            np.array(cuts, float),
            np.array(leaves, float),
        )

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return _add_trees(as_compiled(z), self.roots, self.links, self.cuts, self.leaves)


def _losses(objective: str, label: np.ndarray, score: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, score) - label * score if objective == "binary" else (label - score) ** 2


def boost(
    bins: Bins,
    objective: str,
    label: np.ndarray,
    start: np.ndarray,
    weight: np.ndarray,
    fold: np.ndarray,
    threads: Threads,
) -> tuple[list[Trees], np.ndarray]:
    """Boost on from the scores ``start``, which are those of the first rows of ``bins``.

    The trees of fold k never see its rows, and all folds stop when their held-out loss is least.
    Return them, and each row's held-out fall in loss; or no trees, if the loss never fell.
    """
    size = _FOR_MANY_ROWS if len(label) > _MANY_ROWS else _FOR_FEW_ROWS
    settings = _SETTINGS | size | {"objective": objective}
    codes, held = bins.codes[: len(label)], [fold == k for k in range(fold.max() + 1)]

    parts: dict[str, Any] = {"label": label, "weight": weight, "init_score": start}
    data = lightgbm.Dataset(codes.astype(np.float32), params=settings, **parts).construct()

    def begin(out: np.ndarray) -> tuple[lightgbm.Booster, np.ndarray]:
        seen = data.subset(np.flatnonzero(~out).tolist())
        return lightgbm.Booster(settings, seen), codes[out].astype(np.float32)

    def advance(job: tuple[lightgbm.Booster, np.ndarray]) -> np.ndarray:
        booster, rows = job
        booster.reset_parameter({"verbosity": -1})  # LightGBM keeps this for each thread
        done = booster.current_iteration()
        for _ in range(_TREES_PER_LOOK):
            booster.update()
        if booster.current_iteration() == done:
            return np.zeros(len(rows))
        return np.asarray(booster.predict(rows, done, raw_score=True, num_threads=1))

    jobs, score = list(map(begin, held)), start.copy()
    first, best, gains = _losses(objective, label, start), 0, np.zeros(len(label))
    for look in range(1, _MOST_TREES // _TREES_PER_LOOK + 1):
        for out, step in zip(held, threads.map(advance, jobs), strict=True):
            score[out] += step
        fall = weight * (first - _losses(objective, label, score))
        if fall.sum() > gains.sum():
            best, gains = look, fall
        elif look >= best + _PATIENCE:
            break
    trees = [Trees.of(booster, best * _TREES_PER_LOOK, bins) for booster, _ in jobs] if best else []
    return trees, gains
