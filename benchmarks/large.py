"""Large studies: accuracy and time beside boosting, and both as the rows grow."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import awkward, records, worlds
from benchmarks.runs import BOOSTING, LINEAR, OURS, rms, run
from econml_krrcate import KRRCate

PROBLEMS = ["faint-100000", "uplift-200000", "revenue-50000", "rules-50000", "hidden-100000"]
PEER_DRAWS = 2  # their errors vary little from draw to draw
GROWING, SIZES = ["threshold", "nwD", "revenue"], [3000, 4400, 6500, 9500, 14_000, 21_000, 30_000]
GROWTH_DRAWS = 3  # for each of --draws: a small study's error varies much more
SHIFT, SHIFT_ROWS = 20, 10_000
STEP_SIZES, STEP_TEST_ROWS = [10**5, 10**6], 200_000
LEVELS, LEVEL_ROWS, LEVEL_COLUMNS = 990, 200_000, 20


def accuracy(names: list[str], draws: int, jobs: int) -> None:
    counts = {OURS: draws, BOOSTING: PEER_DRAWS, LINEAR: PEER_DRAWS}
    found = run({(p, own): k for p in names for own, k in counts.items()}, jobs)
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
        last["Time over boosting's"] = f"{ours['seconds'].mean() / boosting['seconds'].mean():.1f}"
        rows.append({"Problem": problem} | rmse | last)
    note = f"{draws} draws. Geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.2f}."
    records.show(rows, note)


def growth(draws: int, jobs: int) -> None:
    found = run({(f"{family}-{n}", OURS): draws for n in SIZES for family in GROWING}, jobs)

    def cell(own: pd.DataFrame) -> str:
        rmse, seconds = own["rmse"], own["seconds"].median()
        return f"{rmse.mean():.3f} ({rmse.sem():.3f}), {seconds:.1f} s"

    rows = [
        {"Rows": f"{n:,}"} | {family: cell(found[f"{family}-{n}", OURS]) for family in GROWING}
        for n in SIZES
    ]
    records.show(rows, f"{draws} draws.")


def measure_shift(problem: str, draw: int) -> dict[str, Any]:
    data = worlds.draw(f"{problem}-{SHIFT_ROWS}", draw)
    plain, shifted = (
        KRRCate().fit(data.Y + own, data.T, X=data.X).effect_inference(data.X_test)
        for own in (0, SHIFT)
    )
    return {"move": np.abs((shifted.point_estimate - plain.point_estimate) / plain.stderr).max()}


def shift(draws: int, jobs: int) -> None:
    cases = [{"problem": problem, "draw": k} for problem in GROWING for k in range(draws)]
    found = records.collect("shift", measure_shift, cases, jobs).groupby("problem")["move"].max()
    row = {"Rows": f"{SHIFT_ROWS:,}"} | {name: f"{found[name]:.0e}" for name in GROWING}
    records.show([row])


def measure_steps(n: int, draw: int) -> dict[str, Any]:
    data = worlds.draw(f"steps-{n}", draw)
    new = worlds.steps(np.random.default_rng(0), STEP_TEST_ROWS)
    est = KRRCate().fit(data.Y, data.T, X=data.X, inference=None)
    return {"rmse": rms(est.effect(new.X) - new.effect)}


def steps(draws: int, jobs: int) -> None:
    cases = [{"n": n, "draw": k} for n in STEP_SIZES for k in range(draws)]
    found = records.collect("steps", measure_steps, cases, jobs).groupby("n")["rmse"]
    rows = [{"Rows": f"{n:,}", "Draws": len(own), "RMSE": f"{own.mean():.4f}"} for n, own in found]
    records.show(rows)


def measure_levels(count: int) -> dict[str, Any]:
    """A category that confounds and changes the effect, against numeric columns that do."""
    rng, seconds = np.random.default_rng(0), []
    x, level = rng.normal(size=(LEVEL_ROWS, LEVEL_COLUMNS)), rng.integers(count, size=LEVEL_ROWS)
    category = pd.DataFrame({"x": x[:, 1], "site": pd.Categorical(level)})
    for X, driver in ((x, x[:, 0]), (category, rng.normal(size=count)[level])):
        T = rng.random(LEVEL_ROWS) < 1 / (1 + np.exp(-driver / 2))
        Y = driver + x[:, 1] + T * (1 + driver / 4) + rng.normal(size=LEVEL_ROWS)
        start = time.process_time()
        KRRCate().fit(Y, T, X=X).effect_interval(X[: worlds.TEST_ROWS])
        seconds.append(time.process_time() - start)
    return dict(zip(("numeric", "category"), seconds, strict=True))


def levels() -> None:
    own = records.collect("levels", measure_levels, [{"count": LEVELS}], 1).iloc[0]
    row = {
        "Rows": f"{LEVEL_ROWS:,}",
        f"A category of {LEVELS} levels": f"{own['category']:.1f} s",
        f"{LEVEL_COLUMNS} numeric columns": f"{own['numeric']:.1f} s",
    }
    records.show([row])


def main() -> None:
    parser = records.make_parser(__doc__, draws=2)
    items = {
        "accuracy": lambda: accuracy(PROBLEMS, options.draws, options.jobs),
        "awkward": lambda: accuracy(awkward.LARGE, options.draws, options.jobs),
        "growth": lambda: growth(GROWTH_DRAWS * options.draws, options.jobs),
        "shift": lambda: shift(options.draws, options.jobs),
        "steps": lambda: steps(options.draws, options.jobs),
        "levels": levels,
    }
    parser.add_argument("--items", nargs="+", choices=list(items), default=list(items))
    options = parser.parse_args()
    for item in options.items:
        items[item]()


if __name__ == "__main__":
    main()
