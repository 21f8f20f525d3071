"""KRRLate on offer studies, weak instruments, published designs and a real study.

python -m benchmarks.instruments [offers] [weak] [published] [college]
"""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import instrument_peers, published, random_studies, records
from benchmarks.instrument_peers import PEERS
from benchmarks.lottery_scores import compile_loops
from econml_krrcate import KRRCate, KRRLate

FIRST_SEED = 100_000
TIMED_EVERY = 4  # the comparison with KRRCate costs a further fit
WEAK_ROWS = 300
# The first stage's F in the population, and the share of --draws' threefold that each one gets.
STRENGTHS = {"Does nothing": (0, 1), "F near 3": (3, 1), "F over 100": (110, 1 / 3)}
PUBLISHED_DRAWS = 5
COLLEGE_COLUMNS = ["exper", "black", "south", "married", "smsa"]


def _fit(Y: Any, T: Any, **others: Any) -> tuple[KRRLate, dict[str, Any]]:
    """The fit; and its time, strength and warnings."""
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        est = KRRLate(n_jobs=1).fit(Y, T, **others)
        seconds = time.process_time() - start
        strength = (est.uptake_.ate_ / est.uptake_.ate_stderr_) ** 2
    said = " ".join(str(own.message) for own in caught)
    warned = {"weak": "instrument is weak" in said, "defied": "the other way" in said}
    return est, {"seconds": seconds, "F": strength} | warned


def _late(est: KRRLate, truth: float) -> dict[str, Any]:
    low, high = est.late_interval()
    z = (est.late_ - truth) / est.late_stderr_
    return {"holds": bool(low <= truth <= high), "endless": bool(np.isinf(high)), "z": z}


def score_offer(seed: int) -> dict[str, Any]:
    compile_loops()
    study, plain = random_studies.offer_study(seed), np.nan
    est, scores = _fit(study.Y, study.T, Z=study.Z, X=study.X)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if seed % TIMED_EVERY == 0:
            start = time.process_time()
            KRRCate(n_jobs=1).fit(study.Y, study.Z, X=study.X)
            plain = time.process_time() - start
        (low, high), effect = est.effect_interval(study.X_new), est.effect(study.X_new)
        scores |= _late(est, study.late)
    return scores | {
        "n": len(study.Y),
        "rmse": np.sqrt(np.mean((effect - study.effect) ** 2)),
        "coverage": np.mean((low <= study.effect) & (study.effect <= high)),
        "width": np.mean(high - low),
        "varies": bool(study.effect.std() > 1e-9),
        "pvalue": est.heterogeneity_pvalue_,
        "plain_seconds": plain,
    }


def score_weak(strength: int, draw: int) -> dict[str, Any]:
    """The effect is 1. What decides who is treated also makes most of the outcome's noise.

    Every other draw is fitted without its column.
    """
    rng, n = np.random.default_rng([draw, strength]), WEAK_ROWS
    x, unseen, Z = rng.normal(size=(n, 1)), rng.random(n), rng.integers(2, size=n)
    uptake = np.sqrt(strength * 4 * 0.25 * 0.75 / n)
    T = (unseen < 0.25 + 0.1 * np.tanh(x[:, 0]) + uptake * Z).astype(int)
    Y, X = np.sin(x[:, 0]) + T + 4 * unseen + rng.normal(0, 0.5, n), x if draw % 2 else None
    est, scores = _fit(Y, T, Z=Z, X=X)
    low, high = est.effect_interval(X)
    return scores | _late(est, 1.0) | {"coverage": np.mean((low <= 1) & (1 <= high))}


def score_published(draw: int) -> dict[str, Any]:
    X, Z, T, Y, new, truth = published.athey_iv(draw)
    return {"mse": np.mean((_fit(Y, T, Z=Z, X=X)[0].effect(new) - truth) ** 2)}


def _geometric(ratios: Any) -> float:
    return float(np.exp(np.nanmean(np.log(ratios))))


