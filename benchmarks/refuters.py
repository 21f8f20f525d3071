"""Size and power of the CATE refuters at n = 500, and the effect of a bootstrap's repeated rows."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from dowhy import CausalModel
from econml.metalearners import TLearner
from sklearn.tree import DecisionTreeRegressor

from benchmarks import problems, records
from dowhy_integration import CatePlaceboRefuter
from econml_krrcate import KRRCate

NAMES = [f"x{j}" for j in range(6)]


class CurtailedPlacebo(CatePlaceboRefuter):
    """The same verdict, sooner: after two larger spreads in 39, p cannot reach 0.05."""

    def _simulate(self, once: Any, show_progress_bar: bool) -> np.ndarray:
        spreads = np.zeros(self._num_simulations)
        for k, rng in enumerate(np.random.default_rng(self._seed).spawn(len(spreads))):
            spreads[k] = once(rng)
            if (spreads >= self._effects.std()).sum() == 2:
                break
        return spreads


def study(family: str, draw: int, unstable: bool = False) -> tuple[CausalModel, Any, Any]:
    sample = problems.draw(family, 500, draw)
    data = pd.DataFrame(sample.X, columns=NAMES).assign(t=sample.T, y=sample.Y)
    graph = nx.DiGraph([("t", "y"), *((name, target) for name in NAMES for target in "ty")])
    model = CausalModel(data, "t", "y", graph=graph)
    estimand, options = model.identify_effect(), {"method_name": "backdoor.krrcate"}
    if unstable:
        options = {
            "method_name": f"backdoor.econml.metalearners.{TLearner.__name__}",
            "method_params": {
                "init_params": {"models": DecisionTreeRegressor(max_features=1)},
                "fit_params": {},
            },
        }
    return model, estimand, model.estimate_effect(estimand, **options)


def measure(refuter: str, problem: str, unstable: bool, draw: int) -> dict[str, Any]:
    model, estimand, estimate = study(problem, draw, unstable)
    if refuter == "cate_placebo_refuter":
        result = CurtailedPlacebo(
            model._data, estimand, estimate, num_simulations=39, random_state=draw
        ).refute_estimate()
    else:
        result = model.refute_estimate(
            estimand, estimate, refuter, num_simulations=5, random_state=draw
        )
    return {"passed": result.refutation_result["passed"]}


def measure_resample(draw: int) -> dict[str, Any]:
    """Resample and jitter as DoWhy does, and compare with a fit on the distinct rows."""
    train, test, rng = (
        problems.draw("nwB", 500, draw),
        problems.draw("nwB", 1000, 10**6),
        np.random.default_rng(draw),
    )
    rows = rng.integers(500, size=500)
    X, first = (
        train.X[rows] + 0.1 * rng.standard_normal((500, 6)),
        np.unique(rows, return_index=True)[1],
    )
    results = {}
    for name, own in (("resample", slice(None)), ("distinct", first)):
        est = KRRCate().fit(train.Y[rows][own], train.T[rows][own], X=X[own], inference=None)
        results[name] = np.sqrt(np.mean((est.effect(test.X) - test.effect) ** 2))
    return results


def main() -> None:
    options = records.make_parser(__doc__, draws=20).parse_args()
    settings = [
        (f"cate_{name}_refuter", "nwB", unstable)
        for name in ("subset", "random_cause")
        for unstable in (False, True)
    ]
    settings += [("cate_placebo_refuter", "nwB", False), ("cate_placebo_refuter", "nwC", False)]
    resampled = records.collect(
        "resample", measure_resample, [{"draw": k} for k in range(options.draws)], options.jobs
    )
    cases = [
        {"refuter": refuter, "problem": problem, "unstable": unstable, "draw": k}
        for k in range(3 * options.draws)
        for refuter, problem, unstable in settings
        if k < options.draws or problem == "nwC"
    ]
    results = records.collect("refuters", measure, cases, options.jobs)
    rows = [
        {
            "Refuter": f"`{refuter}`",
            "Effect": "varying (nwB)" if problem == "nwB" else "constant, confounded (nwC)",
        }
        | {
            "Learner": "unpruned trees" if unstable else "ours",
            "Passed": f"{own['passed'].sum()} of {len(own)}",
        }
        for (refuter, problem, unstable), own in results.groupby(["refuter", "problem", "unstable"])
    ]
    ratio = resampled["resample"].mean() / resampled["distinct"].mean()
    note = (
        f"On {len(resampled)} jittered resamples of nwB, RMSE was {ratio:.2f} times that on their "
        "distinct rows."
    )
    records.publish("refuters", rows, note)


if __name__ == "__main__":
    main()
