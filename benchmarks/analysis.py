"""Coverage, errors and level of what follows a fit, beside boosted AIPW, EconML and DoubleML.

One fit of a draw serves all that an item measures. Pick items with --items. Our results go to
analysis_ITEM.jsonl, and the peers' to analysis_ITEM_peers.jsonl.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from econml.dml import LinearDML
from econml.dr import LinearDRLearner
from scipy.optimize import linprog
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import analysis_errors as errors
from benchmarks import analysis_studies as studies
from benchmarks import records
from econml_krrcate import DataWarning, KRRCate

ROWS, FEW_ROWS, MANY_ROWS, FOLDS, LEVEL = 1000, 300, 3000, 3, 0.05
AVERAGES = ["ate", "groups", "slopes", "ratios", "overlap", "transported"]
Table = tuple[list[dict[str, Any]], str]


def _covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).to_numpy()


def _analyze(study: studies.Study) -> tuple[KRRCate, Any]:
    rows = {"X": study.X, "groups": study.clusters}
    est = KRRCate(n_jobs=1).fit(study.Y, study.T, **rows)
    return est, est.analyze(study.Y, study.T, folds=FOLDS, **rows)


def measure_averages(problem: str, draw: int) -> dict[str, Any]:
    study, others = studies.draw(problem, ROWS, draw), studies.draw_others(problem, ROWS, draw)
    analysis, group = _analyze(study)[1], studies.group_of(problem, study.X)
    tables = {
        "ate": analysis.average(),
        "groups": analysis.average(by=group),
        "slopes": analysis.projection(["X0", "X1"]).iloc[1:],
        "ratios": analysis.average(by=group, scale="ratio"),
        "overlap": analysis.average(target="overlap"),
        "transported": analysis.transport(others),
    }
    truth, result = studies.truths(problem), {}
    for name, table in tables.items():
        result[f"{name} covers"] = _covers(table, truth[name]).mean()
        result[f"{name} ours"] = np.mean((table["point_estimate"].to_numpy() - truth[name]) ** 2)
    return result


def peer_averages(problem: str, draw: int) -> dict[str, Any]:
    study, others = studies.draw(problem, ROWS, draw), studies.draw_others(problem, ROWS, draw)
    truth, peer = studies.truths(problem), studies.aipw_answers(problem, study, others, draw)
    return {f"{name} aipw": np.mean((peer[name] - truth[name]) ** 2) for name in AVERAGES}


def report_averages(results: pd.DataFrame) -> Table:
    rows = []
    for problem, own in results.groupby("problem", sort=False):
        row = {"Problem": problem}
        for name in AVERAGES:
            ratio = np.sqrt(own[f"{name} ours"].mean() / own[f"{name} aipw"].mean())
            row["ATE" if name == "ate" else name.capitalize()] = (
                f"{own[f'{name} covers'].mean():.1%} ({ratio:.2f})"
            )
        rows.append(row | {"Draws": len(own)})
    return rows, ""


def _ways(est: KRRCate, analysis: Any, X: np.ndarray) -> dict[str, Callable[[], float]]:
    """Each gives the p-value of a test that the effect varies."""
    inside, held_out = est.effect(X), analysis.effects.to_numpy()
    lower_end = est.effect_interval(X)[0]

    def split(values: np.ndarray, count: int = 2) -> Callable[[], float]:
        groups = pd.qcut(values.round(9), count, labels=False, duplicates="drop")
        if len(set(np.nan_to_num(groups))) < 2:
            return lambda: 1.0
        return lambda: analysis.differences(groups)["pvalue"].iloc[-1]

    def ranked(priority: Any) -> Callable[[], float]:
        return lambda: analysis.ranking(priority)["pvalue"].iloc[0]

    def valued(**options: Any) -> Callable[[], float]:
        return lambda: analysis.policy(**options)["pvalue"].iloc[1]

    return {
        "`ranking()`": ranked(None),
        "`calibration()`, the slope": lambda: analysis.calibration().loc["slope", "pvalue"],
        "`policy()`, over random": valued(budgets=0.5),
        "`ranking(analysis.effects)`": ranked(held_out),
        "Halves of `analysis.effects`": split(held_out),
        "`ranking(est.effect(X))`": ranked(inside),
        "Halves of `est.effect(X)`": split(inside),
        "Quarters of `est.effect(X)`": split(inside, 4),
        "Halves of its interval's lower end": split(lower_end),
        "`policy(rule=est.recommend(X))`": valued(rule=est.recommend(X, budget=0.5)),
        "Halves of a column, which is sound": split(X[:, 0]),
        "Halves of the columns' sum, which is sound": split(X.sum(axis=1)),
    }


def measure_level(problem: str, draw: int) -> dict[str, Any]:
    study, result = studies.draw(problem, FEW_ROWS, draw), {}
    for name, test in _ways(*_analyze(study), study.X).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            rejects = test() < LEVEL
        result[name] = [rejects, any("seems to be made" in str(own.message) for own in caught)]
    return result


def report_level(results: pd.DataFrame) -> Table:
    rows = []
    for name in results.columns.drop(["problem", "draw"]):
        rejects, warns = np.array(results[name].tolist(), bool).T
        shares = {"Rejects": rejects, "Warns": warns, "Rejects with no warning": rejects & ~warns}
        rows.append({"Test": name} | {title: f"{own.mean():.1%}" for title, own in shares.items()})
    return rows, f"{len(results)} draws."


def measure_spend(problem: str, draw: int) -> dict[str, Any]:
    """The linear program may split one row between two arms, and recommend may not."""
    est, rng = errors.model("three arms", ROWS, 0), np.random.default_rng(draw)
    X, cost = errors.sample("three arms", 30, draw)["X"], rng.uniform(0.1, 3, (30, 2))
    gains, spend = est.const_marginal_effect(X), rng.uniform(0.05, 1.5)
    given = est.recommend(X, cost, spend=spend)[:, None] == [1, 2]
    limits = np.vstack([np.kron(np.eye(30), [1, 1]), cost.ravel()])

    def best(total: float) -> float:
        return -linprog(-gains.ravel(), limits, np.append(np.ones(30), total)).fun

    gain, spent = gains[given].sum(), cost[given].sum()
    gaps = {
        "at its spending": best(spent) - gain,
        "in rows": (best(30 * spend) - gain) / gains.max(),
    }
    return gaps | {"overspends": spent > 30 * spend}


def report_spend(results: pd.DataFrame) -> Table:
    row = {
        "Cases": len(results),
        "Over budget": int(results["overspends"].sum()),
        "Largest gap at the sum spent": f"{results['at its spending'].abs().max():.0e}",
        "Largest gap at the budget, in one row's largest gain": f"{results['in rows'].max():.2f}",
    }
    return [row], ""


def _bounds(name: str, learner: Any, **arm: int) -> dict[str, Any]:
    (c_y, c_t, rho), result = studies.hidden_strength(), {}
    kinds: dict[str, dict[str, Any]] = {"none": {"rho": 0.0}, "worst": {}, "exact": {"rho": rho}}
    for kind, options in (kinds | {"bounds": {"interval_type": "theta"}}).items():
        low, high = learner.sensitivity_interval(c_y=c_y, c_t=c_t, **arm, **options)
        result[f"{name} {kind}"] = float(low <= 1 <= high)
    robustness = learner.robustness_value(**arm)
    return result | {f"{name} width": high - low, f"{name} robustness": robustness}


def measure_sensitivity(problem: str, draw: int) -> dict[str, Any]:
    study = studies.hidden(ROWS, draw)
    return _bounds("KRRCate", KRRCate(n_jobs=1).fit(study.Y, study.T, X=study.X))


def peer_sensitivity(problem: str, draw: int) -> dict[str, Any]:
    study, linear, logit = studies.hidden(ROWS, draw), LinearRegression(), LogisticRegression()
    dml = LinearDML(model_y=linear, model_t=logit, discrete_treatment=True, random_state=draw)
    dr = LinearDRLearner(model_regression=linear, model_propensity=logit, random_state=draw)
    for learner in (dml, dr):
        learner.fit(study.Y, study.T, W=study.X)
    return _bounds("LinearDML", dml) | _bounds("LinearDRLearner", dr, T=1)


def report_sensitivity(results: pd.DataFrame) -> Table:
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


def measure_benchmark(problem: str, draw: int) -> dict[str, Any]:
    Y, T, X = studies.with_benchmark(problem, MANY_ROWS, draw)
    row = KRRCate(n_jobs=1).fit(Y, T, X=X).analyze(Y, T, X=X).sensitivity(benchmark="b").iloc[0]
    return {"c_y": row["c_y"], "c_t": row["c_t"]}


def peer_benchmark(problem: str, draw: int) -> dict[str, Any]:
    from doubleml import DoubleMLData, DoubleMLIRM  # no dependency: install it for this item

    Y, T, X = studies.with_benchmark(problem, MANY_ROWS, draw)
    data = DoubleMLData(X.assign(y=Y, t=T), "y", "t")
    peer = DoubleMLIRM(data, LinearRegression(), LogisticRegression(), draw_sample_splitting=False)
    fold = np.arange(MANY_ROWS) % 5
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    row = peer.set_sample_splitting(splits).fit().sensitivity_benchmark(["b"]).iloc[0]
    return {"cf_y": row["cf_y"], "cf_d": row["cf_d"]}


def report_benchmark(results: pd.DataFrame) -> Table:
    rows = []
    for problem, own in results.groupby("problem", sort=False):
        row = {"Benchmark": problem}
        for ours, theirs in (("c_y", "cf_y"), ("c_t", "cf_d")):
            ratio = own[ours] / own[theirs]
            row[f"`{ours}`"] = f"{own[ours].mean():.3f}"
            row[f"DoubleML's `{theirs}`"] = f"{own[theirs].mean():.3f}"
            row[f"`{ours}` over it, by draw"] = f"{ratio.min():.2f} to {ratio.max():.2f}"
        rows.append(row | {"Draws": len(own)})
    return rows, ""


@dataclass(frozen=True)
class Item:
    """``draws`` has each problem's usual number."""

    measure: Callable[..., dict[str, Any]]
    report: Callable[[pd.DataFrame], Table]
    draws: dict[str, int]
    peer: Callable[..., dict[str, Any]] | None = None


