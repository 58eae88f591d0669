"""Several views of one scene."""

import numpy as np
import pytest
import reference
import scipy.ndimage
from reference import relative_error

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.multiview import MultiviewBlur

PSFS = [nf.psf.gaussian(sigmas, 27) for sigmas in ((3.2, 0.9), (0.9, 3.2))]
STREAKS = [nf.psf.motion(11, 27, angle=angle) for angle in (0, 90)]
SCENE = 1000 * problems.cells((170, 180)) + 20
TRUTH = problems.observe(SCENE, PSFS[0])[1]


def view(k, scene=SCENE, offset=(0, 0)):
    moved = scipy.ndimage.shift(scene, offset, mode="nearest")
    return problems.poisson_noise(problems.observe(moved, PSFS[k])[0], seed=k)


@pytest.mark.parametrize("boundary", reference.BOUNDARIES)
def test_operator_is_the_stacked_dense_matrices(boundary, rng):
    psfs, shape = rng.random((3, 4, 3)), (6, 7)
    A, matrix = (
        MultiviewBlur([Blur(one, shape, boundary=boundary) for one in psfs]),
        np.vstack([reference.dense(one, shape, boundary) for one in psfs]),
    )
    x, y = rng.random(A.x_shape), rng.random(A.y_shape)
    assert relative_error(A.apply(x), matrix @ x.ravel()) < 1e-12
    assert relative_error(A.apply(y, adjoint=True), matrix.T @ y.ravel()) < 1e-12


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "sgp", "rl"])
@pytest.mark.parametrize(("psfs", "over_the_mean"), [(STREAKS, 0.92), (PSFS, 0.98)])
def test_two_views_beat_the_better_one_and_their_mean(method, psfs, over_the_mean):
    """The mean of two crossed Gaussians passes nearly all that either does, so there is little more to gain."""
    images = [problems.poisson_noise(problems.observe(SCENE, psf)[0], seed=k) for k, psf in enumerate(psfs)]
    rivals = [*zip(images, psfs, strict=True), (np.mean(images, axis=0), np.mean(psfs, axis=0))]
    *alone, _ = (relative_error(nf.deconvolve(*rival, method=method).x, TRUTH) for rival in rivals)
    assert relative_error(nf.deconvolve_views(images, psfs, method=method).x, TRUTH) < 0.92 * min(alone)

    def least_error(restore, *given):  # an early stop scatters by more than the gain over the mean
        errors = []
        follow = {"stop": None, "max_iter": 20 if method == "auto" else 60, "method": method}
        restore(*given, callback=lambda state: errors.append(relative_error(state.x, TRUTH)), **follow)
        return min(errors)

    assert least_error(nf.deconvolve_views, images, psfs) < over_the_mean * least_error(nf.deconvolve, *rivals[-1])


@pytest.mark.parametrize("method", ["auto", "sgp"])
def test_one_view_gives_the_plain_result(method):
    alone, plain = (
        nf.deconvolve_views([view(0)], PSFS[:1], method=method),
        nf.deconvolve(view(0), PSFS[0], method=method),
    )
    np.testing.assert_array_equal(alone.x, plain.x)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [(0, 0), (0.4, -0.3), (-7, 12.5)])
def test_offset_scale_and_level_are_found(offset):
    images = [view(0), 3.5 * view(1, 0.4 * SCENE, offset) + 100]
    result = nf.deconvolve_views(images, PSFS)
    found = result.estimates
    assert (found["view1_offset_y"], found["view1_offset_x"]) == pytest.approx(offset, abs=0.06)
    assert found["view1_scale"] == pytest.approx(1.4, rel=0.01) and found["view1_level"] == pytest.approx(100, abs=3)
    given = nf.deconvolve_views(images, PSFS, offsets=[(0, 0), offset], scales=[1, 1.4], background=[0, 100])
    alone = relative_error(nf.deconvolve(images[0], PSFS[0]).x, TRUTH)
    assert relative_error(result.x, TRUTH) < min(1.03 * relative_error(given.x, TRUTH), 0.95 * alone)
    assert result.model.shape == (2, *TRUTH.shape) and np.abs(np.nanmean(result.residual, axis=(1, 2))).max() < 0.5
    assert result.model[0] + result.residual[0] == pytest.approx(images[0], abs=1e-6)
    result.plot()


