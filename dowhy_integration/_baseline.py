"""The baseline and the noise of the CATE placebo's null data."""

from __future__ import annotations

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GroupKFold, KFold, cross_val_predict

_PENALTIES = np.logspace(-2, 4, 13)  # for standardized columns: from least squares to nearly none
_FOLDS = 5
_FOREST_ROWS = 10_000  # for each tree, which bounds the cost
_LEAST_SHARE = 1e-12  # of its noise that a residual is taken to keep; below it lies rounding


def _restore_noise(
    residual: np.ndarray, z: np.ndarray, penalty: float, clusters: np.ndarray
) -> np.ndarray:
    """Give residuals back the noise that a ridge fit on z, of shape (n, p), took from them.

    With H the fit's hat matrix, white noise leaves residuals of covariance (I - H)^2 = I - A A'.
    Each cluster's are multiplied by the inverse root of its own block of that matrix.
    """
    directions, sizes, _ = np.linalg.svd(z - z.mean(axis=0), full_matrices=False)
    left = penalty / (sizes**2 + penalty)
    taken = np.column_stack([directions * np.sqrt(1 - left**2), np.full(len(z), len(z) ** -0.5)])
    restored = residual / np.sqrt((1 - (taken**2).sum(axis=1)).clip(_LEAST_SHARE))
    order = np.argsort(clusters, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1):
        if len(rows) > 1:
            own, lost, _ = np.linalg.svd(taken[rows], full_matrices=False)
            gain = (1 - lost**2).clip(_LEAST_SHARE) ** -0.5 - 1
            restored[rows] = residual[rows] + own @ (gain * (residual[rows] @ own))
    return restored


def fit_baseline(
    z: np.ndarray, untreated: np.ndarray, clusters: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a ridge fit plus a forest's, and residuals as large as the noise.

    The ridge's residuals are too small by its leverage, which matters on wide data. The forest
    sees neither a row nor its cluster when it predicts it, so it takes no noise away.
    """
    count = len(np.unique(clusters))
    folds = None
    if count < len(z):
        folds = list(GroupKFold(min(count, _FOLDS)).split(z, groups=clusters))
    ridge = RidgeCV(_PENALTIES, cv=folds, scoring="neg_mean_squared_error" if folds else None)
    linear = ridge.fit(z, untreated).predict(z)
    # Given a fit that has seen a row's own outcome, the forest would learn that row's noise.
    splits = folds or KFold(_FOLDS, shuffle=True, random_state=seed)
    held_out = cross_val_predict(Ridge(ridge.alpha_), z, untreated, cv=splits)
    features, rest = np.column_stack([z, held_out]), untreated - linear
    forest = RandomForestRegressor(min_samples_leaf=5, random_state=seed)
    forest.set_params(max_samples=min(1.0, _FOREST_ROWS / len(z)))
    if folds:
        curved = cross_val_predict(forest, features, rest, cv=folds)
    else:
        curved = forest.set_params(oob_score=True).fit(features, rest).oob_prediction_
    # Only the ridge's residual shrank, so the forest's part is not enlarged with it.
    return linear + curved, _restore_noise(rest, z, ridge.alpha_, clusters) - curved
