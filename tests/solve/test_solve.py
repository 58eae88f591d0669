"""`solve` and `Solver`: operators, bounds, stopping rules and memory."""

import pickle
import tracemalloc

import numpy as np
import pylops
import pytest
import reference
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from reference import relative_error

import nnlsfast as nf
from nnlsfast import Convolution, Solver, solve

FORMS = {
    "array": np.asarray,
    "list": np.ndarray.tolist,
    "csr": scipy.sparse.csr_array,
    "coo matrix": scipy.sparse.coo_matrix,
    "lil": scipy.sparse.lil_array,
    "scipy operator": scipy.sparse.linalg.aslinearoperator,
    "pylops": pylops.MatrixMult,
}


@pytest.fixture
def blurred():
    truth = 100 * nf.problems.spacecraft((48, 40))
    A = Convolution(nf.psf.airy(4.0, 15), truth.shape)
    return A, A @ truth + np.random.default_rng(0).normal(size=truth.shape), truth


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("signed", [False, True])
def test_every_kind_of_operator_reaches_scipys_nnls(form, signed, rng):
    for _ in range(5):
        matrix = rng.normal(size=(40, 15)) if signed else rng.random((40, 15))
        y = matrix @ rng.normal(0.3, 1, 15) + rng.normal(size=40)
        expected, norm = scipy.optimize.nnls(matrix, y)
        result = solve(FORMS[form](matrix), y)
        assert result.success
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
        assert result.objective == pytest.approx(norm**2 / 2)


def test_pylops_operator_keeps_its_shapes(rng):
    psf, y = nf.psf.gaussian(0.6, (3, 3)), rng.random((7, 9))
    found = solve(pylops.signalprocessing.Convolve2D(y.shape, psf, offset=(1, 1)), y).x
    np.testing.assert_allclose(found, solve(Convolution(psf, y.shape, boundary="zero"), y).x, atol=1e-6)


def test_free_border_reaches_the_least_residual(rng):
    psf, y = rng.random((3, 2)) + np.eye(3, 2), rng.normal(1, 1, (5, 6))
    result = solve(Convolution(psf, y.shape, boundary="free"), y)
    _, norm = scipy.optimize.nnls(reference.dense(psf, y.shape, "free"), y.ravel())
    assert result.x.shape == (7, 7)
    assert result.objective == pytest.approx(norm**2 / 2, rel=1e-8)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_zero_weight_removes_a_row_and_a_zero_column_gives_zero(noise, rng):
    matrix, y = rng.random((20, 5)), rng.poisson(9, 20).astype(float)
    matrix[:, 2], y[3] = 0, np.nan
    found = solve(matrix, y, noise=noise, weights=np.isfinite(y)).x
    assert found[2] == 0
    np.testing.assert_allclose(found, solve(np.delete(matrix, 3, 0), np.delete(y, 3), noise=noise).x, atol=1e-6)


def test_discrepancy_stops_at_the_first_iterate_that_fits(blurred):
    A, y, _ = blurred
    norms = []
    result = solve(A, y, stop=nf.Discrepancy(1.0), callback=lambda s: norms.append(np.mean((A @ s.x - y) ** 2)))
    assert result.success and result.nit == len(norms)
    assert norms[-1] <= 1 < min(norms[:-1])


def test_poisson_discrepancy_with_a_gain(blurred):
    A, _, truth = blurred
    y = 4 * nf.problems.poisson_noise(A @ truth + 20)
    result = solve(A, y, noise="poisson", background=80, stop=nf.Discrepancy(2.0))
    assert 2 * result.objective <= 4 * y.size < 2 * result.history["objective"][-2]


def test_relative_change_and_a_list_of_rules(blurred):
    A, y, _ = blurred
    result = solve(A, y, stop=[nf.ProjectedGradient(1e-14), nf.RelativeChange(1e-3)])
    values = result.history["objective"]
    assert "stopped changing" in result.message
    assert (np.abs(np.diff(values[-4:])) <= 1e-3 * values[-3:]).all()
    assert abs(values[-4] - values[-5]) > 1e-3 * values[-4]


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("rule", [nf.GCV(), nf.Whiteness()])
def test_minimum_rules_return_an_earlier_iterate_near_the_best(rule, boundary):
    truth = 100 * nf.problems.texture((96, 96))
    A, errors = Convolution(nf.psf.airy(4.0, 15), truth.shape, boundary=boundary), []
    y = nf.problems.gaussian_noise(A @ truth, 0.03)
    result = solve(A, y, stop=rule)
    solve(A, y, stop=None, max_iter=300, callback=lambda s: errors.append(relative_error(s.x, truth)))
    assert result.success and result.nit < len(result.history["objective"]) - 1
    assert relative_error(result.x, truth) == pytest.approx(errors[result.nit - 1])
    assert errors[result.nit - 1] < 1.1 * min(errors) < errors[-1]


