"""A penalty's matrix, totals, Poisson noise, few unknowns, the prepared solver and its intervals."""

import itertools
import os
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats
import test_nnls_constraints as constraints

import nnlsfast as nf
from nnlsfast import NNLS, nnls, nnls_batch
from nnlsfast._nnls import batch
from nnlsfast._nnls.solvers import large

OPTIONS = ("bounds", "l1", "ridge", "ridge_matrix", "weights", "total", "noise")
COMBINATIONS = [names for count in (1, 2, 3, 7) for names in itertools.combinations(OPTIONS, count)]


def second_differences(n):
    return np.diff(np.eye(n), 2, axis=0)


def value_and_gradient(A, b, x, l1=0.0, ridge=0.0, ridge_matrix=None, weights=1.0, noise="gaussian", **_):
    """Twice the objective, its data term, the objective's gradient, and the size of that gradient's terms."""
    mu, L = A @ x, np.eye(len(x)) if ridge_matrix is None else ridge_matrix
    ratio = np.divide(b, mu, where=b > 0, out=np.zeros(len(b))) if noise == "poisson" else None
    data = np.sum(weights * (2 * scipy.special.kl_div(b, mu) if noise == "poisson" else (mu - b) ** 2))
    slopes, size = (1 - ratio, 1 + ratio) if noise == "poisson" else (mu - b, np.abs(mu) + np.abs(b))
    gradient = A.T @ (weights * slopes) + L.T @ (ridge * (L @ x)) + l1
    value = data + np.sum(ridge * (L @ x) ** 2) + 2 * np.sum(l1 * x)
    return value, data, gradient, np.abs(A.T) @ (weights * size) + np.abs(L.T) @ (ridge * (np.abs(L) @ np.abs(x))) + l1


def assert_optimal(A, b, x, rnorm, bounds=(0, np.inf), total=None, **options):
    _, data, gradient, size = value_and_gradient(A, b, x, **options)
    assert (bounds[0] <= x).all() and (x <= bounds[1]).all()
    assert rnorm**2 == pytest.approx(data, rel=1e-9, abs=1e-12 * np.abs(b).sum())
    # Some multiplier of the sum must lie between these.
    slack = 1e-9 * size.max()
    least = np.where(x < bounds[1], -gradient - slack, -np.inf).max()
    most = np.where(x > bounds[0], -gradient + slack, np.inf).min()
    low, high = (-np.inf, np.inf) if total is None else total if isinstance(total, tuple) else (total, total)
    rounding = 1e-12 * np.abs(x).sum() + 1e-30
    assert low - rounding <= x.sum() <= high + rounding
    assert max(least, -np.inf if x.sum() <= low + rounding else 0) <= min(
        most, np.inf if x.sum() >= high - rounding else 0
    )


def draw(names, rng, m, n, count=9):
    A = rng.random((m, n)) ** rng.choice([1, 6])
    truth = rng.choice([1, 30, 1e4]) * rng.random((count, n)) * (rng.random((count, n)) < 0.5)
    unit = truth.max() or 1.0
    options = {
        "bounds": (unit * rng.choice([0, 0, 0.01], n), unit * rng.choice([0.3, 1, np.inf], n)),
        "l1": rng.random(n),
        "ridge": 10 ** rng.uniform(-3, 1) / unit,
        "ridge_matrix": second_differences(n),
        "weights": rng.random(m) * (rng.random(m) < 0.9),
        "total": [0.2 * n * unit, (0.15 * n * unit, 0.25 * n * unit)][rng.integers(2)],
        "noise": "poisson",
    }
    names = {*names, "ridge"} if "ridge_matrix" in names else names
    return A, rng.poisson(truth @ A.T).astype(float), {name: options[name] for name in names}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("names", COMBINATIONS, ids=" ".join)
def test_any_options_together_meet_the_kkt_conditions(names, rng):
    for _ in range(4):
        A, B, options = draw(names, rng, rng.integers(4, 40), rng.integers(3, 30))
        solver = NNLS(A, **options)
        for X, norms in (solver.solve(B), nnls_batch([A] * len(B), B, **options), solver.solve(B, B[:, :1] + 0 * A[0])):
            for b, x, norm in zip(B, X, norms, strict=True):
                assert_optimal(A, b, x, norm, **options)
        for matrix in (A, scipy.sparse.csr_array(A)):
            assert_optimal(A, B[0], *nnls(matrix, B[0], **options), **options)


