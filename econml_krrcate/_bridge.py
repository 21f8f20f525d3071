"""All that ``dowhy_integration`` needs beyond the public names.

It asks a fitted learner only what ``_estimator/kind.py`` has every kind of study answer.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ._checks import check_positive, is_auto, is_listed, require
from ._default.search.gaussian import cluster_correlation
from ._estimator.econml_private import whole_treatment
from ._estimator.kind import Kind
from ._inference.ratio import Ratio
from ._inputs.dose import read_numbers
from ._inputs.label_order import warn_if_unlikely_baseline
from ._inputs.limits import MAX_ARMS
from ._inputs.outcome import Outcome
from ._inputs.propensity import chances_by_arm
from ._inputs.survey import Survey, numbers
from ._inputs.tables import Table, as_frame
from ._inputs.treatment import Treatment
from ._model.parameters import draw_seed
from ._model.prediction import read_rows
from ._warnings import recording, warn

__all__ = [
    "MAX_ARMS",
    "Ratio",
    "as_frame",
    "check_positive",
    "choose_arms",
    "cluster_correlation",
    "draw_seed",
    "is_auto",
    "is_listed",
    "levels",
    "numbers",
    "outcome_of",
    "propensity_by_label",
    "read_numbers",
    "read_rows",
    "recording",
    "require",
    "study_of",
    "warn",
    "warn_of_baseline",
    "whole_treatment",
    "with_warnings",
]


def levels(column: pd.Series) -> list[Hashable]:
    """A column's distinct values, in the order that the learner would give them."""
    return Survey.of(column, np.ones(len(column)), str(column.name), as_levels=True).levels


def choose_arms(labels: list[Hashable], control: Any, treated: Any) -> tuple[Hashable, Hashable]:
    """The labels that DoWhy's two values mean. It passes 0 and 1 if the user names none."""
    codes = Treatment("T", labels).arms(control, treated, ("control_value", "treatment_value"))
    return labels[codes[0][0]], labels[codes[1][0]]


def warn_of_baseline(column: pd.Series, labels: list[Hashable], cure: str) -> None:
    """Warn if the first of a treatment's labels is the baseline only because it sorts first."""
    warn_if_unlikely_baseline(labels, cure, getattr(column.dtype, "ordered", False))


def propensity_by_label(
    arguments: dict[str, Any], labels: list[Hashable], baseline: Hashable
) -> pd.DataFrame:
    """The propensity in the arguments of ``fit``, as a column for each label.

    Several unnamed columns are in the labels' order, and a single one is read against
    ``baseline``. Rows of zero weight get NaN.
    """
    table = Table.of(arguments)
    order = sorted(labels, key=lambda label: table.propensity.shape[1] == 1 and label != baseline)
    chances = np.full((len(table.kept), len(labels)), np.nan)
    chances[table.kept] = chances_by_arm(table.propensity, order)[:, list(map(order.index, labels))]
    return pd.DataFrame(chances, arguments["T"].index, pd.Index(labels, dtype=object))


def study_of(learner: Any) -> Kind:
    return learner._kind


def outcome_of(learner: Any) -> Outcome:
    """How the learner reads Y."""
    return study_of(learner).fit.schema.outcome


def with_warnings(analysis: Any, messages: list[str]) -> Any:
    """Have the analysis's report list these too."""
    analysis._origin.warnings[:0] = messages
    return analysis
