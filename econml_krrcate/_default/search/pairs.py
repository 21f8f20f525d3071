"""Screen all pairs of columns, for an interaction that neither column shows alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .bins import Bins
from .shapes import CURVE, LINE, STEP, Shape

_MOST_COLUMNS = 400  # the screen costs their square
_EVEN_COLUMNS = 60  # up to here, it can afford a symmetric coding of each column too
_CHUNK_ROWS = 8192
_PROPOSED_PAIRS = 3


def _codings(bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' places, and by bin their centred ranks and then those ranks' squares."""
    places = np.arange(min(len(bins.columns), _MOST_COLUMNS))
    shares = bins.shares[places]
    ranks = shares.cumsum(axis=1) - shares / 2 - 0.5
    if len(places) > _EVEN_COLUMNS:
        return places, ranks
    many = np.flatnonzero((shares > 0).sum(axis=1) > 2)
    squares = ranks[many] ** 2 - (shares * ranks**2)[many].sum(axis=1, keepdims=True)
    return np.append(places, many), np.vstack([ranks, squares])


def _parents(bins: Bins, j: int, coding: np.ndarray, is_rank: bool) -> list[Shape]:
    count = len(bins.edges[j]) + 1
    knots, column, shares = bins.points[j, :count], bins.columns[j], bins.shares[j, :count]
    if not is_rank:
        return [Shape(column, CURVE, knots, coding[:count] / np.abs(coding[:count]).max())]
    above = coding[:count] > 0
    ends = knots[[0, -1]]
    return [
        Shape(column, LINE, ends, ends - shares @ knots),
        Shape(column, STEP, knots, above - shares @ above),
    ]


def screen_pairs(bins: Bins, G: np.ndarray, H: np.ndarray) -> Iterator[tuple[Shape, int]]:
    """Propose a centred shape in one column of each leading pair, with the other column's place.

    A pair of codings u and v is ranked by (sum G u v)^2 / sum H u^2 v^2.
    """
    places, codings = _codings(bins)
    signal, information = np.zeros((2, len(places), len(places)))
    table, offsets = codings.astype(np.float32).ravel(), codings.shape[1] * np.arange(len(places))
    for start in range(0, len(G), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        coded = table.take(bins.codes[rows].take(places, axis=1) + offsets)
        signal += coded.T @ (coded * G[rows, None].astype(np.float32))
        coded *= coded * np.sqrt(H[rows, None]).astype(np.float32)
        information += coded.T @ coded
    strength = np.triu(signal**2 / information.clip(1e-12) * (places[:, None] != places))
    for pair in np.argsort(-strength.ravel(), kind="stable")[:_PROPOSED_PAIRS]:
        first, second = divmod(int(pair), len(places))
        if strength[first, second] > 0:
            for one, other in ((first, second), (second, first)):
                shapes = _parents(bins, places[one], codings[one], one == places[one])
                yield from ((shape, int(places[other])) for shape in shapes)
