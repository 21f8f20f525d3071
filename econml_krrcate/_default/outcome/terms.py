"""Search for the terms of the baseline and of the effect in turn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels._products import LogLinear
from ..search.gaussian import Sample
from ..search.linked import (
    FIRST_TERMS,
    NUISANCE_RULES,
    Columns,
    aim_through,
    grow_through,
    settle,
    with_rivals,
)
from ..search.links import LOGIT, Linearised, Link
from ..search.stepwise import TERM_COST, Rules, Stepwise, is_clear
from ..search.terms import Sum
from .link import possible_links
from .noise import fit_precision

# The effect takes in doubtful terms too, since its structures are weighed by their odds.
EFFECT_RULES = Rules(24, 0.5)
_MOST_SWEEPS = 5  # they end once one adds hardly a term
_LINK_ROWS = 4000  # enough to tell links apart


@dataclass(frozen=True)
class Findings:
    """``fit`` holds the predictor that all the terms give, and the rows' weights.

    The terms of ``effect`` act before the link, and those of ``added`` in the outcome's own units.
    ``price`` is what the terms of the baseline, the effect and the precision cost, in log odds.
    """

    fit: Linearised
    precision: LogLinear | None
    baseline: Sum | None
    effect: Sum | None
    added: Sum | None
    price: float


def find_terms(
    sample: Sample,
    expected: np.ndarray,
    of_all: Columns,
    of_x: Columns,
    bends: np.ndarray | None = None,
) -> Findings:
    """Search through each link that the outcome allows, and compare the finished fits.

    Unfinished ones would not do: what their terms still miss passes for noise that grows with the
    mean. An effect that varies with W passes for a bend too, so they compete with it free to.
    ``bends`` are further features of a dose, of shape (rows, k).
    """
    links = possible_links(sample.y, sample.weight)
    curved = np.zeros((len(sample), 0)) if bends is None else bends

    def search(link: Link, rows: Sample, among: Columns = of_x) -> Findings:
        return _search(link, rows, expected[: len(rows)], of_all, among, curved[: len(rows)])

    if len(links) == 1:
        return search(links[0], sample)
    some = sample.first(_LINK_ROWS)
    found = first, rival = [search(link, some, of_all) for link in links]
    gains = first.fit.losses() - rival.fit.losses()
    best = int(is_clear(gains, rival.price - first.price, some.clusters))
    # A fit that lies further beyond a true floor than the mean is above it has chased a wild row.
    if (link := links[0]).bends and ((rival.fit.eta - link.floor) / link.span).min() < -1:
        best = 0
    has_w = len(of_x.bins.columns) + len(of_x.coded) < len(of_all.bins.columns) + len(of_all.coded)
    return found[best] if some is sample and not has_w else search(links[best], sample)


def _search(
    link: Link,
    sample: Sample,
    expected: np.ndarray,
    of_all: Columns,
    of_x: Columns,
    curved: np.ndarray,
) -> Findings:
    """Search link(y) = baseline(x, w) + (t - expected) effect(x), each in turn.

    Centring the treatment, as the R-learner does, keeps what the baseline's terms miss from passing
    for an effect. Holding the effect apart in turn keeps it from passing for a baseline. A dose's
    ``curved`` features are held apart too.
    """
    fit = Linearised(link, sample.y, sample.weight)
    ones, excess = np.ones(len(sample)), sample.t - expected
    fixed = np.column_stack([ones, sample.t])
    baseline = of_all.search(sample, NUISANCE_RULES)
    plain = np.hstack([fixed, curved])
    grow_through(baseline, fit, plain, FIRST_TERMS)
    baseline = with_rivals(baseline)
    settle(baseline, fit, plain)

    def reweigh(left: np.ndarray) -> LogLinear | None:
        """Weight the rows by the precision that the working residuals ``left`` show."""
        if link.kind == LOGIT:  # between two bounds, the mean settles the variance
            return None
        found = fit_precision(sample, left * fit.slope / np.sqrt(fit.link.variance(fit.eta)), of_x)
        fit.weight = sample.weight * (found(sample.z) if found else 1)
        fit.move(fit.eta)
        return found

    precision = reweigh(fit.target - fit.eta)

    def aim_at_effect(search: Stepwise, held: np.ndarray | float, unit: Any = 1.0) -> None:
        """``held`` is the effect that the predictor holds, and ``unit`` scales the terms."""
        target, level = fit.root * (fit.target - fit.eta + excess * held), fit.root * excess
        search.aim(target, level * unit, np.column_stack([fit.root, level * unit]))

    def new_effect(held: np.ndarray | float, unit: Any = 1.0) -> Stepwise:
        search = of_x.search(sample, EFFECT_RULES)
        search.baseline = baseline
        aim_at_effect(search, held, unit)
        search.advance(FIRST_TERMS)
        search.offer(baseline.terms)  # the mean outcome holds a share of the effect
        return with_rivals(search, 2)

    effect = new_effect(0.0)
    for _ in range(_MOST_SWEEPS):
        found, before = effect.fitted(), len(baseline.terms) + len(effect.terms)
        apart = np.column_stack([fixed, found, sample.t * found, curved]) if effect.terms else plain
        aim_through(baseline, fit, apart)
        settle(baseline, fit, apart)
        baseline.polish()
        grow_through(baseline, fit, apart, NUISANCE_RULES.most_terms)
        held = found * (baseline.coefficients[3] if effect.terms else 0)
        if precision and effect.terms:  # what passed for noise may have been the effect
            precision = reweigh(fit.target - fit.eta)
        if effect.terms:  # the baseline now holds what centring would have guarded against
            excess = sample.t - np.clip(
                -baseline.coefficients[2] / baseline.coefficients[3], sample.t.min(), sample.t.max()
            )
        aim_at_effect(effect, held)
        effect.polish()
        effect.offer(baseline.terms)
        effect.advance()
        if len(baseline.terms) + len(effect.terms) <= before + 1:
            break
    terms = added = effect.result()
    if fit.link.bends:  # a lift that is simple in the outcome's units is not so through a link
        added = new_effect(
            held + baseline.coefficients[1], np.sqrt(np.mean(fit.slope**2)) / fit.slope
        ).result()
    price = baseline.price() + effect.price()
    price += TERM_COST * len(precision.terms.scales) if precision else 0
    return Findings(fit, precision, baseline.result(), terms, added, price)
