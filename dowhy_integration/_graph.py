"""What the graph and its estimand say about a fit."""

from __future__ import annotations

import networkx as nx
from dowhy.causal_identifier import IdentifiedEstimand

from econml_krrcate._bridge import warn

from ._caller import current_graph
from ._instruments import instruments_of

_OTHER_ROUTES = {
    "backdoor": "method_name='backdoor.krrcate'",
    "general_adjustment": "method_name='general_adjustment.krrcate'",
    "frontdoor": "one of DoWhy's frontdoor estimators",
    "mediation": "one of DoWhy's mediation estimators",
}


def check_estimand(estimand: IdentifiedEstimand) -> None:
    method = estimand.identifier_method or "backdoor"
    if method == "iv":
        raise ValueError(
            "This krrcate estimator adjusts for covariates, but the estimand was last used for "
            "'iv'. Call estimand.set_identifier_method('backdoor') first; or for an instrument, "
            "use method_name='iv.krrcate', or KrrlateEstimator in the functional API."
        )
    if not method.startswith(("backdoor", "general_adjustment")):
        raise ValueError(
            f"krrcate needs a backdoor estimand or an instrument, not {method!r}. Use "
            "method_name='backdoor.krrcate' or 'iv.krrcate', or one of DoWhy's estimators."
        )
    check_single_columns(estimand)


def check_single_columns(estimand: IdentifiedEstimand) -> None:
    for role, names in (
        ("treatment", estimand.treatment_variable),
        ("outcome", estimand.outcome_variable),
    ):
        if len(names) != 1:
            raise ValueError(
                f"krrcate takes one {role} column, not {names}. Combine them, or fit each alone."
            )


def _unobserved_causes(estimand: IdentifiedEstimand) -> list[str]:
    """Unobserved causes of the treatment that also reach the outcome by another way."""
    if (graph := current_graph(estimand)) is None:
        return []
    treatment, outcome = estimand.treatment_variable[0], estimand.outcome_variable[0]
    common = nx.ancestors(graph, treatment) & nx.ancestors(
        nx.restricted_view(graph, [treatment], []), outcome
    )
    return sorted((name for name in common if graph.nodes[name].get("observed") == "no"), key=str)


def why_no_fit(estimand: IdentifiedEstimand) -> str | None:
    """The reason, if the graph leaves nothing to fit."""
    effect = f"of {estimand.treatment_variable[0]!r} on {estimand.outcome_variable[0]!r}"
    if estimand.no_directed_path:
        return f"The graph has no causal path, so the effect {effect} is 0 by assumption."
    method, found = estimand.identifier_method or "backdoor", estimand.estimands
    if found is None or found.get(method) is not None:
        return None
    if (estimand.backdoor_variables or {}).get(estimand.identifier_method) is not None:
        return None  # DoWhy's two-stage estimator sets each stage's own
    if method == "iv":
        return (
            f"The effect {effect} has no value: the graph gives it no instrument. That must be an "
            "observed cause of the treatment, with no other path to the outcome that observed "
            "columns cannot block. Check the graph, or pass instruments= to CausalModel."
        )
    reason = f"The effect {effect} has no value: the graph gives it no {method} adjustment set."
    if hidden := _unobserved_causes(estimand):
        reason += f" The common causes {hidden} are not columns of the data."
    routes = [route for key, route in _OTHER_ROUTES.items() if found.get(key) is not None]
    if instruments := instruments_of(estimand, current_graph(estimand)):
        routes.insert(0, f"method_name='iv.krrcate', with the instruments {instruments}")
    if routes:
        return f"{reason} It is identified for {', or '.join(routes)}."
    return f"{reason} Measure the confounders, or check the graph's edges and spelling."


def warn_of_harmful_modifiers(estimand: IdentifiedEstimand, modifiers: list[str]) -> None:
    """Modifiers are adjusted for too, so with them the adjustment set must still be valid."""
    treatment, outcome = estimand.treatment_variable[0], estimand.outcome_variable[0]
    adjustment, graph = set(estimand.get_adjustment_set()), current_graph(estimand)
    added = [name for name in modifiers if name not in adjustment | {treatment, outcome}]
    caused = {*estimand.frontdoor_variables, *estimand.mediator_variables}
    if graph is not None:
        caused = nx.descendants(graph, treatment)
    if later := [name for name in added if name in caused]:
        warn(
            f"The graph says that the treatment {treatment!r} causes the effect modifiers {later}. "
            "Modifiers are adjusted for, so the estimate may be neither the total effect nor any "
            "other causal one. Keep only modifiers that the treatment cannot change."
        )
    earlier = [name for name in added if graph is not None and name in graph and name not in caused]
    if graph is None or not earlier or not nx.is_directed_acyclic_graph(graph):
        return
    backdoors = nx.restricted_view(graph, [], list(graph.out_edges(treatment)))

    def is_blocked(*more: str) -> bool:
        return nx.is_d_separator(backdoors, treatment, outcome, {*adjustment, *more} & set(graph))

    if is_blocked() and not is_blocked(*earlier):
        colliders = [name for name in earlier if not is_blocked(name)] or earlier
        warn(
            f"The graph says that adjusting for the effect modifiers {colliders} opens a backdoor "
            f"path from {treatment!r} to {outcome!r}, which can bias the estimate. Drop them, or "
            "list their causes as modifiers too."
        )