def offers(first: int, draws: int, jobs: int) -> None:
    seeds = list(range(first, first + draws))
    cases = [{"seed": seed} for seed in seeds]
    ours, theirs = (
        records.collect(name, score, cases, jobs).set_index("seed").loc[seeds]
        for name, score in (
            ("instrument_offers", score_offer),
            ("instrument_peers", instrument_peers.score_peers),
        )
    )
    best, rows = theirs[list(PEERS)].min(axis=1), []
    for name in ("KRRLate", *PEERS):
        own = ours if name == "KRRLate" else theirs.filter(like=name)
        own = own.rename(columns=lambda key, name=name: key.removeprefix(name).strip() or "rmse")
        rows.append(
            {
                "Learner": name,
                "RMSE over the best peer's": f"{_geometric(own['rmse'] / best):.2f}",
                "Pointwise coverage": f"{own['coverage'].mean():.1%}",
                "Where the effect varies": f"{own['coverage'][ours['varies']].mean():.1%}",
                "Median width": f"{own['width'].median():.2f}",
                "Median CPU seconds": f"{own['seconds'].median():.1f}",
            }
        )
    records.publish("instrument-offers", rows)
    flat, strong = ours[~ours["varies"]], ours[ours["F"] > 100]
    times = (ours["seconds"] / ours["plain_seconds"]).dropna()
    figures = {
        "Studies lost to a peer": f"{(ours['rmse'] > best).sum()} of {len(ours)}",
        "Studies with pointwise coverage under 80%": f"{(ours['coverage'] < 0.8).sum()}",
        "`late_interval` holds the LATE": f"{ours['holds'].mean():.0%}",
        "RMSE of `late_`, in standard errors": f"{(ours['z'] ** 2).mean() ** 0.5:.2f}",
        "Constant effects rejected at 5%": f"{(flat['pvalue'] < 0.05).sum()} of {len(flat)}",
        "Warnings of weakness where F is over 100": f"{strong['weak'].sum()} of {len(strong)}",
        "Warnings of rows moved the other way, all false": f"{ours['defied'].sum()}",
        f"CPU time over one `KRRCate` fit's, in {len(times)} studies": f"{_geometric(times):.2f}",
        "The largest of those": f"{times.max():.2f}",
    }
    records.publish("instrument-figures", [{"KRRLate": k, "Result": v} for k, v in figures.items()])


def weak(first: int, draws: int, jobs: int) -> None:
    rows = []
    for name, (strength, share) in STRENGTHS.items():
        seeds = range(first, first + round(3 * draws * share))
        cases = [{"strength": strength, "draw": seed} for seed in seeds]
        own = records.collect("instrument_weak", score_weak, cases, jobs)
        own = own[(own["strength"] == strength) & own["draw"].isin(seeds)]
        shares = {
            "`late_interval` covers": own["holds"],
            "It has no ends": own["endless"],
            "A normal interval would cover": own["z"].abs() < 1.96,
            "Pointwise coverage": own["coverage"],
            "Warned": own["weak"],
        }
        described = {"Instrument": name, "Draws": len(own), "Median F": f"{own['F'].median():.1f}"}
        rows.append(described | {key: f"{values.mean():.1%}" for key, values in shares.items()})
    records.publish("instrument-weak", rows)


def designs(first: int, draws: int, jobs: int) -> None:
    count = len(published.ATHEY_IV)
    seeds = range(first, first + count * min(draws, PUBLISHED_DRAWS))
    found = records.collect(
        "instrument_published", score_published, [{"draw": k} for k in seeds], jobs
    )
    found = found[found["draw"].isin(seeds)]
    errors = found.groupby(found["draw"] % count)["mse"].mean()
    ratios = errors / [design[-1] for design in published.ATHEY_IV]
    rows = [
        {
            "Effect": f"{'Additive' if additive else 'One index'}, in {k} of {p} columns",
            "Best published MSE": f"{best:.2f}",
            "KRRLate": f"{error:.3f}",
            "Ratio": f"{ratio:.2f}",
        }
        for (additive, k, p, best), error, ratio in zip(
            published.ATHEY_IV, errors, ratios, strict=True
        )
    ]
    rows.append({"Effect": "Geometric mean", "Ratio": f"{_geometric(ratios):.2f}"})
    records.publish("instrument-published", rows)


def _two_stage_least_squares(data: pd.DataFrame) -> tuple[float, float]:
    """The slope of educ, and its robust standard error."""
    controls = np.column_stack([np.ones(len(data)), data[COLLEGE_COLUMNS]])
    columns = data[["lwage", "educ", "nearc4"]].to_numpy()
    y, t, z = (columns - controls @ np.linalg.lstsq(controls, columns)[0]).T
    slope = z @ y / (z @ t)
    return slope, np.linalg.norm(z * (y - slope * t)) / abs(z @ t)


def college(*_: int) -> None:
    from causaldata import close_college

    data = close_college.load_pandas().data.dropna().astype(float)
    slope, stderr = _two_stage_least_squares(data)
    rows = [
        {
            "Method": "Two-stage least squares",
            "Effect": f"{slope:.3f}",
            "Standard error": f"{stderr:.3f}",
            "`late_interval`": "",
            "First-stage F": "",
        }
    ]
    for role in "XW":
        given = {"Z": data["nearc4"], role: data[COLLEGE_COLUMNS]}
        est, scores = _fit(data["lwage"], data["educ"], **given)
        rows.append(
            {
                "Method": f"KRRLate, with the columns in {role}",
                "Effect": f"{est.late_:.3f}",
                "Standard error": f"{est.late_stderr_:.3f}",
                "`late_interval`": "{:.3f} to {:.3f}".format(*est.late_interval()),
                "First-stage F": f"{scores['F']:.1f}",
            }
        )
    records.publish("instrument-college", rows)


PARTS = {"offers": offers, "weak": weak, "published": designs, "college": college}

if __name__ == "__main__":
    parser = records.make_parser(__doc__, draws=100)
    parser.add_argument("parts", nargs="*", help=f"some of {list(PARTS)}; by default all")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    options = parser.parse_args()
    for part in options.parts or PARTS:
        PARTS[part](options.first, options.draws, options.jobs)
