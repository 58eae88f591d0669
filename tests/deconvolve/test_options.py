"""Each keyword of `deconvolve`, and the named methods with their early stop."""

import numpy as np
import pytest
import scipy.ndimage
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from benchmarks import quality_cases
from random_cases import random_case
from reference import relative_error

import nnlsfast as nf
from nnlsfast import deconvolve

PSF = nf.psf.airy(4.0, 21)
FEW = {"method": "sgp", "stop": None, "max_iter": 6}


@pytest.fixture(scope="module")
def scene():
    """A noiseless frame with a dark sky, and its truth."""
    clean, truth = nf.problems.observe(1000 * nf.problems.cells((148, 148), seed=3), PSF)
    return np.maximum(clean, 0), truth


@pytest.fixture(scope="module")
def counts(scene):
    return nf.problems.poisson_noise(scene[0] + 20)


# Rosen's method meets one bound an iteration, and an image has thousands.
@pytest.mark.parametrize("method", [name for name in nf.methods if name != "rosen"])
def test_every_method_sharpens_with_no_tuning(method, scene, counts):
    result = deconvolve(counts, PSF, method=method, background=20)
    assert result.success and result.x.shape == counts.shape
    assert relative_error(result.x, scene[1]) < 0.8 * relative_error(scene[0], scene[1])


@pytest.mark.slow
def test_early_stop_is_near_the_best_iterate_where_no_fixed_count_is():
    ratios = []
    for noise in quality_cases.NOISES:
        scene = nf.problems.cells((190, 190), seed=77)
        case = quality_cases.observation("", scene, quality_cases.PSFS_2D["airy"], noise, 77)
        errors = []
        deconvolve(
            case.image,
            case.psf,
            method="sgp",
            stop=None,
            max_iter=400,
            callback=lambda s, c=case, e=errors: e.append(c.error(s.x)),
        )
        nit = deconvolve(case.image, case.psf, method="sgp", max_iter=400).nit
        ratios.append(np.array([errors[nit - 1], *errors]) / min(errors))
    # With a camera's offset left in, it stops at iteration 10 rather than 15, which costs 15%.
    limits = [1.2 if noise == "camera" else 1.1 for noise in quality_cases.NOISES]
    automatic, *fixed = (np.transpose(ratios) < limits).all(axis=1)
    assert automatic and not any(fixed)


def test_noise_gain_offset_and_background_are_estimated(scene, rng):
    camera = np.round(2.5 * rng.poisson(scene[0] + 30) + rng.normal(500, 5, scene[0].shape)).astype(np.uint16)
    result = deconvolve(camera, PSF, background="auto")
    assert result.noise == "poisson"
    assert result.estimates["gain"] == pytest.approx(2.5, rel=0.2)
    assert result.estimates["offset"] == pytest.approx(500 - 5**2 / 2.5, abs=25)
    assert result.estimates["background"] == pytest.approx(575, abs=6)
    kept = deconvolve(camera, PSF)
    assert kept.x.sum(dtype=float) == pytest.approx(2.5 * scene[1].sum() + 575 * camera.size, rel=0.005)

    flat = deconvolve(scene[0] + rng.normal(0, 7, scene[0].shape), PSF)
    assert flat.noise == "gaussian" and "gain" not in flat.estimates
    assert flat.estimates["sigma"] == pytest.approx(7, rel=0.05)


def test_automatic_background_stays_below_a_scene_without_sky():
    clean, truth = nf.problems.observe(1000 * nf.problems.texture((148, 148)), PSF)
    level = deconvolve(nf.problems.poisson_noise(10 * clean), PSF, background="auto").estimates["background"]
    assert 0 <= level < 10 * np.percentile(truth, 1)


@pytest.mark.parametrize("unit", [1e-30, 3e-7, 1e30])
def test_units_and_the_psfs_scale_do_not_matter(unit, counts):
    assert (
        relative_error(deconvolve(counts * unit, PSF / unit, **FEW).x / unit, deconvolve(counts, PSF, **FEW).x) < 1e-6
    )
    single = deconvolve((counts * unit).astype(np.float32), PSF, **FEW).x
    assert relative_error(single.astype(float) / unit, deconvolve(counts, PSF, **FEW).x) < 1e-3


def test_all_ways_to_ignore_a_pixel_agree(scene, counts, rng):
    bad = rng.random(counts.shape) < 0.03
    spoilt = np.where(bad, 1e7, counts)
    keywords = {"noise": "poisson", **FEW}
    expected = deconvolve(np.where(bad, np.nan, counts), PSF, **keywords)
    assert expected.estimates["ignored"] == bad.sum()
    assert relative_error(expected.x, deconvolve(counts, PSF, **keywords).x) < 0.05
    for image, extra in [
        (spoilt, {"mask": bad}),
        (spoilt, {"weights": ~bad}),
        (np.ma.array(spoilt, mask=bad), {}),
        (CCDData(spoilt, unit="adu", mask=bad), {}),
        (np.where(bad, -np.inf, counts), {}),
    ]:
        np.testing.assert_allclose(deconvolve(image, PSF, **keywords, **extra).x, expected.x)


