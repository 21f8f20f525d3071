import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.gaussian_process import kernels as gp
from sklearn.metrics import pairwise

from econml_krrcate.kernels import (
    NTK,
    RBF,
    Constant,
    Linear,
    Matern,
    Polynomial,
    Projected,
    Sobolev,
)
from econml_krrcate.kernels._learned import interpolate, interpolate_values

A, B = np.random.default_rng(0).uniform(size=(2, 41, 7))
P = np.random.default_rng(1).standard_normal((7, 2))


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        *((Matern(nu, 0.7), gp.Matern(0.7, nu=nu)) for nu in (0.5, 1.5, 2.5, 3.2, np.inf)),
        (RBF(0.7), gp.RBF(0.7)),
        (Linear(), pairwise.linear_kernel),
        (Polynomial(3), pairwise.polynomial_kernel),
        (Constant(2), gp.ConstantKernel(2)),
        (RBF(1, columns=[0, 3]), lambda a, b: gp.RBF(1)(a[:, [0, 3]], b[:, [0, 3]])),
        (Projected(RBF(1), P), lambda a, b: gp.RBF(1)(a @ P, b @ P)),
        (
            np.float64(2) * RBF(1) + Linear() * gp.RBF(2) + 1,
            2 * gp.RBF(1) + gp.DotProduct(0) * gp.RBF(2) + 1,
        ),
    ],
)
def test_matches_scikit_learn(kernel, expected):
    assert_allclose(kernel(A, B), expected(A, B), atol=1e-11)


def test_a_transformer_is_fitted_on_a_copy():
    pca = PCA(2)
    scores = PCA(2).fit_transform(A)
    assert_allclose(Projected(Linear(), pca)(A), scores @ scores.T, atol=1e-12)
    assert not hasattr(pca, "components_")


@pytest.mark.parametrize("kernel", [Matern(0.5), Matern(1.5), Matern(4.0), RBF()])
def test_default_scale_halves_the_correlation_at_the_median(kernel):
    rows = A[:10]  # 45 pairs, so one of them is the median
    middle = np.argsort(pdist(rows))[22]
    assert kernel(rows)[np.triu_indices(10, 1)][middle] == pytest.approx(0.5)


@pytest.mark.parametrize("order", [1, 2])
def test_sobolev_reproduces_functions(order):
    """<f, k(., s)> = f(s), for the unanchored inner product."""
    t = np.linspace(0, 1, 4001)
    f, k = np.exp(t) * np.sin(3 * t), Sobolev(order)(t, [0.3])[:, 0]
    inner = 0.0
    for _ in range(order):
        inner += np.trapezoid(f, t) * np.trapezoid(k, t)
        f, k = np.gradient(f, t, edge_order=2), np.gradient(k, t, edge_order=2)
    assert inner + np.trapezoid(f * k, t) == pytest.approx(np.exp(0.3) * np.sin(0.9), abs=1e-4)


def test_mixed_sobolev_is_the_tensor_product_and_clamps():
    one = Sobolev(2)
    assert_allclose(one(A[:, :2], B[:, :2]), one(A[:, 0], B[:, 0]) * one(A[:, 1], B[:, 1]))
    assert_allclose(one([7.0], B[:, 0]), one([1.0], B[:, 0]))


def test_ntk_matches_the_gradients_of_wide_networks():
    rng, width, scale = np.random.default_rng(0), 300, np.sqrt(2 / 300)
    x, tangents = np.column_stack([3 * A[:4] / np.sqrt(7) - 0.5, np.ones(4)]), []
    for _ in range(200):
        w1, w2, w3 = (rng.standard_normal(shape) for shape in ((8, width), (width, width), width))
        h1 = scale * np.maximum(x @ w1, 0)
        h2 = scale * np.maximum(h1 @ w2, 0)
        back2 = scale * (h2 > 0) * w3
        back1 = scale * (h1 > 0) * (back2 @ w2.T)
        tangents.append(h2 @ h2.T + (back2 @ back2.T) * (h1 @ h1.T) + (back1 @ back1.T) * (x @ x.T))
    assert_allclose(NTK(2)(x[:, :-1] * np.sqrt(7)), np.mean(tangents, axis=0) / 3, rtol=0.04)


