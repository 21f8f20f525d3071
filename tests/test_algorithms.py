"""The paper's two algorithms and the solver, against scikit-learn and dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as gp
from sklearn.kernel_ridge import KernelRidge

from econml_krrcate import KRRCate
from econml_krrcate._model import loading
from econml_krrcate._solver.basis import exact_basis, landmark_basis
from econml_krrcate._solver.lapack import invert_in_place
from econml_krrcate._solver.ridge import RidgePath
from econml_krrcate._solver.threads import use_threads
from econml_krrcate.datasets import make_dense, make_sparse
from econml_krrcate.kernels import RBF, Linear, Matern
from tests.studies import fixed, rms

DATA, NEW = make_sparse(240), make_sparse(50, random_state=1).X
NUISANCE = gp.Matern(2.6, nu=1.5)


def krr(kernel, X, y, diagonal):
    model = KernelRidge(alpha=diagonal, kernel="precomputed").fit(kernel(X, X), y)
    return lambda rows: model.predict(kernel(rows, X))


def imputer(rows, penalty):
    Y, T, X = DATA.Y[rows], DATA.T[rows], DATA.X[rows]
    f0, f1 = (krr(NUISANCE, X[T == a], Y[T == a], len(Y) * penalty) for a in (0, 1))
    return lambda at: np.where(DATA.T[at], DATA.Y[at] - f0(DATA.X[at]), f1(DATA.X[at]) - DATA.Y[at])


def algorithm_1(rows, kernel, penalty):
    labels = imputer(rows, 1e-4)(rows)
    return krr(kernel, DATA.X[rows], labels, len(labels) * penalty)


def exact(**params):
    return KRRCate(
        nuisance_kernel=Matern(1.5, 2.6),
        nuisance_penalty=1e-4,
        standardize=False,
        rank=None,
        **params,
    )


def splits_of(est, **extra):
    arguments = {"Y": DATA.Y, "T": DATA.T, "X": DATA.X, "W": None} | extra
    with use_threads(1) as threads:
        return loading.load(arguments, est.get_params(), est.random_state, threads)[1].rows.split


def first_four(a, b):
    return gp.RBF(1.3)(a[:, :4], b[:, :4])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Matern(2.5, 2.4), gp.Matern(2.4, nu=2.5)),
        (Matern(1.5, 2.6), NUISANCE),
        (RBF(1.3, columns=range(4)), first_four),
    ],
    ids=["subspace", "source", "low-dimensional"],
)
def test_algorithm_1_matches_kernel_ridge(ours, theirs):
    est = exact(contrast_kernels=ours, penalties=0.003).fit(DATA.Y, DATA.T, X=DATA.X)
    assert_allclose(est.effect(NEW), algorithm_1(slice(None), theirs, 0.003)(NEW), atol=1e-6)
    assert est.ate_ == pytest.approx(imputer(slice(None), 2e-6)(slice(None)).mean(), abs=1e-6)


@pytest.mark.parametrize("selection", ["single", "rotate", "refit"])
def test_algorithm_2_matches_a_dense_implementation(selection):
    penalties, bound = [1e-4, 0.01, 0.3], 0.6
    est = exact(
        contrast_kernels=[RBF(2.0), first_four],
        penalties=penalties,
        selection=selection,
        truncation=bound,
    )
    est.fit(DATA.Y, DATA.T, X=DATA.X, inference=None)
    split, grid = splits_of(est), [(k, p) for k in (gp.RBF(2.0), first_four) for p in penalties]
    losses, winners, labels = [], [], []
    for k in range(1 if selection == "single" else 3):
        first, second, third = (split == (k + step) % 3 for step in range(3))
        fits = [algorithm_1(first, *candidate) for candidate in grid]
        labels.append(imputer(second, 1e-4)(third))
        losses.append(
            [np.mean((f(DATA.X[third]).clip(-bound, bound) - labels[-1]) ** 2) for f in fits]
        )
        winners.append(fits[np.argmin(losses[-1])](NEW).clip(-bound, bound))
    if selection == "refit":
        weights = np.exp(
            -240
            * (np.mean(losses, 0) - np.mean(losses, 0).min())
            / (8 * np.concatenate(labels).var())
        )
        weights /= weights.sum()
        expected = (weights @ [algorithm_1(slice(None), k, p / 3)(NEW) for k, p in grid]).clip(
            -bound, bound
        )
        assert_allclose(est.selection_["refit_penalty"], np.tile(penalties, 2) / 3)
    else:
        weights, expected = (
            np.eye(6)[np.argmin(losses, axis=1)].mean(axis=0),
            np.mean(winners, axis=0),
        )
    assert_allclose(est.selection_["loss"], np.mean(losses, axis=0), atol=1e-6)
    assert_allclose(est.selection_["weight"], weights, atol=1e-6)
    assert_allclose(est.effect(NEW), expected, atol=1e-6)


def test_the_splits_are_disjoint_and_stratified():
    """The other splits' outcomes cannot move a candidate that is fitted on the first."""
    est = exact(
        contrast_kernels=RBF(2.0), penalties=[0.01, 0.01], selection="single", truncation=None
    )
    split = splits_of(est)
    for arm in (0, 1):
        assert np.ptp(np.bincount(split[DATA.T == arm], minlength=3)) <= 1
    before = est.fit(DATA.Y, DATA.T, X=DATA.X, inference=None).effect(NEW)
    assert_allclose(
        est.fit(DATA.Y + 5 * (split > 0), DATA.T, X=DATA.X, inference=None).effect(NEW),
        before,
        atol=1e-9,
    )
    assert (
        rms(
            est.fit(DATA.Y + DATA.T * (split == 0), DATA.T, X=DATA.X, inference=None).effect(NEW)
            - before
        )
        > 0.3
    )


