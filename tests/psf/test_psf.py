"""The models of PSFs, and their measurement and repair."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
import tifffile
from astropy import convolution as kernels
from astropy.io import fits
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


@pytest.mark.quick_cases(1)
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


@pytest.mark.parametrize(("shape", "ratio"), [(61, 3), (60, 2), (61, 2.7), (21, 0.5)])
def test_resample_keeps_the_flux_and_the_centre(shape, ratio):
    sigma = shape / 12
    found = psf.resample(7 * psf.gaussian(sigma, shape), 1, ratio)
    edges = ratio * (np.arange(len(found) + 1) - len(found) // 2 - 0.5)
    profile = np.diff(scipy.special.ndtr(edges / np.sqrt(sigma**2 - 1 / 12)))
    np.testing.assert_allclose(found, 7 * np.outer(profile, profile), atol=0.005 * found.max())
    assert found.sum() == pytest.approx(7) and ndimage.center_of_mass(found) == pytest.approx(
        [len(found) // 2] * 2, abs=1e-4
    )


@pytest.mark.slow
def test_mismatch_agrees_with_gibson_and_lannis_scalar_integral():
    """At a low enough aperture polarisation hardly matters, and at this depth the aberration is strong."""
    aperture, oil, water, depth, k = 0.7, 1.515, 1.33, 3e5, 2 * np.pi / 500
    found = psf.widefield(aperture, 500, (500, 20, 20), (81, 1, 61), index=oil, sample_index=water, depth=depth)[:, 0]
    sine = aperture * (np.arange(4000) + 0.5) / 4000

    def light(z, radius):
        path = depth * np.sqrt(water**2 - sine**2) - z[:, None] * np.sqrt(oil**2 - sine**2)
        return np.abs(np.exp(1j * k * path) * sine @ scipy.special.j0(k * sine[:, None] * radius)) ** 2

    trials = depth * np.linspace(1.1, 1.25, 901)
    expected = light(trials[light(trials, np.zeros(1)).argmax()] + 500 * np.arange(-40, 41), 20 * np.arange(-30, 31))
    assert np.abs(found - found[::-1]).max() > 0.3 * found.max()
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.07)


def test_a_frame_is_the_plane_of_focus_and_a_sheet_has_its_thickness():
    stack = psf.widefield(0.3, 500, (400, 100, 100), (21, 41, 41), index=1.33)
    np.testing.assert_allclose(
        psf.widefield(0.3, 500, (100, 100), 41, index=1.33), stack[10] / stack[10].sum(), atol=1e-7
    )
    ratio = psf.light_sheet(0.3, 500, (400, 100, 100), (21, 41, 41), thickness=2400) / stack
    assert ratio[[7, 13], 20, 20] / ratio[10, 20, 20] == pytest.approx([0.5, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("diameter", [None, 3.0])
def test_measure_keeps_a_widefield_cone(rng, diameter):
    true, scene = psf.widefield(1.4, 520, (200, 100, 100), (31, 71, 71)), np.zeros((31, 216, 216))
    for row, column in np.ndindex(3, 3):
        scene[15 + rng.integers(-1, 2), 36 + 72 * row, 36 + 72 * column] = 2e6
    if diameter:
        z, y, x = np.indices((9, 9, 9)) / 3 - 4 / 3
        ball = (4 * z**2 + y**2 + x**2 <= diameter**2 / 4).reshape(3, 3, 3, 3, 3, 3).sum(axis=(1, 3, 5))
        scene = ndimage.convolve(scene, ball / ball.sum())
    image = rng.poisson(np.maximum(scipy.signal.fftconvolve(scene, true, "same"), 0) + 100)
    bead = diameter and (diameter / 2, diameter, diameter)
    found, details = psf.measure([image[:, :72], image[:, 72:]], bead=bead, full_output=True)
    assert found.max() == pytest.approx(true.max(), rel=0.2)
    assert [k for k, _ in details.sources] == [0] * 3 + [1] * 6
    assert details.fwhm == pytest.approx((2.63, 2.25, 2.25), rel=0.1)


@pytest.mark.slow
def test_measure_on_real_frames(shared):
    found = psf.measure(fits.getdata(shared / "data" / "astronomy" / "m13.fits"))
    assert found[len(found) // 2, found.shape[1] // 2 - 12 :][:25].all()
    stack = tifffile.imread(shared / "data" / "microscopy" / "bead-25pct" / "data.tif")
    with pytest.warns(UserWarning, match="diameter"):
        whole = psf.measure(stack, full_output=True)[1]
    assert np.less(psf.measure(stack, bead=(4, 10, 10), full_output=True)[1].fwhm, whole.fwhm).all()
