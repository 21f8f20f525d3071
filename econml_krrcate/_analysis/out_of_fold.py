"""Each row's effect from a fit that never saw its outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.fingerprint import content_hashes
from .._inputs.splits import cluster_strata, find_twins
from .._inputs.tables import as_frame
from .._model.fitting import progress
from .._model.parameters import draw_seed
from .._solver.rows import Rows, signature, uniform_hash
from .._warnings import quietly, warn
from .dataset import Dataset


def _in_order_of_content(rows: Rows) -> tuple[np.ndarray, Rows]:
    """An order that owes nothing to the given one, and the rows as if they had come in it."""
    order = np.lexsort(
        [
            content_hashes(rows.z, own)
            for own in (rows.weight, signature(rows.y, rows.dose), rows.arm)
        ]
    )
    return order, replace(rows[order], group=pd.factorize(rows.group[order])[0])


def _twins(data: Dataset, rows: Rows) -> np.ndarray:
    distances = data.schema.covariates.distances
    return find_twins(
        signature(rows.y, rows.dose), rows.arm, lambda a, b: distances(rows.z[a], rows.z[b])
    )


def _deal(data: Dataset, rows: Rows, units: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Assign each arm's units to the folds, in random order."""
    strata = cluster_strata(rows.arm, units, data.schema.arm_count)
    order = np.lexsort((uniform_hash(np.arange(len(strata)), seed + 3), strata))
    return (np.argsort(order) % count)[units]


def _frames(data: Dataset) -> dict[str, Any]:
    """The arguments of ``analyze`` at the rows that count, as a fit on some of them takes them."""
    table, names = data.tables[0], data.schema.covariates.given
    given = {
        k: own
        for k, own in data.given.items()
        if own is not None and k not in ("X", "W", "propensity")
    }
    frames = dict.fromkeys(data.given) | {k: data.values(own, k) for k, own in given.items()}
    for argument, frame in (("X", table.x), ("W", table.w)):
        if names[argument]:
            frames[argument] = frame.set_axis(names[argument], axis=1).reset_index(drop=True)
    if data.given.get("propensity") is not None:
        frames["propensity"] = as_frame(data.in_memory("This").propensity, "propensity")
    return frames


def _refit(data: Dataset, frames: dict[str, Any], rows: np.ndarray, params: dict[str, Any]) -> Any:
    arguments = {k: None if own is None else own.iloc[rows] for k, own in frames.items()}
    try:
        return data.kind.refit(arguments, params, False).predictions(frames["X"], params["n_jobs"])
    except ValueError as error:
        raise ValueError(
            "There are too few rows or clusters to refit without a fold. Pass more folds= to "
            f"analyze, or merge arms. The refit said: {error}"
        ) from error


@dataclass(frozen=True)
class OutOfFold:
    """``by_model`` has shape (models, rows, columns). Model k never saw the rows of ``fold`` k."""

    by_model: np.ndarray
    fold: np.ndarray

    @classmethod
    def of(cls, data: Dataset, count: int, seen: str) -> OutOfFold:
        """``seen`` is as :func:`.recognition.rows_seen` gives it."""
        rows, frames = data.in_memory("An out-of-fold effect"), _frames(data)

        def by_row(predictions: np.ndarray) -> np.ndarray:  # with no X, all rows have the same
            return np.broadcast_to(predictions, (len(data), predictions.shape[1]))

        if seen == "none":
            with quietly():  # the analysis has said so, if the rows have new levels
                return cls.given(by_row(data.kind.predictions(frames["X"], data.params["n_jobs"])))
        if seen == "some":
            warn(
                "Some of these rows were in the fit, though they are not the training rows as a "
                "whole, so their effects come from refits on these rows alone. To judge the fitted "
                "model, pass only rows that it never saw."
            )
        seed, (order, rows) = draw_seed(data.params["random_state"]), _in_order_of_content(rows)
        units = _twins(data, rows) if data.arguments["groups"] is None else rows.group
        fold = _deal(data, rows, units, count := min(count, units.max() + 1), seed)
        params, by_model = data.params | {"random_state": seed, "verbose": False}, []
        with progress(data.params["verbose"], count, "Refits") as tick, quietly():
            for k in range(count):
                by_model.append(by_row(_refit(data, frames, order[fold != k], params)))
                tick(1)
        return cls(np.array(by_model), fold[np.argsort(order)])

    @classmethod
    def given(cls, values: np.ndarray) -> OutOfFold:
        """Values of shape (rows, k) that owe nothing to these outcomes."""
        return cls(values[None], np.zeros(len(values), int))

    def __getitem__(self, chosen: np.ndarray) -> OutOfFold:
        return OutOfFold(self.by_model[:, chosen], self.fold[chosen])

    @property
    def effects(self) -> np.ndarray:
        return self.by_model[self.fold, np.arange(len(self.fold))]
