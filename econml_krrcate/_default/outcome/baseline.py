"""The baseline as parts, each at the amplitude that its evidence asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels._learned import Warp
from ..search.gaussian import FREE_SCALE, Sample, Whitened, cluster_share, fit_surface
from ..search.links import Linearised
from ..search.regression import kept_share
from ..search.smooth import stretched_features
from ..search.surface import Part, Surface, line_from
from .terms import Findings

AMPLITUDE_ROWS = 8000  # a few amplitudes and column weights need no more


@dataclass(frozen=True)
class Baseline:
    """Its ``surface`` leaves out the ``offset``: what the levels of coded columns add to each row.

    ``noise`` is that of a row of precision 1, and a cluster shares ``cluster_share`` times as much.
    """

    surface: Surface
    offset: np.ndarray
    noise: float
    cluster_share: float

    def whiten(self, sample: Sample, fit: Linearised) -> Whitened:
        return Whitened(sample, fit, self.cluster_share, self.offset[: len(sample)])


def fit_baseline(
    sample: Sample,
    findings: Findings,
    warp: Warp,
    scores: list[Part],
    rank: int,
    n: int,
    bends: Sequence[Part] = (),
) -> Baseline:
    """baseline = the terms + slopes + a spline in the treatment's ``scores`` + a smooth kernel.

    The kernel is stretched along the columns that matter to a first fit without it. A rough effect
    is fitted beside them, lest it pass for a baseline or for noise, and so are a dose's ``bends``.
    """
    fit, found = findings.fit, findings.baseline
    terms, offset = found and found.without_levels(), np.zeros(len(sample))
    if found and (not terms or len(terms.terms) < len(found.terms)):
        offset = found(sample.z) - (terms(sample.z) if terms else 0)
    share = cluster_share(sample.clusters, fit.root * (fit.target - fit.eta))
    some = sample.first(AMPLITUDE_ROWS)
    rows = Whitened(some, fit.first(len(some)), share, offset[: len(some)])

    line = line_from(float(sample.t.mean()), sample.t)
    slopes = [Part(warp)] * bool(len(warp.columns))
    fixed = [Part(None, FREE_SCALE), Part(None, FREE_SCALE, line)]
    fixed += [Part(terms.fitted())] if terms else []
    pilot = findings.effect.fitted() if findings.effect else None
    fixed += [Part(pilot, 1.0, line), Part(pilot, 0.5)] if pilot else []

    def fitted(tuned: list[Part]) -> tuple[Surface, float]:
        surface, noise = fit_surface(
            rows, fixed, [*tuned, *[Part(warp, 1.0, line)] * len(slopes), *bends], n
        )
        return surface.only(lambda own: not own.by and not (pilot and own.features is pilot)), noise

    surface, noise = fitted(slopes + scores)
    if slopes:
        smooth, _ = stretched_features(surface.eta, warp, sample.z, rank)
        surface, noise = fitted([*slopes, *scores, Part(smooth)])
    spent = sum(own.freedom for own in (found, findings.effect) if own)
    return Baseline(surface, offset, noise / kept_share(spent, len(sample)), share)


def widened(
    surface: Surface, baseline: Baseline, sample: Sample, fit: Linearised, n: int
) -> Surface:
    """Let each of the baseline's parts differ by treatment, for an effect that varies beyond X."""
    some, line = sample.first(AMPLITUDE_ROWS), line_from(float(sample.t.mean()), sample.t)
    copies = [Part(own.features, 1.0, line) for own in baseline.surface.parts if own.features]
    return fit_surface(baseline.whiten(some, fit.first(len(some))), surface.parts, copies, n)[0]
