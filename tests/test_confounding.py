"""Nuisances that follow the treatment: shared terms, the score, balance and known propensities."""

import pickle

import lightgbm
import numpy as np
import pandas as pd
import pytest
from econml.inference import BootstrapInference
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks import worlds
from econml_krrcate import DataWarning, KRRCate
from econml_krrcate._default.treatment import balance
from econml_krrcate._default.treatment.imbalance import Imbalance, slope_pvalues
from econml_krrcate._inference.implied import implied_weights, imputed_sums, representer
from econml_krrcate._inference.residuals import noise_residuals
from econml_krrcate._method.imputation import SwitchImputation
from econml_krrcate._solver.basis import exact_basis
from econml_krrcate._solver.blocks import split_by_arm
from econml_krrcate._solver.mixed import Mixed, indicators
from econml_krrcate._solver.regressions import ArmRegressions, Space
from econml_krrcate._solver.rows import add_up
from econml_krrcate.kernels import RBF
from tests.studies import causal_model, fixed, plain_rows, rms


class SlopesAndLevels:
    def at(self, block, a):
        z = block.rows.z
        return Mixed(
            np.column_stack([z[:, 1], (a - 0.5) * z[:, 1] ** 2]), indicators(z[:, 2:], [5])
        )


def test_shared_terms_and_implied_weights_match_one_dense_ridge():
    rng, n = np.random.default_rng(0), 90
    z = np.column_stack([rng.normal(size=(n, 2)), rng.integers(5, size=n)])
    rows = plain_rows(z, rng.normal(size=n), rng.integers(2, size=n), rng.uniform(0.5, 2, n))
    bases = [exact_basis(RBF(1.0, columns=[0]), z[a::15], True) for a in (0, 1)]
    space = Space(bases, SlopesAndLevels(), np.arange(1.0, 8), lambda b: np.exp(b.rows.z[:, 0] / 2))
    masks, blocks = zip(*split_by_arm(rows, 1), strict=True)
    fit = ArmRegressions.of(space, [space.moments(block) for block in blocks], np.array([0.5, 2]))

    def design(a):
        own = [basis.features(z) * (a == k)[:, None] for k, basis in enumerate(bases)]
        return np.column_stack(
            [*own, z[:, 1], (a - 0.5) * z[:, 1] ** 2, np.eye(5)[z[:, 2].astype(int)]]
        )

    F, weight = design(rows.arm), rows.weight * np.exp(z[:, 0] / 2)
    penalty = np.diag([*[0.5] * 6, 0, *[2] * 6, 0, *range(1, 8)])
    solve = np.linalg.solve(F.T @ (weight[:, None] * F) + penalty, F.T * weight)
    imputation = (2 * rows.arm - 1)[:, None] * (np.eye(n) - design(1 - rows.arm) @ solve)
    t, left = np.column_stack([np.ones(n), z[:, 0]]), np.eye(n) - F @ solve
    sums = add_up(imputed_sums(space, b, t[m]) for m, b in zip(masks, blocks, strict=True))
    for mask, block in zip(masks, blocks, strict=True):
        assert_allclose(
            SwitchImputation(fit.functions)(block), (imputation @ rows.y)[mask], atol=1e-8
        )
        ours = block.weighted(implied_weights(space, representer(fit.solver, sums), block, t[mask]))
        assert_allclose(ours, (imputation.T @ (rows.weight[:, None] * t))[mask], atol=1e-8)
        # If a row's variance is 1 / weight, this is its residual's variance over its own.
        kept = weight * (left**2 @ (1 / weight))
        residuals = noise_residuals(fit, block, np.bincount(rows.arm), None)
        assert_allclose(residuals, (left @ rows.y / np.sqrt(kept))[mask], rtol=0.01)


@pytest.mark.parametrize("size", [1, 10], ids=["rows", "clusters"])
def test_the_test_of_imbalance_holds_its_level_and_sees_many_weak_columns(size):
    rng, group = np.random.default_rng(0), np.arange(600 * size) // size

    def pvalue(slope):
        x = rng.normal(size=(600, 30)) + rng.normal(size=(600, 1))
        arm = (rng.random(600) < expit(slope * (x[:, ::2] - x[:, 1::2]).sum(axis=1)))[group]
        rows = plain_rows(x[group], 0.0 * group, arm, group=group)
        return Imbalance.of(rows.z, rows, arm - arm.mean()).joint_pvalue()

    assert 0.01 < np.mean([pvalue(0) < 0.05 for _ in range(200)]) < 0.1
    assert np.median([pvalue(0.4) for _ in range(5)]) < 0.05


