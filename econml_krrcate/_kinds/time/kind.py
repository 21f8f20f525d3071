"""A fitted study of censored times: hazards, and arms fitted to the outcome that they complete."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.account import Account
from ..._analysis.dataset import Dataset
from ..._analysis.scores import ScoreStore
from ..._analysis.words import Words
from ..._checks import is_auto
from ..._default.settings import Given
from ..._estimator.econml_private import read_inference
from ..._estimator.kind import Arguments
from ..._inputs.partitions import Partition, Partitions
from ..._inputs.schema import ROLES, Roles, Schema
from ..._inputs.tables import has_names
from ..._model import fitting, saving
from ..._model.model import Model, Move
from ..._model.parameters import check_parameters, draw_seed
from ..._model.prediction import read_table
from ..._model.procedure import fit_model
from ..._solver.rows import block_slices
from ..._solver.study import Study
from ..._warnings import quietly
from ..arms.kind import Arms
from .account import with_times
from .clock import Clock, with_event
from .curves import Curves
from .doubts import find_doubts
from .follow_up import settle_clock
from .hazards import Hazards, ImpliedEffect
from .search import learn_hazards

# The outcomes that are fitted are of our making, and the user's were checked as times.
_OF_MADE_OUTCOMES = {"discrete_outcome": False, "positive_class": None, "checks_outcome": False}


def _complete(
    hazards: Hazards, schema: Schema, named: tuple[bool, bool], part: Partition
) -> np.ndarray:
    (times, slots), arm = hazards.clock.read(part), schema.treatment.codes(part.table.t)
    with quietly():  # whoever reads the completed rows says so, if they have new levels
        rows, expand = read_table(schema.covariates, part.table, named), schema.covariates.expand
    return np.concatenate(
        [
            hazards.outcomes(expand(rows[k]), arm[k], times[k], slots[k])
            for k in block_slices(len(arm))
        ]
    )


def _completed(hazards: Hazards, schema: Schema, arguments: Arguments) -> Arguments:
    complete = partial(
        _complete, hazards, schema, (has_names(arguments["X"]), has_names(arguments["W"]))
    )
    return arguments | {"Y": Partitions.of(arguments, "event").by_row(complete)}


def _fit_effect(
    hazards: Hazards, labels: list[Any], study: Study, given: Given, with_errors: bool
) -> Model:
    """The two stages, with the effect that the hazards imply as one more of stage two's."""
    proposal = "implied by the hazards", partial(ImpliedEffect, hazards, scale=study.units[1])
    model = fit_model(replace(study, proposal=proposal), given, with_errors)
    return replace(model, doubts=[*model.doubts, *find_doubts(hazards, labels, study.sample)])


@dataclass(frozen=True)
class Time(Arms):
    """``fit`` is of the completed outcome. One that has errors has ``curves``."""

    hazards: Hazards
    curves: Curves | None = None

    @classmethod
    @fitting.on_the_same_rows()
    def learn(
        cls, arguments: Arguments, params: Arguments, inference: Any, roles: Roles = ROLES
    ) -> Time:
        """A refit brings the ``clock`` among its parameters."""
        arguments, params = with_event(arguments), params | _OF_MADE_OUTCOMES
        check_parameters(params)
        parts = Partitions.of(arguments, "event")
        clock = params.get("clock") or settle_clock(parts, params)
        params |= {
            "random_state": draw_seed(params["random_state"]),
            "truncation": clock.bound if is_auto(params["truncation"]) else params["truncation"],
        }
        packed = arguments | {"Y": parts.by_row(clock.pack)}
        with quietly():  # the second fit gives the same warnings
            first = fitting.fit(packed, params, False, 0, "", partial(learn_hazards, clock))
        hazards, schema = first.model, first.schema
        effect = partial(_fit_effect, hazards, schema.treatment.labels)
        fit = fitting.fit(
            _completed(hazards, schema, arguments), params, *read_inference(inference), effect
        )
        outcome = replace(fit.schema.outcome, name=clock.outcome)
        kind = cls(replace(fit, schema=replace(fit.schema, outcome=outcome)), hazards)
        if not fit.model.has_errors or "clock" in params:
            return kind
        with quietly():
            data = Dataset.read(kind, fit, params, packed)
        return replace(kind, curves=Curves.measure(hazards, data))

    def refit(self, arguments: Arguments, params: Arguments, for_averages: bool) -> Arms:
        return super().refit(arguments, params | {"clock": self.clock}, for_averages)

    @property
    def clock(self) -> Clock:
        return self.hazards.clock

    @cached_property
    def words(self) -> Words:
        words, outcome = Arms(self.fit).words, self.clock.outcome
        effects = [f"{own} on {outcome}" for own in words.effects]
        return replace(words, effects=effects, notes=[*words.notes, f"Effects are on {outcome}"])

    def _signed(self, signs: np.ndarray) -> Move:
        return Move(signs, bound=self.clock.bound)

    def outcomes(self, compact: np.ndarray, n_jobs: int | None) -> np.ndarray:
        return super().outcomes(compact, n_jobs).clip(0, self.clock.bound)

    def as_fitted(self, arguments: Arguments) -> Arguments:
        return _completed(self.hazards, self.fit.schema, with_event(arguments))

    def scores(self, arguments: Arguments, params: Arguments) -> tuple[Dataset, ScoreStore]:
        data, store = super().scores(self.as_fitted(arguments), params)
        given = with_event(arguments)
        ranks = (
            1.0 * pd.factorize(data.values(given[k], k).iloc[:, 0], sort=k == "Y")[0]
            for k in ("Y", "event")
        )
        return replace(data, given=given, made_from=tuple(ranks)), store

    def account(self, analysis: Any) -> Account:
        return with_times(super().account(analysis), self, analysis._data.given["Y"])

    def summary(self, alpha: float) -> tuple[dict[str, pd.DataFrame], list[str]]:
        tables, lines = super().summary(alpha)
        return tables | {"Follow-up": self.follow_up()}, lines

    def follow_up(self) -> pd.DataFrame:
        table = pd.DataFrame(
            self.hazards.counts,
            list(map(str, self.words.labels)),
            ["events", "other events", "lost", "reached the horizon"],
        )
        return table if table["other events"].any() else table.drop(columns="other events")


saving.register(
    time=Time, clock=Clock, hazards=Hazards, curves=Curves, implied_effect=ImpliedEffect
)