@pytest.mark.parametrize("names", [(), *((name,) for name in OPTIONS[:-1]), OPTIONS[:-1]], ids=" ".join)
@pytest.mark.parametrize("in_use", [0.01, 0.6])
def test_options_keep_the_large_dense_path(names, in_use, rng, monkeypatch):
    A, _, options = draw(names, rng, 700, 220)
    b, outcomes, attempt = rng.poisson(A @ (900 * rng.random(220) * (rng.random(220) < in_use)) + 1), [], large.attempt
    monkeypatch.setattr(large, "attempt", lambda *given: outcomes.append(attempt(*given)) or outcomes[-1])
    assert_optimal(A, b, *nnls(A, b, **options), **options)
    assert outcomes and all(outcomes)


@pytest.mark.parametrize("names", [(name,) for name in OPTIONS[:5]] + [OPTIONS[:5]], ids=" ".join)
def test_options_keep_a_matrix_sparse(names, rng):
    """It is too large to be made dense."""
    m, n = 20000, 5000
    A, b = scipy.sparse.random_array((m, n), density=0.002, rng=rng), rng.normal(size=m)
    L = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n))
    every = {"bounds": (0.01, 0.2), "l1": 0.1, "ridge": 0.5, "ridge_matrix": L, "weights": 0.5 + rng.random(m)}
    options = {name: every[name] for name in ({*names, "ridge"} if "ridge_matrix" in names else names)}
    x, rnorm = nnls(A, b, **options)
    assert_optimal(A, b, x, rnorm, **{"ridge_matrix": scipy.sparse.eye_array(n), **options})


def test_totals_for_each_problem_of_any_sign(rng):
    A, B, totals = rng.normal(size=(12, 5)), rng.normal(size=(3, 20, 12)), np.r_[0, rng.normal(size=19)]
    for total, bounds in ((totals, (-2, 2)), (np.abs(totals), (0, np.inf)), ((None, totals), (-2, 2))):
        X, norms = nnls_batch(A, B, total=total, bounds=bounds)
        for k in np.ndindex(3, 20):
            own = (-np.inf, totals[k[1]]) if isinstance(total, tuple) else total[k[1]]
            assert_optimal(A, B[k], X[k], norms[k], bounds, own)


def decays(rng, count, sigma=0.003):
    t2, truth = np.geomspace(10, 2000, 40), np.zeros(40)
    truth[[5, 15, 36]] = 0.15, 0.8, 0.05
    A = np.exp(-np.arange(1, 33)[:, None] * 10 / t2)
    return A, A @ truth + sigma * rng.normal(size=(count, 32)), truth, t2


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("rule", [nf.ChiSquare(1.05), nf.GCV(), nf.LCurve()], ids=str)
def test_rules_choose_the_ridge_of_a_matrix(rule, noise, rng):
    A, B, _, _ = decays(rng, 6)
    B, options = rng.poisson(1e4 * B.clip(0)), {"ridge_matrix": second_differences(40), "noise": noise}
    X, norms, details = nnls_batch(A, B, ridge=rule, full_output=True, **options)
    assert not details.status.any() and (details.ridge > 0).all()
    for b, x, norm, ridge in zip(B, X, norms, details.ridge, strict=True):
        assert_optimal(A, b, x, norm, ridge=ridge, **options)
    if isinstance(rule, nf.ChiSquare):
        np.testing.assert_allclose(norms**2, 1.05 * nnls_batch(A, B, noise=noise)[1] ** 2, rtol=1e-7)


