"""What every kind of study shares: its rules, its questions, and their plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from numpy.testing import assert_allclose
from scipy.special import expit

from econml_krrcate import KRRCate, KRRDose, KRRLate, paper_settings, plot
from econml_krrcate._estimator.effects import Estimator
from econml_krrcate.kernels import RBF, Matern
from tests.offers import arguments, fit_fixed, make_offers

POINT = "point_estimate"
SHARED = [
    f"{stem}{form}"
    for own in ("effect", "ate")
    for stem in (own, f"marginal_{own}", f"const_marginal_{own}")
    for form in ("", "_interval", "_inference")
]


def within(row, truth, errors=3):
    return np.all(np.abs(row[POINT] - truth) < errors * row["stderr"])


@pytest.fixture(scope="module")
def dose():
    """The slope is 2 + age, and the dose's spread follows age too."""
    rng, n = np.random.default_rng(0), 700
    X = pd.DataFrame({"age": rng.normal(size=n), "site": rng.choice(["east", "south"], n)})
    spread = 10 * np.exp(0.4 * np.tanh(X.age))
    t = 5 * X.age + spread * rng.normal(size=n)
    y = X.age + (2 + X.age) * t + 8 * rng.normal(size=n)
    return KRRDose().fit(y, t, X=X).analyze(y, t, X=X, folds=3), X, spread**2


@pytest.fixture(scope="module")
def offer():
    data = make_offers(1500)
    return KRRLate().fit(**arguments(data)).analyze(**arguments(data), folds=3), data, data.uptake


@pytest.fixture(params=["dose", "offer"])
def study(request):
    """An analysis, its columns, and what each row counts for. Its effect is 2 + age."""
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("learner", [KRRCate, KRRDose, KRRLate])
def test_each_of_econmls_methods_is_the_shared_one(learner):
    assert all(getattr(learner, name) is vars(Estimator)[name] for name in SHARED)


def test_a_group_is_the_ratio_of_its_scores(study):
    analysis, X, _ = study
    sums = analysis.scores.groupby(X.site).sum()
    assert_allclose(sums["top"] / sums["bottom"], analysis.average("site")[POINT], rtol=2e-3)


def test_the_projection_is_the_effects_line(study):
    table = study[0].projection("age")
    assert within(table, [2, 1]) and (table["stderr"] < 0.2).all()


def test_a_projection_on_a_flag_is_the_gap_between_its_groups(study):
    gap, slope = study[0].differences("site").iloc[0], study[0].projection("site").iloc[1]
    assert_allclose(slope[[POINT, "stderr"]], gap[[POINT, "stderr"]], rtol=1e-6)


def test_predictions_are_calibrated_and_rank_the_rows(study):
    analysis, X, sizes = study
    assert np.corrcoef(analysis.effects, X.age)[0, 1] > 0.9
    assert within(analysis.calibration().loc[["mean", "slope"]], 1)
    order = np.argsort(-X.age.to_numpy())
    weight, age = sizes.to_numpy()[order] / sizes.sum(), X.age.to_numpy()[order]
    toc = (weight * age).cumsum() / weight.cumsum() - weight @ age
    assert within(analysis.ranking("age").loc["autoc"], weight @ toc)
    half = analysis.ranking_curves("age").loc[("toc", 0.5)]
    assert within(half, toc[weight.cumsum().searchsorted(0.5)])
    assert analysis.ranking().loc["autoc", "pvalue"] < 1e-4


def test_the_shared_plots_draw_it(study):
    analysis = study[0]
    assert_allclose(
        plot.groups(analysis, "site").lines[0].get_xdata(), analysis.average("site")[POINT]
    )
    assert_allclose(
        plot.calibration(analysis).lines[0].get_ydata(), analysis.calibration()[POINT][2:]
    )
    drawn = plot.ranking(analysis).lines[0].get_ydata()
    assert_allclose(drawn, analysis.ranking_curves().loc["toc", POINT])


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda own: own.means(), "dose_response|analyze intention_"),
        (lambda own: own.transport(None), "use ate"),
        (lambda own: own.average(target="atc"), "target"),
        (lambda own: own.average(scale="ratio"), "divide by"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused_with_the_reason(study, ask, reason):
    with pytest.raises(ValueError, match=reason):
        ask(study[0])


def test_each_kind_refuses_one_question_of_its_own(dose, offer):
    with pytest.raises(ValueError, match="use recommend"):
        dose[0].policy()
    with pytest.raises(ValueError, match="hidden cause of the offer"):
        offer[0].sensitivity()
    assert "one unit of" in plot.sensitivity(dose[0]).get_title()


def test_only_those_who_take_an_offer_up_pay_for_it(offer):
    analysis, data, _ = offer
    free, dear = (analysis.policy(cost, rule=1).iloc[0] for cost in (0, 3))
    assert within(free, (data.uptake * data.effect).mean())
    assert free[POINT] - dear[POINT] == pytest.approx(3 * analysis.average()["uptake"].iloc[0])
    best = analysis.policy(2, budgets=1).iloc[0]
    assert within(best, (data.uptake * (data.effect - 2).clip(0)).mean())
    assert best["treated"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("kind", ["dose", "offer"])
def test_an_out_of_fold_effect_never_saw_its_row(kind):
    data = make_offers(200).assign(dose=lambda d: d.risk + d.index % 7)

    def effects(rows):
        if kind == "offer":
            return fit_fixed(rows).analyze(**arguments(rows), folds=2).effects
        given = {"Y": rows.y, "T": rows.dose, "X": rows[["age"]]}
        return KRRDose().fit(**given).analyze(**given, folds=2).effects

    moved = effects(data.assign(y=data.y + 2 * (data.index == 0))) - effects(data)
    assert abs(moved[0]) < 1e-9 < 1e-4 < moved.abs().max()


def test_new_rows_have_their_own_uptake_after_a_pilot_in_which_all_complied():
    pilot, later = make_offers(300).assign(t=lambda d: d.z), make_offers(1500, seed=1)
    row = fit_fixed(pilot).analyze(**arguments(later)).average().iloc[0]
    assert within(row, np.average(later.effect, weights=later.uptake)) and row["stderr"] < 0.2
    assert row["uptake"] == pytest.approx(later.uptake.mean(), abs=0.06)


def test_a_price_tier_is_a_subset_though_it_cuts_the_dose():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"tier": rng.choice(["basic", "premium"], 400)})
    price = rng.uniform(5, 11, 400) + 7 * (X.tier == "premium")
    y = -np.where(X.tier == "basic", 1.5, 0.5) * price + rng.normal(size=400)
    analysis = KRRDose().fit(y, price, X=X).analyze(y, price, X=X)
    assert within(analysis.average(subset=X.tier == "basic"), -1.5)


