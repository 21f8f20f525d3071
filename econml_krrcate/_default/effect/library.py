"""The structures that an effect may have, weighed by their evidence."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np
from scipy.special import gammaln, softmax

from ...kernels._learned import Warp
from ...kernels._products import Products
from ..outcome.baseline import Baseline
from ..outcome.terms import Findings
from ..search.gaussian import Sample
from ..search.shapes import STEP
from ..search.smooth import stretched_features
from ..search.surface import Features, Part, line_from
from ..search.terms import Sum
from .evidence import Evidence, Structure, WorkingModel, likeliest, plausible, total_odds
from .linked import Completion, FittedBaseline

EVIDENCE_ROWS = 100_000  # bounds the memory; the selector hears the other rows
_AMPLITUDES = 12  # spaced evenly in the log, from one coefficient's variance up
_ANCHOR_ODDS = np.array([-2.0, 0.0, -2.0])  # of the least, the mean and the greatest treatment
LEVEL_SCALE = 2.0  # of the mean effect: wide, yet a link's and the outcome's can be compared
# Prior log odds: a constant's head start, and what some choices cost.
_CONSTANT = 1.2
ADDITIVE = 1.0  # an effect added after a link
_REST = 0.7  # a rest beside terms
CHOICE = 1.4  # a shape's kind, a step's cut, a weight in an index, a product, or a share

CONSTANT, LINEAR, SMOOTH, TERMS, SHARE, NOISE = (
    "constant",
    "linear",
    "smooth",
    "terms",
    "share of the baseline",
    "shape of the noise",
)
# Each name's features, or its part if that is not to follow the anchor; and its charge.
Options = dict[str, tuple[Features | Part, float]]


@dataclass(frozen=True)
class Effect:
    """The plausible structures. ``variance`` is that of one coefficient's estimate.

    The effect is added to the baseline in proportion to t - ``anchor``, the feature ``by``.
    The smooth kernel gives the ``warp``'s columns these ``weights``.
    """

    model: WorkingModel
    evidence: list[Evidence]
    anchor: float
    by: Products
    variance: float
    amplitudes: np.ndarray
    warp: Warp
    weights: np.ndarray


def _log_choose(d: float, k: float) -> float:
    return float(gammaln(d + 1) - gammaln(k + 1) - gammaln(d - k + 1))


def searched(terms: Sum | None, width: int, share: float = 1.0) -> Options:
    """The option of any terms that a search found, with a ``share`` of their charge.

    That is for the columns, each shape's kind and any cut, direction or levels, and each product.
    """
    if not terms:
        return {}
    shapes = {id(shape): shape for shapes, _ in terms.terms for shape in shapes}.values()
    used = len(terms.columns)
    places = sum(len(own.columns) if own.index else own.kind == STEP for own in shapes)
    products = sum(len(shapes) > 1 for shapes, _ in terms.terms)
    charge = _log_choose(max(width, used), used) + CHOICE * (len(shapes) + places + products)
    return {TERMS: (terms.prior, share * (charge + sum(own.occam for own in shapes)))}


def columns_charge(weights: np.ndarray) -> float:
    """For the columns that the weights in effect pick."""
    return _log_choose(len(weights), 1 / (weights @ weights))


def amplitudes_from(variance: float) -> np.ndarray:
    """Those that a rest may have, given the ``variance`` of one coefficient's estimate."""
    return np.geomspace(variance, max(LEVEL_SCALE**2, 100 * variance), _AMPLITUDES)


