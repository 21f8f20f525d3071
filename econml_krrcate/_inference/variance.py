"""Errors of estimates that are linear in y, with the noise carried through both stages.

Every estimate has the form sum_i w_i t_i m_i, for features t and imputed effects m. Row i of arm a
enters once through its own m_i, and again through the m of every row that f_a imputes, so its
weight is l_i = +-w_i (t_i + C_a A_a phi_a(x_i)), where A_a solves the arm's regression and
C_a = sum of w t phi_a' over the rows outside the arm.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._method.nuisance import Nuisances
from .._solver.basis import Basis, Expansion
from .._solver.blocks import Block, split_by_side
from .._solver.rows import Rows, Source, Sums, add_up

# With this many rows per landmark, leverages are too small to be worth computing.
_ROWS_PER_LANDMARK = 30


@dataclass(frozen=True)
class Statistic:
    """A vector of estimates sum_i w_i features_i m_i, over the splits of its nuisances.

    ``centre`` gives, for each row and estimate, the effect that the estimate credits to the row. If
    given, the spread of the rows' own effects around it counts as sampling error.
    """

    features: Callable[[Block], np.ndarray]
    nuisances: Nuisances
    centre: Callable[[Block], np.ndarray] | None


@dataclass(frozen=True)
class Request:
    """One contrast's statistics. The first ``n_averages`` estimates also get balance figures."""

    arm: int
    statistics: list[Statistic]
    nuisances: Nuisances
    arm_count: np.ndarray
    share: float
    priors: list[Basis]
    n_averages: int


@dataclass(frozen=True)
class Errors:
    """What the rows say about one contrast's estimates; prior features have unit variance."""

    baseline_bias: np.ndarray  # weights times the baseline prior's features
    effect_response: np.ndarray  # weights times the effect prior's features
    effect_target: np.ndarray  # the first statistic's features times the effect prior's
    effective_rows: np.ndarray  # (arm, average)
    weighted_means: np.ndarray  # (arm, average, column)


def _outside_block(request: Request, block: Block) -> Sums:
    sums: dict = {}
    for index, statistic in enumerate(request.statistics):
        if block.split in statistic.nuisances.splits:
            weighted = block.weighted(statistic.features(block))
            for side, basis in enumerate(statistic.nuisances.bases):
                if side != block.side:
                    key = request.arm, index, side
                    sums["outside", key] = weighted.T @ block.similarities(basis)
                    sums["total", key] = weighted.sum(axis=0)
    return sums


def _outside_sums(requests: list[Request], rows: Rows) -> Sums:
    return add_up(
        _outside_block(request, block)
        for request in requests
        for _, block in split_by_side(rows, request.arm)
    )


def _clusters(group: np.ndarray) -> sparse.csr_array | None:
    """The matrix that adds rows up by cluster, or None if every row stands alone."""
    labels, index = np.unique(group, return_inverse=True)
    if len(labels) == len(group):
        return None
    return sparse.csr_array((np.ones(len(group)), (index, np.arange(len(group)))))


def _noise(block: Block, request: Request, side: int) -> np.ndarray:
    """One arm's residuals, scaled up by what the fit took from them."""
    rows, nuisances = block.rows, request.nuisances
    residuals, basis = rows.y - block.predict(nuisances.functions[side]), nuisances.bases[side]
    weight, clusters = rows.weight, _clusters(rows.group)
    if clusters is None and request.arm_count[side] > _ROWS_PER_LANDMARK * basis.rank + 1000:
        return residuals / np.sqrt(1 - basis.rank / request.arm_count[side])
    features = basis.whiten(block.similarities(basis))
    solved = features @ nuisances.inverses[side]
    if clusters is not None:
        # A cluster's rows absorb their shared error together: restore it as leaving it out would.
        size = clusters.sum(axis=1)
        leverage = ((clusters @ (weight[:, None] * solved)) * (clusters @ features)).sum(
            axis=1
        ) / size
        lost = leverage / (1 - leverage).clip(0.02)
        return residuals + clusters.T @ (lost * (clusters @ residuals) / size)
    leverage = (solved * features).sum(axis=1)
    squared = leverage - nuisances.diagonals[side] * (solved[:, :-1] ** 2).sum(axis=1)
    return residuals / np.sqrt((1 - weight * (2 * leverage - squared)).clip(1e-8))


