"""The default call, on scenes with a known truth."""

import functools
import pickle

import numpy as np
import pytest
import reference
from benchmarks import quality_cases, star_fields
from reference import relative_error
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import deconvolve, problems
from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._deconvolve.default import evidence

PSF = nf.psf.moffat(3.5, 25)
BLURRED, TRUTH = problems.observe(800 * problems.cells((124, 134), seed=41) + 5, PSF)
COUNTS = problems.poisson_noise(BLURRED).astype(np.float32)


def test_a_stop_only_ends_the_default_method():
    default = deconvolve(COUNTS, PSF)
    for stop, max_iter in ((None, default.nit), (lambda state: state.nit == default.nit, None)):
        result = deconvolve(COUNTS, PSF, stop=stop, max_iter=max_iter)
        assert (result.method, result.success) == ("auto", True)
        np.testing.assert_array_equal(result.x, default.x)


def with_steps(scene, photons, seed, steps):
    """The default result, and its error over that after so many steps."""
    blurred, truth = problems.observe(photons * scene((184, 184)), PSF)
    image = problems.poisson_noise(blurred, seed=seed)
    result, fixed = deconvolve(image, PSF), deconvolve(image, PSF, stop=None, max_iter=steps)
    return result, relative_error(result.x, truth) / relative_error(fixed.x, truth)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", range(10, 14))
def test_each_frame_gets_the_steps_that_it_needs(seed):
    noisy, loss = with_steps(problems.cells, 100, seed, 40)
    assert noisy.nit < 20 and "within the noise" in noisy.message and loss < 1.02
    grainy, loss = with_steps(problems.nebula, 2, seed, 20)
    assert grainy.nit > 20 and loss < 0.97
    bright, loss = with_steps(problems.cells, 1e6, seed, 20)
    assert bright.nit > 20 and loss < 0.9


@pytest.mark.parametrize("photons", [1e4, 1e6])
def test_a_bright_object_on_a_black_sky_settles_as_soon_as_any(photons):
    result, loss = with_steps(problems.nebula, photons, 0, 100)
    assert result.nit <= 25 and loss < 1.1


def test_max_iter_ends_a_run_that_has_not_settled():
    result = deconvolve(COUNTS, PSF, max_iter=7)
    assert (result.nit, result.success) == (7, False)


@pytest.mark.parametrize(
    "rule", [nf.Discrepancy(1.05), nf.RelativeChange(1e-2), nf.Whiteness(), nf.GCV(), nf.ProjectedGradient(1e-2)]
)
def test_every_rule_can_stop_it(rule):
    result = deconvolve(COUNTS, PSF, stop=rule)
    assert (result.method, result.success) == ("auto", True)
    assert relative_error(result.x, TRUTH) < 0.8 * relative_error(COUNTS, TRUTH)


