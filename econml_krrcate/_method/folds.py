"""The inputs of both algorithms: samples of the rows, function spaces and regularizers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._solver.basis import Basis
from .._solver.regressions import Space

ALL_SPLITS = (0, 1, 2)


@dataclass(frozen=True)
class Penalty:
    """Regularizers: the paper's lambda if ``per_row``, and else n lambda itself."""

    values: np.ndarray
    per_row: bool

    @classmethod
    def fixed(cls, diagonals: Any) -> Penalty:
        """One or more values of n lambda."""
        return cls(np.atleast_1d(diagonals), False)

    def diagonal(self, n: float) -> np.ndarray:
        """What a solve on n rows adds to the diagonal of its Gram matrix."""
        return self.values * n if self.per_row else self.values


@dataclass(frozen=True)
class Configuration:
    """A space H for the effect, with each main regularizer lambda to try in it."""

    basis: Basis
    penalty: Penalty


@dataclass(frozen=True)
class Fold:
    """Some of the three splits, and what to fit on them.

    ``space`` is the space F of f_0 and f_1, and ``nuisance_penalty`` is their lambda-bar.
    ``configurations`` is the paper's Pi; it is empty if only nuisances are wanted.
    """

    splits: tuple[int, ...]
    space: Space
    nuisance_penalty: Penalty
    configurations: list[Configuration]