def test_no_cluster_straddles_splits():
    groups = np.random.default_rng(0).integers(40, size=240)
    split = splits_of(KRRCate(), groups=groups)
    assert set(split) == {0, 1, 2}
    assert all(len(set(split[groups == g])) == 1 for g in set(groups))


@pytest.mark.parametrize("seed", range(3))
def test_a_path_is_stable_at_tiny_penalties_and_on_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    X, y, kernel = rng.uniform(size=(30, 3)), rng.standard_normal(30), Matern(1.5, 1.0)
    basis = exact_basis(kernel, np.tile(X, (3, 1)), intercept=False)
    features = basis.features(np.tile(X, (3, 1)))
    path, diagonals = RidgePath.of(features.T @ features), np.array([1e-14, 1e-6, 1.0])
    curves = basis.expansion(path.solve(np.tile(y, 3) @ features, path.filters(diagonals)))
    assert basis.rank == 30
    for fitted, diagonal in zip(curves(X).T, diagonals, strict=True):
        assert_allclose(fitted, krr(kernel, X, y, diagonal / 3)(X), atol=1e-6)


def test_landmarks_stop_by_the_residual_diagonal():
    pool = make_dense(500).X
    assert landmark_basis(Linear(), pool, False, 200).rank == 10
    basis = landmark_basis(RBF(5.0), pool, False, 500, tolerance=1e-6)
    assert basis.rank < 300
    assert 1 - (basis.features(pool) ** 2).sum(axis=1).mean() <= 1e-6 * basis.rank


@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_decide_the_landmarks(seed):
    rows = np.random.default_rng(seed).standard_normal((400, 3))
    first, second = (landmark_basis(RBF(2), z, True, 80) for z in (rows, rows * (1 + 4e-16)))
    assert_allclose(first.landmarks, second.landmarks)


@pytest.mark.parametrize("size", [1, 128, 517])
@pytest.mark.parametrize("noise", [1.0, 1e-6, 1e-9])
def test_inverting_in_place_matches_a_plain_solve(size, noise):
    rng = np.random.default_rng(size)
    matrix = gp.RBF(2)(rng.standard_normal((size, 3))) + noise * np.eye(size)
    inverse = np.tril(matrix)
    invert_in_place(inverse)
    expected = np.linalg.inv(matrix)
    rounding = 1e-15 * np.linalg.cond(matrix)
    assert np.abs(inverse - np.tril(expected)).max() <= rounding * np.abs(expected).max()


def test_landmarks_approach_the_exact_fit():
    def effect(rank):
        return (
            fixed(rank=rank).fit(DATA.Y, DATA.T, X=DATA.X[:, :2], inference=None).effect(NEW[:, :2])
        )

    assert rms(effect(100) - effect(None)) < 0.005 < rms(effect(4) - effect(None))


def test_an_exact_fit_that_cannot_fit_in_memory_is_refused():
    data = make_dense(300_000)
    with pytest.raises(MemoryError, match=r"GiB.*rank='auto'"):
        KRRCate(rank=None).fit(data.Y, data.T, X=data.X)
