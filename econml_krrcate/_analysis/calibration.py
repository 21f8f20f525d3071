"""Whether the predicted effects are the right size, by scores that they never saw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._warnings import warn
from .estimates import Estimates, estimate
from .events import unseen_errors
from .out_of_fold import OutOfFold
from .parts import Part
from .queues import Queue, by_fold, centred
from .results import inference_table, limited


def calibration(part: Part, arm: int, held_out: OutOfFold, bins: int, alpha: float) -> pd.DataFrame:
    """Regress the scores on the mean prediction, and on each row's departure from it."""
    data, fold, weight, predicted = part.data, held_out.fold, part.weight, held_out.effects[:, 0]
    noise, models = part.terms(arm).noise[:, None], held_out.by_model[:, :, 0]

    def judge(features: Callable[[np.ndarray], np.ndarray]) -> Estimates:
        t, by_model = features(predicted), (features(own) * noise for own in models)
        found = estimate(data, [part.question(arm, t)])
        excess = part.excess_variance(t * noise, by_model, len(models))
        return replace(found, sampling=found.sampling + np.diag(excess))

    def line(effects: np.ndarray) -> np.ndarray:
        departures = by_fold(fold, lambda own: centred(effects[own], weight[own]))
        return np.column_stack([np.ones(len(fold)), part.rounded(departures)])

    def bin_of(effects: np.ndarray) -> np.ndarray:
        def middle(own: np.ndarray) -> np.ndarray:
            queue = Queue.of(effects[own], weight[own] / weight[own].sum())
            return (queue.ends[queue.place] + queue.ends[queue.place + 1]) / 2

        return bins - 1 - (by_fold(fold, middle) * bins).astype(int).clip(max=bins - 1)

    found, mean = judge(line), float(part.mean(predicted))
    (point, covariance), units = found.projection(), found.gram.any(axis=0) * np.array([mean, 1])
    if not units[1]:
        warn("The predicted effects do not vary, so the calibration's slope is NaN.")
    units = np.where(units == 0, np.nan, units)
    head = inference_table(
        point / units, covariance.diagonal() / units**2, ["mean", "slope"], alpha
    )
    codes = np.full(len(data), -1)
    used, codes[part.chosen] = np.unique(bin_of(predicted), return_inverse=True)
    found = judge(lambda own: 1.0 * (bin_of(own)[:, None] == used))
    point, covariance = found.averages()
    unseen = sum(unseen_errors(data, own, codes, len(used)) ** 2 for own in {0, arm})
    names = [f"bin {k + 1}" for k in used]
    table = limited(
        inference_table(point, covariance.diagonal() + unseen, names, alpha), data.bound
    )
    table = table.assign(
        predicted=np.bincount(codes[part.chosen], weight * predicted) / found.sizes,
        size=np.bincount(codes[part.chosen], part.counted).astype(int),
    )
    return pd.concat([head.assign(predicted=[mean, np.nan], size=part.counted.sum()), table])
