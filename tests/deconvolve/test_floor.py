"""No dark ring forms around a bright object, and real dark features keep their depth."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import nnlsfast as nf
from nnlsfast._deconvolve.default import restore

pytestmark = pytest.mark.filterwarnings("ignore:.*bad pixels", "ignore:psf does not match", "ignore:.*does not fit")


def with_and_without_the_floor(monkeypatch, *arguments, **keywords):
    held = nf.deconvolve(*arguments, **keywords).x
    monkeypatch.setattr(restore, "local_floor", lambda model, sources, blur, *_: np.zeros(blur.x_shape))
    return held, nf.deconvolve(*arguments, **keywords).x


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("shape", "sigma"), [((600,), 2.0), ((160, 160), 2.0), ((40, 80, 80), 1.4)])
@pytest.mark.parametrize("width", [1.0, 1.1])
def test_bright_knots_dig_no_rings_in_a_nebula(shape, sigma, width, rng, monkeypatch):
    nebula = 300 + 200 * np.sin(np.indices(shape).sum(axis=0) / 120)
    knots = np.zeros(shape)
    knots[(slice(20, None, 40),) * len(shape)] = 3e4 * (2.5 * sigma) ** len(shape)
    image = rng.poisson(ndimage.gaussian_filter(nebula + ndimage.gaussian_filter(knots, 0.6), sigma))
    psf = nf.psf.gaussian([width * sigma] * len(shape))
    held, free = with_and_without_the_floor(monkeypatch, image, psf, sources=None, correct_psf=False)
    near = ndimage.maximum_filter(knots, 15) > 0
    assert (held / nebula)[near].min() > max(0.75, (free / nebula)[near].min())


@pytest.mark.parametrize("photons", [300, 5000])
def test_dark_lines_and_holes_keep_their_depth(photons, rng, monkeypatch):
    scene = np.ones((160, 160))
    scene[:, 30:32], scene[:, 60:67], scene[:, 95:99], scene[20:24, 130:134] = 0.1, 0.0, 0.5, 0.0
    scene[100, 110] = 300
    image = rng.poisson(photons * ndimage.gaussian_filter(scene, 2))
    held, free = with_and_without_the_floor(monkeypatch, image, nf.psf.gaussian(2.0), sources=None)
    for part in (np.s_[:, 30:32], np.s_[:, 60:67], np.s_[:, 95:99], np.s_[20:24, 130:134]):
        assert photons - held[part].mean() > 0.95 * (photons - free[part].mean())


@pytest.mark.slow
def test_spitzers_stars_have_no_deep_rings(shared):
    """The wings of thousands of stars raise the image's faintest light, so rings are measured below the rest."""
    image = fits.getdata(shared / "data/astronomy/spitzer/spitzer_example_image.fits").astype(float)
    result = nf.deconvolve(image, nf.psf.measure(image))
    x, image = ndimage.uniform_filter(result.x + result.background, 2), np.nan_to_num(image, nan=4.0)
    is_star = (image == ndimage.maximum_filter(image, 21)) & (image > 60)
    sky = image - nf.Convolution(result.psf, image.shape, boundary="zero") @ (result.x - result.extended)
    sky = ndimage.median_filter(sky, 3)
    dips = [
        1 - x[r + 8 : r + 21, c + 8 : c + 21].min() / np.percentile(sky[r : r + 29, c : c + 29], 25)
        for r, c in np.argwhere(is_star[14:-14, 14:-14])
    ]
    assert len(dips) > 500 and np.percentile(dips, 90) < 0.2 and np.percentile(dips, 99) < 0.5


def test_a_start_under_the_floor_wastes_no_step(rng):
    """Noise takes the data's local mean under the floor beside bright objects."""
    scene = 1000 * nf.problems.cells((170, 180)) + 20
    psf = nf.psf.gaussian((3.2, 0.9), 27)
    result = nf.deconvolve(rng.poisson(nf.problems.observe(scene, psf)[0]), psf)
    assert result.history["objective"][1] < result.history["objective"][0]
    assert result.n_matvec < 3 * result.nit
