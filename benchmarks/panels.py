"""Panels: accuracy and coverage beside imputation, the test of earlier trends, and speed."""

from __future__ import annotations

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import panel_peers, records
from benchmarks.panel_studies import PanelStudy, panel_study
from benchmarks.runs import Z, geometric, rms
from econml_krrcate import DataWarning, KRRCate, KRRPanel, OverlapWarning

FIRST_SEED, UNITS, LEVEL = 100_000, (40, 1500), 0.05
DRIFT, DRIFT_UNITS, DRIFT_SHARE = 0.5, (500.5, 500.5), 0.25  # the share is of --draws
SIZES, PERIODS, COLUMNS = [10_000, 40_000], 24, 10
AVERAGES = {
    "ours": "KRRPanel",
    "plain": "Imputation",
    "slopes": "Imputation with slopes",
    "csdid": "Callaway and Sant'Anna",
    "csdid_x": "The same, with X",
}
CASTLE_COLUMNS = ["l_income", "unemployrt", "poverty"]


def _fit(study: PanelStudy) -> KRRPanel:
    est = KRRPanel(n_jobs=1)
    return est.fit(study.Y, study.T, unit=study.unit, period=study.period, X=study.X)


def _ours(study: PanelStudy) -> dict[str, Any]:
    scored, start = panel_peers.scored_rows(study), time.process_time()
    X, since, truth = (
        own[scored] for own in (study.X, panel_peers.seen_since(study), study.effect)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        est = _fit(study)
        att, seconds = est.att_, time.process_time() - start
    table, band = est.event_study(), est.event_study(uniform=True).dropna()
    since = since.clip(max=table.index.max())  # if a period had no control left
    by_since = pd.Series(truth).groupby(since).mean().reindex(band.index, fill_value=0)
    covered = by_since.between(*table.loc[band.index, ["ci_lower", "ci_upper"]].to_numpy().T)
    low, high = est.effect_interval(X, since)
    said = [str(w.message) for w in caught if issubclass(w.category, DataWarning | OverlapWarning)]
    return {
        "rmse": rms(est.effect(X, since) - truth),
        "rows": np.mean((low <= truth) & (truth <= high)),
        "ours": att - truth.mean(),
        "stderr": est.att_stderr_,
        "later": covered.loc[0:].mean(),
        "earlier": covered.loc[:-1].mean(),
        "band": by_since.between(band["ci_lower"], band["ci_upper"]).all(),
        "pretrend": est.pretrend_pvalue_,
        "varying": est.heterogeneity_pvalue_,
        "is_even": pd.Series(truth).groupby(study.since[scored]).nunique().max() == 1,
        "seconds": seconds,
        "warnings": [own[:60] for own in said],
    }


def measure_study(seed: int) -> dict[str, Any]:
    study = panel_study(seed, UNITS)
    truth, found, errors = study.effect[panel_peers.scored_rows(study)], _ours(study), []
    start = time.process_time()
    for name in ("plain", "slopes"):
        imputed = panel_peers.imputed_effects(study, name == "slopes")
        errors += [rms(own - truth) for own in panel_peers.smoothed(study, imputed).values()]
        found[name] = imputed.mean() - truth.mean()
    found["peer_seconds"] = time.process_time() - start
    for name in ("csdid", "csdid_x"):
        found[name] = panel_peers.callaway_santanna(study, name == "csdid_x") - truth.mean()
    return found | {"best": min(errors)} | {k: study.traits[k] for k in ("n", "d", "drift")}


def _share(flags: pd.Series) -> str:
    return f"{int(flags.sum())} of {len(flags)}"


def studies(seeds: range, jobs: int) -> None:
    found = records.collect("panel_studies", measure_study, [{"seed": k} for k in seeds], jobs)
    found = found[found["seed"].isin(seeds)]
    follows, ratios = found["drift"] > 0, found["rmse"] / found["best"]
    rows = [
        {
            "The average's RMSE": label,
            "Studies answered": len(own := found.dropna(subset=name)),
            "All": f"{rms(own[name]):.3f}",
            "Ours on those": f"{rms(own['ours']):.3f}",
            f"Trends follow X ({follows.sum()})": f"{rms(own[name][follows]):.3f}",
            f"They do not ({(~follows).sum()})": f"{rms(own[name][~follows]):.3f}",
        }
        for name, label in AVERAGES.items()
    ]
    records.publish("panel-averages", rows)
    figures = {
        "Rows' RMSE over the best peer's": f"{geometric(ratios):.2f}",
        "Studies lost to a peer": _share(ratios > 1),
        "Rows covered": f"{found['rows'].mean():.1%}",
        "`att_` covered": _share(found["ours"].abs() <= Z * found["stderr"]),
        "Event study covered, from the start": f"{found['later'].mean():.1%}",
        "Before the start": f"{found['earlier'].mean():.1%}",
        "Its band covers every period": _share(found["band"]),
        "Parallel trends rejected at 5%": _share(found["pretrend"].dropna() < LEVEL),
        "No variation in X rejected, where true": _share(
            found["varying"][found["is_even"] > 0] < LEVEL
        ),
        "Studies with a warning": _share(found["warnings"].map(bool)),
        "Median CPU seconds; the four peers'": (
            f"{found['seconds'].median():.1f}; {found['peer_seconds'].median():.1f}"
        ),
    }
    records.publish("panel-figures", [{"KRRPanel": k, "Result": v} for k, v in figures.items()])


def measure_drift(seed: int) -> dict[str, Any]:
    study = panel_study(seed, DRIFT_UNITS)
    drift = DRIFT * study.period * np.isin(study.unit, study.unit[study.T == 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return {"pvalue": _fit(study._replace(Y=study.Y + drift)).pretrend_pvalue_}


def drift(seeds: range, jobs: int) -> None:
    found = records.collect("panel_drift", measure_drift, [{"seed": k} for k in seeds], jobs)
    pvalues = found["pvalue"][found["seed"].isin(seeds)]
    row = {"Panels": len(pvalues), "With earlier periods to test": pvalues.count()}
    records.publish("panel-drift", [row | {"Drift found at 5%": (pvalues < LEVEL).sum()}])


def castle() -> None:
    import causaldata

    data, rows = causaldata.castle.load_pandas().data, []
    for name, X in {"None": None, "Income, unemployment, poverty": data[CASTLE_COLUMNS]}.items():
        est = KRRPanel().fit(data.l_homicide, data.post > 0, unit=data.sid, period=data.year, X=X)
        rows.append({"X": name, "`att_`": f"{est.att_:.3f}", "Error": f"{est.att_stderr_:.3f}"})
    records.publish("panel-castle", rows)


def _time(learner: str, units: int) -> dict[str, float]:
    """Six starts, and half the units never treated. KRRCate gets the same rows, as independent."""
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=(units, COLUMNS)), rng.normal(size=units)
    rank = (x[:, 0] + level + rng.logistic(size=units)).argsort().argsort()
    start = np.append(np.arange(4, 22, 3), [np.inf] * 6)[rank * 12 // units]
    unit, period = np.divmod(np.arange(units * PERIODS), PERIODS)
    X, T = x[unit], period >= start[unit]
    effect = T * (1 + X[:, 1] + (period - start[unit]).clip(0) / 10)
    Y = 2 * level[unit] + period * (1 + X[:, 0]) / 10 + effect + rng.normal(size=len(T))
    KRRCate(n_jobs=1).fit(Y[:2000], T[:2000], X=X[:2000])  # loads the compiled loops
    begin = time.process_time()
    if learner == "KRRPanel":
        est = KRRPanel(n_jobs=1).fit(Y, T, unit=unit, period=period, X=X)
    else:
        est = KRRCate(n_jobs=1).fit(Y, T, X=X)
    return {
        "seconds": time.process_time() - begin,
        "gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "error": est.att_ - effect[T].mean(),
        "stderr": est.att_stderr_,
    }


def measure_speed(learner: str, units: int) -> dict[str, float]:
    """In a fresh process, whose peak memory is then this fit's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_time, learner, units).result()


def speed() -> None:
    pairs = [*(("KRRPanel", units) for units in SIZES), ("KRRCate", SIZES[-1])]
    cases = [{"learner": learner, "units": units} for learner, units in pairs]
    rows = [
        {
            "Learner": own.learner,
            "Rows": f"{own.units * PERIODS:,}",
            "CPU seconds": f"{own.seconds:.0f}",
            "Peak GiB": f"{own.gib:.2f}",
        }
        for own in records.collect("panel_speed", measure_speed, cases, 1).itertuples()
    ]
    records.publish("panel-speed", rows)


def main() -> None:
    parser = records.make_parser(__doc__, draws=100)
    items = {
        "studies": lambda: studies(seeds, options.jobs),
        "drift": lambda: drift(seeds[: int(DRIFT_SHARE * len(seeds))], options.jobs),
        "castle": castle,
        "speed": speed,
    }
    parser.add_argument("--items", nargs="+", choices=list(items), default=list(items))
    parser.add_argument("--start", type=int, default=FIRST_SEED, help="the first seed")
    options = parser.parse_args()
    seeds = range(options.start, options.start + options.draws)
    for item in options.items:
        items[item]()


if __name__ == "__main__":
    main()
