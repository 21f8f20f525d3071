"""Is the ATE's error of the size that its standard error says, on what the lottery lacks?"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import problems, records
from benchmarks.runs import BOOSTING, LINEAR, OURS, Z, covered, rms, run
from econml_krrcate import KRRCate

# Draws of each problem, in units of --draws.
CONFOUNDED = {
    "hidden-100000": 1,
    "rules-50000": 1,
    "weak-20000": 5,
    "weak-2000": 8,
    "sites-1800": 20,
    "schools-6000": 10,
}
SMALL_DRAWS = 100  # likewise, of each small design
BOOSTING_DRAWS = 2  # its bias shows at once


def _calibration(results: pd.DataFrame) -> str:
    z = rms(results["error"] / results["stderr"])
    return f"{z:.2f}, {covered(results):.1%} ({results['stderr'].mean():.3f})"


def calibration_table(draws: dict[str, int], jobs: int) -> None:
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
                "Rows' RMSE, ours and least squares'": " and ".join(
                    f"{own['rmse'].mean():.3f}" for own in (ours, linear)
                ),
                "Rows covered": f"{ours['coverage'].mean():.0%}",
                "Warned": int(ours["warned"].sum()),
            }
        )
    records.show(rows)


def blocked(rng: np.random.Generator) -> dict[str, Any]:
    """A trial of 2 to 8 blocks that are not among the columns, with known chances."""
    count, n = rng.integers(2, 9), int(rng.integers(600, 2000))
    block, x = rng.integers(count, size=n), rng.normal(size=(n, 3))
    chance, (level, gain) = rng.uniform(0.1, 0.9, count)[block], rng.normal(size=(2, count))
    T = rng.binomial(1, chance)
    Y = level[block] + 0.5 * x[:, 0] + T * (1 + gain[block]) + rng.normal(size=n)
    est, truth = KRRCate().fit(Y, T, X=x, propensity=chance), 1 + gain.mean()
    means = pd.Series(Y).groupby([block, T]).mean().unstack()
    plain = np.average(means[1] - means[0], weights=np.bincount(block))
    return {"error": est.ate_ - truth, "stderr": est.ate_stderr_, "plain": plain - truth}


def clustered(rng: np.random.Generator) -> dict[str, Any]:
    """60 clusters of 10, treated whole, that share a covariate and an error. The ATE is 1."""
    groups = np.repeat(np.arange(60), 10)
    site, x = rng.standard_normal(60), rng.standard_normal((600, 2))
    T = rng.binomial(1, expit(0.5 * site))[groups]
    noise = 0.7 * rng.standard_normal(60)[groups] + rng.standard_normal(600)
    Y = site[groups] + np.sin(x[:, 0]) + T * (1 + 0.5 * x[:, 1]) + noise
    est = KRRCate().fit(Y, T, X=np.column_stack([site[groups], x]), groups=groups)
    return {"error": est.ate_ - 1, "stderr": est.ate_stderr_}


def nie_wager_a(rng: np.random.Generator) -> dict[str, Any]:
    data = problems.draw("nwA", 1000, int(rng.integers(2**31)))
    est = KRRCate().fit(data.Y, data.T, X=data.X)
    found = {"error": est.ate_ - 0.5, "stderr": est.ate_stderr_}
    return found | {"att": est.att_, "att_stderr": est.att_stderr_}


DESIGNS = {"blocked": blocked, "clustered": clustered, "nwA": nie_wager_a}


def measure_design(design: str, draw: int) -> dict[str, Any]:
    return DESIGNS[design](np.random.default_rng([draw, 7]))


def designs_table(draws: int, jobs: int) -> None:
    cases = [{"design": name, "draw": k} for name in DESIGNS for k in range(draws)]
    found = dict(list(records.collect("designs", measure_design, cases, jobs).groupby("design")))
    rows = [{"Design": k, "Draws": len(own), OURS: _calibration(own)} for k, own in found.items()]
    population, nw = problems.draw("nwA", 10**6, 0), found["nwA"]
    misses = (nw["att"] - population.effect[population.T == 1].mean()).abs() > Z * nw["att_stderr"]
    ratio = rms(found["blocked"]["error"]) / rms(found["blocked"]["plain"])
    note = (
        f"On `nwA`, `att_` covers {1 - misses.mean():.1%}. In the blocked trials, our RMSE is "
        f"{ratio:.2f} times that of the blocks' own differences."
    )
    records.show(rows, note)


def main() -> None:
    options = records.make_parser(__doc__, draws=2).parse_args()
    designs_table(SMALL_DRAWS * options.draws, options.jobs)
    draws = {problem: count * options.draws for problem, count in CONFOUNDED.items()}
    calibration_table(draws, options.jobs)


if __name__ == "__main__":
    main()
