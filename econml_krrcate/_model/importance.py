"""Each column's share of an effect's variation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._inputs.covariates import Covariates
from .._solver.threads import use_threads


def importances(
    effects: Callable[[np.ndarray], np.ndarray],
    z: np.ndarray,
    weight: np.ndarray,
    covariates: Covariates,
) -> np.ndarray:
    """Each original X column's total Sobol index, by shuffling it; scaled to sum to one.

    ``effects`` takes encoded rows to shape (rows, k). The rows z are in random order.
    """
    spans = covariates.spans[: covariates.n_x]
    with use_threads(1):
        plain, changes = effects(z), np.zeros(len(spans))
        for shift in (1, len(z) // 2):
            for j, span in enumerate(spans):
                shuffled = z.copy()
                shuffled[:, span] = np.roll(z[:, span], shift, axis=0)
                squares = ((effects(shuffled) - plain) ** 2).sum(axis=1)
                changes[j] += (weight * np.roll(weight, shift)) @ squares
    return changes / changes.sum() if changes.sum() > 1e-20 else 0 * changes
