"""Rows in the order of a priority, and who stands at the margin of a limit.

Rows are ranked within their fold, since a fold's fit is low just where that fold's own outcomes
are high.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MARGIN = 3.0  # standard errors of a limit's place in the queue, on either side of it
_NO_SIZE = 1e-50  # of the largest: far below any weight, and far above a control's size


def by_fold(fold: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Call the function on each fold's mask, and put the rows back in their order."""
    parts = np.concatenate([function(fold == k) for k in np.unique(fold)])
    return parts[np.argsort(np.argsort(fold, kind="stable"))]


def centred(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return values - np.average(values, axis=0, weights=weight)


@dataclass(frozen=True)
class Queue:
    """Items that tie share a ``place``. Place j fills the stretch from ends[j] to ends[j + 1]."""

    place: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, priority: np.ndarray, size: np.ndarray) -> Queue:
        """An item of no size, such as a mere control, joins the next place."""
        levels = np.unique(-priority[size >= _NO_SIZE * size.max(initial=0)])
        place = levels.searchsorted(-priority).clip(max=len(levels) - 1)
        return cls(place, np.append(0.0, np.bincount(place, size).cumsum()))

    def means(self, integral: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The mean of a function over each item's stretch, given its integral; shape (items, k)."""
        ends = self.ends[:, None]
        return (np.diff(integral(ends), axis=0) / np.diff(ends, axis=0).clip(1e-300))[self.place]

    def taken(self, limits: np.ndarray) -> np.ndarray:
        """The share of each item that lies within each limit."""
        return self.means(lambda u: np.minimum(u, limits))

    def marginal(self, limits: np.ndarray, used: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The slope of :meth:`taken` in the limit, over the stretch that sampling moves it in.

        ``used`` is what each row takes of each limit, and the rows' ``weight`` sums to 1.
        """
        stderr = np.sqrt(weight**2 @ centred(used, weight) ** 2)
        reach = np.minimum(_MARGIN * stderr, limits).clip(1e-9)
        return (self.taken(limits + reach) - self.taken(limits - reach)) / (2 * reach)
