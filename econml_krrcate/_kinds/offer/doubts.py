"""What the data say against an instrument: that it is weak, or moves some rows the other way."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ..._inference.ratio import WEAK_F, Ratio
from ..._model.fitting import Fit
from .curve import at_reference
from .joint import Moments

OPPOSED = "The instrument moves some rows the other way"
_SCORE_LEVEL = 1e-4  # far below the usual one, since the same data picked the rows
_CURVE_ERRORS = 1.645  # a one-sided test at 5%


def _curve_is_opposed(uptake: Fit, sign: float) -> bool:
    """Whether the uptake lies clearly on the other side of 0, somewhere in the sample of X."""
    effects, variances = at_reference(uptake)
    return bool((sign * effects + _CURVE_ERRORS * np.sqrt(variances) < 0).any())


def _scores_are_opposed(moments: Moments, sign: float) -> bool:
    critical = stats.t.isf(_SCORE_LEVEL, max(moments.opposed_units - 1, 1e-2))
    return bool(-sign * moments.opposed_mean > critical * max(moments.opposed_stderr, 1e-12))


def describe_rays(late: Ratio, alpha: float) -> list[str]:
    low, high = late.gap(alpha)
    return [
        f"The LATE's {100 * (1 - alpha):g}% interval is two rays: the data allow any effect up to "
        f"{low:.4g} or from {high:.4g} on, and none between"
    ] * bool(np.isfinite(low))


def find_doubts(late: Ratio, uptake: Fit, moments: Moments) -> Iterator[str]:
    sign = np.sign(late.bottom)
    if not late.strength >= WEAK_F:
        yield (
            f"The instrument is weak: it moves the treatment by {late.bottom:.3g}, with a "
            f"first-stage F of {late.strength:.3g}, where {WEAK_F:.3g} is wanted. late_, its "
            "standard error and the effects can be far off. Report late_interval(), which stays "
            "valid. It may have no ends, and summary() says if it is then two rays."
        )
    # The curve alone would be trusted for its shape, and the scores alone for its choice of rows.
    if _scores_are_opposed(moments, sign) and _curve_is_opposed(uptake, sign):
        yield (
            f"{OPPOSED}: it changes the treatment by "
            f"{late.bottom:.3g} on average, but by {moments.opposed_mean:.3g} in "
            f"{100 * moments.opposed_share:.2g}% of the rows. So late_ is no group's average "
            "effect. Find them with uptake_.effect(X), and fit them apart."
        )
