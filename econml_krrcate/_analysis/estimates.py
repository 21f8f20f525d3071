"""The one routine behind every answer: weighted sums of scores, and their joint errors.

For features t with the b-weighted mean tbar, the estimate of sum_i w_i b_i t_i tau_i is

    tbar sum_i w_i l_i y_i + sum_i w_i (t_i - tbar) G_i.

So t = 1 gives the fit's own average, and groups add up to it. It is linear in y, with the weights
L = t l + r_t, where r_t solves stage one's equations for what (t - tbar) l leaves unbalanced. L
gives the noise and the bias, as in :mod:`.._inference.variance`. Two passes serve any number of t.
Scores that hold only in a subset have no such average, so for them tbar is 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from .._inference.implied import ImputedSums, right_hand_sides
from .._inference.ratio import Ratio
from .._solver.blocks import Block, split_by_arm
from .._solver.regressions import ArmFunctions
from .._solver.rows import Rows, add_up, cluster_sums
from .dataset import Dataset
from .scores import EFFECT, RowFunction, Scores, combine, feature_sums


@dataclass(frozen=True)
class Elsewhere:
    """Other rows to average over: their sums of F_1 - F_0, f_1 - f_0 and the effect's prior."""

    features: list[ImputedSums]
    effect: float
    prior: np.ndarray


def one_group(block: Block) -> np.ndarray:
    return np.ones((len(block.rows), 1))


@dataclass(frozen=True)
class Question:
    """``features`` gives t, of shape (rows, k); by default, all rows are one group.

    If ``population``, the effects' spread around their projection on t counts as sampling error.
    ``spread`` gives rows' parts of that error directly.
    """

    scores: Scores
    features: RowFunction = one_group
    population: bool = False
    spread: RowFunction | None = None
    elsewhere: Elsewhere | None = None


@dataclass(frozen=True)
class _Totals:
    """For u = (t, 1), sums of w times: the imbalance of u l; u G; the bottom times u u'; b u;
    b u [no overlap]; and l y."""

    imbalance: list[ImputedSums]
    scores: np.ndarray
    gram: np.ndarray
    sizes: np.ndarray
    extrapolated: np.ndarray
    whole: float


def _totals(question: Question, block: Block) -> _Totals:
    scores, y = question.scores, block.rows.y
    fit, b, implied = scores.nuisances.fit, scores.target(block), scores.weights(block)
    u = np.column_stack([question.features(block), np.ones(len(y))])
    aimed, direct = b[:, None] * u, implied[:, None] * u
    weighted = block.weighted(aimed)
    gram, sizes = block.weighted(scores.bottoms(block)[:, None] * u).T @ u, weighted.sum(axis=0)
    extrapolated = scores.nuisances.lacks(block) @ weighted
    if question.elsewhere:
        aimed[:, :-1] = 0
    left = [s * aimed - (a == block.a) * direct for a, s in enumerate(scores.signs)]
    sums = combine(fit.functions, scores.signs, block) @ block.weighted(aimed)
    if block.a is not None:
        sums += (y - fit.functions.at(block, block.a)) @ block.weighted(direct)
    whole = float((block.rows.weight * implied) @ y)
    return _Totals(
        feature_sums(fit.solver.space, block, left), sums, gram, sizes, extrapolated, whole
    )


def _first_pass(questions: list[Question], rows: Rows) -> list[_Totals]:
    return [
        add_up(_totals(own, block) for _, block in split_by_arm(rows, own.scores.arm))
        for own in questions
    ]


@dataclass(frozen=True)
class _Solved:
    question: Question
    totals: _Totals
    sums: np.ndarray
    means: np.ndarray  # tbar
    slopes: np.ndarray  # of the projection on t
    r: ArmFunctions


def _solve(question: Question, totals: _Totals) -> _Solved:
    scores, size = question.scores, totals.sizes[-1]
    solver, means = scores.nuisances.fit.solver, totals.sizes[:-1] / size * (not scores.is_local)
    centring = np.vstack([np.eye(len(means)), -means])
    whole = totals.whole if scores.average is None else scores.average * size
    sums = totals.scores @ centring + means * whole + scores.offset * totals.gram[-1, :-1]
    own, shared = right_hand_sides(solver.space, totals.imbalance)
    own, shared = [side @ centring for side in own], shared @ centring
    if other := question.elsewhere:
        more, more_shared = right_hand_sides(solver.space, other.features)
        own, sums = [a + b for a, b in zip(own, more, strict=True)], sums + other.effect
        shared = shared + more_shared
    slopes = np.linalg.lstsq(totals.gram[:-1, :-1], sums, rcond=None)[0]
    return _Solved(question, totals, sums, means, slopes, solver.functions(own, shared))


