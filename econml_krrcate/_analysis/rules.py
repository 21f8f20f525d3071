"""A user's own rule, as each row's arm."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._warnings import warn
from .columns import one_column
from .dataset import Dataset
from .given import given_table
from .leaks import Leaks


def _labels_by_tree(data: Dataset, tree: Any) -> pd.Series:
    """EconML's trees take columns by position, and give positions among their own arms."""
    X, labels = data.tables[0].x, data.schema.treatment.labels
    if learner := getattr(tree, "drlearner_", None):  # its columns and arms may be in other orders
        labels, names = list(learner.transformer.categories_[0]), tree.policy_feature_names()
        if names is not None and set(names) <= set((table := given_table(data)).columns):
            X = data.values(table[list(names)], "rule")
    try:
        chosen = np.ravel(tree.treat(X.to_numpy()) if hasattr(tree, "treat") else tree.predict(X))
    except (AssertionError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"rule must be fitted, on the columns {list(X.columns[:20])}, or else be each row's "
            f"arm. It raised {error!r}."
        ) from error
    if not type(tree).__module__.startswith("econml."):
        return pd.Series(chosen)  # a classifier gives labels
    return pd.Series(labels, dtype=object).iloc[chosen]


def read_rule(data: Dataset, rule: Any, leaks: Leaks) -> np.ndarray:
    treatment = data.schema.treatment
    if np.isscalar(rule) and rule in treatment.labels:
        return np.full(len(data), treatment.labels.index(rule))
    if isinstance(rule, pd.Series | pd.DataFrame) or not (
        hasattr(rule, "treat") or hasattr(rule, "predict")
    ):
        return treatment.codes(one_column(data, rule, "rule", leaks.vet), "rule")
    arms = treatment.codes(_labels_by_tree(data, rule), "rule")
    if leaks.seen != "none" and np.ptp(arms):
        warn(
            "rule is a fitted model, and these are training rows. If it learned from them, or from "
            "the effects that were fitted to them, its gain is too high: analyze new rows."
        )
    return arms