def test_whiteness_picks_the_least_of_its_formula(blurred):
    A, y, _ = blurred
    scores = []

    def score(state):
        power = np.abs(np.fft.rfft2(A @ state.x - y)) ** 2
        scores.append(np.sum(power**2) / np.sum(power) ** 2)

    assert solve(A, 0 * y, stop=nf.Whiteness()).success
    assert solve(A, y, stop=nf.Whiteness(), max_iter=20, callback=score).nit == np.argmin(scores) + 1


def test_status_says_why_a_run_ended(blurred):
    A, y, _ = blurred
    ends = [{"max_iter": 3}, {"callback": lambda s: s.nit == 4}, {"stop": None, "max_iter": 0}]
    results = [solve(A, y, **keywords) for keywords in ends]
    assert [(r.nit, r.status, r.success) for r in results] == [(3, 1, False), (4, 2, False), (0, 0, True)]
    assert np.ptp(results[2].x) == 0 and results[2].x.sum() == pytest.approx(y.sum())


def test_products_are_counted(rng):
    matrix, calls = rng.random((9, 6)), []
    A = scipy.sparse.linalg.LinearOperator(
        (9, 6), lambda x: calls.append(0) or matrix @ x, lambda y: calls.append(0) or matrix.T @ y
    )
    solver = Solver(A, stop=None, max_iter=7)
    solver.solve(np.ones(9))
    calls.clear()
    assert solver.solve(rng.random(9)).n_matvec == len(calls)


def test_solver_reuses_its_buffers_without_mixing_runs(blurred):
    A, y, _ = blurred
    solver = Solver(A, method="spa1", stop=None, max_iter=10)
    first = solver.solve(y)
    kept = first.x.copy()
    assert relative_error(solver.solve(y[::-1] * 5).x, kept) > 1
    np.testing.assert_array_equal(first.x, kept)
    np.testing.assert_array_equal(solver.solve(y).x, kept)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solver)).solve(y).x, kept)
    assert solver.solve(y, x0=kept).history["objective"][0] == pytest.approx(first.objective)


def test_float32_objective_does_not_drift_over_a_long_run(blurred):
    A, y, _ = blurred
    result = solve(A, y.astype(np.float32), stop=None, max_iter=1023)
    exact = np.sum((A @ result.x.astype(float) - y) ** 2) / 2
    assert result.history["objective"][-1] == pytest.approx(exact, rel=1e-4)


def test_divergence_is_an_error_and_never_a_nan(blurred):
    A, y, _ = blurred
    try:
        result = solve(A, y, method="isra", options={"exponent": 15}, dtype=np.float32, max_iter=500)
    except FloatingPointError as error:
        assert "relaxed" in str(error)
    else:
        assert np.isfinite(result.x).all() and not result.success


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("name", nf.methods)
@pytest.mark.parametrize("boundary", ["periodic", "free"])
def test_no_array_is_allocated_inside_the_loop(name, boundary, rng):
    A, y = (Convolution(rng.random((15, 15)), (512, 512), boundary=boundary), rng.random((512, 512), np.float32))
    keywords = {"method": name, "noise": nf.methods[name].noise[-1], "stop": None, "max_iter": 70}

    def watch(state):
        if state.nit == 1:
            tracemalloc.start()
        if state.nit == 70:
            peaks.append(tracemalloc.get_traced_memory()[1])

    def peak():
        try:
            solve(A, y, **keywords, callback=watch)
        finally:
            tracemalloc.stop()
        return peaks.pop()

    peaks = []
    solve(A, y, **keywords | {"max_iter": 12})  # loading a kernel allocates
    # Under a mask of the image; recording the steps takes up to 100 kB at any size.
    assert peak() < y.nbytes / 8


@pytest.mark.parametrize("shape", [(60,), (14, 11), (5, 6, 7), (3, 4, 1, 5)])
def test_denoise_minimises_its_objective_in_any_dimension(shape, rng):
    counts = rng.poisson(30 * nf.problems.phantom(shape)).astype(float)
    result = nf.denoise(counts, 0.3, delta=0.5, eta=1.5, stop=nf.ProjectedGradient(1e-10))
    penalty = nf.EdgePreserving(0.3, 0.5)
    value, gradient = reference.objective(np.eye(counts.size), counts, result.x, "poisson", penalty=penalty)
    assert result.x.min() >= 1.5
    assert reference.kkt_residual(result.x, gradient, 1.5) < 1e-7
    assert result.objective == pytest.approx(value)


def test_denoise_by_default_removes_most_noise():
    truth = 200 * nf.problems.phantom()
    counts = nf.problems.poisson_noise(truth).astype(np.uint8)
    assert relative_error(nf.denoise(counts).x, truth) < 0.5 * relative_error(counts, truth)


def test_progress_goes_to_standard_error(blurred, capsys):
    solve(*blurred[:2], stop=None, max_iter=5, progress=True)
    out, err = capsys.readouterr()
    assert not out and "iteration 5" in err
