"""One conformance suite over every method, driven by what `methods` promises."""

import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse.linalg
from reference import relative_error

import nnlsfast as nf
from nnlsfast import L1, Convolution, EdgePreserving, Tikhonov, methods, solve

PSF = np.array([[0.0, 1.0, 0.5], [1.5, 9.0, 1.0], [0.3, 1.0, 0.0]])
SHAPE = (6, 8)
PENALTIES = {
    "Tikhonov": Tikhonov(0.7),
    "L1": L1(2.0),
    "EdgePreserving": EdgePreserving(1.5, 0.5),
    "Roughness": nf.Roughness(0.8, 0.5, 0.3, 0.6, 2.0, (1.5, 1.0)),
}
PAIRS = [(name, noise) for name, method in methods.items() for noise in method.noise]
CONVERGING = [(name, noise) for name, noise in PAIRS if methods[name].converges]


def blurred(boundary="periodic", noise="gaussian"):
    """A small problem whose solution has active bounds."""
    rng = np.random.default_rng(1)
    A = Convolution(PSF, SHAPE, boundary=boundary, engine="fft")
    mean = A @ (3 * rng.random(A.x_shape) * (rng.random(A.x_shape) < 0.6))
    y = rng.poisson(mean + 1).astype(float) if noise == "poisson" else mean + rng.normal(1, 2, SHAPE)
    return A, reference.dense(PSF, SHAPE, boundary), y


def iterates(A, y, count, **keywords):
    seen = []
    solve(A, y, stop=None, max_iter=count, callback=lambda state: seen.append(state.x), **keywords)
    return np.array(seen)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("boundary", reference.BOUNDARIES)
@pytest.mark.parametrize(("name", "noise"), PAIRS)
def test_iterates_are_feasible_and_descend_where_promised(name, noise, boundary):
    A, matrix, y = blurred(boundary, noise)
    states = []
    result = solve(
        A, y, method=name, noise=noise, background=1.0, stop=None, max_iter=40,
        callback=lambda state: states.append((state.nit, state.x, state.objective)),
    )  # fmt: skip
    numbers, xs, reported = zip(*states, strict=True)
    values = [reference.objective(matrix, y, x, noise, background=1.0)[0] for x in xs]
    start = result.history["objective"][0]
    assert list(numbers) == list(range(1, 41))
    assert (result.nit, result.success, result.method) == (40, True, name)
    assert np.min(xs) >= 0
    np.testing.assert_array_equal(result.x, xs[-1])
    assert result.objective == pytest.approx(values[-1], rel=1e-9, abs=1e-12 * start)
    assert result.objective < start
    if methods[name].monotone:
        assert np.diff([start, *values]).max() <= 1e-12 * start
        np.testing.assert_allclose(reported, values, atol=1e-10 * start)


@pytest.mark.parametrize("name", [name for name, noise in CONVERGING if noise == "gaussian"])
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_converges_to_scipys_nnls(name, boundary):
    A, matrix, y = blurred(boundary)
    expected, _ = scipy.optimize.nnls(matrix, y.ravel() - 1)
    assert 0 < np.count_nonzero(expected) < expected.size
    result = solve(A, y, method=name, background=1.0, max_iter=100_000)
    assert result.success
    assert relative_error(result.x, expected) < 1e-7


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("name", "noise"), CONVERGING)
def test_meets_the_kkt_conditions_with_weights_and_penalties(name, noise, rng):
    A, matrix, y = blurred("zero", noise)
    weights = rng.uniform(0.5, 2, SHAPE)
    for penalty in [None, *(PENALTIES[kind] for kind in methods[name].penalties)]:
        terms = {"noise": noise, "weights": weights, "background": 1.0, "penalty": penalty}
        result = solve(A, y, method=name, max_iter=100_000, **terms)
        value, gradient = reference.objective(matrix, y, result.x, **terms)
        assert result.success, penalty
        assert reference.kkt_residual(result.x, gradient) < 1e-5, penalty
        assert result.objective == pytest.approx(value, rel=1e-9), penalty


