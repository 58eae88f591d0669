"""Convolution with every border and engine, against SciPy and dense matrices."""

import pickle

import numpy as np
import pytest
import scipy.ndimage
from reference import BOUNDARIES, MODES, convolve, dense

from nnlsfast import Convolution
from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._operators.geometry import fast_size

ENGINES = ["fft", "banded"]
SHAPES = [
    ((16,), (5,)),
    ((13,), (4,)),
    ((61,), (6,)),
    ((3, 37), (2, 5)),
    ((1,), (1,)),
    ((5,), (9,)),
    ((8, 12), (3, 5)),
    ((7, 11), (4, 6)),
    ((9, 1), (2, 1)),
    ((1, 23), (1, 8)),
    ((3, 4), (6, 7)),
    ((4, 5, 6), (3, 2, 5)),
    ((5, 3, 7), (2, 4, 3)),
]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kind", ["asymmetric", "symmetric", "separable"])
def test_equals_the_dense_matrix_and_its_transpose(engine, boundary, kind, rng):
    for shape, taps in SHAPES:
        psf = rng.normal(size=taps)
        if kind == "symmetric":
            psf = psf + np.flip(psf)
        elif kind == "separable":
            psf = np.prod(np.meshgrid(*(rng.normal(size=k) for k in taps), indexing="ij"), axis=0)
        A, matrix = Convolution(psf, shape, boundary=boundary, engine=engine), dense(psf, shape, boundary)
        x, y = rng.normal(size=A.x_shape), rng.normal(size=shape)
        np.testing.assert_allclose(A @ x, (matrix @ x.ravel()).reshape(shape), atol=1e-12)
        np.testing.assert_allclose(A.T @ y, (matrix.T @ y.ravel()).reshape(A.x_shape), atol=1e-12)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("shape", "taps"), [((70001,), (12,)), ((211, 257), (9, 14)), ((23, 41, 53), (5, 4, 7))])
def test_large_prime_sizes_on_several_threads_in_float32(engine, boundary, shape, taps, rng):
    psf = rng.random(taps)
    A = Convolution(psf, shape, boundary=boundary, engine=engine)
    x, y = rng.random(A.x_shape, np.float32), rng.random(shape, np.float32)
    blurred = A @ x
    assert blurred.dtype == np.float32
    np.testing.assert_allclose(blurred, convolve(x.astype(float), psf, boundary), atol=2e-6 * psf.sum())
    assert np.sum(blurred * y, dtype=float) == pytest.approx(np.sum(x * (A.T @ y), dtype=float), rel=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("boundary", MODES)
def test_center_is_ndimage_origin(engine, boundary, rng):
    psf, x = rng.random((5, 4)), rng.random((11, 9))
    expected = scipy.ndimage.convolve(x, psf, mode=MODES[boundary], origin=(-2, 1))
    A = Convolution(psf, x.shape, boundary=boundary, center=(0, 3), engine=engine)
    np.testing.assert_allclose(A @ x, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(16, 32), (17, 37), (4, 7, 31)])
def test_gram_product_is_the_adjoint_of_the_product(shape, rng):
    psf = rng.random((3,) * (len(shape) - 1) + (4,))
    psf /= psf.sum()
    matrix, x = dense(psf, shape, "periodic"), rng.random(shape).ravel()
    out = np.empty_like(x)
    Convolution(psf, shape, engine="fft")._blur.bind_gram(CpuBackend(float)).forward(x, out)
    np.testing.assert_allclose(out, matrix.T @ matrix @ x, atol=1e-13)


def test_band_limited_psf_skips_columns_without_loss(rng):
    offsets = np.arange(-32, 32)
    psf = np.exp(-(offsets[:, None] ** 2 + offsets**2) / 32)
    A, x = Convolution(psf, (64, 128), engine="fft"), rng.random((64, 128), np.float32)
    assert not A._blur.bind(CpuBackend(np.float32))._in_band.all()
    np.testing.assert_allclose(A @ x, convolve(x.astype(float), psf, "periodic"), rtol=2e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_awkward_sizes_are_padded_to_small_factors(boundary):
    size = Convolution(np.ones(9), 1021, boundary=boundary)._blur.grid().shape[-1]
    assert (2**11 * 3**5 * 5**5 * 7**4) % size == 0
    assert 1021 < size < 1.3 * 1021
    assert all(n <= fast_size(n) <= max(1.35 * n, n + 1) for n in range(1, 3000))


def test_auto_engine_takes_bands_for_narrow_or_separable_psfs(rng):
    def is_banded(psf):
        return Convolution(psf, (1024, 1024))._blur.banded_terms(CpuBackend(np.float32)) is not None

    assert is_banded(rng.random((3, 3)))
    assert is_banded(np.outer(rng.random(13), rng.random(13)))
    assert not is_banded(rng.random((13, 13)))
    assert not is_banded(np.outer(rng.random(201), rng.random(201)))


def test_flat_input_pickling_and_private_psf(rng):
    psf, x = rng.random((3, 3)), rng.random((6, 5))
    A = Convolution(psf, x.shape)
    expected = A @ x
    psf[:] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(A)) @ x.ravel(), expected.ravel())
    assert A.T.T is A
