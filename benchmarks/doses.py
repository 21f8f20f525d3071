"""KRRDose on random dose studies and on published designs, beside its peers.

python -m benchmarks.doses                     everything, from seed 100,000
python -m benchmarks.doses --only studies      or designs, nhefs, speed, large
"""

from __future__ import annotations

import resource
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks import published, records
from benchmarks.dose_peers import PEERS, make_peer, measure_peer, rmse
from benchmarks.random_studies import dose_study
from econml_krrcate import KRRCate, KRRDose, OverlapWarning

FIRST_SEED = 100_000
LEAST_RMSE = 0.01  # a peer may predict no effect at all
DESIGNS = {"kim_wang": 0.062, "colangelo_lee": 0.075, "vcnet_simulation": 0.015}


def covers(table: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    return ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).to_numpy()


def measure_study(seed: int, **options: Any) -> dict[str, Any]:
    study, start = dose_study(seed, **options), time.process_time()
    est = KRRDose(n_jobs=1).fit(study.Y, study.T, X=study.X)
    low, high = est.effect_interval(study.X_new, T0=study.T0, T1=study.T1)
    seconds, curve = time.process_time() - start, est.dose_response(study.doses)
    effects, moved = est.effect(study.X_new, T0=study.T0, T1=study.T1), study.T0 != study.T1
    return {
        "rows": rmse(effects, study.effect),
        "curve": rmse(curve["point_estimate"].to_numpy(), study.curve),
        "rows_cover": ((low <= study.effect) & (study.effect <= high))[moved].mean(),
        "rows_stderr": rmse(high, low) / 3.92,
        "curve_cover": covers(curve, study.curve).mean(),
        "curve_stderr": rmse(curve["stderr"].to_numpy(), 0 * study.curve),
        "band_cover": float(
            covers(est.dose_response(study.doses, uniform=True), study.curve).all()
        ),
        "seconds": seconds,
        "n": len(study.Y),
    }


def measure_line(seed: int) -> dict[str, Any]:
    """A study's own columns and doses, with a known line as the response.

    The outcome is that of the study with no response, plus the line. In odd seeds its slope
    varies with a column, so that only the linearity test's hypothesis holds.
    """
    study = dose_study(seed, rows=(200, 5000), has_response=False)
    u, slope = (study.T - study.T.mean()) / study.T.std(), 0.5 * study.Y.std()
    ranks = pd.DataFrame(study.X).rank(pct=True).to_numpy()[:, 0]
    Y = study.Y + slope * u * (1 + (seed % 2) * (ranks - 0.5))
    est = KRRDose(n_jobs=1).fit(Y, study.T, X=study.X)
    return {
        "z": (est.slope_ - slope / study.T.std()) / est.slope_stderr_,
        "linearity": est.linearity_pvalue_,
        "heterogeneity": est.heterogeneity_pvalue_,
    }


def measure_design(design: str, draw: int) -> dict[str, float]:
    make = getattr(published, design)
    X, T, Y, _ = make(draw)
    est = KRRDose(n_jobs=1).fit(Y, T, X=X)
    if design == "kim_wang":
        doses = np.linspace(-np.pi, np.pi, 101)
        truth = np.sin(doses)
    elif design == "colangelo_lee":
        doses, truth = np.zeros(1), np.zeros(1)
    else:
        _, doses, _, mu = make(draw + FIRST_SEED, 200)
        truth = np.array([mu(dose).mean() for dose in doses])
    table = est.dose_response(doses)
    error = rmse(table["point_estimate"].to_numpy(), truth) ** 2
    return {"squared_error": error, "cover": covers(table, truth).mean()}


def table_of(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 20))
    T = 0.5 * X[:, 0] + rng.normal(size=n)
    return X, T, X[:, 0] + np.sin(X[:, 1]) + np.tanh(T) * (1 + X[:, 2] / 2) + rng.normal(size=n)


def measure_speed(n: int, learner: str) -> dict[str, float]:
    """CPU seconds for a fit and 1,000 rows' intervals. KRRCate gets the dose cut in two."""

    def run(X: np.ndarray, T: np.ndarray, Y: np.ndarray) -> None:
        if learner == "KRRCate":
            KRRCate(n_jobs=1).fit(Y, T > 0, X=X).effect_interval(X[:1000])
        else:
            est = KRRDose(n_jobs=1) if learner == "KRRDose" else make_peer("Forest", 0, n, np.inf)
            est.fit(Y, T[:, None], X=X).effect_interval(X[:1000], T0=0, T1=1)

    run(*table_of(300))  # compiles the loops
    table, start = table_of(n), time.process_time()
    run(*table)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"seconds": time.process_time() - start, "peak": peak}


