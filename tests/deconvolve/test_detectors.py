"""What a detector or its pipeline does to a frame: wrapped and clipped skies, bleed trails, and seams."""

import numpy as np
import pytest
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main

PSF = nf.psf.gaussian(1.5)


def star_field(flux, sky, seed=0):
    """With 36 stars of that flux."""
    scene = np.zeros((150, 150))
    scene[12::25, 12::25] = flux
    return np.random.default_rng(seed).poisson(ndimage.convolve(scene, PSF) + sky)


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore:.*pixels are saturated")
@pytest.mark.parametrize(
    ("dtype", "flux", "sky"), [("u2", 3e3, 400), ("u2", 8.8e5, 400), ("u4", 3e3, 400), ("u1", 1500, 9)]
)
def test_a_sky_that_wrapped_around_zero_is_unwrapped(dtype, flux, sky):
    signed = star_field(flux, sky) - sky
    with pytest.warns(UserWarning, match="wrapped around"):
        result = nf.deconvolve(signed.astype(dtype), PSF, dtype=float)
    assert len(result.sources) == 36 and not result.estimates["damaged"]
    np.testing.assert_allclose(result.x, nf.deconvolve(signed, PSF, dtype=float).x, rtol=1e-3, atol=0.5)
    assert not nf.deconvolve(signed.astype(dtype), PSF, mask=False, max_iter=0).notes[1:]


@pytest.mark.filterwarnings("ignore:.*bad pixels", "ignore:.*pixels are saturated")
def test_hot_and_saturated_pixels_on_a_dark_frame_are_no_wrap(rng):
    image = np.minimum(star_field(2e6, 3), 65535).astype("u2")
    image[rng.random(image.shape) < 0.003] = 65535
    assert not nf.deconvolve(image, PSF).notes


@pytest.mark.quick_cases(2)
@pytest.mark.filterwarnings("ignore:.*bad pixels", "ignore:.*pixels are saturated")
@pytest.mark.parametrize("flux", [1.2e6, 2e6, 3e6, 2e7])
def test_saturated_stars_are_listed_and_saturated_hot_pixels_add_no_light(flux, rng):
    image = np.minimum(star_field(flux, 3), 65535).astype("u2")
    image[rng.random(image.shape) < 0.003] = 65535
    result = nf.deconvolve(image, PSF)
    np.testing.assert_allclose(result.sources["flux"], [flux] * 36, rtol=0.01)
    assert result.x.sum() == pytest.approx(36 * flux + 3 * image.size, rel=0.005)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("is_rounded", [True, False])
@pytest.mark.parametrize("excess", [0, 8, -8])
def test_a_sky_that_was_clipped_at_zero_biases_no_flux(is_rounded, excess, rng):
    signed = star_field(2000, 400) - (400 + excess) + (0 if is_rounded else rng.uniform(-0.5, 0.5, (150, 150)))
    with pytest.warns(UserWarning, match="clipped at zero"):
        result = nf.deconvolve(np.maximum(signed, 0), PSF)
    assert len(result.sources) == 36
    assert result.sources["flux"].mean() == pytest.approx(nf.deconvolve(signed, PSF).sources["flux"].mean(), rel=0.015)


@pytest.mark.parametrize("photons", [0.3, 0.7, 1.5])
@pytest.mark.parametrize("pulse", [0, 1, 5])
@pytest.mark.filterwarnings("ignore:.*bad pixels")
def test_the_zeros_between_photons_are_not_clipped_values(photons, pulse, rng):
    """A photomultiplier gives each photon a pulse of random height, whose shape parameter is `pulse`."""
    counts = rng.poisson(photons, (150, 150))
    image = 30 * (rng.gamma(pulse * counts) if pulse else counts)
    assert not nf.deconvolve(image, PSF, max_iter=0).notes


@pytest.mark.filterwarnings("ignore:.*bad pixels")
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_stars_that_bleed_keep_their_flux(shared, turn):
    case = np.load(shared / "cases/photometry/bleed_trails.npz")
    result = nf.deconvolve(turn(case["image"]), turn(case["psf"]))
    assert (result.x + result.background - case["sky"]).sum() == pytest.approx(case["truth"][:, 2].sum(), rel=0.01)
    brightest = np.sort(result.sources, order="flux")[:-3:-1]
    assert brightest["flux"] == pytest.approx(case["truth"][:2, 2], rel=0.01) and (brightest["flags"] & 4).all()


def test_the_case_of_amplifiers(shared):
    case = np.load(shared / "cases/photometry/amplifier_steps.npz")
    result = nf.deconvolve(case["image"], case["psf"])
    assert "steps at row 100 and column 100" in repr(result) and len(result.sources) == 30
    sky = result.extended + result.background - case["offsets"]
    assert np.ptp(np.median(sky, axis=1)) < 0.1 * case["step"]


@pytest.mark.slow
@pytest.mark.parametrize("offsets", [[[0, 60], [-40, 90]], [[0, 0], [0, 50]], [[0, 50, -30]], [[40], [0]]])
@pytest.mark.parametrize("planes", [(), (14,)])
def test_seams_neither_ring_nor_change_the_flux(offsets, planes, rng):
    psf = nf.psf.gaussian([1.5] * (2 + len(planes)))
    shape = (*planes, 120, 132)
    counts = rng.poisson(problems.observe(300 * problems.cells(np.add(shape, 12), count=5) + 100, psf)[0])
    steps = np.kron(offsets, np.ones(np.floor_divide((120, 132), np.shape(offsets))))
    even, result = nf.deconvolve(counts, psf).x, nf.deconvolve(counts + steps, psf)
    tiled = nf.deconvolve_tiled(counts + steps, psf, tile=(*planes, 80, 80)).compute()
    for x in (result.x, tiled):
        for axis in (-1, -2):
            assert np.abs(np.mean(x - steps - even, axis=(*range(len(planes)), axis))).max() < 0.1 * np.ptp(offsets)


@pytest.mark.parametrize("sigma", [1.0, 1.5, 3.0])
@pytest.mark.parametrize("photons", [30, 1e5])
def test_a_real_edge_is_no_seam(sigma, photons, rng):
    scene = np.ones((120, 120))
    scene[60:], scene[:60, 40:] = 2, 3
    result = nf.deconvolve(rng.poisson(photons * ndimage.gaussian_filter(scene, sigma)), nf.psf.gaussian(sigma))
    assert not any("steps" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--tile", "70"]])
def test_corrected_slices_are_named_for_each_frame(flags, tmp_path, monkeypatch, capsys):
    series = np.array([star_field(3e3, 400, seed) for seed in range(2)])
    series[1, [17, 101]] += 100
    result = nf.deconvolve(series, PSF)
    assert result.notes == ("frame 1: the brightness of rows 17, 101 is corrected",)
    assert [[one.position for one in frame.plan.slices] for frame in result.frames] == [[], [17, 101]]
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", series), np.save("psf.npy", PSF)
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "out.npy", *flags]) == 0
    assert result.notes[0] in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:3 bad pixels")
def test_a_few_hot_pixels_just_under_the_top_are_no_wrap(rng):
    image = rng.poisson(100, (100, 100)).astype(np.uint16)
    image[[10, 40, 70], [20, 50, 5]] = 65000, 64000, 63000
    result = nf.deconvolve(image, PSF)
    assert result.estimates["damaged"] == 3 and not result.notes
