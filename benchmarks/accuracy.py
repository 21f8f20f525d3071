"""Held-out RMSE of the default beside five peers.

Peers are raced: each runs the first draws, and only those near the lead run on.
"""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks import problems, records
from benchmarks.peers import PEERS, run_peer
from econml_krrcate import KRRCate

OURS = "KRRCate"
NEAR_THE_LEAD = 1.25
HELD_OUT_DRAWS = 5
PRINTED_MSE = {
    "uni-500": 0.1127,
    "uni-1000": 0.0562,
    "dense-1000": 0.0137,
    "dense-2000": 0.0101,
    "sparse-1000": 0.0149,
    "sparse-2000": 0.0113,
}


def measure(problem: str, draw: int, learner: str, folder: Path | None) -> dict[str, Any]:
    task, start = problems.load(problem, draw, folder), time.time()
    if learner == OURS:
        effect, extras = (
            KRRCate().fit(task.Y, task.T, X=task.X, inference=None).effect(task.X_test),
            {},
        )
    else:
        effect, extras = run_peer(learner, task, draw)
    return {
        "rmse": np.sqrt(np.mean((effect - task.effect_test) ** 2)),
        "seconds": time.time() - start,
    } | extras


def measure_ranking(draw: int) -> dict[str, Any]:
    """An effect on two of 30 columns, and then a constant one, at n = 2,000 with unit noise."""
    rng = np.random.default_rng(draw)
    X = rng.standard_normal((2000, 30))
    T = rng.binomial(1, 1 / (1 + np.exp(-0.5 * X[:, 0])))
    base = X[:, 0] + np.sin(X[:, 1]) + 0.5 * X[:, 2] + rng.standard_normal(2000)
    varying = KRRCate().fit(base + T * (0.5 * X[:, 7] + (X[:, 19] > 0)), T, X=X, inference=None)
    constant = KRRCate().fit(base + T, T, X=X, inference=None)
    return {
        "found": set(np.argsort(varying.feature_importances_)[-2:]) == {7, 19},
        "spread": constant.effect(X).std(),
    }


def qualifying_draws(problem: str) -> int:
    return 2 if problem in problems.PUBLIC else 3


def contenders(results: pd.DataFrame, problem: str) -> list[str]:
    own = results[(results["problem"] == problem) & (results["draw"] < qualifying_draws(problem))]
    means = own[own["learner"] != OURS].groupby("learner")["rmse"].mean()
    return list(means.index[means <= NEAR_THE_LEAD * means.min()])


def compare(results: pd.DataFrame, problem: str) -> tuple[dict[str, Any], float, float]:
    """Return the table's row, our RMSE over the best peer's, and its paired standard error."""
    rmse = results[results["problem"] == problem].pivot(
        index="draw", columns="learner", values="rmse"
    )
    paired = rmse[[OURS, *contenders(results, problem)]].dropna()
    best = paired.drop(columns=OURS).mean().idxmin()
    ratio = paired[OURS].mean() / paired[best].mean()
    error = (paired[OURS] - ratio * paired[best]).sem() / paired[best].mean()
    row = {"Problem": problem, "Draws": len(paired)}
    for learner in (OURS, *PEERS):
        values = rmse.loc[paired.index, learner].dropna()
        if len(values) == len(paired):
            row[learner] = f"{values.mean():.3f}" if values.mean() < 1 else f"{values.mean():.2f}"
        else:  # draws differ in difficulty, so only a ratio on the same ones means anything
            row[learner] = f"({values.mean() / rmse.loc[values.index, OURS].mean():.1f}x)"
    return row | {"Ratio": f"{ratio:.2f} ± {error:.2f}"}, ratio, error


def main() -> None:
    parser = records.make_parser(__doc__, draws=10)
    parser.add_argument(
        "--long-draws", type=int, default=20, help="draws of the checks that need no peer"
    )
    options = parser.parse_args()
    draws = dict.fromkeys(problems.DEVELOPMENT, options.draws)
    draws |= dict.fromkeys(problems.PUBLIC if options.data else [], min(options.draws, 10))
    draws |= dict.fromkeys(problems.HELD_OUT, min(options.draws, HELD_OUT_DRAWS))

    def run(cases: list[tuple[str, int, str]]) -> pd.DataFrame:
        named = [dict(zip(("problem", "draw", "learner"), case, strict=True)) for case in cases]
        return records.collect(
            "accuracy", partial(measure, folder=options.data), named, options.jobs
        )

    results = run(
        [(p, k, peer) for p in draws for k in range(qualifying_draws(p)) for peer in PEERS]
    )
    run(
        [
            (p, k, learner)
            for p in draws
            for learner in [OURS, *contenders(results, p)]
            for k in range(draws[p])
        ]
    )
    results = run([(p, k, OURS) for p in PRINTED_MSE for k in range(options.long_draws)])

    rows, ratios, errors = zip(*(compare(results, problem) for problem in draws), strict=True)
    held_out, logs = np.isin(list(draws), problems.HELD_OUT), np.log(ratios)
    means = [np.exp(part.mean()) for part in (logs, logs[~held_out], logs[held_out])]
    note = (
        "Geometric mean of the ratios: {:.2f} over all problems, {:.2f} over the development "
        "ones and {:.2f} over the last four."
    )
    records.publish("accuracy", list(rows), note.format(*means))

    ours = results[results["learner"] == OURS].set_index("problem")["rmse"] ** 2
    rows = [
        {
            "Setting": p,
            "Default's MSE": f"{ours[p].mean():.4f} ({ours[p].sem():.4f})",
            "Printed": printed,
        }
        for p, printed in PRINTED_MSE.items()
    ]
    records.publish("default-on-paper", rows)

    ranking = records.collect(
        "ranking", measure_ranking, [{"draw": k} for k in range(options.long_draws)], options.jobs
    )
    row = {
        "Draws": len(ranking),
        "Both columns lead": f"{ranking['found'].mean():.0%}",
        "Fitted sd of a constant effect": f"{ranking['spread'].mean():.3f}",
    }
    records.publish("ranking", [row])

    _, ax = plt.subplots(figsize=(6, 6.5), layout="constrained")
    ax.errorbar(ratios, list(draws), xerr=2 * np.array(errors), fmt="o")
    ax.axvline(1, color="grey")
    ax.invert_yaxis()
    ax.set(xlabel="Our RMSE over the best peer's, ± 2 paired standard errors", xlim=(0, None))
    plt.savefig(records.FIGURES / "accuracy.png", dpi=100)


if __name__ == "__main__":
    main()
