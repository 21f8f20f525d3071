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
    truth, (boosting, linear) = (table["y.1"] - table["y.0"])[treated].mean(), _peers(X, table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OverlapWarning)
        found = {
            "KRRCate": est.att_,
            "Boosted AIPW": boosting.att(),
            "Lin's regression": linear[treated].mean(),
        }
    errors = {name: (value - truth) / scale for name, value in found.items()}
    sample = est.analyze(table["y"], table["z"], X=X).average(target="att", population=False)
    low, high = sample.iloc[0][["ci_lower", "ci_upper"]]
    errors |= {"sample_covers": low <= truth <= high, "sample_length": (high - low) / scale}
    return errors | {"stderr": est.att_stderr_ / scale, "truth": truth, "scale": scale}


def measure_2017(setting: int, folder: Path) -> dict[str, Any]:
    X, table = read_setting(folder / "acic2017", setting)
    est, truth, (boosting, linear) = _fit(X, table), table["alpha"].to_numpy(), _peers(X, table)
    low, high = est.effect_interval(X)
    return {
        "KRRCate": rms(est.effect(X) - truth),
        "Boosted DR-learner": rms(boosting.dr_learner(boosting.X) - truth),
        "Lin's regression": rms(linear - truth),
        "coverage": np.mean((low <= truth) & (truth <= high)),
    }


def table_2016(folder: Path, jobs: int) -> None:
    cases = [{"setting": k} for k in SETTINGS_2016]
    found = records.collect("acic2016", partial(measure_2016, folder=folder), cases, jobs)
    entries = pd.read_csv(folder / "acic2016_all/entries.csv.gz").merge(found, on="setting")
    entries["error"] = (entries["satt"] - entries["truth"]) / entries["scale"]
    best = entries.groupby("method")["error"].apply(rms).nsmallest(BEST_ENTRIES)
    scores = {name: rms(found[name]) for name in ("KRRCate", "Boosted AIPW", "Lin's regression")}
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


def table_2017(folder: Path, jobs: int) -> None:
    cases = [{"setting": k} for k in range(1, 33)]
    found = records.collect("acic2017", partial(measure_2017, folder=folder), cases, jobs)
    rows = [
        {"Settings": title}
        | {
            name: f"{own[name].mean():.3f}"
            for name in ("KRRCate", "Boosted DR-learner", "Lin's regression")
        }
        | {
            "Our coverage": f"{own['coverage'].mean():.1%}",
            "Its least": f"{own['coverage'].min():.0%}",
        }
        for title, own in (("The 8 hard ones", found[found["setting"] % 4 == 0]), ("All 32", found))
    ]
    records.publish("acic2017", rows)


def main() -> None:
    parser = records.make_parser(__doc__, draws=1)
    parser.add_argument("--years", type=int, nargs="+", default=[2017, 2016])
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data is needed; docs/benchmarks.md says where the files come from.")
    for year in options.years:
        {2016: table_2016, 2017: table_2017}[year](options.data, options.jobs)


if __name__ == "__main__":
    main()