def weak_study(n, width, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, width))
    index = x.sum(axis=1) / np.sqrt(width)
    t = rng.binomial(1, expit(1.5 * index))
    return 0.7 * index + 2 * x[:, 0] + t + rng.normal(size=n), t, x


def test_many_weak_confounders_are_balanced_exactly():
    y, t, x = weak_study(700, 50)
    est = KRRCate().fit(y, t, X=x[:, :2], W=x[:, 2:])
    table = est.overlap_.balance.abs()
    assert table["before"].mean() > 0.1
    assert table[["ate", "att", "atc"]].to_numpy().max() < 1e-4
    assert abs(est.ate_ - 1) < 2.5 * est.ate_stderr_ < 0.35
    assert abs(est.ate(x[:, :2]) - est.ate_) < 1.05 * est.ate_stderr_


def test_columns_too_many_to_balance_warn():
    rng = np.random.default_rng(0)
    common = rng.normal(size=120)
    x, t = rng.normal(size=(120, 70)) + 0.5 * common[:, None], rng.binomial(1, expit(2 * common))
    with pytest.warns(DataWarning, match=r"Confounding may remain.*\d+ columns.*120 rows"):
        est = KRRCate().fit(common + rng.normal(size=120), t, W=x)
    assert "Confounding may remain" in str(est.summary())


def test_an_experiment_is_neither_balanced_nor_undersmoothed():
    data = worlds.draw("trial-200", 0)
    (contrast,) = KRRCate().fit(data.Y, data.T, X=data.X, inference=None)._fit.model.contrasts
    assert not len(contrast.adjustment.columns)
    assert_allclose(contrast.average_diagonals, contrast.nuisance_diagonals)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_category_of_many_levels_is_adjusted_for_as_least_squares_would(clustered):
    data = worlds.draw("sites-1800", 0)
    site = data.X["site"]
    est = KRRCate().fit(
        data.Y, data.T, X=data.X[["x"]], W=data.X[["site"]], groups=site if clustered else None
    )
    design = np.column_stack([data.T, data.X["x"], pd.get_dummies(site)]).astype(float)
    assert est.ate_ == pytest.approx(np.linalg.lstsq(design, data.Y)[0][0], abs=0.03)
    assert abs(est.ate_ - 1) < 2.5 * est.ate_stderr_ < 0.2
    table = est.overlap_.balance
    assert len(table) == 301
    assert table["ate"].abs().max() < 1e-3
    assert rms(est.predict_outcomes(data.X, data.X)[np.arange(1800), data.T] - data.Y) < 1.05


def slopes_by_site(n, sites):
    """Where treatment follows x more steeply, so does the outcome."""
    rng, site = np.random.default_rng(0), np.arange(n) % sites
    x, slope = rng.normal(size=n), rng.normal(size=sites)[site]
    t = rng.binomial(1, expit(2 * slope * x))
    W = pd.DataFrame({"site": pd.Categorical(site), "x": x})
    return slope * x + t + rng.normal(size=n), t, W


def test_slopes_that_differ_by_level_are_adjusted_for_as_least_squares_would():
    y, t, W = slopes_by_site(1200, 60)
    est, sites = KRRCate().fit(y, t, W=W), pd.get_dummies(W["site"]).to_numpy(float)
    design = np.column_stack([t, sites, sites * W[["x"]].to_numpy()])
    assert y[t == 1].mean() - y[t == 0].mean() > 1.7
    assert est.ate_ == pytest.approx(np.linalg.lstsq(design, y)[0][0], abs=0.04)
    assert abs(est.ate_ - 1) < 2.5 * est.ate_stderr_ < 0.25
    assert pickle.loads(pickle.dumps(est)).predict_outcomes(W=W).shape == (1200, 2)


def test_slopes_too_many_to_balance_warn(monkeypatch):
    monkeypatch.setattr(balance, "_MOST_LEVEL_SLOPES", 59)
    y, t, W = slopes_by_site(600, 60)
    with pytest.warns(DataWarning, match="follows x differently in each level of site"):
        KRRCate().fit(y, t, W=W, inference=None)


