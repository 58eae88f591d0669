"""Bounds, costs, ridges, weights and the sum, in every combination, judged by the KKT conditions."""

import itertools

import numba
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.sparse
from test_nnls import KINDS, hard_problem

import nnlsfast as nf
from nnlsfast import nnls, nnls_batch

OPTIONS = ("bounds", "l1", "ridge", "weights", "sum_to_one")
COMBINATIONS = [names for count in range(1, 6) for names in itertools.combinations(OPTIONS, count)]


def assert_optimal(A, b, x, rnorm, bounds=(0, np.inf), l1=0.0, ridge=0.0, weights=1.0, sum_to_one=False):
    """With unit columns, to within the rounding of forming `Ax - b`."""
    lower, upper, l1, ridge = (np.broadcast_to(one, x.shape) for one in (*bounds, l1, ridge))
    assert (lower <= x).all() and (x <= upper).all()
    roots = np.sqrt(np.broadcast_to(weights, b.shape))
    stacked, side = np.vstack([A * roots[:, None], np.diag(np.sqrt(ridge))]), np.r_[b * roots, 0 * x]
    lengths = np.array([scipy.linalg.norm(column) for column in stacked.T])
    size = scipy.linalg.norm(side) + np.abs(x * lengths).sum() or 1.0
    r = (side - stacked @ x) / size
    assert rnorm / size == pytest.approx(np.linalg.norm(r[: len(b)]), abs=1e-13)
    # With a sum, the unknowns trade with each other, so a short column is judged as if it were as long as the data.
    lengths = np.maximum(lengths, size) if sum_to_one else np.where(lengths > 0, lengths, 1.0)
    cost = l1 / lengths / size
    pull, slack = (stacked / lengths).T @ r - cost, 1e-12 + 1e-11 * (np.linalg.norm(r) + cost)
    highest, lowest = np.where(x < upper, pull - slack, -np.inf), np.where(x > lower, pull + slack, np.inf)
    if sum_to_one:
        assert x.sum() == pytest.approx(1, abs=1e-13 * np.abs(x).sum())
        assert (highest * lengths).max() <= (lowest * lengths).min()
    else:
        assert highest.max() <= 0 <= lowest.min()


def draw(names, kind, rng):
    m, n = rng.integers(1, 30, 2)
    A, b = hard_problem(kind, rng, m, n)
    lengths = np.array([scipy.linalg.norm(column) or np.abs(A).max() or 1.0 for column in A.T])
    if "sum_to_one" in names:
        b = b / (scipy.linalg.norm(b) or 1) * np.median(lengths) * 10 ** rng.uniform(-2, 2)
    size = scipy.linalg.norm(b) or lengths[0]
    unit = np.full(n, 1 / n) if "sum_to_one" in names else size / lengths / n
    lower = unit * rng.choice([0, 0, 0.1] + [-np.inf, -1] * ("l1" not in names), n)
    upper = np.maximum(lower, unit * rng.choice([np.inf, 2, 0.5, 0], n))
    upper[0] = np.inf if "sum_to_one" in names else upper[0]
    with np.errstate(all="ignore"):
        options = {
            "bounds": (lower, upper),
            "l1": np.fmin(size * lengths * 10 ** rng.uniform(-9, 0) * rng.choice([0, 1, 1], n), 1e300),
            "ridge": np.fmin(lengths**2 * 10 ** rng.uniform(-12, 1) * (rng.random(n) < rng.choice([0.5, 1])), 1e300),
            "weights": np.r_[1, rng.random(m - 1) * (rng.random(m - 1) < 0.8)],
            "sum_to_one": True,
        }
    return A, b, {name: options[name] for name in names}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("names", COMBINATIONS, ids=" ".join)
def test_hard_problems_meet_the_kkt_conditions(names, rng):
    for kind, _ in itertools.product(KINDS, range(12)):
        A, b, options = draw(names, kind, rng)
        x, rnorm = nnls(A, b, **options)
        assert_optimal(A, b, x, rnorm, **options)
        for matrices, start in ((A, None), ([A] * 9, None), (A, x[::-1])):
            X, norms = nnls_batch(matrices, [b] * 9, x0=start, **options)
            assert_optimal(A, b, X[8], norms[8], **options)


