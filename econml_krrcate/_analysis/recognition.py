"""Whether the fit saw these rows' outcomes. The same people with new outcomes are new rows."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from .._inputs.fingerprint import signed_sums, slots
from .._inputs.tables import Table
from .._model.fitting import Fit
from .._solver.rows import block_slices
from .dataset import Dataset

_COINCIDENCE = 1e-5  # the chance that new rows are taken for training rows
_CLEAR = 4.3  # the same, in standard errors
_DECIMALS = 9  # of encoded rows that count as the same
_SAME = 1e-5  # a root mean square gap, in sd(y), such as single precision makes
_MOST_VISITS = 5  # rows that share their covariates; more are a cell, and not a person


def _hashes(z: np.ndarray) -> np.ndarray:
    frame = pd.DataFrame(z.round(_DECIMALS) + 0.0)
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def _hashes_of_x(fit: Fit, table: Table) -> pd.Series:
    covariates = fit.schema.covariates
    compact = covariates.compact({"X": table.x})
    parts = [_hashes(covariates.expand(compact[rows])) for rows in block_slices(len(compact))]
    return pd.Series(np.concatenate([np.zeros(0, np.uint64), *parts]))


def _slots_and_fits(kind: Any, table: Table) -> pd.DataFrame:
    compact = kind.fit.schema.covariates.compact({"X": table.x, "W": table.w})
    fitted = kind.own_outcomes(compact, table.t) if len(table.t) else 0.0
    return pd.DataFrame({"slot": slots(compact), "fitted": fitted})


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
    if (saved := data.fit.schema.fingerprint) is None:
        return np.full(3, np.inf)
    return np.sqrt(((data.fingerprint[:, : saved.shape[1]] - saved) ** 2).mean(axis=1) / len(data))


def repeats_the_fit(data: Dataset) -> bool:
    """Whether these are the training rows in some order, with the same weights and chances."""
    same_clusters = data.schema.n_clusters == data.fit.schema.n_clusters
    return same_clusters and bool((_gaps(data) <= _SAME).all())


def _match_the_sample(matches: np.ndarray, counts: pd.Series) -> bool:
    """``matches`` counts these rows at each row of the sample of X that a model keeps.

    By Good and Turing, a fresh row matches exactly one of m others with the chance 2 N_2 / m, where
    N_2 is the number of their ``counts`` that are 2. Far more matches than that are no coincidence.
    """
    chance = min((2 * (counts == 2).sum() + 1) / counts.sum(), 1)
    return bool(binom.sf((matches == 1).sum() - 1, len(matches), chance) <= _COINCIDENCE)


def _match_the_fingerprint(ours: np.ndarray, theirs: np.ndarray, m: int, n: int) -> bool:
    """From the sums of 1 over m and n rows. It holds where a person has several rows, too.

    A fresh row equals as many of the fit's rows as one of those equals others.
    """
    gap, pairs = ours - theirs * m / n, np.mean(theirs**2)
    excess, stderr = m + np.mean(theirs * gap), np.sqrt(2 * pairs * np.mean(gap**2) / len(gap))
    return bool(pairs <= _MOST_VISITS * n and excess > _CLEAR * stderr)


def _have_the_same_outcomes(data: Dataset, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Compare two fingerprints' outcomes, less what the model predicts. In doubt, say yes.

    What is left is noise, which is correlated only where the outcomes are the same, in any units.
    If they are for the s people that the two sets share, of n and m, and the noise has the variance
    v, the correlation is at least s v / sqrt(m v (s v + n + m - 2 s)).
    """
    rows, count = data.gather(partial(_slots_and_fits, data.kind)), theirs.shape[1]
    fitted = signed_sums(rows["slot"].to_numpy(), [rows["fitted"].to_numpy()])[0, :count]
    explained = np.column_stack([fitted / data.schema.outcome.scale, ours[0], theirs[0]])
    left = np.array(
        [
            own[1] - explained @ np.linalg.lstsq(explained, own[1], rcond=None)[0]
            for own in (ours, theirs)
        ]
    )
    lengths = np.linalg.norm(left, axis=1) + 1e-9
    n, m, correlation = (
        data.fit.schema.arm_count.sum(),
        len(data),
        left[0] @ left[1] / lengths.prod(),
    )
    shared = np.clip((n + m - np.mean((ours[0] - theirs[0]) ** 2)) / 2, 1, min(n, m))
    noise = min(lengths[0] ** 2 / count / m, 1)
    if_same = shared * np.sqrt(noise / m / (shared * noise + n + m - 2 * shared))
    return bool(correlation > min(if_same / 2, if_same - _CLEAR / np.sqrt(count)))


def rows_seen(data: Dataset) -> str:
    """Return "all" for the training rows as a whole, or else "some" or "none"."""
    if (_gaps(data)[:2] <= _SAME).all():
        return "all"
    reference, saved = data.fit.model.reference, data.fit.schema.fingerprint
    if not reference.shape[1]:
        return "all" if saved is None and has_training_totals(data) else "none"
    counts = data.gather(partial(_hashes_of_x, data.fit)).value_counts()
    matches = counts.reindex(np.unique(_hashes(reference)), fill_value=0).to_numpy()
    # Counts and events can have the same totals by chance, but measurements cannot.
    if has_training_totals(data) and (
        (saved is None and matches.all()) or len(np.unique(data.outcomes)) > len(data) / 2
    ):
        return "all"
    if saved is None:
        return "some" if _match_the_sample(matches, counts) else "none"
    ours, n = data.fingerprint[:, : saved.shape[1]], int(data.fit.schema.arm_count.sum())
    share_people = _match_the_sample(matches, counts) or (
        matches.any() and _match_the_fingerprint(ours[0], saved[0], len(data), n)
    )
    return "some" if share_people and _have_the_same_outcomes(data, ours, saved) else "none"
