"""The paper's synthetic tables and its RealCause comparison, with its settings and baselines."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.model_selection import KFold, train_test_split

from benchmarks import problems, records
from econml_krrcate import KRRCate
from econml_krrcate.kernels import RBF, Kernel, Matern, Sobolev

Predictor = Callable[[np.ndarray], np.ndarray]
GRID = 2.0 ** np.arange(10)  # the penalties, times n
FIRST_FOUR = [0, 1, 2, 3]
DICTIONARY = [
    *(Matern(1.5, 2.6), Matern(2.5, 2.4), RBF(2.1)),
    *(
        Matern(1.5, 1.6, columns=FIRST_FOUR),
        Matern(2.5, 1.5, columns=FIRST_FOUR),
        RBF(1.3, columns=FIRST_FOUR),
    ),
]
# The nuisance kernel, our contrast kernels, and the DR-learner's second kernel.
KERNELS = {
    "uni": (Sobolev(1), [Sobolev(2)], Sobolev(2)),
    "dense": (Matern(1.5, 2.6), DICTIONARY, DICTIONARY[1]),
    "sparse": (Matern(1.5, 2.6), DICTIONARY, DICTIONARY[4]),
    "cps": (Matern(1.5, 1.3), [Matern(2.5, 1.2)], Matern(2.5, 1.2)),
}
# Mean and standard error for the paper's method, its plug-in and its DR-learner.
PRINTED = {
    "uni-500": [(0.1127, 0.0078), (0.1581, 0.0087), (0.9935, 0.6646)],
    "uni-1000": [(0.0562, 0.0040), (0.0825, 0.0035), (0.0872, 0.0146)],
    "dense-1000": [(0.0137, 0.0013), (0.0478, 0.0018), (0.0463, 0.0189)],
    "dense-2000": [(0.0101, 0.0009), (0.0295, 0.0010), (0.0403, 0.0143)],
    "sparse-1000": [(0.0149, 0.0014), (0.0491, 0.0018), (0.0367, 0.0090)],
    "sparse-2000": [(0.0113, 0.0009), (0.0307, 0.0010), (0.0214, 0.0036)],
    "cps": [(0.01783, 0.00075), (0.02178, 0.00074), (0.02452, 0.00073)],
}
EXACT_ROWS = 2000
LANDMARKS = 500
PROPENSITY_CLIP = 0.01  # the paper gives none


def cross_validated_krr(kernel: Kernel, X: np.ndarray, y: np.ndarray, n: int) -> Predictor:
    """KRR with its penalty from GRID / n, by three-fold cross-validation, refitted on all of X."""
    if len(X) > EXACT_ROWS:
        landmarks = X[:LANDMARKS]
        values, vectors = np.linalg.eigh(kernel(landmarks))
        whiten = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        features = kernel(X, landmarks) @ whiten

        def solve(rows: Any, penalties: np.ndarray) -> np.ndarray:
            return ridge(
                features[rows].T @ features[rows],
                features[rows].T @ y[rows],
                len(y[rows]) * penalties,
            )

        def score(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            return features[test] @ solve(train, GRID / n)
    else:
        landmarks, whiten, matrix = X, np.eye(len(X)), kernel(X)

        def solve(rows: Any, penalties: np.ndarray) -> np.ndarray:
            return ridge(matrix[rows][:, rows], y[rows], len(y[rows]) * penalties)

        def score(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            return matrix[test][:, train] @ solve(train, GRID / n)

    folds = KFold(3, shuffle=True, random_state=0).split(X)
    losses = sum(((score(train, test) - y[test, None]) ** 2).sum(axis=0) for train, test in folds)
    coefficients = whiten @ solve(slice(None), GRID[[np.argmin(losses)]] / n)[:, 0]
    return lambda rows: kernel(rows, landmarks) @ coefficients


def ridge(matrix: np.ndarray, target: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    factors = (cho_factor(matrix + d * np.eye(len(matrix)), check_finite=False) for d in diagonals)
    return np.column_stack([cho_solve(factor, target, check_finite=False) for factor in factors])


def arm_fits(kernel: Kernel, Y: np.ndarray, T: np.ndarray, X: np.ndarray) -> list[Predictor]:
    return [
        cross_validated_krr(kernel, X[arm == T], Y[arm == T], (arm == T).sum()) for arm in (0, 1)
    ]


def dr_learner(
    family: str, Y: np.ndarray, T: np.ndarray, X: np.ndarray, first: Any, second: Any
) -> Predictor:
    nuisance, _, final = KERNELS[family]
    f0, f1 = (f(X[second]) for f in arm_fits(nuisance, Y[first], T[first], X[first]))
    propensity = cross_validated_krr(nuisance, X[first], T[first].astype(float), len(Y[first]))(
        X[second]
    )
    propensity, a = propensity.clip(PROPENSITY_CLIP, 1 - PROPENSITY_CLIP), T[second]
    labels = (
        f1
        - f0
        + (a - propensity) / (propensity * (1 - propensity)) * (Y[second] - np.where(a, f1, f0))
    )
    return cross_validated_krr(final, X[second], labels, len(labels))


def paper_estimator(family: str, n: int, selection: str, seed: int) -> KRRCate:
    nuisance, contrasts, _ = KERNELS[family]
    return KRRCate(
        nuisance_kernel=nuisance,
        nuisance_penalty=0.01 / n,
        contrast_kernels=contrasts,
        penalties=GRID / n,
        selection=selection,
        standardize=False,
        rank=None if n <= EXACT_ROWS else LANDMARKS,
        random_state=seed,
    )


def realcause(draw: int, folder: Path) -> tuple[np.ndarray, ...]:
    columns = [part.to_numpy(dtype=float) for part in problems.read_public("cps", draw, folder)]
    Y, _, T, _, X, X_test, _, truth = train_test_split(*columns, test_size=0.2, random_state=draw)
    low, width = X.min(axis=0), np.ptp(X, axis=0)
    return (
        (Y - Y.min()) / np.ptp(Y),
        T,
        (X - low) / width,
        (X_test - low) / width,
        truth / np.ptp(Y),
    )


def measure(problem: str, draw: int, folder: Path | None) -> dict[str, Any]:
    family = problem.split("-")[0]
    if family == "cps":
        Y, T, X, X_test, truth = realcause(draw, folder)
    else:
        train, test = (
            problems.draw(family, int(problem.split("-")[1]), draw),
            problems.draw(family, 3000, 10**6 + draw),
        )
        Y, T, X, X_test, truth = train.Y, train.T, train.X, test.X, test.effect
    effects = {
        selection: paper_estimator(family, len(Y), selection, draw)
        .fit(Y, T, X=X, inference=None)
        .effect(X_test)
        for selection in ("single", "rotate")
    }
    f0, f1 = arm_fits(KERNELS[family][0], Y, T, X)
    halves = slice(0, None, 2), slice(1, None, 2)
    orders = [halves, halves[::-1]] if family == "cps" else [halves]
    effects["plug-in"] = f1(X_test) - f0(X_test)
    effects["DR"] = np.mean(
        [dr_learner(family, Y, T, X, *order)(X_test) for order in orders], axis=0
    )
    effects["zero"] = 0
    return {name: np.mean((effect - truth) ** 2) for name, effect in effects.items()}


def main() -> None:
    options = records.make_parser(__doc__, draws=100).parse_args()
    cases = [{"problem": "cps", "draw": k} for k in range(min(options.draws, 10)) if options.data]
    cases += [
        {"problem": p, "draw": k} for k in range(options.draws) for p in PRINTED if p != "cps"
    ]
    results = records.collect("paper", partial(measure, folder=options.data), cases, options.jobs)
    rows = []
    for problem, printed in PRINTED.items():
        if len(own := results[results["problem"] == problem]):
            ours = {
                name: f"{own[name].mean():.4f} ({own[name].sem():.4f})" for name in own.columns[2:]
            }
            theirs = [f"{mean:.4f} ({error:.4f})" for mean, error in printed]
            rows.append(
                {
                    "Setting": problem,
                    "Runs": len(own),
                    "`single`": ours["single"],
                    "`rotate`": ours["rotate"],
                }
                | {"Printed": theirs[0], "Plug-in": ours["plug-in"], "Printed plug-in": theirs[1]}
                | {"DR": ours["DR"], "Printed DR": theirs[2], "Zero": f"{own['zero'].mean():.4f}"}
            )
    records.publish("paper", rows)


if __name__ == "__main__":
    main()
