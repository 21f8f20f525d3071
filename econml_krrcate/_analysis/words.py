"""What a kind of study calls things, for messages, tables and plots."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

TARGETS = ("ate", "att", "atc", "overlap")


@dataclass(frozen=True)
class Words:
    """Lists have an entry for each effect: there is one, or one for each arm but the baseline.

    ``treatment`` is its column's name, and ``labels`` its values, baseline first, if it has any.
    ``effects`` follow "effect of" in a plot, as "coached" does, and ``comparisons`` follow it in
    a message. ``notes`` are lines that fix their sign and their units.
    ``average`` labels the overall average, and ``rows`` says whom it is over. ``cause`` is what
    groups must have been known before. ``targets`` maps those that a user may name to the arms'
    own. ``refusals`` gives the reason against each question or option that makes no sense.
    """

    treatment: Hashable
    labels: list[Hashable]
    effects: list[str]
    comparisons: list[str]
    notes: list[str]
    average: str = "ate"
    rows: str = "the rows"
    cause: str = "treatment"
    targets: Mapping[str, str] = field(default_factory=lambda: {own: own for own in TARGETS})
    refusals: Mapping[str, str] = field(default_factory=dict)

    def allow(self, question: str) -> None:
        if reason := self.refusals.get(question):
            raise ValueError(reason)

    def target(self, name: str) -> str:
        if name not in self.targets:
            self.allow("target")
        return self.targets[name]
