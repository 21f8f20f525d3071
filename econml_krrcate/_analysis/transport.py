"""The average effect over another population's rows, which have no outcomes.

It is their mean of f_1 - f_0, corrected by the analysed rows' residuals under weights t l. The t
are the least weights that give the analysed rows the others' means of some smooth features.
Where the analysed rows' overlap is poor and the others' is good, l is needlessly wide, and t = 0
does better: the nuisances' own weights for those rows.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._inference.overlap import EXTRAPOLATION_LIMIT, Support
from .._inputs.lazy import pieces_of
from .._inputs.tables import is_lazy
from .._model.fitting import Fit
from .._model.prediction import read_rows
from .._solver.basis import Basis, exact_basis
from .._solver.blocks import Block
from .._solver.dask_source import DaskSource
from .._solver.ridge import gram, ridge_inverse
from .._solver.rows import LocalSource, Rows, Source, uniform_hash
from .._solver.threads import Threads
from .._warnings import warn, warn_of_overlap
from .averages import warn_if_extrapolated
from .estimates import Elsewhere, Question, estimate, one_group
from .results import inference_table, limited
from .scores import EFFECT, Scores, ScoreStore, combine, feature_sums
from .subsets import CLEAR_GAIN

_DIAGONAL = 10.0  # a feature that so few rows share is left to the nuisances
# A row is unlike the analysed ones if its leverage is beyond this quantile of a sample of theirs.
_SAMPLE_PER_ARM, _USUAL = 2000, 0.995
_LEAST_EXPLAINED = 0.5  # of the variance of known chances that are taken to follow from the columns


def _as_rows(fit: Fit, arguments: dict[str, Any]) -> Rows:
    """Rows of no arm. They are known by their contents, which no partitioning changes."""
    z = np.zeros((0, len(fit.schema.covariates.columns)))
    if not all(np.shape(own)[:1] == (0,) for own in arguments.values() if own is not None):
        z = read_rows(fit.schema.covariates, arguments)
    keys = pd.util.hash_pandas_object(pd.DataFrame(z), index=False).to_numpy()
    zeros, no = np.zeros(len(z), int), np.zeros(len(z), bool)
    priority = uniform_hash(keys, 0)
    return Rows(
        z, 0.0 * zeros, zeros, zeros + 1.0, keys, zeros, priority, no, ~no, z[:, :0], z[:, :0]
    )


def _source(fit: Fit, arguments: dict[str, Any], threads: Threads) -> Source:
    given, expand = {k: v for k, v in arguments.items() if v is not None}, fit.schema.covariates
    if not given:
        raise ValueError("transport needs the other population's rows: pass X, and W if fitted.")
    if not any(map(is_lazy, given.values())):
        return LocalSource(_as_rows(fit, arguments), expand.expand, threads)
    from dask import delayed

    pieces = {name: pieces_of(own) if is_lazy(own) else [] for name, own in given.items()}
    if len({len(own) for own in pieces.values()}) > 1:
        raise ValueError("X and W differ in their partitions: take them from one Dask frame.")
    shared = delayed(fit, traverse=False)
    parts = [
        delayed(_as_rows)(shared, arguments | dict(zip(pieces, own, strict=True)))
        for own in zip(*pieces.values(), strict=True)
    ]
    return DaskSource(parts, expand.expand, parts, fit.schema.arm_count)


def _leverage(features: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    return (features @ inverse * features).sum(axis=1)


def _sums(
    scores: Scores, support: Support, basis: Basis, inverse: np.ndarray, usual: float, rows: Rows
) -> list[Any]:
    """Also the features' sums; and those of 1, [no overlap], [unusual], tau and tau^2."""
    block, own, ones = Block(rows, None), scores.nuisances, np.ones((len(rows), 1))
    elsewhere = Elsewhere(
        feature_sums(own.fit.solver.space, block, [-ones, ones]),
        combine(own.fit.functions, EFFECT, block).sum(),
        ones.T @ block.similarities(own.request.priors[1]),
    )
    features, effects = basis.features(rows.z), scores.effects(block)
    lacks, unusual = support.lacks(rows.z), _leverage(features, inverse) > usual
    tallies = np.sum([ones[:, 0], lacks, unusual, effects, effects**2], axis=1)
    return [elsewhere, features.sum(axis=0), tallies]


def _columns_explain_chances(sample: Rows, arm: int, features: np.ndarray) -> bool:
    """By the residuals of a ridge regression, each row left out in turn."""
    chances = sample.propensity[:, [0, arm]] if sample.propensity.shape[1] else np.zeros((1, 1))
    if np.ptp(chances, axis=0).max() < 1e-9:
        return True
    inverse = ridge_inverse(gram(features, np.ones(len(features))), 0.1)
    residuals = chances - features @ (inverse @ (features.T @ chances))
    residuals /= (1 - _leverage(features, inverse)).clip(1e-6)[:, None]
    return bool(residuals.var(axis=0).sum() < (1 - _LEAST_EXPLAINED) * chances.var(axis=0).sum())


def transport(
    store: ScoreStore, arm: int, arguments: dict[str, Any], population: bool, alpha: float
) -> pd.DataFrame:
    data, scores = store.data, store.get(arm)
    support = data.fit.model.uncertainties[arm - 1].support
    with data.open() as (source, threads):
        basis = exact_basis(support.score.kernel, support.score.landmarks, True)
        inverse = ridge_inverse(
            source.sum(lambda rows: gram(basis.features(rows.z), rows.weight)), _DIAGONAL
        )
        features = basis.features((sample := source.sample(_SAMPLE_PER_ARM)).z)
        leverage = _leverage(features, inverse)
        job = partial(_sums, scores, support, basis, inverse, np.quantile(leverage, _USUAL))
        if (sums := _source(data.fit, arguments, threads).sum(job)) is None:
            raise ValueError("X has no rows: pass at least one.")
    (elsewhere, totals, (count, *tallies)), index = sums, pd.Index(["transported"])
    lacks, unusual, mean, square = np.divide(tallies, count)
    t = basis.expansion(inverse @ totals)
    is_explained = _columns_explain_chances(sample, arm, features)
    questions = [
        Question(scores, own, elsewhere=elsewhere)
        for own in (lambda block: block.predict(t)[:, None], lambda block: 0 * one_group(block))
    ]
    found = estimate(data, questions)
    variances = found.covariance.diagonal()
    chosen = [int(is_explained and variances[0] > CLEAR_GAIN * variances[1])]
    point, variance = found.sums[chosen] / count, variances[chosen] / count**2
    if not is_explained:
        warn(
            "transport cannot use the known propensity for the other population's rows, and it "
            "depends on more than X and W, so some confounding may remain. Add what it depends on, "
            "such as the block, to W in both populations."
        )
    if population and count > 1:
        variance += (square - mean**2) * data.schema.outcome.scale**2 / (count - 1)
    warn_if_extrapolated(data, arm, index, np.array([lacks]))
    if unusual > EXTRAPOLATION_LIMIT:
        warn_of_overlap(
            f"The transported average rests on extrapolation: {unusual:.0%} of its rows are unlike "
            "any that were analysed. Leave them out, or check their columns' units."
        )
    table = limited(inference_table(point, variance, index, alpha), data.bound)
    return table.assign(size=int(count), extrapolated=max(lacks, unusual))
