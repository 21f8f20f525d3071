"""The report's template, and what it needs to show users' text and tables."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .._checks import optional
from . import numbers
from .labels import Results

_RIGHT_TO_LEFT = (
    "[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\U00010800-\U00010fff\U0001e800-\U0001efff]"
)
_END_OF_RUN = re.compile(f"({_RIGHT_TO_LEFT})(?![ _'\"-]*{_RIGHT_TO_LEFT})")
_OVERRIDES = re.compile("[\u200f\u202a-\u202e\u2066-\u2069]")
_PLOTTED = ["point_estimate", "ci_lower", "ci_upper", "gap_lower", "gap_upper"]
_MOST_STEPS = 5


def _contained(value: Any) -> Any:
    """Keep a name that runs right to left from turning round the numbers that follow it."""
    is_markup = hasattr(value, "__html__")
    return value if is_markup else _END_OF_RUN.sub("\\1\u200e", _OVERRIDES.sub("", str(value)))


def _ticks(values: Any) -> np.ndarray:
    """Round numbers, of which the first and the last enclose the finite values."""
    finite = [own for own in np.array(values, float).ravel() if np.isfinite(own)] or [0.0]
    least = (np.ptp(finite) or abs(finite[0]) or 1) / _MOST_STEPS
    step = next(s for k in (1, 2, 5, 10) if (s := k * 10 ** np.floor(np.log10(least))) >= least)
    first = np.floor(min(finite) / step)
    return np.arange(first, max(np.ceil(max(finite) / step), first + 1) + 1) * step


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Each row's ``labels``, its ``text`` by column, and the ``values`` that a plot draws."""
    table = table.labelled() if isinstance(table, Results) else table
    parts = (
        table.index.to_frame().astype(object).to_numpy().tolist(),
        numbers.cells(table).to_dict("records"),
        table.reindex(columns=_PLOTTED).to_numpy(float).tolist(),
    )
    return [dict(labels=k, text=t, values=v) for k, t, v in zip(*parts, strict=True)]


def template() -> Any:
    jinja2 = optional("jinja2", "A report needs Jinja, of the plot extra")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        finalize=_contained,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(numbers=numbers, ticks=_ticks, rows=_rows, np=np)
    return environment.get_template("report.html")