@pytest.mark.parametrize("name", [n for n, m in methods.items() if m.converges and m.bounds])
def test_box_bounds_on_a_signed_matrix_match_scipy(name, rng):
    matrix, y = rng.normal(size=(30, 12)), 3 * rng.normal(size=30)
    lower, upper = np.linspace(-0.4, 0.1, 12), 0.3
    expected = scipy.optimize.lsq_linear(matrix, y, (lower, upper), method="bvls").x
    result = solve(matrix, y, method=name, bounds=(lower, upper))
    assert result.success
    assert (lower <= result.x).all() and (result.x <= upper).all()
    assert relative_error(result.x, expected) < 1e-7


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("name", "noise"), PAIRS)
@pytest.mark.parametrize(("data_unit", "psf_unit", "weight"), [(3e-25, 7.0, 1e9), (7e20, 1e-6, 0.3)])
def test_units_do_not_matter(name, noise, data_unit, psf_unit, weight):
    A, _, y = blurred("free", noise)
    scaled = Convolution(PSF * psf_unit, SHAPE, boundary="free", engine="fft")
    plain = iterates(A, y, 6, method=name, noise=noise, background=1.0)
    other = iterates(scaled, y * data_unit, 6, method=name, noise=noise, background=data_unit, weights=weight)
    assert relative_error(other * psf_unit / data_unit, plain) < 1e-9


@pytest.mark.parametrize(("name", "noise"), PAIRS)
def test_float32_follows_float64(name, noise):
    A, _, y = blurred("periodic", noise)
    keywords = {"method": name, "noise": noise, "background": 1.0}
    single = iterates(A, y.astype(np.float32), 3, **keywords)
    assert single.dtype == np.float32
    assert relative_error(single, iterates(A, y, 3, **keywords)) < 1e-4


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("name", "noise"), PAIRS)
def test_zero_data_and_long_runs_stay_finite(name, noise):
    A, _, y = blurred("free", noise)
    assert not solve(A, 0 * y, method=name, noise=noise, stop=None, max_iter=5).x.any()
    result = solve(A, y, method=name, noise=noise, stop=None, max_iter=1500, dtype=np.float32)
    assert np.isfinite(result.x).all()
    assert result.objective < result.history["objective"][0]


@pytest.mark.parametrize("name", methods)
def test_wrong_pairings_are_refused_before_any_work(name, monkeypatch, rng):
    monkeypatch.setattr(nf._solve.settings.Settings, "backend", None)
    method, (A, _, y) = methods[name], blurred()
    wrong = [{"noise": noise} for noise in {"gaussian", "poisson"} - {*method.noise}]
    wrong += [{"penalty": PENALTIES[kind]} for kind in PENALTIES.keys() - {*method.penalties}]
    wrong += [] if method.bounds else [{"bounds": (-1, None)}, *[{"bounds": (0, 1)}] * (name not in ("isra", "rl"))]
    wrong += [] if method.signed_operator else [{"A": Convolution(PSF - 1, SHAPE)}]
    for keywords in [*wrong, {"options": {"no_such": 1}}]:
        with pytest.raises(ValueError, match=f"method.*{name}"):
            solve(**{"A": A, "y": y, "method": name, "noise": method.noise[0], **keywords})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"method": "gp"}, {"method": "sgp", "options": {"scaling_limit": 1}}),
        ({"method": "pa"}, {"method": "spa", "options": {"scaling_limit": 1}}),
        ({"method": "pa1"}, {"method": "spa1", "options": {"scaling_limit": 1}}),
        ({"method": "pl"}, {"method": "pa", "options": {"alpha0": 1.8}}),
        ({"method": "pl"}, {"method": "gp", "options": dict.fromkeys(["alpha0", "alpha_min", "alpha_max"], 1.8)}),
        ({"method": "isra"}, {"method": "spa", "options": {"alpha0": 1, "scaling_limit": 1e15}}),
        ({"method": "gp-bb"}, {"method": "gp", "options": {"tau": 1e-12}}),
        ({"method": "bb", "bounds": (None, None)}, {"method": "pbb", "bounds": (None, None)}),
        ({"method": "pri", "bounds": (None, None)}, {"method": "asm", "bounds": (None, None)}),
        ({"method": "pg", "bounds": (None, None)}, {"method": "rosen", "bounds": (None, None)}),
        ({"method": "mrnsd", "x0": 1.0}, {"method": "nn-fcgls", "x0": 1.0, "options": {"inner_max": 1}}),
        (
            {"method": "EM", "noise": "poisson"},
            {"method": "spa", "noise": "poisson", "options": {"alpha0": 1, "scaling_limit": 1e15}},
        ),
    ],
)
def test_methods_coincide_where_theory_says_so(first, second):
    A, _, y = blurred("periodic", "poisson")
    assert relative_error(iterates(A, y + 1, 8, **first), iterates(A, y + 1, 8, **second)) < 1e-9


