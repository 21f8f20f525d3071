"""Regions, where two or three steps all hold.

Forward selection reaches one through its margins, and can stop with those and not the region.
"""

from __future__ import annotations

from itertools import combinations, product

import numpy as np

from .shapes import STEP
from .terms import MAX_ORDER, Factor, Term

_MOST_STEPS = 8  # their cells double in number with each
_PROPOSED = 3


def _is_indicator(factor: Factor) -> bool:
    shape = factor.shape
    return bool(shape.kind == STEP and {*shape.values[[0, -1]].round(9)} == {0, 1})


def propose_regions(terms: list[Term], G: np.ndarray, H: np.ndarray) -> list[Term]:
    """The regions of the terms' steps that gain most alone, given each row's G and H."""
    by_column = {f.shape.column: f for term in terms for f in term if _is_indicator(f)}
    steps = list(by_column.values())[:_MOST_STEPS]
    if len(steps) < 2:
        return []
    cell = 2 ** np.arange(len(steps)) @ np.array([step.at > 0.5 for step in steps])
    G, H = (np.bincount(cell, own, 2 ** len(steps)) for own in (G - H * G.sum() / H.sum(), H))
    holds, gains = np.arange(len(G))[:, None] >> np.arange(len(steps)) & 1, {}
    for size in range(2, MAX_ORDER + 1):
        for members in combinations(range(len(steps)), size):
            for sides in product((0, 1), repeat=size):
                inside = (holds[:, members] == sides).all(axis=1)
                information = H[inside].sum() * H[~inside].sum() / H.sum()
                gains[members, sides] = G[inside].sum() ** 2 / max(information, 1e-9 * H.sum())
    return [
        tuple(
            steps[k] if side else steps[k].complement() or steps[k]
            for k, side in zip(*own, strict=True)
        )
        for own in sorted(gains, key=lambda own: -gains[own])[:_PROPOSED]
    ]
