"""Large experiments: accuracy beside boosting, error against n, the test, and time.

Run the item "time" on an idle machine.
"""

from __future__ import annotations

import time
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks import held_out, peers, records, worlds
from benchmarks.runs import BOOSTING, LINEAR, OUR_CURVE, OURS, run
from econml_krrcate import KRRCate

DEVELOPMENT = ["faint-100000", "uplift-200000", "revenue-50000", "rules-50000", "hidden-100000"]
GROWING = ["faint", "uplift", "threshold", "nwD"]
SIZES = [10**4, 10**5, 10**6]
NULL, PAIR = "flat-100000", "pair-100000"
NULL_DRAWS_PER_DRAW = 12  # a level needs more draws than an RMSE does
LEVELS, LEVEL_ROWS, LEVEL_COLUMNS = 990, 200_000, 20


def accuracy(name: str, names: list[str], draws: int, jobs: int) -> None:
    found = run({(p, own): draws for p in names for own in (OURS, BOOSTING, LINEAR)}, jobs)
    rows, ratios = [], []
    for problem in names:
        ours, boosting = found[problem, OURS], found[problem, BOOSTING]
        others = {
            "Boosted DR": boosting["rmse"].mean(),
            "Boosted R": boosting["r_rmse"].mean(),
            "Least squares": found[problem, LINEAR]["rmse"].mean(),
        }
        ratios.append(ours["rmse"].mean() / min(others.values()))
        rmse = {k: f"{v:.3g}" for k, v in ({OURS: ours["rmse"].mean()} | others).items()}
        last = {"Ratio": f"{ratios[-1]:.2f}", "Our coverage": f"{ours['coverage'].mean():.0%}"}
        rows.append({"Problem": problem} | rmse | last)
    note = f"{draws} draws. Geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.2f}."
    records.publish(name, rows, note)


def growth(draws: int, jobs: int) -> None:
    sizes = list(zip(SIZES, (OUR_CURVE, OURS, OUR_CURVE), strict=True))
    found = run({(f"{family}-{n}", ours): draws for n, ours in sizes for family in GROWING}, jobs)
    _, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
    rows = []
    for family in GROWING:
        rmse = np.array([found[f"{family}-{n}", ours]["rmse"].mean() for n, ours in sizes])
        cells = {f"n = {n:,}": f"{value:.3g}" for n, value in zip(SIZES, rmse, strict=True)}
        cuts = " and ".join(f"{cut:.0%}" for cut in 1 - rmse[1:] / rmse[:-1])
        coverage = found[f"{family}-{SIZES[1]}", OURS]["coverage"].mean()
        rows.append(
            {"Problem": family} | cells | {"Cuts": cuts, "Coverage at 100,000": f"{coverage:.0%}"}
        )
        ax.loglog(SIZES, rmse, "o-", label=family)
    ax.set(xlabel="rows", ylabel="RMSE of the effect")
    ax.legend()
    plt.savefig(records.FIGURES / "growth.png", dpi=100)
    records.publish("growth", rows, f"Draws: {draws}.")


def heterogeneity_test(draws: int, jobs: int) -> None:
    found = run({(NULL, OURS): NULL_DRAWS_PER_DRAW * draws, (PAIR, OURS): 2 * draws}, jobs)
    rows = [
        {
            "Problem": problem,
            "Rejects at 5%": f"{(own['pvalue'] < 0.05).sum()} of {len(own)}",
            "Fitted spread over the ATE's error": f"{(own['spread'] / own['stderr']).mean():.2f}",
        }
        for (problem, _), own in found.items()
    ]
    records.publish("large-test", rows)


def _our_seconds(Y: Any, T: Any, X: Any, rows: Any) -> float:
    start = time.perf_counter()
    KRRCate().fit(Y, T, X=X).effect_interval(rows)
    return time.perf_counter() - start


def measure_time(problem: str) -> dict[str, Any]:
    data = worlds.draw(problem, 0)
    ours, start = _our_seconds(data.Y, data.T, data.X, data.X_test), time.perf_counter()
    peers.Boosting.fit(data.Y, data.T, data.X, 0).dr_learner(data.X_test)
    return {"ours": ours, "other": time.perf_counter() - start}


def measure_levels(problem: str) -> dict[str, Any]:
    """A category that confounds and changes the effect, against numeric columns that do."""
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=(LEVEL_ROWS, LEVEL_COLUMNS)), rng.integers(LEVELS, size=LEVEL_ROWS)
    category = pd.DataFrame({"x": x[:, 1], "site": pd.Categorical(level)})
    seconds = []
    for X, driver in ((category, rng.normal(size=LEVELS)[level]), (x, x[:, 0])):
        T = rng.random(LEVEL_ROWS) < 1 / (1 + np.exp(-driver / 2))
        Y = driver + x[:, 1] + T * (1 + driver / 4) + rng.normal(size=LEVEL_ROWS)
        seconds.append(_our_seconds(Y, T, X, X[: worlds.TEST_ROWS]))
    return dict(zip(("ours", "other"), seconds, strict=True))


def timing() -> None:
    measure_time("rules-6000")  # compiles
    records.collect("large-time", measure_time, [{"problem": p} for p in DEVELOPMENT], 1)
    found = records.collect("large-time", measure_levels, [{"problem": f"{LEVELS} levels"}], 1)
    rows = [
        {
            "Problem": own["problem"],
            OURS: f"{own['ours']:.1f} s",
            "Beside": "Boosted DR"
            if own["problem"] in DEVELOPMENT
            else "Ours on 20 numeric columns",
            "Its time": f"{own['other']:.1f} s",
            "Ratio": f"{own['ours'] / own['other']:.1f}",
        }
        for _, own in found.iterrows()
    ]
    records.publish("large-time", rows)


def main() -> None:
    parser = records.make_parser(__doc__, draws=5)
    items = {
        "accuracy": lambda: accuracy("large", DEVELOPMENT, options.draws, options.jobs),
        "held-out": lambda: accuracy("large-held-out", held_out.LARGE, options.draws, options.jobs),
        "growth": lambda: growth(options.draws, options.jobs),
        "test": lambda: heterogeneity_test(options.draws, options.jobs),
        "time": timing,
    }
    parser.add_argument("--items", nargs="+", choices=list(items), default=list(items))
    options = parser.parse_args()
    for item in options.items:
        items[item]()


if __name__ == "__main__":
    main()
