"""An oversampled frame is restored on bins, and gives what its own pixels would."""

import numpy as np
import pytest
from reference import relative_error
from scipy import signal

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._deconvolve.default.binning import Bins

PSF = nf.psf.gaussian((6.0, 4.2), angle=20)


def observed(shape=(151, 170), psf=PSF, photons=2000, seed=0):
    blurred, truth = problems.observe(photons * problems.texture(np.add(shape, psf.shape) - 1, seed=seed) + 20, psf)
    return np.random.default_rng(seed).poisson(blurred), truth, blurred


@pytest.fixture
def sizes(monkeypatch):
    """Of the bins of each frame that is restored, or 1 where it has none."""
    found, original = [], Bins.of

    def recording(*arguments):
        found.append(bins.size if (bins := original(*arguments)) else 1)
        return bins

    monkeypatch.setattr(Bins, "of", recording)
    return found


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("shape", "psf"),
    [((151, 170), PSF), ((70, 40, 41), nf.psf.gaussian((4.5, 1.3, 1.3)))],
)
@pytest.mark.parametrize("photons", [20, 5000])
def test_bins_are_as_good_as_pixels(shape, psf, photons, sizes, monkeypatch):
    image, truth, blurred = observed(shape, psf, photons)
    result = nf.deconvolve(image, psf)
    assert sizes[0] > 1.9 and result.x.shape == shape and result.x.min() >= 0
    assert result.x.dtype == result.residual.dtype == np.float32
    assert result.x.sum() == pytest.approx(truth.sum(), rel=0.01)
    assert result.chi2 == pytest.approx(1, abs=0.15)
    monkeypatch.setattr(Bins, "of", lambda *_: None)
    plain = nf.deconvolve(image, psf)
    assert relative_error(result.x, truth) < 1.03 * relative_error(plain.x, truth)
    assert relative_error(image - result.residual, blurred) < 1.1 * relative_error(image - plain.residual, blurred)


def test_the_residual_is_that_of_the_result():
    image = observed(photons=1e5)[0]
    result = nf.deconvolve(image, PSF)
    inner = tuple(slice(n // 2, -(n // 2)) for n in result.psf.shape)
    model = signal.fftconvolve(result.x + result.background, result.psf, "valid")
    assert np.std((image[inner] - model - result.residual[inner]) / np.sqrt(model)) < 0.2


def test_flips_and_tiles_share_the_bins():
    image, truth, _ = observed((201, 230))
    image = image.astype(float)  # the steps amplify the rounding errors of float32
    whole = nf.deconvolve(image, PSF)
    flipped = nf.deconvolve(image[::-1, ::-1], PSF, plan=whole.plan).x[::-1, ::-1]
    error = np.linalg.norm(whole.x - truth)
    assert np.linalg.norm(flipped - whole.x) < 0.02 * error
    assert np.linalg.norm(nf.deconvolve_tiled(image, PSF, tile=110).compute() - whole.x) < 0.2 * error


def test_maps_holes_and_views(sizes, rng):
    image, truth, blurred = observed()
    offsets, plain = rng.normal(100, 30, image.shape), nf.deconvolve(image, PSF).x
    hole = np.zeros(image.shape, bool)
    hole[60:65, 80:83] = True
    result = nf.deconvolve(np.where(hole, 1e6, image + offsets), PSF, background=offsets, mask=hole)
    assert relative_error(result.x, truth) < 1.03 * relative_error(plain, truth)
    assert np.array_equal(np.isnan(result.residual), hole) and np.allclose(result.background, offsets)
    views = nf.deconvolve_views([image, rng.poisson(blurred)], [PSF, PSF])
    assert relative_error(views.x, truth) < relative_error(plain, truth) and views.residual.shape == (2, *image.shape)
    assert len(sizes) == 3 and min(sizes) > 1


def test_a_callback_and_a_resolution_are_in_pixels():
    image, shapes = observed()[0], set()
    sharp = nf.deconvolve(image, PSF, callback=lambda state: shapes.add(state.x.shape)).x
    kernel = nf.psf.gaussian(12 / 2.355, 41)
    smooth = nf.deconvolve(image, PSF, resolution=12).x[20:-20, 20:-20]
    assert shapes == {image.shape}
    assert np.std(smooth - signal.fftconvolve(sharp, kernel, "valid")) < 0.05 * np.std(smooth - sharp[20:-20, 20:-20])


def test_a_grid_of_psfs_keeps_its_places(sizes, monkeypatch):
    grid = nf.psf.grid([[nf.psf.gaussian(sigma, 49) for sigma in (4.2, 6.0)]])
    truth = 2000 * problems.texture((130, 160), seed=1) + 20
    image = problems.poisson_noise(nf.Convolution(grid, truth.shape, boundary="reflect") @ truth)
    binned = nf.deconvolve(image, grid).x
    monkeypatch.setattr(Bins, "of", lambda *_: None)
    assert sizes[0] > 1 and relative_error(binned, truth) < 1.03 * relative_error(nf.deconvolve(image, grid).x, truth)


@pytest.mark.parametrize("cause", ["a sharp PSF", "scattered gaps"])
def test_no_bins_where_they_would_lose_data(cause, sizes, rng):
    """A wide disc passes fine detail, and a bin with one missing pixel is lost whole."""
    psf = PSF if cause == "scattered gaps" else (np.hypot(*np.indices((21, 21)) - 10) <= 10) / 317
    image = observed(psf=psf)[0]
    nf.deconvolve(image, psf, mask=rng.random(image.shape) < 0.1 * (cause == "scattered gaps"), max_iter=0)
    assert sizes == [1]
