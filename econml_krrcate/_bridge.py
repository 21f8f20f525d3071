"""All that ``dowhy_integration`` needs beyond the public names.

It takes and gives labels, frames and numbers in y's units, never a part of the fitted model.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._inputs.dose import read_numbers
from ._inputs.label_order import warn_if_unlikely_baseline
from ._inputs.limits import MAX_ARMS
from ._inputs.propensity import chances_by_arm
from ._inputs.survey import Survey, as_numbers, kind_of
from ._inputs.tables import Table, as_frame
from ._inputs.treatment import Treatment
from ._instrument.estimator import KRRLate
from ._instrument.ratio import Ratio
from ._interface import reports
from ._interface.econml_private import whole_treatment
from ._interface.estimator import KRRCate
from ._model.fitting import average_over
from ._model.parameters import draw_seed, is_auto
from ._model.prediction import Query
from ._warnings import quietly, warn
from .kernels._base import check_positive

__all__ = [
    "MAX_ARMS",
    "Fitted",
    "FittedLate",
    "Ratio",
    "as_frame",
    "check_positive",
    "choose_arms",
    "draw_seed",
    "is_auto",
    "levels",
    "numbers",
    "propensity_by_label",
    "quietly",
    "read_numbers",
    "warn",
    "warn_of_baseline",
    "whole_treatment",
]


def levels(column: pd.Series) -> list[Hashable]:
    """A column's distinct values, in the order that the learner would give them."""
    return Survey.of(column, np.ones(len(column)), str(column.name), as_levels=True).levels


def numbers(column: pd.Series) -> np.ndarray | None:
    """A column of numbers, dates or durations, as the learner reads it; None if it holds labels."""
    kind = kind_of(column, str(column.name))
    return None if kind in ("text", "category") else as_numbers(column, kind)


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
    if table.propensity.shape[1] == 1:
        order = sorted(labels, key=lambda label: label != baseline)
    else:
        order = labels
    chances = np.full((len(table.kept), len(labels)), np.nan)
    chances[table.kept] = chances_by_arm(table.propensity, order)[:, list(map(order.index, labels))]
    return pd.DataFrame(chances, arguments["T"].index, pd.Index(labels, dtype=object))


@dataclass(frozen=True)
class Fitted:
    """Questions to a fitted learner. ``arm`` is a position in its ``categories_``.

    ``arguments`` are those that it was fitted with, and ``chosen`` is a mask of their rows.
    """

    learner: KRRCate

    @property
    def has_errors(self) -> bool:
        return self.learner._fit.model.contrasts[0].uncertainty is not None

    @property
    def classes(self) -> list[Hashable]:
        """A discrete outcome's two classes, the positive one last; else none."""
        return list(self.learner._fit.schema.outcome.classes)

    @property
    def arm_shares(self) -> np.ndarray:
        weights = self.learner._fit.schema.arm_weight
        return weights / weights.sum()

    def arm_of(self, label: Any, argument: str) -> int:
        return int(self.learner._fit.schema.treatment.codes(pd.Series([label]), argument)[0])

    def outcome_values(self, y: pd.Series) -> np.ndarray:
        """Outcomes on the effects' scale: a discrete one is 1 for the positive class, else 0."""
        outcome = self.learner._fit.schema.outcome
        return outcome.standardize(y) * outcome.scale + outcome.centre

    def limit(self, effect: float) -> float:
        """Keep a difference of probabilities within [-1, 1]."""
        return float(self.learner._fit.schema.outcome.limit(effect))

    def average(self, arm: int, name: str) -> tuple[float, float]:
        """The "ate", "att" or "atc", and its standard error or NaN. Warns for this arm alone."""
        fit = self.learner._fit
        self.learner._warn_once(reports.extrapolation_message(fit, arm, name))
        stderr = reports.average_stderrs(fit, name)[arm - 1] if self.has_errors else np.nan
        return float(reports.average_values(fit, name)[arm - 1]), float(stderr)

    def average_over(
        self, arm: int, arguments: dict[str, Any], chosen: np.ndarray
    ) -> tuple[float, float]:
        """The debiased average over the chosen rows, and its standard error."""
        return average_over(self.learner._fit, arm, arguments, chosen, self.learner.n_jobs)

    def warn_if_extrapolated(self, arm: int, arguments: dict[str, Any], chosen: np.ndarray) -> None:
        learner, labels = self.learner, self.learner.categories_
        rows = {key: None if arguments[key] is None else arguments[key][chosen] for key in "XW"}
        signs = learner._fit.schema.treatment.signs(labels[0], labels[arm], 1)
        learner._warn_if_extrapolated(Query.of(learner._fit, rows, learner.n_jobs), signs)


@dataclass(frozen=True)
class FittedLate:
    """Questions to a fitted KRRLate. Its effects are of one unit of the treatment."""

    learner: KRRLate

    @property
    def late(self) -> Ratio:
        self.learner._warn_once()
        return self.learner._fit.curve.late

    def late_over(self, arguments: dict[str, Any], chosen: np.ndarray) -> Ratio:
        """The LATE of the chosen rows, out of those in the arguments of ``fit``."""
        return self.learner.analyze(**arguments)._subset(chosen)

    def amounts(self, treatment: pd.Series) -> np.ndarray:
        """A number as it is, or 0 for the baseline and 1 for the other label."""
        return self.learner._fit.taken.amounts(treatment)

    def step(self, control: Any, treated: Any) -> float:
        """The units of treatment that lie between the two."""
        return float(self.learner._steps(control, treated, 1)[0])

    def limit(self, effect: Any) -> float:
        return float(self.learner._fit.limit(effect))
