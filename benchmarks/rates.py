"""Error against n and against overlap, with a rough baseline and a smooth effect.

Both are random cosine series on [0, 1], at the edge of the Sobolev spaces of orders 1 and 2. Each
method gets the penalty that theory prescribes for the smoothness that it has to learn.
"""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import records
from econml_krrcate import KRRCate
from econml_krrcate.kernels import Sobolev

SWEEPS = {
    "n": [(n, 0.25) for n in (500, 1000, 2000, 4000, 8000)],
    "overlap": [(4000, overlap) for overlap in (0.025, 0.05, 0.1, 0.25)],
}
# Slopes in n * overlap: the minimax rates for smoothness 2, and for the plug-in smoothness 1.
THEORY = {"mse": (-4 / 5, -2 / 3), "point": (-3 / 4, -1 / 2)}
TITLES = {"mse": "mean squared error", "point": "squared error at a point"}
AMPLITUDE = 3.0
FREQUENCIES = np.arange(1, 201)


def series(rng: np.random.Generator, order: int, x: np.ndarray) -> np.ndarray:
    coefficients = AMPLITUDE * rng.choice([-1, 1], len(FREQUENCIES)) * FREQUENCIES ** (-order - 0.5)
    return np.sqrt(2) * np.cos(np.pi * np.outer(x, FREQUENCIES)) @ coefficients


def theory_penalty(order: int, rows: float) -> float:
    """The kernel's eigenvalue at the frequency where the signal falls to the noise."""
    return (np.pi * (AMPLITUDE**2 * rows) ** (1 / (2 * order + 1))) ** (-2 * order)


def measure(n: int, overlap: float, draw: int) -> dict[str, Any]:
    rng, grid = np.random.default_rng(draw), np.linspace(0.0025, 0.9975, 200)
    x = np.concatenate([grid, np.random.default_rng([draw, n]).uniform(size=n)])
    baseline, effect = series(rng, 1, x)[200:], series(rng, 2, x)
    truth, effect, x = effect[:200], effect[200:], x[200:]
    T = rng.binomial(1, overlap * (1 + 0.5 * np.sin(6 * x) ** 2))
    Y = baseline + T * effect + rng.standard_normal(n)

    def fit(nuisance_penalty: float) -> KRRCate:
        return KRRCate(
            nuisance_kernel=Sobolev(1),
            nuisance_penalty=nuisance_penalty,
            contrast_kernels=Sobolev(2),
            penalties=theory_penalty(2, n * T.var()),
            rank=150,
        ).fit(Y, T, X=x, inference=None)

    counts = np.bincount(T)
    f0, f1 = (
        fit(theory_penalty(1, k) * k / n).predict_outcomes(grid)[:, a] for a, k in enumerate(counts)
    )
    errors = {"ours": (fit(0.01 / n).effect(grid) - truth) ** 2, "plug-in": (f1 - f0 - truth) ** 2}
    return {
        f"{name} {kind}": value
        for name, e in errors.items()
        for kind, value in (("mse", e.mean()), ("point", e[80]))
    }


def main() -> None:
    options = records.make_parser(__doc__, draws=60).parse_args()
    settings = sorted({*SWEEPS["n"], *SWEEPS["overlap"]})
    cases = [
        {"n": n, "overlap": own, "draw": k} for k in range(options.draws) for n, own in settings
    ]
    results = (
        records.collect("rates", measure, cases, options.jobs)
        .set_index(["n", "overlap"])
        .sort_index()
    )
    _, axes = plt.subplots(2, 2, figsize=(8, 6), layout="constrained")
    rows = []
    for (sweep, points), pair in zip(SWEEPS.items(), axes, strict=True):
        values = np.array(points)[:, int(sweep == "overlap")]
        for (kind, theory), ax in zip(THEORY.items(), pair, strict=True):
            row = {"Slope of": f"{TITLES[kind]} against {sweep}"}
            for name, expected in zip(("ours", "plug-in"), theory, strict=True):
                errors = [results.loc[point, f"{name} {kind}"] for point in points]
                means, relative = np.array([(e.mean(), e.sem() / e.mean()) for e in errors]).T
                (slope, _), covariance = np.polyfit(
                    np.log(values), np.log(means), 1, w=1 / relative, cov="unscaled"
                )
                row[name.capitalize()] = f"{slope:.2f} ± {covariance[0, 0] ** 0.5:.2f}"
                row[f"Theory, {name}"] = f"{expected:.2f}"
                ax.loglog(values, means, "o-", label=f"{name}: {slope:.2f} (theory {expected:.2f})")
            ax.set(xlabel=sweep, ylabel=TITLES[kind])
            ax.set_xticks(values, [f"{value:g}" for value in values])
            ax.set_xticks([], minor=True)
            ax.legend()
            rows.append(row)
    plt.savefig(records.FIGURES / "rates.png", dpi=100)
    records.publish("rates", rows, f"{results['draw'].nunique()} draws a point.")


if __name__ == "__main__":
    main()
