"""Large batches that share one well-conditioned matrix, against SciPy."""

import numpy as np
import pytest
import scipy.optimize

import nnlsfast as nf
from nnlsfast._nnls.solvers import nonnegative, sides


def nnls_batch(A, B, **options):
    """With details, since a small batch without them is solved in one call on one thread."""
    return nf.nnls_batch(A, B, **options, full_output=True)[:2]


@pytest.fixture
def unsolved(monkeypatch):
    """For each call of the pivoting solver, the number of problems that it has left to the others."""
    counts, solve = [], nonnegative.solve

    def counted(shared, batch, threads):
        solve(shared, batch, threads)
        counts.append(np.count_nonzero(batch.norms < 0))

    monkeypatch.setattr(nonnegative, "solve", counted)
    return counts


def assert_as_scipy(A, B, X, norms=None):
    expected = [scipy.optimize.nnls(A, b) for b in B.astype(float)]
    np.testing.assert_allclose(X, [x for x, _ in expected], atol=1e-10 * X.max())
    if norms is not None:
        np.testing.assert_allclose(norms, [norm for _, norm in expected], rtol=1e-9, atol=1e-11 * np.abs(B).max())


@pytest.mark.parametrize("in_use", [0.1, 0.5, 1.0])
@pytest.mark.parametrize("noise", [0, 1e-5, 0.3])
@pytest.mark.parametrize(("m", "n"), [(3, 1), (11, 3), (200, 10), (61, 17), (150, 47)])
def test_any_share_of_the_columns_in_use(m, n, noise, in_use, unsolved, rng):
    A = rng.random((m, n)) * 10.0 ** rng.integers(-1, 2, n)
    B = (rng.random((67, n)) * (rng.random((67, n)) < in_use)) @ A.T + rng.normal(0, noise, (67, m))
    assert_as_scipy(A, B, *nnls_batch(A, B))
    assert len(unsolved) == 1 and (unsolved == [0] or not noise)


@pytest.mark.parametrize("dtype", [*sides.STORED, np.dtype("f2"), np.dtype(">u2"), np.dtype("u4")], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"bounds": (0, 3)}, {"total": (4, 9)}, {"max_nonzero": 2}, {"ridge": nf.GCV()}], ids=str
)
@pytest.mark.parametrize("count", [5, 90])
def test_right_hand_sides_of_any_type_give_the_result_of_their_values(dtype, options, count, rng):
    A = rng.normal(size=(37, 6))
    B = (rng.integers(0, 250, (count, 37)) * (260 if dtype == "u2" else 1) - 125 * (dtype.kind != "u")).astype(dtype)
    for ours, exact in zip(nnls_batch(A, B, **options), nnls_batch(A, B.astype(float), **options), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-11, atol=1e-11)


def test_shared_weights_costs_and_ridges(unsolved, rng):
    A, B, weights = rng.random((30, 9)), rng.random((70, 30)), rng.random(30) * (np.arange(30) != 4)
    l1, ridge, roots = 0.2 * rng.random(9), rng.random(9), np.sqrt(weights)
    X, norms = nnls_batch(A, np.where(weights > 0, B, np.nan), weights=weights, l1=l1, ridge=ridge)
    stacked = np.c_[B * roots, np.tile(-l1 / np.sqrt(ridge), (70, 1))]
    assert_as_scipy(np.vstack([A * roots[:, None], np.diag(np.sqrt(ridge))]), stacked, X)
    np.testing.assert_allclose(norms, np.linalg.norm((X @ A.T - B) * roots, axis=1), rtol=1e-10)
    assert unsolved == [0]


def test_odd_rows_are_left_to_the_general_solver(unsolved, rng):
    A, B = rng.random((20, 4)), rng.random((80, 20))
    scales = np.r_[0, 1e-250, 1e250, np.nan, np.ones(76)][:, None]
    with pytest.warns(RuntimeWarning, match="1 of 80 problems have NaN"):
        X, _ = nnls_batch(A, B * scales)
    np.testing.assert_allclose(X, nnls_batch(A, B)[0] * scales, rtol=1e-10)
    assert unsolved == [4, 0]


def test_many_columns_of_which_few_are_in_use_take_the_active_set_method(unsolved, rng):
    A = rng.random((200, 80))
    for in_use in (0.03, 0.7):
        B = (rng.random((64, 80)) * (rng.random((64, 80)) < in_use)) @ A.T + rng.normal(0, 0.01, (64, 200))
        assert_as_scipy(A, B, *nnls_batch(A, B))
        assert len(unsolved) == (in_use > 0.5)