@pytest.mark.parametrize("ridge", [0.3, nf.ChiSquare(1.1), nf.GCV()], ids=str)
@pytest.mark.parametrize("options", [{"total": (1, 2)}, {"total": (None, 1)}, {"max_nonzero": 3}, {}], ids=str)
def test_one_small_call_gives_what_a_batch_does_without_its_route(options, ridge, rng, monkeypatch):
    A, B = rng.random((21, 9)), 3 + rng.random((4, 21))
    options = {"ridge": ridge, "ridge_matrix": np.diff(np.eye(9), axis=0), "weights": 1 + rng.random(21), **options}
    with warnings.catch_warnings(action="ignore"):
        X, norms, details = nf.nnls_batch(A, B, full_output=True, **options)
    monkeypatch.setattr(batch, "solve_one", lambda *_: (None,) * 3)
    for b, x, norm, status in zip(B, X, norms, details.status, strict=True):
        found = nf.nnls(A, b, **options)
        if status == 0:
            np.testing.assert_allclose(np.r_[found], np.r_[x, norm], atol=1e-9)
        else:
            assert found == (None, None)


def test_gcv_with_a_matrix_agrees_with_the_explicit_influence_matrix(rng):
    A, B, _, _ = decays(rng, 4)
    L, free = second_differences(40), {"bounds": (None, None)}

    def score(b, ridge):
        influence = A @ np.linalg.pinv(np.vstack([A, ridge**0.5 * L]))[:, :32]
        return np.sum((b - influence @ b) ** 2) / (32 - np.trace(influence)) ** 2

    for b, ridge in zip(
        B, nnls_batch(A, B, ridge=nf.GCV(), ridge_matrix=L, full_output=True, **free)[2].ridge, strict=True
    ):
        assert score(b, ridge) <= 1.01 * min(score(b, other) for other in np.geomspace(1e-8, 100, 81))


def test_each_problem_has_its_sigma_and_unmet_rules_are_counted(rng):
    A, B, _, _ = decays(rng, 5)
    sigma = np.array([0.01, 0.02, 1e-9, 0.03, 1e-9])
    with pytest.warns(RuntimeWarning, match="2 of 5 problems meet the rule at no ridge") as caught:
        _, norms = nnls_batch(A, B, ridge=nf.Discrepancy(sigma))
    assert len(caught) == 1
    np.testing.assert_allclose(norms[sigma > 1e-3], 32**0.5 * sigma[sigma > 1e-3], rtol=1e-7)
    with pytest.warns(RuntimeWarning, match="1 of 1 problems meet the rule"):
        assert nnls(A, B[0], ridge=nf.Discrepancy(1e-9), full_output=True)[2] == (4, 0)


def test_poisson_fits_do_not_depend_on_units_and_handle_empty_data(rng):
    A, B, _ = draw((), rng, 30, 8)
    B[0] = 0
    X, norms = nnls_batch(A, B, noise="poisson")
    assert not X[0].any() and norms[0] == 0
    np.testing.assert_allclose(nnls_batch(1e20 * A, 1e-9 * B, noise="poisson")[0] * 1e29, X, atol=1e-6 * X.max())
    np.testing.assert_allclose(X @ A.sum(axis=0), B.sum(axis=1), rtol=1e-9)


def test_a_count_that_no_column_reaches_is_an_error_or_a_status():
    A, b = np.array([[1.0], [0]]), np.array([3.0, 2])
    with pytest.raises(RuntimeError, match="leave out the counts"):
        nnls(A, b, noise="poisson")
    assert nnls(A, b, noise="poisson", weights=[1, 0])[0] == pytest.approx(3)
    with pytest.warns(RuntimeWarning, match="1 of 2 .* optimality"):
        assert nnls_batch(A, [b, [3, 0]], noise="poisson", full_output=True)[2].status.tolist() == [5, 0]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("names", [(), *((name,) for name in OPTIONS), OPTIONS], ids=" ".join)
