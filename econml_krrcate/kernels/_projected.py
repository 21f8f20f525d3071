"""A kernel on another representation of the rows."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import NotFittedError

from ._base import Context, Kernel, Memo, as_kernel
from ._compiled.terms import Term


@dataclass(frozen=True, repr=False)
class Projected(Kernel):
    """k = kernel(P x, P x'), for an effect that depends on a known representation.

    Parameters
    ----------
    kernel : Kernel or callable
        Kernel on the representation. Its own ``columns`` index the representation.
    matrix_or_transformer : array of shape (columns, components), transformer or callable
        Applied to the standardized columns, or the raw ones under ``standardize=False``. An
        unfitted scikit-learn transformer is copied and fitted on a sample of the training rows.
    columns : list, optional
        See :class:`Kernel`.
    """

    kernel: Any
    matrix_or_transformer: Any = field(repr=False)
    _keeps_idle_columns = True

    def _project(self, rows: np.ndarray) -> np.ndarray:
        mapping, rows = self.matrix_or_transformer, self._view(rows)
        if isinstance(mapping, np.ndarray):
            return rows @ mapping
        result = getattr(mapping, "transform", mapping)(rows)
        result = result.toarray() if sparse.issparse(result) else np.asarray(result, dtype=float)
        if not np.isfinite(result).all():
            raise ValueError("Projected's transformer returned NaN or infinity.")
        return result.reshape(len(rows), -1)

    def _settle(self, context: Context) -> Kernel:
        mapping, rows = self.matrix_or_transformer, self._view(context.sample)
        if hasattr(mapping, "fit"):
            mapping = deepcopy(mapping)
            try:
                mapping.transform(rows[:2])
            except (NotFittedError, AttributeError):
                mapping.fit(rows)
        elif isinstance(mapping, list | tuple) or hasattr(mapping, "__array__"):
            mapping = np.array(mapping, dtype=float)
            if (
                mapping.ndim not in (1, 2)
                or len(mapping) != rows.shape[1]
                or not np.isfinite(mapping).all()
            ):
                raise ValueError(
                    f"Projected's matrix must be finite, with one row for each of the "
                    f"{rows.shape[1]} columns that it sees; its shape is {mapping.shape}."
                )
            mapping = mapping.reshape(len(mapping), -1)
        settled = replace(self, matrix_or_transformer=mapping)
        inner = Context.of_array(settled._project(context.sample), context.weight)
        return replace(settled, kernel=as_kernel(self.kernel)._bind(inner))

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        return self.kernel._terms(self._project(rows), factor, {})
