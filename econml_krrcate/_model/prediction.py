"""Effects and their errors at new rows, in y's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._inference.bands import Spread, measure_spread
from .._inputs.covariates import Covariates
from .._inputs.stand_ins import StandIns, find_stand_ins, new_levels
from .._inputs.tables import Table, check_rows_agree
from .._solver.rows import BLOCK_ROWS, block_slices
from .._solver.threads import use_threads
from .fitting import Fit
from .model import Move

_CORRELATION_ROWS = 256  # enough for a mean over pairs of rows
Interval = tuple[np.ndarray, np.ndarray]


def read_rows(covariates: Covariates, arguments: dict[str, Any]) -> np.ndarray:
    """A user's X, or X and W, in compact form."""
    frames = {name: covariates.arrange(value, name) for name, value in arguments.items()}
    check_rows_agree(arguments, {k: own for k, own in frames.items() if arguments[k] is not None})
    if not all(map(len, frames.values())):
        raise ValueError("X has no rows: pass at least one.")
    return covariates.compact(frames)


def read_table(covariates: Covariates, table: Table, named: tuple[bool, bool]) -> np.ndarray:
    """A table's X and W in compact form. ``named`` says if the user gave each with names."""
    frames = zip("XW", (table.x, table.w), named, strict=True)
    given = {k: own if by_name else own.to_numpy() for k, own, by_name in frames if own.shape[1]}
    rows = read_rows(covariates, {"X": None, "W": None} | given)
    return np.broadcast_to(rows, (len(table.y), rows.shape[1]))


@dataclass(frozen=True)
class Query:
    """Rows to predict at, in compact form, and the move whose effect on each is wanted.

    The fit's model gives ``changes``, ``loadings`` and ``unexplained_correlation`` at encoded rows.
    """

    fit: Fit
    compact: np.ndarray
    move: Move
    n_jobs: int | None

    def __len__(self) -> int:
        return len(self.compact)

    def _threads(self) -> Any:
        return use_threads(1 if len(self) <= BLOCK_ROWS else self.n_jobs)

    def apply(self, function: Callable[[np.ndarray, Move], np.ndarray]) -> np.ndarray:
        """A function of encoded rows. A row with a new level gets the mean over its stand-ins."""
        covariates = self.fit.schema.covariates

        def on_block(rows: slice) -> np.ndarray:
            compact, move = self.compact[rows], self.move[rows]
            values = function(covariates.expand(compact), move).astype(float)
            for own in find_stand_ins(covariates.columns, compact, for_codes=False):
                each = [
                    function(covariates.expand(z), move[own.rows]) for z in own.versions(compact)
                ]
                values[own.rows] = np.tensordot(own.weights, each, axes=1)
            return values

        with self._threads() as threads:
            return np.concatenate(threads.map(on_block, block_slices(len(self))))

    @cached_property
    def values(self) -> np.ndarray:
        """Each row's effect, of shape (rows,)."""
        return self.move.limit(self.apply(self.fit.model.changes) * self.fit.schema.outcome.scale)

    def outcomes(self) -> np.ndarray:
        """Stage one's predictions, for rows with their W."""
        outcome = self.fit.schema.outcome
        values = self.apply(self.fit.model.outcomes) * outcome.scale + outcome.centre
        return values.clip(outcome.floor, outcome.bound)

    @cached_property
    def _replicas(self) -> np.ndarray:
        values = [self.apply(replica.changes) for replica in self.fit.replicas]
        return np.array(values) * self.fit.schema.outcome.scale

    def draws(self) -> np.ndarray | None:
        """A bootstrap's draws, if intervals are their quantiles; of shape (replicas, rows).

        They are scattered wider at new levels.
        """
        if self.fit.bootstrap_type not in ("pivot", "percentile"):
            return None
        draws = self._replicas.copy()
        if (new := new_levels(self.fit.schema.covariates.columns, self.compact).any(axis=1)).any():
            centre, stderr = draws[:, new].mean(axis=0), draws[:, new].std(axis=0, ddof=1)
            ratio = self.spread().rows[new] / np.where(stderr > 0, stderr, np.inf)
            draws[:, new] = centre + ratio * (draws[:, new] - centre)
        return 2 * self.values - draws if self.fit.bootstrap_type == "pivot" else draws

    def widened(self, ends: Interval, alpha: float, is_mean: bool) -> Interval:
        """The intervals to report, given those that take the errors to be normal."""
        return ends

    def spread(self, uniform: bool = False) -> Spread:
        columns = self.fit.schema.covariates.columns
        if not (stand_ins := list(find_stand_ins(columns, self.compact, for_codes=True))):
            return self._spread_at_known_levels(uniform)
        known, variance = self.compact.copy(), np.zeros(len(self))
        for own in stand_ins:
            known[np.ix_(own.rows, own.columns)] = own.levels[own.weights.argmax()]
            variance[own.rows] = self._variance_at_new_level(own)
        spread = replace(self, compact=known)._spread_at_known_levels(uniform)
        extra = np.sqrt((variance - spread.rows**2).clip(0))
        # The rows of one new level share its error, so their mean does not average that away.
        _, level = np.unique(new_levels(columns, self.compact), axis=0, return_inverse=True)
        of_mean = np.linalg.norm(np.bincount(level.ravel(), extra)) / len(self)
        return replace(
            spread, rows=np.hypot(spread.rows, extra), mean=float(np.hypot(spread.mean, of_mean))
        )

    def _variance_at_new_level(self, stand_ins: StandIns) -> np.ndarray:
        """(L + 1) / (L - 1) sum_k w_k (s_k^2 + (e_k - e)^2), and at least every s_k^2.

        Stand-in k has the effect e_k and the error s_k, and e is their mean. The sum is the
        variance at a level drawn from the L known ones; the factor makes it one for a fresh draw.
        """
        move = self.move[stand_ins.rows]
        versions = [replace(self, compact=z, move=move) for z in stand_ins.versions(self.compact)]
        effects = np.array([own.values for own in versions])
        variances = np.array([own._spread_at_known_levels().rows for own in versions]) ** 2
        mixed = stand_ins.weights @ (variances + (effects - stand_ins.weights @ effects) ** 2)
        count = max(stand_ins.n_levels, 2)
        return np.maximum((count + 1) / (count - 1) * mixed, variances.max(axis=0))

    def _spread_at_known_levels(self, uniform: bool = False) -> Spread:
        if self.fit.replicas:
            draws = self._replicas
            stderr = draws.std(axis=0, ddof=1)
            scores = np.abs(draws - draws.mean(axis=0)) / np.where(stderr > 0, stderr, np.inf)
            return Spread(stderr, float(draws.mean(axis=1).std(ddof=1)), scores.max(axis=1))
        model, expand = self.fit.model, self.fit.schema.covariates.expand
        move = self.move.times(self.fit.schema.outcome.scale)
        with self._threads() as threads:
            some = self.compact[:: len(self) // _CORRELATION_ROWS + 1]
            return measure_spread(
                lambda rows: model.loadings(expand(self.compact[rows]), move[rows]),
                len(self),
                threads.stream,
                uniform,
                model.unexplained_correlation(expand(some)),
            )
