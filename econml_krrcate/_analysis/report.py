"""The questions that a report asks of an analysis. ``templates/`` has its wording and layout."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._model.fitting import progress
from .._warnings import recording
from .account import OF_A_CHANCE
from .levels import levels_of
from .page import template

_EXPLORED_COLUMNS, _MOST_LEVELS = 2, 12  # leading columns that get groups, unless they have more


@dataclass(frozen=True)
class Origin:
    """An analysis's estimator, and the warnings so far: with the fit's, if that ``is_fresh``."""

    name: str = "an analysis"
    warnings: list[str] = field(default_factory=list)
    is_fresh: bool = False


@dataclass(frozen=True)
class Report:
    """A study on one page, which loads nothing and shows itself in a notebook.

    Get one from :meth:`Analysis.report`.

    Attributes
    ----------
    html : str
        The whole page.
    """

    html: str = field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page, in place of any file that is there.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        Path
            The file's absolute path.
        """
        (file := Path(path).expanduser().resolve()).write_text(self.html, "utf-8", "replace")
        return file

    def _repr_html_(self) -> str:
        return self.html.partition("<body>")[2].rpartition("</body>")[0]


def _groups(analysis: Any, by: Any) -> dict[str, Any]:
    """``tests`` has each effect's p-value that all groups are equal, unless they drew a warning."""
    with recording(doubts := list[str](), True):
        table, effects = analysis.average(by), len(analysis._data.arms)
    compares = len(table) > effects and not doubts
    tests = analysis.differences(by)["pvalue"].to_numpy().reshape(effects, -1) if compares else []
    return {"table": table, "tests": [own[-1] for own in tests], "doubts": doubts}


def _explored(analysis: Any) -> dict[Any, Any]:
    data = analysis._data
    return {
        name: analysis.average([name])
        for name in data.kind.leading_columns.index[:_EXPLORED_COLUMNS]
        if np.isscalar(name) and len(levels_of(data.column(name)).categories) <= _MOST_LEVELS
    }


def _obstacle(analysis: Any) -> str:
    """Why rows cannot be ranked out of fold, if they cannot: they are on Dask, or too few."""
    if not analysis._data.schema.covariates.n_x:
        return "The fit was given no columns for the effect to vary with."
    try:
        _ = analysis._held_out
    except (TypeError, ValueError) as error:
        return str(error)
    return ""


def report(analysis: Any, by: Any, cost: Any, higher_is_better: bool, title: Any) -> Report:
    page, data, found, said = template(), analysis._data, {}, []  # type: ignore[var-annotated]

    def judged(question: str, **options: Any) -> Any:
        """A table, or the reason against it."""
        ask = partial(getattr(analysis, question), higher_is_better=higher_is_better, **options)
        return data.words.refusals.get(question) or found["obstacle"] or ask()

    steps = {
        "average": analysis.average,
        "groups": lambda: None if by is None else _groups(analysis, by),
        "account": partial(data.kind.account, analysis),
        "explored": partial(_explored, analysis),
        "obstacle": partial(_obstacle, analysis),
        "ranking": partial(judged, "ranking"),
        "curves": partial(judged, "ranking_curves"),
        "policy": partial(judged, "policy", cost=cost),
    }
    with progress(data.params["verbose"], len(steps), "Report") as tick, recording(said, True):
        for name, step in steps.items():
            found[name] = step()
            tick(1)
    html = page.render(
        found,
        data=data,
        origin=analysis._origin,
        warnings=[*analysis._origin.warnings, *data.fit.model.doubts, *said],
        seen=analysis._leaks.seen,
        folds=analysis._folds,
        of_a_chance=OF_A_CHANCE,
        cost=cost,
        higher_is_better=higher_is_better,
        title=title,
        version=import_module("econml_krrcate").__version__,
    )
    return Report(html)
