"""What is decided before the fit: the plan, and the noise and the sky in it."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from astropy.io import fits
from reference import relative_error
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import Plan, deconvolve, estimate, problems
from nnlsfast._cli import main

PSF = nf.psf.moffat(3.0, 25, beta=3)


def camera(shape=(200, 200), seed=0, sky=30):
    """Counts at 0.4 electrons each, with a read noise of 6 electrons and a bias of 500; and their truth."""
    rng = np.random.default_rng(seed)
    blurred, truth = problems.observe(1500 * problems.cells(np.add(shape, 24), count=9, seed=seed) + sky, PSF)
    return ((rng.poisson(np.abs(blurred)) + rng.normal(0, 6, shape)) / 0.4 + 500).astype(np.float32), truth / 0.4 + 500


IMAGE, TRUTH = camera()


def stars(seed):
    """Up to a million photons each, anywhere within their pixels."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((200, 200))
    places = zip(*rng.uniform(0, 200, (2, 60)), 10 ** rng.uniform(3, 6, 60), strict=True)
    return sum(flux / 13.6 * (1 + ((y - b) ** 2 + (x - a) ** 2) / 8.656) ** -3 for b, a, flux in places)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "sgp"])
@pytest.mark.parametrize(
    "keywords", [{}, {"background": "auto"}, {"background": 500}, {"electrons_per_count": 0.4, "read_noise": 6}]
)
def test_a_stored_plan_gives_the_result_of_the_call_that_made_it(keywords, method):
    result, plan = deconvolve(IMAGE, PSF, method=method, **keywords), estimate(IMAGE, PSF, **keywords)
    assert plan == Plan.from_json(plan.to_json()) == pickle.loads(pickle.dumps(plan))
    assert result.plan == (plan if method == "auto" else dataclasses.replace(plan, psf_correction=None))
    np.testing.assert_array_equal(deconvolve(IMAGE, PSF, method=method, plan=plan).x, result.x)
    np.testing.assert_array_equal(deconvolve(IMAGE, PSF, method=method, plan=plan, **keywords).x, result.x)


def test_plans_and_estimates_are_read_only():
    result = deconvolve(IMAGE, PSF, max_iter=1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.plan.sigma = 1
    with pytest.raises(TypeError, match="read-only"):
        pickle.loads(pickle.dumps(result)).estimates["sigma"] = 1
    assert json.loads(json.dumps(result.estimates))["gain"] == 1 / result.plan.electrons_per_count


def test_the_camera_is_measured_or_taken_as_given():
    found = estimate(camera((500, 500))[0], PSF, background=500)
    assert (found.electrons_per_count, found.offset) == (pytest.approx(0.4, rel=0.08), 500)
    assert found.read_noise == pytest.approx(6, rel=0.2)
    result = deconvolve(IMAGE, PSF, electrons_per_count=0.4, read_noise=6)
    assert (result.plan.electrons_per_count, result.plan.read_noise, result.estimates["gain"]) == (0.4, 6, 2.5)
    assert result.plan.offset == pytest.approx(500, abs=15)
    named = deconvolve(IMAGE, PSF, plan=result.plan, method="sgp")
    variance = (named.model - result.plan.offset) / 0.4 + (6 / 0.4) ** 2
    assert named.chi2 == pytest.approx(np.mean(named.residual**2 / variance), rel=1e-3)
    assert result.chi2 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("shape", "sky"), [((90, 310), 30), ((150, 150), 0)])
def test_a_plan_serves_other_frames_of_any_shape_and_with_less_sky(shape, sky):
    image, truth = camera(shape, 1, sky)
    own, other = (relative_error(deconvolve(image, PSF, plan=plan).x, truth) for plan in (None, estimate(IMAGE, PSF)))
    assert other < 1.1 * own


@pytest.mark.slow
def test_a_series_shares_a_plan_and_each_channel_has_its_own(tmp_path):
    series = np.array([[unit * camera((80, 80), seed)[0] for seed in range(3)] for unit in (1, 5)])
    result = deconvolve(series, PSF, channel_axis=0)
    first, second = result.plan.channels
    assert [frame.plan for frame in result.frames] == [first] * 3 + [second] * 3
    assert first.electrons_per_count == pytest.approx(5 * second.electrons_per_count)
    np.testing.assert_array_equal(result.x[1, 2], deconvolve(series[1, 2], PSF, plan=second).x)
    np.testing.assert_array_equal(nf.deconvolve_tiled(series, PSF, channel_axis=0), result.x)
    nf.deconvolve_tiled(series, PSF, channel_axis=0, tile=40, out=tmp_path)
    stored = json.loads((tmp_path / "nnlsfast/plans.json").read_text())
    assert [Plan.from_json(json.dumps(one["plan"])) for one in stored] == [first] * 3 + [second] * 3


