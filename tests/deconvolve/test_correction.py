"""A PSF that the image contradicts is corrected, and one that it agrees with is left alone."""

import dataclasses
import json

import numpy as np
import pytest
from benchmarks import real_pairs
from reference import relative_error
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main


def observed(scene, sigmas, seed=0):
    blurred, truth = problems.observe(scene, nf.psf.gaussian(sigmas))
    return problems.poisson_noise(blurred, seed=seed).astype(np.float32), truth


def fibres(shape, seed=0):
    """A scene whose power falls as 1 / frequency, the slowest that real ones do."""
    frequency = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    field = np.fft.ifftn(np.fft.fftn(np.random.default_rng(seed).normal(size=shape)) / np.sqrt(frequency + 0.003)).real
    return 1e4 * np.maximum(3 + field / field.std(), 0)


def passed(psf, sigmas, axis):
    """The transfer function over the true one's, where that is a twentieth."""
    line = psf.sum(axis=tuple(set(range(psf.ndim)) - {axis}))
    phases = np.sqrt(2 * np.log(20)) / sigmas[axis] * (np.arange(len(line)) - len(line) // 2)
    return 20 * np.sum(line * np.cos(phases))


IMAGE, TRUTH = observed(fibres((216, 216)), (2.0, 2.0))
WIDE = nf.psf.gaussian(2.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "sigmas", "factors"),
    [
        ((9000,), (3.0,), (1.3,)),
        ((216, 216), (2.0, 2.0), (1.3, 1.3)),
        ((216, 216), (2.0, 2.0), (1.0, 1.4)),
        ((216, 216), (1.5, 3.0), (1.4, 1.0)),
        ((60, 76, 76), (1.5, 1.4, 1.4), (1.4, 1.0, 1.0)),
        ((60, 76, 76), (1.5, 1.4, 1.4), (1.0, 1.3, 1.3)),
    ],
)
@pytest.mark.filterwarnings("ignore:the result does not fit")  # under the PSF that is kept
def test_each_axis_gets_about_its_true_transfer_function(shape, sigmas, factors):
    (image, truth), given = observed(fibres(shape), sigmas), nf.psf.gaussian(np.multiply(sigmas, factors).tolist())
    result, kept = (nf.deconvolve(image, given, correct_psf=corrects) for corrects in (True, False))
    np.testing.assert_allclose(kept.psf, given)
    assert result.psf.min() >= 0 and result.psf.sum() == pytest.approx(1)
    for axis, factor in enumerate(factors):
        assert passed(given, sigmas, axis) < 0.2 or factor == 1
        assert 0.5 < passed(result.psf, sigmas, axis) < 2
    assert relative_error(result.x, truth) < min(relative_error(kept.x, truth), relative_error(image, truth))
    assert "the PSF is corrected to" in repr(result) and not kept.notes


def test_the_psf_of_the_result_is_the_one_that_was_fitted():
    result = nf.deconvolve(IMAGE.astype(float), WIDE, boundary="reflect")
    assert result.estimates["psf_width_x"] == pytest.approx(2.0 / 2.6, abs=0.1)
    np.testing.assert_allclose(result.model, ndimage.convolve(result.x, result.psf), rtol=1e-6)


def test_a_psf_that_is_off_centre_keeps_its_shift():
    shifted = np.pad(WIDE, ((0, 0), (6, 0)))
    with pytest.warns(UserWarning, match="is centred"):
        used = nf.deconvolve(IMAGE, shifted).psf
    assert used.max() > 1.2 * shifted.max()
    assert ndimage.center_of_mass(used) == pytest.approx(ndimage.center_of_mass(shifted), abs=0.01)


def points(count, flux, shape=(176, 176)):
    rng, scene = np.random.default_rng(count), np.zeros(shape)
    scene[tuple(rng.integers(10, n - 10, count) for n in shape)] = flux * rng.uniform(0.3, 1, count)
    return scene


