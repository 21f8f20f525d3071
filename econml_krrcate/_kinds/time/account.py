"""What a report says of a study of censored times, beyond what it says of any arms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._analysis.account import OF_A_CHANCE, Account, Exhibit
from ..._analysis.labels import Results, arm_texts
from ..._analysis.numbers import percent
from .clock import LOST


def with_times(account: Account, kind: Any, Y: Any) -> Account:
    clock, counts = kind.clock, kind.hazards.counts
    curves = kind.curves.table(clock, kind.words.labels, clock.times(None), 0.05)
    shown = Exhibit(
        f"The chance of being without {clock.event}, had all rows been given each treatment. "
        "Each time is estimated apart, so a curve may rise a little by chance.",
        Results.of(curves.loc[kind.words.labels], {"curve": arm_texts(kind.fit.schema)}),
        f"chance of being without {clock.event}",
        is_curve=not clock.are_durations,
        null=None,
    )
    lost = Exhibit(
        f"Of all rows, {percent(counts[:, LOST].sum() / counts.sum())} were lost before the "
        "horizon, and like rows stand in for them. Ask whether they left for reasons that foretell "
        "the event: the more were lost, and the more the treatments differ in that, the more it "
        "matters.",
        kind.follow_up().set_axis(list(arm_texts(kind.fit.schema).values())),
    )
    name = getattr(Y, "name", None) or "the recorded times"
    of_time = (
        "in seconds, of which a day has 86,400"
        if clock.are_durations
        else f"in the units of {name}, as is the horizon"
    )
    return replace(
        account,
        units=of_time if clock.target == "time" else OF_A_CHANCE,
        assumption=f"{account.assumption} Rows that were lost before the horizon are like those "
        "that stayed, given the treatment and the recorded columns.",
        weakness=f"{account.weakness} The data cannot show why rows were lost.",
        alarms=account.alarms + [own for own in kind.fit.model.doubts if "the horizon" in own],
        answer=[*account.answer, shown],
        fragility=[lost, *account.fragility],
    )
