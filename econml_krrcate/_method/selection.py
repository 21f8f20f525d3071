"""Stage two and the selector: regress the imputed effects on each candidate, and weigh them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from .._default.learning import LEARNING_ROWS
from .._default.plan import EVIDENCE_SHARE, Candidate
from .._solver.basis import Basis, Expansion
from .._solver.blocks import Block, sum_blocks
from .._solver.ridge import RidgePath
from .._solver.rows import Sums
from .._solver.study import Study

# Weights fall as exp(-n * excess loss / (temperature * variance of the imputed effects)).
_TEMPERATURE = 8.0
_LEAST_WEIGHT = 0.002

# A fold's splits, its nuisance functions and its candidates' bases.
Training = tuple[tuple[int, ...], list[Expansion], list[Basis]]


def candidate_sums(trainings: list[Training], block: Block) -> Sums:
    sums: dict = {}
    for index, (splits, functions, bases) in enumerate(trainings):
        if block.split in splits and bases:
            imputed = block.rows.weight * block.impute(functions)
            for c, basis in enumerate(bases):
                sums["gram", index, c] = block.gram(basis)
                sums["cross", index, c] = imputed @ block.features(basis)
    return sums


@dataclass(frozen=True)
class Regression:
    """One candidate kernel on one fold, at each of its penalties."""

    basis: Basis
    path: RidgePath
    cross: np.ndarray
    filters: np.ndarray

    @classmethod
    def of(
        cls, basis: Basis, gram: np.ndarray, cross: np.ndarray, diagonals: np.ndarray
    ) -> Regression:
        path = RidgePath.of(gram)
        return cls(basis, path, cross, path.filters(diagonals))

    def curves(self) -> Expansion:
        return self.basis.expansion(self.path.solve(self.cross, self.filters))

    def blend(self, weights: np.ndarray) -> Expansion:
        return self.basis.expansion(self.path.solve(self.cross, self.filters @ weights))

    def smoother(self, weights: np.ndarray) -> Expansion:
        """Return features f such that the blend is f(x) . sum_i w_i f(x_i) m_i.

        Directions that the penalty all but removes are left out; they count as bias instead.
        """
        filters = self.filters @ weights
        kept = filters * self.path.eigenvalues > 2e-3 * np.sqrt(weights.sum())
        return self.basis.expansion(self.path.directions[:, kept] * np.sqrt(filters[kept]))


def _losses(
    rotations: list[tuple[list[Expansion], list[Expansion]]], bound: float, block: Block
) -> Sums:
    """Rotation k fits on split k, builds the proxy on the next, and scores on the one after."""
    rotation = (block.split + 1) % 3
    if rotation >= len(rotations):
        return {}
    (curves, proxy), rows = rotations[rotation], block.rows
    labels = block.impute(proxy)
    errors = (
        np.hstack([block.predict(curve) for curve in curves]).clip(-bound, bound) - labels[:, None]
    )
    moments = rows.weight @ np.vander(labels, 3, increasing=True)
    return {("loss", rotation): rows.weight @ errors**2, ("moments", rotation): moments}


def score_candidates(
    study: Study, arm: int, regressions: list[list[Regression]], proxies: list[list[Expansion]]
) -> tuple[np.ndarray, float]:
    """Return each rotation's held-out losses, and the variance of the labels."""
    rotations = [
        ([r.curves() for r in own], proxies[(k + 1) % 3]) for k, own in enumerate(regressions)
    ]
    sums = sum_blocks(study.source, arm, partial(_losses, rotations, study.bound))
    moments = np.array([sums["moments", k] for k in range(len(rotations))])
    losses = np.array([sums["loss", k] for k in range(len(rotations))]) / moments[:, :1]
    _, mean, square = moments.sum(axis=0) / moments[:, 0].sum()
    return losses, max(square - mean**2, 1e-12)


def weigh_candidates(
    candidates: list[Candidate], losses: np.ndarray, variance: float, study: Study
) -> np.ndarray:
    """Exponential weights for the refit."""
    priors = [c.log_prior for c in candidates if c.log_prior is not None]
    informed = len(priors) == len(candidates)
    # Only the rows of the learning sample have spoken already, through the priors.
    counted = EVIDENCE_SHARE * informed * min(LEARNING_ROWS / study.n, 1)
    odds = -(1 - counted) * study.n_clusters * losses.mean(axis=0) / (_TEMPERATURE * variance)
    odds += np.concatenate(priors) if informed else 0
    weights = softmax(odds)
    for own in by_candidate(candidates, weights):
        own *= own.sum() >= min(_LEAST_WEIGHT, weights.max())
    return weights / weights.sum()


def by_candidate(candidates: list[Candidate], values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(c.penalty.values) for c in candidates])[:-1])


def selection_table(
    candidates: list[Candidate],
    losses: np.ndarray,
    weights: np.ndarray,
    fit_rows: float,
    n: int,
    refits: bool,
) -> dict[str, Any]:
    diagonals = np.concatenate([c.penalty.diagonal(fit_rows) for c in candidates])
    table = {
        "kernel": [c.name for c in candidates for _ in c.penalty.values],
        "penalty": np.concatenate(
            [c.penalty.values / (1 if c.penalty.per_row else fit_rows) for c in candidates]
        ),
        "loss": losses.mean(axis=0),
        "weight": weights,
    }
    return table | ({"refit_penalty": diagonals / n} if refits else {})
