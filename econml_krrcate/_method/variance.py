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

from .._solver.basis import Basis, Expansion
from .._solver.rows import Rows, Source, Sums
from .nuisance import Block, Nuisances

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


def _outside_sums(requests: list[Request], rows: Rows) -> Sums:
    block, sums = Block(rows), Sums()
    for request in requests:
        for index, statistic in enumerate(request.statistics):
            if rows.split[0] in statistic.nuisances.splits:
                weighted = rows.weight[:, None] * statistic.features(block)
                for basis, own in zip(statistic.nuisances.bases, (0, request.arm), strict=True):
                    outside = weighted[rows.arm != own]
                    sums["outside", request.arm, index, own] = outside.T @ block.similarities(
                        basis, own
                    )
                    sums["total", request.arm, index, own] = outside.sum(axis=0)
    return sums


def _clusters(group: np.ndarray) -> sparse.csr_array | None:
    """The matrix that adds rows up by cluster, or None if every row stands alone."""
    labels, index = np.unique(group, return_inverse=True)
    if len(labels) == len(group):
        return None
    return sparse.csr_array((np.ones(len(group)), (index, np.arange(len(group)))))


def _noise(block: Block, request: Request, side: int) -> np.ndarray:
    """One arm's residuals, scaled up by what the fit took from them."""
    own, nuisances = (0, request.arm)[side], request.nuisances
    mask, basis = block.rows.arm == own, nuisances.bases[side]
    residuals = block.rows.y[mask] - block.predict(nuisances.functions[side], own, True)
    weight, clusters = block.rows.weight[mask], _clusters(block.rows.group[mask])
    if clusters is None and request.arm_count[side] > _ROWS_PER_LANDMARK * basis.rank + 1000:
        return residuals / np.sqrt(1 - basis.rank / request.arm_count[side])
    features = basis.whiten(block.similarities(basis, own, True))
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


def _influence(
    block: Block, request: Request, echoes: list[list[Expansion]], sums: Sums
) -> np.ndarray:
    """Return each row's contribution to each estimate's error, and add to the bias sums."""
    rows, arms = block.rows, (0, request.arm)
    noise, fitted = np.zeros(len(rows)), np.zeros((2, len(rows)))
    for side, own in enumerate(arms):
        noise[rows.arm == own] = _noise(block, request, side)
        for inside in (True, False):
            fitted[side, (rows.arm == own) == inside] = block.predict(
                request.nuisances.functions[side], own, inside
            )
    all_weights, all_influence = [], []
    for statistic, echo in zip(request.statistics, echoes, strict=True):
        weights, influence = np.zeros((2, len(rows), len(echo[0].intercept)))
        if rows.split[0] in statistic.nuisances.splits:
            features = statistic.features(block)
            for side, own in enumerate(arms):
                mask = rows.arm == own
                weights[mask] = (2 * side - 1) * (
                    features[mask] + block.predict(echo[side], own, True)
                )
            influence = weights * noise[:, None]
            if statistic.centre:
                influence += features * ((fitted[1] - fitted[0])[:, None] - statistic.centre(block))
        all_weights.append(weights)
        all_influence.append(influence)
    weights = rows.weight[:, None] * np.hstack(all_weights)
    loading = ((rows.arm == request.arm) - request.share)[:, None]
    baseline, effect = (block.similarities(basis) for basis in request.priors)
    sums["baseline", request.arm] = weights.T @ baseline
    sums["response", request.arm] = (loading * weights).T @ effect
    sums["target", request.arm] = (
        rows.weight[:, None] * request.statistics[0].features(block)
    ).T @ effect
    by_arm = np.array([weights[:, : request.n_averages].T * (rows.arm == own) for own in arms])
    sums["balance", request.arm] = by_arm @ np.column_stack([np.ones(len(rows)), rows.z])
    sums["squares", request.arm] = (by_arm**2).sum(axis=2)
    return rows.weight[:, None] * np.hstack(all_influence)


def _error_sums(requests: list[Request], echoes: list[list[list[Expansion]]], rows: Rows) -> Sums:
    block, sums = Block(rows), Sums()
    influence = np.hstack(
        [_influence(block, *pair, sums) for pair in zip(requests, echoes, strict=True)]
    )
    if (clusters := _clusters(rows.group)) is not None:
        influence = clusters @ influence
    sums["covariance"] = influence.T @ influence
    return sums


def _echoes(request: Request, outside: Sums) -> list[list[Expansion]]:
    """For each statistic and arm, the function C_a A_a phi_a(x)."""
    echoes = []
    for index, statistic in enumerate(request.statistics):
        echo = []
        for side, own in enumerate((0, request.arm)):
            basis, key = statistic.nuisances.bases[side], (request.arm, index, own)
            summed = basis.whiten(outside[("outside", *key)], outside[("total", *key)])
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
        balance = sums["balance", request.arm]
        total = balance[:, :, :1]
        errors.append(
            Errors(
                baseline.whiten(sums["baseline", request.arm])[:, :-1],
                effect.whiten(sums["response", request.arm])[:, :-1],
                effect.whiten(sums["target", request.arm])[:, :-1],
                total[:, :, 0] ** 2 / sums["squares", request.arm],
                balance[:, :, 1:] / total,
            )
        )
    return sums["covariance"] * n_clusters / (n_clusters - 1), errors