@pytest.mark.parametrize(("kind", "power"), [(StdDevUncertainty, 0.5), (VarianceUncertainty, 1), (InverseVariance, -1)])
def test_ccd_uncertainty_becomes_weights(kind, power, counts):
    image = CCDData(counts, unit="adu", uncertainty=kind((counts + 1) ** power))
    np.testing.assert_allclose(
        deconvolve(image, PSF, **FEW).x, deconvolve(counts, PSF, weights=1 / (counts + 1), **FEW).x
    )


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_saturated_cores_are_left_out_and_stay_bright(dtype):
    truth = np.zeros((96, 96))
    truth[30, 40], truth[70, 60] = 4e5, 1e4
    counts = nf.problems.poisson_noise(nf.Convolution(PSF, truth.shape) @ truth + 100)
    result = deconvolve(np.minimum(counts, 4095).astype(dtype), PSF, background=100)
    assert result.estimates["saturated"] == np.sum(counts >= 4095) > 10
    smooth = deconvolve(np.minimum(counts, 4095).astype(dtype), PSF, background=100, sources=None).x
    masked = deconvolve(counts.astype(dtype), PSF, background=100, mask=counts >= 4095, sources=None).x
    np.testing.assert_allclose(smooth[counts < 4095], masked[counts < 4095], rtol=1e-5)
    assert smooth[24:37, 34:47].sum() == pytest.approx(4e5, rel=0.05)
    assert result.x.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert result.x[24:37, 34:47].sum() == pytest.approx(4e5, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*pixels are saturated")
def test_a_wide_saturated_area_does_not_turn_dark():
    counts = nf.problems.poisson_noise(scipy.ndimage.convolve(40 * 200 * nf.problems.phantom((160, 160)), PSF))
    assert deconvolve(np.minimum(counts, 4095), PSF).x[70:90, 70:90].min() > 4000


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.05, 0.5, 3, 50, 1e4])
def test_chance_ties_and_noiseless_plateaus_are_not_saturation(mean):
    for seed in range(20):
        counts = nf.problems.poisson_noise(np.full((64, 64), mean), seed=seed)
        assert deconvolve(counts, PSF, stop=None, max_iter=0).estimates["saturated"] == 0
    flat = scipy.ndimage.uniform_filter(mean * nf.problems.phantom((99, 99)), 3)
    assert deconvolve(flat, np.ones((3, 3)), stop=None, max_iter=0).estimates["saturated"] == 0


@pytest.mark.slow
def test_channels_are_restored_one_by_one(counts):
    planes, psfs = [counts, 3 * counts.T, counts[::-1]], [PSF, nf.psf.gaussian(1.5, 21), nf.psf.moffat(3, 21)]
    same = np.stack([deconvolve(plane, PSF).x for plane in planes])
    own = np.stack([deconvolve(plane, psf).x for plane, psf in zip(planes, psfs, strict=True)], axis=-1)
    result = deconvolve(planes, PSF, channel_axis=0)
    np.testing.assert_array_equal(result.x, same)
    assert result.nit == max(frame.nit for frame in result.frames) and len(result.frames) == 3
    np.testing.assert_array_equal(deconvolve(np.stack(planes, -1), psfs, channel_axis=-1).x, own)
    np.testing.assert_array_equal(deconvolve(np.stack(planes, -1), np.stack(psfs, -1), channel_axis=2).x, own)


def test_callback_sees_the_shape_of_the_result(counts):
    seen = []
    result = deconvolve(np.stack([counts, counts.T]), PSF, callback=lambda s: seen.append(s.x), **FEW)
    assert len(seen) == 12
    np.testing.assert_array_equal(seen[-1], result.x)


def test_a_blank_frame_does_not_spoil_the_stack(counts):
    with pytest.warns(UserWarning, match=r"1 frames, the first at \(0,\)"):
        result = deconvolve([counts * np.nan, counts], PSF)
    assert not result.x[0].any()
    np.testing.assert_array_equal(result.x[1], deconvolve(counts, PSF).x)


@pytest.mark.parametrize("noise", [0.0, 2e-4])
def test_a_pedestal_under_the_psf_is_removed(noise, counts, rng):
    psf = nf.psf.gaussian(1.5, 31)
    result = deconvolve(counts, 100 * (psf + rng.normal(0.01, noise, psf.shape)), **FEW)
    assert result.estimates["psf_pedestal"] == pytest.approx(9.61 / 10.61, abs=0.01)
    assert relative_error(result.x, deconvolve(counts, psf, **FEW).x) < 0.02


