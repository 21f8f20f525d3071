"""Every kind of study in the forms that users bring: W, units, clusters, weights, known chances.

It compares the checkout with a git revision, seed by seed. Develop on ``--start`` below 100,000,
which only prints the table. Those from 100,000 up are the ones that the docs report.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import econml_krrcate
from benchmarks import records
from benchmarks.field_studies import FieldStudy, field_study

REPORTED, RELEASE = 100_000, "be40b30"
SIZES = 100, 6000
FEW_UNITS = 50
SKEWED = "price", "amount"
LOW_UPTAKE = 0.2  # the share of the new rows whose uptake counts as low

Scores = dict[str, Any]


def _covered(interval: Any, truth: Any) -> np.ndarray:
    low, high = map(np.ravel, interval)
    return (low <= truth) & (truth <= high)


def _of_arms(est: Any, study: FieldStudy) -> Scores:
    error = est.ate_ - study.average
    return {
        "error": error,
        "covered": abs(error) < 1.96 * est.ate_stderr_,
        "stderr": est.ate_stderr_,
    }


def _of_dose(est: Any, study: FieldStudy) -> Scores:
    """The average is the effect of a move. The error is the slope's, as least squares' is."""
    low, high = study.traits["doses"]
    move = est.dose_response([high], baseline=low).iloc[0]
    interval = est.marginal_effect_interval(study.move["T0"], study.X_new)
    derivatives = _covered(interval, study.derivative).mean()
    return {
        "error": move["point_estimate"] - study.average,
        "covered": move["ci_lower"] <= study.average <= move["ci_upper"],
        "stderr": est.slope_stderr_,
        "derivatives": derivatives,
        "skewed_derivatives": derivatives if study.traits["dose"] in SKEWED else np.nan,
    }


def _of_offer(est: Any, study: FieldStudy) -> Scores:
    low = np.argsort(study.uptake, kind="stable")[: int(LOW_UPTAKE * len(study.effect))]
    return {
        "error": est.late_ - study.average,
        "covered": _covered(est.late_interval(), study.average)[0],
        "stderr": est.late_stderr_,
        "low_uptake": _covered(est.effect_interval(study.X_new), study.effect)[low].mean(),
    }


class Kind(NamedTuple):
    """``scores`` gives the average's "covered" and "stderr", and the shares named in ``more``."""

    estimator: str  # by name, since an older revision may lack it
    scores: Callable[[Any, FieldStudy], Scores]
    more: dict[str, str]


KINDS = {
    "arms": Kind("KRRCate", _of_arms, {}),
    "dose": Kind(
        "KRRDose",
        _of_dose,
        {
            "derivatives": "Derivatives covered, at the rows' own doses",
            "skewed_derivatives": "The same, for skewed doses",
        },
    ),
    "offer": Kind(
        "KRRLate", _of_offer, {"low_uptake": "Rows covered, in the lowest fifth of uptake"}
    ),
}


def least_squares_stderr(arguments: dict[str, Any]) -> float:
    """That of b in y = b t + X, W and the units' levels, with any offer z as t's instrument.

    For y, t and z less their regressions on those columns, and u = w z (y - b t) summed by cluster,
    it is |u| / |sum w z t|.
    """
    n = len(arguments["Y"])
    columns = pd.get_dummies(pd.concat([arguments["X"], arguments.get("W")], axis=1), dtype=float)
    root = np.sqrt(arguments.get("sample_weight", np.ones(n)))[:, None]
    known = root * np.column_stack([np.ones(n), columns])
    own = root * np.column_stack(
        [arguments["Y"], arguments["T"], arguments.get("Z", arguments["T"])]
    )
    y, t, z = (own - known @ np.linalg.lstsq(known, own, rcond=None)[0]).T
    u = np.bincount(arguments.get("groups", np.arange(n)), z * (y - t * (z @ y) / (z @ t)))
    return float(np.sqrt(u @ u) / abs(z @ t))


