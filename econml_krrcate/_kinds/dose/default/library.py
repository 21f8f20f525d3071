"""The structures that a response may have: those of an effect, times features of the dose."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ...._default.effect.evidence import (
    LEAST_SHARE,
    Evidence,
    Structure,
    WorkingModel,
    likeliest,
    plausible,
    shares_of,
    total_odds,
)
from ...._default.effect.library import (
    ADDITIVE,
    CHOICE,
    LEVEL_SCALE,
    LINEAR,
    SHARE,
    SMOOTH,
    Effect,
    Options,
    amplitudes_from,
    columns_charge,
    searched,
    structures,
)
from ...._default.effect.linked import Completion, FittedBaseline
from ...._default.outcome.baseline import Baseline
from ...._default.outcome.terms import EFFECT_RULES, Findings
from ...._default.search.gaussian import Sample
from ...._default.search.linked import FIRST_TERMS, Columns, with_rivals
from ...._default.search.smooth import stretched_features
from ...._default.search.surface import Features, Part, Points, Surface, curves_in, spans_of
from ...._default.search.terms import Sum
from ....kernels._products import Products
from .curves import Doses

_EVIDENCE_ROWS = 40_000  # a dose has several times an arm's features, which bound the memory
_SPREAD_ROWS = 500  # enough for the scale of a fitted function
_LED = "the expected dose"
_SLOPE_SCALE = 0.5  # of the outcome's standard deviation, for one of the dose's
_NOTHING = 1e-9  # the scale of no response at all
_SURFACE_BENDS, _SURFACE_RANK = 3, 35  # a surface has a line and these bends, on these landmarks
_LEAST_BENT = 0.03  # the share of a curve's variance that a line must miss for it to be tried too
# Charges, in log odds: for no response, for a kind of curve, for a choice of what X multiplies,
# and for a multiplier that was fitted.
_NONE, _CURVE, _MULTIPLIER, _FITTED = 0.7, 0.7, 0.7, 2.5
# Intervals allow for bends that the rows cannot rule out, under a prior with this power of their
# amplitude, which is flatter than the log-uniform one.
_BROAD_POWER = 0.25


@dataclass(frozen=True)
class Response:
    """``effect`` has the plausible structures, and ``terms`` those found for the likeliest.

    ``main`` are a free line and all the bends that the rows allow. ``across`` are a few features
    of the dose, by which anything might vary, and ``by`` is the one by which X does so most.
    ``led`` is the expected dose times ``across``, at the amplitude that the rows allow.
    """

    effect: Effect
    terms: Sum | None
    by: Products
    main: list[Part]
    across: Products
    led: list[Part]


class _Library:
    """Weighs structures on one working model. Each has the ``main`` curve, once that is known."""

    def __init__(self, model: WorkingModel, doses: Doses) -> None:
        self.model, self.doses = model, doses
        self.line = Part(None, _SLOPE_SCALE, doses.features(doses.knots))
        self.variance = model.noise / (model.rows.design([self.line]) ** 2).sum() * _SLOPE_SCALE**2
        self.amplitudes = amplitudes_from(self.variance)
        self.bends = {
            name: Part(None, 1.0, doses.features(own)) for name, own in doses.bends().items()
        }
        self.shared = self.weigh(self.curves(False))
        curved = likeliest(self.shared[1:])
        self.main = curved.settled
        # What the main curve gains by having its kind and amplitude settled.
        self._gain = self.weigh([Structure("", self.main)])[0].total - total_odds(self.shared)
        self.shape = sum(
            share * self._at_knots(own)
            for own, share in zip(self.shared, shares_of(self.shared), strict=True)
        )

    def _at_knots(self, evidence: Evidence) -> np.ndarray:
        parts = evidence.structure.parts
        features = [own.scale * self.doses.at_knots(own.by) for own in parts if own.by]
        return np.hstack(features) @ evidence.coefficients

    def weigh(self, found: list[Structure]) -> list[Evidence]:
        return [self.model.weigh(own, self.amplitudes) for own in found]

    def curves(self, additive: bool) -> list[Structure]:
        """A line, and each kind of curve, in the dose alone."""
        unit, charge = (self.model.unit, ADDITIVE) if additive else (1.0, 0.0)
        line, *bends = (
            replace(own.scaled(unit), additive=True) if additive else own
            for own in (self.line, *self.bends.values())
        )
        return [Structure("line", [line], None, charge)] + [
            Structure(name, [line], own, charge + _CURVE)
            for name, own in zip(self.bends, bends, strict=True)
        ]

    def varying(
        self, name: str, by: Products, knowns: Options, rests: Options, charge: float
    ) -> list[Structure]:
        """The main curve, plus ``by`` times each structure of an effect that is not constant."""
        constant, *found = structures(knowns, rests, by)
        charge += self._gain - constant.charge
        return [
            Structure(
                f"{own.name}, times {name}",
                self.main + own.known[1:],
                own.rest,
                own.charge + charge,
            )
            for own in found
        ]

    def multipliers(self) -> dict[str, Products]:
        """X may change the slope; or, if the response bends, its size or its place."""
        doses, found = self.doses, {"a line": self.doses.features(self.doses.knots)}
        shape = doses.normalised(self.shape)
        if doses.mass @ doses.apart_from(shape, doses.knots)[:, 0] ** 2 > _LEAST_BENT:
            step = 0.25  # smooths the slope over a part of a standard deviation
            ends = [np.interp(doses.knots + k, doses.knots, shape[:, 0]) for k in (step, -step)]
            found["the curve"] = doses.features(shape)
            found["the curve's slope"] = doses.features(ends[0] - ends[1])
        return found

    def broad_led(self, scores: list[Part], across: Products) -> Iterator[Part]:
        sample = self.model.rows.sample
        for column in range(sample.z.shape[1] - len(scores), sample.z.shape[1]):
            values = sample.z[:, column]
            ends = np.array([values.min(), values.max()])
            if ends[0] < ends[1]:
                part = Part(
                    curves_in(column, ends, (ends[:, None] - values.mean()) / values.std()),
                    1.0,
                    across,
                )
                (own,) = self.weigh([Structure("", self.main, part)])
                yield part.scaled(np.sqrt(self._broad_amplitudes(own.log_odds)))

    def _broad_amplitudes(self, odds: np.ndarray) -> np.ndarray:
        return softmax(odds + _BROAD_POWER * np.log(self.amplitudes)) @ self.amplitudes

    def broad_bends(self) -> list[Part]:
        """Each kind of curve, at its share of the amplitude that the rows cannot rule out."""
        odds = np.array([own.log_odds for own in self.shared[1:]])
        amplitudes = self._broad_amplitudes(odds)
        pairs = zip(self.bends.values(), amplitudes, strict=True)
        values = np.hstack([np.sqrt(a) * self.doses.at_knots(own.by) for own, a in pairs if own.by])
        values = self.doses.leading(values, max(own.size for own in self.bends.values()))
        return (
            [Part(None, np.sqrt(amplitudes.sum()), self.doses.features(values))]
            if values.size
            else []
        )


def _modifier(evidence: list[Evidence], model: WorkingModel, by: Products) -> Surface:
    """The function of X that multiplies ``by``, averaged over some structures."""
    return model.surface(evidence).multiplied(lambda own: own.by is by and own.features is not None)


def _spline(sample: Sample, scores: list[Part]) -> np.ndarray:
    return np.hstack([np.ones((len(sample), 1)), *(sample.points(own.features) for own in scores)])


def expected_features(by: Products, sample: Sample, scores: list[Part]) -> np.ndarray:
    """B such that [1, the score's spline] @ B is the expected value of ``by`` given X and W."""
    spline = _spline(sample, scores)
    root = np.sqrt(sample.weight)[:, None]
    return np.linalg.lstsq(root * spline, root * by.features(sample.t[:, None]), rcond=1e-9)[0]


def _search_each(
    library: _Library, findings: Findings, baseline: Baseline, of_x: Columns, scores: list[Part]
) -> Iterator[tuple[str, Products, Sum | None]]:
    """Each multiplier with its terms. The line's were found with the baseline's."""
    (name, line), *others = library.multipliers().items()
    yield name, line, findings.effect
    if others:
        sample, fit = library.model.rows.sample, findings.fit.first(len(library.model.rows.sample))
        fitted = library.model.surface(library.shared).total(sample.points, sample.t)
        left = fit.target - fitted - baseline.offset[: len(sample)]
        spline = _spline(sample, scores)
    for name, by in others:
        excess = by.features(sample.t[:, None]) - spline @ expected_features(by, sample, scores)
        search, multiplier = of_x.search(sample, EFFECT_RULES), fit.root * excess[:, 0]
        search.aim(fit.root * left, multiplier, np.column_stack([fit.root, multiplier]))
        search.advance(FIRST_TERMS)
        search = with_rivals(search, 2)
        search.advance()
        yield name, by, search.result()


def _reshaped(
    library: _Library,
    best: Evidence,
    name: str,
    by: Products,
    modifier: Surface,
    completion: Completion,
) -> tuple[Evidence, Products] | None:
    """Let the fitted modifier multiply any curve. Return that structure, and the curve."""
    doses, z = library.doses, library.model.rows.sample.z[:_SPREAD_ROWS]
    own, curves = doses.at_knots(by), [doses.at_knots(own.by) for own in library.main if own.by]
    others = doses.leading(
        doses.apart_from(np.hstack(curves), own), sum(c.shape[1] for c in curves)
    )
    if not others.size or not (spread := modifier.eta(z).std()):
        return None
    features = FittedBaseline.as_features(modifier, completion, z)
    rest = Part(features, 1 / spread, doses.features(others))
    known = best.settled
    settled = library.weigh([Structure("", known)])[0].total - best.total
    name = best.structure.name.replace(name, "a curve of its own")
    (found,) = library.weigh([Structure(name, known, rest, settled + _MULTIPLIER)])
    change = doses.normalised(others) @ found.coefficients[spans_of([*known, rest])[-1]] / spread
    return found, doses.features(own[:, 0] + change)


def _score_features(completion: Completion, z: np.ndarray) -> Features:
    """The expected dose as a function of X, standardized; or nothing if it does not vary."""
    for surface in filter(None, (score.surface for score in completion.scores)):
        features = FittedBaseline.as_features(surface, completion, z)
        if spread := Points(z[:_SPREAD_ROWS])(features).std():
            return replace(features, coefficients=features.coefficients / spread)
    return None


def _weigh_varying(
    library: _Library,
    options: list[tuple[str, Products, Sum | None]],
    across: Products,
    of_x: Columns,
    rank: int,
    completion: Completion,
) -> tuple[list[Evidence], Sum | None, Products, np.ndarray]:
    """Weigh the plain structures for each multiplier, and then all of them for the likeliest."""
    model, warp, width = library.model, of_x.warp, len(of_x.warp.columns)
    z, charge = model.rows.sample.z, np.log(len(options))
    rests: Options = {LINEAR: (warp, 0.0)} if width else {}

    # What sets the dose may well change the response too, and would then pass for a bend.
    if width and (led := _score_features(completion, z)):
        rests[_LED] = led, _MULTIPLIER
    trials = [
        library.weigh(library.varying(name, by, searched(terms, width), rests, charge))
        for name, by, terms in options
    ]
    totals = [total_odds(own) if own else -np.inf for own in trials]
    (name, by, terms), first = options[k := int(np.argmax(totals))], trials.pop(k)
    knowns, weights, few = searched(terms, width), np.zeros(0), rests
    if not first:
        return [], None, by, weights
    if width:
        smooth, weights = stretched_features(_modifier(first, model, by).eta, warp, z, rank)
        few = rests | {
            SMOOTH: (Part(smooth).first(_SURFACE_RANK).features, columns_charge(weights))
        }
        rests = rests | {SMOOTH: (smooth, columns_charge(weights))}
    surfaces = library.weigh(library.varying("a surface", across, knowns, few, 2 * _MULTIPLIER))
    if width and not model.baseline.link.bends:
        knowns[SHARE] = FittedBaseline.as_features(model.baseline, completion, z), CHOICE
    found = library.weigh(library.varying(name, by, knowns, rests, charge))
    if reshaped := _reshaped(
        library, likeliest(found), name, by, _modifier(found, model, by), completion
    ):
        if reshaped[0].total > total_odds(found):
            by = reshaped[1]
            found += library.weigh(
                library.varying("a fitted curve", by, knowns, rests, charge + _FITTED)
            )
        found.append(reshaped[0])
    return [*found, *surfaces, *(own for trial in trials for own in trial)], terms, by, weights


def weigh_response(
    whole: Sample,
    findings: Findings,
    baseline: Baseline,
    of_x: Columns,
    scores: list[Part],
    doses: Doses,
    rank: int,
    completion: Completion,
) -> Response:
    """Weigh the curves in the dose alone, and then the ways in which X may change them."""
    sample = whole.first(_EVIDENCE_ROWS)
    fit = findings.fit.first(len(sample))
    library = _Library(
        model := WorkingModel(baseline.whiten(sample, fit), baseline.surface, baseline.noise), doses
    )
    line, kinds = doses.normalised(doses.knots), doses.all_bends
    across = doses.features(
        doses.leading(np.hstack([line, kinds, doses.normalised(library.shape)]), 1 + _SURFACE_BENDS)
    )
    options = list(_search_each(library, findings, baseline, of_x, scores))
    varying, terms, by, weights = _weigh_varying(library, options, across, of_x, rank, completion)
    nothing = Structure("no response", [library.line.scaled(_NOTHING)], None, _NONE)
    evidence = library.shared + varying + library.weigh([nothing])
    if fit.link.bends:
        fit.move(
            model.surface(evidence).total(sample.points, sample.t) + baseline.offset[: len(sample)]
        )
        library.model = WorkingModel(baseline.whiten(sample, fit), baseline.surface, baseline.noise)
        best = likeliest(evidence).total
        found = [own.structure for own in evidence if own.total > best + 3 * np.log(LEAST_SHARE)]
        evidence = library.weigh(found + library.curves(True))
    kept = plausible(evidence)
    effect = Effect(
        library.model, kept, 0.0, across, library.variance, library.amplitudes, of_x.warp, weights
    )
    main = [library.line.scaled(LEVEL_SCALE / _SLOPE_SCALE), *library.broad_bends()]
    return Response(effect, terms, by, main, across, list(library.broad_led(scores, across)))
