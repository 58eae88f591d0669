"""Every public function on odd input ends in a finite, feasible result or a clear error.

The last test runs this file again with Numba's bounds checks on, which must be chosen before anything compiles.
"""

import contextlib
import os
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

import nnlsfast as nf

IS_CHECKED = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
checked = pytest.mark.skipif(not IS_CHECKED, reason="test_with_bounds_checks runs it")
EXAMPLES = int(os.environ.get("NNLSFAST_EXAMPLES", 60))
quickly = settings(
    max_examples=EXAMPLES, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

BORDERS = st.sampled_from(["periodic", "zero", "reflect", "free"])
METHODS = st.sampled_from(list(nf.methods))
PENALTIES = st.sampled_from(
    [None, None, None, nf.Tikhonov(0.1), nf.L1(0.1), nf.EdgePreserving(0.1, 1e-2), nf.Roughness(0.1, 1.0, 0.1)]
)
STOPS = st.sampled_from(["auto", "auto", None, nf.GCV(), nf.Whiteness(), nf.Discrepancy(1.0), nf.RelativeChange(1e-3)])


def shapes(axes, longest=12):
    return st.tuples(*[st.integers(1, longest)] * axes)


@st.composite
def arrays(draw, shape, signed=True):
    rng, scale = np.random.default_rng(draw(st.integers(0, 999))), 10.0 ** draw(st.sampled_from([0, 0, -30, -8, 8, 30]))
    kinds = {
        "plain": rng.random(shape),
        "zero": np.zeros(shape),
        "constant": np.ones(shape),
        "sparse": rng.random(shape) * (rng.random(shape) < 0.2),
        "wide range": 10.0 ** rng.uniform(-25, 0, shape),
        "counts": rng.poisson(3, shape),
        "signed": rng.normal(0.3, 1, shape) if signed else rng.random(shape),
    }
    return (scale * kinds[draw(st.sampled_from(list(kinds)))]).astype(draw(st.sampled_from(["f4", "f8"])))


@st.composite
def blurred(draw):
    axes = draw(st.integers(1, 3))
    return draw(arrays(draw(shapes(axes)))), draw(arrays(draw(shapes(axes, 7)), signed=False))


@contextlib.contextmanager
def or_a_clear_error(*inputs):
    """Ours name a remedy after a colon, and are raised in our own code. The inputs must not change."""
    before = [np.copy(one) for one in inputs]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            yield
        except (ValueError, OverflowError, FloatingPointError) as error:
            trace = error.__traceback__
            while trace.tb_next:
                trace = trace.tb_next
            if ": " not in str(error) or not trace.tb_frame.f_globals["__name__"].startswith("nnlsfast."):
                raise
    for one, copy in zip(inputs, before, strict=True):
        np.testing.assert_array_equal(one, copy)


def assert_feasible(x, shape):
    assert x.shape == shape
    assert np.isfinite(x).all()
    assert (x >= 0).all()


@checked
@quickly
@given(blurred(), METHODS, BORDERS, STOPS, PENALTIES, st.sampled_from([0.0, "auto"]), st.booleans())
def test_deconvolve(pair, method, boundary, stop, penalty, background, has_mask):
    image, psf = pair
    mask = np.arange(image.size).reshape(image.shape) % 3 == 1 if has_mask else None
    keywords = {"method": method, "boundary": boundary, "stop": stop, "penalty": penalty, "background": background}
    with or_a_clear_error(image, psf):
        assert_feasible(nf.deconvolve(image, psf, mask=mask, max_iter=30, **keywords).x, image.shape)


@checked
@quickly
@given(blurred(), BORDERS, st.integers(3, 9))
def test_defaults_always_give_a_picture(pair, boundary, tile):
    image, psf = pair
    if psf.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            assert_feasible(nf.deconvolve(image, psf, boundary=boundary, max_iter=50).x, image.shape)
            assert_feasible(
                nf.deconvolve_tiled(image, psf, boundary=boundary, max_iter=9, tile=tile).compute(), image.shape
            )


@checked
@quickly
@given(blurred(), BORDERS, st.sampled_from(["fft", "banded"]))
def test_convolution_has_a_true_adjoint(pair, boundary, engine):
    y, psf = pair[0].astype(float), pair[1]
    with or_a_clear_error(y, psf):
        A = nf.Convolution(psf, y.shape, boundary=boundary, engine=engine)
        x, size = np.random.default_rng(0).random(A.x_shape), np.abs(y).sum() * psf.sum(dtype=float)
        assert np.vdot(A @ x, y) == pytest.approx(np.vdot(x, A.T @ y), abs=1e-12 * size)


@checked
@quickly
@given(st.data(), shapes(2), METHODS, st.sampled_from(["gaussian", "auto"]), PENALTIES, st.booleans())
def test_solve(data, shape, method, noise, penalty, is_sparse):
    A, y = data.draw(arrays(shape)), data.draw(arrays(shape[:1]))
    with or_a_clear_error(A, y):
        result = nf.solve(
            sparse.csr_array(A) if is_sparse else A, y, method=method, noise=noise, penalty=penalty, max_iter=40
        )
        assert_feasible(result.x, shape[1:])
        assert result.success or result.nit == 40


@checked
@quickly
@given(st.data(), shapes(2), st.sampled_from([0.0, 0.5]), st.booleans())
def test_nnls(data, shape, ridge, sum_to_one):
    A, B = data.draw(arrays(shape)), data.draw(arrays((3, shape[0])))
    with or_a_clear_error(A, B):
        assert_feasible(nf.nnls_batch(A, B, ridge=ridge, sum_to_one=sum_to_one)[0], (3, shape[1]))
        norms = [nf.nnls_batch(A, B)[1][0], nf.nnls(sparse.csc_array(A), B[0])[1]]
        np.testing.assert_allclose(norms, nf.nnls(A, B[0])[1], rtol=1e-6, atol=1e-7 * float(np.abs(B[0]).max()))


@checked
@quickly
@given(blurred())
def test_denoise_richardson_lucy_and_psfs(pair):
    image, psf = np.abs(pair[0]), pair[1]
    with or_a_clear_error(image):
        assert_feasible(nf.denoise(image, max_iter=30).x, image.shape)
    with or_a_clear_error(image, psf):
        assert np.isfinite(nf.richardson_lucy(image, psf, 5)).all()
    for make in (nf.psf.recenter, nf.psf.measure):
        with or_a_clear_error(image):
            assert make(image).sum() == pytest.approx(1)


@checked
@quickly
@given(
    st.floats(1e-30, 1e30),
    st.one_of(st.none(), st.integers(1, 9)),
    st.sampled_from(["gaussian", "moffat", "airy", "motion"]),
)
def test_psf_models(size, shape, name):
    with or_a_clear_error():
        psf = getattr(nf.psf, name)(size if shape or not 20 < size < 1e5 else 20.0, shape)
        assert_feasible(psf, psf.shape)
        assert psf.sum() == pytest.approx(1)


@checked
@quickly
@given(
    st.integers(1, 3).flatmap(shapes), st.sampled_from(["cells", "texture", "nebula", "phantom", "spacecraft", "stars"])
)
def test_problems(shape, name):
    with or_a_clear_error():
        assert_feasible(getattr(nf.problems, name)(shape), shape)


@checked
def test_a_kernel_that_strays_is_noticed():
    from nnlsfast._backend import vectors
    from nnlsfast._backend.cpu import backend as cpu

    with pytest.raises(RuntimeError, match="a compiled kernel failed"):
        cpu.CpuBackend(np.float64).run(vectors.dot, np.ones(9), np.ones(5), 1.0)


@pytest.mark.slow
@pytest.mark.skipif(IS_CHECKED, reason="this is that run")
def test_with_bounds_checks(python):
    script = f"import pytest; raise SystemExit(pytest.main(['-q', '-p', 'no:cacheprovider', {__file__!r}]))"
    assert " passed" in python(script, NUMBA_BOUNDSCHECK="1", timeout=1000).stdout
