"""The mathematics for doses, against dense formulas and finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve
from sklearn.metrics.pairwise import rbf_kernel

from econml_krrcate import KRRDose, kernels
from econml_krrcate._default.effect.linked import Completion
from econml_krrcate._default.search.links import LOGIT, Link
from econml_krrcate._default.search.surface import Part, Points, Surface, curves_in
from econml_krrcate._kinds.dose.default.curves import Doses
from econml_krrcate._kinds.dose.default.sections import Sections
from econml_krrcate._kinds.dose.hypotheses import combined_pvalue
from econml_krrcate._kinds.dose.stages import OWN, SurfaceTerms
from econml_krrcate._method.imputation import SwitchImputation
from econml_krrcate._solver.blocks import Block
from econml_krrcate._solver.regressions import ArmFunctions

pytestmark = pytest.mark.filterwarnings("ignore::econml_krrcate.OverlapWarning")


def test_fixed_kernels_and_penalties_give_the_dense_formula():
    rng, n = np.random.default_rng(0), 60
    X, new, level = rng.normal(size=(n, 3)), rng.normal(size=(7, 3)), rng.integers(5, size=n)
    values = np.array([0.0, 1, 2, 4, 7])
    T = values[level]
    Y = X[:, 0] + np.sin(T) * (1 + X[:, 1]) + rng.normal(size=n)
    est = KRRDose(
        nuisance_kernel=kernels.RBF(1.0),
        contrast_kernels=kernels.RBF(2.0),
        dose_kernel=kernels.RBF(0.7),
        nuisance_penalty=0.01,
        penalties=0.02,
        rank=None,
        standardize=False,
    ).fit(Y, T, X=X)

    def rbf(A, B, length):
        return rbf_kernel(A, B, gamma=0.5 / length**2)

    p, own = np.bincount(level) / n, np.eye(5)[level]
    t = (values[:, None] - T.mean()) / T.std()
    centring = np.eye(5) - p
    of_dose = centring @ rbf(t, t, 0.7) @ centring.T
    others = p * (1 - own) / (1 - p[level, None])
    of_x = 1 + rbf(X, X, 1.0)
    a = cho_solve(cho_factor(of_x * (own @ (1 + of_dose) @ own.T) + n * 0.01 * np.eye(n)), Y)
    m = Y - of_x * (others @ (1 + of_dose) @ own.T) @ a
    switch = own - others
    gram = (1 + rbf(X, X, 2.0)) * (switch @ of_dose @ switch.T)
    b = np.linalg.solve(gram + np.diag(n * 0.02 / (1 - p[level])), m)
    expected = (1 + rbf(new, X, 2.0)) * ((of_dose[3] - of_dose[1]) @ switch.T) @ b
    np.testing.assert_allclose(est.effect(new, T0=1, T1=4), expected, rtol=0, atol=1e-8)


def bent_surface(rng, link):
    knots = np.linspace(-3, 3, 9)
    of_x, by = (curves_in(0, knots, rng.normal(size=(9, k))) for k in (3, 2))
    parts = [Part(of_x), Part(of_x, 0.5, by), Part(None, 2.0, by, True)]
    return Surface(link, parts, [rng.normal(size=own.size) for own in parts])


def test_with_two_doses_the_imputation_is_the_papers():
    rng = np.random.default_rng(1)
    z, y, t = rng.normal(size=(40, 1)), rng.normal(size=40), 1.0 * (rng.random(40) < 0.3)
    surface, doses = bent_surface(rng, Link()), Doses.of(t, np.ones(40))
    terms = SurfaceTerms(surface, [], {}, doses, Completion(np.zeros(1), 1, []))
    rows = type("Rows", (SimpleNamespace,), {"__len__": lambda _: 40})
    block = Block(rows(z=z, y=y, dose=t[:, None], split=[0]), OWN)
    block.predict = lambda function: np.zeros(40)  # the arms have no kernels of their own
    m = SwitchImputation(ArmFunctions([None] * 2, terms, np.concatenate(surface.coefficients)))
    f_0, f_1 = (surface.mean(Points(z), np.full(40, dose)) for dose in (0.0, 1.0))
    np.testing.assert_allclose((2 * t - 1) * m(block), np.where(t, y - f_0, f_1 - y))


@pytest.mark.parametrize("link", [Link(), Link(LOGIT)])
def test_sections_are_the_tangent_at_each_dose(link):
    rng = np.random.default_rng(2)
    surface, points = bent_surface(rng, link), Points(rng.normal(size=(6, 1)))
    weights, c = rng.normal(size=(6, 4)), rng.normal(size=surface.size)
    for doses in (rng.normal(size=(6, 4)), rng.normal(size=(1, 4))):
        each, sections = np.empty((4, 6, surface.size)), Sections(surface, points, doses)
        for out, t in zip(each, np.broadcast_to(doses, (6, 4)).T, strict=True):
            surface.tangent(points, t, out)
        np.testing.assert_allclose(sections.by_row(weights), np.einsum("ij,jik->ik", weights, each))
        np.testing.assert_allclose(sections.times(c), (each @ c).T)
    np.testing.assert_allclose(sections.by_dose(weights[:, 0]), (weights[:, 0] @ each).T)


def test_the_combined_test_holds_its_level_on_correlated_scores():
    rng = np.random.default_rng(3)
    root = rng.normal(size=(12, 4))
    pvalues = [combined_pvalue(root @ rng.normal(size=4), root @ root.T) for _ in range(1500)]
    assert 0.01 < np.mean(np.array(pvalues) < 0.05) < 0.06