@pytest.mark.parametrize("change", [np.transpose, np.flipud, lambda values: 3e-7 * values])
def test_turning_or_scaling_a_frame_turns_or_scales_its_result(change):
    assert relative_error(deconvolve(change(IMAGE), PSF).x, change(deconvolve(IMAGE, PSF).x)) < 0.01


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("shape", [(301, 300), (250, 391), (90, 90)])
@pytest.mark.parametrize("move", [np.transpose, np.flipud, np.fliplr])
def test_a_turned_frame_has_the_same_noise(shape, move):
    image = camera(shape)[0]
    first, second = estimate(image, PSF), estimate(move(image), PSF)
    assert (second.sigma, second.electrons_per_count) == pytest.approx((first.sigma, first.electrons_per_count), 1e-9)


def test_a_peak_that_several_patches_hold_is_no_saturation(rng):
    image = rng.normal(size=(200, 200))
    image[170:190, 170:190] += 900 * nf.psf.gaussian(2.0, 20)
    assert estimate(image, nf.psf.gaussian(2.0)).saturation is None


@pytest.mark.slow
def test_bright_stars_do_not_spoil_the_gain(rng):
    """Only their wings show it, so one field gives it to about a tenth."""
    fields = [stars(seed) for seed in range(12)]
    gains = [1 / estimate(rng.poisson(light + 200), PSF).electrons_per_count for light in fields]
    assert np.mean(gains) == pytest.approx(1, abs=0.1) and np.std(gains) < 0.15
    constant = [estimate(rng.normal(light, 14), PSF) for light in fields]
    assert [plan.sigma for plan in constant] == pytest.approx([14] * 12, rel=0.05)
    assert sum(plan.electrons_per_count is not None for plan in constant) <= 1


@pytest.mark.parametrize("given", [{}, {"electrons_per_count": 1}])
@pytest.mark.parametrize("has_shot_noise", [False, True])
def test_an_rms_map_gets_the_shot_noise_that_it_lacks(has_shot_noise, given, rng):
    blurred, truth = problems.observe(2e4 * problems.nebula((184, 184)) ** 2, PSF)
    sky = np.linspace(100, 200, 160) * np.ones((160, 1))
    image = rng.poisson(blurred + sky) - sky
    result = deconvolve(image, PSF, weights=1 / (sky + has_shot_noise * blurred), **given)
    bright = blurred > 2000
    assert result.chi2 == pytest.approx(1, abs=0.15)
    assert relative_error(result.x[bright], truth[bright]) < 0.7 * relative_error(image[bright], truth[bright])


def test_noise_that_varies_over_the_frame_is_found(rng):
    blurred, truth = problems.observe(300 * problems.texture((224, 224)), PSF)
    rms = np.where(np.arange(200) < 50, 25.0, 4.0) * np.ones((200, 1))
    image = rng.normal(blurred, rms)
    found, told = (deconvolve(image, PSF, weights=weights) for weights in (None, rms**-2))
    assert found.plan.sigma == pytest.approx(4, rel=0.1) and found.chi2 == pytest.approx(1, abs=0.2)
    assert relative_error(found.x, truth) < 1.1 * relative_error(told.x, truth)


@pytest.mark.parametrize("method", ["auto", "sgp"])
@pytest.mark.parametrize("background", [0.0, "auto"])
def test_a_sky_that_is_taken_off_is_returned(background, method, rng):
    light, sky = problems.observe(np.pad(500 * problems.nebula((104, 104)), 60), PSF)[0], np.linspace(-30, 50, 200)
    image = rng.normal(light + sky, 5)
    result = deconvolve(image, PSF, background=background, method=method)
    expected = sky if background else np.minimum(sky, 0)
    np.testing.assert_allclose(result.background, np.broadcast_to(expected, image.shape), atol=1)
    assert abs((result.x + result.background - image).sum()) < 0.02 * light.sum()
    assert (result.x + result.background - sky)[50:150, 50:150].sum() == pytest.approx(light.sum(), rel=0.02)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_the_hubble_frame_keeps_its_flux_and_its_rms_map_leaves_the_cores_smooth(shared):
    names = ("abell_2744_dwarf_galaxy_f105w", "abell_2744_dwarf_galaxy_f105w_rms", "f105w_psf")
    image, rms, psf = (fits.getdata(shared / f"data/astronomy/hst_abell2744/{name}.fits.gz") for name in names)
    result = deconvolve(image, nf.psf.recenter(psf), weights=rms**-2.0)
    assert np.max(result.background) <= 0 and (result.x + result.background).sum() == pytest.approx(
        image.sum(), rel=0.03
    )
    is_dip = result.x < ndimage.median_filter(result.x, 5) / 2
    assert not is_dip[84:98, 132:146].any() and not is_dip[58:72, 173:187].any()