@pytest.mark.parametrize(
    "psf", [PSF, np.ones((9, 9)), nf.psf.moffat(6, 15, beta=1.5), nf.psf.gaussian(4, 9), nf.psf.motion(9, angle=30)]
)
def test_real_wings_are_no_pedestal(psf, counts):
    assert deconvolve(counts, psf, stop=None, max_iter=0).estimates["psf_pedestal"] == 0


@pytest.mark.parametrize("shift", [(3, -2), (-0.5, -0.5)])
def test_an_off_centre_psf_warns_and_can_be_recentred(shift, counts):
    centred = nf.psf.gaussian(2.0, 32)
    moved = np.maximum(scipy.ndimage.shift(centred, shift), 0)
    with pytest.warns(
        UserWarning, match=rf"\({shift[0]:+.1f}, {shift[1]:+.1f}\) pixels.*recenter".replace("+", r"\+")
    ) as caught:
        deconvolve(counts, moved, **FEW)
    assert caught[0].filename == __file__
    assert (
        relative_error(deconvolve(counts, nf.psf.recenter(moved), **FEW).x, deconvolve(counts, centred, **FEW).x) < 0.01
    )


@pytest.mark.parametrize("dtype", ["u2", ">i4", "f2", ">f4", "f8", ">f8", "i8"])
def test_any_dtype_and_layout_gives_the_clean_result(dtype, counts):
    image = np.asfortranarray(counts.astype(dtype)[::-1])[::-1]
    image.flags.writeable = False
    result = deconvolve(image, PSF, **FEW)
    assert result.x.dtype == (np.float64 if dtype.endswith("f8") else np.float32)
    assert relative_error(result.x, deconvolve(counts, PSF, **FEW).x) < 1e-4


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2), (40, 40)])
@pytest.mark.parametrize("level", [0.0, 7.0, -1.0])
@pytest.mark.parametrize("method", ["auto", "sgp", "rl"])
def test_constant_and_tiny_images(shape, level, method):
    result = deconvolve(np.full(shape, level, np.float32), PSF, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, max(level, 0), atol=1e-2)


@pytest.mark.slow
def test_a_penalty_runs_to_its_minimum(scene, counts):
    keywords = {"noise": "poisson", "background": 20, "penalty": nf.EdgePreserving(0.005, 3.0)}
    result = deconvolve(counts, PSF, **keywords)
    assert result.success
    assert result.objective == pytest.approx(
        deconvolve(counts, PSF, stop=None, max_iter=1500, **keywords).objective, rel=1e-3
    )


def test_isra_descends_on_a_black_sky_in_float32():
    case, _ = random_case(1114)  # bright objects among exact zeros, where `AᵀAx` falls below the transform's rounding
    objective = nf.deconvolve(case.image, case.psf, method="isra", stop=None, max_iter=100).history["objective"]
    assert (np.diff(objective) < 0).all()


@pytest.mark.slow
def test_noise_on_an_empty_sky_adds_no_flux_and_sources_keep_theirs(rng):
    psf, truth = nf.psf.gaussian(2.0), np.zeros((200, 200))
    truth[20::40, 20::40] = 300
    image = nf.Convolution(psf, truth.shape) @ truth + rng.normal(0, 1, truth.shape)
    result = nf.deconvolve(image, psf, method="sgp")
    untrimmed = nf.deconvolve(image, psf, method="sgp", stop=None, max_iter=result.nit).x
    assert untrimmed.sum() > 1.2 * image.sum()
    assert result.x.sum() == pytest.approx(image.sum(), rel=0.01)
    assert result.x[20::40, 20::40].sum() > 0.95 * untrimmed[20::40, 20::40].sum()
    for x in (nf.deconvolve(image, psf).x, nf.deconvolve_tiled(image, psf, tile=70).compute()):
        assert x.sum() == pytest.approx(image.sum(), rel=0.02)


def test_light_beyond_saturation_is_no_excess_of_the_sky():
    truth = np.zeros((96, 96))
    truth[30, 40] = 4e5
    counts = nf.problems.poisson_noise(nf.Convolution(PSF, truth.shape) @ truth + 100)
    assert deconvolve(np.minimum(counts, 4095), PSF, background=100).estimates["sky_excess"] < 3  # the noise is 10
    saturated = deconvolve(np.minimum(counts, 4095), PSF, method="sgp", background=99)
    masked = deconvolve(counts, PSF, method="sgp", background=99, mask=counts >= 4095)
    assert saturated.estimates["sky_excess"] == pytest.approx(masked.estimates["sky_excess"], abs=0.1)
