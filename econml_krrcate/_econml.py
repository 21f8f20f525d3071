"""The one place that imports what EconML keeps private."""

from __future__ import annotations

from typing import Any

from econml._cate_estimator import LinearCateEstimator
from econml.inference import BootstrapInference
from econml.inference._inference import (
    EmpiricalInferenceResults,
    InferenceResults,
    NormalInferenceResults,
    PopulationSummaryResults,
)

__all__ = [
    "BootstrapResults",
    "InferenceResults",
    "LinearCateEstimator",
    "NormalInferenceResults",
    "PopulationSummaryResults",
    "read_inference",
]


class BootstrapResults(EmpiricalInferenceResults):
    """Gives the mean its own standard error, where EconML would give a loose bound."""

    def population_summary(self, *args: Any, **kwargs: Any) -> PopulationSummaryResults:
        summary = super().population_summary(*args, **kwargs)
        summary.mean_pred_stderr = self.pred_dist.mean(axis=1).std(axis=0, ddof=1)
        return summary


def read_inference(inference: Any) -> tuple[bool, int, str]:
    """Return whether to measure errors, the number of bootstrap refits, and their kind of interval."""
    if inference is None or inference == "auto":
        return inference is not None, 0, ""
    if inference == "bootstrap":
        inference = BootstrapInference()
    if not isinstance(inference, BootstrapInference):
        raise ValueError(f"inference must be 'auto', 'bootstrap', a BootstrapInference or None, not {inference!r}.")
    count, kind = inference._n_bootstrap_samples, inference._bootstrap_type
    if count < 2 or kind not in ("pivot", "percentile", "normal"):
        raise ValueError("inference needs n_bootstrap_samples of 2 or more, and a bootstrap_type of 'pivot', 'percentile' or 'normal'.")
    return True, count, kind