@pytest.mark.parametrize(
    ("name", "error", "flux"),
    [
        ("sparse_count_rate", 0.3, 0.2),
        ("spectrum_with_line_widths", 0.45, 0.02),
        ("enlarged_cubic", 0.95, 0.02),
        ("still_time_series", 1, 0.02),  # nearly all the error of these two is that of point sources
        ("shallow_edge", 1, 0.03),
    ],
)
def test_faults_of_acquisition(shared, name, error, flux):
    case = dict(np.load(shared / "cases" / "acquisition" / f"{name}.npz"))
    x = deconvolve(case["image"], case["psf"]).x
    truth = np.broadcast_to(case["truth"], x.shape)
    assert relative_error(x, truth) <= error * relative_error(case["image"], truth)
    assert x.sum() == pytest.approx(truth.sum(), rel=flux)
    if name == "still_time_series":
        heights = x[:, *case["spots"].T].mean(axis=1)
        assert heights.max() < 2 * heights.min()
    if name == "shallow_edge":
        assert np.count_nonzero((x > 200) & (ndimage.maximum_filter(truth, 5) < 50)) <= 2


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"plan": {"sigma": 1}}, "is not a Plan"),
        ({"electrons_per_count": 0}, "electrons_per_count=0"),
        ({"read_noise": -1}, "read_noise=-1"),
        ({"read_noise": -np.ones(200)}, "read_noise has negative values"),
        ({"read_noise": np.ones((3, 3))}, "read_noise has shape"),
        ({"correct_psf": "no"}, "correct_psf must be True or False"),
        ({"plan": Plan(1e-300)}, "plan.sigma"),
        ({"plan": Plan(1.0, 2.0), "electrons_per_count": 3}, "differs from the value in plan"),
        ({"plan": Plan(1.0, channels=(Plan(1.0),) * 2)}, "2 channels"),
        ({"plan": Plan(1.0), "background": "auto"}, "pass it to estimate"),
        ({"plan": Plan(20.0, background=None)}, "pass background too"),
    ],
)
def test_bad_keywords_are_named(keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        deconvolve(IMAGE, PSF, **keywords)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not valid"),
        ("[1]", "not valid"),
        ('{"schema": 1}', "sigma"),
        ('{"schema": 1, "sigma": -1}', "plan.sigma"),
        ('{"schema": 1, "sigma": 1, "sky": [NaN]}', "finite"),
        ('{"schema": 3}', "upgrade"),
        ('{"schema": 1, "sigma": 1e-300}', "plan.sigma"),
        ('{"schema": 1, "sigma": 1, "electrons_per_count": 1, "read_noise": 1e200}', "plan.read_noise"),
        ('{"schema": 1, "sigma": 1, "offset": -1e200}', "level of plan"),
        ('{"schema": 1, "sigma": 1, "subtracts_sky": "false"}', "plan.subtracts_sky must be True or False"),
        ('{"schema": 1, "sigma": 1, "shape": ["64"]}', "plan.shape"),
        ('{"schema": 2, "sigma": 1, "psf_correction": ["", [1], [[0, 1]], false, []]}', "plan.psf_correction"),
    ],
)
def test_bad_json_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        Plan.from_json(text)


def test_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", IMAGE), np.save("psf.npy", PSF)
    known = ["--electrons-per-count", "0.4", "--read-noise", "6", "--background", "auto"]
    assert main(["estimate", "image.npy", "psf.npy", *known, "-o", "plan.json"]) == 0
    expected = deconvolve(IMAGE, PSF, electrons_per_count=0.4, read_noise=6, background="auto")
    text = (tmp_path / "plan.json").read_text()
    assert Plan.from_json(text) == expected.plan
    (tmp_path / "plan.json").write_text(text, "utf-8-sig", newline="\r\n")  # as Notepad saves it
    for flags in (known, ["--plan", "plan.json"]):
        assert (
            main(
                [
                    "deconvolve",
                    "image.npy",
                    "psf.npy",
                    *flags,
                    "-o",
                    "x.npy",
                    "--background-out",
                    "sky.npy",
                    "--overwrite",
                ]
            )
            == 0
        )
        np.testing.assert_array_equal(np.load("x.npy"), expected.x)
        np.testing.assert_allclose(np.load("sky.npy"), expected.background)
    assert main(["estimate", "image.npy", "psf.npy", "-o", "plan.json"]) == 1 and "exists" in capsys.readouterr().err
