"""Stage one's space and penalties, from the outcome's surface or from the user's kernel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._method.folds import Penalty
from ..._solver.study import Study
from ...kernels import Kernel
from ...kernels._base import ZERO
from ...kernels._products import LogLinear
from ..search.gaussian import Sample
from ..search.shapes import LEVELS
from ..search.surface import Surface
from ..settings import Given
from ..treatment.balance import Balance
from ..treatment.known import KnownChances
from .adjustment import make_adjustment
from .at_rows import Precision, Terms
from .baseline import Baseline
from .given import fit_amplitude
from .terms import Findings

# A user's kernel gets this share of its noise on the diagonal. Under 1, as a nuisance's bias
# reaches the effect whole, while stage two averages its noise away.
_GIVEN_SMOOTHING = 0.7
# Averages need less bias than the curve: their diagonal is a share of the curve's. A user's kernel
# has no terms that follow the treatment, so it is cut most; a user's penalty is likely to be small
# already. The surface is cut only where the arms differ.
_CUT_OF_KERNEL, _CUT_OF_PENALTY, _CUT = 0.002, 0.02, 0.05
_GIVEN_ROWS = 4500  # from which its amplitude and noise are fitted


@dataclass(frozen=True)
class Noise:
    """A row's variance is ``typical`` over its precision, which ``scale`` gives a mean of 1.

    ``mean`` is the rows' mean variance, and ``of_average`` that of a difference of the arms' means.
    ``of_imputed`` is what stage two's amplitudes are set against. ``of_levels`` has the variance of
    each coded column's effects by level. The rows tell as much as ``independent_rows`` would.
    """

    typical: float
    mean: float
    of_average: float
    of_imputed: float
    model: LogLinear | None
    scale: float
    of_levels: dict[int, float]
    independent_rows: float

    @classmethod
    def of(
        cls, study: Study, arm: int, sample: Sample, findings: Findings, baseline: Baseline
    ) -> Noise:
        fit, share = findings.fit, baseline.cluster_share
        precision = (fit.root / fit.slope) ** 2 / sample.weight
        scale = 1 / np.average(precision, weights=sample.weight)
        own = baseline.noise * scale * sample.unequal_weights
        mean = own * (1 + share) * np.average(1 / (scale * precision), weights=sample.weight)
        design = 1 + share * study.n / study.n_clusters
        of_average = mean / (1 + share) * design * (1 / study.arm_weight[[0, arm]]).sum()
        slope = np.mean(fit.slope**2)
        of_levels = dict.fromkeys(study.context.coded, mean / study.n)
        for shapes, _ in findings.baseline.terms if findings.baseline else []:
            if shapes[0].kind == LEVELS and shapes[0].spread is not None:
                of_levels[shapes[0].column] = slope * shapes[0].spread[0] ** 2
        return cls(
            own * (1 + share),
            mean,
            of_average,
            2 * own * design,
            findings.precision,
            scale,
            of_levels,
            study.n * (1 + share) / design,
        )


@dataclass(frozen=True)
class Nuisances:
    """Each arm's own ``kernel``, and any ``terms`` that the arms share.

    The curve's nuisances have the ``penalty`` and weight rows by their ``precision``. The averages'
    have the ``average_penalty``, and no such weights, so that no row is left out of them.
    """

    kernel: Kernel
    intercept: bool
    penalty: Penalty
    average_penalty: Penalty
    terms: Terms | None = None
    precision: Precision | None = None


def given_nuisances(study: Study, given: Given, arm: int) -> Nuisances:
    assert given.nuisance_kernel
    if given.nuisance_penalty:
        values, cut = np.full(2, given.nuisance_penalty), _CUT_OF_PENALTY
    else:
        rows = study.pair(arm, _GIVEN_ROWS)
        amplitude, noise = fit_amplitude(given.nuisance_kernel, rows)
        unequal = (rows.weight**2).mean() / rows.weight.mean() ** 2
        values, cut = _GIVEN_SMOOTHING * unequal * noise / amplitude, _CUT_OF_KERNEL
    of_curve, of_averages = (Penalty(k * values, bool(given.nuisance_penalty)) for k in (1, cut))
    return Nuisances(given.nuisance_kernel, given.intercept, of_curve, of_averages)


def learned_nuisances(
    balance: Balance, surface: Surface, noise: Noise, given: Given, arm: int
) -> Nuisances:
    """Both arms are fitted together, in the surface's features. Each has only its own level."""
    study, weighs = balance.study, given.nothing
    diagonals = np.array([noise.typical if weighs else noise.mean, noise.mean])
    cut = _CUT if balance.observational else 1.0
    if given.nuisance_penalty:
        diagonals, cut = np.full(2, given.nuisance_penalty * study.n), _CUT_OF_PENALTY
    levels = {j: noise.mean / variance for j, variance in noise.of_levels.items()}
    known = KnownChances.of(study.sample, arm)
    terms = Terms(make_adjustment(balance, surface, diagonals, cut, levels), known)
    precision = None
    if weighs and (noise.model or surface.link.bends):
        precision = Precision(terms if surface.link.bends else None, noise.model, noise.scale)
    of_curve, of_averages = (Penalty(np.full(2, own), False) for own in diagonals * [1, cut])
    return Nuisances(ZERO, True, of_curve, of_averages, terms, precision)
