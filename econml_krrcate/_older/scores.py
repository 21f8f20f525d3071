"""The treatment scores of format 2, with boosted trees as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._default.treatment.score import Score
from .._solver.rows import Rows, uniform_hash
from ..kernels._base import Memo
from ..kernels._compiled.loops import compiled
from ..kernels._compiled.terms import as_compiled
from ..kernels._learned import Warp

_FOLD_SEED = 2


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

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return _add_trees(as_compiled(z), self.roots, self.links, self.cuts, self.leaves)


@dataclass(frozen=True, kw_only=True)
class TreeScore(Score):
    """intercept + slopes . warp(z) + effects by level + a set of trees for each fold."""

    warp: Warp
    slopes: np.ndarray
    levels: dict[int, np.ndarray] = field(default_factory=dict)
    trees: list[Trees] = field(default_factory=list)
    missed: float = 0.0

    def _index(self, z: np.ndarray) -> np.ndarray:
        by_level = (effects[z[:, j].astype(int) + 1] for j, effects in self.levels.items())
        return sum(by_level, self.intercept + self.warp.smooth(z) @ self.slopes)

    def __call__(self, z: np.ndarray, codings: Memo | None = None) -> np.ndarray:
        return self._index(z) + sum(trees(z) for trees in self.trees) / max(len(self.trees), 1)

    def held_out(self, rows: Rows, codings: Memo | None = None) -> np.ndarray:
        """By trees that never saw the rows."""
        if self.known and rows.propensity.shape[1]:
            return super().held_out(rows)
        index, fold = self._index(rows.z), uniform_hash(rows.group, _FOLD_SEED) * len(self.trees)
        for k, trees in enumerate(self.trees):
            own = fold.astype(int) == k
            index[own] += trees(rows.z[own])
        return index