@pytest.mark.parametrize("shape", [(40, 6), (9, 14), (70, 55)])
@pytest.mark.parametrize("sum_to_one", [False, True])
def test_each_problem_has_its_own_of_everything(shape, sum_to_one, rng):
    (m, n), count = shape, 203
    bank, index, B = rng.random((5, m, n)), rng.integers(0, 5, count), rng.random((count, m))
    upper = rng.choice([0, 0.3, np.inf], (count, n))
    upper[:, 0] = 1
    own = {"l1": rng.random((count, n)), "ridge": rng.random((count, 1)), "weights": rng.random((count, m))}
    X, norms, details = nnls_batch(
        bank, B, index=index, bounds=(0, upper), sum_to_one=sum_to_one, full_output=True, **own
    )
    np.testing.assert_array_equal((details.status, details.ridge), (np.zeros(count), own["ridge"][:, 0]))
    for k in range(count):
        options = {name: value[k] for name, value in own.items()}
        assert_optimal(bank[index[k]], B[k], X[k], norms[k], (0, upper[k]), sum_to_one=sum_to_one, **options)


def test_bounds_agree_with_scipys_bvls(rng):
    A, B = rng.normal(size=(30, 8)), rng.normal(size=(50, 30))
    bounds = scipy.optimize.Bounds([-np.inf, -0.1, 0, 0.05] * 2, [np.inf, 0.1, 0.2, 1] * 2)
    expected = [scipy.optimize.lsq_linear(A, b, bounds, method="bvls").x for b in B]
    np.testing.assert_allclose(nnls_batch(A, B, bounds=bounds)[0], expected, atol=1e-12)
    np.testing.assert_allclose(nnls(scipy.sparse.csr_array(A), B[0], bounds=bounds)[0], expected[0], atol=1e-12)
    np.testing.assert_allclose(nnls_batch(A, B, bounds=(None, None))[0], np.linalg.lstsq(A, B.T)[0].T, atol=1e-12)


