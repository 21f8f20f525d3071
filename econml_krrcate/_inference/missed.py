"""What the chosen structures may have missed: of the effect, and of the confounding."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from .._default.effect.evidence import Structure, likeliest
from .._default.effect.linked import LinkedSlope
from .._default.plan import Beliefs
from .._default.search.smooth import features_of, smooth_kernel
from .._default.search.surface import Part, Points
from .._default.treatment.spline import Spline
from .._solver.study import Study
from ..kernels import Kernel, Matern
from ..kernels._base import add_kernels

# Variances of a remainder, in coefficients' worth, and their prior log odds. The prior is flatter
# than the log-uniform one, so that it keeps what the rows cannot rule out.
_SIZES = np.geomspace(0.5, 4000, 27)
_SIZE_ODDS = 0.15 * np.log(_SIZES)
_RANK = 60  # of the remainder's directions that the rows are asked about
_VARIATION_ROWS = 200  # enough for a kernel's mean correlation
_CODE_LENGTH = 0.02  # codes are a whole number apart
# The score and the baseline each miss about this many coefficients' worth: a few terms.
_MISSED = 22.0


def _broad_kernels(study: Study, beliefs: Beliefs, x: np.ndarray) -> list[Kernel]:
    """One that is smooth in all columns and more so in the effect's, and any levels'."""
    warp, weights = beliefs.effect.warp, beliefs.effect.weights
    kernels: list[Kernel] = [Matern(0.5, _CODE_LENGTH, columns=[j]) for j in study.x_context.coded]
    kernels += [smooth_kernel(warp, (weights + weights.mean()) / 2, x)] if len(weights) else []
    return kernels or [study.smooth_kernel(study.x_warp)]  # all of X may have been screened out


def remainder(study: Study, beliefs: Beliefs, x: np.ndarray) -> Kernel:
    """Broad kernels for what the likeliest structure leaves, at their posterior mean amplitudes.

    Through a link they act on the predictor, and so follow the local noise.
    """
    effect, some = beliefs.effect, x[:_VARIATION_ROWS]
    known, kernels = likeliest(effect.evidence).settled, _broad_kernels(study, beliefs, x)
    amplitudes = []
    for own in kernels:
        variation = max(1 - own._matrix(some, some).mean(), 1e-9)
        features, factor = features_of(own, x, _RANK)
        broad = Part(features, (factor * variation) ** -0.5, effect.by)
        found = effect.model.weigh(Structure("", known, broad), effect.variance * _SIZES)
        amplitudes.append(softmax(found.log_odds + _SIZE_ODDS) @ found.amplitudes / variation)
    kernel = add_kernels(kernels, amplitudes)
    if effect.model.baseline.link.bends:
        return LinkedSlope(effect.model.surface(effect.evidence), beliefs.completion, kernel)
    return kernel


def missed_confounding(study: Study, beliefs: Beliefs, splines: list[Spline]) -> float:
    """The size of the bias that is left, if what the score and the baseline miss is as correlated
    as what they found: |correlation| _MISSED / sqrt(n) standard errors of a plain difference.

    Clusters lower n only by what their rows still share, which is nothing once they have levels.
    """
    model, width, n = beliefs.effect.model, len(study.context.low), beliefs.noise.independent_rows
    z = model.rows.sample.z[: 10 * _VARIATION_ROWS]
    found = model.baseline.total(Points(z), np.zeros(len(z)))
    error = np.sqrt(4 * _MISSED / n)  # a score that varies by less says little
    sizes = [
        abs(np.mean((found - found.mean()) * score)) / (found.std() * np.hypot(score.std(), error))
        for spline, score in zip(splines, z[:, width:].T, strict=True)
        if not spline.score.known and found.std()
    ]
    return float(max(sizes, default=0) * _MISSED * np.sqrt(beliefs.noise.of_average / n))
