"""The links that an outcome may be fitted through."""

from __future__ import annotations

import numpy as np

from ..search.links import LOG, Link

_REACH = 2.5  # standard deviations: a bound further from the mean cannot bend it much
_FLOOR_SHARE = 0.02  # of the outcomes: a floor that holds more is a true bound


def possible_links(y: np.ndarray, weight: np.ndarray) -> list[Link]:
    """The link to keep in case of doubt, and then any rival.

    Ratings and shares flatten at both ends, where the log would fit one and miss the other.
    """
    link = Link.bounded(y, weight, reach := _REACH * y.std())
    if len(np.unique(y)) <= 2 or not link.bends:
        return [link]
    if link.kind == LOG and abs(link.span) > reach:
        return [Link()]
    return [link, Link()] if np.mean(y == link.floor) > _FLOOR_SHARE else [Link(), link]