@pytest.mark.parametrize("exponent", [1, 2, 1.5])
@pytest.mark.parametrize("name", ["rl", "isra"])
def test_multiplicative_iterates_follow_their_formulas(name, exponent, rng):
    A, matrix, y = blurred("reflect", "poisson")
    w, x, expected = rng.uniform(0.5, 2, SHAPE), np.ones(matrix.shape[1]), []
    for _ in range(10):
        if name == "rl":
            U, V = matrix.T @ ((w * y).ravel() / (matrix @ x)), matrix.T @ w.ravel()
        else:
            U, V = matrix.T @ (w * y).ravel(), matrix.T @ (w.ravel() * (matrix @ x))
        raised = x * (U / V) ** exponent
        x = raised * (U @ x) / (V @ raised)  # the factor is 1 for an exponent of 1
        expected.append(x)
    found = iterates(A, y, 10, method=name, noise="auto", weights=w, x0=1.0, options={"exponent": exponent})
    assert relative_error(found, expected) < 1e-7


@pytest.mark.parametrize("name", ["rl", "isra"])
def test_relaxation_support_and_flux(name):
    A, matrix, y = blurred("periodic", "poisson")
    noise, support = methods[name].noise[0], np.arange(48).reshape(SHAPE) % 5 > 0
    basic, relaxed = (
        solve(A, y, method=name, noise=noise, stop=None, max_iter=3, options={"relaxed": flag})
        for flag in (False, True)
    )
    assert relaxed.objective < basic.objective
    far = solve(A, y, method=name, noise=noise, options={"relaxed": True, "exponent": 4}, max_iter=100_000)
    assert reference.kkt_residual(far.x, reference.objective(matrix, y, far.x, noise)[1]) < 1e-5
    kept = iterates(A, y, 20, method=name, noise=noise, x0=support, options={"conserve_flux": True})
    assert not kept[:, ~support].any()
    np.testing.assert_allclose(kept.sum(axis=(1, 2)), support.sum())


def test_cg_methods_take_the_steps_of_lsqr(rng):
    matrix, y = rng.normal(size=(30, 12)), rng.normal(size=30)
    expected = [scipy.sparse.linalg.lsqr(matrix, y, iter_lim=k, atol=0, btol=0)[0] for k in range(1, 7)]
    assert relative_error(iterates(matrix, y, 6, method="pri", bounds=(None, None), x0=0.0), expected) < 1e-10


@pytest.mark.parametrize("kind", ["periodic", "reflect", "matrix"])
def test_iocg_ends_by_itself_near_its_best_error(kind):
    truth, psf = nf.problems.spacecraft((48, 48)), nf.psf.gaussian(1.5)
    A = Convolution(psf, truth.shape, boundary="reflect" if kind == "reflect" else "periodic")
    y = nf.problems.gaussian_noise(A @ truth, 0.03)
    if kind == "matrix":
        A = scipy.sparse.linalg.LinearOperator((y.size, y.size), A.__matmul__, A.T.__matmul__)
    result = solve(A, y.ravel(), method="iocg")
    # Not `gp`: rounding sends its steps elsewhere on each processor, and moves its error by 1%.
    best = min(relative_error(x, truth) for x in iterates(A, y.ravel(), 200, method="pa"))
    assert result.success and "natural end" in result.message
    assert relative_error(result.x, truth) < 1.075 * best
    assert nf.problems.zero_scores(result.x, truth.ravel()).f1 > 0.7


def test_names_in_any_case_and_aliases():
    assert methods["PLW"] is methods["pl"] and methods["em"] is methods["rl"]
    assert methods["rl"].options == {"exponent": 1, "relaxed": False, "conserve_flux": False}


@pytest.mark.parametrize("sky", [0.0, 10.0])
def test_seeded_noise_does_not_depend_on_the_rounding_of_the_blur(sky, rng):
    image = np.where(np.arange(400) < 200, sky, 50.0)
    rounded = image + 1e-13 * rng.normal(size=400)
    np.testing.assert_array_equal(nf.problems.poisson_noise(rounded), nf.problems.poisson_noise(image))
