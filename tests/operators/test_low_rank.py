"""The convolution with a PSF of low rank, against SciPy."""

import numpy as np
import pytest
from reference import convolve

import nnlsfast as nf
from nnlsfast._backend.base import Backend
from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._backend.cpu.low_rank import LowRankProduct
from nnlsfast._backend.factors import Factors
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.low_rank import factors_of


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("boundary", ["free", "zero"])
@pytest.mark.parametrize(
    ("shape", "taps", "ranks"),
    [
        ((1, 1, 1), (1, 3, 2), (1, 2)),
        ((1, 3, 5), (1, 9, 12), (1, 3)),
        ((1, 131, 1409), (1, 6, 11), (1, 6)),
        ((2, 1, 33), (7, 1, 4), (1, 1)),
        ((13, 37, 70), (4, 7, 8), (3, 5)),
    ],
)
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_equals_scipys_convolution_and_has_its_adjoint(shape, taps, ranks, boundary, dtype, is_symmetric, rng):
    factors = Factors(*map(rng.random, [(taps[0], ranks[0]), (ranks[0], taps[1], ranks[1]), (taps[2], ranks[1])]))
    factors = factors._replace(last=factors.last + is_symmetric * factors.last[::-1])
    psf, backend = factors.psf(), CpuBackend(dtype, 2)
    x_shape = Blur(psf, shape, boundary=boundary).x_shape
    before = tuple(0 if boundary == "free" else k - 1 - k // 2 for k in taps)
    product = backend.low_rank_product(factors, x_shape, shape, before)
    x, y, tolerance = rng.random(x_shape, dtype), rng.random(shape, dtype), 30 * backend.eps
    blurred, back = np.full(y.size + 40, -1, dtype), np.full(x.size + 40, -1, dtype)
    product.forward(x.ravel(), blurred[: y.size])
    product.adjoint(y.ravel(), back[: x.size])
    expected = convolve(x.astype(float), psf, boundary).ravel()
    np.testing.assert_allclose(blurred[: y.size], expected, atol=tolerance * psf.sum())
    assert back[: x.size] @ x.ravel().astype(float) == pytest.approx(expected @ y.ravel(), rel=tolerance)
    assert (blurred[y.size :] == -1).all() and (back[x.size :] == -1).all()


def test_the_rank_is_as_low_as_the_tolerance_allows(rng):
    moffat = nf.psf.moffat(4, 25)[None]
    rounded = factors_of(moffat, 1e-3)
    assert rounded.middle.shape == (1, 25, 4) and np.abs(rounded.psf() - moffat).sum() < 1e-3
    two = nf.psf.gaussian((2, 1.5, 1.5), 21) + nf.psf.gaussian((3, 4, 4), 21)
    assert factors_of(two, 1e-12).middle.shape == (2, 21, 2)
    assert factors_of(moffat, 1e-12) is None and factors_of(rng.random((1, 20, 20)), 1e-3) is None


def test_a_lower_rank_keeps_the_light():
    moffat = nf.psf.moffat(4, 25)[None]
    rounded = factors_of(moffat, 0.03)
    assert rounded.middle.shape == (1, 25, 2) and rounded.psf().sum() == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("widths", [(1.3, 3.0), (1.0, 2.0, 4.0)])
def test_a_mixture_of_gaussians_is_summed_term_by_term(widths, rng):
    psf = sum(np.roll(nf.psf.gaussian((1.5 * k, k, 1.2 * k), (13, 17, 19)), 1, 1) for k in widths)
    factors, x = factors_of(psf, 1e-9), rng.random((9, 30, 50))
    assert factors.is_diagonal and len(factors.middle) == len(widths)
    product, blurred = (
        CpuBackend(np.float64, 2).low_rank_product(factors, x.shape, x.shape, (6, 8, 9)),
        np.empty(x.size),
    )
    product.forward(x.ravel(), blurred)
    np.testing.assert_allclose(blurred, convolve(x, psf, "zero").ravel(), atol=1e-12)


@pytest.mark.parametrize("taps", [5, 25])
def test_a_device_without_these_sums_convolves_with_the_same_rounded_psf(taps, rng, monkeypatch):
    psf, x = nf.psf.moffat(4, taps), rng.random((300, 400))
    rounded = Blur(psf, x.shape, boundary="zero", rank_error=0.03).apply(x)
    assert np.abs(rounded - convolve(x, psf, "zero")).max() > 1e-4
    monkeypatch.setattr(CpuBackend, "low_rank_product", Backend.low_rank_product)
    np.testing.assert_allclose(Blur(psf, x.shape, boundary="zero", rank_error=0.03).apply(x), rounded, atol=1e-12)


def test_a_lower_rank_adds_no_negative_light():
    assert factors_of(nf.psf.airy(4.0, 25)[None], 0.1).psf().min() > -1e-6


@pytest.mark.parametrize("center", [None, (1, 12, 3)])
def test_a_separable_volume_takes_this_product(center, rng):
    psf, x = nf.psf.gaussian((2, 1.3, 1.3), (9, 13, 13)), rng.random((20, 40, 70))
    ours, exact = (Blur(psf, x.shape, boundary="zero", center=center, engine=engine) for engine in ("auto", "fft"))
    assert isinstance(ours.bind(CpuBackend(np.float64)), LowRankProduct)
    np.testing.assert_allclose(ours.apply(x.ravel()), exact.apply(x.ravel()), atol=1e-13)
