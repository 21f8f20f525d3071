"""The links that an outcome may be fitted through."""

from __future__ import annotations

import numpy as np

from ..search.links import LOG, Link

_REACH = 2.5  # standard deviations: a floor further from the mean cannot bend it much
_FLOOR_SHARE = 0.02  # of the outcomes: a floor that holds more is a true bound


def possible_links(y: np.ndarray, weight: np.ndarray) -> list[Link]:
    """The link to keep in case of doubt, and then any rival."""
    link = Link.bounded(y, weight)
    if link.kind != LOG:
        return [link]
    if abs(link.span) > _REACH * y.std():
        return [Link()]
    return [link, Link()] if np.mean(y == link.floor) > _FLOOR_SHARE else [Link(), link]
