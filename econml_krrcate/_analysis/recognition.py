"""Whether the fit saw these rows' outcomes. The same people with new outcomes are new rows."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import binom

from .._inputs.fingerprint import signed_sums, slots
from .._inputs.tables import Table
from .._model.fitting import Fit
from .._model.prediction import Query
from .._solver.rows import block_slices
from .dataset import Dataset

_COINCIDENCE = 1e-5  # the chance that new rows are taken for training rows
_CLEAR = 4.3  # the same, in standard errors
_DECIMALS = 9  # of encoded rows that count as the same
_SAME_OUTCOMES, _SAME_WEIGHTS = 1e-5, 1e-7  # root mean square gaps, such as single precision makes
_MOST_VISITS = 5  # rows that share their covariates and arm; more are a cell, and not a person


def _hashes(z: np.ndarray) -> np.ndarray:
    frame = pd.DataFrame(z.round(_DECIMALS) + 0.0)
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def _hashes_of_x(fit: Fit, table: Table) -> pd.Series:
    covariates = fit.schema.covariates
    compact = covariates.compact({"X": table.x})
    parts = [_hashes(covariates.expand(compact[rows])) for rows in block_slices(len(compact))]
    return pd.Series(np.concatenate([np.zeros(0, np.uint64), *parts]))


def _slots_and_fits(fit: Fit, table: Table) -> pd.DataFrame:
    compact = fit.schema.covariates.compact({"X": table.x, "W": table.w})
    arm = fit.schema.treatment.codes(table.t)
    fitted = Query(fit, compact, 1).outcomes()[np.arange(len(arm)), arm] if len(arm) else 0.0
    return pd.DataFrame({"slot": slots(compact, arm), "fitted": fitted})


def has_training_totals(data: Dataset) -> bool:
    """Whether the arms' sizes, the clusters and the outcome's spread are those of the fit."""
    ours, theirs = data.schema, data.fit.schema
    spread = np.sqrt(np.cov(data.outcomes, aweights=data.weight, ddof=0)) or 1.0
    return (
        np.array_equal(ours.arm_count, theirs.arm_count)
        and np.allclose(ours.arm_weight, theirs.arm_weight, rtol=1e-9)
        and ours.n_clusters == theirs.n_clusters
        and bool(np.isclose(spread, theirs.outcome.scale, rtol=1e-9, atol=0))
    )


def _gaps(data: Dataset) -> np.ndarray:
    """By row, the root mean square gap from the fit's fingerprint, in each of its three parts."""
    if (saved := data.fit.schema.fingerprint) is None or data.fingerprint is None:
        return np.full(3, np.inf)
    return np.sqrt(((data.fingerprint[:, : saved.shape[1]] - saved) ** 2).mean(axis=1) / len(data))


def repeats_the_fit(data: Dataset) -> bool:
    """Whether these are the training rows in some order, with the same weights and chances."""
    same_clusters = data.schema.n_clusters == data.fit.schema.n_clusters
    return same_clusters and bool((_gaps(data) <= [0, _SAME_OUTCOMES, _SAME_WEIGHTS]).all())


def _less_fit(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]


def _has_seen_outcomes(data: Dataset, people_were_seen: bool) -> bool:
    """Compare the two fingerprints' outcomes, less what the model predicts for these rows.

    What is left is noise, which is correlated only where the outcomes are the same, in any units.
    If the s rows that the two sets share, of n and m, have the same outcomes, the correlation is
    s / m times the ratio of the two lengths, and at most s / sqrt(n m).
    """
    if (saved := data.fit.schema.fingerprint) is None or data.fingerprint is None:
        return people_were_seen
    rows, count = data.gather(partial(_slots_and_fits, data.fit)), saved.shape[1]
    (ones, y, _), (their_ones, their_y, _) = data.fingerprint[:, :count], saved
    fitted = signed_sums(rows["slot"].to_numpy(), [rows["fitted"].to_numpy()])[0, :count]
    explained = np.column_stack([fitted / data.schema.outcome.scale, ones, their_ones])
    ours, theirs = _less_fit(y, explained), _less_fit(their_y, explained)
    n, m = data.fit.schema.arm_count.sum(), len(data)
    our_length, their_length = np.linalg.norm([ours, theirs], axis=1) + 1e-9
    correlation, clear = ours @ theirs / our_length / their_length, _CLEAR / np.sqrt(count)
    if not people_were_seen:  # by X alone, which cannot tell if each person has several rows
        visits = max(ones @ ones / m, their_ones @ their_ones / n) / count
        cells = rows["slot"].nunique()
        return visits <= _MOST_VISITS and correlation > max(0.5, clear, _CLEAR / np.sqrt(cells))
    shared, ratio = np.clip(ones @ their_ones / count, 0, min(n, m)), our_length / their_length
    if_same = min(shared / m * ratio, shared / np.sqrt(n * m))
    is_low = correlation < min(if_same / 2, if_same - clear)
    return not (is_low and correlation * ratio < shared / n / 2)


def rows_seen(data: Dataset) -> str:
    """Return "all" for the training rows as a whole, or else "some" or "none".

    People are known by the sample of X that a model keeps. By Good and Turing, a fresh row matches
    exactly one of n others with the chance 2 N_2 / n, where N_2 counts their values that occur
    twice. Far more matches than that are no coincidence.
    """
    if (_gaps(data)[:2] <= [0, _SAME_OUTCOMES]).all():
        return "all"
    reference, is_old = data.fit.model.reference, data.fit.schema.fingerprint is None
    if not reference.shape[1]:
        return "all" if is_old and has_training_totals(data) else "none"
    counts = data.gather(partial(_hashes_of_x, data.fit)).value_counts()
    matches = counts.reindex(np.unique(_hashes(reference)), fill_value=0).to_numpy()
    # Counts and events can have the same totals by chance, but measurements cannot.
    if has_training_totals(data) and (
        (is_old and matches.all()) or len(np.unique(data.outcomes)) > len(data) / 2
    ):
        return "all"
    chance = min((2 * (counts == 2).sum() + 1) / len(data), 1)
    people_were_seen = binom.sf((matches == 1).sum() - 1, len(reference), chance) <= _COINCIDENCE
    if not people_were_seen and not matches.all():
        return "none"
    return "some" if _has_seen_outcomes(data, people_were_seen) else "none"
