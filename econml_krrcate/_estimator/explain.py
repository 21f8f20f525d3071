"""SHAP values by original column."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

_EXACT_COLUMNS = 7
_PERMUTATIONS = 4


def explain(
    effects: Callable[[np.ndarray], np.ndarray],
    compact: np.ndarray,
    shown: np.ndarray,
    names: list[str],
    background_samples: int | None,
) -> list[Any]:
    """Return an Explanation for each column of the ``effects`` of ``compact`` rows.

    ``shown`` holds the rows as the user wrote them.
    """
    import shap

    # SHAP skips values that np.isclose finds equal, which misfires near 1e9 or 1e-9 and on NaN.
    # So it gets, in each column, the position of the value among that column's distinct ones.
    tables = [np.unique(column, return_inverse=True) for column in compact.T]
    positions = np.column_stack([index for _, index in tables]) - len(compact) / 2

    def predict(rows: np.ndarray) -> np.ndarray:
        index = np.rint(rows + len(compact) / 2).astype(int)
        return effects(
            np.column_stack([values[own] for (values, _), own in zip(tables, index.T, strict=True)])
        )

    size = min(background_samples or len(compact), len(compact))
    masker = shap.maskers.Independent(np.random.default_rng(0).permutation(positions)[:size], size)
    state = np.random.get_state()  # noqa: NPY002 - SHAP seeds the global generator
    try:
        if len(names) <= _EXACT_COLUMNS:
            result = shap.ExactExplainer(predict, masker)(positions, silent=True)
        else:
            evaluations = _PERMUTATIONS * (2 * len(names) + 1)
            result = shap.PermutationExplainer(predict, masker, seed=0)(
                positions, max_evals=evaluations, silent=True
            )
    finally:
        np.random.set_state(state)  # noqa: NPY002
    values = result.values.reshape(len(compact), len(names), -1)
    bases = result.base_values.reshape(len(compact), -1)
    return [
        shap.Explanation(values[..., k], bases[:, k], compact, shown, feature_names=names)
        for k in range(values.shape[2])
    ]
