"""The structures that an effect may have, weighed by their evidence."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import chain, combinations

import numpy as np
from scipy.special import gammaln, softmax

from ...kernels._learned import Warp
from ...kernels._products import Products
from ..outcome.baseline import Baseline
from ..outcome.terms import Findings
from ..search.gaussian import Sample
from ..search.links import Linearised
from ..search.smooth import stretched_features
from ..search.surface import Features, Part, Points, Surface, line_from
from ..search.terms import Sum
from .evidence import Evidence, Structure, WorkingModel, shares_of
from .linked import Completion, FittedBaseline

EVIDENCE_ROWS = 100_000  # bounds the memory; the selector hears the other rows
_AMPLITUDES = 12  # spaced evenly in the log, from one coefficient's variance up
# Shares of the treatment's range, and their prior log odds: an end must earn its lopsidedness.
_ANCHORS, _ANCHOR_ODDS = np.array([0.0, 0.5, 1.0]), np.array([-2.0, 0.0, -2.0])
LEVEL_SCALE = 2.0  # of the mean effect: wide, yet a link's and the outcome's can be compared
_LEAST_SHARE = 0.02  # a structure with less is not worth its features in every pass
# Prior log odds: a constant's head start, and what some choices cost.
_CONSTANT = 1.2
_ADDITIVE = 1.0  # an effect added after a link
_SHARE = 2.5  # a share of the baseline
_REST = 0.7  # a rest beside terms
_SHAPE = 2.5  # a shape's kind and place, or a column's weight in an index

CONSTANT, LINEAR, SMOOTH, TERMS, SHARE = (
    "constant",
    "linear",
    "smooth",
    "terms",
    "share of the baseline",
)
Options = dict[str, tuple[Features, float]]


@dataclass(frozen=True)
class Effect:
    """The plausible structures. ``variance`` is that of one coefficient's estimate.

    The effect is added to the baseline in proportion to t - ``anchor``.
    """

    model: WorkingModel
    evidence: list[Evidence]
    anchor: float
    by: Products
    variance: float
    amplitudes: np.ndarray
    weights: np.ndarray


def _terms_charge(terms: Sum, width: int) -> float:
    shapes = {id(shape): shape for shapes, _ in terms.terms for shape in shapes}.values()
    indexed = sum(len(shape.columns) for shape in shapes if shape.index)
    return (np.log(max(width, 1)) + _SHAPE) * max(len(shapes), len(terms.terms)) + _SHAPE * indexed


def _columns_charge(weights: np.ndarray) -> float:
    """log(d choose k), for the k of d columns that the weights in effect pick."""
    d, k = len(weights), 1 / (weights @ weights)
    return float(gammaln(d + 1) - gammaln(k + 1) - gammaln(d - k + 1))


def structures(
    knowns: Options, rests: Options, by: Products, unit: float | None = None
) -> list[Structure]:
    """A level, with any of the ``knowns``, and with one of the ``rests`` or with none.

    Given the link's typical slope as a ``unit``, they are added after the link.
    """

    def parts(options: Options) -> list[tuple[str, Part, float]]:
        return [
            (name, Part(features, unit or 1.0, by, unit is not None), charge)
            for name, (features, charge) in options.items()
        ]

    level = Part(None, LEVEL_SCALE * (unit or 1.0), by, unit is not None)
    found, known_parts, rest_parts = [], parts(knowns), parts(rests)
    for chosen in chain(*(combinations(known_parts, k) for k in range(len(knowns) + 1))):
        names, known = [own[0] for own in chosen], [level, *(own[1] for own in chosen)]
        charge = sum(own[2] for own in chosen) + _ADDITIVE * (unit is not None)
        found.append(
            Structure(
                " and ".join(names) or CONSTANT, known, None, charge - _CONSTANT * (not names)
            )
        )
        for name, rest, cost in rest_parts:
            cost = _REST if TERMS in names else cost  # the terms have paid for the columns
            found.append(Structure(" and ".join([*names, name]), known, rest, charge + cost))
    return found


def _effect_of(surface: Surface, z: np.ndarray) -> np.ndarray:
    """The effect's parts, each on its own scale, without the treatment's factor."""
    points, pairs = Points(z), zip(surface.parts, surface.coefficients, strict=True)
    return sum(points(part.features) @ b * part.scale for part, b in pairs)  # type: ignore[return-value]


def weigh_effect(
    sample: Sample,
    findings: Findings,
    baseline: Baseline,
    warp: Warp,
    rank: int,
    completion: Completion,
) -> Effect:
    """Weigh the plain structures at each anchor; then all, with a kernel that follows those."""
    sample, terms, width = sample.first(EVIDENCE_ROWS), findings.effect, len(warp.columns)
    fit: Linearised = findings.fit.first(len(sample))
    model = WorkingModel(baseline.whiten(sample, fit), baseline.surface, baseline.noise)
    level = model.rows.design([Part(None, 1.0, line_from(float(sample.t.mean()), sample.t))])
    variance = baseline.noise / (level**2).sum()
    amplitudes = np.geomspace(variance, max(LEVEL_SCALE**2, 100 * variance), _AMPLITUDES)
    plain: Options = {LINEAR: (warp, 0.0)} if width else {}

    searched: Options = {TERMS: (terms.prior, _terms_charge(terms, width))} if terms else {}
    knowns = searched.copy()
    if width:
        knowns[SHARE] = (
            FittedBaseline.as_features(baseline.surface, completion, sample.z[:500]),
            _SHARE,
        )

    def weigh(by: Products, rests: Options) -> list[Evidence]:
        found = structures(knowns, rests, by)
        if fit.link.bends:
            found += structures(searched, plain, by, model.unit)
        return [model.weigh(own, amplitudes) for own in found]

    anchors = sample.t.min() + _ANCHORS * np.ptp(sample.t)
    trials = [weigh(line_from(anchor, sample.t), plain) for anchor in anchors]
    totals = [np.logaddexp.reduce([own.total for own in trial]) for trial in trials]
    chances = softmax(totals + _ANCHOR_ODDS)
    anchor, evidence = float(chances @ anchors), trials[chances.argmax()]
    by, rests, weights = line_from(anchor, sample.t), plain, np.zeros(0)
    if width:
        varying = [own for own in evidence if own.structure.name != CONSTANT]
        pilot = model.surface(varying).only(
            lambda part: part.by is varying[0].structure.known[0].by
        )
        smooth, weights = stretched_features(partial(_effect_of, pilot), warp, sample.z, rank)
        rests = plain | {SMOOTH: (smooth, _columns_charge(weights))}
    if fit.link.bends:
        offset = baseline.offset[: len(sample)]
        fit.move(model.surface(evidence).total(sample.points, sample.t) + offset)
        model = WorkingModel(baseline.whiten(sample, fit), baseline.surface, baseline.noise)
    evidence = weigh(by, rests)
    kept = [
        own
        for own, share in zip(evidence, shares_of(evidence), strict=True)
        if share > _LEAST_SHARE
    ]
    return Effect(model, kept, anchor, by, variance, amplitudes, weights)
