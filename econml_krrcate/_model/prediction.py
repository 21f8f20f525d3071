"""Effects and their errors for new rows, in y's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._inference.bands import Spread, measure_spread
from .._inputs.tables import check_rows_agree
from .._solver.rows import block_slices
from .._solver.threads import use_threads
from .fitting import Fit
from .model import Model


@dataclass(frozen=True)
class Query:
    """Rows to predict at, in compact form."""

    fit: Fit
    compact: np.ndarray
    n_jobs: int | None

    @classmethod
    def of(cls, fit: Fit, arguments: dict[str, Any], n_jobs: int | None) -> Query:
        covariates = fit.schema.covariates
        frames = {name: covariates.arrange(value, name) for name, value in arguments.items()}
        check_rows_agree(
            arguments, {k: frame for k, frame in frames.items() if arguments[k] is not None}
        )
        if not all(map(len, frames.values())):
            raise ValueError("X has no rows: pass at least one.")
        return cls(fit, covariates.compact(frames), n_jobs)

    def __len__(self) -> int:
        return len(self.compact)

    def apply(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        expand = self.fit.schema.covariates.expand
        with use_threads(1 if len(self) <= 2048 else self.n_jobs) as threads:
            parts = threads.map(
                lambda rows: function(expand(self.compact[rows])), block_slices(len(self))
            )
        return np.concatenate(parts)

    def effects(self, model: Model | None = None) -> np.ndarray:
        """A column for each arm against the baseline."""
        return self.apply((model or self.fit.model).effects) * self.fit.schema.outcome.scale

    def outcomes(self) -> np.ndarray:
        outcome = self.fit.schema.outcome
        values = self.apply(self.fit.model.outcomes) * outcome.scale + outcome.centre
        return values.clip(0, 1) if outcome.classes else values

    def compare(self, signs: np.ndarray) -> np.ndarray:
        return self.fit.schema.outcome.limit((self.effects() * signs).sum(axis=1))

    @cached_property
    def replicas(self) -> np.ndarray:
        return np.array([self.effects(replica) for replica in self.fit.replicas])

    def spread(self, signs: np.ndarray, uniform: bool = False) -> Spread:
        if self.fit.replicas:
            draws = (self.replicas * signs).sum(axis=2)
            stderr = draws.std(axis=0, ddof=1)
            largest = (
                np.abs(draws - draws.mean(axis=0)) / np.where(stderr > 0, stderr, np.inf)
            ).max(axis=1)
            return Spread(stderr, float(draws.mean(axis=1).std(ddof=1)), largest)
        if self.fit.model.contrasts[0].uncertainty is None:
            raise AttributeError(
                "The model was fitted with inference=None: "
                "refit with inference='auto' for intervals."
            )
        scaled, expand = signs * self.fit.schema.outcome.scale, self.fit.schema.covariates.expand
        with use_threads(self.n_jobs) as threads:
            return measure_spread(
                lambda rows: self.fit.model.loadings(expand(self.compact[rows]), scaled[rows]),
                len(self),
                threads.stream,
                uniform,
            )
