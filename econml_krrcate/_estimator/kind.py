"""What a kind of study hands to the shared estimator, analysis and DoWhy adapter."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._analysis.account import Account
from .._analysis.dataset import Dataset
from .._analysis.scores import ScoreStore
from .._analysis.words import Words
from .._inference.ratio import Ratio
from .._model.fitting import Fit
from .._model.importance import importances
from .._model.model import Move
from .._model.prediction import Query, read_rows

Arguments = dict[str, Any]  # those of ``fit``, or the estimator's parameters, by name
_LEVEL, _LEADING_COLUMNS, LEAST_SHARE = 0.05, 5, 0.01
_OF_THE_LARGEST = 0.1  # a column with less than this of the first one's share is likely noise


@dataclass(frozen=True)
class Kind(ABC):
    """A fitted study. It is immutable, and its fields are what is saved.

    ``fit`` has the schema by which the user's columns are read, and a sample of X.
    """

    fit: Fit

    warns_of_rows: ClassVar[bool] = False  # as it does of means over rows, if they extrapolate

    @classmethod
    @abstractmethod
    def learn(cls, arguments: Arguments, params: Arguments, inference: Any) -> Kind:
        """Read the arguments of ``fit``, and run the stages."""

    @abstractmethod
    def refit(self, arguments: Arguments, params: Arguments, for_averages: bool) -> Kind:
        """The same study, with its signs, on other rows; or with fewer columns, for averages."""

    @property
    @abstractmethod
    def words(self) -> Words: ...

    # The curve.

    @property
    def final(self) -> Fit:
        """The fit whose stage two gives the curve."""
        return self.fit

    @abstractmethod
    def move(self, T0: Any, T1: Any) -> Move:
        """From T0 to T1, each one value or one for each row. None asks for the default."""

    @abstractmethod
    def slopes(self, T: Any = None) -> list[Move]:
        """For each effect, the move of one unit: at the treatment T, or else overall."""

    @property
    def t_shape(self) -> tuple[int, ...]:
        """EconML's axis for the treatment in a marginal effect, if it has one."""
        return (len(self.words.effects),)

    def query(self, compact: np.ndarray, move: Move, n_jobs: int | None) -> Query:
        return Query(self.fit, compact, move, n_jobs)

    def queries(self, compact: np.ndarray, n_jobs: int | None) -> list[Query]:
        return [self.query(compact, move, n_jobs) for move in self.slopes()]

    def effects(self, compact: np.ndarray, n_jobs: int | None) -> np.ndarray:
        """Of shape (rows, effects)."""
        return np.column_stack([own.values for own in self.queries(compact, n_jobs)])

    def predictions(self, X: Any, n_jobs: int | None) -> np.ndarray:
        """What an analysis takes out of fold: the effects, and then any columns of the kind's."""
        return self.effects(read_rows(self.fit.schema.covariates, {"X": X}), n_jobs)

    def variation(self, z: np.ndarray) -> np.ndarray:
        """At encoded rows, columns whose variance the importances share out, in standard units."""
        return self.fit.model.effects(z)

    def extrapolated(self, query: Query) -> np.ndarray:
        """For each effect, the share of these rows that no data support; NaN if it is unknown."""
        return np.full(len(self.words.effects), np.nan)

    @abstractmethod
    def doubts(self, move: Move, extrapolated: np.ndarray) -> list[str]:
        """The warnings that those shares call for."""

    # The scores.

    @abstractmethod
    def scores(self, arguments: Arguments, params: Arguments) -> tuple[Dataset, ScoreStore]:
        """The rows that a user's questions name, and their scores."""

    def own_outcomes(self, compact: np.ndarray, t: pd.Series) -> np.ndarray:
        """What stage one predicts of rows at their own treatments, to recognise them by."""
        return np.zeros(len(t))

    @abstractmethod
    def account(self, analysis: Any) -> Account:
        """What the report on this analysis says that only the kind knows."""

    # What needs no rows.

    @abstractmethod
    def average(self, arm: int, target: str) -> Ratio:
        """The debiased average of the effect number ``arm``, from 1, over the training rows."""

    @property
    @abstractmethod
    def pvalues(self) -> list[float]:
        """Of the hypothesis that each effect does not vary with X."""

    @property
    def joint_pvalue(self) -> float:
        """That no effect varies, by Bonferroni's rule; NaN if the test does not hold."""
        pvalues = self.pvalues if self.fit.model.has_errors else [np.nan]
        return float(np.minimum(np.fmin.reduce(pvalues) * len(pvalues), 1))

    @property
    def varies(self) -> bool:
        return self.joint_pvalue < _LEVEL

    @cached_property
    def importances(self) -> np.ndarray:
        model, covariates = self.fit.model, self.fit.schema.covariates
        return importances(self.variation, model.reference, model.reference_weight, covariates)

    @property
    def leading_columns(self) -> pd.Series:
        """Their shares of the variation. There are none without evidence that it is real."""
        names = self.fit.schema.covariates.given["X"]
        shares = pd.Series(self.importances if self.varies else 0.0, names, float)
        return shares[shares >= max(LEAST_SHARE, _OF_THE_LARGEST * shares.max())].nlargest(
            _LEADING_COLUMNS
        )

    @abstractmethod
    def summary(self, alpha: float) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """Tables by title, and lines on the design and its doubts."""

    # For DoWhy, which compares two values.

    @abstractmethod
    def contrast(
        self, T0: Any, T1: Any, target: Any, arguments: Arguments, params: Arguments
    ) -> Ratio:
        """The debiased average effect of the move, over a named target or a mask of the rows."""

    @abstractmethod
    def exposure(self, t: pd.Series, T0: Any, T1: Any) -> np.ndarray:
        """Each row's treatment, on a scale with 0 at T0 and 1 at T1; NaN for any other arm."""

    def as_fitted(self, arguments: Arguments) -> Arguments:
        """The arguments of ``fit``, with Y as the outcome that the effects are on."""
        return arguments

    def shared_effect(self, t: pd.Series, T0: Any, T1: Any, mean: float) -> np.ndarray:
        """What the treatment added to each row, if all have one effect; the rows' is ``mean``."""
        return mean * self.exposure(t, T0, T1)

    def shares(self, X: Any, n_jobs: int | None) -> np.ndarray | float:
        """What each row counts for in an average of the effects."""
        return 1.0

    @abstractmethod
    def mean_outcome(self, T: Any, rows: np.ndarray | None, observed: float) -> float:
        """Had these compact rows been given T; or else the training rows, of mean ``observed``."""
