"""All that a user could pickle besides a learner, and what each object must answer.

``python tests/released_pickles.py`` writes a release's fixtures. Run it with the dependencies at
their lower bounds, since pandas reads only its older pickles.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from dowhy import CausalModel
from econml.inference import BootstrapInference

from econml_krrcate import KRRCate, KRRDose, __version__, kernels
from econml_krrcate.datasets import make_univariate

ROWS = pd.DataFrame({"x": [-1.0, 0.2, 1.0], "w": [0.5, 0.0, -0.5]})


def others(rng, fixed):
    """From release 0.3.0 on: DoWhy's estimates for a dose and for an instrument."""
    data = pd.DataFrame(rng.standard_normal((150, 3)), columns=["x", "w", "t"])
    data["y"] = data.w + data.t * (1 + data.x) + 0.3 * rng.standard_normal(150)
    model = CausalModel(data, "t", "y", common_causes=["x", "w"])
    dose = model.estimate_effect(model.identify_effect(), "backdoor.krrcate")
    wrapper = KRRDose(rank=8).dowhy.fit(data.y, data.t, X=data[["x"]])
    data["z"] = rng.binomial(1, 0.5, 150)
    data = data.assign(t=data.t + 3 * data.z, y=data.y + 3 * data.z)
    model = CausalModel(data, "t", "y", common_causes=["x", "w"], instruments=["z"])
    options = {"treatment_value": 2, "method_params": {"init_params": fixed}}
    offer = model.estimate_effect(model.identify_effect(), "iv.krrcate", **options)
    results = wrapper.effect_inference(ROWS)
    return {"dose": dose, "offer": offer, "dose wrapper": wrapper, "results": results}


def other_answers(saved):
    found = {"dose wrapper": saved["dose wrapper"].effect(ROWS), "results": saved["results"].stderr}
    for name in ("dose", "offer"):
        own = saved[name]
        found[name] = [
            *own.get_confidence_intervals(0.8),
            own.test_stat_significance()["p_value"],
            own.estimator.estimate_effect().value,
            *np.ravel(own.estimator.effect_interval(ROWS)),
        ]
    return found


def make():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((90, 2)), columns=["x", "w"])
    t = rng.binomial(1, 0.5, 90)
    data["y"] = data.w + t * (1 + data.x) + 0.3 * rng.standard_normal(90)
    data["t"] = pd.Categorical(np.where(t, "drug", "placebo"))
    fixed = {"nuisance_kernel": kernels.Matern(), "nuisance_penalty": 1e-3, "rank": 12}
    fixed |= {"contrast_kernels": kernels.RBF(), "penalties": 1e-3}
    model = CausalModel(data, "t", "y", common_causes=["x", "w"])
    estimand = model.identify_effect()
    estimate = model.estimate_effect(
        estimand,
        "backdoor.krrcate",
        control_value="placebo",
        treatment_value="drug",
        effect_modifiers=["x"],
        confidence_intervals=True,
        method_params={"init_params": fixed, "fit_params": {"sample_weight": 1 + (data.w > 0)}},
    )
    refuters = ["cate_placebo_refuter", "cate_subset_refuter", "data_subset_refuter"]
    bootstrapped = KRRCate(**fixed).fit(data.y, t, X=data[["x"]], inference=BootstrapInference(5))
    return others(rng, fixed) | {
        "model": model,
        "estimate": estimate,
        "refutations": [
            model.refute_estimate(estimand, estimate, name, num_simulations=2) for name in refuters
        ],
        "wrapper": KRRCate(**fixed).dowhy.fit(data.y, t, X=data[["x"]], W=data[["w"]]),
        "overlap": bootstrapped.overlap_,
        "bootstrap": bootstrapped.effect_inference(ROWS),
        "sample": make_univariate(5),
        "kernels": [
            1 + 2 * kernels.RBF() * kernels.Linear(columns=["x"]),
            kernels.Sobolev(2) + kernels.NTK() + kernels.Polynomial() + kernels.Constant(3.0),
            kernels.Projected(kernels.Matern(1.5), [1.0, 2.0]),
        ],
    }


def answers(saved):
    estimate, wrapper, bootstrap = saved["estimate"], saved["wrapper"], saved["bootstrap"]
    again = estimate.estimator.estimate_effect(target_units="att")
    found = {
        "estimate": [estimate.value, *estimate.get_confidence_intervals(0.8)],
        "another target": [again.value, again.get_standard_error(), *again.cate_estimates[:3]],
        "intervals": estimate.estimator.effect_interval(ROWS),
        "conditional": estimate.estimate_conditional_effects("x", 2),
        "do": estimate.estimator.do("drug"),
        "refutations": [own.new_effect for own in saved["refutations"]],
        "wrapper": [wrapper.ate_, wrapper.estimate_.value, *np.ravel(wrapper.effect(ROWS))],
        "overlap": saved["overlap"].balance,
        "bootstrap": [*bootstrap.stderr, bootstrap.population_summary().stderr_mean],
        "sample": saved["sample"].Y,
        "kernels": [kernel(ROWS) for kernel in saved["kernels"]],
    }
    found |= other_answers(saved) if "dose" in saved else {}
    return {name: np.ravel(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    folder, objects = Path(__file__).parent / "fixtures", make()
    (folder / f"objects_{__version__}.pickle").write_bytes(pickle.dumps(objects))
    (folder / f"objects_{__version__}.json").write_text(json.dumps(answers(objects)) + "\n")
