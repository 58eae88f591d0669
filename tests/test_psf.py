import numpy as np
import pytest
from astropy import convolution as kernels
from scipy import ndimage, special

from nnlsfast import problems, psf


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda: psf.gaussian((1.5, 3), 21, angle=30), lambda: kernels.Gaussian2DKernel(3, 1.5, np.pi / 6, x_size=21)),
        (
            lambda: psf.moffat(4, 21, beta=3),
            lambda: kernels.Moffat2DKernel(2 / np.sqrt(2 ** (1 / 3) - 1), 3, x_size=21),
        ),
        (lambda: psf.airy(3.5, 21), lambda: kernels.AiryDisk2DKernel(3.5, x_size=21)),
    ],
)
def test_models_equal_astropys(ours, theirs):
    np.testing.assert_allclose(ours(), theirs().array, atol=1e-12)


def test_streak_has_its_length_and_direction():
    rows, columns = np.indices((41, 41)).reshape(2, -1) - 20
    variances, axes = np.linalg.eigh(np.cov([rows, columns], aweights=psf.motion(25, 41, angle=30).ravel(), ddof=0))
    assert np.sqrt(12 * variances[1]) == pytest.approx(25, rel=0.02)
    assert np.degrees(np.arctan(axes[0, 1] / axes[1, 1])) == pytest.approx(30, abs=0.5)


def test_widefield_at_low_aperture_is_airys_pattern_and_the_sinc_along_the_axis():
    stack = psf.widefield(0.1, 500, (10_000, 100, 100), (31, 81, 81), index=1.0)
    phase = 2 * np.pi * 0.1 * 100 * np.arange(1, 41) / 500
    np.testing.assert_allclose(stack[15, 40, 41:] / stack.max(), (2 * special.j1(phase) / phase) ** 2, atol=3e-3)
    defocus = 0.1**2 * 10_000 * np.arange(-15, 16) / (2 * 500)
    np.testing.assert_allclose(stack[:, 40, 40] / stack.max(), np.sinc(defocus) ** 2, atol=5e-3)


def test_confocal_lies_between_the_square_of_widefield_and_its_excitation():
    optics = (1.3, 500, (100, 30, 30), (11, 21, 21))
    wide = psf.widefield(*optics)
    closed, opened = (psf.confocal(*optics, excitation=500, pinhole=size) for size in (0, 20))
    np.testing.assert_allclose(closed, wide**2 / (wide**2).sum(), atol=0.01 * closed.max())
    np.testing.assert_allclose(opened, wide, atol=0.1 * wide.max())
    assert opened.max() < psf.confocal(*optics, excitation=500).max() < closed.max()


@pytest.mark.parametrize(("shape", "sigma"), [((300, 300), (1.6, 2.2)), ((60, 120, 120), (2.0, 1.4, 1.4))])
def test_measure_finds_the_psf_among_flaws(rng, shape, sigma):
    grid, image = np.indices(shape, sparse=True), np.full(shape, 200.0)
    for k in range(40):
        centre, widening = rng.uniform(0, shape), 2.5 if k % 8 == 0 else 1  # some are galaxies or clumps
        squares = sum(((axis - c) / (widening * s)) ** 2 for axis, c, s in zip(grid, centre, sigma, strict=True))
        image += rng.uniform(2e3, 3e4) * np.exp(-squares / 2)
    image = np.minimum(problems.poisson_noise(image), 25_000)
    image.flat[rng.integers(image.size, size=8)] = [24_000] * 6 + [np.nan] * 2
    measured = psf.measure(image)
    true = psf.gaussian(sigma, measured.shape)
    assert np.abs(measured - true).max() < 0.03 * true.max()


def test_recenter_moves_the_core_and_drops_the_pedestal():
    centred = psf.recenter(7 * ndimage.shift(psf.gaussian(2.0, 32), (3.4, -2.5)) + 0.01)
    np.testing.assert_allclose(centred, psf.gaussian(2.0, centred.shape), atol=0.02 * centred.max())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: psf.gaussian(-1), "sigma"),
        (lambda: psf.gaussian(1e9), "too large"),
        (lambda: psf.moffat(3, (5, 5, 5)), "shape"),
        (lambda: psf.widefield(1.6, 500, (300, 100, 100)), "not below index"),
        (lambda: psf.widefield(1.4, 0.5, (300, 100, 100)), "one unit"),
        (lambda: psf.widefield(1.4, 500, (0.3, 0.1, 0.1)), "units"),
        (lambda: psf.measure(np.ones((50, 50))), "no isolated"),
    ],
)
def test_bad_arguments_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
