"""What each part of the default buys: RMSE without it, over RMSE with it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from econml_krrcate._default.score import Assignment

from benchmarks import problems, records
from econml_krrcate import KRRCate
from econml_krrcate._default import learning, outcome, plan, reliability, scouting
from econml_krrcate._model import procedure as fit
from econml_krrcate.kernels import Linear, Matern

PROBLEMS = [p for p in problems.DEVELOPMENT if p not in ("uni-500", "wide-1000")]
STRUCTURES = (
    "linear",
    "smooth",
    "learned weights",
    "columns",
    "projection",
    "additive steps",
)


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute once a draw: these steps are the same in most variants, and take most of the time."""
    results = []

    def recall(*arguments: Any) -> Any:
        if not results:
            results.append(function(*arguments))
        return results[0]

    return recall


def measure(problem: str, draw: int, folder: Path | None) -> dict[str, Any]:
    task, make_plan = problems.load(problem, draw, folder), plan.make_plan
    library = remembered(plan.build_library)
    learned = patch.object(plan, "model_outcome", remembered(plan.model_outcome))

    def rmse(*patches: Any, **params: Any) -> float:
        with ExitStack() as stack:
            for change in patches:
                stack.enter_context(change)
            est = KRRCate(**params).fit(task.Y, task.T, X=task.X, inference=None)
        return np.sqrt(np.mean((est.effect(task.X_test) - task.effect_test) ** 2))

    def without(name: str, *arguments: Any) -> list[Any]:
        return [
            structure for structure in library(*arguments) if not structure.name.startswith(name)
        ]

    def unweighted(*arguments: Any) -> plan.Plan:
        made = make_plan(*arguments)
        return replace(made, candidates=[replace(c, log_prior=None) for c in made.candidates])

    def randomized(study: Any, *_: Any) -> Assignment:
        return Assignment(None, np.zeros(len(study.warp.columns), bool))

    with learned, patch.object(plan, "build_library", library):
        results = {"default": rmse()}
        for name in STRUCTURES:
            results[f"the candidate `{name}`"] = rmse(
                patch.object(plan, "build_library", partial(without, name))
            )
        results["the evidence prior"] = rmse(patch.object(fit, "make_plan", unweighted))
        results['the refit (`selection="rotate"`)'] = rmse(selection="rotate")
        results["weights against extrapolation"] = rmse(
            patch.object(reliability, "SHARED_ERROR", 0)
        )
    results["the score and balance"] = rmse(patch.object(scouting, "learn_assignment", randomized))
    results["the model of the noise"] = rmse(
        patch.object(outcome, "fit_precision", lambda *_: None)
    )
    results["learned directions"] = rmse(
        patch.object(learning._Posterior, "try_directions", lambda self, point: point)
    )
    results["all learning (Matern, linear)"] = rmse(
        nuisance_kernel=Matern(1.5), contrast_kernels=[Linear(), Matern()], rank=200
    )
    return results


def main() -> None:
    options = records.make_parser(__doc__, draws=10).parse_args()
    names = PROBLEMS + ["ihdp"] * bool(options.data)
    cases = [{"problem": name, "draw": k} for k in range(options.draws) for name in names]
    results = records.collect(
        "ablation", partial(measure, folder=options.data), cases, options.jobs
    )
    means = results.drop(columns="draw").groupby("problem").mean()
    rows = [
        {"Without": part, "Geometric mean": f"{np.exp(np.log(ratio).mean()):.3f}"}
        | {
            "Most missed on": f"{ratio.idxmax()} ({ratio.max():.2f})",
            "Least": f"{ratio.idxmin()} ({ratio.min():.2f})",
        }
        for part, ratio in means.drop(columns="default").div(means["default"], axis=0).items()
    ]
    records.publish(
        "ablation", rows, f"{len(means)} problems, {results['draw'].nunique()} draws each."
    )


if __name__ == "__main__":
    main()
