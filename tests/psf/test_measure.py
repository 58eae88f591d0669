"""A measured PSF fits its stars, or is refused with the cause."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from benchmarks import star_fields as fields
from reference import relative_error
from scipy import ndimage, spatial

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main

PLACES = fields.isolated(51, 260).places[::2]


def ring(y, x):
    return np.exp(-((np.hypot(y, x) - 5.5) ** 2) / 3) / 106


def error(psf, profile):
    true = profile(*(np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2))
    return relative_error(psf, true / true.sum())


def exposed(profile, flux, rng, extended=0.0):
    return rng.poisson(
        200 + extended + fields.light((260, 260), PLACES, flux * rng.uniform(0.5, 2, len(PLACES)), profile)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "profile",
    [
        ring,
        lambda y, x: (fields.moffat(y - 2, x - 2.5) + fields.moffat(y + 2, x + 2.5)) / 2,
        lambda y, x: sum(fields.moffat(y - k, x - k / 2) for k in range(-4, 5)) / 9,
        lambda y, x: fields.moffat(y, x, 1.5),
    ],
    ids=["defocused", "doubled", "trailed", "undersampled"],
)
def test_stars_of_any_shape(profile, rng):
    image = exposed(profile, 5e4, rng)
    psf, details = nf.psf.measure(image, full_output=True)
    assert error(psf, profile) < 0.04
    assert spatial.cKDTree(PLACES).query([centre for _, centre in details.sources])[0].max() < 0.2
    table = nf.deconvolve(image, psf, max_iter=0).sources
    stars = table[table["snr"] > 10]
    assert len(table) <= len(stars) + 1 and len(stars) == len(PLACES) and stars["size"] == pytest.approx(1, abs=0.05)


def galaxies(places, rng):
    y, x = np.indices((260, 260))
    return sum(500 * np.exp(-((y - b) ** 2 + (x - a) ** 2) / 2 / rng.uniform(2, 4) ** 2) for b, a in places)


def test_a_few_stars_among_many_galaxies(rng):
    stars = fields.light((260, 260), PLACES[::4], np.full(len(PLACES[::4]), 2e4))
    psf = nf.psf.measure(rng.poisson(200 + stars + galaxies(np.delete(PLACES, np.s_[::4], 0), rng)))
    assert error(psf, fields.moffat) < 0.06


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        (lambda rng: galaxies(PLACES, rng), "not alike"),
        (lambda rng: ndimage.gaussian_filter(3000 * problems.texture((260, 260)), 1.5), "not alike|no isolated"),
        (lambda rng: fields.light((260, 260), PLACES[:6], np.full(6, 1800), ring), "too faint"),
        (lambda rng: np.zeros((260, 260)), "no isolated"),
        (lambda rng: 5000.0 * (rng.random((260, 260)) < 1e-3), "no isolated|not alike"),
        (lambda rng: 3000 * problems.phantom((260, 260)), "no isolated|not alike"),
    ],
    ids=["galaxies", "texture", "faint rings", "noise", "hot pixels", "phantom"],
)
def test_what_is_no_psf_is_refused(scene, cause, rng):
    with pytest.raises(ValueError, match=cause):
        nf.psf.measure(rng.poisson(200 + scene(rng)))


def test_more_frames_mend_sources_that_are_too_faint(rng):
    light = 200 + fields.light((260, 260), PLACES[:6], np.full(6, 1000))
    with pytest.raises(ValueError, match=r"too faint.*add more frames"):
        nf.psf.measure(rng.poisson(light))
    assert error(nf.psf.measure([rng.poisson(light) for _ in range(8)]), fields.moffat) < 0.1


def test_one_star_cannot_be_checked(rng):
    with pytest.warns(UserWarning, match="only 1 of"):
        psf = nf.psf.measure(rng.poisson(200 + fields.light((80, 80), [[40.3, 39.8]], [3e5])))
    assert error(psf, fields.moffat) < 0.05


def beads(rng):
    def profile(z, y, x):
        return np.exp(-((z / 2) ** 2 + (y / 1.3) ** 2 + (x / 1.3) ** 2) / 2)

    places = np.argwhere(np.ones((1, 2, 3))) * 24 + [13, 14, 12] + rng.uniform(-1, 1, (6, 3))
    bleaching = 2000 * np.exp(-np.arange(28) / 9)[:, None, None]
    return rng.poisson(100 + bleaching + fields.light((28, 54, 72), places, np.full(6, 900), profile)).astype("u2")


def test_beads_on_a_background_that_bleaches(rng):
    psf = nf.psf.measure(beads(rng))
    assert relative_error(psf, nf.psf.gaussian((2, 1.3, 1.3), psf.shape)) < 0.05


@pytest.mark.slow
def test_the_command_gives_nanometres_and_a_report(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("beads.tif", beads(rng))
    command = ["psf", "measure", "beads.tif", "--bead", "100", "-o", "psf.tif"]
    assert main(command) == 1 and "pass --voxel-size" in capsys.readouterr().err
    assert main([*command, "--voxel-size", "100", "100"]) == 1 and "one for each" in capsys.readouterr().err
    assert main([*command, "--voxel-size", "300", "100", "100", "--report"]) == 0
    widths = capsys.readouterr().out.partition("which is ")[2].partition(" nm")[0].split(" x ")
    assert list(map(float, widths)) == pytest.approx([1413, 306, 306], rel=0.05)
    assert nf.io.read("psf.tif").scales["Z"].converted("nm") == pytest.approx(300)
    assert (tmp_path / "psf.tif.report.png").stat().st_size > 2e4


@pytest.mark.slow
def test_a_stack_that_was_taken_for_a_series_is_refused_with_a_remedy(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("beads.tif", beads(rng))
    command = ["deconvolve", "beads.tif", "--psf", "measure", "-o", "out.tif"]
    assert main(command) == 1 and "pass --axes ZYX" in capsys.readouterr().err
    assert main([*command, "--axes", "ZYX"]) == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bad pixels")
def test_light_curves_of_undersampled_stars_that_trail(shared):
    """Stars that do not vary must keep their ratios from frame to frame, though each frame has its own PSF."""
    frames = fits.getdata(shared / "data/astronomy/hatp32_series.fits").astype(float)
    tables = [nf.deconvolve(frame, nf.psf.measure(frame), max_iter=0).sources for frame in frames]
    first = tables[0][(tables[0]["flags"] & 6) == 0]
    first = first[np.argsort(-first["flux"])[:15]]
    fluxes = np.array(
        [
            one["flux"][np.hypot(one["x"] - first["x"][:, None], one["y"] - first["y"][:, None]).argmin(1)]
            for one in tables
        ]
    )
    fluxes /= np.median(fluxes, axis=0)
    scatter = (fluxes / np.median(fluxes, axis=1, keepdims=True)).std(axis=0)
    assert np.median(scatter) < 0.008  # an aperture of radius 3.5 gives 0.0066
