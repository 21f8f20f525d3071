"""Kernels of the inner product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from .._checks import check_positive
from ._base import Constant, Kernel, OfFeatures

__all__ = ["NTK", "Constant", "Linear", "Polynomial"]  # pickles look for Constant here


@dataclass(frozen=True, repr=False)
class Linear(OfFeatures):
    """k = x . x'.

    Parameters
    ----------
    columns : list, optional
        See :class:`Kernel`.
    """


@dataclass(frozen=True, repr=False)
class Polynomial(Kernel):
    """k = (gamma x . x' + coef0)^degree, as in scikit-learn.

    Parameters
    ----------
    degree : int, default 2
    gamma : float, optional
        By default, one over the number of columns.
    coef0 : float, default 1.0
    columns : list, optional
        See :class:`Kernel`.
    """

    degree: int = 2
    gamma: float | None = None
    coef0: float = 1.0

    def _check(self) -> None:
        check_positive("degree", self.degree, whole=True)
        if self.gamma is not None:
            check_positive("gamma", self.gamma)
        if self.coef0 != 0:
            check_positive("coef0", self.coef0)

    def _evaluate(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        gamma = 1 / max(A.shape[1], 1) if self.gamma is None else self.gamma
        return (gamma * (A @ B.T) + self.coef0) ** self.degree


@dataclass(frozen=True, repr=False)
class NTK(Kernel):
    """Neural tangent kernel of a ReLU network, divided by its number of layers.

    The network's input is (x / sqrt(d), 1), so that its first layer has a bias.

    Parameters
    ----------
    depth : int, default 2
        Number of hidden layers.
    columns : list, optional
        See :class:`Kernel`.
    """

    depth: int = 2

    def _check(self) -> None:
        check_positive("depth", self.depth, whole=True)

    def _evaluate(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        left, right = (
            np.column_stack([M / np.sqrt(max(M.shape[1], 1)), np.ones(len(M))]) for M in (A, B)
        )
        left_norm, right_norm = np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=1)
        # 1 - cosine, from the chord: arccos of an inner product loses half its digits near 1.
        gap = cdist(left / left_norm[:, None], right / right_norm[:, None], "sqeuclidean") / 2
        tangent = 1 - gap
        for _ in range(self.depth):
            angle = 2 * np.arcsin(np.sqrt(np.clip(gap / 2, 0, 1)))
            gap = gap - (np.sin(angle) - angle * np.cos(angle)) / np.pi
            tangent = tangent * (1 - angle / np.pi) + 1 - gap
        return np.outer(left_norm, right_norm) * tangent / (self.depth + 1)
