"""How exposed an average is to a hidden confounder, and how strong a known column is."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._inference.uncertainty import bias_scale_noise
from .._inputs.tables import as_frame, has_names, is_lazy
from .._model import fitting
from .._warnings import quietly, warn
from ..kernels import Constant
from .averages import GroupEstimates
from .bounds import Exposure, bias_factor, robustness
from .dataset import Dataset

__all__ = ["benchmark_strength", "bias_factor", "exposure", "refit_without", "robustness"]

_MOST_EXPLAINED = 0.99  # a benchmark column can explain more than all that is left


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


def arguments_without(data: Any, names: list[Hashable]) -> dict[str, Any]:
    """The arguments of a fit, with these columns hidden."""
    schema, given = data.schema, data.schema.covariates.given
    pairs = [[given["W"][k], given["X"][j]] for k, j in schema.copies.items()]
    for _ in range(2):  # a column goes with its original, and then with that one's other copies
        names = names + [own for pair in pairs if set(pair) & set(names) for own in pair]
    return data.arguments | {argument: _without(data, argument, names) for argument in "XW"}


def refit_without(data: Dataset, names: list[Hashable]) -> list[tuple[float, float]]:
    """Each contrast's mean squared residual and representer, had these columns been hidden."""
    schema, arguments = data.schema, arguments_without(data, names)
    # Stage two plays no part in the averages, and a user's kernel there may need the columns.
    params = data.params | {"categories": schema.treatment.labels}
    if not isinstance(params["contrast_kernels"], str):
        params["contrast_kernels"] = Constant()
    with quietly():  # of course confounding remains
        short = fitting.fit(arguments, params, True, 0, "")
    found = [own.uncertainty for own in short.model.contrasts if own.uncertainty]
    return [(own.mean_noise * short.schema.outcome.scale**2, own.squared_weights) for own in found]


def benchmark_strength(short: tuple[float, float], whole: GroupEstimates) -> tuple[float, float]:
    """The c_y and c_t of a confounder as strong as the benchmark, as DoubleML has them.

    Each is the change that the benchmark makes in a mean square, over the smaller of the two.
    """
    return strength_between(short, (whole.estimates.noise[0], whole.estimates.squared_weights[0]))


def strength_between(short: Any, whole: Any) -> tuple[float, float]:
    """From the residuals' and the representer's mean squares, without and with the benchmark."""
    noise, squares = whole
    c_y, c_t = (short[0] - noise) / max(noise, 1e-300), (squares - short[1]) / short[1]
    for name, value, side in (("c_y", c_y, "outcome"), ("c_t", c_t, "treatment")):
        if value > _MOST_EXPLAINED:
            warn(
                f"The benchmark explains more of the {side} than is left unexplained, so no hidden "
                f"confounder can be as strong: {name} is held to {_MOST_EXPLAINED}."
            )
    return float(np.clip(c_y, 0, _MOST_EXPLAINED)), float(np.clip(c_t, 0, _MOST_EXPLAINED))


def exposure(data: Dataset, found: GroupEstimates) -> Exposure:
    own, unit = found.estimates, data.schema.outcome.scale
    each = zip(own.strength_grams, own.sizes, own.squares, strict=True)
    with_scale, of_scale = np.transpose([bias_scale_noise(*terms) for terms in each])
    scale = np.sqrt(own.squares.prod(axis=1)) / own.sizes
    return Exposure(
        *found.effects(), *map(found.expand, (scale * unit, with_scale * unit, of_scale))
    )
