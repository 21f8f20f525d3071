"""Weights, groups, propensities and events, which must stay with their rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from econml_krrcate._bridge import as_frame

from ._arguments import named_columns
from ._origin import Origin

ROW_PARAMETERS = ("sample_weight", "groups", "propensity", "event")


def column_names(key: str, value: Any) -> list[Any]:
    """The columns that a row parameter names."""
    if isinstance(value, Mapping):
        return [name for own in value.values() for name in column_names(key, own)]
    if key != "propensity":
        return [value] if value is not None and np.ndim(value) == 0 else []
    items = list(value) if isinstance(value, list | tuple | pd.Index) else [value]
    return items if all(isinstance(item, str) for item in items) else []


def row_values(data: pd.DataFrame, key: str, value: Any, origin: Origin | None = None) -> Any:
    """A row parameter for these rows. In a refit, ``origin`` is the fit that it was given for."""
    if isinstance(value, Mapping):
        return {arm: row_values(data, key, own, origin) for arm, own in value.items()}
    if names := column_names(key, value):
        found = named_columns(data, names, key)[names]
        if origin and set(names) & set(origin.covariates):  # a refuter may have jittered them
            followed = origin.follow(origin.data[names], data)
            found = found if followed is None else followed
    elif not origin or np.ndim(value) == 0 or len(value) != len(origin.data):
        return value
    elif (found := origin.follow(as_frame(value, key), data)) is None:
        raise ValueError(
            f"{key} is an array, and the rows of this refit cannot be traced to it: "
            "make it a column of the data, and pass that column's name."
        )
    return found.iloc[:, 0] if found.shape[1] == 1 else found
