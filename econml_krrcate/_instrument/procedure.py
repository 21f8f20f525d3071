"""From the arguments of ``fit`` to a finished :class:`LateFit`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .._inputs.tables import has_names, is_lazy
from .._interface import reports
from .._interface.estimator import KRRCate
from .._model import saving
from .._model.fitting import on_the_same_rows
from .._model.parameters import check_parameters, draw_seed, is_auto
from .._warnings import quietly, warn
from .curve import LateCurve, plan_remainder
from .doubts import find_doubts
from .joint import Moments, RowScores, measure_moments, rescaled, weight_sizes
from .offers import Taken, offer_as_arm, read_design
from .ratio import Ratio
from .remainder import Remainder

_LEARNERS = ("intention", "uptake", "third")
_OF_NUMBERS: dict[str, Any] = {
    "discrete_outcome": False,
    "positive_class": None,
    "truncation": "auto",
}
# The uptake's error enters the effects only times their spread, so it needs fewer landmarks.
_UPTAKE_RANKS = (32, 256)


@dataclass(frozen=True)
class LateFit:
    """The offer's effects on Y, on T, and on the outcome that :mod:`.remainder` makes."""

    intention: KRRCate
    uptake: KRRCate
    third: KRRCate
    taken: Taken
    curve: LateCurve
    weight_sizes: np.ndarray
    doubts: list[str]

    def limit(self, effects: Any) -> Any:
        """Keep what two labels do to a probability within [-1, 1]."""
        outcome = self.intention._fit.schema.outcome
        return np.asarray(outcome.limit(effects) if self.taken.labels else effects)

    def save(self) -> dict[str, Any]:
        """Plain values, around each learner's own saved form."""
        curve = self.curve
        return {name: getattr(self, name).__getstate__() for name in _LEARNERS} | {
            "taken": asdict(self.taken),
            "late": asdict(curve.late),
            "curve": [curve.unseen, curve.bound],
            "remainder": asdict(curve.remainder),
            "weight_sizes": self.weight_sizes,
            "doubts": self.doubts,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> LateFit:
        intention, uptake, third = learners = [KRRCate() for _ in _LEARNERS]
        for learner, name in zip(learners, _LEARNERS, strict=True):
            learner.__setstate__(saved[name])
        remainder, late = Remainder(**saved["remainder"]), Ratio(**saved["late"])
        curve = LateCurve(third._fit, uptake._fit, remainder, late, *saved["curve"])
        taken, rest = Taken(**saved["taken"]), (saved["weight_sizes"], saved["doubts"])
        return cls(intention, uptake, third, taken, curve, *rest)


def save(params: dict[str, Any], fit: LateFit | None) -> dict[str, Any]:
    return saving.save(params, None) | {"late": fit and fit.save()}


def restore(state: dict[str, Any]) -> tuple[dict[str, Any], LateFit | None]:
    return saving.restore(state)[0], state["late"] and LateFit.restore(state["late"])


@contextmanager
def in_our_terms(outcome: str = "outcome Y") -> Iterator[None]:
    """KRRCate's errors call the instrument a treatment, and whatever it fits an outcome."""
    try:
        yield
    except ValueError as error:
        message = str(error).replace("treatment T", "instrument Z").replace("outcome Y", outcome)
        message = f"Z{message[1:]}" if message.startswith("T has") else message
        error.args = (message,)
        raise


def row_scores(
    intention: KRRCate, uptake: KRRCate, taken: Taken, sizes: np.ndarray, arguments: dict[str, Any]
) -> RowScores:
    named = has_names(arguments["X"]), has_names(arguments["W"])
    n_jobs = 1 if is_lazy(arguments["Y"]) else intention.n_jobs  # Dask runs a task on each core
    return RowScores(intention._fit, uptake._fit, taken, sizes, named, n_jobs)


def _ratio(top: KRRCate, uptake: KRRCate, offset: float, moments: Moments) -> Ratio:
    """``top`` gives the offer's effect on Y - offset * T, over the mean of any weights q."""
    fits = top._fit, uptake._fit
    factors = np.array([fits[0].schema.mean_weight / fits[1].schema.mean_weight, 1])
    values = (factors * [reports.average_values(fit, "ate")[0] for fit in fits]).tolist()
    stderrs = factors * [reports.average_stderrs(fit, "ate")[0] for fit in fits]
    mixing = np.array([[1, -offset], [0, 1]])
    errors = rescaled(mixing @ moments.covariance @ mixing.T, stderrs**2).tolist()
    return Ratio(offset, values[0], values[1], errors[0][0], errors[1][1], errors[0][1])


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
def fit_late(arguments: dict[str, Any], params: dict[str, Any], inference: Any) -> LateFit:
    check_parameters(params)
    design = read_design(arguments, params["categories"])
    taken, seed = design.taken, draw_seed(params["random_state"])

    def fit(given: dict[str, Any], changes: dict[str, Any]) -> KRRCate:
        learner = KRRCate(**params | {"categories": design.arms, "random_state": seed} | changes)
        return learner.fit(**given, inference=inference)

    with in_our_terms():
        intention = fit(offer_as_arm(arguments, arguments["Y"]), {})
    schema = intention._fit.schema
    # Only a number can raise a doubt that the first fit has not: a wild value, or a code.
    with in_our_terms("treatment T"), quietly() if taken.labels else nullcontext():
        of_uptake = _uptake_params(params, taken, schema.arm_count.sum())
        uptake = fit(offer_as_arm(arguments, arguments["T"]), of_uptake)
    with quietly():
        sizes = weight_sizes(intention._fit, arguments)
        fitted = row_scores(intention, uptake, taken, sizes, arguments).at(arguments)
        moments = measure_moments(uptake._fit, arguments, fitted)
        first = _ratio(intention, uptake, 0.0, moments)
        if design.known is None:
            remainder = plan_remainder(uptake._fit, float(first.fuller()))
            third = fit(remainder.arguments(schema.outcome, taken, arguments, fitted), _OF_NUMBERS)
            late = _ratio(third, uptake, remainder.slope, moments)
        else:
            remainder, third = Remainder(0.0, design.known, 1.0), intention
            late = replace(first, bottom=design.known, bottom_variance=0.0, covariance=0.0)
    curve = LateCurve.of(third._fit, uptake._fit, remainder, late, _bound(params, taken))
    for doubt in (doubts := find_doubts(late, uptake._fit, moments)):
        warn(doubt)
    return LateFit(intention, uptake, third, taken, curve, sizes, doubts)
