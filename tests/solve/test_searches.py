"""Line searches, the programs that run them, and the papers' variants of the methods."""

import numpy as np
import pytest
import reference
import scipy.optimize
from reference import relative_error
from test_methods import PAIRS, SHAPE, blurred, iterates

import nnlsfast as nf
from nnlsfast._backend.base import Backend
from nnlsfast._backend.cpu.program import CpuProgram
from nnlsfast._solve.line import Line

SEARCHING = [(name, noise) for name, noise in PAIRS if name not in ("iocg", "pri", "asm", "nn-fcgls", "fista")]


@pytest.mark.parametrize(("name", "noise"), SEARCHING)
def test_a_program_gives_what_its_steps_give_one_by_one(name, noise, monkeypatch):
    (A, _, y), calls, run = blurred("free", noise), [], CpuProgram.__call__
    keywords = {"method": name, "noise": noise, "options": {"relaxed": True} if name in ("rl", "isra") else None}
    keywords["penalty"] = nf.EdgePreserving(1.5, 0.5) if nf.methods[name].penalty == "any" else None
    monkeypatch.setattr(CpuProgram, "__call__", lambda *arguments: calls.append(0) or run(*arguments))
    compiled = nf.solve(A, y, stop=None, max_iter=80, **keywords)
    assert len(calls) >= (80 if name != "gpcg" else 1)
    monkeypatch.setattr(Backend, "compiled", lambda _, function: function)
    stepwise = nf.solve(A, y, stop=None, max_iter=80, **keywords)
    np.testing.assert_array_equal(compiled.x, stepwise.x)
    assert compiled.n_matvec == stepwise.n_matvec


def test_the_relaxed_search_finds_the_minimum_on_its_line(monkeypatch):
    A, gaps, search = nf.Convolution(nf.psf.airy(4, 21), (32, 32)), [], Line.minimiser

    def checked(line, limit):
        step = search(line, limit)
        best = scipy.optimize.minimize_scalar(line.change, bounds=(0, limit), options={"xatol": 1e-8}).x
        gaps.append(abs(step / best - 1))
        return step

    monkeypatch.setattr(Backend, "compiled", lambda _, function: function)
    monkeypatch.setattr(Line, "minimiser", checked)
    y = nf.problems.poisson_noise(A @ (1e4 * nf.problems.stars((32, 32), count=20) + 1))
    nf.solve(A, y, method="rl", noise="poisson", options={"relaxed": True}, stop=None, max_iter=60)
    assert max(gaps) < 0.02


@pytest.mark.parametrize("options", [{}, {"relaxed": True}, {"exponent": 2}])
@pytest.mark.parametrize("name", ["isra", "rl"])
def test_multiplicative_methods_reach_the_minimum_in_a_box(name, options):
    noise = nf.methods[name].noise[0]
    (A, matrix, y), upper = blurred("reflect", noise), np.linspace(1, 2, 48).reshape(SHAPE)
    result = nf.solve(A, y, method=name, noise=noise, bounds=(0.1, upper), options=options, max_iter=100_000)
    assert (result.x > upper - 1e-9).any() and (result.x < 0.1 + 1e-9).any()
    assert reference.kkt_residual(result.x, reference.objective(matrix, y, result.x, noise)[1], 0.1, upper) < 1e-5
    if "exponent" not in options:
        assert np.diff(result.history["objective"]).max() < 1e-10 * result.objective


def test_unrelaxed_equation_4_6():
    A, matrix, y = blurred("periodic", "poisson")
    flux, matrix = y.sum() / matrix.sum(axis=0)[0], matrix / matrix.sum(axis=0)[0]
    data, x = y.ravel() / y.sum(), np.full(y.size, 1 / y.size)
    for found in iterates(A, y, 5, method="mrnsd", options={"relaxed": False}):
        x = x + x * (matrix.T @ (data - matrix @ x))
        assert relative_error(found, flux * x) < 1e-10


@pytest.mark.parametrize("second", [False, True])
def test_both_barzilai_borwein_steps(second):
    A, matrix, y = blurred()
    xs = iterates(A, y, 6, method="bb", bounds=(None, None), options={"second_step": second}).reshape(6, -1)
    gs = (xs @ matrix.T - y.ravel()) @ matrix
    s, t = xs[4] - xs[3], gs[4] - gs[3]
    assert relative_error(xs[5], xs[4] - (s @ t / (t @ t) if second else s @ s / (s @ t)) * gs[4]) < 1e-9


def test_pmrnsd_is_mrnsd_on_the_preconditioned_problem():
    A, matrix, y = blurred()
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    inverse = vectors / np.sqrt(np.maximum(values, 0.6**2 * values.max())) @ vectors.T
    ours = iterates(A, y, 70, method="pmrnsd", x0=1.0, options={"tolerance": 0.6})
    assert relative_error(ours[:8], iterates(inverse @ matrix, inverse @ y.ravel(), 8, method="mrnsd", x0=1.0)) < 1e-6
    assert relative_error(ours[-1], scipy.optimize.nnls(inverse @ matrix, inverse @ y.ravel())[0]) < 0.02


@pytest.mark.parametrize("name", ["sgp", "isra", "gpcg", "pl", "lbfgs"])
def test_tikhonov_with_an_operator_is_the_augmented_problem(name, rng):
    (A, matrix, y), weights = blurred("reflect"), rng.uniform(1, 9, 47)
    L = np.diff(np.eye(48), axis=0)
    expected = scipy.optimize.nnls(np.vstack([matrix, np.sqrt(weights)[:, None] * L]), np.r_[y.ravel(), 0 * weights])[0]
    result = nf.solve(A, y, method=name, penalty=nf.Tikhonov(weights, operator=L), max_iter=100_000)
    assert relative_error(result.x, expected) < 1e-6
    assert result.objective == pytest.approx(
        (np.sum((matrix @ expected - y.ravel()) ** 2) + weights @ (L @ expected) ** 2) / 2
    )


def test_a_convolution_in_a_penalty_goes_on_over_the_free_border():
    psf = nf.psf.gaussian(1.5)
    blurry, truth = nf.problems.observe(500 * nf.problems.nebula((70, 70)) + 10, psf)
    laplacian = nf.Convolution([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], truth.shape, boundary="reflect")
    image = nf.problems.gaussian_noise(blurry, 0.03)
    x = nf.deconvolve(image, psf, noise="gaussian", penalty=nf.Tikhonov(0.01, operator=laplacian)).x
    assert relative_error(x, truth) < 0.7 * relative_error(image, truth)
    with pytest.raises(ValueError, match="boundary='reflect'"):
        nf.deconvolve(image, psf, penalty=nf.Tikhonov(0.01, operator=np.ones((1, truth.size))))
    assert (
        nf.deconvolve(
            image, psf, penalty=nf.Tikhonov(0.01, operator=np.ones((1, truth.size))), boundary="reflect", max_iter=2
        ).nit
        == 2
    )
