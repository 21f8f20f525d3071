"""What a report says of a study of arms."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._analysis.account import Account, Exhibit, hidden_cause
from ..._analysis.labels import arm_texts, outcome_text
from ..._analysis.numbers import estimate, number, percent
from ..._inference.overlap import EXTRAPOLATION_LIMIT
from ..._model.fitting import Fit
from .overlap import overlap

_MOST_COLUMNS = 8
_RANDOM = (
    "The treatment was given at random, with the chances that were stated.",
    "Little can bias an experiment, unless the draw was not followed or rows were lost after it. "
    "The answer may not carry over to rows unlike these.",
)
_OBSERVED = (
    "No hidden confounding: among rows that are alike in the recorded columns, who got which "
    "treatment is as good as random.",
    "Something that was not recorded may drive both the treatment and the outcome. The data "
    "cannot rule that out.",
)


def balance(fit: Fit, average: str = "ate") -> list[Exhibit]:
    """For each arm, the columns in which it differs most from the baseline."""
    table, (baseline, *others) = overlap(fit).balance, arm_texts(fit.schema).values()
    tables = [table.loc[own] for own in fit.schema.treatment.labels[1:] if len(others) > 1]
    return [
        Exhibit(
            f"How far the rows of “{arm}” lie from those of “{baseline}”, in standard deviations, "
            "in the columns where they differ most. Within 0.1 of zero counts as alike.",
            own.sort_values("before", key=abs, ascending=False)[["before", average]]
            .set_axis(["before adjusting", "after"], axis=1)
            .head(_MOST_COLUMNS)
            .map(number, decimals=2),
        )
        for arm, own in zip(others, tables or [table], strict=True)
        if len(own)
    ]


def counts(fit: Fit) -> str:
    pairs = zip(arm_texts(fit.schema).values(), fit.schema.arm_count, strict=True)
    return " and ".join(f"{count:,} rows of “{label}”" for label, count in pairs)


def account(analysis: Any) -> Account:
    fit = analysis._data.fit
    baseline, *others = arm_texts(fit.schema).values()
    found = {target: analysis.average(target=target) for target in ("ate", "att", "atc")}
    alarms, tables = [], []
    for k, arm in enumerate(others):
        whom = "all rows", f"the rows of “{arm}”", f"the rows of “{baseline}”"
        tables.append(table := pd.concat([own.iloc[[k]] for own in found.values()]).set_axis(whom))
        sound = table[table["extrapolated"] <= EXTRAPOLATION_LIMIT]
        alarms += [
            f"Poor overlap: {percent(table['extrapolated'].iloc[0])} of the rows have no like "
            f"rows to be compared with, for “{arm}” against “{baseline}”. So the average over all "
            "rows is an extrapolation, and should not be relied on."
            + "".join(
                f" For {name} alone, the effect can be told: it is {estimate(row)}."
                for name, row in sound.iterrows()
            )
        ] * (whom[0] not in sound.index)
    return Account(
        [f"“{arm}”, as against “{baseline}”," for arm in others],
        outcome_text(fit.schema),
        "all the rows",
        *(_OBSERVED if analysis._data.given.get("propensity") is None else _RANDOM),
        alarms,
        [Exhibit(f"The fit compared {counts(fit)}."), *balance(fit)],
        hidden_cause(analysis),
        [
            Exhibit(
                f"The average effect of “{arm}”, for everyone and for each side of the comparison."
                + " A row is extrapolated if the other side has none like it."
                * bool(table["extrapolated"].any()),
                table,
                f"effect on {outcome_text(fit.schema)}",
            )
            for arm, table in zip(others, tables, strict=True)
        ],
    )
