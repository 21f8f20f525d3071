"""Choose the link that the outcome is fitted through."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..search.gaussian import Sample
from ..search.linked import NUISANCE_RULES, Columns, aim_through, grow_through, settle
from ..search.links import LOG, Linearised, Link
from ..search.terms import product
from .noise import POWERS, power_losses

_LINK_ROWS, _LINK_TERMS = 4000, 6  # enough to tell links apart
_ROWS_PER_SLOPE = 40  # bounds the varying slopes that are fitted meanwhile
_LINK_POWERS = np.array([1.0, 1.5, 2.0])  # of the mean in the variance, from counts' to amounts'
_REACH = 2.5  # standard deviations: a floor further from the mean cannot bend it much
# The log odds are for the link if this share of the outcomes lie on its floor, and else against it.
_FLOOR_SHARE, _LINK_ODDS = 0.02, 4.0


def choose_link(sample: Sample, columns: Columns, bends: np.ndarray | None = None) -> Link:
    """The log is kept if a few terms fit the mean better through it, at their price.

    A dose's ``bends``, and slopes that vary, skew an outcome too, so they are fitted either way.
    """
    link = Link.bounded(sample.y, sample.weight)
    if link.kind != LOG:
        return link
    if abs(link.span) > _REACH * sample.y.std():
        return Link()
    some = sample.first(_LINK_ROWS)
    fixed = np.column_stack([np.ones(len(some)), some.t])
    if bends is not None:
        slopes = some.t[:, None] * columns.warp.smooth(some.z)[:, : len(some) // _ROWS_PER_SLOPE]
        fixed = np.hstack([fixed, bends[: len(some)], slopes])

    def fit_through(own: Link) -> tuple[np.ndarray, np.ndarray, float]:
        """The predictor, the weighted squared residuals, and the terms' price."""
        fit, search = Linearised(own, some.y, some.weight), columns.search(some, NUISANCE_RULES)
        grow_through(search, fit, fixed, _LINK_TERMS)
        if bends is None:  # each term may differ by arm, lest a varying effect pass for a bend
            by_arm = np.column_stack([fixed, *(product(term, some.t) for term in search.terms)])
            aim_through(search, fit, by_arm)
            settle(search, fit, by_arm)
        return fit.eta, some.weight * (some.y - own.mean(fit.eta)) ** 2, search.price()

    has_floor = np.mean(some.y == link.floor) > _FLOOR_SHARE
    _, plain_squares, plain_price = fit_through(Link())
    # Amounts that are weighted as counts give a wild fit, so a floor earns one more at its power.
    for _ in range(1 + has_floor):
        eta, squares, price = fit_through(link)
        plain, bent = (
            power_losses(eta, plain_squares, POWERS),
            power_losses(eta, squares, _LINK_POWERS),
        )
        odds = plain_price - price + plain.min() - bent.min()
        tried, link = link, replace(link, power=float(_LINK_POWERS[bent.argmin()]))
        if odds + (_LINK_ODDS if has_floor else -_LINK_ODDS) > 0:
            return link
        if link == tried:
            break
    return Link()