def test_options_need_a_method_and_a_penalty_takes_the_place_of_the_defaults():
    with pytest.raises(ValueError, match=r"options.*method='sgp'"):
        deconvolve(COUNTS, PSF, options={"memory": 1})
    assert deconvolve(COUNTS, PSF, method="sgp", options={"memory": 1}).success
    np.testing.assert_array_equal(deconvolve(COUNTS, PSF, penalty=None).x, deconvolve(COUNTS, PSF, method="sgp").x)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("shape", [(40,), (9, 11), (5, 6, 7)])
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_with_its_weights_held_it_minimises_the_objective_of_the_manual(shape, noise, monkeypatch, rng):
    """The KKT conditions, from dense matrices."""
    psf, points, measure = nf.psf.gaussian([0.8] * len(shape), 3), [], evidence._measure
    image, run = rng.poisson(200 * rng.random(shape) ** 3 + 3).astype(float), CpuBackend.run

    def spy(self, kernel, *operands):
        points.extend(operands[1:2] * (kernel is measure))
        return run(self, kernel, *operands)

    monkeypatch.setattr(CpuBackend, "run", spy)
    monkeypatch.setattr("nnlsfast._deconvolve.planning._agrees", lambda *_: True)  # the image is not blurred
    monkeypatch.setattr("nnlsfast._deconvolve.default.restore.local_floor", lambda *_: rng.uniform(0, 0.2, shape))
    monkeypatch.setattr("nnlsfast._deconvolve.default.evidence.STEPS_PER_UPDATE", 10**6)
    plan = nf.Plan(5.0, 1.0, 5.0) if noise == "poisson" else nf.Plan(5.0)
    x = deconvolve(
        image,
        psf,
        plan=plan,
        boundary="reflect",
        mask=False,
        stop=None,
        max_iter=3000,
        noise=noise,
        sources=None,
        correct_psf=False,
    )
    x, ((_, weights, _, margin, share), *_, floor) = x.x, points[-1]
    A, bend = reference.dense(psf, shape, "reflect"), max(0.2 * (noise == "poisson"), evidence._MIN_BEND)
    u, model = 2 * (np.sqrt(1 + bend * x.ravel() / 5) - 1) / bend, A @ x.ravel()
    gradient = 5 * (1 + bend * u / 2) * (A.T @ ((model - image.ravel()) / (25 + model * (noise == "poisson"))))
    identity = np.eye(x.size).reshape(*shape, -1)
    for axis, w in enumerate(weights):
        ahead, behind = ((np.roll(identity, k, axis) - identity).reshape(x.size, -1) for k in (-1, 1))
        for D, factor in ((ahead + behind, 1), (ahead, share / 2), (behind, share / 2)):
            gradient += factor * D.T @ (w[margin:-margin] * (D @ u))
    assert reference.kkt_residual(u - floor, gradient) < 1e-5 and (u < floor + 1e-9).any()


def test_it_converges_repeats_and_keeps_the_meaning_of_its_fields(capsys):
    seen = []
    result = deconvolve(COUNTS, PSF, callback=lambda state: seen.append((state.nit, state.x)), progress=True)
    assert (result.method, result.success) == ("auto", True)
    assert [nit for nit, _ in seen] == list(range(1, result.nit + 1))
    assert f"iteration {result.nit}," in capsys.readouterr().err
    np.testing.assert_array_equal(seen[-1][1], result.x)
    np.testing.assert_array_equal(deconvolve(COUNTS, PSF, workers=1).x, result.x)
    assert result.objective == pytest.approx(result.history["objective"][-1], rel=1e-5)
    short = deconvolve(COUNTS, PSF, max_iter=3)
    assert (short.nit, short.status) == (3, 1)
    np.testing.assert_array_equal(short.x, seen[2][1])


@pytest.mark.parametrize("unit", [2.0**-70, 2.0**70])
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_units_do_not_matter(unit, noise):
    image = COUNTS + 2e4 * ndimage.convolve(problems.stars(COUNTS.shape, count=20), PSF).astype(np.float32)
    scaled, plain = (deconvolve(image * np.float32(k), PSF, noise=noise).x.astype(float) / k for k in (unit, 1))
    assert relative_error(scaled, plain) < 1e-3


def test_smoothing_multiplies_the_weight():
    results = [deconvolve(COUNTS, PSF, smoothing=k) for k in (0.25, 1, 4)]
    weights, roughness = zip(
        *((r.estimates["weight"], np.abs(ndimage.laplace(r.x)).sum()) for r in results), strict=True
    )
    first = [deconvolve(COUNTS, PSF, smoothing=k, max_iter=1).estimates["weight"] for k in (0.25, 1, 4)]
    assert np.divide(first, first[1]) == pytest.approx([0.25, 1, 4], rel=1e-4) and weights == tuple(sorted(weights))
    assert roughness[0] > roughness[1] > roughness[2]