def test_a_doses_effect_on_counts_is_averaged_over_w():
    rng, n = np.random.default_rng(10), 1500
    x, w, noise = rng.normal(size=(3, n))
    t = 0.7 * w + noise
    est = KRRDose().fit(rng.poisson(np.exp(0.3 * x + 0.8 * w + 0.4 * t)), t, X=x, W=w)
    truth = np.exp(0.3 * np.array([-1, 1]) + 0.8**2 / 2) * 2 * np.sinh(0.4)
    assert_allclose(est.effect([[-1], [1]], T0=-1, T1=1), truth, rtol=0.2)


def test_the_best_line_weights_w_by_the_spread_of_its_doses():
    rng, n = np.random.default_rng(10), 1200
    x, w = rng.normal(size=n), rng.binomial(1, 0.5, n)
    t = (1 + w) * rng.normal(size=n)
    est = KRRDose().fit(x + w * t + 0.3 * rng.normal(size=n), t, X=x, W=w)
    assert est.const_marginal_ate(x) == pytest.approx(4 / 5, abs=0.07)
    assert est.ate(x) == pytest.approx(1 / 2, abs=0.07)


def test_a_doses_tests_hold_apart_what_their_nulls_allow():
    rng, n = np.random.default_rng(10), 1000
    x, w, a, b = rng.normal(size=(4, n))
    t = 10 + (1 + (w > 0)) * a
    lines = KRRDose().fit(x + (1 + (w > 0)) * t + b, t, X=np.column_stack([x, w > 0]))
    assert lines.linearity_pvalue_ > 0.01 > lines.heterogeneity_pvalue_
    t = x + w + a
    shared = KRRDose().fit(x + (1 + w) * t + np.abs(t) + b / 2, t, X=x, W=w)
    assert shared.heterogeneity_pvalue_ > 0.01 > shared.linearity_pvalue_


def test_a_numeric_treatment_given_as_a_column_keeps_its_axis():
    data = make_offers(200).assign(t=lambda d: 2 * d.t)
    est = pickle.loads(pickle.dumps(fit_fixed(data, T=["t"])))
    assert est.const_marginal_effect(data[:4]).shape == (4, 1) and est.effect(data[:4]).shape == (
        4,
    )


def test_an_instruments_analysis_in_dowhy_has_the_sign_of_the_estimate():
    data = make_offers(400).assign(t=lambda d: pd.Categorical(np.where(d.t, "course", "none")))
    model = CausalModel(
        data[["age", "z", "t", "y"]], "t", "y", common_causes=["age"], instruments=["z"]
    )
    arms = {"control_value": "none", "treatment_value": "course"}
    estimate = model.estimate_effect(model.identify_effect(), "iv.krrcate", **arms)
    assert estimate.estimator.analyze().average()[POINT].iloc[0] == pytest.approx(estimate.value)
    assert estimate.value > 1


def test_the_papers_settings_serve_a_fit_and_dowhy():
    rng, n = np.random.default_rng(0), 150
    data = pd.DataFrame({"x": rng.normal(size=n)})
    data["t"] = rng.binomial(1, expit(data.x))
    data["y"] = data.t * data.x + rng.normal(size=n)
    by_hand = KRRCate(
        nuisance_kernel=Matern(1.5),
        nuisance_penalty=0.01 / n,
        contrast_kernels=[Matern(1.5), Matern(2.5), RBF()],
        penalties=2.0 ** np.arange(10) / n,
        selection="rotate",
        standardize=False,
    ).fit(data.y, data.t, X=data[["x"]])
    model = CausalModel(data, "t", "y", common_causes=["x"])
    params = {"init_params": paper_settings(n)}
    estimate = model.estimate_effect(
        model.identify_effect(), "backdoor.krrcate", method_params=params
    )
    assert_allclose(estimate.cate_estimates, by_hand.effect(data))
    with pytest.raises(ValueError, match="number of rows"):
        paper_settings(0)
