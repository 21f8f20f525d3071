"""A fitted study of a dose: its moves, its averages and its words, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.account import Account
from ..._analysis.dataset import Dataset
from ..._analysis.numbers import pvalue
from ..._analysis.results import ratio_table
from ..._analysis.scores import ScoreStore
from ..._analysis.words import Words
from ..._checks import is_auto
from ..._estimator.display import describe_positive_class
from ..._estimator.econml_private import read_inference
from ..._estimator.kind import Arguments, Kind
from ..._inference.ratio import Ratio
from ..._inputs.dose import Dose, read_numbers
from ..._inputs.tables import computed
from ..._inputs.treatment import paired
from ..._model import fitting, saving
from ..._model.model import Move
from ..._model.prediction import Query
from ..._warnings import quietly, warn_of_overlap
from ...kernels._base import as_kernel
from .account import account
from .analysis import DoseAnalysis
from .averages import Adjustment, Estimates
from .default.curves import Doses
from .model import DoseModel, Errors, Remainder, StageOne
from .population import describe_range, outside, population_curve
from .procedure import fit_dose_model
from .reach import Reach
from .scores import DoseScores

_STEP = 0.1  # local standard deviations to each side, over which a derivative is taken
_QUIET_ROWS = 0.1  # the share of rows that may be extrapolated unremarked: some tails always are
_LEAST_UNEXPLAINED = 0.03  # of the dose's variance
_KERNELS = ("nuisance_kernel", "contrast_kernels", "dose_kernel")
_REFUSALS = {
    "target": "A dose has no treated or control arm, so its only target is 'ate'. To average over "
    "some of the rows, pick them by their covariates.",
    "scale='ratio'": "A dose has no baseline arm to divide by: compare the means in dose_response.",
    "means": "A dose has no arms: dose_response gives the mean outcome at each dose.",
    "transport": "The slope weights rows by the spread of their doses, which another population "
    "need not share: use ate(X, T0=, T1=) on its rows.",
    "policy": "A policy chooses among arms, and a dose has none: use recommend for each row's best "
    "dose, and ranking to check who responds most.",
}


@dataclass(frozen=True)
class DoseStudy(Kind):
    """A move with no doses is one unit along the best line."""

    t_is_column: bool

    warns_of_rows = True

    @classmethod
    def learn(cls, arguments: Arguments, params: Arguments, inference: Any) -> DoseStudy:
        T, kernel = arguments["T"], params["dose_kernel"]
        if read_inference(inference)[1]:
            raise ValueError("KRRDose's intervals are in closed form: use inference='auto'.")
        if len(shape := T.shape if hasattr(T, "shape") else np.shape(T)) == 2 and shape[1] > 1:
            raise ValueError(
                f"T has {shape[1]} columns, and KRRDose takes one dose. Fit each dose in turn, "
                "with the others in W."
            )
        kernel = None if is_auto(kernel) else as_kernel(kernel, "dose_kernel")
        if kernel and all(is_auto(params[name]) for name in _KERNELS[:2]):
            raise ValueError(
                "dose_kernel multiplies nuisance_kernel and contrast_kernels: give one of those "
                "too, or leave it 'auto'."
            )
        params, procedure = (
            params | {"categories": "auto", "truncation": "auto"},
            partial(fit_dose_model, kernel),
        )
        fit = fitting.fit(arguments | {"propensity": None}, params, True, 0, "", procedure, Dose)
        warn_of_overlap(*(study := cls(fit, len(shape) == 2))._determined())
        return study

    def refit(self, arguments: Arguments, params: Arguments, for_averages: bool) -> DoseStudy:
        """The averages use no kernel of the user's, and that may need more columns."""
        return self.learn(arguments, params | dict.fromkeys(_KERNELS * for_averages, "auto"), None)

    @property
    def dose(self) -> Dose:
        assert isinstance(self.fit.schema.treatment, Dose)
        return self.fit.schema.treatment

    @cached_property
    def words(self) -> Words:
        name = self.dose.name
        return Words(
            name,
            [],
            [f"one unit of {name} (the slope)"],
            [f"one unit of {name!r}"],
            describe_positive_class(self.fit.schema),
            "slope",
            "the rows, weighted by their dose's variance",
            "dose",
            {"ate": "ate"},
            _REFUSALS,
        )

    def _determined(self) -> list[str]:
        share = self.fit.model.unexplained_share
        return [
            f"X and W all but determine the dose {self.dose.name!r}: they explain {1 - share:.1%} "
            "of its variance, so its effect can hardly be told from theirs. Drop any column that "
            "is made from the dose, or ask only about small changes."
        ] * (share < _LEAST_UNEXPLAINED)

    def move(self, T0: Any, T1: Any) -> Move:
        given = {"T0": 0 if T0 is None else T0, "T1": 1 if T1 is None else T1}
        doses = np.column_stack(paired(*(self.dose.standardize(t, k) for k, t in given.items())))
        return Move(np.tile([-1.0, 1.0], (len(doses), 1)), doses, self.fit.schema.outcome.bound)

    def slopes(self, T: Any = None) -> list[Move]:
        """At a dose, a difference over a short step, which stays within the doses if T does."""
        if T is None:
            return [Move(np.full((1, 1), 1 / self.dose.scale))]
        doses = self.fit.model.doses
        t, (low, high) = self.dose.standardize(T, "T")[:, None], doses.knots[[0, -1]]
        ends = t + np.array([-_STEP, _STEP]) * doses.spread_at(t)
        ends = np.where((low <= t) & (t <= high), ends.clip(low, high), ends)
        return [Move(np.array([-1.0, 1.0]) / np.diff(ends) / self.dose.scale, ends)]

    @property
    def t_shape(self) -> tuple[int, ...]:
        return (1,) * self.t_is_column

    def outcomes(self, compact: np.ndarray, T: Any, n_jobs: int | None) -> np.ndarray:
        """Stage one's prediction for rows with their W, at one dose or at one for each."""
        if len(t := self.dose.standardize(T, "T")[:, None]) not in (1, len(compact)):
            raise ValueError(f"T must be one dose, or one for each of the {len(compact)} rows.")
        query = self.query(compact, Move(np.ones_like(t), t), n_jobs)
        warn_of_overlap(*self.doubts(query.move, self.extrapolated(query)))
        return query.outcomes()

    def own_outcomes(self, compact: np.ndarray, t: pd.Series) -> np.ndarray:
        with quietly():
            return self.outcomes(compact, t, 1) if self.fit.model.stage_one else np.zeros(len(t))

    def extrapolated(self, query: Query) -> np.ndarray:
        if query.move.doses is None:
            return np.zeros(1)
        return query.apply(self.fit.model.extrapolates).mean(keepdims=True)

    def doubts(self, move: Move, extrapolated: np.ndarray) -> list[str]:
        of_rows = (
            f"For {extrapolated[0]:.0%} of these rows, the effect is extrapolated: rows like them "
            "never had such a dose, so their intervals are wide. Ask about doses nearer to theirs."
        )
        beyond = [] if move.doses is None else outside(self.fit, move.doses)
        return beyond or [of_rows] * bool(extrapolated[0] > _QUIET_ROWS)

    def scores(self, arguments: Arguments, params: Arguments) -> tuple[Dataset, ScoreStore]:
        data = Dataset.read(
            self, self.fit, params, {k: computed(own) for k, own in arguments.items()}
        )
        data = replace(data, per=self.dose.scale, amounts=read_numbers(data.tables[0].t, "T"))
        return data, DoseScores(data)

    def account(self, analysis: Any) -> Account:
        return account(analysis, bool(self._determined()))

    def average(self, arm: int, target: str) -> Ratio:
        slope, unit = self.fit.model.slope, self.fit.schema.outcome.scale / self.dose.scale
        return Ratio.normal(slope.point[0], slope.covariance[0, 0]).times(unit)

    @property
    def pvalues(self) -> list[float]:
        return [self.fit.model.heterogeneity_pvalue]

    def summary(self, alpha: float) -> tuple[dict[str, pd.DataFrame], list[str]]:
        model, outcome, name = self.fit.model, self.fit.schema.outcome, self.dose.name
        with quietly():  # the table shows what is extrapolated
            curve = population_curve(self.fit, None, None, alpha, False).drop(columns="pvalue")
        mean = (
            f"Chance that {outcome.name} is {outcome.classes[1]!r}"
            if outcome.classes
            else f"Mean {outcome.name}"
        )
        slope = ratio_table(self.average(1, "ate"), [f"one unit of {name}"], alpha)
        tables = {
            f"Overall slope, with a {100 * (1 - alpha):g}% interval": slope,
            f"{mean} if every row had the dose": curve.rename(lambda dose: f"{name} = {dose:.4g}"),
        }
        lines = [
            f"Test that the response is a line: {pvalue(model.linearity_pvalue, 'p')}",
            f"{self.fit.schema.arm_count.sum():,} rows; {describe_range(self.dose)}, and X and W "
            f"explain {max(1 - model.unexplained_share, 0):.0%} of its variance",
        ]
        return tables, [*lines, *model.doubts, *self._determined()]

    def contrast(
        self, T0: Any, T1: Any, target: Any, arguments: Arguments, params: Arguments
    ) -> Ratio:
        if isinstance(target, str):
            self.words.target(target)
            table = population_curve(self.fit, [T1], T0, 0.05, False)
        else:
            analysis = DoseAnalysis(*self.scores(arguments, params), folds=2)
            table = analysis.dose_response([T1], subset=target, baseline=T0)
        return Ratio.normal(table["point_estimate"].iloc[0], table["stderr"].iloc[0] ** 2)

    def exposure(self, t: pd.Series, T0: Any, T1: Any) -> np.ndarray:
        return (read_numbers(t, "T") - T0) / (T1 - T0)

    def shared_effect(self, t: pd.Series, T0: Any, T1: Any, mean: float) -> np.ndarray:
        """The population's curve at each row's dose, less that at the median dose."""
        model, doses = self.fit.model, self.dose.standardize(t, "T")
        values = np.interp(np.append(doses, np.median(doses)), model.doses.knots, model.curve.point)
        return (values[:-1] - values[-1]) * self.fit.schema.outcome.scale

    def mean_outcome(self, T: Any, rows: np.ndarray | None, observed: float) -> float:
        if rows is not None:
            return float(self.outcomes(rows, T, 1).mean())
        return float(population_curve(self.fit, [T], None, 0.05, False)["point_estimate"].iloc[0])


saving.register(
    dose=Dose,
    doses=Doses,
    dose_study=DoseStudy,
    dose_model=DoseModel,
    dose_errors=Errors,
    dose_adjustment=Adjustment,
    dose_estimates=Estimates,
    dose_remainder=Remainder,
    dose_reach=Reach,
    dose_stage_one=StageOne,
)