def test_the_vectorised_exponential():
    t = np.append(np.linspace(0, 60, 1001), [1e3, 1e300])
    values = RBF(np.sqrt(0.5))(np.sqrt(t), [0.0])[:, 0]
    assert_allclose(values, np.exp(-t), rtol=1e-13, atol=1e-17)


@pytest.mark.parametrize("n_left", [1, 3, 16, 17, 50])
@pytest.mark.parametrize("n_right", [1, 2, 4, 5, 33])
def test_shapes_that_tiles_do_not_divide(n_left, n_right):
    a, b = np.split(np.random.default_rng(0).standard_normal((n_left + n_right, 3)), [n_left])
    expected = gp.RBF(2) + gp.Matern(1, nu=1.5) + gp.DotProduct(0)
    assert_allclose((RBF(2) + Matern(1.5, 1) + Linear())(a, b), expected(a, b), atol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
@pytest.mark.parametrize("offset", [0, 2, 1e6])
def test_close_rows_keep_their_digits_far_from_the_origin(nu, offset):
    a, b = A + offset, A + 1e-7 * B + offset
    expected = gp.Matern(0.5, nu=nu)(a - offset, b - offset)
    inputs_rounding = 8 * np.spacing(offset + 1.0)  # expanded squares would lose offset times this
    assert_allclose(Matern(nu, 0.5)(a, b), expected, rtol=0, atol=1e-12 + inputs_rounding)


@pytest.mark.parametrize("kernel", [RBF(1), Matern(0.5, 1), Matern(2.5, 1), Linear()])
def test_a_missing_value_spoils_its_own_row_and_no_other(kernel):
    holed = A.copy()
    holed[5, 2] = np.nan
    expected = kernel(A, B)
    expected[5] = np.nan
    assert_allclose(kernel(holed, B), expected)
    assert_allclose(kernel(B, holed), expected.T)


@pytest.mark.parametrize("count", [1, 2, 3, 64, 257])
def test_interpolation_matches_numpy(count):
    rng = np.random.default_rng(count)
    knots, values = np.sort(rng.standard_normal(count)), rng.standard_normal(count)
    x = np.append(3 * rng.standard_normal(200), knots)
    found = interpolate(np.column_stack([0 * x, x]), np.array([1]), [knots], [values])
    assert_allclose(found[:, 0], np.interp(x, knots, values), atol=1e-12)


def test_interpolation_between_knots_that_nearly_touch():
    knots, x = np.array([0, 2.0**-1060, 1]), np.array([0, 2.0**-1061, 0.5])
    assert_allclose(interpolate_values(x, knots, np.arange(3.0)), [0, 0.5, 1.5])


def test_tiles_on_a_processor_with_narrow_registers(tmp_path):
    script = """
import numpy as np
from sklearn.gaussian_process import kernels as gp
from econml_krrcate.kernels import RBF, Matern
from econml_krrcate.kernels._compiled import tile
a, b = np.random.default_rng(0).standard_normal((2, 39, 3))
expected = (gp.RBF(2) + gp.Matern(1, nu=0.5))(a, b)
print(tile.HEIGHT, np.abs((RBF(2) + Matern(0.5, 1))(a, b) - expected).max() < 1e-12)
"""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | plain)
    assert printed.split() == [b"2", b"True"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(-1), "nu must be"),
        (lambda: RBF(0), "length_scale must be"),
        (lambda: Sobolev(3), "order must be"),
        (lambda: NTK(1.5), "depth must be"),
        (lambda: -1 * RBF(), "factor must be"),
        (lambda: RBF(columns=["age"])(A), "'age'"),
        (lambda: Projected(RBF(), P[:3])(A), "one row for each"),
        (lambda: (RBF() + pairwise.euclidean_distances)(A), "not a distance"),
    ],
)
def test_bad_kernels_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
