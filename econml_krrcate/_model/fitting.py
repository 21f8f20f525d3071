"""From the arguments of ``fit`` to a finished :class:`Fit`, in memory or over Dask."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from .._checks import is_auto
from .._default.settings import Given
from .._inference.ratio import Ratio
from .._inputs.schema import ROLES, Roles, Schema
from .._inputs.tables import Table, is_lazy
from .._inputs.treatment import Treatment
from .._solver.basis import refuse_oversized
from .._solver.memory import Memory
from .._solver.rows import LocalSource, Source
from .._solver.study import SAMPLE_PER_ARM, Study
from .._solver.threads import Threads, use_threads
from .._warnings import setting, warn
from ..kernels._base import Context
from .loading import load, resample
from .model import Model
from .parameters import check_parameters, draw_seed
from .procedure import fit_model
from .targets import average_over_targets

_QUIET_SECONDS = 3.0
_LIBRARY_SIZE = 10
_KEPT_VALUES = 40_000_000  # 320 MB: all kernel values of about 100,000 rows, for five passes
# The large sample's bounds, which keep it and the search's features to a few hundred megabytes.
_LARGE_CELLS, _LARGE_ROWS = 12_000_000, (10_000, 300_000)
_SHARED: ContextVar[dict[Hashable, Any]] = ContextVar("shared")


@dataclass(frozen=True)
class Fit:
    """All that a fitted estimator knows. ``replicas`` are its bootstrap refits, if any."""

    schema: Schema
    model: Any  # a Model, or one with the same methods
    replicas: list[Model]
    bootstrap_type: str


@contextmanager
def on_the_same_rows() -> Iterator[None]:
    """Let fits in this thread share their encoding, and what they learn of the assignment.

    They may differ only in Y, and in a factor of the weights that depends on X and W alone.
    """
    with setting(_SHARED, {}):
        yield


@contextmanager
def progress(
    verbose: bool | str, passes: int, name: str = "Fitting"
) -> Iterator[Callable[[float], None]]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if is_auto(verbose) else verbose):
        yield lambda share: None
        return
    layout = name + ": {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=passes, delay=_QUIET_SECONDS * is_auto(verbose), leave=False, bar_format=layout
    ) as bar:
        yield lambda share: bar.update(min(share, max(passes - bar.n - 1e-6, 0)))


def _study(
    schema: Schema, source: Source, given: Given, params: dict[str, Any], threads: Threads
) -> Study:
    n, covariates = int(schema.arm_count.sum()), schema.covariates
    per_arm = SAMPLE_PER_ARM
    if given.rank:
        landmarks = min(given.rank, n)
        refuse_oversized(landmarks, len(given.contrasts) or _LIBRARY_SIZE, params["rank"])
        per_arm = max(per_arm, 3 * landmarks)
    wanted = int(np.clip(_LARGE_CELLS // max(len(covariates.moments), 1), *_LARGE_ROWS)) // len(
        schema.arm_count
    )
    large = source.sample(per_arm if given.nuisance_kernel else max(per_arm, wanted))
    sample = large if schema.arm_count.max() <= per_arm else large.sample(per_arm)
    schema.refuse_leaks(sample)
    if isinstance(source, LocalSource):
        source = replace(source, memory=Memory(_KEPT_VALUES))
    low, high = covariates.scale(covariates.moments[:, 2:].T)
    spans = covariates.spans[: covariates.n_x]
    x_width, own_spans = sum(map(len, spans)), iter(covariates.spans[covariates.n_x :])
    w_spans = [
        spans[schema.copies[k]] if k in schema.copies else next(own_spans)
        for k in range(len(covariates.given["W"]))
    ]
    idle = frozenset(np.flatnonzero(low == high).tolist() if covariates.standardize else ())
    coded, ranks = covariates.coded, covariates.ranks
    idle, x_coded = idle.difference(coded), {j: count for j, count in coded.items() if j < x_width}
    names = covariates.given["X"] + covariates.given["W"]
    context = Context(
        sample.z, sample.weight, low, high, names, spans + w_spans, idle, coded, ranks
    )
    x_context = Context(
        sample.z,
        sample.weight,
        low[:x_width],
        high[:x_width],
        covariates.given["X"],
        spans,
        idle,
        x_coded,
        ranks,
    )
    bound = (
        schema.outcome.range
        if is_auto(truncation := params["truncation"])
        else truncation or np.inf
    )
    bound = min(bound, schema.outcome.bound) / schema.outcome.scale
    return Study(
        source,
        sample,
        context,
        x_context,
        schema.arm_count,
        schema.arm_weight,
        schema.n_clusters,
        bound,
        threads,
        large,
        units=(schema.outcome.centre, schema.outcome.scale),
    )


def fit(
    arguments: dict[str, Any],
    params: dict[str, Any],
    with_errors: bool,
    n_replicas: int,
    bootstrap_type: str,
    procedure: Callable[[Study, Given, bool], Any] = fit_model,
    reader: type[Treatment] = Treatment,
    roles: Roles = ROLES,
) -> Fit:
    """``procedure`` makes the model and ``reader`` takes T, if not those for arms."""
    given, seed = check_parameters(params), draw_seed(params["random_state"])
    if n_replicas and any(map(is_lazy, arguments.values())):
        raise ValueError(
            "inference='bootstrap' would refit Dask data many times: use inference='auto'."
        )
    with use_threads(params["n_jobs"]) as threads:
        shared = _SHARED.get({})
        schema, source = load(
            arguments, params, seed, threads, shared.get("covariates"), reader, roles
        )
        shared["covariates"] = schema.covariates
        passes = 3 * max(len(schema.arm_count) - 1, 1) * (1 + n_replicas) + 2 * with_errors
        with progress(params["verbose"], passes) as tick:
            source, rng = replace(source, tick=tick), np.random.default_rng(seed)
            study = replace(_study(schema, source, given, params, threads), shared=shared)
            model = procedure(study, given.bound_to(study), with_errors)
            drawn = (resample(schema, source, rng) for _ in range(n_replicas))
            studies = (_study(*own, given, params, threads) for own in drawn)
            replicas = [fit_model(own, given.bound_to(own), False) for own in studies]
    warn(*model.doubts)
    return Fit(schema, model, replicas, bootstrap_type)


def average_over(
    fit: Fit, arm: int, arguments: dict[str, Any], chosen: np.ndarray, n_jobs: int | None
) -> Ratio:
    """The debiased average over some of the training rows."""
    schema, table = fit.schema, Table.of(arguments)
    if not chosen[table.kept].any():
        raise ValueError("target_units selects no rows, or only rows of zero weight.")
    rows = replace(schema.encode(table, 0 * schema.arm_count, 0), target=chosen[table.kept])
    with use_threads(n_jobs) as threads:
        source = LocalSource(rows, schema.covariates.expand, threads)
        value, stderr = average_over_targets(
            fit.model.contrasts[arm - 1],
            arm,
            source,
            schema.arm_count,
            schema.n_clusters,
            threads,
            not rows.target.all(),
        )
    outcome = schema.outcome
    return Ratio.normal(outcome.limit(value * outcome.scale), (stderr * outcome.scale) ** 2)
