"""Censored times: writes the tables of docs/benchmarks-survival.md."""

from __future__ import annotations

import resource
import time
import warnings
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from scipy.special import expit

from benchmarks.field_studies import CURVE_TIMES, field_study
from benchmarks.published import cui
from benchmarks.records import collect, make_parser, publish
from benchmarks.runs import Z, geometric, rms
from benchmarks.survival_peers import PEERS
from econml_krrcate import DataWarning, KRRCate, KRRSurvival

ROWS = 400, 6000
# grf 2.6.1's causal_survival_forest at its defaults, on times rounded up to 1/120.
FOREST = pd.read_csv(Path(__file__).with_name("survival_forest.tsv"), sep="\t", index_col="seed")
FOREST_ON_CUI = {1: 0.219, 2: 0.912, 3: 12.15, 4: 2.03}  # MSE times 100: grf's pull request 1080
ACTG_COLUMNS = "age wtkg karnof cd40 cd80 gender homo race drugs symptom str2 hemo".split()  # noqa: SIM905


def _timed(run: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.process_time()
    return run(*args, **kwargs), time.process_time() - start


def _fit(arguments: dict[str, Any], **params: Any) -> tuple[KRRSurvival, dict[str, Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        est, seconds = _timed(KRRSurvival(n_jobs=1, **params).fit, **arguments)
        found = {"ate": est.ate_, "stderr": est.ate_stderr_, "seconds": seconds}
    return est, found | {"warned": any(own.category is DataWarning for own in caught)}


def _rows(est: KRRSurvival, X: Any, truth: np.ndarray) -> dict[str, float]:
    low, high = est.effect_interval(X)
    covers = np.mean((low <= truth) & (truth <= high))
    return {"rmse": rms(est.effect(X) - truth), "covers": covers, "width": np.mean(high - low)}


def _plain_seconds(arguments: dict[str, Any], horizon: float) -> float:
    """KRRCate's, on the same rows with their times capped."""
    given = {k: own for k, own in arguments.items() if k != "event"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _timed(KRRCate(n_jobs=1).fit, **given | {"Y": given["Y"].clip(max=horizon)})[1]


def _peers(seed: int) -> dict[str, float]:
    study = field_study(seed, "time", ROWS, plain=True)
    X, T, Y, event = (np.asarray(study.arguments[name]) for name in ("X", "T", "Y", "event"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = {k: peer(X, T, Y, event, 1, study.X_new.to_numpy()) for k, peer in PEERS.items()}
    return {name: rms(own - study.effect) for name, own in found.items()}


def _stored(seed: int) -> dict[str, Any]:
    study = field_study(seed, "time", ROWS, plain=True)
    est, found = _fit(study.arguments, horizon=1)
    found |= _rows(est, study.X_new, study.effect)
    return found | {"truth": study.average, "plain": _plain_seconds(study.arguments, 1)}


def _covered(table: pd.DataFrame) -> str:
    return f"{((table.ate - table.truth).abs() <= Z * table.stderr).mean():.1%}"


def stored(draws: int, jobs: int) -> None:
    cases = [{"seed": int(seed)} for seed in FOREST.index[:draws]]
    peers = collect("survival_peers", _peers, cases, jobs).set_index("seed")
    ours = collect("survival_stored", _stored, cases, jobs).set_index("seed")
    forest = FOREST.loc[ours.index].assign(ate=FOREST["error"], truth=0.0)
    best = peers.assign(forest=forest.rmse).min(axis=1)
    errors = {"KRRSurvival": ours.rmse, "Causal survival forest": forest.rmse}
    errors |= {name.capitalize(): peers[name] for name in PEERS}
    rows = [
        {
            "Learner": name,
            "RMSE over the forest's": f"{geometric(own / forest.rmse):.2f}",
            "Over the best peer's": f"{geometric(own / best):.2f}",
        }
        for name, own in errors.items()
    ]
    for row, own in zip(rows, (ours, forest), strict=False):
        row |= {"Rows covered": f"{own.covers.mean():.1%}", "ATE covered": _covered(own)}
    ratio = ours.seconds / ours.plain
    note = (
        f"Of {len(ours)} studies. The median fit took {ours.seconds.median():.1f} CPU seconds, and "
        f"{ratio.median():.1f} times KRRCate's on the same rows; at most {ratio.max():.1f}."
    )
    publish("survival-stored", rows, note)


def _cui(design: int, seed: int) -> dict[str, Any]:
    X, T, Y, event, horizon, new, truth = cui(design, seed)
    given = {"Y": Y, "T": T, "event": event, "X": X}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        est = KRRSurvival(horizon=horizon, n_jobs=1).fit(**given, inference=None)
    return {"mse": 100 * rms(est.effect(new) - truth) ** 2}


def published(draws: int, jobs: int) -> None:
    cases = [{"design": k, "seed": 100_000 + j} for j in range(draws) for k in FOREST_ON_CUI]
    table = collect("survival_cui", _cui, cases, jobs).groupby("design").mse
    ours = {k: f"{own.mean():.3g} ({own.sem():.2g})" for k, own in table}
    rows = [{"Design": "KRRSurvival"} | ours, {"Design": "The forest"} | FOREST_ON_CUI]
    rows = [{str(key): value for key, value in row.items()} for row in rows]
    publish("survival-cui", rows, f"Of {table.size().min()} draws, with standard errors.")


def _field(seed: int, target: str) -> dict[str, Any]:
    study = field_study(seed, "time", ROWS)
    est, found = _fit(study.arguments, horizon=1, target=target)
    arms = np.array(study.traits["curves"])
    truth, table = np.append(arms, arms[1] - arms[0]), est.curves(CURVE_TIMES)
    holds = ((table.ci_lower <= truth) & (truth <= table.ci_upper)).to_numpy()
    found |= {"arms": holds[: arms.size].mean(), "gaps": holds[arms.size :].mean()}
    if target == "survival":
        return found | {"truth": study.traits["survival"]}
    return found | _rows(est, study.X_new, study.effect) | {"truth": study.average}


def field(draws: int, jobs: int) -> None:
    targets = "time", "survival"
    cases = [{"seed": 100_100 + k, "target": own} for k in range(draws) for own in targets]
    rows = [
        {
            "Target": target,
            "Studies": len(own),
            "ATE covered": _covered(own),
            "Arms' curves": f"{own.arms.mean():.1%}",
            "Their gap": f"{own.gaps.mean():.1%}",
            "Warned": f"{own.warned.mean():.1%}",
            "Rows": f"{own.covers.mean():.1%}" if target == "time" else "",
        }
        for target, own in collect("survival_field", _field, cases, jobs).groupby("target")
    ]
    publish("survival-field", rows[::-1])


def lost_study(seed: int, n: int = 1000, width: int = 6) -> tuple[dict[str, Any], float]:
    """An experiment that loses half of its rows, and the treated at a rate that follows the risk.

    Treatment delays by 0.4 an early event that a fifth of the rows have, whatever their risk. So
    the effect on the mean time is the same for all, though that on the hazard is not.
    """
    rng = np.random.default_rng(seed)
    X, T = rng.normal(size=(n, width)), rng.integers(2, size=n)
    risk = 0.8 * X[:, 0] + 0.6 * (np.abs(X[:, 1]) - 0.8) + 0.5 * np.sign(X[:, 2])
    early = rng.uniform(0, 0.5, n) + 0.4 * T
    life = np.where(rng.random(n) < 0.2, early, rng.weibull(1.5, n) * np.exp(-risk / 1.5))
    seen = rng.exponential(size=n) / (3 * expit((0.3 + 1.2 * T) * risk))
    return {"Y": np.minimum(life, seen), "T": T, "event": life <= seen, "X": X}, 0.2 * 0.4


def plain_gap(Y: Any, T: Any, event: Any, horizon: float) -> float:
    """Between the areas under Kaplan and Meier's curves."""
    curves = (KaplanMeierFitter().fit(Y[T == arm], event[T == arm]) for arm in (0, 1))
    return float(np.diff([restricted_mean_survival_time(own, horizon) for own in curves])[0])


def _lost(seed: int) -> dict[str, Any]:
    given, truth = lost_study(seed)
    est, found = _fit(given, horizon=1)
    Y, T, event = given["Y"], given["T"], given["event"]
    found |= {"truth": truth, "pvalue": est.heterogeneity_pvalue_}
    return found | {"plain": plain_gap(Y, T, event, 1), "lost": np.mean(~event & (Y < 1))}


def lost(draws: int, jobs: int) -> None:
    own = collect("survival_lost", _lost, [{"seed": 100_000 + k} for k in range(draws)], jobs)
    bias, plain = ((own[k] - own.truth) / own.stderr.mean() for k in ("ate", "plain"))
    row = {
        "Draws": len(own),
        "Rows lost": f"{own.lost.mean():.0%}",
        "Bias, in standard errors": f"{bias.mean():.2f} ({bias.sem():.2f})",
        "Kaplan and Meier's": f"{plain.mean():.2f}",
        "ATE covered": _covered(own),
        "Test rejects at 5%": f"{(own.pvalue <= 0.05).mean():.1%}",
    }
    publish("survival-lost", [row])


def trial(draws: int, jobs: int) -> None:
    data = pd.read_csv(files("lifelines.datasets") / "ACTG175.csv").query("arms < 2")
    given = {"Y": data.days, "T": data.arms, "event": data.cens}
    fits = {"None": given, "Twelve at baseline": given | {"X": data[ACTG_COLUMNS]}}
    found = {name: _fit(own, horizon=1000)[1] for name, own in fits.items()}
    rows = [
        {"Columns": name, "Days gained": f"{own['ate']:.1f}", "Error": f"{own['stderr']:.1f}"}
        for name, own in found.items()
    ]
    publish("survival-trial", rows)


def _large(n: int) -> dict[str, Any]:
    given, truth = lost_study(0, n, 20)
    found = _fit(given, horizon=1)[1]
    found["GiB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return found | {"truth": truth, "plain": _plain_seconds(given, 1)}


def large(draws: int, jobs: int) -> None:
    """Run it alone: the peak is the process's."""
    rows = [
        {
            "Rows of 20 columns": f"{own.n:,}",
            "Peak GiB": f"{own.GiB:.2f}",
            "CPU seconds": f"{own.seconds:.0f}",
            "KRRCate's": f"{own.plain:.0f}",
            "ATE's miss, in errors": f"{(own.ate - own.truth) / own.stderr:.1f}",
        }
        for own in collect("survival_large", _large, [{"n": 1_000_000}], 1).itertuples()
    ]
    publish("survival-large", rows)


PARTS = {large: 1, stored: 50, published: 20, field: 150, lost: 150, trial: 1}

if __name__ == "__main__":
    parser = make_parser(__doc__, 0)
    parser.add_argument("parts", nargs="*", help=f"of {[own.__name__ for own in PARTS]}")
    options = parser.parse_args()
    for part, draws in PARTS.items():
        if part.__name__ in options.parts or not options.parts:
            part(options.draws or draws, options.jobs)