def star_grid(ratios, sky, rng):
    """An image, with the places and fluxes of 64 stars between pixels, of these signal-to-noise ratios in turn."""
    places = 25 + 27 * np.argwhere(np.ones((8, 8)))
    fluxes = np.resize(ratios, 64) * 20 / np.linalg.norm(PSF)
    profile = functools.partial(star_fields.moffat, fwhm=3.5, beta=2.5)
    light = star_fields.light((240, 240), places + rng.random((64, 2)), fluxes, profile, 12)
    light *= fluxes.sum() / light.sum()
    return (light + rng.normal(sky, 20, light.shape)).astype(np.float32), list(zip(places, fluxes, strict=True))


def fluxes_kept(x, stars):
    return np.array(
        [
            x[r - 2 : r + 4, c - 2 : c + 4].sum() - 36 * np.median(x[r - 9 : r + 11, c - 9 : c + 11])
            for (r, c), _ in stars
        ]
    ) / [flux for _, flux in stars]


@pytest.mark.parametrize("sky", [0.0, 400.0])
def test_stars_keep_their_flux(sky, rng):
    image, stars = star_grid([10, 30, 10, 300], sky, rng)
    kept = fluxes_kept(deconvolve(image, PSF).x, stars)
    assert kept[::2].mean() == pytest.approx(1, abs=0.1)
    assert [kept[1::4].mean(), kept[3::4].mean()] == pytest.approx([1, 1], abs=0.03)


def test_resolution_is_the_width_of_a_point(rng):
    truth = np.zeros((120, 120))
    truth[20::40, 20::40] = 2e4
    x = deconvolve(rng.normal(ndimage.convolve(truth, PSF), 3), PSF, resolution=(3, 2)).x[54:67, 54:67]
    variances = [np.average((np.arange(13) - 6) ** 2, weights=x.sum(axis)) for axis in (1, 0)]
    assert 2.355 * np.sqrt(variances) == pytest.approx([3, 2], rel=0.05)


@pytest.mark.parametrize(
    ("sky", "background"), [(-30.0, 0.0), (np.linspace(-40, 40, 240), 0.0), (np.linspace(500, 600, 240), "auto")]
)
def test_a_sky_that_is_over_subtracted_or_slopes_is_fitted(sky, background, rng):
    image, stars = star_grid([50], sky, rng)
    result = deconvolve(image, PSF, background=background)
    assert result.estimates["sky"] == pytest.approx(np.mean(sky), abs=2)
    assert result.estimates["sky_range"] == pytest.approx(np.ptp(sky), abs=5)
    light = result.x + result.background - sky
    assert light.sum() == pytest.approx(sum(flux for _, flux in stars), rel=0.03)
    assert result.x.min() >= 0 and np.median(light) < 3
    assert np.abs(result.residual.mean(axis=0)).max() < 6  # the noise of a column is 1.3


@pytest.mark.parametrize("method", ["auto", "sgp"])
def test_resolution_blurs_the_result_to_that_width(method):
    sharp, x = (deconvolve(COUNTS, PSF, method=method, boundary="reflect", resolution=r).x for r in (None, (3, 2)))
    assert relative_error(x, ndimage.gaussian_filter(sharp, np.divide((3, 2), np.sqrt(8 * np.log(2))))) < 1e-3


@pytest.mark.parametrize("noise", ["gaussian 0.3%", "10000 photons", "sky subtracted", "resampled"])
def test_galaxies_among_bright_stars_stay_smooth(noise):
    scene = quality_cases.stars_on_galaxies((184, 184), seed=501)
    case = quality_cases.observation("", scene, lambda _: PSF, noise, 501)
    x, is_star = deconvolve(case.image, case.psf).x, case.truth > 2 * ndimage.median_filter(case.truth, 3)
    away = ~ndimage.binary_dilation(is_star, iterations=8)
    assert relative_error(x[away], case.truth[away]) < relative_error(case.image[away], case.truth[away])
    assert case.error(x) < 0.5 * case.error(case.image)


def test_a_psf_with_too_much_in_its_wings_digs_no_moat(rng):
    truth = np.full((120, 120), 300.0) + np.arange(120) ** 2 / 40
    truth[20::40, 20::40] += 1e5
    x = deconvolve(rng.poisson(ndimage.convolve(truth, nf.psf.moffat(3.5, 25, beta=2.7))), PSF).x
    assert (x / np.median(truth, axis=0)).min() > 0.8


