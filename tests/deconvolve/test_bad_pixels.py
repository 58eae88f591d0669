"""Frames as instruments and pipelines leave them. Damage stays local, and is reported."""

import numpy as np
import pytest
from benchmarks import quality_cases
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import deconvolve, problems
from nnlsfast._cli import main

PSF = nf.psf.gaussian(2.0)
BLURRED, TRUTH = problems.observe(1000 * problems.cells((176, 176)) + 20, PSF)
COUNTS = problems.poisson_noise(BLURRED).astype(np.float32)


def gain(x, image=COUNTS, truth=TRUTH, good=...):
    """The error over the input's."""
    return np.linalg.norm((x - truth)[good]) / np.linalg.norm((image - truth)[good])


def found_in(image, psf):
    return deconvolve(image, psf, stop=None, max_iter=0, sources=None).estimates["damaged"]


def cosmic_rays(count, length=1):
    rng, bad = np.random.default_rng(count), np.zeros(COUNTS.shape, bool)
    for row, column, slope in zip(*rng.integers(3, 145, (2, count)), rng.random(count), strict=True):
        bad[row + (slope * np.arange(length)).astype(int), column + np.arange(length)] = True
    return bad, rng.uniform(3e4, 6e4, bad.sum())


ROWS, COLUMNS = np.indices(COUNTS.shape)
DAMAGE = {
    "a margin with no data": (COLUMNS < 5, -9999),
    "scattered pixels with no data": (np.random.default_rng(0).random(COUNTS.shape) < 0.2, -9999),
    "one pixel": ((ROWS == 9) & (COLUMNS == 9), -9999),
    "one huge pixel": ((ROWS == 0) & (COLUMNS == 0), -1e30),
    "a huge block": ((ROWS < 9) & (COLUMNS < 9), 9.97e36),
    "a dead column": (COLUMNS == 9, 0),
    "two dead rows": ((ROWS == 80) | (ROWS == 81), 0),
    "a hot column": (COLUMNS == 70, 2e4),
    "a wedge of zeros": (ROWS + COLUMNS < 60, 0),
    "20 cosmic rays": cosmic_rays(20),
    "300 cosmic rays": cosmic_rays(300),
    "tracks": cosmic_rays(12, 9),
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_left_out_and_counted(kind, offset):
    (bad, values), image = DAMAGE[kind], COUNTS + offset
    image[bad] = values
    if not offset and "dead" in kind:
        image += 200 * ~bad  # or on the dark sky they would be noise
        offset = 200
    with pytest.warns(UserWarning, match="bad pixels are left out"):
        result = deconvolve(image, PSF)
    assert result.estimates["damaged"] == pytest.approx(bad.sum(), rel=0.05)
    assert gain(result.x - offset, good=~bad) < 0.75 and result.x.max() < 1.5 * (TRUTH.max() + offset)


@pytest.mark.parametrize("method", ["auto", "sgp", "rl"])
def test_a_mask_adds_to_the_bad_pixels_and_only_false_keeps_them(method):
    image = COUNTS.copy()
    image[90, 90] = 5e4
    assert deconvolve(image, PSF, method=method, mask=False, max_iter=1).estimates["ignored"] == 0
    with pytest.warns(UserWarning, match="1 bad pixels"):
        result = deconvolve(image, PSF, method=method, mask=ROWS == 3)
    assert result.estimates["ignored"] == 1 + image.shape[1] and result.x.max() < 1.5 * TRUTH.max()


@pytest.mark.parametrize("tiles", [[], ["--tile", "80"]])
def test_keep_damaged_keeps_them_beside_a_mask(tiles, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("all", image=np.where((ROWS == 90) & (COLUMNS == 90), 5e4, COUNTS), psf=PSF, mask=ROWS == 3)
    for name, values in np.load("all.npz").items():
        np.save(name, values)
    command = ["deconvolve", "image.npy", "psf.npy", "--mask", "mask.npy", "--overwrite", "-o", "out.npy", *tiles]
    assert main(command) == 0 and "1 bad pixels" in capsys.readouterr().err
    assert main([*command, "--keep-damaged"]) == 0 and "bad pixels" not in capsys.readouterr().err
    assert np.load("out.npy").max() > 2 * TRUTH.max()


def test_tiles_leave_damage_out_too(tmp_path):
    bad, values = cosmic_rays(40)
    image = np.where(COLUMNS < 5, np.float32(-9999), COUNTS)
    image[bad] = values
    with pytest.warns(UserWarning, match="bad pixels"):
        x = nf.deconvolve_tiled(image, PSF, tile=80, out=tmp_path / "x.zarr").compute()
    assert gain(x, good=COLUMNS >= 5) < 0.75


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("sigma", [0.45, 0.6, 1.0])
@pytest.mark.parametrize("error", [1.0, 1.3])
def test_undersampled_stars_survive_even_a_psf_that_is_too_wide(sigma, error, rng):
    fine = ndimage.gaussian_filter(1e6 * problems.stars((800, 800), count=150), 4 * sigma)
    image = rng.poisson(fine.reshape(200, 4, 200, 4).sum(axis=(1, 3)) + 30).astype(np.float32)
    assert not found_in(image, nf.psf.resample(nf.psf.gaussian(5 * sigma * error), 1, 5))


@pytest.mark.slow
def test_clean_frames_that_did_not_set_the_thresholds_have_no_bad_pixels():
    shares = [found_in(case.image, case.psf) / case.image.size for case in quality_cases.cases(seed=777)]
    assert max(shares) < 1e-4


@pytest.mark.parametrize("change", [lambda im: (im - 5000, 0), lambda im: (im, 1e6)], ids=["negative", "background"])
def test_data_wholly_below_their_background_give_no_empty_picture(change):
    image, background = change(COUNTS)
    assert gain(deconvolve(image, PSF, background=background).x + 20) < 0.8


def test_scattered_gaps_leave_the_noise_known(rng):
    image = np.where(rng.random(COUNTS.shape) < 0.3, np.nan, COUNTS)
    result, clean = (deconvolve(one, PSF) for one in (image, COUNTS))
    assert result.estimates["sigma"] == pytest.approx(clean.estimates["sigma"], rel=0.25) and gain(result.x) < 0.75


@pytest.mark.parametrize("psf", [PSF + 1.01 * PSF.max(), PSF[2:-2, 2:-2] + 0.2 * PSF.max()], ids=["high", "cut close"])
def test_a_pedestal_is_removed(psf):
    assert gain(deconvolve(COUNTS, psf).x) < 0.7


def test_an_rms_map_given_as_weights_is_noticed():
    rms = np.sqrt(BLURRED)
    with pytest.warns(UserWarning, match=r"1 / rms\*\*2"):
        deconvolve(COUNTS, PSF, weights=rms)
    assert gain(deconvolve(COUNTS, PSF, weights=1 / rms**2).x) < 0.7


def case(shared, name):
    found = dict(np.load(shared / "cases" / "instruments" / f"{name}.npz"))
    return found["image"], found["psf"], found["truth"], ~found.get("bad", np.zeros(found["image"].shape, bool))


@pytest.mark.parametrize(
    ("name", "most"), [("zero_filled_deskew", 0.8), ("saturated_flat_fielded", 1), ("hot_pixels", 0.83)]
)
def test_recorded_damage(shared, name, most):
    image, psf, truth, good = case(shared, name)
    with pytest.warns(UserWarning, match="left out"):
        x = deconvolve(image, psf).x
    assert gain(x, image, truth, ... if "saturated" in name else good) <= most
    if "saturated" in name:  # its error is that of point sources, so the clipped light shows the repair better
        assert x.sum() == pytest.approx(truth.sum(), rel=0.01) != image.sum()
    if name == "hot_pixels":
        assert x[good].sum() == pytest.approx(truth[good].sum(), rel=0.02) and x.max() <= 1.5 * truth.max()


def test_a_stack_of_three_planes(shared):
    image, psf, truth, _ = case(shared, "three_plane_stack")
    x = deconvolve(image, psf).x
    assert gain(x, image, truth) <= 0.85 and x.sum() <= 1.3 * truth.sum()


def test_a_psf_with_its_origin_in_a_corner(shared):
    image, psf, truth, _ = case(shared, "corner_origin_psf")
    with pytest.warns(UserWarning, match="recenter"):
        deconvolve(image, psf, max_iter=1, mask=False)
    assert gain(deconvolve(image, nf.psf.recenter(psf)).x, image, truth) <= 0.5


@pytest.mark.filterwarnings("ignore:psf is far too wide", "ignore:the result does not fit", "ignore:psf does not match")
def test_a_frame_that_is_sharper_than_its_psf_all_over_is_not_damaged(rng):
    image = rng.poisson(3e4 * problems.stars((100, 100), count=2000) + 10)
    assert not deconvolve(image, nf.psf.gaussian(1.5), stop=None, max_iter=0, sources=None).estimates["damaged"]
