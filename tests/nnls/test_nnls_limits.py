"""Models at the edges of their ranges: columns of unlike scale, wild starts, sparse columns and singular matrices."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import nnlsfast as nf
from nnlsfast import NNLS, nnls, nnls_batch

RISE = scipy.stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("scale", [1e-7, 1e-10, 1e-30, 1e12])
def test_the_interval_of_a_column_of_any_length(scale):
    expected = (1 + 0.1 * np.sqrt(RISE) * np.array([-1, 1])) / scale
    assert NNLS([[scale, 0], [0, 1]]).interval([1, 1], [1, 0], 0.1) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_intervals_do_not_depend_on_the_units_of_the_unknowns(noise, rng):
    for _ in range(30):
        A, units, w = rng.random((30, 4)), 10.0 ** rng.integers(-9, 4, 4), rng.normal(size=4) * (rng.random(4) < 0.7)
        b = rng.poisson(A @ (40 * rng.random(4) * (rng.random(4) < 0.7)) + 1)
        low, high = NNLS(A, noise=noise).interval(b, w, 1.0)
        scaled = NNLS(A * units, noise=noise).interval(b, w * units, 1.0)
        assert scaled == pytest.approx((low, high), abs=1e-5 * (high - low))


def test_the_interval_of_an_unseen_unknown_is_its_bounds():
    assert NNLS([[0.0, 1]], bounds=(0, 1e14)).interval([1], [1, 0], 0.1) == pytest.approx((0, 1e14))
    assert NNLS([[0.0, 1]]).interval([1], [1, 0], 0.1) == (0, np.inf)


def test_the_interval_of_a_fixed_sum_is_that_sum(rng):
    A = rng.random((20, 5))
    low, high = NNLS(A, sum_to_one=True).interval(rng.random((300, 20)), np.ones(5), 0.1)
    assert (low == 1).all() and (high == 1).all()


@pytest.mark.parametrize("start", [1e-300, 1e6, 1e20, 1e300])
def test_a_poisson_fit_does_not_depend_on_its_start(start, rng):
    assert not nnls([[1, 2], [2, 1], [3, 1]], [0, 0, 0], noise="poisson", x0=[start] * 2)[0].any()
    A = rng.random((30, 4))
    B = rng.poisson(A @ [3, 0, 1, 0.5], (20, 30))
    cold, warm = (nnls_batch(A, B, noise="poisson", x0=x0)[0] for x0 in (None, start))
    np.testing.assert_allclose(warm, cold, atol=1e-5)


def test_a_few_sparse_columns_that_reach_every_count_are_found(rng):
    A = rng.random((96, 20)) * (rng.random((96, 20)) > 0.3)
    B = rng.poisson(20 * rng.random((100, 20)) @ A.T)
    X, norms = nnls_batch(A, B, noise="poisson", max_nonzero=3)
    assert (np.count_nonzero(X, axis=1) <= 3).all() and ((X @ A.T)[B > 0] > 0).all()
    triples = [list(one) for one in itertools.combinations(range(20), 3) if A[:, one].any(axis=1).all()]
    least = np.min([nnls_batch(A[:, one], B, noise="poisson")[1] for one in triples], axis=0)
    assert np.median(norms / least) < 1.01


def test_two_of_many_similar_columns_are_mostly_the_best_two(rng):
    echoes = 10.0 * np.arange(1, 33)
    A, times = np.exp(-echoes[:, None] / np.geomspace(10, 2000, 30)), rng.uniform([15, 60], [40, 120], (20, 2))
    B = np.exp(-echoes[:, None] / times[:, None]) @ [0.2, 0.8] + rng.normal(0, 0.005, (20, 32))
    least = [min(scipy.optimize.nnls(A[:, one], b)[1] for one in itertools.combinations(range(30), 2)) for b in B]
    assert np.mean(nnls_batch(A, B, max_nonzero=2)[1] < 1.0001 * np.array(least)) >= 0.8


def test_a_few_of_more_columns_than_a_gram_matrix_is_kept_for(rng):
    A = rng.normal(size=(60, 1100))
    x = nnls(A, A[:, [3, 700, 1099]] @ [1, 2, 3] + rng.normal(0, 0.01, 60), max_nonzero=3)[0]
    assert np.flatnonzero(x).tolist() == [3, 700, 1099]


@pytest.mark.parametrize("G", [[[1, 0], [0, 0]], [[1, -1], [-1, 1]]])
def test_a_gram_matrix_that_leaves_no_minimum_is_refused(G):
    with pytest.raises(ValueError, match="without a minimum: pass bounds or a ridge"):
        NNLS.from_gram(G).solve([1, 2])
    with pytest.warns(RuntimeWarning, match="1 of 2 problems have no minimum"):
        X, _, details = NNLS.from_gram(G).solve([[1, 2], [1, -1]], full_output=True)
    assert np.isnan(X[0]).all() and X[1] == pytest.approx([1, 0], abs=1e-6) and details.status.tolist() == [5, 0]
    assert NNLS.from_gram(G, bounds=(0, 5)).solve([1, 2])[0][1] == 5
    assert NNLS.from_gram(G, ridge=1).solve([1, 2])[0] == pytest.approx(np.linalg.solve(G + np.eye(2), [1, 2]))


def test_a_ridge_matrix_needs_a_ridge_and_may_have_any_precision(rng):
    A, b, L = rng.random((9, 4)), rng.random(9), np.diff(np.eye(4), axis=0)
    for call in (lambda **k: nnls(A, b, **k), lambda **k: nnls_batch(A, b, **k), lambda **k: NNLS(A, **k).solve(b)):
        with pytest.raises(ValueError, match="pass ridge too"):
            call(ridge_matrix=L)
        assert call(ridge_matrix=L, ridge=0.0)[0] == pytest.approx(nnls(A, b)[0])
        assert call(ridge_matrix=L.astype(np.longdouble), ridge=2)[0] == pytest.approx(call(ridge_matrix=L, ridge=2)[0])


@pytest.mark.parametrize(
    "options",
    [{"noise": "poisson"}, {"max_nonzero": 2}, {"ridge": nf.GCV()}, {"ridge": nf.ChiSquare(1.001), "total": 90.0}],
    ids=str,
)
def test_one_call_a_batch_its_order_and_its_threads_agree(options, rng):
    A = rng.random((32, 12))
    B = rng.poisson(15 * rng.random((200, 12)) @ A.T)
    X, order = nnls_batch(A, B, **options, workers=1)[0], rng.permutation(200)
    np.testing.assert_allclose(nnls_batch(A, B[order], **options, workers=2)[0], X[order], atol=1e-8)
    np.testing.assert_allclose([nnls(A, b, **options)[0] for b in B[:20]], X[:20], atol=1e-8)
