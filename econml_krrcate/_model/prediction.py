"""Effects and their errors for new rows, in y's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._inference.bands import Spread, measure_spread
from .._inputs.stand_ins import StandIns, find_stand_ins, new_levels
from .._inputs.tables import check_rows_agree
from .._solver.rows import block_slices
from .._solver.threads import use_threads
from .fitting import Fit
from .model import Model

_CORRELATION_ROWS = 256  # enough for a mean over pairs of rows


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
        """A function of encoded rows. A row with a new level gets the mean over its stand-ins."""
        covariates = self.fit.schema.covariates

        def on_block(rows: slice) -> np.ndarray:
            compact = self.compact[rows]
            values = function(covariates.expand(compact))
            for own in find_stand_ins(covariates.columns, compact, for_codes=False):
                versions = [function(covariates.expand(each)) for each in own.versions(compact)]
                values = values.astype(float)
                values[own.rows] = np.tensordot(own.weights, versions, axes=1)
            return values

        with use_threads(1 if len(self) <= 2048 else self.n_jobs) as threads:
            return np.concatenate(threads.map(on_block, block_slices(len(self))))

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

    def draws(self, signs: np.ndarray) -> np.ndarray:
        """The bootstrap's effects, shape (replicas, rows), scattered wider at new levels."""
        draws = (self.replicas * signs).sum(axis=2)
        new = new_levels(self.fit.schema.covariates.columns, self.compact).any(axis=1)
        if new.any():
            centre, stderr = draws[:, new].mean(axis=0), draws[:, new].std(axis=0, ddof=1)
            ratio = self.spread(signs).rows[new] / np.where(stderr > 0, stderr, np.inf)
            draws[:, new] = centre + ratio * (draws[:, new] - centre)
        return draws

    def spread(self, signs: np.ndarray, uniform: bool = False) -> Spread:
        columns = self.fit.schema.covariates.columns
        if not (stand_ins := find_stand_ins(columns, self.compact, for_codes=True)):
            return self._spread_at_known_levels(signs, uniform)
        known, variance = self.compact.copy(), np.zeros(len(self))
        for own in stand_ins:
            known[np.ix_(own.rows, own.columns)] = own.levels[own.weights.argmax()]
            variance[own.rows] = self._variance_at_new_level(own, signs[own.rows])
        spread = replace(self, compact=known)._spread_at_known_levels(signs, uniform)
        extra = np.sqrt((variance - spread.rows**2).clip(0))
        # The rows of one new level share its error, so their mean does not average that away.
        _, level = np.unique(new_levels(columns, self.compact), axis=0, return_inverse=True)
        of_mean = np.linalg.norm(np.bincount(level.ravel(), extra)) / len(self)
        return replace(
            spread, rows=np.hypot(spread.rows, extra), mean=float(np.hypot(spread.mean, of_mean))
        )

    def _variance_at_new_level(self, stand_ins: StandIns, signs: np.ndarray) -> np.ndarray:
        """(L + 1) / (L - 1) sum_k w_k (s_k^2 + (e_k - e)^2), and at least every s_k^2.

        Stand-in k has the effect e_k and the error s_k, and e is their mean. The sum is the
        variance at a level drawn from the L known ones; the factor makes it one for a fresh draw.
        """
        versions = [replace(self, compact=own) for own in stand_ins.versions(self.compact)]
        effects = np.array([own.compare(signs) for own in versions])
        variances = np.array([own._spread_at_known_levels(signs).rows for own in versions]) ** 2
        mixed = stand_ins.weights @ (variances + (effects - stand_ins.weights @ effects) ** 2)
        count = max(stand_ins.n_levels, 2)
        return np.maximum((count + 1) / (count - 1) * mixed, variances.max(axis=0))

    def _spread_at_known_levels(self, signs: np.ndarray, uniform: bool = False) -> Spread:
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
            some = self.compact[:: len(self) // _CORRELATION_ROWS + 1]
            return measure_spread(
                lambda rows: self.fit.model.loadings(expand(self.compact[rows]), scaled[rows]),
                len(self),
                threads.stream,
                uniform,
                self.fit.model.unexplained_correlation(expand(some)),
            )
