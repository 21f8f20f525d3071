"""A fitted study of arms. It is also the one way in for kinds that prepare rows of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.account import Account
from ..._analysis.dataset import Dataset
from ..._analysis.labels import comparison_text
from ..._analysis.results import limited, ratio_table
from ..._analysis.scores import ScoreStore
from ..._analysis.words import Words
from ..._estimator.display import describe_positive_class
from ..._estimator.econml_private import read_inference
from ..._estimator.kind import Arguments, Kind
from ..._inference.averages import AVERAGES
from ..._inference.overlap import EXTRAPOLATION_LIMIT
from ..._inference.ratio import Ratio
from ..._inputs.schema import ROLES, Roles
from ..._model import fitting, saving
from ..._model.model import Move
from ..._model.prediction import Query, read_rows
from ..._warnings import warn_of_overlap
from ...kernels import Constant
from .account import account


@dataclass(frozen=True)
class Arms(Kind):
    """``arm`` is a position among the treatment's labels, and a move's weights are its signs."""

    @classmethod
    def learn(
        cls, arguments: Arguments, params: Arguments, inference: Any, roles: Roles = ROLES
    ) -> Arms:
        """``roles`` are what messages call Y and T."""
        return cls(fitting.fit(arguments, params, *read_inference(inference), roles=roles))

    def refit(self, arguments: Arguments, params: Arguments, for_averages: bool) -> Arms:
        params = params | {"categories": self.words.labels}
        # Stage two plays no part in the averages, and a user's kernel there may need more columns.
        if for_averages and not isinstance(params["contrast_kernels"], str):
            params["contrast_kernels"] = Constant()
        return self.learn(arguments, params, "auto" if for_averages else None)

    @cached_property
    def words(self) -> Words:
        schema = self.fit.schema
        baseline, *others = labels = schema.treatment.labels
        return Words(
            schema.treatment.name,
            labels,
            [comparison_text(schema, arm) for arm in others],
            [f"{arm!r} against {baseline!r}" for arm in others],
            [
                f"Effects are against the baseline arm {baseline!r}",
                *describe_positive_class(schema),
            ],
        )

    @property
    def arms(self) -> range:
        return range(1, len(self.words.labels))

    def _signed(self, signs: np.ndarray) -> Move:
        return Move(signs, bound=self.fit.schema.outcome.bound)

    def move(self, T0: Any, T1: Any) -> Move:
        signs, line = self.fit.schema.treatment.signs(T0, T1), "each row's T1 against its T0"
        if (signs == signs[0]).all() and signs.any():
            by_arm, labels = np.append(-signs[0].sum(), signs[0]), self.words.labels
            line = f"the arm {labels[by_arm.argmax()]!r} against {labels[by_arm.argmin()]!r}"
        return replace(self._signed(signs), notes=[f"Effects are of {line}", *self.words.notes[1:]])

    def slopes(self, T: Any = None) -> list[Move]:
        return [self._signed(own[None]) for own in np.eye(len(self.arms))]

    def outcomes(self, compact: np.ndarray, n_jobs: int | None) -> np.ndarray:
        """Stage one's predictions for rows with their W, of shape (rows, arms)."""
        return self.queries(compact, n_jobs)[0].outcomes()

    def own_outcomes(self, compact: np.ndarray, t: pd.Series) -> np.ndarray:
        return self.outcomes(compact, 1)[np.arange(len(t)), self.fit.schema.treatment.codes(t)]

    def extrapolated(self, query: Query) -> np.ndarray:
        """Without their W, rows can only be taken to resemble the training rows."""
        shares, model = super().extrapolated(query), self.fit.model
        if model.has_errors and query.compact.shape[1] == len(self.fit.schema.covariates.columns):
            for k in np.flatnonzero(query.move.weights.any(axis=0)):
                support = model.uncertainties[k].support
                shares[k] = query.apply(lambda z, _, own=support: own.lacks(z)).mean()  # type: ignore[misc]
        return shares

    def doubts(self, move: Move, extrapolated: np.ndarray) -> list[str]:
        used = np.flatnonzero(move.weights.any(axis=0)).tolist()
        return [own for k in used for own in self.doubts_of(k + 1, "ate", extrapolated[k])]

    def doubts_of(self, arm: int, name: str, share: float = np.nan) -> list[str]:
        """Explain an average that rests on extrapolation. A ``share`` is that of chosen rows."""
        if not self.fit.model.has_errors:
            return []
        shares = dict(
            zip(AVERAGES, self.fit.model.uncertainties[arm - 1].extrapolated, strict=True)
        )
        subject, share = (
            (name.upper(), shares[name]) if np.isnan(share) else ("average over these rows", share)
        )
        if share <= EXTRAPOLATION_LIMIT:
            return []
        sound = " and ".join(k.upper() for k, own in shares.items() if own <= EXTRAPOLATION_LIMIT)
        cure = (
            f"The {sound} can be estimated without it."
            if sound
            else "So does every other average: keep only rows that occur in both arms."
        )
        return [
            f"The {subject} ({self._label(arm)}) rests on extrapolation: {share:.0%} of its rows "
            f"have no counterpart in the other arm. {cure} See overlap_."
        ]

    def _label(self, arm: int) -> str:
        return f"{self.words.labels[arm]} vs {self.words.labels[0]}"

    def scores(self, arguments: Arguments, params: Arguments) -> tuple[Dataset, ScoreStore]:
        self.fit.model.require_errors()
        data = Dataset.read(self, self.fit, params, arguments)
        return data, ScoreStore(data)

    def account(self, analysis: Any) -> Account:
        return account(analysis)

    def average(self, arm: int, target: str) -> Ratio:
        """Its error is NaN if the fit has none."""
        fit, k, stderr = self.fit, AVERAGES.index(target), np.nan
        if fit.replicas:
            stderr = np.std([own.contrasts[arm - 1].averages[k] for own in fit.replicas], ddof=1)
        elif fit.model.has_errors:
            stderr = fit.model.uncertainties[arm - 1].stderr[k]
        outcome, value = fit.schema.outcome, fit.model.contrasts[arm - 1].averages[k]
        return Ratio.normal(outcome.limit(value * outcome.scale), (stderr * outcome.scale) ** 2)

    @property
    def pvalues(self) -> list[float]:
        return [own.varying_pvalue for own in self.fit.model.uncertainties]

    def summary(self, alpha: float) -> tuple[dict[str, pd.DataFrame], list[str]]:
        schema, model = self.fit.schema, self.fit.model
        asked = [(arm, name) for arm in self.arms for name in AVERAGES]
        rows = [
            ratio_table(self.average(arm, name), [f"{name.upper()}, {self._label(arm)}"], alpha)
            for arm, name in asked
        ]
        table = limited(pd.concat(rows), schema.outcome.bound)
        tables = {"Average effects": table[["point_estimate"]]}
        if model.has_errors:
            sizes = (
                np.hstack([own.effective_rows for own in model.uncertainties]).round().astype(int)
            )
            overlap = {
                "extrapolated": np.hstack([own.extrapolated for own in model.uncertainties]),
                "effective controls": sizes[0],
                "effective treated": sizes[1],
            }
            title = f"Average effects, with {100 * (1 - alpha):g}% intervals"
            tables = {title: table, "Overlap": pd.DataFrame(overlap, table.index)}
        ranks = [
            f"{self._label(arm)}. " * (len(self.arms) > 1)
            + "Rank: {} and {} for the nuisances, {} for the effect".format(*own.ranks)
            for arm, own in enumerate(model.contrasts, 1)
        ]
        doubts = [own for pair in asked for own in self.doubts_of(*pair)]
        return tables, [f"Rows by arm: {self.counts()}", *ranks, *doubts, *model.doubts]

    def counts(self) -> str:
        pairs = zip(self.words.labels, self.fit.schema.arm_count, strict=True)
        return ", ".join(f"{label}: {count:,}" for label, count in pairs)

    def _reported(self, arm: int, target: str) -> Ratio:
        warn_of_overlap(*self.doubts_of(arm, target))
        return self.average(arm, target)

    def contrast(
        self, T0: Any, T1: Any, target: Any, arguments: Arguments, params: Arguments
    ) -> Ratio:
        """T0 must be the baseline."""
        arm, n_jobs = self.words.labels.index(T1), params["n_jobs"]
        if isinstance(target, str):
            return self._reported(arm, target)
        rows = {key: None if arguments[key] is None else arguments[key][target] for key in "XW"}
        query = self.queries(read_rows(self.fit.schema.covariates, rows), n_jobs)[arm - 1]
        warn_of_overlap(*self.doubts(query.move, self.extrapolated(query)))
        return fitting.average_over(self.fit, arm, self.as_fitted(arguments), target, n_jobs)

    def exposure(self, t: pd.Series, T0: Any, T1: Any) -> np.ndarray:
        return np.select([t.to_numpy() == T1, t.to_numpy() == T0], [1.0, 0.0], np.nan)

    def mean_outcome(self, T: Any, rows: np.ndarray | None, observed: float) -> float:
        """Taking the debiased averages from the observed mean makes two arms differ by the ATE."""
        (arm,), sizes = (
            self.fit.schema.treatment.codes(pd.Series([T]), "x"),
            self.fit.schema.arm_weight,
        )
        if rows is not None:
            return float(self.outcomes(rows, 1)[:, arm].mean())
        added = sum(sizes[k] * self._reported(k, "att").point for k in self.arms) / sizes.sum()
        return float(observed - added + (self._reported(arm, "ate").point if arm else 0))


saving.register(arms=Arms)
