"""How exposed an average is to a hidden confounder, and how strong a known column is."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._inference.uncertainty import bias_scale_noise
from .._inputs.tables import as_frame, has_names, is_lazy
from .._warnings import quietly, warn
from .averages import GroupEstimates
from .bounds import Exposure
from .dataset import Dataset
from .estimates import Question, estimate
from .scores import ScoreStore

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


def _arguments_without(data: Dataset, names: list[Hashable]) -> dict[str, Any]:
    """The arguments of a fit, with these columns hidden."""
    schema, given = data.schema, data.schema.covariates.given
    pairs = [[given["W"][k], given["X"][j]] for k, j in schema.copies.items()]
    for _ in range(2):  # a column goes with its original, and then with that one's other copies
        names = names + [own for pair in pairs if set(pair) & set(names) for own in pair]
    return data.given | {argument: _without(data, argument, names) for argument in "XW"}


def mean_squares(store: ScoreStore, arm: int) -> np.ndarray:
    """Of the residuals in y's units, and of the Riesz representer in the treatment's."""
    own = estimate(store.data, [Question(store.get(arm))])
    return np.array([own.noise[0] * store.data.per**2, own.squared_weights[0] / store.data.per**2])


def scores_without(data: Dataset, names: list[Hashable]) -> ScoreStore:
    """Of a refit from which these columns are hidden."""
    arguments = _arguments_without(data, names)
    with quietly():  # of course confounding remains
        return data.kind.refit(arguments, data.params, True).scores(arguments, data.params)[1]


def strength_between(short: Any, whole: Any) -> tuple[float, float]:
    """From the residuals' and the representer's mean squares, without and with the benchmark.

    These are the c_y and c_t of a confounder as strong as it, as DoubleML has them: the change that
    it makes in each mean square, over the smaller of the two.
    """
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
    own, unit = found.estimates, data.unit
    each = zip(own.grams[:, :3, :3], own.sizes, own.squares, strict=True)
    with_scale, of_scale = np.transpose([bias_scale_noise(*terms) for terms in each])
    scale = np.sqrt(own.squares.prod(axis=1)) / own.sizes
    return Exposure(
        found.ratio.point,
        found.ratio.stderr**2,
        *map(found.expand, (scale * unit, with_scale * unit, of_scale)),
    )
