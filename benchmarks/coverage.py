"""Coverage of the default's intervals, and the size and power of its test of a varying effect."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks import problems, records
from econml_krrcate import KRRCate

FAMILIES = ["uni", "dense", "sparse", "nwA", "nwB", "nwC", "nwD", "threshold", "bump", "skewed"]
Z = 1.959964


def measure(problem: str, draw: int) -> dict[str, Any]:
    task = problems.load(problem, draw)
    est = KRRCate().fit(task.Y, task.T, X=task.X)
    rows, truth = task.X_test[:200], task.effect_test[:200]
    low, high = est.effect_interval(rows)
    band_low, band_high = est.effect_interval(rows, uniform=True)
    mean_low, mean_high = est.ate_interval(rows)
    return {
        "coverage": np.mean((low <= truth) & (truth <= high)),
        "width": np.mean(high - low),
        "band_width": np.mean(band_high - band_low),
        "band": np.all((band_low <= truth) & (truth <= band_high)),
        "mean": mean_low <= truth.mean() <= mean_high,
        "pvalue": est.heterogeneity_pvalue_,
    } | {name: getattr(est, f"{name}_") for name in ("ate", "att", "ate_stderr", "att_stderr")}


def measure_clustered(draw: int) -> dict[str, Any]:
    """60 clusters of 10, treated whole, that share a covariate and an error. The ATE is 1."""
    rng = np.random.default_rng(draw)
    groups = np.repeat(np.arange(60), 10)
    site, x = rng.standard_normal(60), rng.standard_normal((600, 2))
    T = rng.binomial(1, expit(0.5 * site))[groups]
    noise = 0.7 * rng.standard_normal(60)[groups] + rng.standard_normal(600)
    Y = site[groups] + np.sin(x[:, 0]) + T * (1 + 0.5 * x[:, 1]) + noise
    est = KRRCate().fit(Y, T, X=np.column_stack([site[groups], x]), groups=groups)
    return {"error": est.ate_ - 1, "stderr": est.ate_stderr_}


def main() -> None:
    options = records.make_parser(__doc__, draws=200).parse_args()
    draws = range(options.draws)
    cases = [{"problem": f"{family}-1000", "draw": k} for k in draws for family in FAMILIES]
    results = records.collect("coverage", measure, cases, options.jobs)
    rows = []
    for family in FAMILIES:
        own = results[results["problem"] == f"{family}-1000"]
        population = problems.draw(family, 10**6, seed=2**31)
        truths = {
            "ate": population.effect.mean(),
            "att": population.effect[population.T == 1].mean(),
        }
        row = {"Problem": family, "Draws": len(own)}
        for name, truth in truths.items():
            margin = Z * own[f"{name}_stderr"]
            row[f"`{name}_`"] = (
                f"{((own[name] - truth).abs() <= margin).mean():.1%} ({2 * margin.mean():.2f})"
            )
        row["Pointwise"] = f"{own['coverage'].mean():.1%} ({own['width'].mean():.2f})"
        row |= {
            "Band": f"{own['band'].mean():.0%} ({own['band_width'].mean():.2f})",
            "`ate_interval`": f"{own['mean'].mean():.0%}",
        }
        row["Test rejects"] = f"{(own['pvalue'] < 0.05).mean():.1%}"
        rows.append(row)
    clustered = records.collect(
        "clustered", measure_clustered, [{"draw": k} for k in draws], options.jobs
    )
    covered = (clustered["error"].abs() <= Z * clustered["stderr"]).mean()
    width = results.groupby("problem")["width"].mean().mean()
    note = (
        f"The pointwise intervals' mean width is {width:.3f}. "
        "With treatment assigned to 60 clusters of 10 rows, "
        f"the interval around `ate_` covered {covered:.1%} of {len(clustered)} draws."
    )
    records.publish("coverage", rows, note)


if __name__ == "__main__":
    main()
