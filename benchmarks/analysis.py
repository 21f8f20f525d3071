"""Coverage, error, level and power of what follows a fit, beside boosted AIPW and EconML.

One fit of a draw serves all that an item measures. Pick items with --items.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from econml.dml import LinearDML
from econml.dr import LinearDRLearner
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import analysis_studies as studies
from benchmarks import records
from econml_krrcate import KRRCate

ROWS, FOLDS, LEVEL = 1000, 3, 0.05
CONFOUNDED = ["nwA", "nwD", "threshold", "clustered"]
CONSTANT, VARYING = ["constant, randomized", "constant, confounded"], ["nwB"]
BUDGETS, COST = [0.2, 0.5, 1.0], 0.5


def _covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).to_numpy()


def _analyze(study: studies.Study) -> tuple[KRRCate, Any]:
    rows = {"X": study.X, "groups": study.clusters}
    est = KRRCate(n_jobs=1).fit(study.Y, study.T, **rows)
    return est, est.analyze(study.Y, study.T, folds=FOLDS, **rows)


def measure_averages(problem: str, draw: int) -> dict[str, Any]:
    study, others = studies.draw(problem, ROWS, draw), studies.draw_others(problem, ROWS, draw)
    start = time.process_time()
    est, analysis = _analyze(study)
    fitted = time.process_time()
    twenty = analysis.average(by=np.arange(ROWS) % 20)
    result = {"fit": fitted - start, "twenty": time.process_time() - fitted}
    group, whole = studies.group_of(problem, study.X), analysis.average().iloc[0]
    tables = {
        "ate": analysis.average(),
        "groups": analysis.average(by=group),
        "slopes": analysis.projection(["X0", "X1"]).iloc[1:],
        "ratios": analysis.average(by=group, scale="ratio"),
        "overlap": analysis.average(target="overlap"),
        "transported": analysis.transport(others),
    }
    truth, peer = studies.truths(problem), studies.aipw_answers(problem, study, others, draw)
    for name, table in tables.items():
        result[f"{name} covers"] = _covers(table, truth[name]).mean()
        result[f"{name} ours"] = np.mean((table["point_estimate"].to_numpy() - truth[name]) ** 2)
        result[f"{name} aipw"] = np.mean((peer[name] - truth[name]) ** 2)
    sums = [whole["point_estimate"], twenty["share"] @ twenty["point_estimate"]]
    gaps = [*(own - est.ate_ for own in sums), whole["stderr"] - est.ate_stderr_]
    return result | {"gap": np.abs(gaps).max()}


def report_averages(results: pd.DataFrame) -> tuple[list[dict[str, Any]], str]:
    rows = []
    for problem, own in results.groupby("problem", sort=False):
        row = {"Problem": problem}
        for name in ("ate", "groups", "slopes", "ratios", "overlap", "transported"):
            ratio = np.sqrt(own[f"{name} ours"].mean() / own[f"{name} aipw"].mean())
            row["ATE" if name == "ate" else name.capitalize()] = (
                f"{own[f'{name} covers'].mean():.1%} ({ratio:.2f})"
            )
        rows.append(row | {"Draws": len(own)})
    return rows, (
        "`average()` and the sum of 20 groups' shares differed from `ate_` by at most "
        f"{results['gap'].max():.0e}. A first `average` over 20 groups took a median "
        f"{results['twenty'].median():.2f} s, and the fit {results['fit'].median():.2f} s."
    )


def measure_targeting(problem: str, draw: int) -> dict[str, Any]:
    study, test = studies.draw(problem, ROWS, draw), studies.draw(problem, 20_000, 10**6 + draw)
    est, analysis = _analyze(study)
    result = analysis.ranking()["pvalue"].to_dict()
    result["slope"] = analysis.calibration().loc["slope", "pvalue"]
    differences = analysis.differences(studies.group_of(problem, study.X))
    result["differences"] = differences.loc["all equal", "pvalue"]
    table, net = analysis.policy(COST, BUDGETS), test.effect - COST
    chosen = np.array([est.recommend(test.X, COST, budget) for budget in BUDGETS])
    over_none = (chosen * net).mean(axis=1)
    gains = {"no one": over_none, "random": over_none - chosen.mean(axis=1) * net.mean()}
    for against, gain in gains.items():
        own = table.xs(against, level="against")
        result[against] = _covers(own, gain.round(12)).mean()
    return result


def report_targeting(results: pd.DataFrame) -> tuple[list[dict[str, Any]], str]:
    tests = {"AUTOC": "autoc", "Qini": "qini", "Slope": "slope", "`differences`": "differences"}
    return [
        {"Problem": problem}
        | {
            title: f"{(own[name].astype(float) < LEVEL).mean():.1%}"
            for title, name in tests.items()
        }
        | {f"Gain over {name}": f"{own[name].mean():.1%}" for name in ("no one", "random")}
        | {"Draws": len(own)}
        for problem, own in results.groupby("problem", sort=False)
    ], ""


def measure_sensitivity(problem: str, draw: int) -> dict[str, Any]:
    study, (c_y, c_t, rho) = studies.hidden(ROWS, draw), studies.hidden_strength()
    est = KRRCate(n_jobs=1).fit(study.Y, study.T, X=study.X)
    dml = LinearDML(
        model_y=LinearRegression(),
        model_t=LogisticRegression(),
        discrete_treatment=True,
        random_state=draw,
    )
    dr = LinearDRLearner(
        model_regression=LinearRegression(),
        model_propensity=LogisticRegression(),
        random_state=draw,
    )
    learners = {
        "KRRCate": (est, {}),
        "LinearDML": (dml.fit(study.Y, study.T, W=study.X), {}),
        "LinearDRLearner": (dr.fit(study.Y, study.T, W=study.X), {"T": 1}),
    }
    result = {}
    for name, (learner, arm) in learners.items():
        for kind, options in {
            "none": {"rho": 0.0},
            "worst": {},
            "exact": {"rho": rho},
            "bounds": {"interval_type": "theta"},
        }.items():
            low, high = learner.sensitivity_interval(c_y=c_y, c_t=c_t, **arm, **options)
            result[f"{name} {kind}"] = float(low <= study.effect.mean() <= high)
        result[f"{name} width"] = high - low
        result[f"{name} robustness"] = learner.robustness_value(**arm)
    return result


def report_sensitivity(results: pd.DataFrame) -> tuple[list[dict[str, Any]], str]:
    kinds = {"Usual interval": "none", "Bounds": "bounds", "Interval": "worst"}
    kinds["Interval at the true rho"] = "exact"
    rows = [
        {"Learner": name}
        | {title: f"{results[f'{name} {kind}'].mean():.1%}" for title, kind in kinds.items()}
        | {
            "Bounds' width": f"{results[f'{name} width'].mean():.3f}",
            "Robustness value": f"{results[f'{name} robustness'].mean():.3f}",
        }
        for name in ("KRRCate", "LinearDML", "LinearDRLearner")
    ]
    strength = "c_y = {:.3f}, c_t = {:.3f} and rho = {:.2f}".format(*studies.hidden_strength())
    return rows, f"{len(results)} draws. The confounder has {strength}."


ITEMS: dict[str, tuple[Callable[..., Any], Callable[..., Any], list[str]]] = {
    "averages": (measure_averages, report_averages, CONFOUNDED),
    "targeting": (measure_targeting, report_targeting, CONSTANT + VARYING),
    "sensitivity": (measure_sensitivity, report_sensitivity, ["hidden"]),
}


def main() -> None:
    parser = records.make_parser(__doc__, draws=200)
    parser.add_argument("--items", nargs="+", choices=list(ITEMS), default=list(ITEMS))
    parser.add_argument("--problems", nargs="+", help="run only these, of each item's problems")
    options = parser.parse_args()
    for item in options.items:
        measure, report, problems = ITEMS[item]
        cases: list[dict[str, Any]] = [
            {"problem": problem, "draw": k}
            for k in range(options.draws)
            for problem in problems
            if problem in (options.problems or problems)
        ]
        results = records.collect(f"analysis_{item}", measure, cases, options.jobs)
        if len(results):
            records.publish(f"analysis_{item}", *report(results))


if __name__ == "__main__":
    main()
