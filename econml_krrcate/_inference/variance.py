"""Errors of estimates that are linear in y, with the noise carried through both stages.

Every estimate has the form sum_i w_i t_i m_i, for features t and imputed effects m. Row i of arm a
enters once through its own m_i, and again through the m of every row that f_a imputes, so its
weight is l_i = +-w_i (t_i + C_a A_a phi_a(x_i)), where A_a solves the arm's regression and
C_a = sum of w t phi_a' over the rows outside the arm. The second term is the imputation weight.

These implied weights l give the noise, sum_i l_i l_i' e_i^2 for residuals e, and the bias: what l
makes of a baseline and an effect that are drawn from the priors. The first pass finds C, and the
second everything else.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._method.nuisances import Nuisances
from .._solver.basis import Basis, Expansion
from .._solver.blocks import Block, split_by_arm
from .._solver.rows import Rows, Source, add_up

# With this many rows per landmark, leverages are too small to be worth computing.
_ROWS_PER_LANDMARK, _LEAST_ROWS = 30, 1000
_LEAST_CLUSTER_RESIDUAL = 0.02  # the share of its error that a cluster is taken to show, at least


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
    priors: list[Basis]
    n_averages: int

    @property
    def share(self) -> float:
        return self.arm_count[1] / self.arm_count.sum()


@dataclass(frozen=True)
class Errors:
    """What the rows say about one contrast's estimates; prior features have unit variance."""

    baseline_bias: np.ndarray  # weights times the baseline prior's features
    effect_response: np.ndarray  # weights times the effect prior's features
    effect_target: np.ndarray  # the first statistic's features times the effect prior's
    effective_rows: np.ndarray  # (arm, average)
    weighted_means: np.ndarray  # (arm, average, column)


@dataclass(frozen=True)
class _Outside:
    """Over the rows outside an arm, the sums of w t k(x, landmarks)' and of w t."""

    similarities: np.ndarray
    total: np.ndarray


def _outside(statistic: Statistic, block: Block) -> list[_Outside | None] | None:
    if block.split not in statistic.nuisances.splits:
        return None
    weighted = block.weighted(statistic.features(block))
    return [
        None
        if a == block.a
        else _Outside(weighted.T @ block.similarities(basis), weighted.sum(axis=0))
        for a, basis in enumerate(statistic.nuisances.bases)
    ]


def _outside_sums(requests: list[Request], rows: Rows) -> list[Any]:
    """Return :class:`_Outside` sums, indexed by request, statistic and arm."""
    return [
        add_up(
            [_outside(statistic, block) for statistic in request.statistics]
            for _, block in split_by_arm(rows, request.arm)
        )
        for request in requests
    ]


def _imputation_weights(nuisances: Nuisances, outside: list[_Outside]) -> list[Expansion]:
    """For each arm, the function C_a A_a phi_a(x), with a column for each estimate."""
    return [
        basis.expansion(inverse @ basis.whiten(own.similarities, own.total).T)
        for basis, inverse, own in zip(nuisances.bases, nuisances.inverses, outside, strict=True)
    ]


def _clusters(group: np.ndarray) -> sparse.csr_array | None:
    """The matrix that adds rows up by cluster, or None if every row stands alone."""
    labels, index = np.unique(group, return_inverse=True)
    if len(labels) == len(group):
        return None
    return sparse.csr_array((np.ones(len(group)), (index, np.arange(len(group)))))


def _noise(block: Block, request: Request, a: int) -> np.ndarray:
    """One arm's residuals, scaled up by what the fit took from them."""
    rows, nuisances = block.rows, request.nuisances
    residuals, basis = rows.y - block.predict(nuisances.functions[a]), nuisances.bases[a]
    weight, clusters = rows.weight, _clusters(rows.group)
    if clusters is None and request.arm_count[a] > _ROWS_PER_LANDMARK * basis.rank + _LEAST_ROWS:
        return residuals / np.sqrt(1 - basis.rank / request.arm_count[a])
    features = basis.whiten(block.similarities(basis))
    solved = features @ nuisances.inverses[a]
    if clusters is not None:
        # A cluster's rows absorb their shared error together: restore it as leaving it out would.
        size = clusters.sum(axis=1)
        leverage = ((clusters @ (weight[:, None] * solved)) * (clusters @ features)).sum(
            axis=1
        ) / size
        lost = leverage / (1 - leverage).clip(_LEAST_CLUSTER_RESIDUAL)
        return residuals + clusters.T @ (lost * (clusters @ residuals) / size)
    leverage = (solved * features).sum(axis=1)
    squared = leverage - nuisances.diagonals[a] * (solved[:, :-1] ** 2).sum(axis=1)
    return residuals / np.sqrt((1 - weight * (2 * leverage - squared)).clip(1e-8))


@dataclass(frozen=True)
class _Balance:
    """Over one arm, the sums of l, l z' and l^2 for each average, with l's sign made positive."""

    total: np.ndarray
    columns: np.ndarray
    squares: np.ndarray


