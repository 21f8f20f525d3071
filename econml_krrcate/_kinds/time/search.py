"""Learn the hazards: relative risks by the default's search, and each arm's rates from all rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..._default.effect.library import weigh_effect
from ..._default.effect.linked import Completion
from ..._default.outcome.baseline import fit_baseline
from ..._default.outcome.terms import find_terms
from ..._default.search.bins import Bins
from ..._default.search.gaussian import FREE_SCALE, Sample, Whitened, fit_surface
from ..._default.search.linked import Columns
from ..._default.search.links import LOGIT, Linearised, Link
from ..._default.search.shapes import LEVELS
from ..._default.search.smooth import rank_for
from ..._default.search.surface import Part, Points, Surface, curves_in, line_from
from ..._default.search.terms import as_kernel
from ..._default.treatment.assignment import Assignments, Comparison
from ..._default.treatment.expected import fit_expected
from ..._solver.rows import Rows
from ..._solver.study import Study
from .clock import ENDS, EVENT, LOST, OTHER, Clock, unpack
from .hazards import Hazards, relative_risks, risks_of

# Whether a span held an end tells nearly all that its time would, if the span's hazard is small.
# The ends that are not the event need less care, as only the product of two errors is a bias.
_SPAN_HAZARDS = 0.4, 0.8, 0.8
_MOST_ROWS = 100_000, 30_000, 30_000  # of spans, which bound the search's time
_FEWEST_ENDS = 10  # with fewer, every row of an arm has the same risk
_ALIKE = Surface(Link(LOGIT), [], [])
_SURE = 1 - 1e-9  # stands for a chance of 1, whose rate is infinite


def _at_risk(by_slot: np.ndarray) -> np.ndarray:
    return by_slot[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _plain_rates(by_slot: np.ndarray) -> np.ndarray:
    """-log(1 - the share of those who reached each slot that ended there)."""
    return -np.log1p(-_SURE * by_slot / _at_risk(by_slot).clip(1e-300))


def _spans(
    rows: Comparison, slots: np.ndarray, n_slots: int, end: int
) -> tuple[Sample, Columns, np.ndarray] | None:
    """A row for each span that a row was at risk in, with y = 1 if it had this end there.

    The spans have equal hazards overall, so they need no levels of their own. One that a row left
    for another reason counts if it saw most of it. Return each span's row too.
    """
    sample, is_end = rows.sample, np.append(np.arange(n_slots) % len(ENDS) == end, False)
    rates = _plain_rates(np.bincount(slots, sample.weight, n_slots + 1)).clip(max=1) * is_end
    total = rates.sum()
    count = np.ceil(total / _SPAN_HAZARDS[end])
    place = count * (rates.cumsum() - rates / 2)[slots] / max(total, 1e-300)
    counts = np.where(is_end[slots], np.ceil(place), np.rint(place)).astype(int)
    at = np.repeat(np.arange(len(slots)), counts)
    y = 1.0 * (is_end[slots][at] & (np.diff(at, append=-1) != 0))[: _MOST_ROWS[end]]
    at, columns = at[: len(y)], rows.columns
    if min(y.sum(), (1 - y).sum()) < _FEWEST_ENDS or not np.ptp(sample.t[at]):
        return None
    clusters = None if sample.clusters is None else pd.factorize(sample.clusters[at])[0]
    spans = Sample(
        sample.z[at], y, sample.t[at], sample.weight[at] / sample.weight[at].mean(), clusters
    )
    return spans, replace(columns, bins=Bins.of(spans.z, columns.bins.columns)), at


def _event_surface(study: Study, spans: Sample, columns: Columns, expected: np.ndarray) -> Surface:
    """The default's baseline and effect, through the logit."""
    of_x, rank = columns.among_first(study.x_width), rank_for(len(spans), is_faint=True)
    findings = find_terms(spans, expected, columns, of_x)
    baseline = fit_baseline(spans, findings, columns.warp, [], rank, len(spans))
    effect = weigh_effect(spans, findings, baseline, of_x.warp, rank, Completion.of(study, []))
    surface, terms = effect.model.surface(effect.evidence), findings.baseline
    levels = [own for own in (terms.terms if terms else []) if own[0][0].kind == LEVELS]
    parts = [Part(as_kernel(levels))] if levels else []  # which a baseline's surface leaves out
    return Surface(
        surface.link,
        surface.parts + parts,
        surface.coefficients + [np.ones(len(levels))] * len(parts),
    )


