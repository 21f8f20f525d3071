"""From the arguments of ``fit`` to the three fits, and the averages that join them."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import is_auto
from ..._inference.ratio import Ratio
from ..._model.fitting import on_the_same_rows
from ..._model.parameters import check_parameters, draw_seed
from ..._warnings import quietly, warn
from ..arms.kind import Arms
from .curve import plan_remainder, unseen_error
from .doubts import find_doubts
from .joint import Moments, fitted_rows, measure_moments, weight_sizes
from .offers import Taken, offer_as_arm, read_design
from .remainder import Remainder

_OF_Y, _OF_T = ("outcome Y", "instrument Z"), ("treatment T", "instrument Z")
_OF_NUMBERS: dict[str, Any] = {
    "discrete_outcome": False,
    "positive_class": None,
}
# The uptake's error enters the effects only times their spread, so it needs fewer landmarks.
_UPTAKE_RANKS = (32, 256)


def _ratio(top: Arms, uptake: Arms, offset: float, moments: Moments, target: str = "ate") -> Ratio:
    """``top`` gives the offer's effect on Y - offset * T, over the mean of any weights q."""
    arms = {"ate": [0, 1], "att": [1], "atc": [0]}[target]
    with_q, plain = (
        own.fit.schema.mean_weight * own.fit.schema.arm_weight[arms].sum() for own in (top, uptake)
    )
    of_y, of_t = top.average(1, target).times(with_q / plain), uptake.average(1, target)
    # The instrument's strength is a matter of noise: an allowance for bias does not weaken it.
    missed = uptake.fit.model.uncertainties[0].missed_confounding * uptake.fit.schema.outcome.scale
    noise = max(of_t.top_variance - missed**2 * (not uptake.fit.replicas), 0)
    covariance = moments.correlation(offset) * np.sqrt(of_y.top_variance * noise)
    return Ratio(
        *map(float, (offset, of_y.point, of_t.point, of_y.top_variance, noise, covariance))
    )


def _uptake_params(params: dict[str, Any], taken: Taken, n: int) -> dict[str, Any]:
    own = dict(_OF_NUMBERS)
    if taken.labels:
        own |= {"discrete_outcome": True, "positive_class": taken.labels[1]}
    if all(is_auto(params[name]) for name in ("rank", "nuisance_kernel")):
        own["rank"] = int(np.clip(np.sqrt(n) / 2, *_UPTAKE_RANKS))
    return own


def _bound(params: dict[str, Any], taken: Taken) -> float:
    truncation = np.inf if is_auto(params["truncation"]) else params["truncation"] or np.inf
    return min(float(truncation), 1.0 if taken.labels and params["discrete_outcome"] else np.inf)


@on_the_same_rows()
def fit_offer(arguments: dict[str, Any], params: dict[str, Any], inference: Any) -> dict[str, Any]:
    """The fields of :class:`.kind.Offer`."""
    check_parameters(params)
    design = read_design(arguments, params["categories"])
    taken, seed = design.taken, draw_seed(params["random_state"])
    # A user's truncation is of the treatment's effects, which none of these fits has.
    of_y = params | {"categories": design.arms, "random_state": seed}
    of_y["truncation"] = params["truncation"] and "auto"
    intention = Arms.learn(offer_as_arm(arguments, arguments["Y"]), of_y, inference, _OF_Y)
    schema = intention.fit.schema
    of_t = of_y | _uptake_params(params, taken, schema.arm_count.sum())
    # Only a number can raise a doubt that the first fit has not: a wild value, or a code.
    with quietly() if taken.labels else nullcontext():
        uptake = Arms.learn(offer_as_arm(arguments, arguments["T"]), of_t, inference, _OF_T)
    with quietly():
        sizes = weight_sizes(intention.fit, arguments)
        fitted = fitted_rows((intention, uptake), taken, sizes, arguments, params["n_jobs"])
        moments = measure_moments(uptake, arguments, fitted)
        if design.known is None:
            remainder = plan_remainder(
                uptake, float(_ratio(intention, uptake, 0, moments).fuller())
            )
            rows = remainder.arguments(schema.outcome, taken, arguments, fitted)
            third = Arms.learn(rows, of_y | _OF_NUMBERS, inference, _OF_Y)
        else:
            remainder, third = Remainder(0.0, design.known, 1.0), intention

    def average(target: str) -> Ratio:
        own = _ratio(third, uptake, remainder.slope, moments, target)
        return (
            replace(own, bottom=design.known, bottom_variance=0.0, covariance=0.0)
            if design.known
            else own
        )

    warn(*(doubts := list(find_doubts(average("ate"), uptake.fit, moments))))
    return {
        "fit": intention.fit,
        "uptake": uptake,
        "third": third,
        "settings": [of_y, of_t],
        "taken": taken,
        "late": average("ate"),
        "remainder": remainder,
        "unseen": unseen_error(third, remainder),
        "bound": _bound(params, taken),
        "weight_sizes": sizes,
        "warnings": doubts,
        "offered": design.offered,
        "treated": average(design.offered) if design.offered else None,
    }
