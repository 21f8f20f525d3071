"""What others would run on a rollout: imputation, and Callaway and Sant'Anna's estimator."""

from __future__ import annotations

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from benchmarks.panel_studies import PanelStudy
from benchmarks.random_studies import standard

_PENALTIES = np.geomspace(0.1, 1e5, 13)
_ROUNDS = 10  # of fitting the levels and the slopes in turn


def seen_since(study: PanelStudy) -> np.ndarray:
    """Periods since a unit's first treated row, which is all that a learner can know."""
    starts = pd.Series(np.where(study.T, study.period, np.inf)).groupby(study.unit)
    return study.period - starts.transform("min").to_numpy()


def scored_rows(study: PanelStudy) -> np.ndarray:
    """The treated rows whose unit was seen untreated."""
    return (study.T == 1) & np.isin(study.unit, study.unit[study.T == 0])


def _levels(study: PanelStudy, y: np.ndarray) -> np.ndarray:
    """Each row's unit's level plus its period's, by least squares on the untreated rows."""
    untreated, periods = study.T == 0, np.eye(study.period.max() + 1)[study.period]
    both = pd.DataFrame(np.column_stack([y, periods]))
    means = both[untreated].groupby(study.unit[untreated]).mean().reindex(study.unit).to_numpy()
    within = both.to_numpy() - means
    slopes = np.linalg.lstsq(within[untreated, 1:], within[untreated, 0], rcond=None)[0]
    return means[:, 0] + within[:, 1:] @ slopes


def imputed_effects(study: PanelStudy, with_slopes: bool) -> np.ndarray:
    """Borusyak, Jaravel and Spiess's, at the scored rows. Each period may have ridge slopes."""
    Z, trend = standard(study.X), np.zeros(len(study.Y))
    for _ in range(_ROUNDS * with_slopes):
        left = study.Y - _levels(study, study.Y - trend)
        for period in np.unique(study.period):
            own = study.period == period
            fitted = own & (study.T == 0)
            trend[own] = RidgeCV(_PENALTIES).fit(Z[fitted], left[fitted]).predict(Z[own])
    return (study.Y - trend - _levels(study, study.Y - trend))[scored_rows(study)]


def smoothed(study: PanelStudy, imputed: np.ndarray) -> dict[str, np.ndarray]:
    """The imputed effects, regressed on X and the time since the start."""
    Z = standard(np.column_stack([study.X, seen_since(study)])[scored_rows(study)])
    boosting = HistGradientBoostingRegressor(
        max_depth=3, learning_rate=0.05, early_stopping=len(Z) >= 50, random_state=0
    )
    learners = {"ridge": RidgeCV(_PENALTIES), "boosting": boosting}
    return {name: own.fit(Z, imputed).predict(Z) for name, own in learners.items()}


def callaway_santanna(study: PanelStudy, with_x: bool) -> float:
    """csdid's doubly robust average against the units not yet treated; NaN if it gives none."""
    from csdid.att_gt import ATTgt

    names = [f"x{j}" for j in range(study.X.shape[1] * with_x)]
    start = np.nan_to_num(study.period - seen_since(study) + 1, posinf=0).astype(int)
    table = pd.DataFrame(dict(zip(names, standard(study.X).T, strict=False)))
    table = table.assign(y=study.Y, unit=study.unit, period=study.period + 1, start=start)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            model = ATTgt(
                yname="y",
                tname="period",
                idname="unit",
                gname="start",
                data=table,
                control_group="notyettreated",
                xformla="y ~ " + ("+".join(names) or "1"),
            ).fit(est_method="dr", bstrap=False)
            model.aggte(typec="simple", na_rm=True, bstrap=False, cband=False)
        except (ValueError, np.linalg.LinAlgError):
            return np.nan
    return float(np.ravel(model.atte["overall_att"])[0])
