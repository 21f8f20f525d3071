"""From the arguments of ``fit`` to a finished :class:`LateFit`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._inputs.outcome import Outcome
from .._inputs.tables import has_names, is_lazy
from .._interface import reports
from .._interface.estimator import KRRCate
from .._model import saving
from .._model.parameters import check_parameters, draw_seed, is_auto
from .._warnings import quietly, warn
from .curve import LateCurve
from .doubts import find_doubts
from .joint import Moments, RowScores, measure_moments, rescaled, weight_sizes
from .offers import Offers, Taken, by_row, offer_as_arm, read_design
from .ratio import Ratio

_LEARNERS = ("intention", "uptake", "remainder")


@dataclass(frozen=True)
class LateFit:
    """The offer's effects on Y, on T, and on Y - b T, where b is ``curve.late.offset``."""

    intention: KRRCate
    uptake: KRRCate
    remainder: KRRCate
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
            "curve": [curve.mean_square, curve.damping, curve.bound],
            "weight_sizes": self.weight_sizes,
            "doubts": self.doubts,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> LateFit:
        intention, uptake, remainder = learners = [KRRCate() for _ in _LEARNERS]
        for learner, name in zip(learners, _LEARNERS, strict=True):
            learner.__setstate__(saved[name])
        curve = LateCurve(remainder._fit, uptake._fit, Ratio(**saved["late"]), *saved["curve"])
        taken, rest = Taken(**saved["taken"]), (saved["weight_sizes"], saved["doubts"])
        return cls(intention, uptake, remainder, taken, curve, *rest)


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


def _less_treatment(outcome: Outcome, taken: Taken, slope: float, offers: Offers) -> np.ndarray:
    return outcome.values(offers.table.y) - slope * taken.amounts(offers.table.t)


def remainder_of(intention: KRRCate, taken: Taken, slope: float, arguments: dict[str, Any]) -> Any:
    """The column Y - slope * T."""
    outcome = intention._fit.schema.outcome
    return by_row(partial(_less_treatment, outcome, taken, slope), arguments)


def row_scores(
    intention: KRRCate, uptake: KRRCate, taken: Taken, sizes: np.ndarray, arguments: dict[str, Any]
) -> RowScores:
    named = has_names(arguments["X"]), has_names(arguments["W"])
    n_jobs = 1 if is_lazy(arguments["Y"]) else intention.n_jobs  # Dask runs a task on each core
    return RowScores(intention._fit, uptake._fit, taken, sizes, named, n_jobs)


def _ratio(top: KRRCate, uptake: KRRCate, offset: float, moments: Moments) -> Ratio:
    """``top`` is the fit of Y - offset * T."""
    fits = top._fit, uptake._fit
    of_top, of_uptake = (float(reports.average_values(fit, "ate")[0]) for fit in fits)
    variances = np.array([reports.average_stderrs(fit, "ate")[0] for fit in fits]) ** 2
    mixing = np.array([[1, -offset], [0, 1]])
    errors = rescaled(mixing @ moments.covariance @ mixing.T, variances).tolist()
    return Ratio(offset, of_top, of_uptake, errors[0][0], errors[1][1], errors[0][1])


def fit_late(arguments: dict[str, Any], params: dict[str, Any], inference: Any) -> LateFit:
    check_parameters(params)
    design = read_design(arguments, params["categories"])
    taken, seed = design.taken, draw_seed(params["random_state"])

    def offers_effect_on(outcome: Any, **changes: Any) -> KRRCate:
        learner = KRRCate(**params | {"categories": design.arms, "random_state": seed} | changes)
        return learner.fit(**offer_as_arm(arguments, outcome), inference=inference)

    of_numbers = {"discrete_outcome": False, "positive_class": None, "truncation": "auto"}
    of_labels = {"discrete_outcome": True, "positive_class": [None, *taken.labels][-1]}
    with in_our_terms():
        intention = offers_effect_on(arguments["Y"])
    # Only a number can raise a doubt that the first fit has not: a wild value, or a code.
    with in_our_terms("treatment T"), quietly() if taken.labels else nullcontext():
        uptake = offers_effect_on(
            arguments["T"], **of_numbers | (of_labels if taken.labels else {})
        )
    sizes = weight_sizes(intention._fit, arguments)
    scores = row_scores(intention, uptake, taken, sizes, arguments)
    with quietly():
        moments = measure_moments(scores, arguments)
        remainder, slope = intention, 0.0
        if design.known is None:
            slope = float(_ratio(intention, uptake, 0.0, moments).fuller())
            less = remainder_of(intention, taken, slope, arguments)
            remainder = offers_effect_on(less, **of_numbers)
    late = _ratio(remainder, uptake, slope, moments)
    if design.known is not None:
        late = replace(late, bottom=design.known, bottom_variance=0.0, covariance=0.0)
    bound = 1.0 if taken.labels and params["discrete_outcome"] else np.inf
    if params["truncation"] is not None and not is_auto(params["truncation"]):
        bound = min(bound, float(params["truncation"]))
    curve = LateCurve.of(remainder._fit, uptake._fit, late, bound)
    for doubt in (doubts := find_doubts(late, uptake._fit, moments)):
        warn(doubt)
    return LateFit(intention, uptake, remainder, taken, curve, sizes, doubts)