def test_resampled_noise_is_found_and_not_sharpened(rng):
    noise = ndimage.gaussian_filter(rng.normal(0, 40, BLURRED.shape), 0.7)
    result = deconvolve(BLURRED + noise, PSF)
    # Over its variance, this noise has a power of 4 pi 0.7**2 at frequency 0, and half that where the PSF cuts off.
    assert 2.5 < result.estimates["correlation"] < 6.2 and result.chi2 == pytest.approx(1, abs=0.25)
    assert deconvolve(COUNTS, PSF).estimates["correlation"] == 1
    assert relative_error(result.x, TRUTH) < relative_error(deconvolve(BLURRED + noise, PSF, method="sgp").x, TRUTH)


@pytest.mark.parametrize(
    ("shape", "psf"),
    [
        ((3000,), nf.psf.gaussian((3.0,))),
        *(((planes + 14, 80, 80), quality_cases.PSFS_3D["hazy"](1.0)) for planes in (2, 3, 4)),
        ((34, 56, 56), quality_cases.PSFS_3D["confocal"](1.0)),
    ],
)
def test_signals_and_thin_stacks_end_better_than_they_began(shape, psf):
    blurred, truth = problems.observe(1000 * problems.texture(shape, seed=9), psf)
    image = problems.poisson_noise(blurred).astype(np.float32)
    assert relative_error(deconvolve(image, psf).x, truth) < 0.9 * relative_error(image, truth)


def test_resampled_noise_is_found_under_a_widefield_psf():
    make_psf = quality_cases.PSFS_3D["widefield"]
    case = quality_cases.observation("", problems.texture((42, 88, 88), seed=3), make_psf, "resampled", 3)
    result = deconvolve(case.image, case.psf)
    assert result.estimates["correlation"] > 2 and case.error(result.x) < 0.7 * case.error(case.image)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.filterwarnings("ignore:.*one size", "ignore:.*does not fit")
def test_more_light_from_beads_under_a_widefield_psf_gives_no_worse_result(seed, rng):
    """The light of very bright beads is all that differs between planes, and must not pass for noise."""
    psf = quality_cases.PSFS_3D["widefield"](1.0)
    blurred, truth = problems.observe(quality_cases.OBJECTS_3D["beads"]((42, 88, 88), seed), psf)
    scales = np.array([1e4, 1e6]) / blurred.max()
    dim, bright = (relative_error(deconvolve(rng.poisson(k * blurred), psf).x, k * truth) for k in scales)
    assert bright < dim


def test_masks_and_weights_are_heeded(rng):
    sigma, bad = np.where(np.arange(COUNTS.shape[1]) % 2, 5.0, 200.0), rng.random(COUNTS.shape) < 0.1
    image = np.where(bad, 1e6, rng.normal(BLURRED, sigma))
    x = deconvolve(image, PSF, mask=bad, weights=sigma**-2).x
    assert relative_error(x, TRUTH) < 0.7 * relative_error(BLURRED, TRUTH)


@pytest.mark.parametrize("mean", [0.05, 0.5])
def test_a_few_photons_are_smoothed(mean):
    blurred, truth = problems.observe(4 * mean * problems.nebula((184, 184)), PSF)
    x, early = (deconvolve(problems.poisson_noise(blurred), PSF, method=method).x for method in ("auto", "sgp"))
    assert relative_error(x, truth) < 0.85 * relative_error(early, truth)


def test_a_large_frame_is_restored_as_well_as_its_parts():
    blurred, truth = problems.observe(800 * np.tile(problems.cells((131, 131), seed=41), (4, 4)) + 5, PSF)
    image = problems.poisson_noise(blurred).astype(np.float32)
    large, small = deconvolve(image, PSF).x[:131, :131], deconvolve(image[:131, :131], PSF).x
    assert relative_error(large, truth[:131, :131]) < 1.05 * relative_error(small, truth[:131, :131])


