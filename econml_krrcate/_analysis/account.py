"""What a kind of study tells the report, in words for a reader who knows no causal inference."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .numbers import percent

OF_A_CHANCE = "changes in a chance, so 0.01 is one percentage point"


@dataclass(frozen=True)
class Exhibit:
    """A paragraph of plain text, and perhaps a table.

    If ``measure`` says what the table's ``point_estimate``, ``ci_lower`` and ``ci_upper`` are, they
    are plotted: as whiskers, or if ``is_curve``, along the index's last level, which is a number,
    with a curve for each value of any level before it. The plot has a rule at ``null``.
    """

    text: str
    table: pd.DataFrame | None = None
    measure: str = ""
    is_curve: bool = False
    null: float | None = 0.0


@dataclass(frozen=True)
class Account:
    """The answer is ``analysis.average()``, as "<cause> raises <outcome> for <whom>".

    ``causes`` has a phrase for each effect. ``units`` follows "Effects are", if they are not the
    outcome's. The rest are whole sentences. ``assumption`` is what the answer rests on, and
    ``weakness`` the main doubt even when every check passes. ``alarms`` are the checks that failed,
    worst first: they stand above the answer. The exhibits go in the sections on the answer, on who
    was compared, and on fragility.
    """

    causes: list[str]
    outcome: str
    whom: str
    assumption: str
    weakness: str
    alarms: list[str]
    compared: list[Exhibit]
    fragility: list[Exhibit]
    answer: list[Exhibit] = field(default_factory=list)
    units: str = ""


def hidden_cause(analysis: Any) -> list[Exhibit]:
    """For each effect, how strong a cause that no column records must be to explain it away."""
    rows = analysis.sensitivity().itertuples()
    return [
        Exhibit(
            f"To explain away the effect of {effect}, a hidden cause would have to account for "
            f"about {percent(row.robustness_value)} of what the columns leave unexplained, in "
            "both the treatment and the outcome. "
            + (
                f"At {percent(row.robustness_value_ci)}, the interval would reach zero. "
                if row.robustness_value_ci
                else "The interval holds zero even with no such cause. "
            )
            + "Ask whether anything that was not recorded could be that strong."
        )
        for effect, row in zip(analysis._data.words.effects, rows, strict=True)
    ]