@dataclass(frozen=True)
class _BiasSums:
    """The first three fields of :class:`Errors` before whitening, and each arm's balance."""

    target: np.ndarray
    baseline: np.ndarray | None = None
    response: np.ndarray | None = None
    balance: list[_Balance | None] | None = None


@dataclass(frozen=True)
class _ErrorSums:
    covariance: np.ndarray
    bias: list[_BiasSums]


def _bias_sums(request: Request, block: Block, weights: np.ndarray) -> _BiasSums:
    """Apply the implied weights, given without their arm's sign, to the priors and the columns."""
    targets = block.weighted(request.statistics[0].features(block))
    target = targets.T @ block.similarities(request.priors[1])
    if block.a is None:
        return _BiasSums(target)
    sign = 2 * block.a - 1
    baseline, effect = (weights.T @ block.similarities(basis) for basis in request.priors)
    baseline *= sign
    effect *= sign * (block.a - request.share)
    own = sign * weights[:, : request.n_averages]
    balance = _Balance(own.sum(axis=0), own.T @ block.rows.z, (own**2).sum(axis=0))
    return _BiasSums(target, baseline, effect, [balance if a == block.a else None for a in (0, 1)])


def _influence(
    request: Request, imputation_weights: list[list[Expansion]], block: Block
) -> tuple[np.ndarray, _BiasSums]:
    """Return l e + w t (f_1 - f_0 - centre), of shape (rows, estimates), and the bias sums."""
    ends = np.cumsum([len(own[0].intercept) for own in imputation_weights])
    weights, a = np.zeros((len(block.rows), ends[-1])), block.a
    untreated, treated = (block.predict(function) for function in request.nuisances.functions)
    spreads = []
    for statistic, imputed, end in zip(request.statistics, imputation_weights, ends, strict=True):
        if block.split in statistic.nuisances.splits:
            features = statistic.features(block)
            own = slice(end - features.shape[1], end)
            if a is not None:
                np.add(features, block.predict(imputed[a]), out=weights[:, own])
            if statistic.centre:
                excess = (treated - untreated)[:, None] - statistic.centre(block)
                spreads.append((own, block.weighted(excess) * features))
    influence = block.weighted(weights)
    sums = _bias_sums(request, block, influence)
    if a is not None:
        influence *= (2 * a - 1) * _noise(block, request, a)[:, None]
    for own, spread in spreads:
        influence[:, own] += spread
    return influence, sums


def _error_sums(
    requests: list[Request], imputation_weights: list[list[list[Expansion]]], rows: Rows
) -> _ErrorSums:
    columns, bias = [], []
    for request, own in zip(requests, imputation_weights, strict=True):
        masks, blocks = zip(*split_by_arm(rows, request.arm), strict=True)
        influences, sums = zip(*(_influence(request, own, block) for block in blocks), strict=True)
        order = np.argsort(np.concatenate([np.flatnonzero(mask) for mask in masks]))
        columns.append(influences[0] if len(masks) == 1 else np.vstack(influences)[order])
        bias.append(sums[0] if len(sums) == 1 else add_up(sums))
    influence = columns[0] if len(columns) == 1 else np.hstack(columns)
    if (clusters := _clusters(rows.group)) is not None:
        influence = clusters @ influence
    return _ErrorSums(influence.T @ influence, bias)


def _errors(request: Request, sums: _BiasSums) -> Errors:
    assert sums.baseline is not None and sums.response is not None and sums.balance
    (baseline, effect), arms = request.priors, [own for own in sums.balance if own]
    return Errors(
        baseline.whiten(sums.baseline)[:, :-1],
        effect.whiten(sums.response)[:, :-1],
        effect.whiten(sums.target)[:, :-1],
        np.array([own.total**2 / own.squares for own in arms]),
        np.array([own.columns / own.total[:, None] for own in arms]),
    )


def _without_inverses(request: Request) -> Request:
    """The passes do not use the statistics' solves, so need not carry them to workers."""
    light = [replace(s, nuisances=replace(s.nuisances, inverses=[])) for s in request.statistics]
    return replace(request, statistics=light)


def measure_errors(
    source: Source, requests: list[Request], n_clusters: int
) -> tuple[np.ndarray, list[Errors]]:
    """Return the noise covariance of all estimates together, and each contrast's other errors."""
    light = [_without_inverses(request) for request in requests]
    outside = source.sum(partial(_outside_sums, light))
    imputation_weights = [
        [_imputation_weights(s.nuisances, sums) for s, sums in zip(r.statistics, own, strict=True)]
        for r, own in zip(requests, outside, strict=True)
    ]
    sums = source.sum(partial(_error_sums, light, imputation_weights))
    errors = [_errors(*own) for own in zip(requests, sums.bias, strict=True)]
    return sums.covariance * n_clusters / (n_clusters - 1), errors
