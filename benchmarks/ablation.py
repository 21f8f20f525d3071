"""What each part of the default buys: on the lottery's development seeds, and on named problems."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import problems, random_studies, records, worlds
from benchmarks.lottery_scores import MISS_WEIGHT
from benchmarks.parts import PARTS, Part
from benchmarks.runs import Z, geometric, rms
from econml_krrcate import KRRCate
from econml_krrcate._default import plan
from econml_krrcate._default.treatment import assignment

FIRST_SEED, ROWS = 5000, (300, 8000)
TEST_ROWS = 300
WHOLE = "nothing"
# Problems of kinds that the lottery seldom draws: their draws, and the parts that are for them.
NEEDS = {
    "nwD-3000": (6, ["indices"]),
    "segment-15000": (6, ["regions"]),
    "uplift-200000": (1, ["effects added after a link", "the baseline's terms as guesses"]),
    "revenue-6500": (8, ["stage two's row weights"]),
    "threshold-3000": (8, ["the places of steps"]),
    "weak-2000": (3, ["the baseline's slopes"]),
    "acic": (10, ["the search's later sweeps"]),
    "psid": (10, ["the share of the baseline"]),
}


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute once a study: these steps are the same in most variants, and take half the time."""
    results = []

    def recall(*arguments: Any) -> Any:
        if not results:
            results.append(function(*arguments))
        return deepcopy(results[0])

    return recall


def _scores(est: KRRCate, X: Any, truth: np.ndarray, with_errors: bool) -> dict[str, Any]:
    errors = np.abs(est.effect(X) - truth)
    if not with_errors:
        return {"rmse": rms(errors)}
    reach = Z * est.effect_inference(X).stderr
    return {
        "rmse": rms(errors),
        "covered": np.mean(errors < reach),
        "score": np.mean(2 * reach + MISS_WEIGHT * (errors - reach).clip(0)),
        "ate": est.ate_,
        "stderr": est.ate_stderr_,
    }


def without_each(names: Iterable[str], data: Any, X: Any, truth: np.ndarray) -> dict[str, Any]:
    """Scores at the rows X, of the whole default and of it without each part."""
    search, score, results = remembered(plan.find_terms), remembered(assignment._learned), {}
    for name, part in (
        {WHOLE: Part(ExitStack, False, True)} | {k: PARTS[k] for k in names}
    ).items():
        with (
            ExitStack() if part.searches else patch.object(plan, "find_terms", search),
            patch.object(assignment, "_learned", score),
            part.remove(),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            inference = "auto" if part.changes_errors else None
            est = KRRCate(n_jobs=1).fit(data.Y, data.T, X=data.X, inference=inference)
            scores = _scores(est, X, truth, part.changes_errors)
        results |= {f"{name}: {key}": value for key, value in scores.items()}
    return results


def measure(seed: int) -> dict[str, Any]:
    study = random_studies.study(seed, rows=ROWS)
    found = without_each(PARTS, study, study.X_new[:TEST_ROWS], study.effect[:TEST_ROWS])
    return found | {
        "confounded": study.traits["pull"] > 0,
        "oracle": study.oracle,
        "ate": study.ate,
    }


def measure_need(problem: str, draw: int, folder: Path | None) -> dict[str, Any]:
    is_public = problem in problems.PUBLIC
    data = problems.load(problem, draw, folder) if is_public else worlds.draw(problem, draw)
    return without_each(NEEDS[problem][1], data, data.X_test, data.effect_test)


def _curve_row(found: pd.DataFrame, name: str) -> dict[str, str]:
    ratio = found[f"{name}: rmse"] / found[f"{WHOLE}: rmse"]
    return {
        "Without": name,
        "RMSE": f"{geometric(ratio):.3f} ({np.log(ratio).sem():.3f})",
        "At best": f"{ratio.min():.2f}",
        "At worst": f"{ratio.max():.2f}",
    }


def _errors_row(found: pd.DataFrame, name: str) -> dict[str, str]:
    ate, stderr, covered = (found[f"{name}: {key}"] for key in ("ate", "stderr", "covered"))
    lean, errors = (ate - found["oracle"]) / stderr, ate - found["ate"]
    unit = found[f"{WHOLE}: stderr"]
    whole = rms((found[f"{WHOLE}: ate"] - found["ate"]) / unit)
    return {
        "Without": name,
        "Rows covered": f"{covered.mean():.1%}",
        "Studies under 80%": f"{(covered < 0.8).sum()}",
        "Interval score": f"{geometric(found[f'{name}: score'] / found[f'{WHOLE}: score']):.3f}",
        "Bias of `ate_`": f"{lean[found['confounded']].mean():.2f}",
        "Its RMSE": f"{rms(errors / unit) / whole:.3f}",
        "Its RMSE in standard errors": f"{rms(errors / stderr):.2f}",
    }


def lottery_tables(draws: int, jobs: int) -> None:
    cases = [{"seed": FIRST_SEED + k} for k in range(draws)]
    found = records.collect("ablation", measure, cases, jobs)
    rows = [_curve_row(found, name) for name in PARTS]
    note = f"{len(found)} studies of {ROWS[0]} to {ROWS[1]:,} rows."
    records.show(rows, note)
    names = [WHOLE, *(name for name, part in PARTS.items() if part.changes_errors)]
    records.show([_errors_row(found, name) for name in names])


def _need_row(found: pd.DataFrame, problem: str, name: str) -> dict[str, Any]:
    own = found[found["problem"] == problem]

    def ratio(key: str) -> str:
        return f"{own[f'{name}: {key}'].mean() / own[f'{WHOLE}: {key}'].mean():.2f}"

    row = {"Without": name, "Problem": f"`{problem}`", "Draws": len(own), "RMSE": ratio("rmse")}
    return row | {"Interval score": ratio("score") if PARTS[name].changes_errors else ""}


def needs_table(folder: Path | None, jobs: int) -> None:
    needs = {k: own for k, own in NEEDS.items() if folder or k not in problems.PUBLIC}
    cases = [{"problem": own, "draw": k} for own, (draws, _) in needs.items() for k in range(draws)]
    found = records.collect("ablation-needs", partial(measure_need, folder=folder), cases, jobs)
    rows = [_need_row(found, own, name) for own, (_, names) in needs.items() for name in names]
    records.show(rows)


def main() -> None:
    options = records.make_parser(__doc__, draws=60).parse_args()
    lottery_tables(options.draws, options.jobs)
    needs_table(options.data, options.jobs)


if __name__ == "__main__":
    main()
