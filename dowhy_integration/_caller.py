"""What the DoWhy call in progress knows, and does not hand to an estimator.

An estimator never gets the graph, and learns the arms and the target only after it has fitted. Both
are read from the call stack, where nothing is changed. Outside such a call there is no graph to
check against, and the arms and the target are checked when they arrive.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import networkx as nx
from dowhy import CausalModel
from dowhy.causal_estimator import CausalEstimator, estimate_effect
from dowhy.causal_identifier import IdentifiedEstimand


def _variables(function: Callable[..., Any], name: str, value: object) -> dict[str, Any]:
    """The variables of a running call to ``function`` in which ``name`` is this very value."""
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame and not (frame.f_code is code and frame.f_locals.get(name) is value):
        frame = frame.f_back
    return dict(frame.f_locals) if frame else {}


def current_graph(estimand: IdentifiedEstimand) -> nx.DiGraph | None:
    """The graph of the model that is estimating this estimand."""
    model = _variables(CausalModel.estimate_effect, "identified_estimand", estimand).get("self")
    return None if model is None else model._graph._graph


def coming_request(estimator: CausalEstimator) -> dict[str, Any]:
    """What DoWhy will ask of this estimator as soon as it is fitted."""
    found = _variables(estimate_effect, "estimator", estimator)
    return {
        key: found[key] for key in ("control_value", "treatment_value", "target_units") if found
    }
