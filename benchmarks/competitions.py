"""The ACIC 2016 and 2017 competitions, scored on the training rows. It needs --data."""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import peers, records
from benchmarks.runs import Z, rms
from econml_krrcate import DataWarning, KRRCate, OverlapWarning

# In the other settings of 2016, the public draws differ from those that the entries saw.
_DIFFERENT = {4, 15, 16, 18, 26, 39, 46, 47, 53, 54, 60, 61, 68, 69, 76, 77}
SETTINGS_2016 = [k for k in range(1, 78) if k not in _DIFFERENT]
BEST_ENTRIES = 2


def read_setting(folder: Path, setting: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.read_csv(folder / "x.csv.gz"), pd.read_csv(folder / f"setting_{setting}.csv.gz")


def _fit(X: pd.DataFrame, table: pd.DataFrame) -> KRRCate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # of integer codes
        return KRRCate().fit(table["y"], table["z"], X=X)


def _peers(X: pd.DataFrame, table: pd.DataFrame) -> tuple[peers.Boosting, np.ndarray]:
    """Boosting, and each row's effect by Lin's regression."""
    (coded,), Y, T = peers.numeric(X), table["y"].to_numpy(), table["z"].to_numpy()
    return peers.Boosting.fit(Y, T, coded, 0), peers.least_squares(Y, T, coded, coded, True)[2]


def measure_2016(setting: int, folder: Path) -> dict[str, Any]:
    X, table = read_setting(folder / "acic2016_all", setting)
    est, treated, scale = _fit(X, table), table["z"].to_numpy() == 1, table["y"].std()
    truth = (table["y.1"] - table["y.0"])[treated].mean()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OverlapWarning)
        errors = {"KRRCate": (est.att_ - truth) / scale, "stderr": est.att_stderr_ / scale}
        sample = est.analyze(table["y"], table["z"], X=X).average(target="att", population=False)
    low, high = sample.iloc[0][["ci_lower", "ci_upper"]]
    errors |= {"sample_covers": low <= truth <= high, "sample_length": (high - low) / scale}
    return errors | {"truth": truth, "scale": scale}


def measure_2017(setting: int, folder: Path) -> dict[str, Any]:
    X, table = read_setting(folder / "acic2017", setting)
    est, truth = _fit(X, table), table["alpha"].to_numpy()
    low, high = est.effect_interval(X)
    covered = np.mean((low <= truth) & (truth <= high))
    return {"KRRCate": rms((low + high) / 2 - truth), "coverage": covered}


def peers_2016(setting: int, folder: Path) -> dict[str, Any]:
    X, table = read_setting(folder / "acic2016_all", setting)
    treated, (boosting, linear) = table["z"].to_numpy() == 1, _peers(X, table)
    found = {"Boosted AIPW": boosting.att(), "Lin's regression": linear[treated].mean()}
    truth = (table["y.1"] - table["y.0"])[treated].mean()
    return {name: (value - truth) / table["y"].std() for name, value in found.items()}


def peers_2017(setting: int, folder: Path) -> dict[str, Any]:
    X, table = read_setting(folder / "acic2017", setting)
    boosting, linear = _peers(X, table)
    found = {"Boosted DR-learner": boosting.dr_learner(boosting.X), "Lin's regression": linear}
    return {name: rms(effect - table["alpha"]) for name, effect in found.items()}


def table_2016(folder: Path, jobs: int, ours_only: bool) -> None:
    cases = [{"setting": k} for k in SETTINGS_2016]
    found = records.collect("acic2016", partial(measure_2016, folder=folder), cases, jobs)
    entries = pd.read_csv(folder / "acic2016_all/entries.csv.gz").merge(found, on="setting")
    entries["error"] = (entries["satt"] - entries["truth"]) / entries["scale"]
    best = entries.groupby("method")["error"].apply(rms).nsmallest(BEST_ENTRIES)
    scores, names = {"KRRCate": rms(found["KRRCate"])}, ["Boosted AIPW", "Lin's regression"]
    if ours_only:
        scores |= (
            records.published("acic2016").set_index("Method")["RMSE"][names].map(float).to_dict()
        )
    else:
        theirs = records.collect("acic2016-peers", partial(peers_2016, folder=folder), cases, jobs)
        scores |= {name: rms(theirs[name]) for name in names}
    scores |= {f"The entry `{name}`": value for name, value in best.items()}
    covered = (found["KRRCate"].abs() <= Z * found["stderr"]).mean()
    note = f"Our interval, which is for the population, covers in {covered:.0%} of the settings."
    records.publish(
        "acic2016", [{"Method": k, "RMSE": f"{v:.4f}"} for k, v in scores.items()], note
    )
    row = {"Settings": len(found), "Coverage": f"{found['sample_covers'].mean():.1%}"}
    records.publish(
        "analysis_acic", [row | {"Mean length": f"{found['sample_length'].mean():.4f}"}]
    )


def table_2017(folder: Path, jobs: int, ours_only: bool) -> None:
    cases = [{"setting": k} for k in range(1, 33)]
    found = records.collect("acic2017", partial(measure_2017, folder=folder), cases, jobs)
    names = ["Boosted DR-learner", "Lin's regression"]
    if not ours_only:
        theirs = records.collect("acic2017-peers", partial(peers_2017, folder=folder), cases, jobs)
        found = found.merge(theirs, on="setting")
    rows, kept = [], records.published("acic2017").set_index("Settings")
    for title, own in (("The 8 hard ones", found[found["setting"] % 4 == 0]), ("All 32", found)):
        row = {"Settings": title, "KRRCate": f"{own['KRRCate'].mean():.3f}"}
        row |= {k: kept.loc[title, k] if ours_only else f"{own[k].mean():.3f}" for k in names}
        least, mean = own["coverage"].agg(["min", "mean"])
        rows.append(row | {"Our coverage": f"{mean:.1%}", "Its least": f"{least:.0%}"})
    records.publish("acic2017", rows)


def main() -> None:
    parser = records.make_parser(__doc__, draws=1)
    parser.add_argument("--years", type=int, nargs="+", default=[2017, 2016])
    parser.add_argument(
        "--ours-only", action="store_true", help="keep the peers' figures that the docs hold"
    )
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data is needed; docs/benchmarks.md says where the files come from.")
    for year in options.years:
        {2016: table_2016, 2017: table_2017}[year](options.data, options.jobs, options.ours_only)


if __name__ == "__main__":
    main()