def _other_surface(spans: Sample, columns: Columns) -> Surface:
    """Terms, slopes and a kernel; and slopes by arm, in the columns and in the event's risk."""
    link, line = Link.bounded(spans.y, spans.weight), line_from(spans.t.mean(), spans.t)
    found, fit = fit_expected(spans, link, columns)[0], Linearised(link, spans.y, spans.weight)
    fit.move(found.total(spans.points, spans.t))
    risk = spans.z[:, -1]
    knots = np.array([risk.min() - 1, risk.max() + 1])
    of_risk = curves_in(spans.z.shape[1] - 1, knots, knots[:, None] - risk.mean())
    tuned = [Part(of_risk), Part(of_risk, 1.0, line)]
    tuned += [Part(columns.warp, 1.0, line)] * bool(len(columns.warp.columns))
    fixed = [*found.parts, Part(None, FREE_SCALE, line)]
    return fit_surface(Whitened(spans, fit, 0.0), fixed, tuned, 0, spans.unequal_weights)[0]


def _surfaces(study: Study, n_slots: int) -> list[list[Surface]]:
    """For each end, a surface for each arm against the baseline."""
    assignments, width = Assignments(study), len(study.context.low)
    surfaces = [[_ALIKE] * (len(study.arm_count) - 1) for _ in ENDS]
    for end in ENDS if len(study.warp.columns) or study.context.coded else ():
        for k in range(len(surfaces[end])):
            rows = assignments.comparison(k + 1)
            if not (found := _spans(rows, unpack(study.units, rows.sample.y), n_slots, end)):
                continue
            spans, columns, at = found
            if end == EVENT:
                surfaces[end][k] = _event_surface(study, spans, columns, rows.expected[at])
            else:
                z = spans.z[:, :width]
                z = np.column_stack([z, np.log(relative_risks(surfaces[EVENT], Points(z))[0])])
                surfaces[end][k] = _other_surface(replace(spans, z=z), columns)
    return surfaces


def _sums(
    surfaces: list[list[Surface]], units: tuple[float, float], n_slots: int, rows: Rows
) -> np.ndarray:
    """By arm and slot, the sums of w r for each end, of w and of 1: shape (5, arms, slots + 1)."""
    risks, shape = risks_of(surfaces, rows.z), (len(surfaces[EVENT]) + 1, n_slots + 1)
    columns = [*risks[:, rows.arm, np.arange(len(rows))] * rows.weight, rows.weight, None]
    places = np.ravel_multi_index((rows.arm, unpack(units, rows.y)), shape)
    return np.array([np.bincount(places, own, np.prod(shape)).reshape(shape) for own in columns])


def learn_hazards(clock: Clock, study: Study, *_: object) -> Hazards:
    """rate = the weight that ended in a slot, over the sum of w r of those who reached it.

    Those who ended there count for the share 1 / p - 1 / (exp(p) - 1) of the slot, at the plain
    rate p. So if all risks are alike, the chances are exactly Kaplan and Meier's.
    """
    surfaces = _surfaces(study, clock.n_slots)
    *risks, weights, counts = study.source.sum(partial(_sums, surfaces, study.units, clock.n_slots))
    plain = _plain_rates(weights)
    share = 1 / plain.clip(1e-6) - 1 / np.expm1(plain.clip(1e-6))
    exposure = _at_risk(np.array(risks)) - (1 - share) * np.array(risks)
    every = [slice(end, -1, len(ENDS)) for end in (EVENT, OTHER, LOST)]
    rates = np.array([(weights / exposure[e].clip(1e-300))[:, at] for e, at in enumerate(every)])
    counts = np.column_stack([*(counts[:, at].sum(axis=1) for at in every), counts[:, -1]])
    return Hazards(clock, surfaces, rates, counts.astype(int))
