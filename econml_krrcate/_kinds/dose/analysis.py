"""The question that only a dose has: each group's curve."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.averages import indicators, usable_groups
from ..._analysis.labels import Results
from ..._analysis.questions import Analysis
from ..._solver.blocks import Block, Passes
from .averages import Curves
from .model import DoseModel
from .population import asked_doses, curve_table, warn_of_curve
from .stages import DoseData

_MOST_CURVES = 50  # each has a dozen terms


def _bin_sums(model: DoseModel, curves: Curves, block: Block) -> np.ndarray:
    """Each group's weight in each bin of the reach."""
    bins = np.eye(len(model.reach.shares))[model.reach.bins(model.adjustment.expected(block))]
    return block.weighted(curves.groups(block)).T @ bins


class DoseAnalysis(Analysis):
    """An :class:`Analysis` of a dose's slope, which also gives each group's curve.

    Get one from :meth:`KRRDose.analyze`.
    """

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
        data, groups, fit = self._data, self._read(by, subset), self._data.fit
        if (count := (usable := usable_groups(data, groups, 0)).sum()) > _MOST_CURVES:
            raise ValueError(
                f"by makes over {_MOST_CURVES} groups, the limit on curves: merge some."
            )
        # The other rows are one more group, and so still help to fit the baseline.
        inside = indicators(data, groups, usable)
        width = count + (inside.values < 0).any()
        everyone = replace(inside, values=inside.values % width, width=width)
        t, on_knots = asked_doses(fit, doses, baseline)
        used = np.abs(on_knots).any(axis=0)
        curves = Curves(fit.model.adjustment, fit.model.doses.knots[used], width, everyone)
        with data.open() as (source, threads):
            passes = Passes(source, 0)
            sums = passes.defer(curves.feature_sums)
            bins = passes.defer(partial(_bin_sums, fit.model, curves))
            D = DoseData(passes, [curves.fold()], threads)
            found = curves.start(D, sums(), len(data), data.schema.n_clusters)()
        tables = []
        for picked, shares in zip(np.eye(count, width), bins(), strict=False):
            A = np.kron(picked, on_knots[:, used])
            moments = A @ found.point, A @ found.covariance @ A.T, shares / shares.sum()
            tables.append(curve_table(fit, t, *moments, baseline is not None, alpha, uniform))
        warn_of_curve(fit, t, pd.concat(tables))
        if by is None:
            return tables[0]
        filled, names = iter(tables), [*groups.labels.names, data.words.treatment]
        tables = [next(filled) if own else tables[0] * np.nan for own in usable]
        return Results.of(pd.concat(tables, keys=list(groups.labels), names=names), groups.texts)
