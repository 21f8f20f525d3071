"""Bounds on an average under a hidden confounder.

If it explains the share c_y of the outcome's residual variance, and c_t of the mean square of the
Riesz representer, the bias is at most |rho| sqrt(c_y c_t / (1 - c_t)) S. The scale S is the
residuals' standard deviation times the representer's root mean square.
"""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._inputs.tables import as_frame, has_names, is_lazy
from .._model import fitting
from .._warnings import quietly, warn
from ..kernels import Constant
from .averages import GroupEstimates
from .dataset import Dataset
from .results import inference_table, limited

_MOST_EXPLAINED = 0.99  # a benchmark column can explain more than all that is left


def bias_factor(c_y: Any, c_t: Any, rho: Any) -> float:
    for name, value in (("c_y", c_y), ("c_t", c_t)):
        if not isinstance(value, Real) or not 0 <= float(value) < 1:
            raise ValueError(
                f"{name} is a share of variance, so must be at least 0 and below 1, not {value!r}."
            )
    if not isinstance(rho, Real) or not -1 <= float(rho) <= 1:
        raise ValueError(f"rho is a correlation, so must lie between -1 and 1, not {rho!r}.")
    return float(abs(float(rho)) * np.sqrt(c_y * c_t / (1 - c_t)))


def robustness(distance: Any, scale: Any) -> Any:
    """The c = c_y = c_t at which the bound spans ``distance``: c^2 / (1 - c) = (distance / S)^2."""
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = np.where(distance <= 0, np.inf, np.divide(scale, distance))
    return 2 / (1 + np.sqrt(1 + 4 * inverse**2))


def _without(data: Dataset, argument: str, names: list[Hashable]) -> Any:
    covariates, value = data.schema.covariates, data.arguments[argument]
    kept = [j for j, name in enumerate(covariates.given[argument]) if name not in names]
    if not kept:
        return None
    if covariates.named[argument] and has_names(value):
        frame = value if is_lazy(value) else as_frame(value, argument)
        chosen = frame.to_frame() if frame.ndim == 1 else frame
        chosen = chosen[[covariates.given[argument][j] for j in kept]]
    elif is_lazy(value):
        return value if value.ndim == 1 else getattr(value, "iloc", value)[:, kept]
    else:
        chosen = as_frame(value, argument).iloc[:, kept]
    has_index = is_lazy(value) or isinstance(value, pd.DataFrame | pd.Series)
    return chosen if has_index else {name: column.array for name, column in chosen.items()}


def refit_without(data: Dataset, names: list[Hashable]) -> list[tuple[float, float]]:
    """Each contrast's mean squared residual and representer, had these columns been hidden."""
    schema, given = data.schema, data.schema.covariates.given
    pairs = [[given["W"][k], given["X"][j]] for k, j in schema.copies.items()]
    for _ in range(2):  # a column goes with its original, and then with that one's other copies
        names = names + [own for pair in pairs if set(pair) & set(names) for own in pair]
    arguments = data.arguments | {argument: _without(data, argument, names) for argument in "XW"}
    # Stage two plays no part in the averages, and a user's kernel there may need the columns.
    params = data.params | {"categories": schema.treatment.labels}
    if not isinstance(params["contrast_kernels"], str):
        params["contrast_kernels"] = Constant()
    with quietly():  # of course confounding remains
        short = fitting.fit(arguments, params, True, 0, "")
    found = [own.uncertainty for own in short.model.contrasts if own.uncertainty]
    return [(own.mean_noise * short.schema.outcome.scale**2, own.squared_weights) for own in found]


def benchmark_strength(short: tuple[float, float], whole: GroupEstimates) -> tuple[float, float]:
    """The c_y and c_t of a confounder that adds as much to each side as the benchmark did."""
    noise, squares = whole.estimates.noise[0], whole.estimates.squared_weights[0]
    c_y, c_t = (short[0] - noise) / max(noise, 1e-300), 1 - short[1] / squares
    if c_y > _MOST_EXPLAINED:
        warn(
            "The benchmark explains more of the outcome than is left unexplained, so no hidden "
            f"confounder can be as strong: c_y is held to {_MOST_EXPLAINED}."
        )
    return float(np.clip(c_y, 0, _MOST_EXPLAINED)), float(np.clip(c_t, 0, _MOST_EXPLAINED))


def sensitivity(
    data: Dataset, found: GroupEstimates, strength: tuple[float, float, float], alpha: float
) -> pd.DataFrame:
    """``strength`` is c_y, c_t and rho."""
    (point, variance), own = found.effects(), found.estimates
    scale = found.expand(np.sqrt(own.noise * own.squared_weights))
    margin, reach = bias_factor(*strength) * scale, norm.isf(alpha / 2) * np.sqrt(variance)
    table = inference_table(point, variance, found.groups.labels, alpha, margin).assign(
        bound_lower=point - margin,
        bound_upper=point + margin,
        robustness_value=robustness(np.abs(point), scale),
        robustness_value_ci=robustness(np.abs(point) - reach, scale),
        c_y=strength[0],
        c_t=strength[1],
        bias_scale=scale,
    )
    return limited(data, table)