COLUMN = np.arange(176) * np.ones((176, 1))
RIGHT = {
    "one star": points(1, 1e6) + 50,
    "three stars on a nebula": points(3, 1e6) + 2000 * problems.nebula((176, 176)),
    "a star field": points(60, 1e5) + 50,
    "faint stars": points(60, 2e3) + 50,
    "a confused field": points(9000, 1e4),
    "a grating": 3000 * (1 + np.sin(COLUMN / 1.5)),
    "bars": 3000 * (COLUMN % 14 < 7),
    "a grating on a texture": 3000 * (1 + np.sin(COLUMN / 1.5)) + 3000 * problems.texture((176, 176)),
    "a lattice": 3e4 * ndimage.gaussian_filter(1.0 * ((COLUMN % 12 == 0) & (COLUMN.T % 12 == 0)), 1),
    "discs": 5000 * problems.phantom((176, 176)),
    "noise": np.full((176, 176), 100.0),
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", RIGHT)
def test_the_right_psf_is_left_alone(name):
    image, psf = observed(RIGHT[name], (2.0, 2.0))[0], nf.psf.gaussian(2.0)
    assert relative_error(nf.deconvolve(image, psf, max_iter=0).psf, psf) < 0.05


def test_gaps_and_correlated_noise_are_not_taken_for_detail(rng):
    psf = nf.psf.gaussian(2.0)
    blurred = problems.observe(5000 * problems.cells((216, 216)) + 50, psf)[0]
    gaps = rng.random(blurred.shape) < 0.02
    gaps[60:90, 100:150], gaps[:, 30] = True, True
    for image in (
        np.where(gaps, np.nan, rng.poisson(blurred)),
        blurred + ndimage.gaussian_filter(rng.normal(0, 60, blurred.shape), 0.7),
    ):
        assert relative_error(nf.deconvolve(image, psf, max_iter=0).psf, psf) < 0.05


def test_stars_decide_the_width_for_every_frame_of_a_series():
    scene = points(40, 1e5) + 50
    series = [observed(one, (2.0, 2.0), seed)[0] for seed, one in enumerate([scene, scene, 0 * scene + 50])]
    result = nf.deconvolve(np.array(series), nf.psf.gaussian(2.3))
    assert result.estimates["psf_width_x"] == pytest.approx(2.0 / 2.3, abs=0.01) and "point sources" in result.notes[0]
    for frame in result.frames:
        np.testing.assert_array_equal(frame.psf, result.psf)


@pytest.mark.slow
def test_a_series_its_tiles_and_its_plan_share_one_correction(tmp_path):
    series = np.array([IMAGE, observed(fibres((216, 216), 1), (2.0, 2.0))[0]])
    result = nf.deconvolve(series, WIDE)
    np.testing.assert_array_equal(*(frame.psf for frame in result.frames))
    plan = nf.Plan.from_json(result.plan.to_json())
    np.testing.assert_array_equal(nf.deconvolve(series[1, :50, :60], WIDE, plan=plan).psf, result.psf)
    tiled = nf.deconvolve_tiled(series, WIDE, tile=70, out=tmp_path).compute()
    stored = json.loads((tmp_path / "nnlsfast/plans.json").read_text())
    assert [nf.Plan.from_json(json.dumps(one["plan"])) for one in stored] == [plan] * 2
    assert relative_error(tiled, result.x) < 0.1 * relative_error(result.x[0], TRUTH)
    with pytest.raises(ValueError, match="another keeps_psf"):
        nf.deconvolve_tiled(series, WIDE, tile=70, out=tmp_path, correct_psf=False)


def test_a_plan_corrects_only_the_psf_that_it_was_made_with():
    plan, other = nf.estimate(IMAGE, WIDE), nf.psf.gaussian(1.8)
    np.testing.assert_allclose(nf.deconvolve(IMAGE, other, plan=plan, max_iter=0).psf, other)
    without = dataclasses.replace(plan, psf_correction=None)
    assert nf.deconvolve(IMAGE, WIDE, plan=without, max_iter=0).plan == plan
    np.testing.assert_allclose(nf.deconvolve(IMAGE, WIDE, plan=plan, method="rl", max_iter=1).psf, WIDE)


def test_a_grid_and_an_oversampled_psf_are_corrected_too():
    plain = nf.deconvolve(IMAGE, WIDE, max_iter=0).psf
    grid = nf.psf.grid(np.array([[WIDE, nf.psf.gaussian(2.61, WIDE.shape)]]))
    assert relative_error(nf.deconvolve(IMAGE, grid, max_iter=0).psf.psfs[0, 0], plain) < 0.03
    fine = nf.deconvolve(IMAGE, nf.psf.oversampled(nf.psf.gaussian(5.2), 2), max_iter=0).psf
    assert fine.max() == pytest.approx(plain.max(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--tile", "100"]])
def test_the_summary_says_how_much_the_psf_changed(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", IMAGE), np.save("psf.npy", WIDE)
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "out.npy", *flags]) == 0
    assert nf.deconvolve(IMAGE, WIDE).notes[0] in capsys.readouterr().out
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "kept.npy", "--keep-psf", *flags]) == 0
    assert "corrected" not in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:.*bad pixels", "ignore:psf does not match", "ignore:the result does not fit", "ignore:psf is far too wide"
)
@pytest.mark.parametrize(("width", "most"), [(1.0, 0.79), (1.2, 0.81), (None, 0.84)])
def test_real_images_come_nearer_to_their_sharper_twins(shared, width, most):
    scores = [pair.score(width) for pair in real_pairs.pairs(shared / "data/pairs")]
    assert len(scores) == 7 and np.exp(np.mean(np.log(scores))) <= most and max(scores) <= 1


@pytest.mark.filterwarnings("ignore:psf does not match", "ignore:the result does not fit")
def test_stars_whose_width_varies_over_the_frame_are_not_taken_for_small_objects():
    grid = nf.psf.grid([[nf.psf.moffat(3 + 0.4 * (row + column), 25) for column in range(3)] for row in range(3)])
    rng, scene = np.random.default_rng(1), np.full((240, 240), 50.0)
    scene[tuple(rng.integers(0, 240, (2, 60)))] += 10 ** rng.uniform(4, 5, 60)
    image, psf = problems.poisson_noise(nf.Convolution(grid, scene.shape) @ scene), nf.psf.moffat(3.8, 25)
    result = nf.deconvolve(image, psf)
    assert not result.plan.psf_correction.shares and len(result.sources) > 40


def test_the_fringes_of_an_exact_streak_refute_a_correction():
    psf = nf.psf.motion(9, 13, angle=20)
    blurred, truth = problems.observe(1e4 * problems.spacecraft((172, 172)), psf)
    image = problems.poisson_noise(blurred)
    result = nf.deconvolve(image, psf)
    assert not result.plan.psf_correction.shares
    assert relative_error(result.x, truth) < 0.45 * relative_error(image, truth)
