"""Doubly robust scores, whose weights are the ones that the fit's averages imply.

A mean sum_i w_i b_i (s_0 mu_0 + s_1 mu_1)(x_i), for target weights b and signs s, is estimated by
sum_i w_i l_i y_i, as in :mod:`.._inference.implied`. Row i's score is

    G_i = b_i (s_0 f_0 + s_1 f_1)(x_i) + l_i (y_i - f_{a_i}(x_i)).

The second term undoes, within any group, what the penalty took from f there.

That is the top of a ratio. Its bottom is b, or a noisy measure of b such as the score of an offer's
effect on the treatment. The effect in any group is the ratio of their weighted sums.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import expit

from .._default.treatment.score import Score
from .._inference.averages import AVERAGES
from .._inference.implied import ImputedSums, representer
from .._inference.residuals import noise_residuals
from .._inference.uncertainty import Uncertainty
from .._inference.variance import Request, Statistic
from .._method.folds import ALL_SPLITS
from .._model.targets import error_request, restore_nuisances
from .._solver.blocks import Block, Passes, Remembered
from .._solver.regressions import ArmFunctions, ArmRegressions, Solver, Space
from .._solver.rows import Rows, Source
from ..kernels._base import Memo, once
from .dataset import ByRow, Dataset, Places
from .recognition import repeats_the_fit

Signs = tuple[int, int]
EFFECT, BASELINE = (-1, 1), (1, 0)
RowFunction = Callable[[Block], np.ndarray]
LEAST_SIZE = 1e-100  # what is divided by a row's b is multiplied by it again


def feature_sums(space: Space, block: Block, columns: list[np.ndarray]) -> list[ImputedSums]:
    """sum_a sum_i w_i columns[a]_i F(x_i, a), as ``representer`` takes it, for features F."""
    return [ImputedSums.of(space, block, a, (2 * a - 1) * columns[a]) for a in (0, 1)]


def combine(f: ArmFunctions, signs: Signs, block: Block) -> np.ndarray:
    return signs[0] * f.at(block, 0) + signs[1] * f.at(block, 1)


def _everyone(block: Block) -> np.ndarray:
    return np.ones(len(block.rows))


def _in_arm(a: int, block: Block) -> np.ndarray:
    return np.full(len(block.rows), float(block.a == a))


def _overlap(arm: int, scores: dict[int, Score], shares: np.ndarray, block: Block) -> np.ndarray:
    """A weight whose mean given x is e (1 - e), for the chance e of the arm against the baseline.

    In those two arms it is (a - e)^2, which an error in e moves only by its square.
    """
    rows = block.rows
    chances = rows.propensity
    if not chances.shape[1]:
        chances = np.tile(shares, (len(rows), 1))
        for k, score in scores.items():
            chances[:, k] = expit(score.held_out(rows))
            if len(shares) == 2:
                chances[:, 1 - k] = 1 - chances[:, k]
    e = chances[:, arm] / (chances[:, 0] + chances[:, arm])
    return e * (1 - e) if block.a is None else (block.a - e) ** 2


def _target(data: Dataset, arm: int, name: str) -> RowFunction:
    if name != "overlap":
        return _everyone if name == "ate" else partial(_in_arm, int(name == "att"))
    contrast = data.fit.model.contrasts[arm - 1]
    if not contrast.learned and data.arguments["propensity"] is None:
        raise ValueError(
            "target='overlap' needs the chances of treatment, which this model did not learn: "
            "refit with nuisance_kernel='auto', or pass propensity= to analyze."
        )
    splines = contrast.adjustment.splines if contrast.adjustment else []
    scores = {spline.score.arm: spline.score for spline in splines}
    return partial(_overlap, arm, scores, data.schema.arm_weight / len(data))


def _residuals(request: Request, block: Block) -> np.ndarray:
    if block.a is None:
        return np.zeros(len(block.rows))
    return noise_residuals(request.nuisances, block, request.arm_count, request.noise)


def _lacks(uncertainty: Uncertainty, block: Block) -> np.ndarray:
    return uncertainty.support.lacks(block.rows.z)


@dataclass(frozen=True)
class Nuisances:
    """One contrast's regressions on the rows. ``request`` has the priors and the noise's fit.

    ``missed`` is the size of the bias from confounding that no model saw, and ``lacks`` tells
    whether each row has no counterpart in the other arm.
    """

    fit: ArmRegressions
    request: Request
    missed: float
    lacks: RowFunction

    @cached_property
    def residuals(self) -> RowFunction:
        return Remembered(partial(_residuals, self.request))

    @classmethod
    def restore(cls, data: Dataset, arm: int) -> Nuisances:
        contrast = data.fit.model.contrasts[arm - 1]
        with data.open() as (source, threads):
            of_noise, own = restore_nuisances(contrast, Passes(source, arm), threads)
            whole = Statistic(_everyone, ALL_SPLITS, own.solver, None)
            request = error_request(contrast, arm, data.schema.arm_count, whole, of_noise)
        lacks = Remembered(partial(_lacks, contrast.uncertainty))
        return cls(own, request, contrast.uncertainty.missed_confounding, lacks)


def _imputed(space: Space, signs: Signs, target: RowFunction, block: Block) -> list[ImputedSums]:
    b = target(block)[:, None]
    return feature_sums(space, block, [s * (a != block.a) * b for a, s in enumerate(signs)])


@dataclass(frozen=True)
class Scores:
    """``target`` gives b, and l = s_a b + r(x, a).

    ``average`` is the fit's own, for the training rows. If ``is_local``, r balances a subset alone,
    and the scores hold only there. Given a noisy ``bottom``, the top is G + ``offset`` times that.
    """

    arm: int
    nuisances: Nuisances
    signs: Signs
    target: RowFunction
    r: ArmFunctions
    average: float | None = None
    is_local: bool = False
    bottom: RowFunction | None = None
    offset: float = 0.0

    def bottoms(self, block: Block) -> np.ndarray:
        return (self.bottom or self.target)(block)

    def weights(self, block: Block) -> np.ndarray:
        """l, of shape (rows,)."""
        if block.a is None:
            return np.zeros(len(block.rows))
        return self.signs[block.a] * self.target(block) + self.r.at(block, block.a)[:, 0]

    def effects(self, block: Block) -> np.ndarray:
        """s_0 f_0 + s_1 f_1 by the smoother of the two fits, for the spread between rows."""
        return combine(self.nuisances.request.nuisances.functions, self.signs, block)


@dataclass(frozen=True)
class RowTerms:
    """By row: the score's top and bottom; b; the top's smooth part and its noise, each over b; and
    [no overlap]. Effects are in the user's units."""

    scores: np.ndarray
    bottoms: np.ndarray
    sizes: np.ndarray
    effects: np.ndarray
    noise: np.ndarray
    lacks: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> RowTerms:
        return RowTerms(*(getattr(self, own.name)[chosen] for own in fields(self)))


