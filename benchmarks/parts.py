"""The parts of the default, each with a patch that takes it out."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from econml_krrcate._default import plan, weights
from econml_krrcate._default.effect import library
from econml_krrcate._default.effect.evidence import WorkingModel
from econml_krrcate._default.outcome import baseline, nuisances, terms
from econml_krrcate._default.search import smooth, stepwise
from econml_krrcate._default.search.links import Link
from econml_krrcate._default.search.stepwise import Stepwise
from econml_krrcate._default.treatment import assignment
from econml_krrcate._default.treatment.balance import Balance
from econml_krrcate._inference import agreement, priors, uncertainty
from econml_krrcate._solver.basis import Expansion
from econml_krrcate.kernels._base import ZERO
from econml_krrcate.kernels._learned import Warp

Removal = Callable[[], AbstractContextManager[Any]]


class Part(NamedTuple):
    """``searches`` if its removal changes the search for the outcome's terms."""

    remove: Removal
    searches: bool = False
    changes_errors: bool = False


def _set(owner: Any, name: str, value: Any) -> Removal:
    return lambda: patch.object(owner, name, value)


def _returning(owner: Any, name: str, value: Any) -> Removal:
    return _set(owner, name, lambda *_: value)


def _around(owner: Any, name: str, wrapper: Callable[..., Any]) -> Removal:
    """The wrapper gets the function, and then its arguments."""

    def remove() -> AbstractContextManager[Any]:
        function = getattr(owner, name)
        return patch.object(owner, name, lambda *own: wrapper(function, *own))

    return remove


def _without_structures(is_dropped: Callable[[Any], bool]) -> Removal:
    return _around(library, "structures", lambda f, *own: [s for s in f(*own) if not is_dropped(s)])


def _without_named(name: str) -> Removal:
    return _without_structures(lambda structure: name in structure.name)


def _baseline_without(kind: type) -> Removal:
    def fit(function: Any, rows: Any, fixed: Any, tuned: Any, n: int) -> Any:
        kept = [part for part in tuned if part.by or not isinstance(part.features, kind)]
        return function(rows, fixed, kept, n)

    return _around(baseline, "fit_surface", fit)


def _gain_alone(function: Any, search: Stepwise, *arguments: Any) -> float:
    with patch.object(search, "baseline", None):
        return function(search, *arguments)


def _no_baseline_terms(function: Any, sample: Any, findings: Any, *others: Any) -> Any:
    return function(sample, replace(findings, baseline=None), *others)


PARTS = {
    "the score": Part(_returning(assignment, "_learned", assignment.Assignment(None)), True, True),
    "the link": Part(_returning(terms, "possible_links", [Link()]), True),
    "the model of the noise": Part(_returning(terms, "fit_precision", None), True),
    "indices": Part(_set(Stepwise, "or_with_indices", lambda search: search), True),
    "regions": Part(_set(Stepwise, "or_with_regions", lambda search: search), True),
    "the screen of pairs": Part(_returning(stepwise, "screen_pairs", []), True),
    "the baseline's terms as guesses": Part(_returning(Stepwise, "offer", None), True),
    "the search's later sweeps": Part(_set(terms, "_MOST_SWEEPS", 1), True),
    "the search's robust variance": Part(_returning(Stepwise, "_robust_variance", 0.0), True),
    "a term's main effect": Part(_around(Stepwise, "_gain", _gain_alone), True),
    "the baseline's terms": Part(_around(plan, "fit_baseline", _no_baseline_terms)),
    "the baseline's slopes": Part(_baseline_without(Warp)),
    "the baseline's smooth kernel": Part(_baseline_without(Expansion)),
    "the baseline's spline in the score": Part(_set(Balance, "score_parts", [])),
    "the kernels' column weights": Part(_set(smooth, "_STRETCH", 0.0)),
    "the effect's terms": Part(_without_named(library.TERMS)),
    "the effect's slopes": Part(_without_named(library.LINEAR)),
    "the effect's smooth kernel": Part(_without_named(library.SMOOTH)),
    "the share of the baseline": Part(_without_named(library.SHARE)),
    "effects added after a link": Part(_without_structures(lambda own: own.known[0].additive)),
    "the evidence's robust variance": Part(_returning(WorkingModel, "inflation_along", 1.0)),
    "the constant's head start": Part(_set(library, "_CONSTANT", 0.0)),
    "the anchor": Part(_set(library, "_ANCHOR_ODDS", np.array([-1e9, 0, -1e9]))),
    "stage two's row weights": Part(
        _set(weights.StageTwoWeights, "__call__", lambda _, block: np.ones(len(block.rows)))
    ),
    "the selector's say": Part(_set(weights, "_TEMPERATURE", 1e99)),
    "the hold on the curve's mean": Part(_set(agreement, "ALLOWED_GAP", 1e9), False, True),
    "the rough kernel": Part(_set(Balance, "rough_parts", []), False, True),
    "the free slopes": Part(_set(Balance, "columns", np.zeros(0, int)), False, True),
    "the averages' smaller penalty": Part(_set(nuisances, "_CUT", 1.0), False, True),
    "the remainder": Part(_returning(priors, "remainder", ZERO), False, True),
    "the places of steps": Part(_returning(priors, "spread_of", None), False, True),
    "the gap": Part(_set(uncertainty, "_MOST_GAP", 0.0), False, True),
    "the allowance for confounding": Part(
        _returning(priors, "missed_confounding", 0.0), False, True
    ),
}
