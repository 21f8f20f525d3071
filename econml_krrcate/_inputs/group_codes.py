"""Notice a column of whole numbers that names groups, such as sites, and measures nothing.

As numbers, neighbouring codes are smoothed together, so each group's own level stays in the effect.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import chi2, rankdata

from .._solver.rows import Rows
from .._warnings import warn
from .limits import MAX_LEVELS
from .schema import Schema

_FEWEST_CODES = 10  # the learned kernels can follow fewer, one by one
_MANY_CODES = 30  # so many erratic values are not the quirks of a true scale
_ROWS_PER_CODE = 2.5
_DENSITY = 0.5  # codes count up from some start, so they fill most of their range
_OUTCOME_CHANCE, _TREATMENT_CHANCE = 1e-6, 0.01
_LEAST_SHARE = 0.02  # of the variance; smaller jumps do no harm, however sure
_NAME_OF_CODES = re.compile(
    r"(^|[^a-z])(id|code|no|nr|num|fips?|zip|zipcode|postcode|site|cent(er|re)|cluster|group|batch"
    r"|school|class|hospital|clinic|store|firm|region|state|county|country|district|city|village)$"
)


def _is_named_as_codes(name: Hashable) -> bool:
    return bool(_NAME_OF_CODES.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower()))


def erratic_chance(code: np.ndarray, values: np.ndarray) -> float:
    """The chance that the means m_k of ``values`` by ``code`` (0, 1, ...) jump about as they do.

    Along a true scale the bends m_k - (m_{k-1} + m_{k+1}) / 2 are mostly noise. Between groups they
    have 1.5 times the variance of the means themselves. Returns 1 unless the typical bend is beyond
    noise and is of that size, so that a trend or a few steps do not count.
    """
    counts = np.bincount(code)
    means = np.bincount(code, values) / counts
    within = ((values - means[code]) ** 2).sum() / (len(code) - len(counts))
    noise = within / counts + 1e-12 * values.var() + 1e-300
    squares = (means[1:-1] - (means[:-2] + means[2:]) / 2) ** 2
    by_chance = noise[1:-1] + (noise[:-2] + noise[2:]) / 4
    weight = np.minimum(1 / by_chance, np.median(1 / by_chance))  # thin codes count for less
    erratic = np.average(squares - by_chance, weights=weight) / 1.5
    between = np.average((means - values.mean()) ** 2 - noise, weights=counts)
    ratios = squares / by_chance
    is_typical = np.median(ratios) > 1.5 * chi2.median(1)
    if not is_typical or erratic <= max(between / 2, _LEAST_SHARE * values.var()):
        return 1.0
    freedom = len(ratios) / 2  # neighbouring bends share their means
    return float(chi2.sf(ratios.mean() * freedom, freedom))


def _evidence(values: np.ndarray, name: Hashable, rows: Rows, y: np.ndarray) -> str | None:
    distinct, code = np.unique(values, return_inverse=True)
    if len(distinct) < _FEWEST_CODES:
        return None
    is_named = _is_named_as_codes(name)
    if not is_named and len(distinct) < _DENSITY * (np.ptp(distinct) + 1):
        return None
    arm, n_clusters = (rows.arm > 0) + rows.dose.sum(axis=1), len(np.unique(rows.group))
    pairs = rows.group.astype(np.int64) * len(distinct) + code
    _, first, cell = np.unique(pairs, return_index=True, return_inverse=True)
    if len(first) == n_clusters == len(distinct) < len(rows):
        return "it has one value for each cluster of groups"
    if len(distinct) < len(first) < len(rows):
        # A cluster's rows with one value move together, as a class does, so they count as one.
        code, sizes = code[first], np.bincount(cell)
        y, arm = np.bincount(cell, y) / sizes, np.bincount(cell, arm) / sizes
    if len(code) < _ROWS_PER_CODE * len(distinct) or erratic_chance(code, y) > _OUTCOME_CHANCE:
        return None
    if erratic_chance(code, arm) < _TREATMENT_CHANCE:
        return "the outcome and the treatment both jump about from each value to the next"
    if is_named or len(distinct) >= _MANY_CODES:
        return "the outcome jumps about from each value to the next"
    return None


def warn_of_group_codes(schema: Schema, sample: Rows, as_groups: frozenset[int]) -> None:
    """``sample`` is compact; its columns ``as_groups`` hold the very values of groups."""
    whole = ((sample.z == np.round(sample.z)) | np.isnan(sample.z)).all(axis=0)
    ranks = rankdata(sample.y)  # so that a skewed outcome cannot pass for jumps
    ranks -= pd.Series(ranks).groupby(sample.arm).transform("mean").to_numpy()
    labels = replace(sample, z=sample.z[:, :0], propensity=sample.propensity[:, :0])
    for j, column in enumerate(schema.covariates.columns):
        if column.kind != "number" or not whole[j]:
            continue
        known = ~np.isnan(sample.z[:, j])
        values, rows = sample.z[known, j], labels[known]
        if j in as_groups and schema.n_clusters < schema.arm_count.sum():
            evidence: str | None = "it holds the same values as groups"
        else:
            evidence = _evidence(values, column.name, rows, ranks[known])
        if not evidence:
            continue
        arms_by_code = pd.Series(rows.arm + rows.dose.sum(axis=1)).groupby(values).nunique()
        cure = "convert it with .astype('category'), so that each gets its own level"
        if arms_by_code.max() == 1:  # no code holds two arms to compare
            cure = "drop it from the covariates, and pass it only as groups="
        elif len(arms_by_code) > min(MAX_LEVELS, len(values) / 2):
            cure = "replace it by the groups' traits or by a category of fewer, larger groups"
        warn(
            f"{column.label} is used as a number, but looks like codes for groups: {evidence}. "
            f"If it is, {cure}."
        )