def _row_terms(scores: Scores, places: Places, block: Block) -> dict[int, np.ndarray]:
    at, weights, own = places(block.rows), scores.weights(block), scores.nuisances
    b, bottom = scores.target(block), scores.bottoms(block)
    score = combine(own.fit.functions, scores.signs, block) * b + scores.offset * bottom
    if block.a is not None:
        score += weights * (block.rows.y - own.fit.functions.at(block, block.a))
    noise = (weights * own.residuals(block) + scores.offset * (bottom - b)) / b.clip(LEAST_SIZE)
    effects = scores.effects(block) + scores.offset
    return {at[0]: np.array([at, score, effects, noise, bottom, b, own.lacks(block)])}


def _if_inside(inside: ByRow, function: Callable[[Rows], Any], rows: Rows) -> Any:
    chosen = inside.values[inside.places(rows)]
    return function(rows[chosen]) if chosen.any() else None


@dataclass(frozen=True)
class _Subset:
    """Some of a source's rows."""

    source: Source
    inside: ByRow

    def sum(self, function: Callable[[Rows], Any]) -> Any:
        return self.source.sum(partial(_if_inside, self.inside, function))

    def sample(self, per_arm: int) -> Rows:
        rows = self.source.sample(per_arm)
        return rows[self.inside.values[self.inside.places(rows)]]


def _representer(passes: Passes, solver: Solver, signs: Signs, b: RowFunction) -> ArmFunctions:
    return representer(solver, passes.sum(partial(_imputed, solver.space, signs, b)))


class ScoreStore:
    """A dataset's scores, each found when it is first needed."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self._found: Memo = {}
        self._last_subset: dict[bytes, dict[Any, Any]] = {}

    def _fitted_average(self, arm: int, target: str, signs: Signs) -> float | None:
        """It rests on folds that the fit dealt by position, which another order would not find."""
        if signs != EFFECT or target not in AVERAGES or not repeats_the_fit(self.data):
            return None
        return float(self.data.fit.model.contrasts[arm - 1].averages[AVERAGES.index(target)])

    def make(self, arm: int, target: str, signs: Signs) -> Scores:
        """A kind with other scores than those of arms replaces this."""
        b = _target(self.data, arm, target)
        own = once(self._found, arm, partial(Nuisances.restore, self.data, arm))
        with self.data.open() as (source, _):
            r = _representer(Passes(source, arm), own.fit.solver, signs, b)
        return Scores(arm, own, signs, b, r, self._fitted_average(arm, target, signs))

    def get(self, arm: int, target: str = "ate", signs: Signs = EFFECT) -> Scores:
        """The target "ate" is the kind's overall average, which may be over the treated alone."""
        target = self.data.words.target(target) if target == "ate" else target
        return once(self._found, key := (arm, target, signs), partial(self.make, *key))

    def of_subset(self, chosen: np.ndarray) -> dict[Any, Any]:
        """A place for what is known of a subset, until another is asked about."""
        if (key := np.packbits(chosen).tobytes()) not in self._last_subset:
            self._last_subset.clear()
        return self._last_subset.setdefault(key, {})

    def within(self, inside: ByRow, arm: int, target: str, signs: Signs = EFFECT) -> Scores:
        """With all rows' nuisances, and the weights that the subset's own would imply."""
        known, whole = self.of_subset(inside.values), self.get(arm, target)
        if (key := (arm, target, signs)) not in known:
            with self.data.open() as (source, threads):
                passes = Passes(_Subset(source, inside), arm)
                _, own = restore_nuisances(self.data.fit.model.contrasts[arm - 1], passes, threads)
                r = _representer(passes, own.solver, signs, whole.target)
            known[key] = replace(whole, signs=signs, r=r, average=None, is_local=True)
        return known[key]

    def by_row(self, scores: Scores) -> RowTerms:
        with self.data.open() as (source, _):
            parts = Passes(source, scores.arm).sum(partial(_row_terms, scores, self.data.places))
        joined = np.hstack(list(parts.values()))
        *terms, bottoms, sizes, lacks = joined[1:, np.argsort(joined[0])]
        score, effects, noise = np.array(terms) * self.data.unit
        return RowTerms(score, bottoms, sizes, effects, noise, lacks)