def test_few_unknowns_are_nearly_always_the_best_of_all_sets(names, rng):
    A, B, options = draw(names, rng, 25, 9, 40)
    options |= {"bounds": (0, options["bounds"][1])} if "bounds" in options else {}
    upper, best = options.get("bounds", (0, np.inf))[1], np.full(len(B), np.inf)
    X, norms = nnls_batch(A, B, max_nonzero=3, **options)
    for chosen in itertools.combinations(range(9), 3):
        box = np.where(np.isin(range(9), chosen), upper, 0)
        if box.sum() >= np.min(options.get("total", 0)):
            found = nnls_batch(A, B, **options | {"bounds": (0, box)})[0]
            best = np.minimum(best, [value_and_gradient(A, *pair, **options)[0] for pair in zip(B, found, strict=True)])
    values = np.array([value_and_gradient(A, *pair, **options)[0] for pair in zip(B, X, strict=True)])
    assert np.count_nonzero(X, axis=1).max() <= 3 and np.mean(values <= best * (1 + 1e-7) + 1e-9) >= 0.75
    assert_optimal(A, B[0], X[0], norms[0], **options | {"bounds": (0, np.where(X[0] > 0, upper, 0))})


def test_few_unknowns_under_a_rule_and_with_forced_ones(rng):
    A, B, _, _ = decays(rng, 5)
    assert np.count_nonzero(nnls_batch(A, B, max_nonzero=3, ridge=nf.ChiSquare(1.1))[0], axis=1).max() <= 3
    lower = np.r_[0.01, np.zeros(39)]
    x, _ = nnls(A, B[0], max_nonzero=2, bounds=(lower, None))
    assert x[0] >= 0.01 and np.count_nonzero(x) == 2


def test_a_solver_keeps_its_own_copies_and_can_be_shared(rng):
    A, B, weights = rng.random((20, 5)), rng.random((200, 20)), rng.random(20)
    solver, expected = NNLS(A, weights=weights), nnls_batch(A, B, weights=weights)
    A[:], weights[:] = 0, 0
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose([x for x, _ in pool.map(solver.solve, B)], expected[0], atol=1e-12)
    for count in (10, 200):
        np.testing.assert_allclose(pickle.loads(pickle.dumps(solver)).solve(B[:count])[1], expected[1][:count])
    assert type(solver.solve(B[0])[1]) is float


@pytest.mark.parametrize("shape", [(30, 6), (5, 9)])
@pytest.mark.parametrize("options", [{}, {"l1": 0.2, "ridge": 0.1}, {"total": 1.0, "bounds": (0, 0.4)}], ids=str)
def test_a_gram_matrix_gives_the_same_minimum(shape, options, rng):
    A, B = rng.random(shape) * np.geomspace(0.01, 100, shape[1]), rng.random((50, shape[0]))
    A[:, 2] = 0
    X, values = NNLS.from_gram(A.T @ A, **options).solve(B @ A)
    for b, x, value, other in zip(B, X, values, nnls_batch(A, B, **options)[0], strict=True):
        for one in (x, other):
            assert value == pytest.approx((value_and_gradient(A, b, one, **options)[0] - b @ b) / 2, abs=1e-9)


@pytest.mark.parametrize("names", [(), *((name,) for name in OPTIONS), OPTIONS], ids=" ".join)
def test_an_interval_ends_where_the_profile_has_risen_by_the_quantile(names, rng):
    A, B, options = draw(names, rng, 30, 6, 3)
    solver, rise = NNLS(A, **options), 1.3**2 * scipy.stats.chi2.ppf(0.9, 1)
    lower, upper = (np.broadcast_to(one, 6) for one in options.get("bounds", (0.0, np.inf)))
    for j in range(6):
        for b, x, *ends in zip(B, solver.solve(B)[0], *solver.interval(B, np.eye(6)[j], 1.3, 0.9), strict=True):
            assert ends[0] <= x[j] <= ends[1]
            for end in ends:
                fixed = tuple(np.where(np.arange(6) == j, end, one) for one in (lower, upper))
                other = nnls(A, b, **options | {"bounds": fixed})[0]
                found = value_and_gradient(A, b, other, **options)[0] - value_and_gradient(A, b, x, **options)[0]
                assert found == pytest.approx(rise, rel=1e-3) or (end in (lower[j], upper[j]) and found < rise)


