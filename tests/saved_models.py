"""Learners that hold every kind of saved record, and what each must answer.

``python -m tests.saved_models`` writes the current format's fixture. Run it once for a format, with
the dependencies at their lower bounds.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from econml_krrcate import KRRCate
from econml_krrcate._model.saving import FORMAT
from tests.doses import dose_to_save
from tests.offers import late_to_save
from tests.panels import panel_to_save
from tests.survival import survival_to_save

GRADES = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
ROWS = pd.DataFrame(
    {
        "x": [-1.0, 0.2, 1.5],
        "w": [0.5, 0.0, -2.0],
        "site": ["s3", "s40", "s59"],
        "grade": pd.Series(["low", "high", "mid"], dtype=GRADES),
    }
)


def with_an_index_and_slopes_by_level():
    rng, n = np.random.default_rng(0), 10_000
    data, site = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "w"]), np.arange(n) % 60
    t = rng.binomial(1, expit(np.sin(site) * data.w))
    y = 2 * t * np.abs(data.x + 0.6 * data.w) + rng.normal(size=n)
    return KRRCate(rank=15).fit(y, t, X=data, W=pd.DataFrame({"site": [f"s{k}" for k in site]}))


def with_a_share_of_the_baseline():
    rng, n = np.random.default_rng(0), 400
    data, t = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "w"]), np.arange(n) % 5 == 0
    y = 2 * np.sin(2 * data.x) * ~t + data.w + rng.normal(size=n)
    return KRRCate(rank=15).fit(y, t, X=data[["x"]], W=data[["w"]])


def amounts():
    rng, n = np.random.default_rng(0), 5000
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "w"])
    site = rng.integers(60, size=n)
    data["site"] = [f"s{k}" for k in site]
    data["grade"] = pd.Categorical.from_codes(rng.integers(3, size=n), dtype=GRADES)
    chance = expit(np.cos(2 * data.w) + 0.5 * np.sin(site))
    t = rng.binomial(1, chance)
    mean = np.exp(0.6 * data.x + 0.2 * data.w) * (1 + t * (data.x > 0))
    y, columns = mean * rng.gamma(4, 0.25, n), {"X": data[["x", "site", "grade"]], "W": data[["w"]]}
    return y, t, columns, chance


def make():
    y, t, columns, chance = amounts()
    few = {name: table[:400] for name, table in columns.items()}
    return [
        KRRCate(rank=15).fit(y, t, **columns),
        KRRCate(rank=15, discrete_outcome=True, positive_class=False).fit(
            y[:400] > 1, t[:400], **few, propensity=chance[:400]
        ),
        with_an_index_and_slopes_by_level(),
        with_a_share_of_the_baseline(),
    ]


def answers(est):
    found = {
        "intervals": est.effect_interval(ROWS),
        "outcomes": est.predict_outcomes(ROWS, ROWS),
        "mean": est.ate_interval(ROWS),
        "figures": [est.att_, est.att_stderr_, est.heterogeneity_pvalue_, est.robustness_value()],
        "weights": est.selection_["weight"],
        "balance": est.overlap_.balance[:4],
    }
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def other_answers(late, dose):
    """``late`` and ``dose`` are each a learner and rows to predict at."""
    found = {
        "late intervals": late[0].effect_interval(late[1]),
        "late": [late[0].late_, *late[0].late_interval()],
        "dose intervals": dose[0].effect_interval(dose[1], T0=17, T1=23),
        "dose curve": dose[0].dose_response([17, 20, 23])[["point_estimate", "stderr"]],
        "slope": [dose[0].slope_, dose[0].slope_stderr_, dose[0].linearity_pvalue_],
    }
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def timed_answers(survival, panel):
    """``survival`` and ``panel`` are each a learner and rows to predict at."""
    figures = ["point_estimate", "stderr"]
    found = {
        "survival intervals": survival[0].effect_interval(survival[1]),
        "survival": [survival[0].ate_, survival[0].ate_stderr_],
        "curves": survival[0].curves([0.3, 0.8])[figures],
        "panel intervals": panel[0].effect_interval(panel[1]),
        "panel": [panel[0].att_, panel[0].att_stderr_, panel[0].pretrend_pvalue_],
        "event study": panel[0].event_study()[figures],
    }
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def write(name, saved, expected):
    path = Path(__file__).parent / "fixtures" / f"format_{FORMAT}{name}"
    path.with_suffix(".pickle").write_bytes(pickle.dumps(saved))
    path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write("", models := make(), list(map(answers, models)))
    write("_others", others := (late_to_save(), dose_to_save()), other_answers(*others))
    write("_timed", timed := (survival_to_save(), panel_to_save()), timed_answers(*timed))
