"""The links that an outcome may be fitted through."""

from __future__ import annotations

import numpy as np

from ..search.links import LOG, Link

_REACH = 2.5  # standard deviations: a floor further from the mean cannot bend it much
# The log odds are for the log if this share of the outcomes lie on its floor, and else against it.
_FLOOR_SHARE, _LINK_ODDS = 0.02, 4.0


def possible_links(y: np.ndarray, weight: np.ndarray) -> dict[Link, float]:
    """Each with its prior log odds."""
    link = Link.bounded(y, weight)
    if link.kind != LOG:
        return {link: 0.0}
    if abs(link.span) > _REACH * y.std():
        return {Link(): 0.0}
    has_floor = np.mean(y == link.floor) > _FLOOR_SHARE
    return {Link(): 0.0, link: _LINK_ODDS if has_floor else -_LINK_ODDS}