def _bias_sums(request: Request, block: Block, side: int, weights: np.ndarray) -> Sums:
    """Apply the rows' weights, less their side's sign, to the priors' features and the columns."""
    sign, rows = 2 * side - 1, block.rows
    baseline, effect = (weights.T @ block.similarities(basis) for basis in request.priors)
    baseline *= sign
    effect *= sign * (side - request.share)
    of_averages = sign * weights[:, : request.n_averages]
    return {
        ("baseline", request.arm): baseline,
        ("response", request.arm): effect,
        ("balance", request.arm, side): np.column_stack(
            [of_averages.sum(axis=0), of_averages.T @ rows.z]
        ),
        ("squares", request.arm, side): (of_averages**2).sum(axis=0),
    }


def _influence(
    request: Request, echoes: list[list[Expansion]], block: Block
) -> tuple[np.ndarray, Sums]:
    """Return each row's contribution to each estimate's error, and the sums that measure bias."""
    ends = np.cumsum([len(echo[0].intercept) for echo in echoes])
    weights, side = np.zeros((len(block.rows), ends[-1])), block.side
    untreated, treated = (block.predict(function) for function in request.nuisances.functions)
    spreads = []
    for statistic, echo, end in zip(request.statistics, echoes, ends, strict=True):
        if block.split in statistic.nuisances.splits:
            features = statistic.features(block)
            own = slice(end - features.shape[1], end)
            if side is not None:
                np.add(features, block.predict(echo[side]), out=weights[:, own])
            if statistic.centre:
                excess = (treated - untreated)[:, None] - statistic.centre(block)
                spreads.append((own, block.weighted(excess) * features))
    targets = block.weighted(request.statistics[0].features(block))
    sums: Sums = {("target", request.arm): targets.T @ block.similarities(request.priors[1])}
    influence = block.weighted(weights)
    if side is not None:
        sums |= _bias_sums(request, block, side, influence)
        influence *= (2 * side - 1) * _noise(block, request, side)[:, None]
    for own, spread in spreads:
        influence[:, own] += spread
    return influence, sums


def _error_sums(requests: list[Request], echoes: list[list[list[Expansion]]], rows: Rows) -> Sums:
    columns, parts = [], []
    for request, own in zip(requests, echoes, strict=True):
        masks, blocks = zip(*split_by_side(rows, request.arm), strict=True)
        influences, sums = zip(*(_influence(request, own, block) for block in blocks), strict=True)
        order = np.argsort(np.concatenate([np.flatnonzero(mask) for mask in masks]))
        columns.append(influences[0] if len(masks) == 1 else np.vstack(influences)[order])
        parts += sums
    influence = columns[0] if len(columns) == 1 else np.hstack(columns)
    if (clusters := _clusters(rows.group)) is not None:
        influence = clusters @ influence
    return add_up(parts) | {"covariance": influence.T @ influence}


def _echoes(request: Request, outside: Sums) -> list[list[Expansion]]:
    """For each statistic and arm, the function C_a A_a phi_a(x)."""
    echoes = []
    for index, statistic in enumerate(request.statistics):
        echo = []
        for side, basis in enumerate(statistic.nuisances.bases):
            key = request.arm, index, side
            summed = basis.whiten(outside["outside", key], outside["total", key])
            echo.append(basis.expansion(statistic.nuisances.inverses[side] @ summed.T))
        echoes.append(echo)
    return echoes


def measure_errors(
    source: Source, requests: list[Request], n_clusters: int
) -> tuple[np.ndarray, list[Errors]]:
    """Return the noise covariance of all estimates together, and each contrast's other errors."""
    # Only the echoes need the statistics' solves, so the passes need not carry them to workers.
    light = [
        replace(
            r,
            statistics=[
                replace(s, nuisances=replace(s.nuisances, inverses=[])) for s in r.statistics
            ],
        )
        for r in requests
    ]
    outside = source.sum(partial(_outside_sums, light))
    sums = source.sum(partial(_error_sums, light, [_echoes(r, outside) for r in requests]))
    errors = []
    for request in requests:
        baseline, effect = request.priors
        balance, squares = (
            np.array([sums[name, request.arm, side] for side in (0, 1)])
            for name in ("balance", "squares")
        )
        total = balance[:, :, :1]
        errors.append(
            Errors(
                baseline.whiten(sums["baseline", request.arm])[:, :-1],
                effect.whiten(sums["response", request.arm])[:, :-1],
                effect.whiten(sums["target", request.arm])[:, :-1],
                total[:, :, 0] ** 2 / squares,
                balance[:, :, 1:] / total,
            )
        )
    return sums["covariance"] * n_clusters / (n_clusters - 1), errors
