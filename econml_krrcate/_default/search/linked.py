"""The search for terms, run through a link."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._solver.threads import Threads
from ...kernels._learned import Warp
from .bins import Bins
from .gaussian import Sample
from .links import Linearised
from .stepwise import Rules, Stepwise

FIRST_TERMS = 10  # a search pauses here, to look for a shorter way
NUISANCE_RULES = Rules(100, 2.0, 0.5)  # each term costs a little in every pass


@dataclass(frozen=True)
class Columns:
    """The columns for slopes and kernels, those for terms, and the coded ones' levels."""

    warp: Warp
    bins: Bins
    coded: Mapping[int, int]
    threads: Threads

    def search(self, sample: Sample, rules: Rules) -> Stepwise:
        bins = self.bins.first(len(sample))
        return Stepwise(bins, sample.clusters, rules, self.threads, self.coded)

    def among_first(self, width: int) -> Columns:
        coded = {j: count for j, count in self.coded.items() if j < width}
        warp = self.warp.keep(self.warp.columns < width)
        return Columns(warp, self.bins.keep(self.bins.columns < width), coded, self.threads)


def aim_through(search: Stepwise, fit: Linearised, fixed: np.ndarray) -> None:
    """Aim at eta = fixed . b + terms, for ``fixed`` of shape (rows, k)."""
    search.aim(fit.root * fit.target, fit.root, fit.root[:, None] * fixed)


def settle(search: Stepwise, fit: Linearised, fixed: np.ndarray) -> None:
    """Take one step of Newton's method."""
    fit.move(fit.target - search.residual / fit.root)
    if fit.link.bends:
        fit.fit_power()
        aim_through(search, fit, fixed)


def grow_through(search: Stepwise, fit: Linearised, fixed: np.ndarray, most: int) -> None:
    """Grow to ``most`` terms at the most, a few at a time lest any be spent on the link's bend."""
    aim_through(search, fit, fixed)
    while (room := most - len(search.terms)) > 0:
        wanted = min(max(len(search.terms), 3), room) if fit.link.bends else room
        before = len(search.terms)
        search.grow(wanted)
        entered = len(search.terms) - before
        settle(search, fit, fixed)
        if entered:
            search.polish()
            settle(search, fit, fixed)
        if entered < wanted or len(search.terms) <= before:
            break


def with_rivals(search: Stepwise, least: int = 4) -> Stepwise:
    """Let regions and indices take the place of ``least`` or more terms that approximate them."""
    return search if len(search.terms) < least else search.or_with_regions().or_with_indices()
