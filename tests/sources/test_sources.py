"""Point sources, against fields that are drawn from the PSF's formula and not from its pixels."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import tifffile
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from benchmarks import quality_cases
from benchmarks import star_fields as fields
from reference import relative_error
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import deconvolve, problems
from nnlsfast._cli import main
from nnlsfast._operators.psf_grid import alike

PSF = fields.psf()
FIELD = fields.isolated(11, 200)


def places_of(table):
    return np.stack([table[name] for name in "zyx" if name in table.dtype.names], axis=1)


def spread(scores):
    """Robustly, since two stars less than half a FWHM apart are listed as one."""
    return np.nanmedian(np.abs(scores)) / 0.6745


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("width", [1.0, 1.1, 0.9])
def test_isolated_stars_are_found_with_honest_errors_and_correct_the_psf(width):
    field = fields.isolated(12)
    result = deconvolve(field.image, fields.psf(width))
    found = fields.match(field, result.sources)
    assert np.isfinite(found.flux).mean() > 0.97 and found.false <= 2
    assert abs(np.nanmean(found.flux[field.ratios > 30])) < 0.01 and abs(np.nanmean(found.flux)) < 0.02
    assert np.nanstd(found.flux * field.ratios) < 1.2  # over that of a fit that knows the sky and the position
    assert [np.nanstd(found.flux_score), np.nanstd(found.offset_score)] == pytest.approx([1, 1], abs=0.2)
    assert [width * result.estimates[f"psf_width_{axis}"] for axis in "xy"] == pytest.approx([1, 1], abs=0.01)
    assert result.psf.max() == pytest.approx(PSF.max(), rel=0.02) and result.chi2 == pytest.approx(1, abs=0.1)


def test_a_star_has_the_fit_that_scipy_finds():
    k, table = np.argsort(FIELD.ratios)[-9], deconvolve(FIELD.image, PSF).sources
    row, (y, x) = table[np.linalg.norm(places_of(table) - FIELD.places[k], axis=1).argmin()], np.rint(FIELD.places[k])
    dy, dx = np.indices((15, 15)).reshape(2, -1) - 7

    def star(_, flux, b, a, sky):
        return flux * fields.moffat(y + dy - b, x + dx - a) + sky

    data, start = FIELD.image[(y + dy).astype(int), (x + dx).astype(int)], [FIELD.fluxes[k], y, x, 200]
    sigma = np.sqrt(star(0, FIELD.fluxes[k], *FIELD.places[k], 200))
    best, covariance = scipy.optimize.curve_fit(star, dy, data, start, sigma, absolute_sigma=True)
    for name, value, variance in zip(("flux", "y", "x"), best, np.diag(covariance), strict=False):
        assert row[name] == pytest.approx(value, abs=0.5 * variance**0.5)
        assert row[f"{name}_error"] == pytest.approx(variance**0.5, rel=0.2)


def test_pairs_are_split_and_flagged():
    field = fields.pairs(13, 200)
    table = deconvolve(field.image, PSF).sources
    found = fields.match(field, table)
    assert np.isfinite(found.flux).mean() > 0.95 and not found.false and (table["flags"] & 1).all()
    assert np.nanstd(found.flux_score) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("apart", [3, 5, 7, 10, 14])
def test_two_stars_alone_in_a_frame(apart):
    field = fields.field([[40.2, 40.3], [40.6, 40.3 + apart]], [80, 70], 100, 0)
    assert np.abs(fields.match(field, deconvolve(field.image, PSF).sources).flux).max() < 0.1


def test_pairs_that_all_lie_one_way_are_no_wider_psf():
    places = np.concatenate([FIELD.places, FIELD.places + np.array([0, 3.0])])
    field = fields.field(places, np.full(len(places), 60), 200, 0)
    assert np.isfinite(fields.match(field, deconvolve(field.image, PSF).sources).flux).mean() > 0.85


def test_a_crowded_field():
    field = fields.scattered(14, 500, 200)
    found = fields.match(field, deconvolve(field.image, PSF).sources)
    assert np.isfinite(found.flux).mean() > 0.88 and found.false < 5
    assert 0.75 < spread(found.flux_score) < 1.35 and 0.75 < spread(found.offset_score) < 1.35


def test_the_result_is_its_sources_plus_its_extended_light():
    result = deconvolve(FIELD.image, PSF)
    table, points = result.sources, result.x - result.extended
    assert Table(table).colnames == list(pd.DataFrame(table)) == list(table.dtype.names)
    assert table.dtype.names == (
        "id",
        "frame",
        "x",
        "y",
        "flux",
        "x_error",
        "y_error",
        "flux_error",
        "flags",
        "snr",
        "size",
    )
    assert table["id"].tolist() == list(range(len(table))) and not table["frame"].any()
    assert np.abs(result.extended - 200).mean() < 3
    assert result.x.sum() == pytest.approx(FIELD.image.sum(), rel=1e-3)
    np.testing.assert_allclose(result.model + result.residual, FIELD.image, rtol=1e-4)
    assert np.std(result.residual / np.sqrt(result.model)) == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).extended, result.extended)
    (circled,) = (axes for axes in result.plot().axes if "Circles" in axes.get_xlabel())
    assert len(circled.collections[0].get_offsets()) == len(table)
    for resolution in (None, 1, 2.5):
        result = deconvolve(FIELD.image, PSF, resolution=resolution)
        points, (y, x) = result.x - result.extended, np.rint(places_of(table)[5]).astype(int)
        stamp = points[y - 6 : y + 7, x - 6 : x + 7]
        assert stamp.sum() == pytest.approx(table["flux"][5], rel=1e-4)
        assert np.add(ndimage.center_of_mass(stamp), (y - 6, x - 6)) == pytest.approx(places_of(table)[5], abs=1e-3)
    seen = []
    last = deconvolve(FIELD.image, PSF, callback=lambda state: seen.append(state.x))
    assert relative_error(seen[-1], last.x) < 1e-3


@pytest.mark.parametrize(
    "change", [lambda v: 1e-20 * v, lambda v: v.astype(float) - 200, np.transpose, np.flipud], ids=range(4)
)
def test_units_offsets_and_turns_leave_the_fluxes(change):
    before, after = (np.sort(deconvolve(v, PSF).sources["flux"]) for v in (FIELD.image, change(FIELD.image)))
    assert after / after.sum() == pytest.approx(before / before.sum(), rel=0.02)


def test_threads_change_nothing():
    one, two = (deconvolve(FIELD.image, PSF, workers=n).sources for n in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_none_and_named_methods_fit_no_source():
    for keywords in ({"sources": None}, {"method": "sgp", "max_iter": 3}):
        result = deconvolve(FIELD.image, PSF, **keywords)
        assert not len(result.sources) and result.extended is result.x and np.allclose(result.psf, PSF, atol=1e-5)


def test_only_sources_lie_on_a_plane():
    slope = np.linspace(0, 50, 200)
    result = deconvolve(FIELD.image + slope.astype("f4"), PSF, sources="only")
    assert np.isfinite(fields.match(FIELD, result.sources).flux).all()
    assert np.abs(result.extended + result.background - 200 - slope).max() < 1.5
    assert result.chi2 == pytest.approx(1, abs=0.1) and abs(result.residual.mean()) < 0.1


def test_given_places_are_fitted_in_their_order_however_faint():
    places = np.r_[FIELD.places[::-2] + 0.4, [[8.0, 100.0]]]
    table = deconvolve(FIELD.image, PSF, sources=places).sources
    assert table["id"].tolist() == list(range(len(places)))
    assert np.abs(places_of(table)[:-1] - FIELD.places[::-2]).max() < 0.5
    assert np.abs((table["flux"] - [*FIELD.fluxes[::-2], 0]) / table["flux_error"]).max() < 4
    series = deconvolve(np.array([FIELD.image] * 2), PSF, sources=places).sources
    assert series[["frame", "id"]].tolist() == [(k, n) for k in range(2) for n in range(len(places))]
    assert not len(deconvolve(FIELD.image, PSF, sources=np.zeros((0, 2))).sources)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sources": "all"}, "sources.*auto"),
        ({"sources": [1.0, 2.0]}, "a row for each"),
        ({"sources": [[1.0, 2.0, 3.0]]}, "a column for each"),
        ({"sources": [[1.0, 250.0]]}, "outside the frame"),
        ({"sources": [[1.0, np.nan]]}, "sources"),
        ({"sources": "only", "method": "rl"}, "default method"),
    ],
)
def test_bad_sources(keywords, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(FIELD.image, PSF, **keywords)


def test_flags_of_the_border_saturation_and_a_mask():
    field = fields.field([[1.3, 50.2], [50.4, 50.6], [80.1, 20.7], [20.2, 80.3]], [100, 1500, 100, 100], 100, 0)
    mask = np.zeros((100, 100), bool)
    mask[:, 21] = True
    result = deconvolve(np.minimum(field.image, 65535).astype("u2"), PSF, mask=mask)
    table = result.sources[np.argsort(result.sources["y"])][[0, 2, 3, 1]]
    assert len(result.sources) == 4 and table["flags"].tolist() == [2, 4, 16, 0]
    assert table["flux"] == pytest.approx(field.fluxes, rel=0.05)


@pytest.mark.parametrize("angle", [0, 4, 20, 90])
def test_membranes_across_a_streak_are_no_points(angle):
    psf = nf.psf.motion(11, 15, angle=angle)
    image = problems.poisson_noise(problems.observe(2000 * problems.cells((200, 200)) + 20, psf)[0])
    assert len(deconvolve(image, psf, max_iter=0).sources) <= 1


def test_thin_membranes_among_spots_become_no_beads():
    each = [fields.scattered(k, 60, 200, (10, 600), 1500 * problems.cells((200, 200), seed=k)) for k in (21, 22, 23)]
    found = [fields.match(one, deconvolve(one.image, PSF, max_iter=0).sources) for one in each]
    assert sum(one.false for one in found) <= 3 and min(np.isfinite(one.flux).mean() for one in found) > 0.5


def test_a_galaxy_among_stars_stays_smooth():
    radius = np.hypot(*(np.indices((200, 200)) - 100))
    places = fields.scattered(15, 120, 200).places
    places, galaxy = places[np.linalg.norm(places - 100, axis=1) > 25], 2000 * np.exp(-radius / 3.5)
    result = deconvolve(fields.field(places, np.geomspace(12, 400, len(places)), 200, 0, galaxy).image, PSF)
    assert np.linalg.norm(places_of(result.sources) - 100, axis=1).min() > 20
    assert relative_error(result.x[radius < 10] - 200, galaxy[radius < 10]) < 0.1


@pytest.mark.parametrize("width", [1.0, 1.05])
def test_bright_stars_between_pixels_leave_no_moat(width):
    places, disc = (
        np.argwhere(np.ones((4, 4))) * 40 + 40.5,
        300 * np.exp(-np.hypot(*(np.indices((200, 200)) - 100)) / 100),
    )
    result = deconvolve(fields.field(places, np.full(16, 980), 200, 0, disc).image, fields.psf(width))
    distance = np.hypot(*((np.indices((200, 200)) - 20.5) % 40 - 20))
    assert len(result.sources) == 16 and result.chi2 < 1.1
    assert ((result.x - 200) / disc)[(distance > 3) & (distance < 6)].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_scenes_without_stars_have_hardly_a_source():
    scenes = [one for one in quality_cases.cases(5) if one.name.startswith("2-D") and "stars" not in one.name]
    frames = [(one.image, one.psf) for one in scenes if "galaxies" not in one.name]
    frames += [(fields.field(np.zeros((0, 2)), [], 200, k, fields.galaxies(200, k)).image, PSF) for k in range(20, 32)]
    with warnings.catch_warnings(action="ignore"):
        assert sum(len(deconvolve(*one, max_iter=0).sources) for one in frames) < len(frames) / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "profile",
    [
        lambda y, x: fields.moffat(y, x, beta=6),
        lambda y, x: fields.moffat(y + 0.1 * x, x + 0.1 * y),
        lambda y, x: 0.9 * fields.moffat(y, x) + 0.1 * fields.moffat(y - 1.5, x - 1, 4),
    ],
    ids=["wings", "shear", "coma"],
)
def test_a_psf_of_the_wrong_shape_is_corrected_or_gives_one_warning_and_no_further_stars(profile, rng):
    field = fields.isolated(16, 300, (10, 3000))
    image = rng.poisson(fields.light((300, 300), field.places, field.fluxes, profile) + 200)
    result, true = deconvolve(image, PSF), profile(*(np.indices(PSF.shape) - 20))
    found, (ours, true) = fields.match(field, result.sources), alike([result.psf, true / true.sum()])
    ours = ndimage.shift(ours, np.subtract(ndimage.center_of_mass(true**2), ndimage.center_of_mass(ours**2)))
    assert relative_error(ours, true) < 0.3 * relative_error(*alike([PSF, true])) and "shape is corrected" in repr(
        result
    )
    assert found.false <= 2 and np.isfinite(found.flux).all() and np.nanmedian(np.abs(found.flux)) < 0.02
    with pytest.warns(UserWarning, match="psf does not match.*leave out correct_psf=False") as caught:
        table = deconvolve(image, PSF, correct_psf=False).sources
    assert len(caught) == 1 and fields.match(field, table).false <= 2 and (table["flags"] & 8).any()
    assert deconvolve(image, nf.psf.measure(image)).estimates["psf_error"] < 0.02


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("share", "offset"), [(0.3, (2.5, 1)), (0.2, (-3.5, 0)), (0.5, (2.6, 2.6)), (0.25, (5, -3))])
def test_a_lobe_that_the_psf_lacks_is_no_second_star(share, offset, rng):
    def profile(y, x):
        return (1 - share) * fields.moffat(y, x) + share * fields.moffat(y - offset[0], x - offset[1])

    field = fields.isolated(17, 300, (20, 3000))
    image = rng.poisson(fields.light((300, 300), field.places, field.fluxes, profile) + 200)
    result = deconvolve(image, PSF)
    found = fields.match(field, result.sources, within=4)  # either half of a doubled star may stand for it
    assert found.false <= 2 and np.isfinite(found.flux).mean() > 0.95 and np.nanmedian(np.abs(found.flux)) < 0.02
    assert "shape is corrected" in repr(result)


@pytest.mark.slow
def test_tiles_and_given_places_share_the_lobe(rng, tmp_path):
    def profile(y, x):
        return 0.7 * fields.moffat(y, x) + 0.3 * fields.moffat(y - 2.5, x - 1)

    field = fields.scattered(18, 200, 400, (15, 600))
    image = rng.poisson(fields.light((400, 400), field.places, field.fluxes, profile) + 200)
    nf.deconvolve_tiled(image, PSF, tile=200, out=tmp_path / "run.zarr")
    for table in (nf.tiled_sources(tmp_path / "run.zarr"), deconvolve(image, PSF, sources=field.places).sources):
        found = fields.match(field, table)
        assert found.false <= 2 and np.isfinite(found.flux).mean() > 0.95 and abs(np.nanmedian(found.flux)) < 0.01


def test_a_dense_array_under_uneven_light_is_no_lobe():
    places = 7.0 * np.argwhere(np.ones((16, 16))) + 20
    field = fields.field(places, 30 * 1.1 ** (np.arange(256) // 16), 170, 0)
    found = fields.match(field, deconvolve(field.image, PSF).sources)
    assert np.isfinite(found.flux).mean() > 0.95 and np.nanmedian(np.abs(found.flux)) < 0.03


def gaussian_light(shape, places, fluxes, sigmas):
    def profile(sigma):
        return lambda *offsets: np.exp(-sum((d / s) ** 2 for d, s in zip(offsets, sigma, strict=True)) / 2)

    each = zip(places, fluxes, np.broadcast_to(sigmas, np.shape(places)), strict=True)
    return sum(fields.light(shape, [p], [f / np.prod(s * np.sqrt(2 * np.pi))], profile(s)) for p, f, s in each)


@pytest.mark.parametrize("shape", [(900,), (36, 90, 90)])
def test_lines_in_a_signal_and_spots_in_a_stack(shape, rng):
    sigmas = np.array([2.0, 1.3, 1.3][: len(shape)])
    places = np.argwhere(np.ones([n // 18 for n in shape])) * 18 + 9
    places = places[:: 3 if len(shape) == 1 else 1] + 0.0
    places, fluxes = places + rng.uniform(-1, 1, places.shape), rng.uniform(5e3, 5e4, len(places))
    table = deconvolve(rng.poisson(gaussian_light(shape, places, fluxes, sigmas) + 50), nf.psf.gaussian(sigmas)).sources
    table = table[np.linalg.norm(places_of(table) - places[:, None], axis=2).argmin(axis=1)]
    assert len(set(table["id"])) == len(places) and np.abs(places_of(table) - places).max() < 0.15
    assert np.std((table["flux"] - fluxes) / table["flux_error"]) == pytest.approx(1, abs=0.4)


def test_each_source_has_the_psf_of_its_place(rng):
    places, fluxes = FIELD.places, np.full(len(FIELD.places), 1e5)
    sigmas = np.interp(places[:, 1:], [0, 199], [1.2, 1.8])
    psfs = [nf.psf.gaussian(sigma, 21) for sigma in np.linspace(1.2, 1.8, 7)]
    image = rng.poisson(gaussian_light((200, 200), places, fluxes, sigmas) + 200)
    result = deconvolve(image, nf.psf.grid([psfs], [None, np.linspace(0, 199, 7)]))
    assert len(result.sources) == len(places) and result.sources["flux"] == pytest.approx(1e5, rel=0.015)


def test_an_oversampled_psf_is_used_at_its_own_sampling(rng):
    fine = gaussian_light((1000, 1000), FIELD.places * 5 + 2, np.full(len(FIELD.places), 1e5), 2.2)
    image, psf = rng.poisson(fine.reshape(200, 5, 200, 5).sum(axis=(1, 3)) + 200), nf.psf.gaussian(2.2, 45)
    result = deconvolve(image, nf.psf.oversampled(psf, 5))
    assert len(result.sources) == len(FIELD.places) and result.sources["flux"] == pytest.approx(1e5, rel=0.015)
    assert np.nanmax(np.abs(fields.match(FIELD, result.sources).offset)) < 0.01
    files = (
        nf.io.Image(image, "YX", dict.fromkeys("YX", nf.io.Scale(5, "um"))),
        nf.io.Image(psf, "YX", dict.fromkeys("YX", nf.io.Scale(1, "um"))),
    )
    with pytest.warns(UserWarning, match="resampled"):
        np.testing.assert_array_equal(deconvolve(*files).sources, result.sources)
    np.testing.assert_array_equal(deconvolve(files[0], nf.psf.oversampled(psf, 5)).sources, result.sources)
    with warnings.catch_warnings(action="ignore"):
        coarse = deconvolve(image, nf.psf.resample(psf, 1, 5)).sources
    assert np.nanmax(np.abs(fields.match(FIELD, coarse).offset)) > 0.03


def test_wide_wings_are_drawn_too(rng):
    def profile(y, x):
        return 0.7 * fields.moffat(y, x) + 0.3 * fields.moffat(y, x, 30)

    psf, fluxes = profile(*(np.indices((161, 161)) - 80)), np.full(len(FIELD.places), 1e5)
    result = deconvolve(rng.poisson(fields.light((200, 200), FIELD.places, fluxes, profile, 80) + 200), psf)
    assert result.sources["flux"].mean() == pytest.approx(1e5 * psf.sum(), rel=0.01)
    assert np.median(result.extended) == pytest.approx(200, abs=3)


def test_views_give_a_light_curve(rng):
    curve, shifts = np.array([1, 0.5, 2, 1.2]), rng.uniform(-3, 3, (4, 2)) * [[0], [1], [1], [1]]
    variable, widths, exposures = np.argsort(FIELD.ratios)[-3], [1, 1.2, 0.9, 1.1], [1, 2, 1, 0.5]
    images = []
    for factor, shift, width, exposure in zip(curve, shifts, widths, exposures, strict=True):
        fluxes = FIELD.fluxes * np.where(np.arange(len(FIELD.fluxes)) == variable, factor, 1)
        light = fields.light((200, 200), FIELD.places + shift, fluxes, lambda y, x, w=width: fields.moffat(y, x, 3 * w))
        images.append(rng.poisson(exposure * (light + 200)))
    table = nf.deconvolve_views(images, [fields.psf(width) for width in widths]).sources.reshape(-1, 4)
    assert len(table) == len(FIELD.places) and (table["frame"] == range(4)).all()
    assert not np.ptp(table["id"], axis=1).any() and not np.ptp(table["x"], axis=1).any()
    table = table[np.linalg.norm(places_of(table[:, 0]) - FIELD.places[:, None], axis=2).argmin(axis=1)]
    assert table["flux"][variable] / FIELD.fluxes[variable] == pytest.approx(curve, rel=0.02)
    scores = np.delete((table["flux"] - FIELD.fluxes[:, None]) / table["flux_error"], variable, 0)
    assert np.std(scores) == pytest.approx(1, abs=0.3)


def test_the_frames_of_a_series_list_their_own_sources():
    other = fields.isolated(17, 200)
    result = deconvolve(np.array([FIELD.image, np.full_like(FIELD.image, 200), other.image]), PSF)
    table = result.sources
    assert table["id"].tolist() == list(range(len(table))) and set(table["frame"]) == {0, 2}
    assert np.isfinite(fields.match(other, table[table["frame"] == 2]).flux).all()
    assert np.abs(result.extended - 200).mean() < 3


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, "12MB"])
def test_tiles_list_each_source_once(memory, tmp_path):
    places = fields.isolated(18).places
    places[np.abs(places[:, 1] - 116) < 4, 1] = 114.5  # on a seam
    field, psf = fields.field(places, np.geomspace(15, 300, len(places))[::-1], 400, 0), fields.psf(1.1)
    x = nf.deconvolve_tiled(field.image, psf, tile=115, memory=memory, out=tmp_path).compute()
    table, whole = nf.tiled_sources(tmp_path), deconvolve(field.image, psf)
    found = fields.match(field, table)
    assert np.isfinite(found.flux).all() and found.false <= 1 and table["id"].tolist() == list(range(len(table)))
    assert np.std(found.flux_score) < 1.2 and relative_error(x, whole.x) < 0.01


def test_tiles_fit_given_places(tmp_path):
    places = np.r_[FIELD.places, [[99.5, 104.0]]]
    with pytest.raises(ValueError, match="no finished run"):
        nf.tiled_sources(tmp_path)
    nf.deconvolve_tiled(FIELD.image, PSF, tile=100, sources=places, out=tmp_path)
    table, whole = nf.tiled_sources(tmp_path), deconvolve(FIELD.image, PSF, sources=places).sources
    assert table["id"].tolist() == whole["id"].tolist()
    assert np.abs((table["flux"] - whole["flux"]) / whole["flux_error"]).max() < 0.5
    with pytest.raises(ValueError, match="another sources"):
        nf.deconvolve_tiled(FIELD.image, PSF, tile=100, out=tmp_path)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)
    return lambda line: main(["deconvolve", *line.split(), "--psf", "psf.npy", "-q", "--overwrite"])


@pytest.mark.parametrize("flags", ["--catalog t.csv", "--catalog t.ecsv --tile 100", "--catalog t.fits"])
def test_the_command_lists_ra_and_dec(command, flags):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cd = ["GLON-TAN", "GLAT-TAN"], [30, 10], [[-3e-4, 1e-4], [1e-4, 3e-4]]
    fits.writeto("in.fits", FIELD.image, wcs.to_header())
    assert command(f"in.fits -o out.fits {flags}") == 0
    table = Table.read(flags.split()[1])
    true = wcs.pixel_to_world(*FIELD.places.T[::-1]).icrs
    assert len(table) == len(FIELD.places)
    offsets = np.hypot(table["ra"].value - true.ra.deg[:, None], table["dec"].value - true.dec.deg[:, None])
    assert offsets.min(axis=1).max() < 2e-4


def test_the_command_lists_micrometres_and_fits_a_table_of_places(command, capsys):
    tifffile.imwrite("in.tif", FIELD.image, imagej=True, resolution=(10, 10), metadata={"unit": "um"})
    assert command("in.tif -o out.tif --catalog t.csv --extended smooth.tif") == 0
    table = Table.read("t.csv")
    assert table["x_um"].value == pytest.approx(0.1 * table["x"].value)
    assert (tifffile.imread("out.tif") - tifffile.imread("smooth.tif")).sum() == pytest.approx(table["flux"].sum())
    table[:5].write("five.csv")
    assert command("in.tif -o out.tif --sources five.csv --catalog u.csv") == 0
    assert Table.read("u.csv")["flux"].value == pytest.approx(table["flux"][:5].value, rel=0.02)
    assert command("in.tif -o out.tif --sources none --catalog u.csv") == 0 and not len(Table.read("u.csv"))
    for flags, message in (("--sources five.csv --catalog five.csv", "input"), ("--catalog t.txt", ".ecsv")):
        assert command(f"in.tif -o out.tif {flags}") != 0 and message in capsys.readouterr().err


def test_a_nebula_keeps_its_light_among_stars():
    nebula = 2000 * problems.nebula((200, 200)) ** 2
    field = fields.isolated(19, 200, (10, 600), nebula)
    result = deconvolve(field.image, PSF, resolution=2)
    sigma = 2 / np.sqrt(8 * np.log(2))
    truth = ndimage.gaussian_filter(field.smooth, sigma) + gaussian_light((200, 200), field.places, field.fluxes, sigma)
    assert relative_error(result.x, truth) < 0.15 * relative_error(field.image, truth)
