"""Errors of estimates that are linear in y, with the noise carried through both stages.

An estimate's implied weights l, from :mod:`implied`, give its noise, sum_i l_i l_i' e_i^2 for
residuals e added up within clusters; and its bias, which is what l makes of a baseline and an
effect that are drawn from the priors. The first pass finds l, and the second everything else.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._solver.basis import Basis
from .._solver.blocks import Block, split_by_arm
from .._solver.mixed import column_sums
from .._solver.regressions import ArmFunctions, ArmRegressions, Solver
from .._solver.rows import Rows, Source, add_up, cluster_gram
from .implied import implied_weights, imputed_sums, representer
from .residuals import noise_residuals


@dataclass(frozen=True)
class Statistic:
    """A vector of estimates sum_i w_i features_i m_i over some splits, with m from ``solver``.

    ``centre`` gives, for each row and estimate, the effect that the estimate credits to the row. If
    given, the spread of the rows' own effects around it counts as sampling error.
    """

    features: Callable[[Block], np.ndarray]
    splits: tuple[int, ...]
    solver: Solver
    centre: Callable[[Block], np.ndarray] | None


@dataclass(frozen=True)
class Request:
    """One contrast's statistics. The first ``n_averages`` estimates also get balance figures.

    ``nuisances`` give the residuals, and ``noise`` is each arm's typical variance. ``priors`` are
    the baseline's and the effect's, and ``term_variances`` is the prior of the shared terms.
    """

    arm: int
    statistics: list[Statistic]
    nuisances: ArmRegressions
    arm_count: np.ndarray
    priors: list[Basis]
    n_averages: int
    noise: np.ndarray | None
    term_variances: np.ndarray | None = None
    coded: Mapping[int, int] = field(default_factory=dict)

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
    strength: np.ndarray  # over the two arms, sums of w, w e^2 and the first average's l^2 / w
    strength_gram: np.ndarray  # by cluster, of that average's influence and those last two terms


def _imputed_sums(requests: list[Request], rows: Rows) -> list[Any]:
    """Return :class:`ImputedSums`, indexed by request, statistic and arm."""
    return [
        add_up(
            [
                imputed_sums(s.solver.space, block, s.features(block))
                if block.split in s.splits
                else None
                for s in request.statistics
            ]
            for _, block in split_by_arm(rows, request.arm)
        )
        for request in requests
    ]


@dataclass(frozen=True)
class _Balance:
    """Over one arm, the sums of l, l z' and l^2 for each average."""

    total: np.ndarray
    columns: np.ndarray
    squares: np.ndarray


@dataclass(frozen=True)
class _BiasSums:
    """The first three fields of :class:`Errors` before whitening, and each arm's balance.

    A block of other arms adds only to the ``target``.
    """

    target: np.ndarray
    baseline: Any = None
    response: Any = None
    balance: Any = None
    strength: Any = None
    strength_gram: Any = None


def _bias_sums(request: Request, block: Block, weights: np.ndarray) -> _BiasSums:
    """Apply the implied weights, of shape (rows, estimates), to the priors and the columns."""
    targets = block.weighted(request.statistics[0].features(block))
    target = targets.T @ block.similarities(request.priors[1])
    if block.a is None:
        return _BiasSums(target)
    baseline, effect = (weights.T @ block.similarities(basis) for basis in request.priors)
    effect *= block.a - request.share
    own = weights[:, : request.n_averages]
    columns = column_sums(own, block.rows.z, request.coded)
    balance = _Balance(own.sum(axis=0), columns, (own**2).sum(axis=0))
    return _BiasSums(target, baseline, effect, [balance if a == block.a else None for a in (0, 1)])


