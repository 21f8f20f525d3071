"""Changes of dose at new rows, with their errors, in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._analysis.results import inference_table
from .._inference.bands import Loadings, Spread, measure_spread
from .._inference.uncertainty import covariance_root
from .._inputs.dose import Dose
from .._inputs.schema import Schema
from .._inputs.stand_ins import find_stand_ins
from .._solver.rows import block_slices
from .._solver.threads import use_threads
from .._warnings import OverlapWarning, warn
from .model import Change, DoseModel
from .reach import NEAR, QUIET_POPULATION

# The share of rows whose effects may be extrapolated without a warning: some tails always are.
_QUIET_ROWS = 0.1


@dataclass(frozen=True)
class DoseFit:
    """All that a fitted KRRDose knows."""

    schema: Schema
    model: DoseModel

    @property
    def dose(self) -> Dose:
        assert isinstance(self.schema.treatment, Dose)
        return self.schema.treatment

    @property
    def slope_unit(self) -> float:
        return self.schema.outcome.scale / self.dose.scale

    def describe_range(self) -> str:
        return f"{self.dose.name!r} runs from {self.dose.low:.4g} to {self.dose.high:.4g}"

    def warn_if_outside(self, t: np.ndarray) -> bool:
        given = self.dose.restore(t)
        distance = np.maximum(self.dose.low - given, given - self.dose.high) / self.dose.scale
        if is_outside := bool(distance.max() > NEAR):
            warn(
                f"The dose {given.flat[distance.argmax()]:.4g} is extrapolated: "
                f"{self.describe_range()}, and the intervals are wide beyond that. Name doses in "
                "this range, as EconML and DoWhy compare 1 with 0 unless told otherwise.",
                OverlapWarning,
            )
        return is_outside

    def warn_of_rows(self, change: Change, share: float) -> None:
        if (
            change.weights is not None
            and not self.warn_if_outside(change.doses)
            and share > _QUIET_ROWS
        ):
            warn(
                f"For {share:.0%} of these rows, the effect is extrapolated: rows like them never "
                "had such a dose, so their intervals are wide. Ask about doses nearer to theirs.",
                OverlapWarning,
            )

    def asked_doses(self, doses: Any, baseline: Any) -> tuple[np.ndarray, np.ndarray]:
        """The doses and then any baseline, and the matrix that takes a curve at the knots there."""
        own = self.model.doses
        t = (
            np.unique(own.percentiles[10:91:10])
            if doses is None
            else self.dose.standardize(doses, "doses")
        )
        if doses is None and len(t) < 3:  # most rows share one dose
            t = np.unique(own.nodes)
        if baseline is not None:
            if len(last := self.dose.standardize(baseline, "baseline")) > 1:
                raise ValueError(f"baseline must be one dose, not {len(last)}.")
            t = np.append(t, last)
        return t, own.on_knots(*own.continued(t[:, None], np.ones((1, 1))))

    def curve_table(
        self,
        t: np.ndarray,
        point: np.ndarray,
        covariance: np.ndarray,
        shares: np.ndarray | None,
        has_baseline: bool,
        alpha: float,
        uniform: bool,
    ) -> pd.DataFrame:
        """The mean outcome at the doses t, or its gap from that at the last of them.

        ``shares`` are those of the rows in each bin of the reach, if not the training rows'.
        """
        outcome = self.schema.outcome
        extrapolated, distance = self.model.reach.of_population(t, shares)
        root = (
            np.column_stack([covariance_root(covariance), self.model.steepness * distance])
            * outcome.scale
        )
        if has_baseline:
            point, root = (point[:-1] - point[-1]) * outcome.scale, root[:-1] - root[-1]
            t, extrapolated = t[:-1], np.maximum(extrapolated[:-1], extrapolated[-1])
        else:
            point = point * outcome.scale + outcome.centre
        index = pd.Index(self.dose.restore(t), name=self.dose.name)
        table = inference_table(point, (root**2).sum(axis=1), index, alpha)
        if uniform:
            spread = measure_spread(
                lambda rows: Loadings(root[rows], 0 * point[rows]), len(t), map, True
            )
            margin = spread.band_margin(alpha)
            table = table.assign(ci_lower=point - margin, ci_upper=point + margin)
        if outcome.classes:
            names = ["point_estimate", "ci_lower", "ci_upper"]
            table[names] = table[names].clip(-1 if has_baseline else 0, 1)
        return table.assign(extrapolated=extrapolated)

    def warn_of_curve(self, t: np.ndarray, extrapolated: np.ndarray) -> None:
        if not self.warn_if_outside(t) and extrapolated.max() > QUIET_POPULATION:
            warn(
                f"The curve is extrapolated for up to {extrapolated.max():.0%} of the rows: "
                "rows like them never had such doses. Trust it where 'extrapolated' is small.",
                OverlapWarning,
            )


@dataclass(frozen=True)
class DoseQuery:
    """Rows in compact form, and a ``change`` whose weights are for the user's units of dose."""

    fit: DoseFit
    compact: np.ndarray
    change: Change
    n_jobs: int | None

    def __len__(self) -> int:
        return len(self.compact)

    @property
    def _unit(self) -> float:
        return self.fit.slope_unit if self.change.weights is None else self.fit.schema.outcome.scale

    def apply(self, function: Callable[[np.ndarray, Change], np.ndarray]) -> np.ndarray:
        """A function of encoded rows. A row with a new level gets the mean over its stand-ins."""
        covariates = self.fit.schema.covariates

        def on_block(rows: slice) -> np.ndarray:
            compact, change = self.compact[rows], self.change[rows]
            values = function(covariates.expand(compact), change)
            for own in find_stand_ins(covariates.columns, compact, for_codes=False):
                versions = [
                    function(covariates.expand(each), change[own.rows])
                    for each in own.versions(compact)
                ]
                values[own.rows] = np.tensordot(own.weights, versions, axes=1)
            return values

        with use_threads(1 if len(self) <= 2048 else self.n_jobs) as threads:
            return np.concatenate(threads.map(on_block, block_slices(len(self))))

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's change, and whether it is extrapolated."""
        values, extrapolated = self.apply(self.fit.model.changes).T
        return values * self._unit, extrapolated

    def effects(self) -> np.ndarray:
        return self.values()[0][:, None]

    def spread(self, uniform: bool = False) -> Spread:
        """A row with a new level is as uncertain as a fresh draw from the known levels."""
        covariates, model = self.fit.schema.covariates, self.fit.model
        known, extra = self.compact.copy(), np.zeros(len(self))
        for own in find_stand_ins(covariates.columns, self.compact, for_codes=True):
            versions = [
                replace(self, compact=each, change=self.change[own.rows])
                for each in own.versions(self.compact)
            ]
            effects, count = np.array([each.values()[0] for each in versions]), max(own.n_levels, 2)
            variance = own.weights @ (effects - own.weights @ effects) ** 2
            extra[own.rows] = np.sqrt((count + 1) / (count - 1) * variance)
            known[np.ix_(own.rows, own.columns)] = own.levels[own.weights.argmax()]

        def loadings(rows: slice) -> Loadings:
            found, unit = (
                model.loadings(covariates.expand(known[rows]), self.change[rows]),
                self._unit,
            )
            shared = np.column_stack([unit * found.shared, extra[rows]])
            return Loadings(shared, unit**2 * found.own, unit**2 * found.bias)

        with use_threads(1 if len(self) <= 2048 else self.n_jobs) as threads:
            return measure_spread(loadings, len(self), threads.stream, uniform)

    def margin(self, alpha: float, uniform: bool) -> np.ndarray:
        spread = self.spread(uniform)
        return spread.band_margin(alpha) if uniform else norm.isf(alpha / 2) * spread.rows
