"""What a user adds, through public names alone."""

import dataclasses

import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse.linalg
from reference import relative_error

import nnlsfast as nf
from nnlsfast import extend

RNG = np.random.default_rng(5)
PSF, SHAPE = np.array([[0.0, 1.0, 0.5, 0.2], [0.1, 1.5, 9.0, 1.0], [0.3, 1.0, 0.0, 0.4]]), (6, 8)
A, MATRIX = nf.Convolution(PSF, SHAPE, boundary="reflect"), reference.dense(PSF, SHAPE, "reflect")
Y = RNG.poisson(A @ (3 * RNG.random(SHAPE) * (RNG.random(SHAPE) < 0.6)) + 1).astype(float)
EACH = RNG.uniform(0, 3, SHAPE)


@dataclasses.dataclass(frozen=True)
class Quartic(extend.Penalty):
    def evaluate(self, x, gradient, context):
        gradient[:] = context.weight * x**3
        return gradient @ x / 4


@dataclasses.dataclass(frozen=True)
class Differences(extend.Penalty):
    quadratic = True

    def evaluate(self, x, gradient, context):
        gradient[:] = self.weight * (2 * x - np.roll(x, 1) - np.roll(x, -1))
        return gradient @ x / 2


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("method", ["sgp", "spa1"])
def test_penalties_add_and_take_a_weight_for_each_unknown(method, noise):
    penalties = [nf.L1(EACH), nf.Tikhonov(EACH[::-1].ravel()), nf.EdgePreserving(EACH[0], 0.5), Quartic(EACH)]
    result = nf.solve(A, Y, method=method, noise=noise, penalty=penalties, background=1.0)

    def penalty(x):
        steps = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(2)]
        edges = EACH[0] * np.sqrt(steps[0] ** 2 + steps[1] ** 2 + 0.25)
        return np.sum(EACH * x + EACH[::-1] * x**2 / 2 + edges + EACH * x**4 / 4)

    value, gradient = reference.objective(MATRIX, Y, result.x, noise, background=1.0)
    by_complex_step = [penalty(result.x + 1e-20j * unit).imag * 1e20 for unit in np.eye(48).reshape(48, *SHAPE)]
    assert result.success and result.objective == pytest.approx(value + penalty(result.x), rel=1e-9)
    assert reference.kkt_residual(result.x, gradient + np.reshape(by_complex_step, SHAPE)) < 1e-5


@pytest.mark.parametrize("method", ["pl", "fista", "gpcg", "pbb"])
def test_quadratic_penalties_of_any_weights_suit_the_quadratic_methods(method):
    heavy = 3000 * (EACH > 2.8)  # far stiffer than the data, and than its own mean
    rows = [MATRIX, np.diag(np.sqrt(heavy.ravel())), 30 * (np.eye(48) - np.roll(np.eye(48), 1, 0))]
    expected, _ = scipy.optimize.nnls(np.vstack(rows), np.r_[Y.ravel(), np.zeros(96)])
    found = nf.solve(A, Y, method=method, penalty=[nf.Tikhonov(heavy), Differences(900.0)]).x
    assert relative_error(found, expected) < 1e-6


def test_a_subclass_of_ours_has_its_parents_abilities_and_its_own_formula():
    class Ridge(nf.Tikhonov):
        pass

    class Doubled(nf.Tikhonov):
        def evaluate(self, x, gradient, context):
            value = super().evaluate(x, gradient, context)
            gradient *= 2
            return 2 * value

    expected = nf.solve(A, Y, method="gpcg", penalty=nf.Tikhonov(8.0)).x
    for penalty in (Ridge(8.0), Doubled(4.0)):
        assert relative_error(nf.solve(A, Y, method="gpcg", penalty=penalty).x, expected) < 1e-8


def test_weights_for_each_pixel_in_deconvolve():
    image, right = RNG.poisson(50, (20, 30)), np.arange(30) >= 15
    x = nf.deconvolve(image, nf.psf.gaussian(1.0), penalty=nf.L1(1e4 * right), stop=None, max_iter=300).x
    assert x[:, :15].mean() > 40 and x[:, 15:].max() < 1e-3


def test_a_method_is_an_entry_or_a_users_generator_which_may_end():
    def four_steps(f, *, alpha=5.0):
        for _ in range(4):
            f.evaluate()
            yield
            f.x[:] = np.clip(f.x - f.gradient / alpha, f.lower, f.upper)
        f.evaluate()
        yield

    own = extend.Method("own", "", "", four_steps)
    result = nf.solve(A, Y, method=own, options={"alpha": 4})
    assert (result.nit, result.success, result.method) == (4, True, "own")
    landweber = nf.solve(A, Y, method=nf.methods["pa"], options={"alpha0": 0.25}, stop=None, max_iter=4)
    assert relative_error(result.x, landweber.x) < 1e-12
    assert nf.deconvolve(Y, nf.psf.gaussian(1.0), method=own, stop=None, max_iter=2).method == "own"


