"""Find the instrument and the adjustment set for DoWhy's ``iv.krrcate``."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.causal_identifier.auto_identifier import construct_iv_estimand
from dowhy.utils.api import parse_state

from econml_krrcate import KRRLate
from econml_krrcate._bridge import is_auto, numbers, study_of, warn

from ._caller import current_graph
from ._estimator import KrrcateEstimator
from ._graph import check_single_columns, why_no_fit
from ._instruments import Paths, instruments_of

_PLACEBO = "placebo"  # what DoWhy's refuter calls its treatment, and puts before the instrument


def _choose_instrument(named: list[str], found: list[str], by_dowhy: list[str]) -> str | None:
    names = named or [own for own in by_dowhy if own in found] or found
    if len(names) > 1:
        raise ValueError(
            f"iv.krrcate takes one instrument, since each moves other rows, but has "
            f"{sorted(names, key=str)}. Choose with method_params={{'iv_instrument_name': ...}}."
        )
    if not named and len(found) > 1:
        warn(
            f"The graph has the instruments {found}, and each moves other rows. This estimate uses "
            f"{names[0]!r}: choose with method_params={{'iv_instrument_name': ...}}."
        )
    return names[0] if names else None


def _backdoor_set(estimand: IdentifiedEstimand) -> list[str]:
    """DoWhy's own getter fails if there is none, once a refuter has added a cause."""
    return (estimand.backdoor_variables or {}).get(estimand.default_backdoor_id) or []


class KrrlateEstimator(KrrcateEstimator):
    """DoWhy's ``iv.krrcate``: the effect on those whom an instrument with two values moves.

    It adjusts for the outcome's observed causes that come before the instrument. With effect
    modifiers, X is those and W the rest. With none, X is all of them.

    Parameters
    ----------
    identified_estimand : IdentifiedEstimand
    iv_instrument_name : str, optional
        The instrument, if the graph has several.
    init_params, fit_params, **kwargs
        As for :class:`KrrcateEstimator`, but ``propensity`` is the chance of the offer.

    Attributes
    ----------
    estimator : KRRLate
    estimating_instrument_names : list of str
    """

    _learner_class, _chooses_learner = KRRLate, False
    _instrument: Any
    _offers: list[Any]  # the instrument's two values

    def __init__(
        self, identified_estimand: IdentifiedEstimand, iv_instrument_name: Any = None, **kwargs: Any
    ) -> None:
        # A copy, since DoWhy marks the one estimand with whichever method was used last.
        estimand, graph = copy.deepcopy(identified_estimand), current_graph(identified_estimand)
        estimand.no_directed_path = identified_estimand.no_directed_path
        estimand.identifier_method = estimand.identifier_method or "iv"
        self._check_estimand(estimand)
        inner = dict(kwargs.pop("init_params", None) or {})
        self.iv_instrument_name = inner.pop("iv_instrument_name", iv_instrument_name)
        self._paths = Paths.of(estimand, graph)
        found, named = instruments_of(estimand, graph), parse_state(self.iv_instrument_name)
        self._instrument = name = _choose_instrument(named, found, estimand.instrumental_variables)
        self.estimating_instrument_names = [] if name is None else [name]
        if self._paths and name is not None:
            self._given = self._paths.adjustment(name)
        else:
            self._given = [own for own in _backdoor_set(estimand) if own not in found]
        is_valid = name in found or bool(name and self._paths and self._paths.is_instrument(name))
        if is_valid and not estimand.no_directed_path:
            estimand.instrumental_variables = [name]
            roles = estimand.treatment_variable, estimand.outcome_variable, [name]
            estimand.estimands = (estimand.estimands or {}) | {"iv": construct_iv_estimand(*roles)}
        elif named and found:
            raise ValueError(
                f"iv_instrument_name is {name!r}, but the graph's instruments are {found}: name "
                "one of those, or correct the graph."
            )
        super().__init__(estimand, init_params=inner, **kwargs)

    def _check_estimand(self, estimand: IdentifiedEstimand) -> None:
        if estimand.identifier_method != "iv":
            raise ValueError(
                "KRRLate needs an instrument, but the estimand was last used for "
                f"{estimand.identifier_method!r}. Use method_name='iv.krrcate'; or before refuting "
                "its estimate, call estimand.set_identifier_method('iv')."
            )
        check_single_columns(estimand)

    def _why_no_fit(self) -> str | None:
        # A refuter's estimand is DoWhy's own, which may lack an instrument that the graph gave.
        return None if getattr(self, "_is_refit", False) else why_no_fit(self._target_estimand)

    def _adjustment_set(self) -> list[str]:
        estimand = self._target_estimand
        with_random_cause = (estimand.backdoor_variables or {}).get("iv") or []
        added = [name for name in with_random_cause if name not in _backdoor_set(estimand)]
        return [*self._given, *added]

    def _more_columns(self, data: pd.DataFrame) -> dict[str, Any]:
        permuted = f"{_PLACEBO}_{self._instrument}"
        is_placebo = self._is_refit and self._target_estimand.treatment_variable == [_PLACEBO]
        return {"Z": permuted if is_placebo and permuted in data else self._instrument}

    def _check_modifiers(self, modifiers: list[str]) -> None:
        if not (paths := self._paths):
            return
        if later := [name for name in modifiers if name in paths.later(self._instrument)]:
            warn(
                f"The graph says that the effect modifiers {later} come after the instrument "
                f"{self._instrument!r} or the treatment. Modifiers are adjusted for, so the "
                "estimate may be biased. Keep only modifiers that neither can change."
            )
        elif not paths.is_valid(self._instrument, [*self._given, *modifiers]):
            warn(
                f"The graph says that adjusting for the effect modifiers {modifiers} opens a path "
                f"from the instrument {self._instrument!r} to the outcome, which can bias the "
                "estimate. Drop them, or list their causes as modifiers too."
            )

    def _arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        arguments = super()._arguments(data)
        z = arguments["Z"]
        if self._origin and z.dtype.kind == "f" and not z.isna().any():
            low, high = sorted(self._offers)  # DoWhy's bootstrap refuter jitters a float
            arguments["Z"] = pd.Series(
                np.where(z > (low + high) / 2, high, low), z.index, name=z.name
            )
        return arguments

    def _propensity(self, data: pd.DataFrame, arguments: dict[str, Any]) -> Any:
        """The chances belong to the instrument, so only a placebo leaves them behind."""
        return arguments["propensity"] if self._columns["Z"] == self._instrument else None

    @property
    def _is_number(self) -> bool:
        """Whether the treatment is an amount, so that any two values can be compared."""
        column = self._read(self._fitted_data)[self._columns["T"]]
        is_numeric = numbers(column) is not None and is_auto(self._template.categories)
        return is_numeric and set(self._labels) != {0, 1}

    def _fit_learner(self) -> None:
        super()._fit_learner()
        if not self._is_refit:
            self._offers = self.estimator.intention_.categories_

    def construct_symbolic_estimator(self, estimand: IdentifiedEstimand) -> str:
        """Describe what was estimated, and for whom."""
        first, rest = super().construct_symbolic_estimator(estimand).split("\n", 1)
        strength = study_of(self.estimator).average(1, "ate").strength
        moved = f"For those whom {self._columns['Z']} moves, with a first-stage F of {strength:.4g}"
        return "\n".join([first, moved, rest])


KrrcateEstimator._by_instrument = KrrlateEstimator
