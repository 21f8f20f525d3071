"""What each part of the default buys, on the lottery's development seeds."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from copy import deepcopy
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import random_studies, records
from benchmarks.lottery_tables import geometric
from benchmarks.runs import Z, rms
from econml_krrcate import KRRCate
from econml_krrcate._default import plan, weights
from econml_krrcate._default.effect import library
from econml_krrcate._default.outcome import terms
from econml_krrcate._default.search.links import Link
from econml_krrcate._default.search.stepwise import Stepwise
from econml_krrcate._default.treatment import assignment
from econml_krrcate._default.treatment.balance import Balance
from econml_krrcate._inference import priors
from econml_krrcate.kernels._base import ZERO

FIRST_SEED, ROWS = 5000, (400, 8000)
TEST_ROWS = 300


def _without_structure(name: str) -> Any:
    structures = library.structures
    return patch.object(
        library, "structures", lambda *own: [s for s in structures(*own) if name not in s.name]
    )


def _nothing(*_: Any) -> None:
    return None


# Each part's removal; and whether it changes the search for the outcome's terms, or the errors.
PARTS: dict[str, tuple[Callable[[], Any], bool, bool]] = {
    "the link": (lambda: patch.object(terms, "choose_link", lambda *_: Link()), True, False),
    "the model of the noise": (lambda: patch.object(terms, "fit_precision", _nothing), True, False),
    "indices and regions": (
        lambda: patch.object(terms, "with_rivals", lambda s, *_: s),
        True,
        False,
    ),
    "the baseline's terms as guesses": (
        lambda: patch.object(Stepwise, "offer", _nothing),
        True,
        False,
    ),
    "the effect's terms": (lambda: _without_structure(library.TERMS), False, False),
    "the effect's slopes": (lambda: _without_structure(library.LINEAR), False, False),
    "the effect's smooth kernel": (lambda: _without_structure(library.SMOOTH), False, False),
    "the share of the baseline": (lambda: patch.object(library, "_SHARE", 1e9), False, False),
    "the anchor": (
        lambda: patch.object(library, "_ANCHOR_ODDS", np.array([-1e9, 0, -1e9])),
        False,
        False,
    ),
    "the selector's say": (lambda: patch.object(weights, "_EVIDENCE_SHARE", 1.0), False, False),
    "the rough kernel": (lambda: patch.object(Balance, "rough_parts", []), False, True),
    "all balancing": (
        lambda: patch.multiple(Balance, rough_parts=[], observational=False),
        False,
        True,
    ),
    "the remainder": (lambda: patch.object(priors, "remainder", lambda *_: ZERO), False, True),
    "the allowance for confounding": (
        lambda: patch.object(priors, "missed_confounding", lambda *_: 0.0),
        False,
        True,
    ),
}
WHOLE = "nothing"


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute once a study: these steps are the same in most variants, and take half the time."""
    results = []

    def recall(*arguments: Any) -> Any:
        if not results:
            results.append(function(*arguments))
        return deepcopy(results[0])

    return recall


def measure(seed: int) -> dict[str, Any]:
    study, results = random_studies.study(seed, rows=ROWS), {}
    X, truth, found = study.X_new[:TEST_ROWS], study.effect[:TEST_ROWS], remembered(plan.find_terms)
    score = remembered(assignment._learned)
    for name, (remove, searches, with_errors) in (
        {WHOLE: (ExitStack, False, True)} | PARTS
    ).items():
        search = ExitStack() if searches else patch.object(plan, "find_terms", found)
        with (
            remove(),
            search,
            patch.object(assignment, "_learned", score),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            est = KRRCate().fit(
                study.Y, study.T, X=study.X, inference="auto" if with_errors else None
            )
            results[f"{name}: rmse"] = rms(errors := est.effect(X) - truth)
            if with_errors:
                results[f"{name}: covered"] = np.mean(
                    np.abs(errors) < Z * est.effect_inference(X).stderr
                )
                results[f"{name}: lean"] = (est.ate_ - study.oracle) / est.ate_stderr_
    return results | {"confounded": study.traits["pull"] > 0}


def main() -> None:
    options = records.make_parser(__doc__, draws=24).parse_args()
    cases = [{"seed": FIRST_SEED + k} for k in range(options.draws)]
    found, rows = records.collect("ablation", measure, cases, options.jobs), []
    for name in (WHOLE, *PARTS):
        ratio = found[f"{name}: rmse"] / found[f"{WHOLE}: rmse"]
        row = {"Without": name, "RMSE": f"{geometric(ratio):.3f}", "At worst": f"{ratio.max():.2f}"}
        if f"{name}: lean" in found:
            row["Pointwise coverage"] = f"{found[f'{name}: covered'].mean():.1%}"
            row["Bias of `ate_`"] = f"{found[f'{name}: lean'][found['confounded']].mean():.2f}"
        rows.append(row)
    records.publish("ablation", rows, f"{len(found)} studies of {ROWS[0]} to {ROWS[1]:,} rows.")


if __name__ == "__main__":
    main()