@pytest.mark.parametrize("scale", [1, 0.5, 4])
def test_noise_does_not_bias_the_scale_of_dim_views(scale, rng):
    psf = nf.psf.gaussian(1.5)
    mean = problems.observe(12 * problems.cells((200, 200)) + 20, psf)[0]
    result = nf.deconvolve_views([rng.poisson(mean), rng.poisson(scale * mean)], [psf] * 2, stop=None, max_iter=0)
    assert result.estimates["view1_scale"] == pytest.approx(scale, rel=0.08)


def test_each_view_has_its_own_noise_and_mask(rng):
    clean, hole = problems.observe(SCENE, PSFS[1])[0], np.zeros(TRUTH.shape, bool)
    hole[40:70, 50:90] = True
    alone = relative_error(nf.deconvolve(view(0), PSFS[0]).x, TRUTH)
    assert (
        relative_error(nf.deconvolve_views([view(0), clean + rng.normal(0, 300, clean.shape)], PSFS).x, TRUTH)
        < 1.15 * alone
    )
    x = nf.deconvolve_views([view(0) + 1e4 * hole, view(1)], PSFS, mask=[hole, None]).x
    assert relative_error(x, TRUTH) < alone and relative_error(x[hole], TRUTH[hole]) < 0.25


@pytest.mark.slow
def test_stars_volumes_grids_channels_and_units():
    stars, truth = 3e4 * problems.stars((400, 400), count=300) + 30, None
    truth = problems.observe(stars, PSFS[0])[1]
    images = [view(0, stars), view(1, stars, (2, -3))]
    result = nf.deconvolve_views(images, PSFS)
    assert len(np.unique(result.sources["id"])) > 100
    assert relative_error(result.x, truth) < relative_error(nf.deconvolve(images[0], PSFS[0]).x, truth)
    tiny = nf.deconvolve_views([1e-20 * view(0), 1e5 * view(1)], PSFS).x
    assert relative_error(1e20 * tiny, nf.deconvolve_views([view(0), view(1)], PSFS).x) < 0.02
    grid = nf.psf.grid([PSFS[1], nf.psf.gaussian((0.95, 3.2), 27)])
    result = nf.deconvolve_views([[view(0)] * 2, [view(1)] * 2], [PSFS[0], grid], channel_axis=0)
    assert result.model.shape == (2, 2, *TRUTH.shape) and relative_error(result.x[1], 1e20 * tiny) < 0.03
    psfs = [nf.psf.gaussian(sigmas, 13) for sigmas in ((2.2, 0.8, 0.8), (0.8, 0.8, 2.2))]
    pairs = [problems.observe(600 * problems.cells((50, 52, 54), count=60) + 9, psf) for psf in psfs]
    stacks = [problems.poisson_noise(blurred, seed=k) for k, (blurred, _) in enumerate(pairs)]
    both, one = nf.deconvolve_views(stacks, psfs).x, nf.deconvolve(stacks[0], psfs[0]).x
    assert relative_error(both, pairs[0][1]) < 0.92 * relative_error(one, pairs[0][1])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", nf.methods)
