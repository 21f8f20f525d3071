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
        effect = KRRCate().fit(task.Y, task.T, X=task.X, inference=None).effect(task.X_test)
    else:
        effect = run_peer(learner, task, draw)
    return {
        "rmse": np.sqrt(np.mean((effect - task.effect_test) ** 2)),
        "seconds": time.time() - start,
    }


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


def main() -> None:
    parser = records.make_parser(__doc__, draws=10)
    parser.add_argument(
        "--long-draws", type=int, default=20, help="draws of the checks that need no peer"
    )
    parser.add_argument(
        "--ours-only", action="store_true", help="keep the peers' figures that the docs hold"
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

    if not options.ours_only:
        first = run(
            [(p, k, peer) for p in draws for k in range(qualifying_draws(p)) for peer in PEERS]
        )
        run([(p, k, peer) for p in draws for peer in contenders(first, p) for k in range(draws[p])])
    run([(p, k, OURS) for p in draws for k in range(draws[p])])
    results = run([(p, k, OURS) for p in PRINTED_MSE for k in range(options.long_draws)])

    rows, ratios = zip(
        *(
            compare_with_published(results, p, draws[p])
            if options.ours_only
            else compare(results, p)
            for p in draws
        ),
        strict=True,
    )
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
    ax.plot(ratios, list(draws), "o")
    ax.axvline(1, color="grey")
    ax.invert_yaxis()
    ax.set(xlabel="Our RMSE over the best peer's", xlim=(0, None))
    plt.savefig(records.FIGURES / "accuracy.png", dpi=100)


if __name__ == "__main__":
    main()
