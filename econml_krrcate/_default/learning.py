"""Learn the two kernels of :mod:`likelihood` on a bounded sample, by damped Fisher scoring."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._solver.rows import Rows
from .._solver.study import stratified_blocks
from .._solver.threads import Threads
from ..kernels._learned import SmoothRough, Warp
from ..kernels._products import LogLinear
from .likelihood import NOISE_FLOOR, Block, Evaluation, Layout

LEARNING_ROWS = 4500  # nine blocks, which take a few seconds to learn from
_BLOCK_ROWS = 500  # a block costs the cube of its rows, and smaller ones miss interactions
_LEAST_PER_ARM = 100  # a handful of an arm's rows in a block say little about its kernel
_MAX_COLUMNS = 150  # a step costs in proportion to the columns
_SPARSITY = 4.0  # times the square root of each weight, so that idle columns fall to zero
_MAX_STEPS = 12  # Fisher scoring has settled by then
_LEAST_STEPS = 4  # the first steps gain little, since they are limited
_DETAIL_PARAMETERS = 40  # the size of the fine structure that a sample may have missed
_ENOUGH_GAIN = 0.3  # in log likelihood, per block
# Prior centres, for an outcome of variance 1. At first all columns together decay the kernels only
# a little, the baseline outweighs the effect, and most of the variance is signal.
_SMOOTH_WEIGHT, _ROUGH_WEIGHT = 0.1, 0.03
_AMPLITUDES, _NOISE, _CLUSTER_NOISE = (1, 0.3), 0.3, 0.1
# Prior precisions. Logs may move by orders of magnitude, but loadings keep each kernel to its role.
_VAGUE, _AMPLITUDE_PRECISION, _LOADING_PRECISIONS = 0.02, 0.1, (10, 4)
# The longest steps over which the quadratic model of the likelihood holds.
_LOG_STEP, _LOADING_STEP, _DIRECTION_STEP = 1.5, 0.3, 0.2
# A log weight with less gradient and information than this is idle, and is dropped once it lies
# this far under its centre.
_IDLE, _DROP_BELOW = 0.1, 2.5
# Damping halves after a good step, down to the first value. The second damps a flat parameter.
_LEAST_DAMPING, _FLAT_CURVATURE = 0.25, 0.1
# A direction is oblique if no single column has this share of its gradient.
_AXIS_SHARE = 0.75
_DIRECTION_SPREAD = 0.1  # its prior leaves this share of its length to turn towards any column
_DIRECTION_HANDOVER = 2  # the columns' log weights fall by this, as the direction takes their work
# A direction gets two steps to repay this share of its cost, so that a useless one wastes little.
_TRIAL_STEPS, _TRIAL_SHARE = 2, 0.8


@dataclass(frozen=True)
class Learned:
    """f_a has the kernel sum_q loadings[q, a]^2 kernels[q]; the loadings include the amplitudes.

    ``residuals`` are those of ``rows``, each left out in turn.
    """

    kernels: list[SmoothRough]
    loadings: np.ndarray
    noise: np.ndarray
    cluster_noise: float
    rows: Rows
    residuals: np.ndarray


@dataclass(frozen=True)
class _Point:
    theta: np.ndarray
    free: np.ndarray
    objective: float
    gradient: np.ndarray
    curvature: np.ndarray
    idle: np.ndarray
    residuals: np.ndarray


class _Posterior:
    """The likelihood summed over blocks, times weak normal priors and a sparsity penalty."""

    def __init__(self, blocks: list[Block], layout: Layout, threads: Threads) -> None:
        self.blocks, self.layout, self.threads = blocks, layout, threads
        width = max(layout.n_smooth, 1)
        self.centre, self.precision, self.step_limit = np.zeros((3, layout.size))
        smooth = np.arange(layout.weights.shape[1]) < layout.n_smooth
        for places, centre, precision, step_limit in (
            (
                layout.weights,
                np.log(np.where(smooth, _SMOOTH_WEIGHT, _ROUGH_WEIGHT) / width),
                _VAGUE,
                _LOG_STEP,
            ),
            (layout.amplitudes, np.log(_AMPLITUDES), _AMPLITUDE_PRECISION, _LOG_STEP),
            (layout.loadings, 0, _LOADING_PRECISIONS, _LOADING_STEP),
            (layout.noises, np.log(_NOISE), _VAGUE, _LOG_STEP),
            (layout.cluster, np.log(_CLUSTER_NOISE), _VAGUE, _LOG_STEP),
            (layout.directions, 0, 0, _DIRECTION_STEP),
        ):
            self.centre[places], self.precision[places] = centre, precision
            self.step_limit[places] = step_limit

    def at(self, theta: np.ndarray, free: np.ndarray) -> _Point:
        """Objective: -log likelihood + sparsity sum_j sqrt(w_j) + normal priors on theta."""

        def evaluate(block: Block) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
            evaluation = Evaluation(block, self.layout, theta, free)
            return evaluation.residuals(), evaluation.loss, *evaluation.derivatives()

        residuals, *sums = zip(*self.threads.map(evaluate, self.blocks), strict=True)
        loss, gradient, information = (np.sum(part, axis=0) for part in sums)
        is_weight = np.arange(len(theta)) < self.layout.weights.size
        idle = np.zeros(len(theta), bool)
        # Setting these weights to zero would cost the likelihood next to nothing.
        idle[free] = (gradient > -_IDLE) & (information.diagonal() < _IDLE) & is_weight[free]
        sparsity = _SPARSITY * np.exp(theta / 2) * (free & is_weight)
        offset = theta - self.centre
        # The arms' noises are tied loosely, which a tiny arm needs.
        tie = np.zeros(len(theta))
        tie[self.layout.noises] = -1, 1
        penalty = sparsity.sum() + self.precision @ offset**2 / 2 + (tie @ theta) ** 2
        gradient += (sparsity / 2 + self.precision * offset + 2 * (tie @ theta) * tie)[free]
        information += np.diag((sparsity / 4 + self.precision)[free]) + 2 * np.outer(
            tie[free], tie[free]
        )
        return _Point(
            theta, free, loss + penalty, gradient, information, idle, np.concatenate(residuals)
        )

    def descend(self, point: _Point, steps: int, least_steps: int = 0) -> _Point:
        """Levenberg-Marquardt: theta -= (curvature + damping)^-1 gradient, within the limits."""
        damping = 1.0 if least_steps else 0.5
        for count in range(steps):
            limit = self.step_limit[point.free]
            # Damping in proportion to the gradient keeps a flat parameter's step near its limit.
            ridge = damping * (_FLAT_CURVATURE + np.abs(point.gradient) / limit / 2)
            step = np.zeros(len(point.theta))
            newton = np.linalg.solve(point.curvature + np.diag(ridge), point.gradient)
            step[point.free] = -np.clip(newton, -limit, limit)
            theta = point.theta + step
            dropped = point.idle & (theta < self.centre - _DROP_BELOW)
            try:
                trial = self.at(theta, point.free & ~dropped)
            except np.linalg.LinAlgError:
                trial = replace(point, objective=np.inf)
            gain = point.objective - trial.objective
            point, damping = (
                (trial, max(damping / 2, _LEAST_DAMPING)) if gain > 0 else (point, 4 * damping)
            )
            if abs(gain) < _ENOUGH_GAIN * len(self.blocks) and count >= least_steps:
                break
        return point

    def try_directions(self, point: _Point) -> _Point:
        """Give each kernel one oblique direction, if the gain repays the Laplace cost of it."""
        layout, theta, free = self.layout, point.theta.copy(), point.free.copy()
        moments = self.threads.map(
            lambda block: Evaluation(block, layout, point.theta, point.free).gradient_moments(),
            self.blocks[:2],
        )
        for q, moment in enumerate(np.sum(moments, axis=0)):
            values, vectors = np.linalg.eigh(moment)
            if values[-1] > max(values.sum() / 2, moment.diagonal().max() / _AXIS_SHARE):
                weights = layout.weights[q, : layout.n_smooth]
                length = np.exp(theta[weights]) @ free[weights] / 2 + 1e-3
                places, direction = layout.directions[q], vectors[:, -1]
                theta[places], free[places] = np.sqrt(length) * direction, True
                self.precision[places] = 1 / (
                    length * (direction**2 + _DIRECTION_SPREAD / len(places))
                )
                theta[layout.weights[q]] -= _DIRECTION_HANDOVER
        if not (count := free[layout.directions].sum()):
            return point

        def net_gain(trial: _Point, share_of_cost: float) -> float:
            spread = np.log(self.precision[free][-count:]).sum()
            cost = (np.linalg.slogdet(trial.curvature[-count:, -count:])[1] - spread) / 2
            return point.objective - trial.objective - share_of_cost * cost

        try:
            trial = self.descend(self.at(theta, free), _TRIAL_STEPS)
        except np.linalg.LinAlgError:
            return point
        if net_gain(trial, _TRIAL_SHARE) < 0:
            return point
        trial = self.descend(trial, _MAX_STEPS // 2)
        return trial if net_gain(trial, 1.0) > 1 else point


def _screen(rows: Rows, warp: Warp) -> Warp:
    """Of very many columns, keep those most tied to the treatment or to either arm's outcome."""
    if len(warp.columns) <= _MAX_COLUMNS:
        return warp
    coded = warp.smooth(rows.z)

    def strength(features: np.ndarray, target: np.ndarray) -> np.ndarray:
        moment = np.abs((target - target.mean()) @ features) / np.sqrt(len(target))
        return moment / (features.std(axis=0) * target.std() + 1e-9)

    scores = [strength(coded, rows.arm) / 2]
    for own in (rows.arm == 0, rows.arm == 1):
        scores += [strength(coded[own] ** power, rows.y[own]) for power in (1, 2)]
    keep = np.argsort(np.argsort(-np.max(scores, axis=0))) < _MAX_COLUMNS
    return warp.keep(keep, keep[warp.many_valued])