def test_intervals_cover_sums_and_unknowns_at_zero(rng):
    A, B, truth, t2 = decays(rng, 1000)
    spectra, shares = rng.random((60, 1)) + 0.3 * rng.random((60, 8)), np.array([0.6, 0.3, 0.09, 0.008, 0.002, 0, 0, 0])
    mixtures = spectra @ shares + 0.005 * rng.normal(size=(1000, 60))
    cases = [(A, B, truth, t2 < 40, 0.003), *((spectra, mixtures, shares, w, 0.005) for w in np.eye(8)[[0, 3, 4, 5]])]
    for matrix, sides, x, w, sigma in cases:
        low, high = NNLS(matrix).interval(sides, w, sigma)
        assert np.mean((low <= w @ x) & (w @ x <= high)) >= 0.92


def test_an_end_that_the_data_do_not_bound_is_infinite():
    A = np.array([[1.0, -1, 0], [2, -2, 1], [0, 0, 1]])
    low, high = NNLS(A).interval(np.array([1.0, 3, 1]), [1, 0, 0], 0.1)
    assert 0.8 < low < 1 and high == np.inf


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"total": 1, "sum_to_one": True}, "leave one"), ({"total": [0, 1]}, "tuple"),
        ({"total": (2, 1)}, "total is an empty range"),
        ({"total": -1.0}, "bounds keep"), ({"total": np.nan}, "empty range"), ({"noise": "poison"}, "did you mean"),
        ({"ridge_matrix": np.eye(2), "ridge": 1}, "ridge_matrix has shape"),
        ({"max_nonzero": 0}, "max_nonzero=0"),
        ({"ridge_matrix": np.eye(3), "ridge": np.ones(3)}, "one for each problem"),
        ({"noise": "poisson", "bounds": (-1, 1)}, "A or bounds is negative"),
        ({"ridge": nf.Discrepancy(np.array([-1.0]))}, "sigma is not positive"),
    ],
)  # fmt: skip
def test_bad_options_are_refused_before_any_data(keywords, message):
    with pytest.raises(ValueError, match=message):
        NNLS(np.ones((4, 3)), **keywords)


def test_other_bad_input():
    A, b = np.eye(3), np.ones(3)
    for call, message in [
        (lambda: nnls(A, -b, noise="poisson"), "B is negative"),
        (lambda: nnls(A, b, max_nonzero=1, bounds=(0.1, 1)), "max_nonzero=1 is too few"),
        (lambda: NNLS.from_gram(-A), "semidefinite"),
        (lambda: NNLS.from_gram(A, weights=b), "weights needs the rows"),
        (lambda: NNLS.from_gram(A).solve(np.ones(4)), "pass B @ A"),
        (lambda: NNLS(A).interval(b, [1, 1], 1.0), "w has shape"),
        (lambda: NNLS(A).interval(b, b, 1.0, 95), "level"),
        (lambda: NNLS(A * np.nan), "non-finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_nmf_example():
    import nmf

    assert nmf.main() < 1e-3


@pytest.mark.parametrize("seed", [1059, 6102, 8867, 12518, 35586, 39280, 76917, 88630, 108146])
def test_a_sum_over_columns_of_very_different_lengths(seed):
    """Free unknowns of short columns become huge, and cancel in the sum."""
    rng = np.random.default_rng(seed)
    A, b, options = constraints.draw(constraints.COMBINATIONS[rng.integers(31)], constraints.KINDS[seed % 8], rng)
    constraints.assert_optimal(A, b, *nnls(A, b, **options), **options)


@pytest.mark.slow
def test_cuda_also_tries_a_shorter_row_for_the_sum(python):
    pytest.importorskip("numba_cuda", reason="numba-cuda is not available on this platform")
    script = """
import numpy as np, nnlsfast as nf, test_nnls_constraints as constraints
rng = np.random.default_rng(108146)
A, b, options = constraints.draw(constraints.COMBINATIONS[rng.integers(31)], constraints.KINDS[2], rng)
X, norms = nf.nnls_batch(A, b[None], **options, device="cuda")
constraints.assert_optimal(A, b, X[0], norms[0], **options)
print("optimal")
"""
    paths = os.pathsep.join(sys.path)
    assert python(script, NUMBA_ENABLE_CUDASIM="1", PYTHONPATH=paths).stdout == "optimal\n"
