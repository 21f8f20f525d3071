"""What the graph says about an instrument.

DoWhy accepts only an instrument that shares no cause with the outcome. One that does is as good,
if observed columns block every such path.
"""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
from dowhy.causal_identifier import IdentifiedEstimand


@dataclass(frozen=True)
class Paths:
    """``cut`` is the graph without the treatment's effects, where Z must be independent of Y."""

    graph: nx.DiGraph
    treatment: str
    outcome: str

    @classmethod
    def of(cls, estimand: IdentifiedEstimand, graph: nx.DiGraph | None) -> Paths | None:
        names = [*estimand.treatment_variable, *estimand.outcome_variable]
        if graph is None or len(names) != 2 or not set(names) <= set(graph):
            return None
        return cls(graph.copy(), *names) if nx.is_directed_acyclic_graph(graph) else None

    @property
    def cut(self) -> nx.DiGraph:
        return nx.restricted_view(self.graph, [], list(self.graph.out_edges(self.treatment)))

    def is_observed(self, name: str) -> bool:
        return self.graph.nodes[name].get("observed") != "no"

    def later(self, instrument: str) -> set[str]:
        """The instrument, the treatment, and all that they can change."""
        starts = {instrument, self.treatment} & set(self.graph)
        return starts.union(*(nx.descendants(self.graph, name) for name in starts))

    def is_valid(self, instrument: str, given: list[str]) -> bool:
        if instrument not in self.graph or instrument == self.outcome:
            return False
        others = set(given) & set(self.graph) - {instrument, self.outcome}
        return nx.is_d_separator(self.cut, instrument, self.outcome, others)

    def adjustment(self, instrument: str) -> list[str]:
        """The outcome's observed causes; and if paths stay open, the instrument's too.

        If any set of earlier columns makes the instrument valid, then that of both's causes does.
        """
        later, found = self.later(instrument), []
        for ends in ([self.outcome], [self.outcome, instrument]):
            causes = set().union(
                *(nx.ancestors(self.cut, own) for own in ends if own in self.graph)
            )
            found.append(sorted(filter(self.is_observed, causes - later), key=str))
        return next((own for own in found if self.is_valid(instrument, own)), found[0])

    def is_instrument(self, name: str) -> bool:
        causes = nx.ancestors(self.graph, self.treatment)
        return (
            name in causes and self.is_observed(name) and self.is_valid(name, self.adjustment(name))
        )


def instruments_of(estimand: IdentifiedEstimand, graph: nx.DiGraph | None) -> list[str]:
    """The observed ones that DoWhy found, and others that adjustment makes valid."""
    found = set(estimand.instrumental_variables)
    if paths := Paths.of(estimand, graph):
        found = set(filter(paths.is_observed, found & set(paths.graph)))
        found |= set(filter(paths.is_instrument, paths.graph.predecessors(paths.treatment)))
    return sorted(found, key=str)
