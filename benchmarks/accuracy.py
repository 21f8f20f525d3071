"""Held-out RMSE of the default on public data beside five peers, and on the paper's problems.

Peers are raced: each runs the first draws, and only those near the lead run on.
"""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import problems, records
from benchmarks.peers import PEERS, run_peer
from econml_krrcate import KRRCate

OURS = "KRRCate"
NEAR_THE_LEAD = 1.25
QUALIFYING_DRAWS = 2
HILL_DRAWS = 100  # a few steep surfaces make most of the mean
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
        effect = KRRCate().fit(task.Y, task.T, X=task.X, inference=None).effect(task.X_test)
    else:
        effect = run_peer(learner, task, draw)
    return {
        "rmse": np.sqrt(np.mean((effect - task.effect_test) ** 2)),
        "seconds": time.time() - start,
    }


def contenders(results: pd.DataFrame, problem: str) -> list[str]:
    own = results[(results["problem"] == problem) & (results["draw"] < QUALIFYING_DRAWS)]
    means = own[own["learner"] != OURS].groupby("learner")["rmse"].mean()
    return list(means.index[means <= NEAR_THE_LEAD * means.min()])


def _digits(rmse: float) -> str:
    return f"{rmse:.3f}" if rmse < 1 else f"{rmse:.2f}"


def compare(results: pd.DataFrame, problem: str) -> tuple[dict[str, Any], float]:
    """Return the table's row, and our RMSE over the best peer's."""
    rmse = results[results["problem"] == problem].pivot(
        index="draw", columns="learner", values="rmse"
    )
    paired = rmse[[OURS, *contenders(results, problem)]].dropna()
    best = paired.drop(columns=OURS).mean().idxmin()
    ratio = paired[OURS].mean() / paired[best].mean()
    row = {"Problem": problem, "Draws": len(paired)}
    for learner in (OURS, *PEERS):
        values = rmse.loc[paired.index, learner].dropna()
        # Draws differ in difficulty, so a mean over fewer of them would mislead.
        row[learner] = _digits(values.mean()) if len(values) == len(paired) else "stopped"
    return row | {"Ratio": f"{ratio:.2f}"}, ratio


def compare_with_published(
    results: pd.DataFrame, problem: str, draws: int
) -> tuple[dict[str, Any], float]:
    """As :func:`compare`, but with the peers' means on the same draws from the published table."""
    row = records.published("accuracy").set_index("Problem", drop=False).loc[problem].to_dict()
    own = results[(results["problem"] == problem) & (results["learner"] == OURS)]
    ours = own[own["draw"] < draws]["rmse"].mean()
    if int(row["Draws"]) != draws:
        raise ValueError(
            f"The peers' figures for {problem} are of {row['Draws']} draws, not {draws}."
        )
    best = pd.to_numeric(pd.Series([row[peer] for peer in PEERS]), errors="coerce").min()
    return row | {OURS: _digits(ours), "Ratio": f"{ours / best:.2f}"}, ours / best


def hill_row(results: pd.DataFrame) -> dict[str, Any]:
    rmse = results.loc[results["problem"] == problems.HILL, "rmse"]
    return {
        "Draws": len(rmse),
        "Mean RMSE": f"{rmse.mean():.2f} ({rmse.sem():.2f})",
        "Median": f"{rmse.median():.2f}",
        "Largest": f"{rmse.max():.2f}",
    }


def main() -> None:
    parser = records.make_parser(__doc__, draws=10)
    parser.add_argument(
        "--long-draws", type=int, default=20, help="draws of the checks that need no peer"
    )
    parser.add_argument(
        "--ours-only", action="store_true", help="keep the peers' figures that the docs hold"
    )
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data is needed; docs/benchmarks.md says where the files come from.")
    draws = dict.fromkeys(problems.PUBLIC, min(options.draws, 10))

    def run(cases: list[tuple[str, int, str]]) -> pd.DataFrame:
        named = [dict(zip(("problem", "draw", "learner"), case, strict=True)) for case in cases]
        return records.collect(
            "accuracy", partial(measure, folder=options.data), named, options.jobs
        )

    if not options.ours_only:
        first = run(
            [(p, k, peer) for p in draws for k in range(QUALIFYING_DRAWS) for peer in PEERS]
        )
        run([(p, k, peer) for p in draws for peer in contenders(first, p) for k in range(draws[p])])
    run([(p, k, OURS) for p in draws for k in range(draws[p])])
    results = run([(p, k, OURS) for p in PRINTED_MSE for k in range(options.long_draws)])

    rows, _ = zip(
        *(
            compare_with_published(results, p, draws[p])
            if options.ours_only
            else compare(results, p)
            for p in draws
        ),
        strict=True,
    )
    records.publish("accuracy", list(rows))
    records.publish("hill", [hill_row(run([(problems.HILL, k, OURS) for k in range(HILL_DRAWS)]))])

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


if __name__ == "__main__":
    main()