ITEMS = {
    "averages": Item(
        measure_averages, report_averages, {"nwA": 200, "clustered": 60}, peer_averages
    ),
    "errors": Item(errors.measure, errors.report, dict.fromkeys(errors.FIXED, 300)),
    "default_errors": Item(errors.measure, errors.report, dict.fromkeys(errors.DEFAULT, 150)),
    "level": Item(measure_level, report_level, dict.fromkeys(studies.CONSTANT, 50)),
    "spend": Item(measure_spend, report_spend, {"three arms": 200}),
    "sensitivity": Item(measure_sensitivity, report_sensitivity, {"hidden": 60}, peer_sensitivity),
    "benchmark": Item(
        measure_benchmark, report_benchmark, dict.fromkeys(studies.BENCHMARKS, 4), peer_benchmark
    ),
}


def main() -> None:
    parser = records.make_parser(__doc__, draws=0)
    parser.add_argument("--items", nargs="+", choices=list(ITEMS), default=list(ITEMS))
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--peers-only", action="store_true")
    options = parser.parse_args()
    for name, item in ((own, ITEMS[own]) for own in options.items):
        cases: list[dict[str, Any]] = [
            {"problem": problem, "draw": options.first_seed + k}
            for problem, draws in item.draws.items()
            for k in range(options.draws or draws)
        ]
        results = pd.DataFrame(cases)
        if item.peer:
            peers = records.collect(f"analysis_{name}_peers", item.peer, cases, options.jobs)
            results = results.merge(peers, on=["problem", "draw"])
        if not options.peers_only:
            ours = records.collect(f"analysis_{name}", item.measure, cases, options.jobs)
            results = results.merge(ours, on=["problem", "draw"])
            records.show(*item.report(results))


if __name__ == "__main__":
    main()
