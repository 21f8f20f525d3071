"""Tests of where the arms differ. They never see the outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit
from scipy.stats import chi2

from ..._solver.rows import Rows, cluster_sums

_NEWTON_STEPS = 12  # each moves a level's log odds by at most 1
_MOST_CELLS = 4_000_000  # a bounded part of the rows gives the correlations between columns


@dataclass(frozen=True)
class Imbalance:
    """Each unit's score, w (label - chance) (column - its mean), of shape (units, columns).

    The units are clusters or rows. Each column is scaled so that its squares add up to 1, and so
    its sum is standard normal if the label does not depend on it.
    """

    scores: np.ndarray | sparse.csr_array
    z: np.ndarray

    @classmethod
    def of(
        cls, columns: np.ndarray | sparse.csr_array, rows: Rows, excess: np.ndarray
    ) -> Imbalance:
        """``excess`` is label - chance. Sparse indicators are not centred, as they are rare."""
        if isinstance(columns, np.ndarray):
            columns = columns - rows.weight @ columns / rows.weight.sum()
        scores = cluster_sums(rows.group, columns * (rows.weight * excess)[:, None])
        scale = np.sqrt((scores * scores).sum(axis=0))
        scores = scores * (1 / np.where(scale > 1e-9 * scale.max(initial=0), scale, np.inf))
        scores = sparse.csr_array(scores) if sparse.issparse(scores) else scores
        return cls(scores, np.asarray(scores.sum(axis=0)))

    def largest_pvalue(self) -> float:
        """Bonferroni's, for any one column."""
        return (
            min(len(self.z) * chi2.sf((self.z**2).max(initial=0), 1), 1.0) if len(self.z) else 1.0
        )

    def joint_pvalue(self) -> float:
        """For all the columns together, by the sum of z^2.

        Under random signs of the units' scores u, it has the mean sum |u|^2 and the variance
        2 sum_{c != d} (u_c . u_d)^2. Satterthwaite's scaled chi-square matches both.
        """
        scores, z = self.scores, self.z
        mean = float((scores * scores).sum())
        if not mean:
            return 1.0
        some = scores if sparse.issparse(scores) else scores[: max(_MOST_CELLS // len(z), 2)]
        products, lengths = some.T @ some, (some * some).sum(axis=1)
        variance = 2 * ((products * products).sum() - lengths @ lengths)
        return _scaled_chi2(z @ z, mean, variance * (mean / max(lengths.sum(), 1e-300)) ** 2)


def _scaled_chi2(statistic: float, mean: float, variance: float) -> float:
    if variance <= 1e-9 * mean:
        return 1.0
    return float(chi2.sf(statistic * 2 * mean / variance, 2 * mean**2 / variance))


def _chances_by_level(
    level: np.ndarray, label: np.ndarray, index: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """expit(index + its level's intercept), by Newton's method; or the label, if all share it."""
    counts, shifts = np.bincount(level), np.zeros(level.max() + 1)
    for _ in range(_NEWTON_STEPS):
        p = expit(index + shifts[level])
        information = np.bincount(level, weight * p * (1 - p)).clip(1e-300)
        shifts += (np.bincount(level, weight * (label - p)) / information).clip(-1, 1)
    has_both = np.bincount(level, label) % counts.clip(1) > 0
    return np.where(has_both[level], expit(index + shifts[level]), label)


def slope_pvalues(
    codes: np.ndarray, columns: np.ndarray, rows: Rows, label: np.ndarray, index: np.ndarray
) -> np.ndarray:
    """For each column, test that the label's slope in it, beyond the log odds ``index``, is the
    same in all levels.

    A level's score is s = sum w (label - p) d, for the column d centred in it, with the variance
    V = sum w^2 p (1 - p) d^2. The statistic is Cochran's, sum s^2 / V - (sum s)^2 / sum V, over the
    clusters' design effect. Its variance takes in the label's kurtosis, which a rare arm needs.
    """
    level, w, pvalues = codes.astype(int) + 1, rows.weight, []
    p, counts = _chances_by_level(level, label, index, w), np.bincount(level)
    H, cluster = p * (1 - p), np.unique(rows.group, return_inverse=True)[1]
    cells, unit = np.unique(cluster * len(counts) + level, return_inverse=True)
    # In a level that is one cluster, a slope could not be told from the design effect.
    is_divided = (np.bincount(cells % len(counts)) > 1)[level]
    for x in columns.T:
        d = x - (np.bincount(level, w * H * x) / np.bincount(level, w * H).clip(1e-300))[level]
        d *= w * (np.abs(d) > 1e-9)
        u, squares = (label - p) * d, d * d
        s, V, fourth = (
            np.bincount(level, own) for own in (u, H * squares, H * (1 - 6 * H) * squares**2)
        )
        u *= is_divided
        design = max((np.bincount(unit, u) ** 2).sum() / max(u @ u, 1e-300), 1)
        used = (V > 1e-12 * V.max()) & (counts > design)
        s, V, kept = s[used], V[used], 1 - design / counts[used]  # an intercept hides the rest
        statistic = (kept @ (s**2 / V) - s.sum() ** 2 / max((V / kept).sum(), 1e-300)) / design
        variance = (2 + design * (fourth[used] / V**2).clip(0)).sum()
        pvalues.append(_scaled_chi2(statistic, len(s) - 1, variance) if len(s) > 1 else 1.0)
    return np.array(pvalues)