@pytest.mark.parametrize(
    ("levels", "size", "odds", "cluster_rows"),
    [(60, 20, -1, 1), (60, 20, -1, 5), (60, 20, -1, 20), (100, 50, -3.5, 1), (300, 6, 0, 1)],
    ids=["plain", "clusters", "a cluster a level", "a rare arm", "small levels"],
)
def test_the_test_of_slopes_by_level_holds_its_level(levels, size, odds, cluster_rows):
    """The slope is the same in all levels, whose own intercepts the test is not told."""
    rng, n, pvalues = np.random.default_rng(0), levels * size, []
    codes, group = np.arange(n) // size, np.arange(n) // cluster_rows
    unit = group if cluster_rows < size else np.arange(n)
    for _ in range(200):
        x = rng.normal(size=n)[unit]
        t = 1.0 * (rng.random(n)[unit] < expit(odds + x + rng.normal(size=levels)[codes]))
        rows = plain_rows(x[:, None], t, t, group=group)
        pvalues += [*slope_pvalues(codes, rows.z, rows, t, odds + 0.8 * x)]
    assert np.mean(np.less(pvalues, 0.05)) < 0.08


@pytest.mark.parametrize("clustered", [False, True])
def test_the_test_of_slopes_by_level_sees_them(clustered):
    _, t, W = slopes_by_site(1200, 60)
    codes = W["site"].to_numpy(int)
    rows = plain_rows(W[["x"]].to_numpy(), t, t, group=codes if clustered else None)
    assert slope_pvalues(codes, rows.z, rows, t, np.zeros(1200)) < 1e-20


def test_treatment_by_level_leaves_the_levels_noise_in_the_error():
    """Sixty sites are treated whole, so their own effects of sd 1 cannot be adjusted away."""
    rng, site = np.random.default_rng(0), np.arange(600) % 60
    y = rng.normal(size=60)[site] + rng.normal(size=600)
    est = KRRCate().fit(y, site % 2, W=pd.DataFrame({"site": pd.Categorical(site)}))
    assert est.ate_stderr_ == pytest.approx(np.sqrt(4 * 1.1 / 60), rel=0.35)


def test_a_score_removes_confounding_that_is_not_linear_for_any_target_units():
    rng, n = np.random.default_rng(0), 2500
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    driver = np.cos(2.5 * data.a)
    data["t"] = rng.binomial(1, expit(2 * driver))
    data["y"] = 2 * data.b + 0.25 * driver + data.t * (1 + (data.c > 1)) + rng.normal(size=n)
    model, estimand = causal_model(data, confounders="abcd")
    for units, truth in (("att", 1.16), (lambda rows: rows.c > 1, 2.0)):
        estimate = model.estimate_effect(
            estimand, "backdoor.krrcate", target_units=units, fit_estimator=units == "att"
        )
        assert abs(estimate.value - truth) < 2.5 * estimate.get_standard_error() < 0.4
    learner = estimate.estimator.estimator
    (spline,) = learner._fit.model.contrasts[0].adjustment.splines
    z = learner._fit.schema.covariates.expand(data[list("abcd")].to_numpy())
    assert np.corrcoef(spline.score(z), driver)[0, 1] > 0.9
    restored = pickle.loads(pickle.dumps(learner))
    assert_allclose(restored.predict_outcomes(data), learner.predict_outcomes(data), rtol=1e-12)


def test_known_propensities_adjust_for_what_the_columns_lack():
    data = worlds.draw("strata-1200", 0)
    known = KRRCate().fit(data.Y, data.T, X=data.X[:, :3], propensity=data.chance)
    raw = data.Y[data.T == 1].mean() - data.Y[data.T == 0].mean()
    assert abs(known.ate_ - data.ate) < 2.5 * known.ate_stderr_ < 0.3 < abs(raw - data.ate)
    assert np.isfinite(known.predict_outcomes(data.X[:5, :3])).all()


@pytest.mark.parametrize("wrong", [lambda p: 1 - p, lambda p: 0.2, lambda p: 0.5])
def test_propensities_that_the_data_contradict_warn(wrong):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    t = rng.binomial(1, chance := expit(1.5 * x))
    with pytest.warns(DataWarning, match="The data contradict propensity"):
        KRRCate().fit(x + rng.normal(size=300), t, W=x, propensity=wrong(chance), inference=None)


def test_a_fixed_kernel_says_that_it_ignores_propensities():
    data = worlds.draw("strata-200", 0)
    with pytest.warns(DataWarning, match="propensity is not adjusted for"):
        est = fixed().fit(data.Y, data.T, X=data.X, propensity=data.chance)
    assert est.ate_ == fixed().fit(data.Y, data.T, X=data.X).ate_


def test_extrapolated_imputations_do_not_become_heterogeneity():
    data = worlds.draw("kang_schafer-1000", 0)
    assert rms(KRRCate().fit(data.Y, data.T, X=data.X, inference=None).effect(data.X_test)) < 1.2


