"""A fitted study of an offer: three fits of arms, and the effect on those whom it moves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.account import Account
from ..._analysis.dataset import Dataset
from ..._analysis.numbers import number
from ..._analysis.results import limited, ratio_table
from ..._analysis.scores import ScoreStore
from ..._analysis.words import Words
from ..._estimator.display import describe_positive_class
from ..._estimator.kind import Arguments, Kind
from ..._inference.overlap import EXTRAPOLATION_LIMIT
from ..._inference.ratio import WEAK_F, Ratio
from ..._inputs.tables import as_series
from ..._inputs.treatment import Treatment, paired
from ..._model import saving
from ..._model.fitting import Fit
from ..._model.model import Move
from ..._warnings import quietly, warn_of_overlap
from ..arms.kind import Arms
from .account import account
from .analysis import LateAnalysis
from .curve import LateQuery
from .doubts import describe_rays
from .joint import fitted_rows
from .offers import Taken, offer_as_arm, read_design
from .procedure import fit_offer
from .remainder import Remainder
from .scores import OfferScores

_MOVED = "An instrument tells the effect on those whom it moves"
_NO_MEANS = f"{_MOVED}, not the mean outcome if everyone were treated alike"
_REFUSALS = {
    "target": f"{_MOVED}: use the target 'ate'. That is not the 'att', which it tells only if the "
    "treatment has two labels and no one got it without the offer. If so, refit a model that was "
    "saved before release 0.4.0.",
    "scale='ratio'": f"{_NO_MEANS}, so there is nothing to divide by: use scale='difference'.",
    "means": f"{_NO_MEANS}: for the means with and without the offer, analyze intention_.",
    "transport": f"{_MOVED}, and another population's offer would move others: use ate(X).",
    "sensitivity": "An instrument allows hidden causes of the treatment. For a hidden cause of the "
    "offer, use intention_.sensitivity_summary().",
}


@dataclass(frozen=True)
class Offer(Kind):
    """The offer's effects: on Y in ``fit``, on T, and on the outcome that :mod:`.remainder` makes.

    ``settings`` are the parameters of the first two. ``unseen`` is the error of an effect where no
    one is moved, and ``bound`` clips that of one unit. If all the treated had one of the offer's
    values, ``offered`` names that arm's average, and ``treated`` is the effect on them.
    """

    uptake: Arms
    third: Arms
    settings: list[Arguments]
    taken: Taken
    late: Ratio
    remainder: Remainder
    unseen: float
    bound: float
    weight_sizes: np.ndarray
    warnings: list[str]
    offered: str = ""
    treated: Ratio | None = None

    @classmethod
    def learn(cls, arguments: Arguments, params: Arguments, inference: Any) -> Offer:
        """The instrument's strength needs errors, so None means "auto"."""
        return cls(**fit_offer(arguments, params, inference or "auto"))

    def refit(self, arguments: Arguments, params: Arguments, for_averages: bool) -> Offer:
        return self.learn(arguments, params | {"categories": self.taken.labels or "auto"}, None)

    @cached_property
    def intention(self) -> Arms:
        return Arms(self.fit)

    @property
    def final(self) -> Fit:
        return self.third.fit

    @cached_property
    def words(self) -> Words:
        name, labels, schema = self.taken.name, self.taken.labels, self.fit.schema
        what = f"{name} = {labels[1]!r} against {labels[0]!r}" if labels else f"one unit of {name}"
        shown = f"{labels[1]} vs {labels[0]}" if labels else what
        of_class = "".join(f" on the chance of {own}" for own in schema.outcome.classes[1:])
        note = f"Effects are of {what}, for those whom {schema.treatment.name} moves"
        return Words(
            name,
            labels,
            [f"{shown}{of_class}, for those moved"],
            [what],
            [note, *describe_positive_class(schema)],
            "late",
            "those who are moved",
            "offer",
            {"ate": "ate"} | ({"att": self.offered} if self.offered else {}),
            _REFUSALS,
        )

    def _steps(self, steps: np.ndarray) -> Move:
        """What two labels do to a probability lies within [-1, 1]."""
        bound = self.fit.schema.outcome.bound if self.taken.labels else np.inf
        return Move(steps.reshape(-1, 1), bound=bound)

    def move(self, T0: Any, T1: Any) -> Move:
        if labels := self.taken.labels:
            return self._steps(Treatment(self.taken.name, labels).signs(T0, T1))
        given = {"T0": 0 if T0 is None else T0, "T1": 1 if T1 is None else T1}
        before, after = paired(
            *(
                self.taken.amounts(as_series(t if np.ndim(t) else [t], k), k)
                for k, t in given.items()
            )
        )
        return self._steps(after - before)

    def slopes(self, T: Any = None) -> list[Move]:
        return [self._steps(np.ones(1))]

    @property
    def t_shape(self) -> tuple[int, ...]:
        return (1,) * (bool(self.taken.labels) or self.uptake.fit.schema.outcome.is_column)

    def query(self, compact: np.ndarray, move: Move, n_jobs: int | None) -> LateQuery:
        return LateQuery(self.third.fit, compact, move, n_jobs, self)

    def predictions(self, X: Any, n_jobs: int | None) -> np.ndarray:
        """The effect, and the uptake."""
        return np.hstack([super().predictions(X, n_jobs), self.uptake.predictions(X, n_jobs)])

    def trust(self, p: np.ndarray) -> np.ndarray:
        """F in :mod:`.curve`, from the fitted uptake. If everyone complies, that is known."""
        if not self.late.bottom_variance:
            return np.ones(p.shape)
        return (p / self.remainder.typical / self.remainder.floor).clip(0, 1)

    def departure(self, p: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The effect less the LATE, from the two fitted curves."""
        return self.trust(p) * (g - self.third.average(1, "ate").point) / self.remainder.typical

    def variation(self, z: np.ndarray) -> np.ndarray:
        fits = self.uptake.fit, self.third.fit
        p, g = (own.model.effects(z) * own.schema.outcome.scale for own in fits)
        return self.departure(p, g) * self.remainder.typical / fits[1].schema.outcome.scale

    def doubts(self, move: Move | None = None, extrapolated: Any = None) -> list[str]:
        share = self.fit.model.uncertainties[0].extrapolated[0]
        return [
            f"The LATE rests on extrapolation: {share:.0%} of the rows have no counterpart with "
            "the instrument's other value. Keep only rows that could have had either. See "
            "intention_.overlap_."
        ] * bool(share > EXTRAPOLATION_LIMIT)

    def own_outcomes(self, compact: np.ndarray, t: pd.Series) -> np.ndarray:
        """Rows are read with the offer as their arm."""
        return self.intention.own_outcomes(compact, t)

    def scores(self, arguments: Arguments, params: Arguments) -> tuple[Dataset, ScoreStore]:
        def read(fit: Fit, given: Arguments) -> Dataset:
            return replace(Dataset.read(self, fit, params, given), given=arguments, per=typical)

        typical, outcome = self.remainder.typical, self.fit.schema.outcome
        with quietly():  # first, as its errors name T and Z rightly
            fitted = fitted_rows(
                (self.intention, self.uptake),
                self.taken,
                self.weight_sizes,
                arguments,
                params["n_jobs"],
            )
        asked = scored = read(self.fit, offer_as_arm(arguments, arguments["Y"]))
        with quietly():
            uptake = self.uptake.scores(offer_as_arm(arguments, arguments["T"]), params)[1]
            known = read_design(arguments, self.taken.labels or "auto").known
            if self.late.bottom_variance:
                scored = read(
                    self.third.fit, self.remainder.arguments(outcome, self.taken, arguments, fitted)
                )
        store = OfferScores(scored, uptake, self.remainder.slope, known)
        return replace(asked, amounts=uptake.data.outcomes), store

    def account(self, analysis: Any) -> Account:
        return account(analysis)

    def average(self, arm: int, target: str) -> Ratio:
        return self.late if target == "ate" or not self.treated else self.treated

    @property
    def pvalues(self) -> list[float]:
        return self.third.pvalues

    @property
    def joint_pvalue(self) -> float:
        return super().joint_pvalue if self.late.strength >= WEAK_F else np.nan

    def summary(self, alpha: float) -> tuple[dict[str, pd.DataFrame], list[str]]:
        offer, bound = self.fit.schema.treatment.name, self.slopes()[0].bound
        names = (f"{offer} on {own}" for own in (self.fit.schema.outcome.name, self.taken.name))
        of_offer = (own.average(1, "ate") for own in (self.intention, self.uptake))
        rows = {"LATE": self.late, "ATT": self.treated} | dict(zip(names, of_offer, strict=True))
        table = pd.concat(ratio_table(own, [k], alpha) for k, own in rows.items() if own)
        lines = [
            f"Rows by {offer}: {self.intention.counts()}",
            f"Strength of the instrument: first-stage F = {number(self.late.strength)}",
            "The LATE's interval and p-value are Anderson and Rubin's, and hold at any strength",
            *describe_rays(self.late, alpha),
            *self.doubts(),
        ]
        title = f"Average effects, with {100 * (1 - alpha):g}% intervals"
        table = limited(table.loc[:, :"ci_upper"], bound)  # type: ignore[misc]
        return {title: table}, [*lines, *self.warnings, *self.fit.model.doubts]

    def contrast(
        self, T0: Any, T1: Any, target: Any, arguments: Arguments, params: Arguments
    ) -> Ratio:
        if isinstance(target, str):
            warn_of_overlap(*self.doubts())
            found = self.average(1, self.words.target(target))
        else:
            found = LateAnalysis(*self.scores(arguments, params), folds=2)._within(target)
        return found.times(self.move(T0, T1).weights.item())

    def exposure(self, t: pd.Series, T0: Any, T1: Any) -> np.ndarray:
        start, end = self.taken.amounts(pd.Series([T0, T1]))
        return (self.taken.amounts(t) - start) / (end - start)

    def shared_effect(self, t: pd.Series, T0: Any, T1: Any, mean: float) -> np.ndarray:
        return self.slopes()[0].limit(self.late.point) * self.taken.amounts(t)

    def shares(self, X: Any, n_jobs: int | None) -> np.ndarray:
        """A row counts as far as the offer moves it."""
        uptake = self.uptake.predictions(X, n_jobs)[:, 0]
        return (uptake * np.sign(uptake.sum())).clip(0)

    def mean_outcome(self, T: Any, rows: np.ndarray | None, observed: float) -> float:
        raise ValueError(f"{_NO_MEANS}: use estimate_effect.")


saving.register(offer=Offer, taken=Taken, offer_remainder=Remainder)
