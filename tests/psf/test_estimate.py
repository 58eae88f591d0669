"""A PSF from the image alone, and the calls that need no PSF."""

import numpy as np
import pytest
import skimage.data
import tifffile
from reference import relative_error
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main

PHOTOGRAPH = 20.0 * skimage.data.camera()[100:356, 150:406]


def exposed(scene, sigmas, seed=0):
    return problems.poisson_noise(ndimage.gaussian_filter(scene, sigmas), seed=seed).astype(np.float32)


def sigmas_of(psf):
    lines = (psf.sum(axis=tuple(set(range(psf.ndim)) - {axis})) for axis in range(psf.ndim))
    return [np.sqrt(np.sum(line * (np.arange(len(line)) - len(line) // 2) ** 2)) for line in lines]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "sigmas"),
    [
        (2e4 * problems.texture((6000,)), (4.0,)),
        *((PHOTOGRAPH, sigmas) for sigmas in [(1.3, 1.3), (3.0, 3.0), (0, 2.0), (4.0, 1.3)]),
        (5000 * problems.texture((48, 96, 96)), (3.5, 2.2, 2.2)),
    ],
)
def test_the_spectrum_gives_the_width_along_each_axis(scene, sigmas):
    image = exposed(scene, sigmas)
    psf = nf.psf.estimate(image)
    assert psf.sum() == pytest.approx(1) and sigmas_of(psf) == pytest.approx(sigmas, rel=0.35)
    result = nf.deconvolve(image)
    np.testing.assert_array_equal(nf.deconvolve(image, mask=False).x, nf.deconvolve(image, psf, mask=False).x)
    assert "estimated from the image's spectrum, with FWHM" in repr(result)
    assert relative_error(result.x, scene) < relative_error(image, scene)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(unit):
    image = exposed(PHOTOGRAPH, 2).astype(float)
    np.testing.assert_allclose(nf.psf.estimate(unit * image), nf.psf.estimate(image), atol=1e-4)


@pytest.mark.slow
def test_stars_give_their_own_shape(rng):
    scene, true = np.zeros((240, 240)), nf.psf.gaussian((1.2, 2.0), 21, angle=30)
    scene[20::40, 20::40] = rng.uniform(2e4, 2e5, (6, 6))
    image = rng.poisson(ndimage.convolve(scene, true) + 100)
    np.testing.assert_array_equal(nf.psf.estimate(image), nf.psf.measure(image))
    result = nf.deconvolve(image)
    assert "measured from 36 point sources" in result.notes[0]
    assert np.sort(result.sources["flux"]) == pytest.approx(np.sort(scene[scene > 0]), rel=0.05)


def test_undersampled_stars_count_although_their_widths_depend_on_their_place_in_a_pixel():
    rng, (y, x) = np.random.default_rng(0), np.indices((200, 200))
    stars = zip(*rng.uniform(0, 200, (2, 60)), 10 ** rng.uniform(2.5, 4, 60), strict=True)
    image = rng.poisson(50 + sum(peak * np.exp(-((y - b) ** 2 + (x - a) ** 2) / 2 / 0.6**2) for b, a, peak in stars))
    np.testing.assert_array_equal(nf.psf.estimate(image), nf.psf.measure(image))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "image",
    [
        PHOTOGRAPH,
        exposed(PHOTOGRAPH, 0),
        exposed(1000 * problems.phantom((128, 128)), 0),
        exposed(np.full((90, 90), 100.0), 0),
        exposed(np.full(500, 100.0), 0),
        exposed(np.full((3, 3), 100.0), 0),
        np.full((20, 20), 7.0),
    ],
)
def test_an_image_with_no_blur_comes_back_as_it_was(image):
    result = nf.deconvolve(image)
    assert result.psf.shape == (1,) * image.ndim and "no blur" in result.notes[0]
    assert relative_error(result.x, image) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("is_still", [True, False])
def test_the_frames_of_a_series_are_not_mixed(is_still):
    series = np.array([exposed(2000 * problems.cells((80, 80), seed=k * (not is_still)), 1.5, k) for k in range(16)])
    assert len(nf.psf.estimate(series)) == 1
    result = nf.deconvolve(series)
    assert len(result.frames) == 16 and result.psf.ndim == 2


@pytest.mark.slow
def test_each_channel_gets_its_own_psf_and_colours_must_be_declared():
    image = np.stack([exposed(PHOTOGRAPH, sigma) for sigma in (1.3, 3, 0)], -1)
    result = nf.deconvolve(image, channel_axis=-1)
    assert [sigmas_of(frame.psf)[0] for frame in result.frames] == pytest.approx([1.3, 3, 0], rel=0.35)
    with pytest.raises(ValueError, match="channel_axis=-1"):
        nf.deconvolve(image)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bad pixels")
def test_defects_and_masks_do_not_hide_the_blur(rng):
    image, mask = exposed(PHOTOGRAPH, 2), np.zeros(PHOTOGRAPH.shape, bool)
    clean = sigmas_of(nf.deconvolve(image, max_iter=0).psf)
    mask[100:120, 60:90] = True
    image[rng.random(image.shape) < 0.002], image[200:210], image[mask] = 6e4, -9999, rng.uniform(0, 1e5, mask.sum())
    assert sigmas_of(nf.deconvolve(image, mask=mask, max_iter=0).psf) == pytest.approx(clean, rel=0.15)


@pytest.mark.parametrize("call", [nf.psf.estimate, nf.deconvolve, nf.estimate])
@pytest.mark.parametrize(
    ("image", "cause"), [(np.full((9, 9), np.nan), "no usable pixel"), ([], "empty"), (1j * np.eye(9), "complex")]
)
def test_bad_images_are_named(call, image, cause):
    with pytest.raises(ValueError, match=cause):
        call(image)


@pytest.mark.slow
def test_the_command_needs_no_psf(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    image, volume = exposed(PHOTOGRAPH, 2), exposed(5000 * problems.texture((32, 64, 64)), (3.0, 1.6, 1.6))
    tifffile.imwrite("a.tif", image), tifffile.imwrite("b.tif", volume)
    assert main(["deconvolve", "a.tif", "-o", "out.tif"]) == 0
    assert nf.deconvolve(image).notes[0] in capsys.readouterr().out
    np.testing.assert_array_equal(tifffile.imread("out.tif"), nf.deconvolve(image).x)
    np.testing.assert_array_equal(nf.deconvolve(nf.io.read("a.tif")).x, nf.deconvolve(image).x)
    assert main(["deconvolve", "a.tif", "b.tif", "--psf", "estimate", "-o", "batch/"]) == 0
    np.testing.assert_array_equal(tifffile.imread("batch/b.tif"), nf.deconvolve(volume).x)
    assert main(["deconvolve", "a.tif", "--tile", "130", "-o", "tiled.tif"]) == 0
    assert relative_error(tifffile.imread("tiled.tif"), tifffile.imread("out.tif")) < 0.02
    assert main(["deconvolve", "a.tif", "--psf", "estimate", "--aperture", "1", "-o", "x.tif"]) == 1
    assert "leave out other PSFs, optics" in capsys.readouterr().err


@pytest.mark.slow
def test_the_axes_that_a_file_names_are_heeded():
    """Its frames change so slowly that a plain array of them would pass for a volume."""
    series = exposed(5000 * problems.texture((32, 64, 64)), (3.0, 1.6, 1.6))
    assert [nf.deconvolve(nf.io.Image(series, axes), max_iter=0).psf.ndim for axes in ("TYX", "ZYX")] == [2, 3]


@pytest.mark.slow
def test_discs_of_one_size_are_not_taken_for_stars(rng):
    centres = np.ones((300, 300), bool)
    centres[20::37, 20::37] = False
    discs = 500.0 * (ndimage.distance_transform_edt(centres) <= 5)
    psf = nf.psf.estimate(rng.poisson(ndimage.gaussian_filter(discs, 1.2) + 20))
    assert np.count_nonzero(psf > psf.max() / 2) < 20  # a disc covers 81 pixels, and the true PSF 5
