"""Chances of assignment that the user knows: a test of them, and terms that use them in full."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._solver.mixed import indicators
from ..._solver.rows import Rows, cluster_sums
from ..._solver.study import Study
from .imbalance import Imbalance
from .score import known_log_odds

_CONTRADICTION_LEVEL = 1e-4  # the warning must not fire on sound data
_MOST_BLOCKS = 40  # distinct chances that each get terms of their own
_LEAST_ROWS = 5  # a chance that would not give an arm this many rows is raised, lest one row rule
_STAND_IN_ROWS, _NEIGHBOURS = 2000, 5  # whose terms stand in, and how many on each side
_DECIMALS = 9  # of chances that count as the same
# Diagonals for the curve and for the averages: of a block's level, its effect, and inverse chances.
_LEVEL, _EFFECT, _INVERSE = (1.0, 0.1), (20.0, 0.1), (1e3, 1e-3)


@dataclass(frozen=True)
class KnownChances:
    """Terms that make the averages of one ``arm`` against the baseline unbiased by design.

    Each arm a has free terms in 1 / e_a and in e_b / e_a, for the other arm b. Its residuals then
    add up to zero under AIPW's weights for the ATE, ATT and ATC, so those averages equal AIPW's.
    ``blocks`` are the distinct rows of chances, if there are few: each has a level and an effect.
    """

    arm: int
    least: float
    blocks: np.ndarray
    sample: Rows

    @classmethod
    def of(cls, sample: Rows, arm: int) -> KnownChances | None:
        """None if the chances are unknown, or the same for all rows."""
        if not sample.propensity.shape[1]:
            return None
        blocks = np.unique(sample.propensity.round(_DECIMALS), axis=0)
        if len(blocks) == 1:
            return None
        return cls(
            arm,
            _LEAST_ROWS / len(sample),
            blocks[: len(blocks) * (len(blocks) <= _MOST_BLOCKS)],
            sample[:_STAND_IN_ROWS],
        )

    def inverses(self, rows: Rows, a: int) -> np.ndarray:
        """Shape (rows, 4): two terms of the baseline and two of the arm, zero but for the arm a."""
        chances = rows.propensity[:, [0, self.arm]].clip(self.least)
        own = np.column_stack([np.ones(len(rows)), chances[:, 1 - a]]) / chances[:, [a]]
        return np.hstack([own * (a == 0), own * (a == 1)])

    def at(self, rows: Rows, a: int) -> np.ndarray:
        in_block = (rows.propensity.round(_DECIMALS)[:, None] == self.blocks).all(axis=2)
        return np.hstack([self.inverses(rows, a), in_block, (a - 0.5) * in_block])

    def stand_in(self, z: np.ndarray, a: int, score: Callable[[np.ndarray], Any]) -> np.ndarray:
        """For rows that lack chances: the mean terms of the sample's rows of the nearest score."""
        known, own = score(self.sample.z), score(z)
        order = np.argsort(known, kind="stable")
        sums = np.pad(self.at(self.sample[order], a).cumsum(axis=0), ((1, 0), (0, 0)))
        low = (known[order].searchsorted(own, "left") - _NEIGHBOURS).clip(0)
        high = (known[order].searchsorted(own, "right") + _NEIGHBOURS).clip(None, len(known))
        return (sums[high] - sums[low]) / (high - low)[:, None]

    @property
    def diagonals(self) -> np.ndarray:
        return np.array(
            [*[_INVERSE] * 4, *[_LEVEL] * len(self.blocks), *[_EFFECT] * len(self.blocks)]
        )


def _imbalance(columns: np.ndarray, rows: Rows, label: np.ndarray, chance: np.ndarray) -> Imbalance:
    """z = sum w (label - p) d / sqrt(V) for each centred column d, of shape (rows, columns).

    V is the larger of the clusters' squared sums and what the chances imply, min(w) sum w p (1 - p)
    d^2. The first alone is next to nothing where a rare arm happens to have no row.
    """
    found, w = Imbalance.of(columns, rows, label - chance), rows.weight
    d = columns - w @ columns / w.sum()
    seen = (cluster_sums(rows.group, d * (w * (label - chance))[:, None]) ** 2).sum(axis=0)
    implied = w.min() * (w * chance * (1 - chance)) @ d**2
    return replace(found, z=found.z * np.sqrt(seen / np.maximum(seen, implied).clip(1e-300)))


def _contradiction_pvalue(study: Study, arm: int) -> float:
    """Test the known chances of an arm: their level, their calibration, and what they leave out.

    If they are right, label - chance is uncorrelated with any function of the chance and z.
    """
    rows = study.large
    chance, label = rows.propensity[:, arm], rows.arm == arm
    # Undo the sample's preference for rare arms; the users' weights may follow the arm.
    even = replace(rows, weight=study.population_weight(replace(rows, weight=np.ones(len(rows)))))
    coded = study.warp.smooth(rows.z)
    columns = np.column_stack(
        [known_log_odds(rows, arm), coded, np.abs(coded - np.median(coded, axis=0))]
    )
    imbalance = _imbalance(columns, even, label, chance)
    level = Imbalance.of(indicators(np.zeros((len(rows), 1)), [1]), even, label - chance)
    return min(
        3 * min(level.largest_pvalue(), imbalance.largest_pvalue(), imbalance.joint_pvalue()), 1
    )


def doubts_of_chances(study: Study, uses_them: bool) -> Iterator[str]:
    """What is amiss with the known propensities, if there are any."""
    if not (count := study.large.propensity.shape[1]):
        return
    pvalues = [_contradiction_pvalue(study, arm) for arm in range(count == 2, count)]
    if (pvalue := min(pvalues) * len(pvalues)) < _CONTRADICTION_LEVEL:
        yield (
            f"The data contradict propensity (p = {pvalue:.1g}): the arms were not assigned "
            "with those chances, so confounding may remain. Check that its values are for the "
            "right arms and rows, or leave it out to have a score learned."
        )
    if not uses_them and np.ptp(study.large.propensity, axis=0).any():
        yield (
            "propensity is not adjusted for, since nothing is added to a nuisance_kernel that "
            "you fixed. Use nuisance_kernel='auto', or pass it as a column of W."
        )
