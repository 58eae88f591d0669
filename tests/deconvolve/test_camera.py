"""A camera's maps, frames that contradict their plan, and the meaning of the chi-square."""

import numpy as np
import pytest
import tifffile
from reference import relative_error
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main

PSF, VOLUME_PSF = nf.psf.gaussian(1.5), nf.psf.gaussian((1.3, 1.5, 1.5))


def scmos(seed, shape=(16, 96, 96), peak=15, psf=VOLUME_PSF):
    """Counts at 2 for each electron, their truth, and each pixel's offset and read noise in counts."""
    rng = np.random.default_rng([33, seed])
    blurred, truth = problems.observe(peak * problems.cells(np.add(shape, psf.shape) - 1, count=5, seed=seed), psf)
    offset, rms = rng.normal(100, 3, shape[-2:]), rng.lognormal(np.log(2.5), 0.6, shape[-2:])
    counts = rng.poisson(np.abs(blurred).round(2))  # the draws must not depend on the rounding errors of an FFT
    return np.rint(rng.normal(2 * counts + offset, rms)), 2 * truth, offset, rms


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bad pixels")
@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize("peak", [15, 400])
def test_each_further_map_helps_and_the_chi_square_is_one(seed, peak):
    image, truth, offset, rms = scmos(seed, peak=peak)
    plain = nf.deconvolve(image, VOLUME_PSF, background=offset)
    for maps in ({"weights": rms**-2}, {"read_noise": rms / 2}):
        for gain in (None, 0.5):
            result = nf.deconvolve(image, VOLUME_PSF, background=offset, electrons_per_count=gain, **maps)
            assert relative_error(result.x, truth) < relative_error(plain.x, truth) + 0.01
            assert result.x.sum() == pytest.approx(truth.sum(), rel=0.05)
            assert result.chi2 == pytest.approx(1, abs=0.15)
            assert result.plan.background_is_offset and result.plan.weights_are_read_noise == ("weights" in maps)


def test_weights_that_give_the_exposure_scale_the_shot_noise_too(rng):
    blurred, _ = problems.observe(3000 * problems.cells((172, 172)) + 20, PSF)
    exposure = np.where(np.arange(160) < 70, 1.0, 6.0)
    result = nf.deconvolve(rng.poisson(exposure * blurred) / exposure, PSF, weights=exposure)
    assert not result.plan.weights_are_read_noise and result.chi2 == pytest.approx(1, abs=0.1)


def test_a_background_of_light_keeps_its_shot_noise(rng):
    glow = 4000 * ndimage.gaussian_filter(problems.nebula((160, 160)), 4) + 10
    image = rng.poisson(problems.observe(300 * problems.cells((172, 172)), PSF)[0] + glow)
    result = nf.deconvolve(image, PSF, background=glow)
    assert not result.plan.background_is_offset and result.chi2 == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bad pixels")
def test_maps_of_one_frame_serve_a_series_its_channels_its_tiles_and_the_command(tmp_path, monkeypatch):
    image, _, offset, rms = scmos(2, (2, 70, 80), 60, PSF[None])
    maps = {"background": offset, "read_noise": rms / 2}
    expected = nf.deconvolve(image, PSF, **{name: np.array([one] * 2) for name, one in maps.items()}).x
    np.testing.assert_array_equal(nf.deconvolve(image, PSF, **maps).x, expected)
    np.testing.assert_array_equal(nf.deconvolve_tiled(image, PSF, **maps), expected)
    tiled = nf.deconvolve_tiled(image, PSF, tile=40, sources=None, **maps).compute()
    assert relative_error(tiled, nf.deconvolve(image, PSF, sources=None, **maps).x) < 0.03
    last, each = np.moveaxis(image, 0, -1), np.moveaxis(nf.deconvolve(image, PSF, channel_axis=0, **maps).x, 0, -1)
    np.testing.assert_allclose(nf.deconvolve(last, PSF, channel_axis=-1, **maps).x, each)
    np.testing.assert_allclose(nf.deconvolve_tiled(last, PSF, channel_axis=-1, **maps), each)
    np.testing.assert_allclose(nf.deconvolve(nf.io.Image(last, "YXC"), PSF, **maps).x, each)
    monkeypatch.chdir(tmp_path)
    for name, values in {"in": last, "psf": PSF, **maps}.items():
        np.save(f"{name}.npy", values)
    flags = ["--axes", "YXC", "--background", "background.npy", "--read-noise", "read_noise.npy"]
    assert main(["deconvolve", "in.npy", "psf.npy", *flags, "-o", "out.npy"]) == 0
    np.testing.assert_allclose(np.load("out.npy"), each)


def test_stripes_in_a_known_offset_are_not_corrected_twice(rng):
    offset = rng.normal(100, 30, 160) * np.ones((160, 1))
    blurred, truth = problems.observe(500 * problems.cells((172, 172)) + 10, PSF)
    counts = rng.poisson(blurred)
    result = nf.deconvolve(counts + offset, PSF, background=offset)
    assert not result.notes and relative_error(result.x, truth) < 1.02 * relative_error(
        nf.deconvolve(counts, PSF).x, truth
    )


