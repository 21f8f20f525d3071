"""What a report says of a study of a dose."""

from __future__ import annotations

from typing import Any

from ..._analysis.account import Account, Exhibit, hidden_cause
from ..._analysis.labels import outcome_text
from ..._analysis.numbers import number, percent, pvalue
from .reach import QUIET_POPULATION

_LEVEL = 0.05


def account(analysis: Any, is_determined: bool) -> Account:
    fit, curve = analysis._data.fit, analysis.dose_response()
    model, dose, outcome = fit.model, fit.schema.treatment, outcome_text(fit.schema)
    explained, lacking = percent(max(1 - model.unexplained_share, 0)), curve["extrapolated"].mean()
    bends = model.linearity_pvalue < _LEVEL
    alarms = {
        f"Poor overlap: the other columns all but fix {dose.name}, as they explain {explained} of "
        "its variance. Like rows got much the same dose, so its effect can hardly be told from "
        "theirs.": is_determined,
        f"Poor overlap: at a typical dose, {percent(lacking)} of the rows have no like rows that "
        "got it. The slope tells of small changes from the doses given, and the curve is an "
        "extrapolation.": lacking > QUIET_POPULATION and not is_determined,
    }
    return Account(
        [f"one more unit of {dose.name}"],
        outcome,
        "the rows, at about the doses that they got",
        "No hidden confounding: among rows that are alike in the recorded columns, how much "
        f"{dose.name} each got is as good as random.",
        f"Something that was not recorded may drive both {dose.name} and the outcome. The data "
        "cannot rule that out."
        + " Also, the response is not a line, so one slope does not hold at every dose."
        * bends,
        [text for text, holds in alarms.items() if holds],
        [
            Exhibit(
                f"The fit compared like rows that got different doses, among "
                f"{fit.schema.arm_count.sum():,} rows. {dose.name} runs from {number(dose.low)} to "
                f"{number(dose.high)}. The other columns explain {explained} of its variance, and "
                "the answer rests on the rest."
            )
        ],
        hidden_cause(analysis),
        [
            Exhibit(
                "The outcome to expect if every row got the same dose. There is "
                f"{'' if bends else 'no clear '}evidence that the response bends "
                f"({pvalue(model.linearity_pvalue, 'p')}). A row is extrapolated if none like it "
                "got such a dose.",
                curve.drop(columns="pvalue"),
                f"mean of {outcome}",
                is_curve=True,
                null=None,
            )
        ],
    )
