"""Boosted trees as plain arrays. Only the scores of models saved in format 2 have them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernels._compiled.loops import compiled
from ..kernels._compiled.terms import as_compiled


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