def test_stop_is_a_function_a_rule_or_a_subclass_of_ours():
    class NotBefore(nf.RelativeChange):
        def start(self, f):
            check = super().start(f)
            return lambda state: check(state) and state.nit >= 9 and "late"

    result = nf.solve(A, Y, stop=lambda state: state.nit == 7 and state.x.shape == SHAPE)
    assert (result.nit, result.success) == (7, True)
    result = nf.solve(A, Y, stop=NotBefore(1.0))
    assert (result.nit, result.message) == (9, "late")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"method": lambda f: None}, "wrap it in"),
        ({"method": extend.Method("idle", "", "", lambda f: iter(()))}, "never yields"),
        ({"method": "gpcg", "penalty": [nf.L1(1), Quartic(1.0)]}, "cannot handle penalty=Quartic"),
        ({"penalty": extend.Penalty(1.0)}, "define its evaluate"),
        ({"penalty": nf.L1(np.ones(5))}, "weight has shape"),
        ({"stop": nf.GCV}, "not a stopping rule"),
    ],
)
def test_mistakes_are_named(keywords, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        nf.solve(A, Y, **keywords)


@pytest.mark.slow
def test_an_edit_to_anything_a_users_kernel_reads_takes_effect(python, tmp_path):
    (tmp_path / "own.py").write_text("""
import settings, nnlsfast as nf
@nf.extend.kernel()
def fill(i, x):
    x[i] = settings.VALUES[0]
def iterate(f):
    f.run(fill, f.x)
    yield
print(nf.solve([[1.0]], [1.0], method=nf.extend.Method("own", "", "", iterate)).x[0])
""")
    for value in (2.0, 30.0):
        (tmp_path / "settings.py").write_text(f"VALUES = ({value},)")
        assert float(python(tmp_path / "own.py").stdout) == value


@pytest.mark.parametrize("boundary", reference.BOUNDARIES)
def test_convolution_works_in_scipy(boundary):
    blur, matrix, y = nf.Convolution(PSF, SHAPE, boundary=boundary), reference.dense(PSF, SHAPE, boundary), Y.ravel()
    assert relative_error(scipy.sparse.linalg.lsqr(blur, y, atol=0, btol=0)[0], np.linalg.lstsq(matrix, y)[0]) < 1e-8
    bounded, exact = (scipy.optimize.lsq_linear(one, y, (0, 1), tol=1e-13) for one in (blur, matrix))
    assert bounded.cost == pytest.approx(exact.cost, rel=1e-6)
    np.testing.assert_allclose(blur.T @ np.eye(48), matrix.T, atol=1e-12)
    assert blur.T.T is blur


WIDE, TALL = RNG.random((20, 48)), scipy.sparse.random_array((48, 10), density=0.5, rng=RNG)
COMBINED = {
    "twice": lambda: (A @ A, MATRIX @ MATRIX),
    "transposed": lambda: (A.T @ A, MATRIX.T @ MATRIX),
    "after": lambda: (extend.compose(1e-6 * WIDE, A), 1e-6 * WIDE @ MATRIX),
    "before": lambda: (extend.compose(A, TALL), MATRIX @ TALL),
    "equal": lambda: (extend.stack([A, A @ A]), np.vstack([MATRIX, MATRIX @ MATRIX])),
    "unequal": lambda: (extend.stack([WIDE - 0.5, A]), np.vstack([WIDE - 0.5, MATRIX])),
}


@pytest.mark.parametrize("name", COMBINED)
def test_composed_and_stacked_operators_are_their_dense_matrices(name, rng):
    operator, matrix = COMBINED[name]()
    x, y = rng.random(operator.x_shape), rng.normal(1, 1, operator.y_shape)
    assert relative_error(operator @ x, matrix @ x.ravel()) < 1e-13
    assert relative_error(operator.T @ y, matrix.T @ y.ravel()) < 1e-13
    least = scipy.optimize.nnls(matrix, y.ravel())[1]
    assert nf.solve(operator, y).objective == pytest.approx(least**2 / 2, rel=1e-7)
    assert nf.nnls(operator, y)[1] == pytest.approx(least, rel=1e-10)


def test_operators_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="make their sizes equal"):
        extend.compose(A, WIDE)
    with pytest.raises(ValueError, match="same unknowns"):
        extend.stack([A, TALL])
