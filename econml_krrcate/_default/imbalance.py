"""Tests of where the arms differ. They never see the outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.stats import chi2

from .._solver.rows import Rows, cluster_sums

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

    def joint_pvalue(self, mask: np.ndarray | None = None) -> float:
        """For all the columns together, by the sum of z^2.

        Under random signs of the units' scores u, it has the mean sum |u|^2 and the variance
        2 sum_{c != d} (u_c . u_d)^2. Satterthwaite's scaled chi-square matches both.
        """
        scores, z = (self.scores, self.z) if mask is None else (self.scores[:, mask], self.z[mask])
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


def slope_pvalues(
    codes: np.ndarray, columns: np.ndarray, rows: Rows, excess: np.ndarray
) -> np.ndarray:
    """For each column, the joint test of whether the arms differ in it within levels.

    It is :meth:`Imbalance.joint_pvalue` for the column, centred in each level, times the levels'
    indicators. A unit is a cluster's rows in one level.
    """
    level, pvalues = codes.astype(int) + 1, []
    sizes = np.bincount(level, rows.weight).clip(1e-300)
    _, cluster = np.unique(rows.group, return_inverse=True)
    cells, unit = np.unique(cluster * len(sizes) + level, return_inverse=True)
    owner = cells % len(sizes)
    kept = 1 - 1 / np.bincount(owner).clip(1)  # centring hides this share of a level's variance

    def centred(values: np.ndarray) -> np.ndarray:
        values = values - (np.bincount(level, rows.weight * values) / sizes)[level]
        return values * (np.abs(values) > 1e-9)

    excess = rows.weight * centred(excess)
    for x in columns.T:
        u = np.bincount(unit, excess * centred(x))
        sums, squares, fourths = (np.bincount(owner, own) for own in (u, u**2, (u**2) ** 2))
        used = (squares > 1e-12 * squares.max()) & (kept > 0)
        variance = 2 * (1 - fourths[used] / squares[used] ** 2).sum()
        pvalues.append(
            _scaled_chi2(kept[used] @ (sums[used] ** 2 / squares[used]), used.sum(), variance)
        )
    return np.array(pvalues)
