"""SHAP values by original column."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Protocol

import numpy as np

_EXACT_COLUMNS = 7
_PERMUTATIONS = 4


class Rows(Protocol):
    """A dataclass of rows to predict at. Its effects have a column for each arm."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def compact(self) -> np.ndarray: ...

    def __len__(self) -> int: ...

    def effects(self) -> np.ndarray: ...


def explain(
    query: Rows, shown: np.ndarray, names: list[str], background_samples: int | None
) -> list[Any]:
    """Return an Explanation for each arm. ``shown`` holds the rows as the user wrote them."""
    import shap

    # SHAP skips values that np.isclose finds equal, which misfires near 1e9 or 1e-9 and on NaN.
    # So it gets, in each column, the position of the value among that column's distinct ones.
    tables = [np.unique(column, return_inverse=True) for column in query.compact.T]
    positions = np.column_stack([index for _, index in tables]) - len(query) / 2

    def predict(rows: np.ndarray) -> np.ndarray:
        index = np.rint(rows + len(query) / 2).astype(int)
        compact = np.column_stack(
            [values[own] for (values, _), own in zip(tables, index.T, strict=True)]
        )
        return replace(query, compact=compact).effects()

    size = min(background_samples or len(query), len(query))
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
    values = result.values.reshape(len(query), len(names), -1)
    bases = result.base_values.reshape(len(query), -1)
    return [
        shap.Explanation(values[..., k], bases[:, k], query.compact, shown, feature_names=names)
        for k in range(values.shape[2])
    ]
