"""The refit's weights: the selector's losses and the sample's evidence, together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from .._method.algorithm_2 import Selection
from .._solver.blocks import Block
from .._solver.study import Study
from .candidate import Candidate
from .effect.library import EVIDENCE_ROWS
from .outcome.at_rows import Precision

# A Gaussian likelihood of the proxies would give 2, but their errors are about four times as
# variable as independent ones, since each arm's noise also enters through the other's imputations.
_TEMPERATURE = 8.0
_EVIDENCE_SHARE = 0.9  # of the say of a row that the evidence and the selector both read
_LEAST_WEIGHT = 0.002  # a kernel with less is not worth evaluating at every prediction
_LEAST_ARM = 0.1  # of the weight, so that the selector hears both arms


@dataclass(frozen=True)
class StageTwoWeights:
    """v = 2 |a - anchor| precision, under which stage two keeps what stage one rightly shrank."""

    precision: Precision | None
    anchor: float

    @classmethod
    def of(cls, precision: Precision | None, anchor: float, beyond_x: bool) -> StageTwoWeights:
        """If the effect varies ``beyond_x``, weights that follow W or the arm would change it."""
        if beyond_x:
            return cls(precision and replace(precision, terms=None, scale=1.0), 0.5)
        return cls(precision, float(np.clip(anchor, _LEAST_ARM, 1 - _LEAST_ARM)))

    def __call__(self, block: Block) -> np.ndarray:
        of_arm = 1.0 if block.a is None else 2 * abs(block.a - self.anchor)
        return of_arm * (self.precision(block) if self.precision else np.ones(len(block.rows)))


def by_candidate(candidates: list[Candidate], values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(c.penalty.values) for c in candidates])[:-1])


def weigh_candidates(candidates: list[Candidate], selection: Selection, study: Study) -> np.ndarray:
    """Prior odds times exp(-n loss / (temperature var m)), normalised; shape (candidates,)."""
    priors = [c.log_odds for c in candidates if c.log_odds is not None]
    informed = len(priors) == len(candidates)
    # Only the rows that the evidence read have spoken already.
    counted = _EVIDENCE_SHARE * informed * min(EVIDENCE_ROWS / study.n, 1)
    odds = -(1 - counted) * study.n_clusters * selection.losses.mean(axis=0)
    odds /= _TEMPERATURE * selection.proxy_variance
    odds += np.concatenate(priors) if informed else 0
    if candidates[-1].is_proposed:  # it saw the held-out rows, so they can only count against it
        odds[-1] = min(odds[-1], np.logaddexp.reduce(odds[:-1]))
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
