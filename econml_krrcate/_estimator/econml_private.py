"""The one place that imports what EconML keeps private."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from econml._cate_estimator import BaseCateEstimator, LinearCateEstimator
from econml.dowhy import DoWhyWrapper
from econml.inference import BootstrapInference
from econml.inference._inference import (
    EmpiricalInferenceResults,
    InferenceResults,
    NormalInferenceResults,
    PopulationSummaryResults,
)

from .._checks import is_auto, require
from .._inputs.tables import as_series, check_indexes_agree
from .._warnings import warn

__all__ = [
    "BaseCateEstimator",
    "BootstrapResults",
    "DiscreteDoWhyWrapper",
    "DoseDoWhyWrapper",
    "InferenceResults",
    "LinearCateEstimator",
    "NormalInferenceResults",
    "PopulationSummaryResults",
    "read_inference",
    "whole_treatment",
]


class BootstrapResults(EmpiricalInferenceResults):
    """Gives the mean its own standard error, where EconML would give a loose bound."""

    def population_summary(self, *args: Any, **kwargs: Any) -> PopulationSummaryResults:
        summary = super().population_summary(*args, **kwargs)
        summary.mean_pred_stderr = self.pred_dist.mean(axis=1).std(axis=0, ddof=1)
        return summary


def whole_treatment(data: pd.DataFrame, name: str) -> pd.DataFrame:
    """Undo the cast to float that ``est.dowhy`` makes, after which DoWhy's placebo is all zeros."""
    whole = data[name].dtype.kind == "f" and (data[name] % 1 == 0).all()
    return data.astype({name: int}) if whole else data


def _without_index(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_index(own) for key, own in value.items()}
    return value.reset_index(drop=True) if isinstance(value, pd.Series | pd.DataFrame) else value


def _ordered_levels(value: Any, argument: str, weight: Any) -> list[Any]:
    """The levels that count, if the column is an ordered category; else none."""
    if not isinstance(value, pd.Series | pd.DataFrame | pd.Categorical):
        return []
    column = as_series(value, argument)
    if not getattr(column.dtype, "ordered", False):
        return []
    column = column if weight is None else column[np.ravel(weight) != 0]
    return column.cat.remove_unused_categories().cat.categories.tolist()


class DiscreteDoWhyWrapper(DoWhyWrapper):
    """EconML's wrapper turns its inputs into one array, which loses indexes, orders and types."""

    _cate_estimator: Any

    def fit(
        self, Y: Any, T: Any, X: Any = None, W: Any = None, Z: Any = None, **kwargs: Any
    ) -> DoWhyWrapper:
        by_row = {
            key: value
            for key, value in kwargs.items()
            if key in ("sample_weight", "groups", "propensity", "event")
            and (isinstance(value, Mapping) or np.shape(value)[:1] == np.shape(Y)[:1])
        }
        try:
            check_indexes_agree({"Y": Y, "T": T, "X": X, "W": W} | by_row)
        except ValueError as error:
            labelled = (own for own in by_row.values() if isinstance(own, pd.Series | pd.DataFrame))
            if not all(own.index.equals(pd.RangeIndex(len(own))) for own in labelled):
                raise
            warn(f"{error} They are now matched by position.")
        given, learner = self._cate_estimator, copy.copy(self._cate_estimator)
        weight = kwargs.get("sample_weight")
        if is_auto(getattr(learner, "categories", None)):
            learner.categories = _ordered_levels(T, "T", weight) or "auto"
        if learner.discrete_outcome and learner.positive_class is None:
            learner.positive_class = [None, *_ordered_levels(Y, "Y", weight)][-1]
        self._cate_estimator = learner
        try:
            model = super().fit(Y, T, X, W, Z, **kwargs | _without_index(by_row)).dowhy_
        finally:
            self._cate_estimator = given
        if learner.discrete_treatment:
            model._data = whole_treatment(model._data, model._treatment[0])
        return self

    def __getattr__(self, name: str) -> Any:
        estimate = vars(self).get("estimate_")
        if estimate is None or hasattr(estimate, "estimator") or name.startswith(("_", "dowhy__")):
            return super().__getattr__(name)
        if hasattr(self.dowhy_, name):
            return getattr(self.dowhy_, name)
        reason = "does not identify the effect" if estimate.value is None else "has no causal path"
        raise AttributeError(
            f"There is no {name}: the graph {reason}, so nothing was fitted, and estimate_.value "
            f"is {estimate.value}. Check the graph."
        )


DoseDoWhyWrapper = DiscreteDoWhyWrapper  # as release 0.3.0's pickles name it


def read_inference(inference: Any) -> tuple[bool, int, str]:
    """Return whether to measure errors, and the bootstrap's size and kind of interval."""
    if inference is None or inference == "auto":
        return inference is not None, 0, ""
    if inference == "bootstrap":
        inference = BootstrapInference()
    require(
        isinstance(inference, BootstrapInference),
        "inference",
        "be 'auto', 'bootstrap', a BootstrapInference or None",
        inference,
    )
    count, kind = inference._n_bootstrap_samples, inference._bootstrap_type
    if count < 2 or kind not in ("pivot", "percentile", "normal"):
        raise ValueError(
            "inference needs n_bootstrap_samples of 2 or more, and a bootstrap_type of 'pivot', "
            "'percentile' or 'normal'."
        )
    return True, count, kind