def test_every_method_takes_views(method):
    images = [view(0)[:60, :60], view(1)[:60, :60]]
    x = nf.deconvolve_views(images, PSFS, method=method, max_iter=25).x
    before, after = (relative_error(one, TRUTH[:60, :60]) for one in (images[0], x))
    assert after < before * (4 if method == "rosen" else 1)  # which meets one bound an iteration


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"psfs": PSFS[:1]}, "2 views but psfs has 1"),
        ({"images": [TRUTH, TRUTH[1:]]}, "shapes"),
        ({"images": []}, "empty"),
        ({"psfs": [PSFS[0], PSFS[0][13]]}, "axes"),
        ({"background": [1, 2, 3]}, "3 entries"),
        ({"offsets": [1, 2, 3]}, "offsets has shape"),
        ({"offsets": [(0, 0), (0, 900)]}, "outside"),
        ({"scales": [1, 0]}, "scales"),
        ({"images": [TRUTH * np.nan] * 2}, "no usable pixel"),
        ({"stop": nf.GCV()}, "one image"),
    ],
)
def test_mismatches_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        nf.deconvolve_views(**{"images": [TRUTH, TRUTH], "psfs": PSFS, **keywords})


STRANGERS = {
    "blank": lambda image: 0 * image,
    "missing": lambda image: np.nan * image,
    "saturated": lambda image: np.full(image.shape, 65535, np.uint16),
    "noise": lambda image: np.random.default_rng(0).poisson(100, image.shape),
    "flipped": lambda image: image[::-1],
    "transposed": np.transpose,
    "thresholded": lambda image: 500.0 * (image > np.median(image)),
    "turned": lambda image: scipy.ndimage.rotate(image, 5, reshape=False, mode="reflect"),
}


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("kind", STRANGERS)
@pytest.mark.filterwarnings("ignore:.*bad pixels")
def test_a_view_of_something_else_is_left_out_and_named(kind, place):
    images, psfs = [view(k)[:, :144] for k in range(2)], list(PSFS)
    expected = nf.deconvolve_views(images, psfs).x
    images.insert(place, STRANGERS[kind](images[1]))
    psfs.insert(place, PSFS[1])
    with pytest.warns(UserWarning, match=f"view {place} is left out"):
        result = nf.deconvolve_views(images, psfs)
    np.testing.assert_array_equal(result.x, expected)
    assert np.isnan(result.residual).all(axis=(1, 2)).tolist() == [k == place for k in range(3)]
    result.plot()


@pytest.mark.parametrize("width", [0.85, 1.15])
def test_a_view_whose_psf_is_somewhat_wrong_is_kept(width):
    psfs = [PSFS[0], nf.psf.gaussian((0.9 * width, 3.2 * width), 27)]
    assert "view1_scale" in nf.deconvolve_views([view(0, 30 * SCENE), view(1, 30 * SCENE)], psfs).estimates


def test_a_plan_holds_each_views_noise():
    images = [view(0), 4 * view(1)]
    result = nf.deconvolve_views(images, PSFS)
    assert result.plan.views == tuple(map(nf.estimate, images, PSFS))
    np.testing.assert_array_equal(nf.deconvolve_views(images, PSFS, plan=result.plan).x, result.x)


@pytest.mark.slow
def test_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    images = [view(0), view(1, offset=(3, -2)) + 50]
    for k in range(2):
        nf.io.write(f"view{k}.tif", images[k])
        np.save(f"psf{k}.npy", PSFS[k])
    command = [
        "deconvolve-views",
        "view0.tif",
        "view1.tif",
        "--psf",
        "psf0.npy",
        "psf1.npy",
        "--background",
        "0",
        "50",
        "-o",
    ]
    assert main([*command, "out.tif", "--report"]) == 0 and "view1_offset_y" in capsys.readouterr().out
    assert relative_error(nf.io.read("out.tif").data, nf.deconvolve_views(images, PSFS, background=[0, 50]).x) < 1e-6
    assert main([*command, "given.tif", *["--offset", "0", "0", "--offset", "3", "-2", "--scale", "1"]]) == 0
    assert relative_error(nf.io.read("given.tif").data, nf.io.read("out.tif").data) < 0.02
    assert main([*command, "view1.tif", "--overwrite"]) == 1 and "input" in capsys.readouterr().err
