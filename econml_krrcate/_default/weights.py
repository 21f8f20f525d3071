"""The refit's weights: the selector's losses and the sample's evidence, together."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import softmax

from .._method.algorithm_2 import Selection
from .._solver.study import Study
from .learning import LEARNING_ROWS
from .plan import EVIDENCE_SHARE, Candidate

# A Gaussian likelihood of the proxies would give 2, but their errors are about four times as
# variable as independent ones, since each arm's noise also enters through the other's imputations.
_TEMPERATURE = 8.0
_LEAST_WEIGHT = 0.002  # a kernel with less is not worth evaluating at every prediction


def by_candidate(candidates: list[Candidate], values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(c.penalty.values) for c in candidates])[:-1])


def weigh_candidates(candidates: list[Candidate], selection: Selection, study: Study) -> np.ndarray:
    """Prior odds times exp(-n loss / (temperature var m)), normalised; shape (candidates,)."""
    priors = [c.log_prior for c in candidates if c.log_prior is not None]
    informed = len(priors) == len(candidates)
    # Only the rows of the learning sample have spoken already, through the priors.
    counted = EVIDENCE_SHARE * informed * min(LEARNING_ROWS / study.n, 1)
    odds = -(1 - counted) * study.n_clusters * selection.losses.mean(axis=0)
    odds /= _TEMPERATURE * selection.proxy_variance
    odds += np.concatenate(priors) if informed else 0
    weights = softmax(odds)
    for own in by_candidate(candidates, weights):
        own *= own.sum() >= min(_LEAST_WEIGHT, weights.max())
    return weights / weights.sum()


def selection_table(
    candidates: list[Candidate], losses: np.ndarray, weights: np.ndarray, n: int, refits: bool
) -> dict[str, Any]:
    """The columns of ``selection_``. Penalties are per row of the sample that they were used on."""
    fit_rows = n / 3 if len(weights) > 1 else n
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
