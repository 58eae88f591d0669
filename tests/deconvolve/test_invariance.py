"""Properties of the default restoration, on random scenes, PSFs and cameras."""

import os

import numpy as np
import pytest
from reference import relative_error

import nnlsfast as nf
from nnlsfast import problems

pytestmark = pytest.mark.parametrize("seed", range(int(os.environ.get("NNLSFAST_EXAMPLES", 6))))


def draw(seed):
    """An image, its lopsided PSF and its truth. Every third has stars, and every other has a camera's noise."""
    rng = np.random.default_rng([29, seed])
    shape, psf = rng.integers(130, 190, 2), nf.psf.gaussian(rng.uniform(1.1, 2.0, 2), angle=rng.uniform(0, 180))
    scene = getattr(problems, rng.choice(["cells", "nebula", "texture"]))(shape, seed=seed) + 0.05
    scene += 100 * problems.stars(shape, count=12, seed=seed) * (seed % 3 == 0)
    blurred, truth = problems.observe(10 ** rng.uniform(2.3, 3.7) * scene, psf)
    return rng.poisson(blurred) + rng.normal(0, 3 * (seed % 2), blurred.shape), psf, truth


def assert_alike(x, other, truth, share):
    """They differ by that `share` of their error."""
    assert np.linalg.norm(x - other) < share * np.linalg.norm(x - truth)


@pytest.mark.quick_cases(1)
def test_the_units_of_the_image_and_of_the_psf_change_nothing(seed):
    """Powers of two leave the rounding as it is. Any other factor changes it, and the iteration amplifies that."""
    image, psf, truth = draw(seed)
    plain, power = nf.deconvolve(image, psf), np.random.default_rng(seed).uniform(-60, 60)
    exact, rounded = (nf.deconvolve(2.0**k * image, psf / 2.0**k) for k in (round(power), power))
    assert relative_error(exact.x / 2.0 ** round(power), plain.x) < 1e-12
    assert rounded.plan.sigma / 2.0**power == pytest.approx(plain.plan.sigma, rel=1e-9)
    assert rounded.sources["flux"] / 2.0**power == pytest.approx(plain.sources["flux"], rel=1e-4)
    assert_alike(plain.x, rounded.x / 2.0**power, truth, 0.05)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("move", [np.transpose, np.flipud, np.fliplr])
def test_a_transposed_or_flipped_image_gives_the_result_moved_alike(seed, move):
    image, psf, truth = draw(seed)
    plain, moved = nf.deconvolve(image, psf), nf.deconvolve(move(image), move(psf))
    assert_alike(plain.x, move(moved.x), truth, 0.2)
    ours, theirs = (np.sort(one.sources, order="flux") for one in (plain, moved))
    assert len(ours) == len(theirs) and (len(ours) > 0) == (seed % 3 == 0)
    assert (np.abs(ours["flux"] - theirs["flux"]) < 2 * ours["flux_error"]).all()


def test_the_flux_is_that_of_the_scene(seed):
    image, psf, truth = draw(seed)
    result = nf.deconvolve(image, psf)
    assert result.x.min() >= 0
    assert (result.x + result.background).sum() == pytest.approx(truth.sum(), rel=0.005)


@pytest.mark.quick_cases(1)
def test_tiles_give_the_result_of_the_whole_frame(seed):
    image, psf, truth = draw(seed)
    tile = tuple(np.random.default_rng(seed).integers(50, 90, 2).tolist())
    whole, tiled = nf.deconvolve(image, psf).x, nf.deconvolve_tiled(image, psf, tile=tile).compute()
    assert_alike(whole, tiled, truth, 0.2)