def structures(
    knowns: Options, rests: Options, by: Products, unit: float | None = None
) -> list[Structure]:
    """A level, with any of the ``knowns``, and with one of the ``rests`` or with none.

    Given the link's typical slope as a ``unit``, they are added after the link.
    """

    def part(own: Features | Part) -> Part:
        return own if isinstance(own, Part) else Part(own, unit or 1.0, by, unit is not None)

    level, found = part(None).scaled(LEVEL_SCALE), []
    parts = {name: part(own) for name, (own, _) in (knowns | rests).items()}
    for names in chain(*(combinations(knowns, k) for k in range(len(knowns) + 1))):
        known = [level, *(parts[name] for name in names)]
        charge = sum(knowns[name][1] for name in names) + ADDITIVE * (unit is not None)
        if unit is not None and TERMS in names:  # beside a link, a lift is seldom only added
            if SHARE not in names:
                continue
            charge -= knowns[SHARE][1]
        title = " and ".join(names) or CONSTANT
        found.append(Structure(title, known, None, charge - _CONSTANT * (not names)))
        for name, (_, cost) in rests.items():
            # The terms have paid for the columns, but not for the noise's.
            cost = _REST if TERMS in names and name != NOISE else cost
            found.append(Structure(" and ".join([*names, name]), known, parts[name], charge + cost))
    return found


def weigh_effect(
    sample: Sample,
    findings: Findings,
    baseline: Baseline,
    warp: Warp,
    rank: int,
    completion: Completion,
) -> Effect:
    """Weigh the plain structures at each anchor; then all, with a kernel that follows the best.

    They are weighed last at the noise of the rows that speak for the likeliest.
    """
    read = min(EVIDENCE_ROWS / len(sample), 1)  # a search of more rows flatters these less
    sample, width = sample.first(EVIDENCE_ROWS), len(warp.columns)
    fit, t = findings.fit.first(len(sample)), sample.t
    model = WorkingModel(baseline.whiten(sample, fit), baseline.surface, baseline.noise)
    centred = line_from(float(t.mean()), t)
    level = model.rows.design([Part(None, 1.0, centred)])
    variance = baseline.noise / (level**2).sum()
    amplitudes = amplitudes_from(variance)

    # The options. ``knowns`` act in the outcome's units, and ``linked`` before any link.
    rests: Options = {LINEAR: (warp, 0.0)} if width else {}
    if findings.precision:  # an effect that only some rows feel adds noise where it is large
        rests[NOISE] = findings.precision.terms, 2 * CHOICE
    knowns, linked = (searched(own, width, read) for own in (findings.added, findings.effect))
    if width:  # from an anchor at either end, a share would also undo the baseline's shrinkage
        share = FittedBaseline.as_features(baseline.surface, completion, sample.z)
        knowns[SHARE] = Part(share, 1.0, centred, fit.link.bends), CHOICE

    def weigh(by: Products) -> list[Evidence]:
        if fit.link.bends:
            found = structures(linked, rests, by) + structures(knowns, {}, by, model.unit)
        else:
            found = structures(knowns, rests, by)
        return [model.weigh(own, amplitudes) for own in found]

    anchors = np.array([t.min(), t.mean(), t.max()])
    trials = [weigh(line_from(anchor, t)) for anchor in anchors]
    chances = softmax([total_odds(own) for own in trials] + _ANCHOR_ODDS)
    anchor, evidence = float(chances @ anchors), trials[chances.argmax()]
    by, weights = line_from(anchor, t), np.zeros(0)
    varying = [own for own in evidence if own.structure.name != CONSTANT] or evidence
    pilot = model.surface(varying).multiplied(lambda part: part.by is not None).eta
    if fit.link.bends:
        fit.move(model.surface(evidence).total(sample.points, t) + baseline.offset[: len(t)])
        model = WorkingModel(baseline.whiten(sample, fit), baseline.surface, baseline.noise)
    model.forget()
    if width:
        smooth, weights = stretched_features(pilot, warp, sample.z, rank)
        rests[SMOOTH] = smooth, columns_charge(weights)
    constant, *others = weigh(by)
    model.inflation = model.inflation_along(constant, likeliest(others or [constant]))
    return Effect(model, plausible(weigh(by)), anchor, by, variance, amplitudes, warp, weights)