def _influence(
    request: Request, representers: list[ArmFunctions], block: Block
) -> tuple[np.ndarray, _BiasSums, np.ndarray]:
    """Return l e + w t (f_1 - f_0 - centre), of shape (rows, estimates); the bias sums; and the
    rows' terms in ``strength_gram``."""
    ends = np.cumsum([len(r.expansions[0].intercept) for r in representers])
    weights, f = np.zeros((len(block.rows), ends[-1])), request.nuisances.functions
    effects, spreads = (f.at(block, 1) - f.at(block, 0))[:, None], []
    for statistic, r, end in zip(request.statistics, representers, ends, strict=True):
        if block.split in statistic.splits:
            t = statistic.features(block)
            own = slice(end - t.shape[1], end)
            if block.a is not None:
                weights[:, own] = implied_weights(statistic.solver.space, r, block, t)
            if statistic.centre:
                spreads.append((own, block.weighted(effects - statistic.centre(block)) * t))
    influence = block.weighted(weights)
    sums, squares = _bias_sums(request, block, influence), np.zeros((3, len(weights)))
    if block.a is not None:
        e = noise_residuals(request.nuisances, block, request.arm_count, request.noise)
        squares = np.array([np.ones(len(e)), e, weights[:, 0]]) ** 2
        sums = replace(sums, strength=squares @ block.rows.weight)
        influence *= e[:, None]
    for own, spread in spreads:
        influence[:, own] += spread
    return influence, sums, np.column_stack([influence[:, 0], block.weighted(squares[1:].T)])


def _error_sums(
    requests: list[Request], representers: list[list[ArmFunctions]], rows: Rows
) -> list[Any]:
    """The covariance of all estimates' noise, and each contrast's :class:`_BiasSums`."""
    columns, bias = [], []
    for request, own in zip(requests, representers, strict=True):
        masks, blocks = zip(*split_by_arm(rows, request.arm), strict=True)
        found = (_influence(request, own, block) for block in blocks)
        influences, sums, terms = zip(*found, strict=True)
        order = np.argsort(np.concatenate([np.flatnonzero(mask) for mask in masks]))
        columns.append(influences[0] if len(masks) == 1 else np.vstack(influences)[order])
        gram = cluster_gram(rows.group, np.vstack(terms)[order])
        bias.append(replace(sums[0] if len(sums) == 1 else add_up(sums), strength_gram=gram))
    return [cluster_gram(rows.group, columns[0] if len(columns) == 1 else np.hstack(columns)), bias]


def _term_bias(request: Request, representers: list[ArmFunctions]) -> list[np.ndarray]:
    """The imbalance of the shared terms, times their prior's standard deviations.

    By the normal equations, a term's imbalance is its diagonal times its coefficient in r.
    """
    if request.term_variances is None or not (used := request.term_variances > 0).any():
        return []
    imbalances = [
        r.coefficients[used].T * statistic.solver.space.term_diagonals[used]
        for statistic, r in zip(request.statistics, representers, strict=True)
    ]
    return [np.vstack(imbalances) * np.sqrt(request.term_variances[used])]


def _errors(request: Request, representers: list[ArmFunctions], sums: _BiasSums) -> Errors:
    (baseline, effect), arms = request.priors, sums.balance
    return Errors(
        np.hstack([baseline.whiten(sums.baseline)[:, :-1], *_term_bias(request, representers)]),
        effect.whiten(sums.response)[:, :-1],
        effect.whiten(sums.target)[:, :-1],
        np.array([own.total**2 / own.squares for own in arms]),
        np.array([own.columns / own.total[:, None] for own in arms]),
        sums.strength,
        sums.strength_gram,
    )


def measure_errors(
    source: Source, requests: list[Request], n_clusters: int
) -> tuple[np.ndarray, list[Errors]]:
    """Return the noise covariance of all estimates together, and each contrast's other errors."""
    # The passes do not use the statistics' solves, so need not carry them to workers.
    bare: dict[str, Any] = {"inverses": [], "couplings": [], "schur": None}
    light = [
        replace(
            own, statistics=[replace(s, solver=replace(s.solver, **bare)) for s in own.statistics]
        )
        for own in requests
    ]
    imputed = source.sum(partial(_imputed_sums, light))
    representers = [
        [representer(s.solver, sums) for s, sums in zip(request.statistics, own, strict=True)]
        for request, own in zip(requests, imputed, strict=True)
    ]
    covariance, sums = source.sum(partial(_error_sums, light, representers))
    errors = [_errors(*own) for own in zip(requests, representers, sums, strict=True)]
    return covariance * n_clusters / (n_clusters - 1), errors
