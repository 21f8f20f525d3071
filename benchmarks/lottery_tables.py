"""The lottery's tables and its figure, from two versions' scores on the same seeds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks import records
from benchmarks.lottery_scores import BCF_ROWS
from benchmarks.runs import Z, rms

BANDS = {"200 to 999": 1000, "1,000 to 4,499": 4500, "4,500 to 8,999": 9000, "9,000 up": np.inf}
SMALL = 3000


def geometric(values: Any) -> float:
    return float(np.exp(np.log(values).mean()))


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


def both(figure: Callable[[pd.DataFrame], float], form: str, *versions: pd.DataFrame) -> str:
    return "{} ({})".format(*(format(figure(own), form) for own in versions))


def accuracy_row(new: pd.DataFrame, old: pd.DataFrame) -> dict[str, Any]:
    peer = new["best_peer"]
    return {
        "Studies": len(new),
        "RMSE over the release's": f"{geometric(new['rmse'] / old['rmse']):.2f}",
        "Over the best peer's": both(lambda own: geometric(own["rmse"] / peer), ".2f", new, old),
        "Lost to a peer": both(lambda own: (own["rmse"] > peer).mean(), ".0%", new, old),
        "Time over boosting's": both(
            lambda own: geometric(own["seconds"] / own["dr_seconds"]), ".2f", new, old
        ),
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


def coverage_row(new: pd.DataFrame, old: pd.DataFrame) -> dict[str, Any]:
    ratio = geometric(new["interval_score"] / old["interval_score"])
    return {
        "Studies": len(new),
        "Pointwise": both(lambda own: own["coverage"].mean(), ".1%", new, old),
        "Studies under 80%": both(lambda own: (own["coverage"] < 0.8).mean(), ".0%", new, old),
        "Band": both(lambda own: own["band"].astype(bool).mean(), ".0%", new, old),
        "Interval score over the release's": f"{ratio:.2f}",
    }


def _lean(own: pd.DataFrame) -> float:
    return float((own["lean"] / own["stderr"]).mean())


def _covers(own: pd.DataFrame) -> float:
    return float((own["error"].abs() <= Z * own["stderr"]).mean())


def average_row(new: pd.DataFrame, old: pd.DataFrame) -> dict[str, Any]:
    errors = [rms(own["error"] / old["stderr"]) for own in (new, old)]
    return {
        "Studies": len(new),
        "Bias, in standard errors": both(_lean, ".2f", new, old),
        "Coverage": both(_covers, ".1%", new, old),
        "RMSE over the release's": f"{errors[0] / errors[1]:.2f}",
        "Standard error over the release's": f"{geometric(new['stderr'] / old['stderr']):.2f}",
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
        rows = [{"": k} | row(everything.loc[own], old.loc[own]) for k, own in groups.items()]
        records.publish(name if publishes else "unreported", rows, note)

    new = everything.dropna(subset="best_peer")
    varies, confounded = everything["varies"].astype(bool), everything[everything["pull"] > 0]
    flat, varying = everything[~varies], new[varies[new.index]]
    worst = f"Our worst RMSE is {(new['rmse'] / new['best_peer']).max():.2f} of the best peer's. "
    table("lottery", accuracy_row, breakdown(new), worst + against_bcf(varying))
    note = (
        f"The worst study covers {varying['coverage'].min():.0%} of its rows. Where the effect is "
        f"constant, the test of a varying effect rejects {(flat['pvalue'] < 0.05).sum()} of "
        f"{len(flat)} at the 5% level. {int(everything['warned'].sum())} of all "
        f"{len(everything)} studies got a warning."
    )
    table("lottery-coverage", coverage_row, breakdown(varying), note)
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
    if publishes:
        draw(new)
