"""Each row's expected treatment, from the same search and parts as the baseline."""

from __future__ import annotations

import numpy as np

from ..search.gaussian import FREE_SCALE, Sample, Whitened, cluster_share, fit_surface
from ..search.linked import FIRST_TERMS, NUISANCE_RULES, Columns, grow_through, settle, with_rivals
from ..search.links import LOGIT, Linearised, Link
from ..search.smooth import rank_for, stretched_features
from ..search.surface import Part, Surface

# For the terms, and for the slopes and the kernel. More add little to a score that only proposes.
_SEARCH_ROWS, _ROWS = 100_000, 15_000


def fit_expected(sample: Sample, link: Link, columns: Columns) -> tuple[Surface, bool]:
    """link(E y) = terms + slopes + a smooth kernel. Return it, and whether any term was found.

    The fit is not cross-fitted. Given the treatments, the true score's expected value at a row is
    this posterior mean, so balancing it leaves no bias on average; a held-out score would.
    """
    sample, warp = sample.first(_SEARCH_ROWS), columns.warp
    fit, ones = Linearised(link, sample.y, sample.weight), np.ones((len(sample), 1))
    search = columns.search(sample, NUISANCE_RULES)
    grow_through(search, fit, ones, FIRST_TERMS)
    if search.terms:
        search = with_rivals(search)
        settle(search, fit, ones)
        grow_through(search, fit, ones, NUISANCE_RULES.most_terms)
    found = search.result()
    fixed = [Part(None, FREE_SCALE), *([Part(found.fitted())] if found else [])]
    share = cluster_share(sample.clusters, fit.root * (fit.target - fit.eta))
    sample, fit = sample.first(_ROWS), fit.first(_ROWS)
    noise = sample.unequal_weights / (1 + share) if link.kind == LOGIT else None
    tuned = [Part(warp)] * bool(len(warp.columns))
    surface, _ = fit_surface(Whitened(sample, fit, share), fixed, tuned, 0, noise)
    if tuned:
        fit.move(surface.total(sample.points, sample.t))
        smooth, _ = stretched_features(surface.eta, warp, sample.z, rank_for(len(sample), True))
        surface, _ = fit_surface(
            Whitened(sample, fit, share), fixed, [*tuned, Part(smooth)], 0, noise
        )
    return surface, bool(found)
