"""The curve in the user's X alone, from one in X and the time since the start."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..._inference.bands import Loadings
from ..._inputs.outcome import Outcome
from ..._model.fitting import Fit
from ..._model.model import Model, Move
from .changes import MIDDLE


@dataclass(frozen=True)
class OverTime(Model):
    """A move's ``doses`` are periods since the start: its effect is sum_j weights_j h(x, doses_j).

    ``times`` has the encoded form of each number of periods, from 0.
    """

    times: np.ndarray = field(kw_only=True)

    def _terms(self, z: np.ndarray, move: Move) -> Iterator[tuple[np.ndarray, Move]]:
        assert move.doses is not None
        for weights, since in zip(move.weights.T, move.doses.T, strict=True):
            times = np.broadcast_to(self.times[since], len(z))
            yield np.column_stack([z, times]), Move(weights[:, None])

    def changes(self, z: np.ndarray, move: Move) -> np.ndarray:
        return np.sum([Model.changes(self, *own) for own in self._terms(z, move)], axis=0)

    def loadings(self, z: np.ndarray, move: Move) -> Loadings:
        """What the shared loadings leave out is taken to be the same in all of a unit's periods."""
        shared, roots = np.zeros(()), np.zeros((2, len(z)))
        for own in (Model.loadings(self, *own) for own in self._terms(z, move)):
            shared, roots = shared + own.shared, roots + np.sqrt(np.vstack([own.own, own.bias]))
        return Loadings(shared, *roots**2)

    def unexplained_correlation(self, z: np.ndarray) -> float:
        return super().unexplained_correlation(np.insert(z, z.shape[1], self.times[0], axis=1))


def without_time(
    fit: Fit, count: int, outcome: Outcome, is_named: bool, of_w: list[Hashable]
) -> Fit:
    """The fit as the user sees it, for ``count`` periods from the start. Time is last in its X.

    It reads X alone, and keeps the names ``of_w`` for an analysis.
    """
    whole, scale = fit.schema.covariates, fit.schema.outcome.scale
    (width,) = whole.spans[whole.n_x - 1]
    times = whole.scale(np.tile(np.arange(count)[:, None] + MIDDLE, width + 1))[:, -1].copy()
    covariates = replace(
        whole,
        columns=whole.columns[: whole.n_x - 1],
        moments=whole.moments[:width],
        given={"X": whole.given["X"][:-1], "W": of_w},
        named={"X": is_named, "W": False},
    )
    model, *replicas = (
        OverTime(**vars(own) | {"reference": own.reference[:, :width]}, times=times)
        for own in (fit.model, *fit.replicas)
    )
    schema = replace(fit.schema, covariates=covariates, outcome=replace(outcome, scale=scale))
    return replace(fit, schema=schema, model=model, replicas=list(replicas))