@pytest.mark.slow
@pytest.mark.parametrize("dark", [0.5, 20, 900, 985, 4000])
def test_a_frame_of_another_brightness_keeps_its_flux(dark, rng):
    series = rng.poisson(1000, (10, 96, 96))
    series[2] = rng.poisson(dark, (96, 96))  # which is not among those that the plan is measured on
    plan = nf.estimate(series, PSF)
    results = [nf.deconvolve(series, PSF), nf.deconvolve(series, PSF, plan=plan)]
    tiled = [nf.deconvolve_tiled(series, PSF, tile=tile).compute() for tile in (None, 60)]
    for x in (*(result.x for result in results), *tiled):
        assert x[2].mean() == pytest.approx(series[2].mean(), abs=0.1 * np.sqrt(dark))
    assert results[0].frames[2].chi2 == pytest.approx(1, abs=0.15) and results[0].frames[1].plan == plan


@pytest.mark.parametrize("factor", [1 / 16, 1 / 65535, 16])
@pytest.mark.parametrize("is_counted", [True, False])
def test_another_cameras_plan_is_refused(factor, is_counted, rng):
    blurred, _ = problems.observe(900 * problems.cells((172, 172)) + 50, PSF)
    image = rng.poisson(blurred) if is_counted else rng.normal(blurred, 10)
    plan = nf.estimate(image, PSF)
    for call in (nf.deconvolve, lambda *arguments, plan: nf.deconvolve_tiled(*arguments, plan=plan, tile=90).compute()):
        with pytest.raises(ValueError, match=r"another camera.*leave out plan"):
            call(factor * image, PSF, plan=plan)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (4, 4), (5, 5), (6, 6), (8, 8), (3, 9), (3, 3, 3), (4,), (9,)])
@pytest.mark.parametrize("gain", [None, 1.0])
def test_a_tiny_frame_is_not_made_noisier(shape, gain, rng):
    for image in rng.poisson(100, (5, *shape)):
        result = nf.deconvolve(image, nf.psf.gaussian([1.5] * len(shape)), electrons_per_count=gain)
        assert np.ptp(result.x) < 1.5 * np.ptp(image) and result.chi2 < 5


@pytest.mark.parametrize("photons", [0.3, 10, 1000])
@pytest.mark.parametrize(("sigma", "sky"), [(1.0, 0.1), (2.5, 0.1), (1.5, 0.0)])
def test_a_good_fit_has_a_chi_square_of_one(photons, sigma, sky, rng):
    psf = nf.psf.gaussian(sigma)
    image = rng.poisson(np.abs(problems.observe(photons * (problems.cells((200, 200), count=8) + sky), psf)[0]))
    assert nf.deconvolve(image, psf, electrons_per_count=1).chi2 == pytest.approx(1, abs=0.25)


@pytest.mark.filterwarnings("ignore:the result does not fit")
def test_the_chi_square_of_a_real_frame_does_not_favour_a_psf_that_is_too_wide(shared):
    image = tifffile.imread(shared / "data/microscopy/celegans.tif")
    right, wide = (nf.deconvolve(image, nf.psf.gaussian(sigma)) for sigma in (1.5, 4.0))
    assert abs(right.chi2 - 1) < min(abs(wide.chi2 - 1), 0.35)


def test_a_visible_misfit_gives_a_warning_that_the_right_psf_does_not(rng):
    right = nf.psf.gaussian(1.0)
    image = rng.poisson(problems.observe(5000 * problems.spacecraft((136, 136)) + 5, right)[0])
    with pytest.warns(UserWarning, match=r"does not fit the image \(chi2 is .*psf may not be"):
        nf.deconvolve(image, nf.psf.motion(15, angle=30))
    assert nf.deconvolve(image, right).chi2 < 2


@pytest.mark.slow
def test_a_clipped_black_level_is_named(shared):
    with pytest.warns(UserWarning, match=r"does not fit.*of its pixels are zero.*black level"):
        nf.deconvolve(nf.io.read(shared / "data/formats/cluster.nd2"))


@pytest.mark.slow
@pytest.mark.parametrize("planes", [2, 4, 16])
def test_correlated_noise_is_not_amplified_under_a_widefield_psf(planes):
    """Such a PSF passes some light at every scale of a plane, so one plane cannot tell that noise from the scene."""
    psf = nf.psf.widefield(1.3, 500, (300, 120, 120), (19, 33, 33))
    blurred, truth = problems.observe(problems.texture((planes + 18, 96, 96)), psf)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=blurred.shape), (0, 0.6, 0.6))
    image = blurred + 0.015 * blurred.max() * noise / noise.std()
    result = nf.deconvolve(image, psf)
    assert result.plan.correlation > 2
    assert relative_error(result.x + result.background, truth) < relative_error(image, truth)


@pytest.mark.slow
def test_small_dim_frames_share_one_plan(rng):
    mean = ndimage.gaussian_filter(problems.cells((24, 24)), 1.5) + 0.02
    result = nf.deconvolve(rng.poisson(mean, (30, 24, 24)), nf.psf.gaussian(1.5))
    assert len({frame.plan.sigma for frame in result.frames}) == 1


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("flux", [2e3, 2e4, 2e6])
def test_a_lattice_of_spots_is_no_correlated_noise(flux, rng):
    psf, scene = nf.psf.gaussian(1.5), np.zeros((126, 126))
    scene[15:111:6, 15:111:6] = flux
    result = nf.deconvolve(rng.poisson(ndimage.convolve(scene, psf) + 100), psf)
    assert result.plan.correlation == 1 and len(result.sources) == 256