def _influence(solved: _Solved, block: Block) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return w times L e + spread, t e^2, L^2 and t (bottom - its mean), of shape (rows, 4, k);
    and the two priors' imbalance, with the two arms' sums of w L^2, w t e^2 and w t."""
    question, scores = solved.question, solved.question.scores
    request, (s_0, s_1) = scores.nuisances.request, scores.signs
    t, e = question.features(block), scores.nuisances.residuals(block)[:, None]
    b, bottom, totals = scores.target(block), scores.bottoms(block), solved.totals
    aimed = t * b[:, None] * (question.elsewhere is None)
    weights = t * scores.weights(block)[:, None]
    if block.a is not None:
        weights += solved.r.at(block, block.a)
    # A given spread comes with scores that are centred already.
    level = scores.offset - t @ solved.slopes * (question.spread is None)
    influence = weights * e + t * (level * (bottom - b))[:, None]
    mean_bottom = np.nan_to_num(_share(totals.gram[-1], totals.sizes)[:-1])
    of_bottom = t * (bottom[:, None] - b[:, None] * mean_bottom)
    if question.population:
        influence += aimed * (scores.effects(block) + level)[:, None]
    if question.spread:
        influence += question.spread(block)
    of_baseline = weights - (s_0 + s_1) * aimed
    of_effect = (weights * (block.a or 0) - s_1 * aimed) - request.share * of_baseline
    baseline, effect = (
        block.weighted(own).T @ block.similarities(prior)
        for own, prior in zip((of_baseline, of_effect), request.priors, strict=True)
    )
    parts = (weights**2, t * e**2, t * (block.a is not None))
    strength = np.array([block.rows.weight @ own for own in parts])
    terms = np.stack([influence, parts[1], parts[0], of_bottom], axis=1)
    return terms * block.rows.weight[:, None, None], [baseline, effect, strength]


def _second_pass(questions: list[_Solved], rows: Rows) -> list:
    columns, sums = [], []
    for solved in questions:
        column, parts = np.empty((len(rows), 4, len(solved.sums))), []
        for mask, block in split_by_arm(rows, solved.question.scores.arm):
            column[mask], own = _influence(solved, block)
            parts.append(own)
        columns.append(column)
        sums.append(add_up(parts))
    terms = cluster_sums(rows.group, np.concatenate(columns, axis=2).reshape(len(rows), -1))
    terms = terms.reshape(len(terms), 4, -1)
    influence = np.ascontiguousarray(terms[:, 0])
    return [influence.T @ influence, np.einsum("iak,ibk->kab", terms, terms), sums]


def _bias(solved: _Solved, baseline: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """B, of shape (k, sources): the bias is B times independent standard normals."""
    scores, other = solved.question.scores, solved.question.elsewhere
    request, space = scores.nuisances.request, scores.nuisances.fit.solver.space
    imbalances = (baseline, effect - (other.prior if other else 0))
    parts = [
        prior.whiten(own)[:, :-1] for prior, own in zip(request.priors, imbalances, strict=True)
    ]
    if request.term_variances is not None:
        coefficients = solved.r.coefficients + scores.r.coefficients * solved.means
        parts.append(coefficients.T * space.term_diagonals * np.sqrt(request.term_variances))
    missed = scores.nuisances.missed * (scores.signs == EFFECT)
    return np.column_stack([*parts, missed * solved.totals.sizes[:-1]])


@dataclass(frozen=True)
class Estimates:
    """All questions' features in a row. Sums and errors are in the user's units.

    ``gram`` is the sum of w t t' times the bottom, ``bottoms`` that of w t times it, and ``sizes``
    that of w t b. If t marks a group, ``noise`` is its mean
    squared residual, and ``squared_weights`` the mean square of its Riesz representer.
    ``squares`` and ``grams`` are as ``bias_scale_noise`` takes them, but the latter have a last
    row and column for the bottom.
    """

    sums: np.ndarray
    sampling: np.ndarray
    bias: np.ndarray
    gram: np.ndarray
    bottoms: np.ndarray
    sizes: np.ndarray
    wholes: np.ndarray  # the weighted sum of all bottoms, for each question
    extrapolated: np.ndarray
    noise: np.ndarray
    squared_weights: np.ndarray
    squares: np.ndarray
    grams: np.ndarray
    unit: float

    @property
    def covariance(self) -> np.ndarray:
        return self.sampling + self.bias @ self.bias.T

    def averages(self) -> tuple[np.ndarray, np.ndarray]:
        inverse = _share(np.ones(len(self.sums)), self.bottoms)
        return self.sums * inverse, self.covariance * np.outer(inverse, inverse)

    def ratio(self) -> Ratio:
        """Each group's average, with the error of its bottom."""
        errors = self.covariance.diagonal(), self.grams[:, 3, 3], self.grams[:, 0, 3] * self.unit
        return Ratio(self.averages()[0], 0.0, self.bottoms, *errors)

    def projection(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of t and their covariance. A feature that is all zeros gets zeros."""
        inverse = np.linalg.inv(self.gram + np.diag(~self.gram.any(axis=0)))
        return inverse @ self.sums, inverse @ self.covariance @ inverse


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.full(len(part), np.nan), where=whole != 0)


def estimate(data: Dataset, questions: list[Question]) -> Estimates:
    """The questions must be in the order of their arms."""
    with data.open() as (source, _):
        totals = source.sum(partial(_first_pass, questions))
        solved = [_solve(*pair) for pair in zip(questions, totals, strict=True)]
        sampling, grams, sums = source.sum(partial(_second_pass, solved))
        by_arm: dict[int, list[np.ndarray]] = {}
        for own, (baseline, effect, _) in zip(solved, sums, strict=True):
            by_arm.setdefault(own.question.scores.arm, []).append(_bias(own, baseline, effect))
    scale, count = data.unit, data.schema.n_clusters
    sizes = np.concatenate([own.sizes[:-1] for own in totals])
    squares, noise, in_arms = np.hstack([strength for *_, strength in sums])
    return Estimates(
        np.concatenate([own.sums for own in solved]) * scale,
        sampling * scale**2 * count / (count - 1),
        block_diag(*map(np.vstack, by_arm.values())) * scale,
        block_diag(*(own.gram[:-1, :-1] for own in totals)),
        np.concatenate([own.gram[-1, :-1] for own in totals]),
        sizes,
        np.array([own.gram[-1, -1] for own in totals]),
        _share(np.concatenate([own.extrapolated[:-1] for own in totals]), sizes),
        _share(noise, in_arms) * scale**2,
        _share(squares, sizes),
        np.column_stack([noise, squares]),
        grams,
        scale,
    )
