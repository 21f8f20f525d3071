"""From tables to encoded rows: survey every partition, settle one schema, and apply it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._solver.rows import Rows, signature, uniform_hash
from .column import describe_column
from .covariates import Covariates
from .outcome import Outcome
from .propensity import chances_by_arm
from .splits import Clusters, assign_splits, cluster_strata, find_twins, is_repeat
from .survey import Survey, factorize
from .tables import Table
from .treatment import Treatment

# What messages call the columns that are fitted as Y and as T. Each ends in the user's argument.
Roles = tuple[str, str]
ROLES = ("outcome Y", "treatment T")


@dataclass(frozen=True)
class TableSurvey:
    """``surveys`` is keyed by (argument, name); ``copies`` are equal columns, as (W, X).

    With groups, ``members`` lists each pair of a "group" and an "arm", as they first appear.
    ``reader`` is the class that takes T: as arms, or as a number.
    """

    surveys: dict[tuple[str, Hashable], Survey]
    copies: set[tuple[int, int]] | None
    members: pd.DataFrame | None
    reader: type[Treatment]

    @classmethod
    def of(
        cls, table: Table, discrete_outcome: bool, reader: type[Treatment] = Treatment
    ) -> TableSurvey:
        survey = partial(Survey.of, weight=table.weight, names=table.row_names)
        surveys = {
            ("Y", table.y.name): survey(table.y, label="Y", as_levels=discrete_outcome),
            ("T", table.t.name): survey(table.t, label="T", as_levels=reader.has_arms),
        }
        surveys |= {
            (argument, name): survey(
                series, label=f"{argument} column {name!r}", groups=table.groups
            )
            for argument, frame in (("X", table.x), ("W", table.w))
            for name, series in frame.items()
        }
        members = None
        if table.groups is not None:
            arms = table.t.array if reader.has_arms else 0
            members = pd.DataFrame({"group": table.groups.array, "arm": arms}).drop_duplicates()
        return cls(surveys, _copies(table, surveys) if len(table.y) else None, members, reader)

    def merge(self, other: TableSurvey) -> TableSurvey:
        if list(self.surveys) != list(other.surveys):
            raise ValueError("The partitions differ in their columns: give each the same ones.")
        known = [copies for copies in (self.copies, other.copies) if copies is not None]
        held = [own for own in (self.members, other.members) if own is not None and len(own)]
        return TableSurvey(
            {
                key: own.merge(other.surveys[key], f"{key[0]} column {key[1]!r}")
                for key, own in self.surveys.items()
            },
            set.intersection(*known) if known else None,
            pd.concat(held).drop_duplicates() if held else self.members,
            self.reader,
        )

    def of_argument(self, argument: str) -> list[tuple[Hashable, Survey]]:
        return [(name, survey) for (own, name), survey in self.surveys.items() if own == argument]


def _copies(table: Table, surveys: dict[tuple[str, Hashable], Survey]) -> set[tuple[int, int]]:
    def signature(survey: Survey) -> Hashable:
        return survey.low, survey.high, survey.mean, frozenset(survey.counts.items())

    in_x: dict[Hashable, list[int]] = {}
    for j, name in enumerate(table.x):
        in_x.setdefault(signature(surveys["X", name]), []).append(j)

    def are_equal(series: pd.Series, j: int) -> bool:
        (codes, values), (x_codes, x_values) = factorize(series), factorize(table.x.iloc[:, j])
        return values == x_values and bool((codes == x_codes).all())

    return {
        (k, j)
        for k, (name, series) in enumerate(table.w.items())
        for j in in_x.get(signature(surveys["W", name]), [])
        if are_equal(series, j)
    }


@dataclass(frozen=True)
class Schema:
    """``copies`` maps the position of each W column that repeats an X column to that column's.

    ``fingerprint`` is that of the training rows, from format 3 on.
    """

    outcome: Outcome
    treatment: Treatment
    covariates: Covariates
    copies: dict[int, int]
    arm_count: np.ndarray
    arm_weight: np.ndarray
    mean_weight: float
    n_clusters: int
    fingerprint: np.ndarray | None = None
    roles: Roles = ROLES

    @classmethod
    def settle(
        cls,
        survey: TableSurvey,
        named: dict[str, bool],
        y_is_column: bool,
        params: dict[str, Any],
        roles: Roles,
    ) -> Schema:
        ((y_name, y),), ((t_name, t),) = survey.of_argument("Y"), survey.of_argument("T")
        if not t.rows:
            raise ValueError(
                "There are no rows to fit: the inputs are empty, or every sample_weight is zero."
            )
        standardize, allow_missing = params["standardize"], params["allow_missing"]
        treatment = survey.reader.describe(t_name, t, params["categories"], roles[1])
        outcome = Outcome.describe(
            y_name,
            y_is_column,
            y,
            params["discrete_outcome"],
            standardize,
            params["positive_class"],
            roles[0],
        )
        (counts, weights), n_clusters = treatment.sizes(t), 0
        if survey.members is not None and survey.members["group"].nunique() < counts.sum():
            n_clusters = survey.members["group"].nunique()
            treatment.check_clusters(np.bincount(treatment.codes(survey.members["arm"])))
        copies = dict(sorted(survey.copies or (), reverse=True))
        learned = sum(isinstance(params[k], str) for k in ("nuisance_kernel", "contrast_kernels"))
        described = [
            describe_column(name, argument, position, own, allow_missing, learned, n_clusters)
            for argument in "XW"
            for position, (name, own) in enumerate(survey.of_argument(argument))
            if argument == "X" or position not in copies
        ]
        moments = np.array([row for _, rows in described for row in rows]).reshape(-1, 4)
        given = {argument: [name for name, _ in survey.of_argument(argument)] for argument in "XW"}
        covariates = Covariates(
            [column for column, _ in described], moments, given, named, standardize, allow_missing
        )
        mean_weight = float(weights.sum() / counts.sum())
        return cls(
            outcome,
            treatment,
            covariates,
            copies,
            counts,
            weights / mean_weight,
            mean_weight,
            n_clusters or int(counts.sum()),
            roles=roles,
        )

    def split_clusters(self, survey: TableSurvey, seed: int) -> Clusters | None:
        """Number and split all partitions' clusters, as :meth:`encode` does a whole table's."""
        if survey.members is None:
            return None
        number, labels = pd.factorize(survey.members["group"])
        strata = cluster_strata(self.treatment.codes(survey.members["arm"]), number, self.arm_count)
        labels = pd.Index(np.asarray(labels))
        labels.get_indexer(labels[:1])  # builds the hash table, which threads must not race to do
        return Clusters(labels, assign_splits(strata, 0 * self.arm_count, seed))

    def encode(
        self,
        table: Table,
        earlier: np.ndarray,
        seed: int,
        whole: bool = False,
        clusters: Clusters | None = None,
    ) -> Rows:
        """``earlier`` counts each arm's rows in earlier partitions; ``whole``: there are no others.

        A partition of a table with groups needs the ``clusters`` of all partitions.
        """
        z = self.covariates.compact({"X": table.x, "W": table.w})
        y, arm = self.outcome.standardize(table.y), self.treatment.codes(table.t)
        group = unit = np.arange(len(y))
        repeat = np.zeros(len(y), bool)
        dose = self.treatment.amounts(table.t)
        if whole:
            unit = find_twins(
                signature(y, dose), arm, lambda a, b: self.covariates.distances(z[a], z[b])
            )
            repeat = is_repeat(unit)
        if table.groups is not None:
            unit, labels = pd.factorize(table.groups)
            group = unit
        if clusters:
            group = clusters.labels.get_indexer(np.asarray(labels))[unit]
            split = clusters.splits[group]
        else:
            group = earlier.sum() + group
            split = assign_splits(cluster_strata(arm, unit, self.arm_count), earlier, seed)[unit]
        priority = uniform_hash(earlier.sum() + np.arange(len(y)), seed)
        weight = table.weight / self.mean_weight
        target = np.ones(len(y), bool)
        propensity = chances_by_arm(table.propensity, self.treatment.labels)
        return Rows(z, y, arm, weight, group, split, priority, repeat, target, propensity, dose)

    def refuse_leaks(self, sample: Rows) -> None:
        """Refuse a covariate that is the outcome or the treatment in other units or labels."""
        centred = sample.z - sample.z.mean(axis=0)
        norms = np.linalg.norm(centred, axis=0)
        of_t = [
            sample.arm,
            *(sample.arm == arm for arm in range(len(self.arm_count))),
            *sample.dose.T,
        ]
        if (labels := self.treatment.labels) and all(isinstance(k, int | float) for k in labels):
            of_t.append(np.array(labels, float)[sample.arm])
        for role, values in [(self.roles[0], sample.y), *((self.roles[1], own) for own in of_t)]:
            target = values - values.mean()
            if np.ptp(target) == 0:
                continue
            leaks = (np.abs(target @ centred) > (1 - 1e-10) * norms * np.linalg.norm(target)) & (
                np.ptp(sample.z, axis=0) > 0
            )
            leaks[list(self.covariates.ranks)] = False  # their levels are checked, as labels
            for j in self.covariates.coded:
                leaks[j] = _is_one_level(sample.z[:, j].astype(int), target)
            for column, span in zip(self.covariates.columns, self.covariates.spans, strict=True):
                if leaks[span].any():
                    raise ValueError(
                        f"{column.label} is a copy of the {role}, so no effect can be told from "
                        "it. Drop it."
                    )


def _is_one_level(codes: np.ndarray, centred: np.ndarray) -> bool:
    """Whether the indicator of some level is perfectly correlated with a centred column."""
    counts, sums = np.bincount(codes), np.bincount(codes, centred)
    squares = counts * (1 - counts / len(codes))
    return bool(((sums**2 > (1 - 1e-10) * squares * (centred @ centred)) & (squares > 0)).any())
