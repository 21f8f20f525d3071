"""The questions that a user asks of a fitted response, and of its rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.averages import contrasts_table
from .._analysis.bounds import Exposure, bias_factor
from .._analysis.columns import Groups, read_subset, read_terms
from .._analysis.given import fitted_names
from .._analysis.labels import Results
from .._analysis.results import inference_table
from .._analysis.sensitivity import arguments_without, strength_between
from .._inputs.tables import Table, as_frame, check_rows_agree, is_lazy
from .._interface.effects import check_alpha
from .._solver.blocks import Block
from .._solver.memory import Memory
from .._solver.rows import LocalSource
from .._solver.threads import use_threads
from .._warnings import quietly, warn
from .averages import Curves, Estimates, Slopes, targets_of
from .fitting import fit_dose
from .query import DoseFit
from .stages import DoseData, DosePasses

_USUAL_STRENGTH = 0.05
_LEAST_CLUSTERS = 10  # in a group, which has a level and two slopes of its own
_MOST_CURVES = 50  # each has a dozen terms
_KEPT_VALUES = 20_000_000


def _in_memory(value: Any) -> Any:
    if not is_lazy(value):
        return value
    value = value.compute()
    return value.reset_index(drop=True) if hasattr(value, "reset_index") else value


class _Rows:
    """The rows of positive weight, as the readers of ``by`` and ``subset`` know them."""

    def __init__(self, fit: DoseFit, arguments: dict[str, Any]) -> None:
        self.arguments = arguments = {key: _in_memory(own) for key, own in arguments.items()}
        schema, covariates, table = fit.schema, fit.schema.covariates, Table.of(arguments)
        frames = {key: covariates.arrange(arguments[key], key) for key in "XW"}
        frames = {
            key: own[table.kept].reset_index(drop=True) if own.shape[1] else table.x.iloc[:, :0]
            for key, own in frames.items()
        }
        self._kept, self._columns = (
            table.kept,
            dict(frames["W"].items()) | dict(frames["X"].items()),
        )
        self.names = list(dict.fromkeys(covariates.given["X"] + covariates.given["W"]))
        self.roles = {schema.outcome.name: "outcome"}
        self.outcomes = schema.outcome.values(table.y)
        counted = replace(
            schema, arm_count=np.array([len(table.y)]), mean_weight=table.weight.mean()
        )
        self.encoded = counted.encode(
            replace(table, x=frames["X"], w=frames["W"]), np.zeros(1, int), 0
        )
        self.n_clusters, self.schema = len(np.unique(self.encoded.group)), schema

    def __len__(self) -> int:
        return len(self.encoded)

    def column(self, name: Hashable) -> pd.Series:
        return self._columns[name].infer_objects().rename(name)

    def values(self, value: Any, argument: str) -> pd.DataFrame:
        frame = as_frame(value := _in_memory(value), argument)
        check_rows_agree(self.arguments | {argument: value}, {"Y": self._kept, argument: frame})
        return frame[self._kept].reset_index(drop=True)


class DoseAnalysis:
    """How the slope and the curve differ between groups, and how exposed the slope is.

    Get one from :meth:`KRRDose.analyze`. Its tables have the columns of :class:`Analysis`.
    """

    __module__ = "econml_krrcate"

    def __init__(self, fit: DoseFit, params: dict[str, Any], arguments: dict[str, Any]) -> None:
        self._fit, self._params, self._rows = fit, params, _Rows(fit, arguments)
        if self._rows.n_clusters < _LEAST_CLUSTERS:
            raise ValueError(
                f"analyze needs {_LEAST_CLUSTERS} or more rows, or clusters of groups."
            )

    def __repr__(self) -> str:
        return f"<DoseAnalysis of {len(self._rows):,} rows: the dose {self._fit.dose.name!r}>"

    def _refuse_dose(self, column: pd.Series, argument: str) -> None:
        """Refuse what cuts the rows into ranges of the dose, within which little is left of it."""
        ordered = column.iloc[np.argsort(self._rows.encoded.dose[:, 0])]
        codes = pd.factorize(ordered)[0]
        if 2 * codes.max() < len(codes):
            is_made = np.count_nonzero(np.diff(codes)) == codes.max()
        else:
            is_made = ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing
        if is_made and codes.max() > 0:
            raise ValueError(
                f"{argument} is the dose, or is made from it. Use something that was known before "
                "the dose; dose_response shows how the slope changes along it."
            )

    def _groups(self, by: Any, subset: Any) -> tuple[Groups, np.ndarray, np.ndarray]:
        """The groups, which of them are usable, and indicators of those and of any other rows."""
        groups, rows = (
            Groups.read(self._rows, by, subset, "slope", self._refuse_dose),
            self._rows.encoded,
        )
        found = (
            pd.DataFrame({"cluster": rows.group, "dose": rows.dose[:, 0]})
            .groupby(groups.codes)
            .nunique()
        )
        usable = ((found["cluster"] >= _LEAST_CLUSTERS) & (found["dose"] > 1)).loc[0:].to_numpy()
        need = f"{_LEAST_CLUSTERS} rows or clusters, and more than one dose"
        if not usable.any():
            raise ValueError(f"No group has {need}: widen the groups or the subset.")
        if not usable.all():
            warn(
                f"The groups {np.array(groups.names())[~usable][:5].tolist()} get NaN, "
                f"as each needs {need}."
            )
        return groups, usable, _with_rest(groups.codes[:, None] == np.flatnonzero(usable))

    def _passes(self, B: np.ndarray, threads: Any) -> DosePasses:
        rows, expand = replace(self._rows.encoded, target=B), self._fit.schema.covariates.expand
        return DosePasses(LocalSource(rows, expand, threads, memory=Memory(_KEPT_VALUES)))

    def _slopes(self, B: np.ndarray, count: int, shared: np.ndarray | None = None) -> Estimates:
        """Those of B's first columns, in the user's units. Any missed bias moves the ``shared``."""
        own, unit = self._fit.model.adjustment, self._fit.slope_unit
        slopes = Slopes.of(own, B.shape[1])
        with use_threads(self._params["n_jobs"]) as threads:
            fold = slopes.fold(np.zeros(0))
            D = DoseData(self._passes(B, threads), [fold], threads)
            found = slopes.start(D, fold, len(self._rows), self._rows.n_clusters)()
        assert found.squares is not None
        missed = own.missed * (np.ones(count) if shared is None else shared)
        covariance = found.covariance[:count, :count] + np.outer(missed, missed)
        return Estimates(found.point[:count] * unit, covariance * unit**2, found.squares[:count])

    def average(self, by: Any = None, subset: Any = None, *, alpha: float = 0.05) -> Results:
        """Estimate the slope, as ``slope_`` defines it, in each group.

        Parameters
        ----------
        by, subset, alpha
            As in :meth:`Analysis.average`. Use only what was known before the dose.

        Returns
        -------
        DataFrame
            A row for each group. ``size`` counts its rows.
        """
        check_alpha(alpha)
        groups, usable, B = self._groups(by, subset)
        found = self._slopes(B, usable.sum())
        table = inference_table(
            found.point, found.covariance.diagonal(), np.flatnonzero(usable), alpha
        )
        return _by_group(
            table.reindex(range(len(usable))).assign(size=np.bincount(groups.codes[groups.chosen])),
            groups,
        )

    def differences(self, by: Any, subset: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Compare each group's slope with the first group's.

        Parameters
        ----------
        by, subset, alpha
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            A row for each later group, and "all equal" with the joint test's p-value alone.
        """
        check_alpha(alpha)
        groups, usable, B = self._groups(by, subset)
        if usable.sum() < 2:
            raise ValueError("by must make two or more groups, to compare them.")
        found, count = (
            self._slopes(B, usable.sum()),
            len(np.unique(self._rows.encoded.group[groups.chosen])),
        )
        return contrasts_table(found.point, found.covariance, groups, usable, count, alpha)

    def projection(self, columns: Any, subset: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the slope's best linear projection, with rows weighted by their dose's variance.

        Parameters
        ----------
        columns, subset, alpha
            As in :meth:`Analysis.projection`.

        Returns
        -------
        DataFrame
            "intercept", and then how the slope changes with each column, in its own units.
        """
        check_alpha(alpha)
        chosen, allow_missing = (
            read_subset(self._rows, subset, self._refuse_dose),
            self._fit.schema.covariates.allow_missing,
        )
        terms = read_terms(self._rows, columns, chosen, allow_missing, self._refuse_dose)
        values = terms.to_numpy(float)
        centre, scale, k = values.mean(axis=0), values.std(axis=0), 1 + values.shape[1]
        B = np.zeros((len(chosen), k))
        B[chosen] = np.column_stack(
            [np.ones(len(values)), (values - centre) / np.where(scale > 0, scale, 1)]
        )
        if np.linalg.matrix_rank(B) < k:
            raise ValueError(
                "columns has a term that is constant, or follows from the others: drop it."
            )
        found = self._slopes(_with_rest(B), k, np.eye(k)[0])
        to_units = np.diag(np.append(1, 1 / scale))
        to_units[0, 1:] = -centre / scale
        variances = (to_units @ found.covariance @ to_units.T).diagonal()
        return inference_table(
            to_units @ found.point, variances, pd.Index(["intercept", *terms]), alpha
        )

    @cached_property
    def _squares(self) -> np.ndarray:
        return np.ravel(self._slopes(np.ones((len(self._rows), 1)), 1).squares)  # type: ignore[arg-type]

    def _benchmark(self, benchmark: Any) -> tuple[float, float]:
        names = fitted_names(self._rows, benchmark, "benchmark")
        params = self._params | dict.fromkeys(
            ["nuisance_kernel", "contrast_kernels", "dose_kernel"], "auto"
        )
        with quietly():  # of course confounding remains
            short = fit_dose(arguments_without(self._rows, names), params)
        units = np.array(
            [
                short.schema.outcome.scale / self._fit.schema.outcome.scale,
                self._fit.dose.scale / short.dose.scale,
            ]
        )
        return strength_between(np.ravel(short.model.slope.squares) * units**2, self._squares)  # type: ignore[arg-type]

    def sensitivity(
        self,
        c_y: float = _USUAL_STRENGTH,
        c_t: float = _USUAL_STRENGTH,
        rho: float = 1.0,
        benchmark: Any = None,
        by: Any = None,
        subset: Any = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Bound the slope under a confounder that is missing from X and W.

        Parameters
        ----------
        c_y, c_t : float, default 0.05
            The shares of the outcome's and of the dose's residual variances that it explains.
        rho, benchmark, by, subset, alpha
            As in :meth:`Analysis.sensitivity`.

        Returns
        -------
        DataFrame
            As :meth:`Analysis.sensitivity` gives.
        """
        check_alpha(alpha)
        bias_factor(c_y, c_t, rho)
        if benchmark is not None and (c_y, c_t) != (_USUAL_STRENGTH,) * 2:
            raise ValueError("benchmark sets c_y and c_t itself: pass it or them, not both.")
        groups, usable, B = self._groups(by, subset)
        found = self._slopes(B, usable.sum())
        scale = np.sqrt(np.prod(found.squares, axis=1)) * self._fit.slope_unit  # type: ignore[arg-type]
        shares = (c_y, c_t) if benchmark is None else self._benchmark(benchmark)
        table = Exposure(found.point, found.covariance.diagonal(), scale).table(
            np.flatnonzero(usable), *shares, rho, alpha
        )
        return _by_group(table.reindex(range(len(usable))), groups)

    def _bin_sums(self, block: Block) -> np.ndarray:
        model = self._fit.model
        bins = np.eye(len(model.reach.shares))[model.reach.bins(model.adjustment.expected(block))]
        return block.weighted(targets_of(block)).T @ bins

    def dose_response(
        self,
        doses: Any = None,
        by: Any = None,
        subset: Any = None,
        *,
        baseline: float | None = None,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> pd.DataFrame:
        """Estimate each group's mean outcome if all its rows got each dose.

        Parameters
        ----------
        doses, baseline, alpha, uniform
            As in :meth:`KRRDose.dose_response`. A band holds for one group's curve.
        by, subset
            As in :meth:`average`.

        Returns
        -------
        DataFrame
            Indexed by dose, and before that by group if ``by`` is given.
        """
        check_alpha(alpha)
        fit, (groups, usable, B) = self._fit, self._groups(by, subset)
        if usable.sum() > _MOST_CURVES:
            raise ValueError(
                f"by makes over {_MOST_CURVES} groups, the limit on curves: merge some."
            )
        t, on_knots = fit.asked_doses(doses, baseline)
        used = np.abs(on_knots).any(axis=0)
        curves, k = (
            Curves(fit.model.adjustment, fit.model.doses.knots[used], B.shape[1]),
            used.sum(),
        )
        with use_threads(self._params["n_jobs"]) as threads:
            passes = self._passes(B, threads)
            sums, bins = passes.defer(curves.feature_sums), passes.defer(self._bin_sums)
            D = DoseData(passes, [curves.fold()], threads)
            found = curves.start(D, sums(), len(self._rows), self._rows.n_clusters)()
        tables, A = [], on_knots[:, used]
        for j, shares in enumerate(bins()[: usable.sum()]):
            own = slice(j * k, (j + 1) * k)
            moments = A @ found.point[own], A @ found.covariance[own, own] @ A.T
            tables.append(
                fit.curve_table(
                    t, *moments, shares / shares.sum(), baseline is not None, alpha, uniform
                )
            )
        fit.warn_of_curve(t, np.array([own["extrapolated"] for own in tables]))
        if by is None:
            return tables[0]
        filled = iter(tables)
        tables = [next(filled) if own else tables[0] * np.nan for own in usable]
        table = pd.concat(
            tables, keys=list(groups.labels), names=[*groups.labels.names, fit.dose.name]
        )
        return Results.of(table, groups.texts)


def _with_rest(B: np.ndarray) -> np.ndarray:
    """Rows that no column covers get one of their own, and so still help to fit the baseline."""
    rest = ~B.any(axis=1)
    return np.column_stack([B, rest]) if rest.any() else B


def _by_group(table: pd.DataFrame, groups: Groups) -> Results:
    return Results.of(table.set_axis(groups.labels), groups.texts)
