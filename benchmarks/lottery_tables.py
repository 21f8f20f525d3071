"""The lottery's tables and its figure, and the comparison of two versions on the same seeds."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks import records
from benchmarks.lottery_scores import BCF_ROWS
from benchmarks.runs import Z, geometric, rms

BANDS = {"200 to 999": 1000, "1,000 to 4,499": 4500, "4,500 to 8,999": 9000, "9,000 up": np.inf}
SMALL = 3000


def breakdown(new: pd.DataFrame) -> dict[str, pd.Index]:
    """The seeds of all studies, and of each size, noise and shape of the effect."""
    size = pd.cut(new["n"], [0, *BANDS.values()], right=False, labels=list(BANDS))
    shape = new["effect"].where(new["spread"] > 0, "none of its own").str.replace("_", " ")
    groups = {"All": new.index}
    groups["Events and counts"] = new.index[new["noise"].isin(["event", "count"])]
    for title, keys in (("Rows", size), ("Noise", new["noise"]), ("Shape", shape)):
        groups |= {
            f"{title}: {k}": own for k, own in new.groupby(keys, observed=True).groups.items()
        }
    return groups


def accuracy_row(own: pd.DataFrame) -> dict[str, Any]:
    varying = own[own["varies"].astype(bool)]
    return {
        "Studies": len(own),
        "RMSE over the best peer's": f"{geometric(own['rmse'] / own['best_peer']):.2f}",
        "Lost to a peer": f"{(own['rmse'] > own['best_peer']).mean():.0%}",
        "Time over boosting's": f"{geometric(own['seconds'] / own['dr_seconds']):.2f}",
        "Rows covered": f"{varying['coverage'].mean():.1%}",
        "Studies under 80%": f"{(varying['coverage'] < 0.8).mean():.0%}",
        "Band": f"{varying['band'].astype(bool).mean():.0%}",
    }


def against_bcf(new: pd.DataFrame) -> str:
    ratios = (new["rmse"] / new["bcf"]).dropna()
    if ratios.empty:
        return ""
    return (
        f"On the {len(ratios)} studies of up to {BCF_ROWS:,} rows whose effect varies, our RMSE is "
        f"{geometric(ratios):.2f} of BCF's, and {ratios.median():.2f} at the median. BCF wins "
        f"{(ratios > 1).mean():.0%} of them."
    )


def change_row(new: pd.DataFrame, old: pd.DataFrame) -> dict[str, Any]:
    """Ratios to the other version's figures, or those figures in brackets."""
    varies = new["varies"].astype(bool)
    scores = new["interval_score"] / old["interval_score"]
    errors = [rms(own["error"] / old["stderr"]) for own in (new, old)]
    return {
        "Studies": len(new),
        "RMSE": f"{geometric(new['rmse'] / old['rmse']):.3f}",
        "Time": f"{geometric(new['seconds'] / old['seconds']):.2f}",
        "Interval score": f"{geometric(scores[varies]):.3f}",
        "Rows covered": "{:.1%} ({:.1%})".format(
            *(v["coverage"][varies].mean() for v in (new, old))
        ),
        "RMSE of `ate_`": f"{errors[0] / errors[1]:.2f}",
        "`ate_` covered": f"{_covers(new):.1%} ({_covers(old):.1%})",
    }


def _lean(own: pd.DataFrame) -> float:
    return float((own["lean"] / own["stderr"]).mean())


def _covers(own: pd.DataFrame) -> float:
    return float((own["error"].abs() <= Z * own["stderr"]).mean())


def average_row(own: pd.DataFrame) -> dict[str, Any]:
    return {
        "Studies": len(own),
        "Bias, in standard errors": f"{_lean(own):.2f}",
        "Coverage": f"{_covers(own):.1%}",
    }


def draw(new: pd.DataFrame) -> None:
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    left.loglog(new["n"], new["rmse"] / new["best_peer"], "o", markersize=4)
    left.axhline(1, color="grey")
    left.set(xlabel="rows", title="RMSE over the best peer's, study by study")
    left.set_yticks([0.05, 0.1, 0.2, 0.5, 1, 2], ["0.05", "0.1", "0.2", "0.5", "1", "2"])
    varying = new[new["varies"].astype(bool)]
    right.semilogx(varying["n"], 100 * varying["coverage"], "o", markersize=4)
    right.axhline(95, color="grey")
    right.set(xlabel="rows", title="Rows that 95% intervals cover, in %")
    plt.savefig(records.FIGURES / "lottery.png", dpi=100)


def report(everything: pd.DataFrame, old: pd.DataFrame, publishes: bool) -> None:
    def table(name: str, row: Any, groups: dict[str, pd.Index], note: str = "") -> None:
        rows = [{"": k} | row(everything.loc[own]) for k, own in groups.items()]
        records.publish(name if publishes else "unreported", rows, note)

    new = everything.dropna(subset="best_peer")
    varies, confounded = everything["varies"].astype(bool), everything[everything["pull"] > 0]
    flat, varying = everything[~varies], new[varies[new.index]]
    worst = f"Our worst RMSE is {(new['rmse'] / new['best_peer']).max():.2f} of the best peer's. "
    note = (
        f"The worst study covers {varying['coverage'].min():.0%} of its rows. Where the effect is "
        f"constant, the test of a varying effect rejects {(flat['pvalue'] < 0.05).sum()} of "
        f"{len(flat)} at the 5% level. {int(everything['warned'].sum())} of all "
        f"{len(everything)} studies got a warning."
    )
    table("lottery", accuracy_row, breakdown(new), f"{worst}{against_bcf(varying)}\n\n{note}")
    groups = {
        "Confounded": confounded.index,
        f"Of those, under {SMALL:,} rows": confounded.index[confounded["n"] < SMALL],
        "Experiments": everything.index[everything["pull"] == 0],
    }
    aipw = new[new["pull"] > 0].filter(like="aipw_").rename(columns=lambda name: name[5:])
    note = (
        f"On the main {len(aipw)} confounded studies, boosted AIPW has a bias of {_lean(aipw):.2f} "
        f"and covers {_covers(aipw):.0%}."
    )
    table("lottery-averages", average_row, groups, note)
    changes = breakdown(new) | groups
    rows = [{"": k} | change_row(everything.loc[own], old.loc[own]) for k, own in changes.items()]
    records.show(rows, "Over the other version's, or with its figure in brackets.")
    if publishes:
        draw(new)
