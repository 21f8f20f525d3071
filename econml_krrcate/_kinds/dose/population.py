"""The mean outcome of a population at each dose, as a table in the user's units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.labels import Results
from ..._analysis.results import inference_table, limited, with_band
from ..._checks import require
from ..._inputs.dose import Dose
from ..._solver.ridge import covariance_root
from ..._warnings import warn_of_overlap
from .reach import NEAR, QUIET_POPULATION


def describe_range(dose: Dose) -> str:
    return f"{dose.name!r} runs from {dose.low:.4g} to {dose.high:.4g}"


def outside(fit: Any, t: np.ndarray) -> list[str]:
    """A warning, if one of these standardized doses lies beyond all that were given."""
    dose = fit.schema.treatment
    given = dose.restore(t)
    distance = np.maximum(dose.low - given, given - dose.high) / dose.scale
    distance /= fit.model.doses.spread_at(t).clip(max=1)
    return [
        f"The dose {given.flat[distance.argmax()]:.4g} is extrapolated: {describe_range(dose)}, "
        "and the intervals are wide beyond that. Name doses in this range: EconML compares "
        "T1=1 with T0=0 unless told otherwise, and so does DoWhy."
    ] * bool(distance.max() > NEAR)


def asked_doses(fit: Any, doses: Any, baseline: Any) -> tuple[np.ndarray, np.ndarray]:
    """The doses and then any baseline, and the matrix that takes a curve at the knots there."""
    own, dose = fit.model.doses, fit.schema.treatment
    t = np.unique(own.percentiles[10:91:10]) if doses is None else dose.standardize(doses, "doses")
    if doses is None and len(t) < 3:  # most rows share one dose
        t = np.unique(own.nodes)
    if baseline is not None:
        require(
            len(last := dose.standardize(baseline, "baseline")) == 1,
            "baseline",
            "be one dose",
            len(last),
        )
        t = np.append(t, last)
    return t, own.on_knots(*own.continued(t[:, None], np.ones((1, 1))))


def curve_table(
    fit: Any,
    t: np.ndarray,
    point: np.ndarray,
    covariance: np.ndarray,
    shares: np.ndarray | None,
    has_baseline: bool,
    alpha: float,
    uniform: bool,
) -> pd.DataFrame:
    """The mean outcome at the doses t, or its gap from that at the last of them.

    ``shares`` are those of the rows in each bin of the reach, if not the training rows'.
    """
    outcome, dose = fit.schema.outcome, fit.schema.treatment
    extrapolated, distance = fit.model.reach.of_population(t, shares)
    root = np.column_stack([covariance_root(covariance), fit.model.steepness * distance])
    point, root = point * outcome.scale + outcome.centre, root * outcome.scale
    if has_baseline:
        point, root = point[:-1] - point[-1], root[:-1] - root[-1]
        t, extrapolated = t[:-1], np.maximum(extrapolated[:-1], extrapolated[-1])
    index = pd.Index(dose.restore(t), name=dose.name)
    table = inference_table(point, (root**2).sum(axis=1), index, alpha)
    table = with_band(table, root, alpha) if uniform else table
    table = limited(table, outcome.bound, None if has_baseline else outcome.floor)
    return Results.of(table.assign(extrapolated=extrapolated), {})


def warn_of_curve(fit: Any, t: np.ndarray, table: pd.DataFrame) -> None:
    share = table["extrapolated"].max()
    of_rows = (
        f"The curve is extrapolated for up to {share:.0%} of the rows: rows like them never had "
        "such doses. Trust it where 'extrapolated' is small."
    )
    warn_of_overlap(*(outside(fit, t) or [of_rows] * bool(share > QUIET_POPULATION)))


def population_curve(
    fit: Any, doses: Any, baseline: Any, alpha: float, uniform: bool
) -> pd.DataFrame:
    """For the training rows."""
    (t, A), curve = asked_doses(fit, doses, baseline), fit.model.curve
    moments = A @ curve.point, A @ curve.covariance @ A.T
    table = curve_table(fit, t, *moments, None, baseline is not None, alpha, uniform)
    warn_of_curve(fit, t, table)
    return table