@pytest.mark.slow
def test_compiled_code_takes_the_same_constraints(rng):
    @numba.njit
    def solve(A, b, upper, weights):
        return nnls(A, b, bounds=(0, upper), l1=0.01, ridge=upper, weights=weights, sum_to_one=True)

    A, b, upper, weights = rng.random((12, 7)), rng.random(12), 0.15 + 0.2 * rng.random(7), rng.random(12)
    assert_optimal(A, b, *solve(A, b, upper, weights), (0, upper), 0.01, upper, weights, True)
    for arguments, cause in [
        ((upper[1:], weights), "column"),
        ((upper / 9, weights), "sum_to_one"),
        ((upper, -weights), "weights"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solve(A, b, *arguments)


def decays(rng, count):
    echoes = 10.0 * np.arange(1, 33)
    clean = 0.2 * np.exp(-echoes / rng.uniform(15, 40, (count, 1))) + 0.8 * np.exp(-echoes / 90)
    return np.exp(-echoes[:, None] / np.geomspace(10, 2000, 40)), clean + rng.normal(0, 0.005, clean.shape), clean


def with_ridge(A, b, ridge):
    x = scipy.optimize.nnls(
        np.vstack([A, ridge**0.5 * np.eye(A.shape[1])]), np.r_[b, np.zeros(A.shape[1])], maxiter=9999
    )[0]
    return x, np.linalg.norm(A @ x - b)


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": np.r_[0, np.linspace(1, 2, 31)], "bounds": (0, 0.3), "l1": 1e-4, "sum_to_one": True}],
    ids=len,
)
@pytest.mark.parametrize("rule", [nf.ChiSquare(1.02), nf.Discrepancy(0.01), nf.GCV(), nf.LCurve()], ids=str)
def test_a_rule_gives_the_minimum_at_the_ridge_that_it_reports(rule, options, rng):
    A, B, _ = decays(rng, 30)
    X, norms, details = nnls_batch(A, B, ridge=rule, full_output=True, **options)
    assert not details.status.any() and (details.ridge > 0).all()
    for b, x, norm, ridge in zip(B, X, norms, details.ridge, strict=True):
        assert_optimal(A, b, x, norm, ridge=ridge, **options)
    if isinstance(rule, nf.ChiSquare):
        np.testing.assert_allclose(norms**2, 1.02 * nnls_batch(A, B, **options)[1] ** 2, rtol=1e-7)
    if isinstance(rule, nf.Discrepancy):
        np.testing.assert_allclose(norms**2, (31 if options else 32) * 0.01**2, rtol=1e-7)
    np.testing.assert_allclose(nnls(A, B[0], ridge=rule, **options)[0], X[0], atol=1e-6)
    if not options and not isinstance(rule, nf.Discrepancy):
        np.testing.assert_allclose(nnls_batch(1e6 * A, 1e-9 * B, ridge=rule)[0] * 1e15, X, atol=1e-5)


def test_gcv_and_the_l_curve_agree_with_a_scan_by_scipy(rng):
    A, B, _ = decays(rng, 8)
    ridges = np.geomspace(1e-8, 10, 73)

    def score(b, ridge):
        x, norm = with_ridge(A, b, ridge)
        values = np.linalg.svd(A[:, x > 0], compute_uv=False)
        return norm**2 / (32 - np.sum(values**2 / (values**2 + ridge))) ** 2

    for b, ridge in zip(B, nnls_batch(A, B, ridge=nf.GCV(), full_output=True)[2].ridge, strict=True):
        assert score(b, ridge) <= 1.01 * min(score(b, other) for other in ridges)
    # Without bounds the curve is smooth, and has one corner.
    u, values, _ = np.linalg.svd(A, full_matrices=False)
    ridges = np.geomspace(1e-8, 10, 2000)[:, None]
    found = nnls_batch(A, B, ridge=nf.LCurve(), bounds=(None, None), full_output=True)[2].ridge
    for b, ridge in zip(B, found, strict=True):
        p, q = (
            np.gradient(np.log(np.linalg.norm(f * (b @ u) / (values**2 + ridges), axis=1))) for f in (ridges, values)
        )
        bend = (p * np.gradient(q) - q * np.gradient(p)) / np.hypot(p, q) ** 3
        assert np.interp(ridge, ridges[:, 0], bend) > 0.7 * bend.max()


def test_a_rule_that_cannot_be_met_says_so(rng):
    A, B, _ = decays(rng, 4)
    B[1], B[2], B[3, 0] = 1e-6 * B[1], 0, np.nan
    with pytest.warns(RuntimeWarning, match="1 of 4"):
        X, norms, details = nnls_batch(A, B, ridge=nf.Discrepancy(1e-4), full_output=True)
    assert details.status.tolist() == [4, 4, 4, 1] and details.ridge[0] == 0
    assert norms[0] == pytest.approx(nnls(A, B[0])[1]) and X[1:3].max() < 1e-15


@pytest.mark.slow
def test_the_t2_example():
    import t2_spectra

    t2 = np.array([20.0, 80.0])
    np.testing.assert_allclose(t2_spectra.decays(t2, 180), np.exp(-10 * np.arange(1, 33)[:, None] / t2))
    np.testing.assert_allclose(t2_spectra.decays(t2, 120)[0], 0.75 * np.exp(-10 / t2))
    plain, own_basis, own_ridge = t2_spectra.main().values()
    assert max(own_basis, own_ridge) < 0.5 * plain


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["sgp", "gpcg"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_solve_claims_no_success_far_from_the_minimum_and_its_advice_works(method, dtype, rng):
    A, B, _ = (one.astype(dtype) for one in decays(rng, 3))
    for b in B:
        x, rnorm = nnls(A, b, bounds=(0, 0.3))
        assert_optimal(A.astype(float), b.astype(float), x, rnorm, (0, 0.3))
        result = nf.solve(A, b, bounds=scipy.optimize.Bounds(0, 0.3), method=method)
        assert np.abs(result.x - x).max() < 0.02 * x.max() if result.success else "use nnlsfast.nnls" in result.message


def test_illc1033_with_every_other_unknown_free(shared):
    A, b = (scipy.io.mmread(shared / "data" / "sparse" / f"illc1033{end}.mtx.gz") for end in ("", "_rhs1"))
    bounds = np.where(np.arange(A.shape[1]) % 2, -np.inf, 0), np.inf
    assert "use nnlsfast.nnls" in nf.solve(A, b[:, 0], bounds=bounds).message
    assert_optimal(A.toarray(), b[:, 0], *nnls(A, b, bounds=bounds), bounds)
