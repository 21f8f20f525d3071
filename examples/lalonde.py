"""Estimate the effect of job training on earnings, with survey respondents as the controls."""

from pathlib import Path

import networkx as nx
from dowhy import CausalModel

from econml_krrcate.datasets import load_lalonde

data = load_lalonde().rename(columns={"treat": "training", "re78": "earnings"})
confounders = [name for name in data.columns if name not in ("training", "earnings")]
graph = nx.DiGraph([("training", "earnings")])
graph.add_edges_from((name, target) for name in confounders for target in ("training", "earnings"))

model = CausalModel(data, treatment="training", outcome="earnings", graph=graph)
estimand = model.identify_effect()
estimate = model.estimate_effect(estimand, method_name="backdoor.krrcate", target_units="att")
low, high = estimate.get_confidence_intervals()

treated, controls = (data.loc[data["training"] == arm, "earnings"] for arm in (1, 0))
experiment = load_lalonde(controls="nsw").groupby("treat")["re78"].mean()
print(
    f"1978 earnings of {len(treated)} trainees against {len(controls):,} CPS controls, in dollars"
)
print(f"  raw gap:               {treated.mean() - controls.mean():7,.0f}")
print(f"  effect on the treated: {estimate.value:7,.0f}   95% interval {low:,.0f} to {high:,.0f}")
print(f"  the experiment found:  {experiment[1] - experiment[0]:7,.0f}\n")

placebo = model.refute_estimate(
    estimand,
    estimate,
    method_name="placebo_treatment_refuter",
    placebo_type="permute",
    num_simulations=5,
    random_state=0,
)
print(placebo)

Path("build").mkdir(exist_ok=True)
report = estimate.estimator.analyze().report(title="Job training and earnings in 1978")
print("The report is at", report.save("build/lalonde.html"))
