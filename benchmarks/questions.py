"""The level and the coverage of the shared questions, for a dose and for an offer.

The dose's spread, or the offer's uptake, follows the first column. That makes the tops of the
scores follow it too, so a test that ignored their bottoms would find effects that are not there.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks import records
from econml_krrcate import KRRDose, KRRLate

REPORTED, ROWS, FOLDS, LEVEL = 100_000, 600, 3, 0.05
TITLES = {
    "autoc": "`ranking()` rejects a constant effect",
    "by_column": "The same, ranking by that column",
    "slope": "`calibration()`'s slope rejects it",
    "flat": "Projections cover it",
    "varying": "Projections cover an effect that varies",
}


def _analyze(kind: str, seed: int, slopes: np.ndarray) -> Any:
    """The effect is 2 + X . slopes, so that is its projection under any weights."""
    rng = np.random.default_rng([seed, kind == "dose"])
    X, (unseen, noise) = rng.normal(size=(ROWS, 4)), rng.normal(size=(2, ROWS))
    if kind == "dose":
        est, given = KRRDose(n_jobs=1), {"T": 0.6 * X[:, 1] + np.exp(0.4 * X[:, 0]) * unseen}
    else:
        Z = rng.binomial(1, expit(0.4 * X[:, 1]))
        est, given = KRRLate(n_jobs=1), {"T": 1 * (unseen + Z * 3 * expit(X[:, 0]) > 1), "Z": Z}
        noise = noise + unseen
    given |= {"Y": X[:, 1] + np.sin(X[:, 2]) + (2 + X @ slopes) * given["T"] + noise, "X": X}
    return est.fit(**given).analyze(**given, folds=FOLDS)


def _covered(analysis: Any, slopes: np.ndarray) -> float:
    table, truth = analysis.projection(["X0", "X1"]), np.append(2, slopes[:2])
    return float(((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).mean())


def measure(kind: str, seed: int) -> dict[str, Any]:
    none, some = np.zeros(4), np.array([0.5, -0.3, 0, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        flat = _analyze(kind, seed, none)
        return {
            "autoc": flat.ranking().loc["autoc", "pvalue"] < LEVEL,
            "by_column": flat.ranking("X0").loc["autoc", "pvalue"] < LEVEL,
            "slope": flat.calibration().loc["slope", "pvalue"] < LEVEL,
            "flat": _covered(flat, none),
            "varying": _covered(_analyze(kind, seed, some), some),
        }


def main() -> None:
    parser = records.make_parser(__doc__, draws=200)
    parser.add_argument("--start", type=int, default=REPORTED, help="the first seed")
    options, kinds = parser.parse_args(), {"dose": "Dose", "offer": "Offer"}
    seeds = range(options.start, options.start + options.draws)
    cases = [{"kind": kind, "seed": seed} for seed in seeds for kind in kinds]
    found = records.collect("questions", measure, cases, options.jobs)
    means = found[found["seed"].isin(seeds)].groupby("kind").mean()
    rows = [
        {"At the 5% level": title} | {kinds[k]: f"{own:.1%}" for k, own in means[name].items()}
        for name, title in TITLES.items()
    ]
    note = f"{options.draws} draws of {ROWS} rows, with {FOLDS} folds."
    if options.start >= REPORTED:
        records.publish("questions", rows, note)
    else:
        records.show(rows, note)


if __name__ == "__main__":
    main()