@pytest.mark.parametrize("method", ["auto", "sgp"])
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_model_and_residual(method, noise):
    image = np.stack([COUNTS + 50.0, np.where(COUNTS.max() == COUNTS, np.nan, COUNTS + 50.0)], -1).astype(float)
    result = deconvolve(image, PSF, method=method, noise=noise, boundary="reflect", background=40, channel_axis=-1)
    given, image[...] = image.copy(), 0
    result = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(result.model, ndimage.convolve(result.x, result.psf[..., None]) + 40, atol=1e-6)
    np.testing.assert_allclose(result.residual, given - result.model, atol=1e-9)
    np.testing.assert_array_equal(result.frames[1].model, result.model[..., 1])


@pytest.mark.parametrize("shape", [(9,), (5, 6), (4, 5, 3)])
def test_the_penalty_and_the_method_can_be_named_in_solve(shape, rng):
    psf, y = nf.psf.gaussian([0.7] * len(shape), 3), rng.poisson(20 * rng.random(shape) ** 4).astype(float)
    A, penalty = nf.Convolution(psf, shape), nf.Roughness(0.5, 2.0, 0.1, spacing=range(1, len(shape) + 1))
    result = nf.solve(A, y, method="lbfgs", noise="poisson", penalty=penalty, background=1.0)
    value, gradient = reference.objective(
        reference.dense(psf, shape, "periodic"), y, result.x, "poisson", 1.0, 1.0, penalty
    )
    assert result.success and result.objective == pytest.approx(value, rel=1e-10)
    assert reference.kkt_residual(result.x, gradient) < 1e-6
    np.testing.assert_allclose(result.model, A @ result.x + 1)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", [6, 7])
@pytest.mark.parametrize("photons", [200, 2000, 20000])
@pytest.mark.parametrize(("width", "most"), [(0.9, 0.85), (1.1, 0.85), (1.2, 1.0)])
def test_a_psf_of_the_wrong_width_does_little_harm(width, most, photons, seed):
    blurred, truth = problems.observe(photons * problems.cells((200, 200), seed=seed) + 10, nf.psf.gaussian(2.0))
    image = problems.poisson_noise(blurred).astype(np.float32)
    x = deconvolve(image, nf.psf.gaussian(2.0 * width)).x
    assert relative_error(x, truth) < most * relative_error(image, truth)


def test_a_very_wide_psf_gives_no_speckle():
    psf = (np.hypot(*np.mgrid[-40:41, -40:41]) < 40).astype(float)
    blurred, truth = problems.observe(1000 * problems.cells((280, 280)) + 5, psf / psf.sum())
    image = problems.poisson_noise(blurred).astype(np.float32)
    assert relative_error(deconvolve(image, psf).x, truth) < 0.9 * relative_error(image, truth)


def test_the_result_does_not_depend_on_the_precision():
    psf = nf.psf.gaussian(1.5, 15)
    image = nf.problems.poisson_noise(nf.problems.observe(900 * nf.problems.cells((70, 70)) + 20, psf)[0])
    single, double = (nf.deconvolve(image.astype(dtype), psf).x for dtype in (np.float32, np.float64))
    assert np.linalg.norm(single - double) < 1e-4 * np.linalg.norm(double)


@pytest.mark.parametrize("photons", [30, 700, 3e4, 3e6])
def test_a_psf_of_lower_rank_changes_the_model_by_far_less_than_the_noise(photons):
    psf = nf.psf.moffat(4, 25)
    blurred, _ = problems.observe(photons * (problems.cells((184, 184)) + 0.02), psf)
    result = nf.deconvolve(problems.poisson_noise(blurred), psf, correct_psf=False, sources=None)
    inner = np.s_[12:-12, 12:-12]
    errors = (result.model - ndimage.convolve(result.x, psf))[inner] / np.sqrt(blurred[inner])
    assert np.abs(errors).max() < 0.5 and errors.std() < 0.1
    assert abs(errors.mean()) < 0.03