def learn(
    rows: Rows,
    warp: Warp,
    threads: Threads,
    unseen_share: float,
    precision: LogLinear | None,
    oblique: bool = True,
) -> Learned:
    """Learn from a sample of two arms, whose outcome has a variance near 1.

    ``unseen_share`` of the study's rows are not in the sample. They can reveal what it cannot, so
    the kernels leave room for faint columns, errors in the directions and finer detail. Otherwise
    the error would stop falling with n. With ``oblique``, each kernel may get a direction.
    """
    warp = _screen(rows, warp)
    parts = stratified_blocks(rows, _BLOCK_ROWS, _LEAST_PER_ARM)
    blocks = [
        Block(
            np.hstack([warp.smooth(b.z), warp.rough(b.z)]).T.copy(),
            b.y,
            b.arm,
            b.group,
            precision(b.z) if precision else 1.0,
        )
        for b in parts
    ]
    layout = Layout(len(warp.columns), len(warp.ranked_columns))
    posterior = _Posterior(blocks, layout, threads)
    free = np.ones(layout.size, bool)
    free[layout.directions] = False
    free[layout.cluster] = len(np.unique(rows.group)) < len(rows)
    point = posterior.descend(
        posterior.at(posterior.centre.copy(), free), _MAX_STEPS, least_steps=_LEAST_STEPS
    )
    if oblique and layout.n_smooth > 1:
        point = posterior.try_directions(point)
    theta, free = point.theta, point.free
    db, dc = theta[layout.loadings]
    loadings = np.array([[1 - db, 1 + db], [dc - 0.5, dc + 0.5]])
    loadings *= np.exp(theta[layout.amplitudes] / 2)[:, None]
    weights = np.exp(theta[layout.weights]) * free[layout.weights]
    noise = np.exp(theta[layout.noises]) + NOISE_FLOOR
    # The share of each kernel's amplitude that one parameter can hide from the sample.
    hidden = noise.mean() / len(rows) / np.maximum((loadings**2).mean(axis=1), noise.mean())
    variances = np.zeros(layout.size)
    variances[free] = np.linalg.inv(point.curvature).diagonal()
    weights[:, : layout.n_smooth] += unseen_share * (variances[layout.directions] + hidden[:, None])
    details = unseen_share * _DETAIL_PARAMETERS * hidden
    kernels = [
        SmoothRough(warp, direction, own[: layout.n_smooth], own[layout.n_smooth :], float(detail))
        for direction, own, detail in zip(theta[layout.directions], weights, details, strict=True)
    ]
    cluster_noise = float(np.exp(theta[layout.cluster]) * free[layout.cluster])
    kernels = [kernel.on_first(rows.z.shape[1]) for kernel in kernels]
    return Learned(kernels, loadings, noise, cluster_noise, Rows.join(parts), point.residuals)