def test_a_tiny_arm_has_an_error_of_the_size_of_its_noise():
    """The outcome ignores X, so the learned kernels are all but flat in it."""
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, w, t = rng.normal(size=(200, 3)), rng.normal(size=200), np.repeat([1, 0], [7, 193])
        errors.append(KRRCate().fit(w + t + rng.normal(size=200), t, X=x, W=w).ate_stderr_)
    assert 0.3 < np.median(errors) < 1  # 1 / sqrt(7) is 0.38
    assert max(errors) < 3


def test_copies_of_a_row_are_no_more_certain_than_the_row(fitted, study):
    row = study[:1].assign(age=9.0, dose=9.0)
    one, many = (fitted.ate_inference(pd.concat([row] * k)).stderr_mean for k in (1, 400))
    assert many == pytest.approx(one, rel=1e-6)


def test_a_fit_in_threads_prints_nothing(capfd):
    y, t, x = weak_study(150, 3)
    KRRCate(n_jobs=2).fit(y, t, X=x, inference=None)
    assert capfd.readouterr() == ("", "")


def test_a_flag_that_a_bootstrap_draw_lacks_is_harmless():
    y, t, x = weak_study(150, 2)
    est = KRRCate().fit(y, t, W=np.hstack([x, np.eye(150, 2)]), inference=BootstrapInference(4))
    assert 0 < est.ate_stderr_ < 1


def test_a_chance_that_rounds_to_one():
    data = worlds.draw("strata-200", 0)
    untreated = np.where(np.arange(200) == data.T.argmax(), 1e-17, 1 - data.chance)
    est = KRRCate().fit(
        data.Y,
        np.where(data.T, "drug", "control"),
        X=data.X,
        propensity=pd.Series(untreated, name="control"),
    )
    assert abs(est.ate_ - data.ate) < 3 * est.ate_stderr_ < 1


def blocked_trial(n, arms, seed=0):
    """Blocks that are not among the columns set the chances, the level and the effects."""
    rng = np.random.default_rng(seed)
    block, x = rng.integers(4, size=n), rng.normal(size=n)
    chances = np.roll(np.array([[6.0, 1, 2], [1, 5, 1], [2, 1, 6], [1, 2, 2]]), seed, 0)[
        block, :arms
    ]
    chances /= chances.sum(axis=1, keepdims=True)
    t = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    return block + t * np.array([3, 0, 3, -2])[block] + rng.normal(size=n), t, x, block, chances


@pytest.mark.parametrize("arms", [2, 3])
def test_known_chances_give_the_blocks_own_differences(arms):
    y, t, x, block, chances = blocked_trial(2400, arms)
    est = KRRCate().fit(y, t, X=x, propensity=chances)
    means = pd.Series(y).groupby([block, t]).mean().unstack()
    for arm in range(1, arms):
        gaps = (means[arm] - means[0]).to_numpy()[block]
        found = [np.ravel(own)[arm - 1] for own in (est.ate_, est.att_, est.atc_)]
        assert_allclose(found, [gaps.mean(), gaps[t == arm].mean(), gaps[t == 0].mean()], atol=0.03)


def test_known_chances_of_many_values_give_aipw():
    """What sets the chance is hidden, and moves the outcome in a way that no spline can follow."""
    rng, n = np.random.default_rng(0), 3000
    x, chance = rng.normal(size=n), rng.uniform(0.1, 0.9, n)
    t, effect = rng.binomial(1, chance), 3 * np.sin(40 * chance) + 8 * chance**2
    est = KRRCate().fit(x + 4 * chance + t * effect + rng.normal(size=n), t, X=x, propensity=chance)
    assert abs(est.ate_ - effect.mean()) < 2.5 * est.ate_stderr_ < 0.4


def test_known_chances_carry_over_to_rows_that_lack_them():
    y, t, x, block, chances = blocked_trial(1600, 2)
    rows = {"X": x, "W": pd.Categorical(block), "propensity": chances}
    analysis, others = KRRCate().fit(y, t, **rows).analyze(y, t, **rows), block % 2 == 0
    found = analysis.transport(x[others], rows["W"][others]).iloc[0]
    assert abs(found.point_estimate - 3) < 2.5 * found.stderr < 0.4


def test_a_fit_leaves_the_users_lightgbm_as_it_was(capsys):
    y, t, x = weak_study(150, 3)

    def warns(**more):
        settings = {"objective": "binary", "num_leafs": 3, "num_threads": 1} | more
        lightgbm.train(settings, lightgbm.Dataset(x, t), 1)
        return "num_leafs" in capsys.readouterr().out

    assert warns(verbosity=1)
    KRRCate().fit(y, t, X=x)
    assert warns()