def report_studies(draws: int, jobs: int) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + draws)
    ours = records.collect("doses", measure_study, [{"seed": k} for k in seeds], jobs).set_index(
        "seed"
    )
    cases = [{"seed": k, "learner": name} for k in seeds for name in PEERS]
    peers = records.collect("dose_peers", measure_peer, cases, jobs)
    rows = []
    for key, name in (("rows", "Each row's effect"), ("curve", "The population's curve")):
        theirs = (
            peers.pivot(index="seed", columns="learner", values=key)
            .loc[ours.index]
            .clip(lower=LEAST_RMSE)
        )
        own, theirs = ours[key].clip(lower=LEAST_RMSE), theirs.assign(best=theirs.min(axis=1))
        row = {"RMSE over the peer's": name} | {
            peer: f"{gmean(own / theirs[peer]):.2f}" for peer in PEERS
        }
        row["Best in each study"] = f"{gmean(own / theirs['best']):.2f}"
        row["Studies lost"] = f"{(own > theirs['best']).mean():.0%}"
        row["Coverage"] = f"{ours[f'{key}_cover'].mean():.1%}"
        row["Standard error over RMSE"] = (
            f"{gmean(ours[f'{key}_stderr'].clip(lower=LEAST_RMSE) / own):.2f}"
        )
        rows.append(row)
    note = (
        f"{len(ours)} studies. The curve's band covered in {ours['band_cover'].mean():.0%} of them."
    )
    records.publish("dose-studies", rows, note)


def report_lines(draws: int, jobs: int) -> None:
    cases = [{"seed": k} for k in range(FIRST_SEED, FIRST_SEED + draws)]
    found = records.collect("dose_lines", measure_line, cases, jobs)
    same, varying = found[found["seed"] % 2 == 0], found[found["seed"] % 2 == 1]
    shares = {
        "`slope_` covers": same["z"].abs() < 1.96,
        "The linearity test rejects a line": found["linearity"] < 0.05,
        "The heterogeneity test rejects a shared line": same["heterogeneity"] < 0.05,
        "The heterogeneity test finds a varying slope": varying["heterogeneity"] < 0.05,
    }
    records.publish(
        "dose-lines",
        [
            {"At the 5% level": k, "Share": f"{v.mean():.1%}", "Studies": len(v)}
            for k, v in shares.items()
        ],
    )


def report_designs(draws: int, jobs: int) -> None:
    cases = [
        {"design": k, "draw": FIRST_SEED + draw} for k in DESIGNS for draw in range(draws // 2)
    ]
    rows = []
    for name, own in records.collect("dose_designs", measure_design, cases, jobs).groupby("design"):
        is_root = name == "colangelo_lee"
        error = own["squared_error"].mean() ** (0.5 if is_root else 1)
        row = {
            "Design": f"`{name}`",
            "Score": "RMSE" if is_root else "MSE",
            "KRRDose": f"{error:.4f}",
        }
        rows.append(
            row
            | {"Goal": DESIGNS[name], "Coverage": f"{own['cover'].mean():.0%}", "Draws": len(own)}
        )
    records.publish("dose-designs", rows)


def report_nhefs(draws: int, jobs: int) -> None:
    from causaldata import nhefs_complete

    data = nhefs_complete.load_pandas().data.query("smokeintensity <= 25")
    names = [
        "sex",
        "race",
        "age",
        "education",
        "smokeintensity",
        "smokeyrs",
        "exercise",
        "active",
        "wt71",
    ]
    est, a = (
        KRRDose().fit(data["wt82_71"], data["smkintensity82_71"], X=data[names]),
        np.arange(-20, 21),
    )
    table = est.dose_response(a).assign(book=2.005 - 0.109 * a + 0.0027 * a**2)
    rows = [
        {
            "Change in cigarettes a day": f"{dose:g}",
            "KRRDose": f"{own.point_estimate:.2f}",
            "95% interval": f"{own.ci_lower:.2f} to {own.ci_upper:.2f}",
            "Hernán and Robins": f"{own.book:.2f}",
        }
        for dose, own in table.iloc[::10].iterrows()
    ]
    held = covers(table, table["book"].to_numpy()).sum()
    note = f"The intervals hold the book's curve at {held} of the {len(a)} whole doses."
    records.publish("dose-nhefs", rows, note)


def report_speed(draws: int, jobs: int) -> None:
    cases = [
        {"n": n, "learner": k} for n in (1000, 10_000, 100_000) for k in ("KRRDose", "KRRCate")
    ]
    found = records.collect(
        "dose_speed", measure_speed, [*cases, {"n": 10_000, "learner": "Forest"}], 1
    )
    table = found.pivot(index="n", columns="learner", values="seconds")
    records.publish(
        "dose-speed",
        [
            {"Rows": f"{n:,}"}
            | {k: f"{v:.2f} s" for k, v in own.dropna().items()}
            | {"Forest": "" if np.isnan(own["Forest"]) else f"{own['Forest']:.2f} s"}
            for n, own in table.iterrows()
        ],
    )


def report_large(draws: int, jobs: int) -> None:
    """Run it alone, as the peak is the whole process's."""
    own = records.collect(
        "dose_large", measure_speed, [{"n": 1_000_000, "learner": "KRRDose"}], 1
    ).iloc[0]
    records.publish(
        "dose-large",
        [
            {
                "Rows": f"{own.n:,}",
                "CPU time": f"{own.seconds:.0f} s",
                "Peak memory": f"{own.peak:.2f} GiB",
            }
        ],
    )


REPORTS = {
    "large": report_large,
    "studies": report_studies,
    "lines": report_lines,
    "designs": report_designs,
    "nhefs": report_nhefs,
    "speed": report_speed,
}


def main() -> None:
    parser = records.make_parser(__doc__, 100)
    parser.add_argument("--only", nargs="+", choices=list(REPORTS), default=list(REPORTS))
    options = parser.parse_args()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OverlapWarning)
        for name in options.only:
            REPORTS[name](options.draws, options.jobs)


if __name__ == "__main__":
    main()
