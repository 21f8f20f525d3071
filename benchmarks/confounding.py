"""Is the ATE's error of the size that its standard error says, with confounding and without?"""

from __future__ import annotations

import pandas as pd

from benchmarks import held_out, records
from benchmarks.runs import BOOSTING, LINEAR, OURS, covered, rms, run

# Draws of each problem, in units of --draws.
CONFOUNDED = {
    "hidden-100000": 1,
    "rules-50000": 1,
    "rules-5000": 1,
    "weak-20000": 1,
    "weak-2000": 4,
    "sites-1800": 4,
    "schools-6000": 1,
}
EXPERIMENTS = {"trial-200": 15, "wealth-400": 15, "strata-600": 15}
CONSTANT = {"kang_schafer-1000": 2, "wealth-400": 15, "sites-1800": 4}
BOOSTING_DRAWS = 3  # it is as slow as we are, and its bias shows at once


def _calibration(results: pd.DataFrame) -> str:
    z = rms(results["error"] / results["stderr"])
    return f"{z:.2f}, {covered(results):.0%} ({results['stderr'].mean():.3f})"


def calibration_table(name: str, draws: dict[str, int], jobs: int) -> None:
    counts = {(p, learner): count for p, count in draws.items() for learner in (OURS, LINEAR)}
    found = run(counts | {(p, BOOSTING): min(n, BOOSTING_DRAWS) for p, n in draws.items()}, jobs)
    rows = []
    for problem, count in draws.items():
        ours, boosting, linear = (found[problem, own] for own in (OURS, BOOSTING, LINEAR))
        widest = max(boosting["stderr"].mean(), linear["stderr"].mean())
        rows.append(
            {
                "Problem": problem,
                "Draws": count,
                OURS: _calibration(ours),
                "Boosted AIPW": _calibration(boosting),
                "Least squares": _calibration(linear),
                "Our error over the larger": f"{ours['stderr'].mean() / widest:.2f}",
                "Warned": int(ours["warned"].sum()),
            }
        )
    records.publish(name, rows)


def experiments_table(draws: dict[str, int], jobs: int) -> None:
    found = run({(p, own): count for p, count in draws.items() for own in (OURS, LINEAR)}, jobs)
    rows = [
        {
            "Problem": problem,
            "Draws": count,
            OURS: f"{rms(found[problem, OURS]['error']):.3f}",
            "Lin's regression": f"{rms(found[problem, LINEAR]['error']):.3f}",
            "Raw means": f"{rms(found[problem, LINEAR]['raw_error']):.3f}",
            "Our coverage": f"{covered(found[problem, OURS]):.1%}",
        }
        for problem, count in draws.items()
    ]
    records.publish("experiments", rows)


def constant_table(draws: dict[str, int], jobs: int) -> None:
    found = run({(p, own): count for p, count in draws.items() for own in (OURS, LINEAR)}, jobs)
    rows = [
        {"Problem": problem, "Draws": count}
        | {
            title: f"{found[problem, own]['rmse'].mean():.3f}"
            for title, own in ((OURS, OURS), ("Least squares", LINEAR))
        }
        for problem, count in draws.items()
    ]
    records.publish("constant", rows)


def main() -> None:
    options = records.make_parser(__doc__, draws=10).parse_args()

    def scaled(units: dict[str, int]) -> dict[str, int]:
        return {problem: count * options.draws for problem, count in units.items()}

    experiments_table(scaled(EXPERIMENTS), options.jobs)
    calibration_table("confounded", scaled(CONFOUNDED), options.jobs)
    constant_table(scaled(CONSTANT), options.jobs)
    calibration_table(
        "confounded-held-out",
        dict.fromkeys(held_out.CONFOUNDED, max(options.draws // 2, 1)),
        options.jobs,
    )


if __name__ == "__main__":
    main()
