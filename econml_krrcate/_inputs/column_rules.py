"""The rules that a column must meet, with messages that show the cell at fault and its cure."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import pandas as pd

from .._warnings import warn
from .limits import MAX_LEVELS
from .spelling import MERGE_SPELLINGS, is_date, is_number, near_duplicates
from .survey import Survey

IMPUTE = "Fill or drop those rows, or set allow_missing=True to impute them."
_FEW_LEVELS = 10
# A comma that cannot mark thousands, or points that can only mark them.
_DECIMAL_COMMA = re.compile(r",(\d{1,2}|\d{4,})\D*$|\.\d+[.,]|\b0,")


def refuse_faults(label: str, survey: Survey, cure: str, allow_missing: bool = False) -> None:
    if survey.infinite:
        raise ValueError(
            f"{label} has {survey.infinite} infinite values, first in row {survey.first_infinite}. "
            "Replace or drop them."
        )
    if survey.missing and not allow_missing:
        raise ValueError(
            f"{label} has {survey.missing} missing values (NaN), first in row "
            f"{survey.first_missing}. {cure}"
        )


def _reading_step(formatted: list[str]) -> str:
    """How to rid numbers of what ``pd.to_numeric`` cannot read."""
    commas = [text for text in formatted if "," in text]
    is_decimal = any(_DECIMAL_COMMA.search(text) for text in formatted)
    signed = ".str.replace('(', '-')" * any("(" in text for text in formatted)
    signed += ".str.replace('\u2212', '-')" * any("\u2212" in text for text in formatted)
    if is_decimal:
        return rf"{signed}.str.replace(r'[^\d,eE+-]', '', regex=True).str.replace(',', '.')"
    doubt = " (if a comma marks thousands)" * bool(commas)
    return rf"{signed}.str.replace(r'[^\d.eE+-]', '', regex=True){doubt}"


def numbers_as_text(survey: Survey) -> str | None:
    """If most levels are numbers written as text, say so, and how to read them."""
    numbers = [str(level) for level in survey.levels if is_number(level)]
    if len(numbers) <= len(survey.levels) / 2:
        return None
    unread = pd.to_numeric(pd.Series(numbers, dtype=object), errors="coerce").isna()
    formatted = [text for text, failed in zip(numbers, unread, strict=True) if failed]
    found = f"numbers stored as text, such as {(formatted or numbers)[:3]}"
    cure = "Convert it with pd.to_numeric"
    if formatted:
        cure = f"Clean it with .astype('string'){_reading_step(formatted)}, then use pd.to_numeric"
    if survey.odd_cells:
        cells = ", ".join(f"{cell!r} in row {row}" for cell, row in survey.odd_cells.items())
        found += f", and cells that are not numbers: {cells}"
        cure += "(..., errors='coerce'), which makes such cells missing unless you correct them"
    return f"{found}. {cure}"


def _dates_as_text(label: str, levels: Sequence[Hashable], is_identifier: bool) -> None:
    dates, odd = (
        [own for own in levels if is_date(own, True) == wanted] for wanted in (True, False)
    )
    if len(dates) <= max(len(odd), _FEW_LEVELS):
        return
    message = f"{label} holds dates stored as text, such as {dates[0]!r}"
    cure = "Use pd.to_datetime, with a format= that says whether the day or the month comes first"
    if odd:
        message += f", and cells that are not dates: {odd[:3]}"
        cure += ", and errors='coerce'"
    message += f". {cure}."
    if is_identifier or all(map(is_date, levels)):
        raise ValueError(message)
    warn(f"{message} Its {len(levels)} values are taken as unordered categories.")


def check_levels(survey: Survey, label: str) -> None:
    levels, rows = survey.levels, survey.counts.total()
    is_identifier = len(levels) > max(rows / 2, _FEW_LEVELS)
    if survey.kind == "text" and (found := numbers_as_text(survey)):
        as_codes = "" if is_identifier else " If they are codes, use .astype('category')."
        if len(levels) > _FEW_LEVELS:
            raise ValueError(f"{label} holds {found}.{as_codes}")
        warn(
            f"{label} holds {found}.{as_codes} "
            f"Its {len(levels)} values are taken as unordered categories."
        )
    if survey.kind == "text":
        _dates_as_text(label, levels, is_identifier or len(levels) > MAX_LEVELS)
    as_scale = " If it is a scale, use its .cat.codes, where -1 means missing." * bool(survey.order)
    if is_identifier:
        raise ValueError(
            f"{label} looks like an identifier: it has {len(levels):,} levels in {rows:,} rows, "
            f"such as {levels[0]!r}. Drop it, or pass it as groups= if it names clusters.{as_scale}"
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"{label} has over {MAX_LEVELS:,} levels, which is the limit. Merge rare levels, or "
            f"pass it as groups= if it is an identifier of clusters.{as_scale}"
        )
    if same := near_duplicates(levels):
        warn(
            f"{label} has levels that differ only by case or spaces, such as {same}. They are "
            f"kept apart; if they mean the same, merge them with {MERGE_SPELLINGS}."
        )
