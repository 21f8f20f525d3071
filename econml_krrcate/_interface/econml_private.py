"""The one place that imports what EconML keeps private."""

from __future__ import annotations

from typing import Any

import pandas as pd
from econml._cate_estimator import LinearCateEstimator
from econml.dowhy import DoWhyWrapper
from econml.inference import BootstrapInference
from econml.inference._inference import (
    EmpiricalInferenceResults,
    InferenceResults,
    NormalInferenceResults,
    PopulationSummaryResults,
)

__all__ = [
    "BootstrapResults",
    "DiscreteDoWhyWrapper",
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


class DiscreteDoWhyWrapper(DoWhyWrapper):
    def fit(self, *args: Any, **kwargs: Any) -> DoWhyWrapper:
        model = super().fit(*args, **kwargs).dowhy_
        model._data = whole_treatment(model._data, model._treatment[0])
        return self


def read_inference(inference: Any) -> tuple[bool, int, str]:
    """Return whether to measure errors, and the bootstrap's size and kind of interval."""
    if inference is None or inference == "auto":
        return inference is not None, 0, ""
    if inference == "bootstrap":
        inference = BootstrapInference()
    if not isinstance(inference, BootstrapInference):
        raise ValueError(
            "inference must be 'auto', 'bootstrap', a BootstrapInference or None, not "
            f"{inference!r}."
        )
    count, kind = inference._n_bootstrap_samples, inference._bootstrap_type
    if count < 2 or kind not in ("pivot", "percentile", "normal"):
        raise ValueError(
            "inference needs n_bootstrap_samples of 2 or more, and a bootstrap_type of 'pivot', "
            "'percentile' or 'normal'."
        )
    return True, count, kind
