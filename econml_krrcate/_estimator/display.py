"""EconML's printed results, which here say what was compared and keep users' text as text."""

from __future__ import annotations

import copy
import html
import re
from typing import Any

from econml.utilities import Summary

from .._inputs.schema import Schema
from .econml_private import BootstrapResults, NormalInferenceResults, PopulationSummaryResults

_LATEX_WORDS = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
}


def describe_positive_class(schema: Schema) -> list[str]:
    """A line for a discrete outcome, and none for another."""
    return [
        f"Effects are differences in the probability that {schema.outcome.name} is {positive!r}"
        for positive in schema.outcome.classes[1:]
    ]


def _as_latex(match: re.Match[str]) -> str:
    return rf"\text{_LATEX_WORDS[match[0]]}{{}}" if match[0] in _LATEX_WORDS else f"\\{match[0]}"


class TextSummary(Summary):
    """A summary whose names are never read as markup."""

    def as_html(self) -> str:
        safe = Summary()
        safe.tables = copy.deepcopy(self.tables)
        safe.extra_txt = self.extra_txt and html.escape(self.extra_txt, quote=False)
        for cell in (cell for table in safe.tables for row in table for cell in row):
            if isinstance(cell.data, str):
                cell.data = html.escape(cell.data, quote=False)
        # Notebooks typeset whatever stands between two dollar signs, unless it has these classes.
        return f'<div class="tex2jax_ignore mathjax_ignore">{safe.as_html()}</div>'

    def as_latex(self) -> str:
        # EconML would merge tables of different widths, which some statsmodels refuse.
        tables = [table.as_latex_tabular() for table in self.tables]  # they escape their own cells
        notes = re.sub(r"[\\~^<>{}$&#_%]", _as_latex, self.extra_txt or "")
        return "\n\n".join([*tables, notes.replace("\n", " \\newline\n ")])


class MeanResults(PopulationSummaryResults):
    notes: list[str]

    def summary(self, *args: Any, **kwargs: Any) -> TextSummary:
        plain, report = super().summary(*args, **kwargs), TextSummary()
        report.tables = plain.tables
        report.add_extra_txt([*filter(None, [plain.extra_txt]), *self.notes])
        return report

    def __str__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class _Noted:
    """Hands ``notes`` on to the summary of the mean."""

    def __init__(self, *args: Any, notes: list[str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.notes = notes

    def population_summary(self, *args: Any, **kwargs: Any) -> MeanResults:
        plain = super().population_summary(*args, **kwargs)  # type: ignore[misc]
        results = MeanResults.__new__(MeanResults)
        results.__dict__ = vars(plain) | {"notes": self.notes}
        return results


class NormalResults(_Noted, NormalInferenceResults):
    pass


class DrawnResults(_Noted, BootstrapResults):
    pass