def _fit(kind: str, study: FieldStudy) -> Any:
    return getattr(econml_krrcate, KINDS[kind].estimator)(n_jobs=1).fit(**study.arguments)


@cache
def _compile_loops(kind: str) -> None:
    """Load the compiled loops before anything is timed."""
    study = field_study(0, kind, (SIZES[1], SIZES[1]))
    _fit(kind, study).effect_interval(study.X_new, **study.move)


def score(kind: str, seed: int) -> Scores:
    """The time is for the fit and the rows' intervals. Only the fit's warnings count."""
    study = field_study(seed, kind, SIZES)
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _compile_loops(kind)
        caught.clear()
        start = time.process_time()
        est = _fit(kind, study)
        ours = econml_krrcate.DataWarning, econml_krrcate.OverlapWarning
        warned = any(issubclass(own.category, ours) for own in caught)
        interval = est.effect_interval(study.X_new, **study.move)
        seconds = time.process_time() - start
        errors = np.ravel(est.effect(study.X_new, **study.move)) - study.effect
        found = {
            "rmse": np.sqrt(np.mean(errors**2)),
            "seconds": seconds,
            "coverage": _covered(interval, study.effect).mean(),
            "warned": warned,
            "least_squares": least_squares_stderr(study.arguments),
        }
        return study.traits | found | KINDS[kind].scores(est, study)


def measure(label: str, kind: str, start: int, count: int, jobs: int) -> pd.DataFrame:
    """Score the version that this process imports."""
    seeds = range(start, start + count)
    cases = [{"kind": kind, "seed": seed} for seed in seeds]
    return records.collect(f"field-{kind}-{label}", score, cases, jobs).set_index("seed").loc[seeds]


def summarise(kind: str, own: pd.DataFrame) -> dict[str, str]:
    def share(name: str) -> str:
        return f"{own[name].astype(float).mean():.1%}"

    error = own["stderr"] / own["least_squares"]
    few = (own["layout"] == "units") & own["groups"] & (own["units"] <= FEW_UNITS)
    return {
        "The average is covered": share("covered"),
        "Rows are covered": share("coverage"),
        "The average's standard error over least squares', median": f"{error.median():.2f}",
        f"The same, with up to {FEW_UNITS} units as `groups`": f"{error[few].median():.2f}",
        "Studies with a warning": share("warned"),
    } | {title: share(name) for name, title in KINDS[kind].more.items()}


def compare(kind: str, new: pd.DataFrame, old: pd.DataFrame) -> dict[str, str]:
    """The revision's own figures, after the geometric means of ours over its."""
    ratios = {"Our rows' RMSE over its": "rmse", "Our CPU time over its": "seconds"}
    return {
        title: f"{np.exp(np.log(new[name] / old[name]).mean()):.3f}"
        for title, name in ratios.items()
    } | summarise(kind, old)


def _as_rows(columns: dict[str, dict[str, str]]) -> list[dict[str, Any]]:
    return pd.DataFrame(columns).fillna("").reset_index(names="").to_dict("records")


def main() -> None:
    parser = records.make_parser(__doc__, draws=100)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    parser.add_argument("--start", type=int, default=REPORTED, help="the first seed")
    parser.add_argument("--against", default=RELEASE, help="a commit; by default release 0.3.0")
    options, ours, theirs = parser.parse_args(), {}, {}
    for kind in options.kinds:
        run = kind, options.start, options.draws, options.jobs
        old = records.measure_revision(options.against, "benchmarks.field", *run)
        new = measure("checkout", *run)
        ours[kind.capitalize()] = summarise(kind, new)
        theirs[kind.capitalize()] = compare(kind, new, old)
    records.show(_as_rows(theirs), f"Revision {options.against}.")
    rows = _as_rows(ours)
    last = options.start + options.draws - 1
    note = f"Seeds {options.start:,} to {last:,}."
    if options.start >= REPORTED and options.kinds == list(KINDS):
        records.publish("field", rows, note)
    else:
        records.show(rows, note)


if __name__ == "__main__":
    main()
