"""What a report says of a study of an offer."""

from __future__ import annotations

from typing import Any

from ..._analysis.account import Account, Exhibit
from ..._analysis.labels import outcome_text
from ..._analysis.numbers import number, percent
from ..._inference.overlap import EXTRAPOLATION_LIMIT
from ..._inference.ratio import WEAK_F
from ..arms.account import balance, counts
from .doubts import OPPOSED


def account(analysis: Any) -> Account:
    kind, row = analysis._data.kind, analysis.average().iloc[0]
    offer, name, labels = kind.fit.schema.treatment.name, kind.taken.name, kind.taken.labels
    strength = f"first-stage F = {number(row.strength)}, where {WEAK_F:.0f} or more is wanted"
    alarms = {
        f"The instrument is weak: {offer} hardly changes {name} ({strength}). The estimate can be "
        "far off, and only its interval can be trusted.": not row.strength >= WEAK_F,
        f"The instrument, {offer}, moves some rows towards {name} and others away from it. So the "
        "answer is no group's average effect.": any(OPPOSED in own for own in kind.warnings),
        f"Poor overlap: {percent(row.extrapolated)} of the rows have no like rows with the other "
        f"value of {offer}. So the answer is an extrapolation, and should not be relied "
        "on.": row.extrapolated > EXTRAPOLATION_LIMIT,
    }
    return Account(
        [f"{name} = {labels[1]}, as against {labels[0]}," if labels else f"one unit of {name}"],
        outcome_text(kind.fit.schema),
        f"the rows whose {name} is changed by {offer}",
        f"The instrument, {offer}, is as good as random among like rows, changes the outcome only "
        f"through {name}, and moves no one the opposite way.",
        f"The data cannot show that {offer} has no other path to the outcome. The answer need not "
        "hold for rows that it does not move.",
        [text for text, holds in alarms.items() if holds],
        [
            Exhibit(
                f"Rows were compared by the instrument, {offer}, and not by {name} itself: "
                f"{counts(kind.fit)}. The gap in their outcomes is divided by that in {name}."
            ),
            *balance(kind.fit),
        ],
        [
            Exhibit(
                "The instrument changes "
                + (f"the chance of {name} = {labels[1]}" if labels else f"{name}")
                + f" by {number(row.uptake)} on average ({strength}). The interval holds at any "
                f"strength. If {offer} also changed the outcome directly, by 1, that would "
                f"bias the answer by {number(1 / row.uptake if row.uptake else float('inf'))}."
            )
        ],
    )
