"""Which sources are listed, on scenes whose truth is known."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from benchmarks import star_fields as fields
from reference import relative_error
from scipy import ndimage, spatial

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._deconvolve.default import points
from nnlsfast._sources.search import Search
from nnlsfast._util.symmetry import Turn

PSF = fields.psf()
ON_GALAXIES = fields.scattered(31, 60, 200, (3, 300), fields.galaxies(200, 31))


def listed(image, psf=PSF, **keywords):
    return nf.deconvolve(image, psf, max_iter=0, **keywords).sources


def places_of(table):
    return np.stack([table[name] for name in "zyx" if name in table.dtype.names], axis=1)


def distances(places, table):
    """From each of the places to the nearest source."""
    return spatial.distance.cdist(places, places_of(table)).min(axis=1, initial=np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "count", "depth"),
    [((13, 128, 128), 100, 2.5), ((32, 80, 80), 400, 2.5), ((32, 128, 128), 250, 2.0)],
    ids=["thin", "crowded", "PSF too short"],
)
def test_the_bright_spots_of_a_stack_are_listed(shape, count, depth, rng):
    truth = 2e4 * problems.stars(shape, count=count, seed=2)
    image = rng.poisson(50 + ndimage.gaussian_filter(truth, (2.5, 1.5, 1.5), mode="constant"))
    table = listed(image, nf.psf.gaussian((depth, 1.5, 1.5)))
    assert np.mean(distances(np.argwhere(truth > 1500), table) < 2) > 0.9


@pytest.mark.parametrize(("count", "width"), [(48, 1.0), (48, 0.87), (0, 1.0)])
def test_spots_in_an_autofluorescent_cell(count, width, rng):
    sigmas, shape = np.array([1.6, 1.3, 1.3]), (24, 96, 96)
    grain = ndimage.gaussian_filter(rng.normal(size=shape), 4 * sigmas, mode="wrap")
    places = (np.argwhere(np.ones((2, 4, 6))) * [9, 22, 15] + [7, 14, 10] + rng.uniform(-2, 2, (48, 3)))[:count]
    spots = fields.light(
        shape, places, [55] * count, lambda *d: np.exp(-sum((d[k] / sigmas[k]) ** 2 for k in range(3)) / 2)
    )
    table = listed(rng.poisson(100 * np.exp(0.25 * grain / grain.std()) + spots), nf.psf.gaussian(width * sigmas))
    found = np.count_nonzero(distances(places, table) < 1.5)
    assert found >= 0.95 * count and len(table) - found <= 2


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "keywords"), [(51, {"peak": 45}), (12, {"glow": 400, "peak": 110})])
def test_faint_spots_on_bright_knots_are_found_and_vouch_for_the_psf(seed, keywords, shared):
    image, psf, places = runpy.run_path(str(shared / "prototypes/spots.py"))["fish"](seed, **keywords)
    result = nf.deconvolve(image, psf, max_iter=0)
    assert np.count_nonzero(distances(places, result.sources) < 1.5) >= max(95, len(result.sources) - 5)
    assert not result.plan.psf_correction.shares


def test_a_lower_threshold_only_adds_rows():
    tables = [listed(ON_GALAXIES.image, threshold=threshold) for threshold in (30, 5, 4, 3, 2)]
    for threshold, fewer, more in zip((30, 5, 4, 3), tables, tables[1:], strict=False):
        columns = ["x", "y", "flux", "flux_error", "snr"]
        assert fewer["snr"].min() >= threshold and set(fewer[columns].tolist()) < set(more[columns].tolist())
    np.testing.assert_array_equal(tables[1], listed(ON_GALAXIES.image))
    np.testing.assert_allclose(tables[1]["snr"], tables[1]["flux"] / tables[1]["flux_error"])


@pytest.mark.parametrize("keywords", [{"threshold": 0}, {"threshold": np.nan}, {"threshold": 3, "method": "rl"}])
def test_bad_thresholds(keywords):
    with pytest.raises(ValueError, match="threshold"):
        nf.deconvolve(ON_GALAXIES.image, PSF, **keywords)


def test_size_is_the_width_over_the_psfs(rng):
    field = fields.isolated(32, 200, (80, 200))
    wider = fields.light((200, 200), [[32.3, 80.6]], [4e4], lambda y, x: fields.moffat(y, x, 1.06 * fields.FWHM))
    table = listed(rng.poisson(field.mean + wider))
    is_wider = np.hypot(table["y"] - 32.3, table["x"] - 80.6) < 1
    assert table["size"][is_wider] == pytest.approx([1.06], abs=0.025)
    assert table["size"][~is_wider] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "field", [ON_GALAXIES, fields.scattered(33, 60, 200, (10, 600), 1500 * problems.cells((200, 200), seed=33))]
)
def test_flips_and_tiles_list_the_same_sources(field, tmp_path):
    nf.deconvolve_tiled(field.image, PSF, tile=70, max_iter=0, out=tmp_path)
    table, flipped, turned = (listed(image) for image in (field.image, field.image[::-1], field.image.T))
    flipped["y"] = 199 - flipped["y"]
    turned["x"], turned["y"] = turned["y"].copy(), turned["x"].copy()
    assert np.count_nonzero(table["snr"] > 7) > 30
    for other in (flipped, turned, nf.tiled_sources(tmp_path)):
        for one, another in ((table, other), (other, table)):
            assert distances(places_of(one[one["snr"] > 7]), another).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("move", [np.transpose, np.rot90])
def test_a_transposed_or_rotated_globular_cluster_lists_the_same_stars(shared, move):
    image = fits.getdata(shared / "data/astronomy/m13.fits")
    psf = nf.psf.measure(image)
    table, moved = listed(image, psf), listed(move(image), move(psf))
    assert len(table) == len(moved) > 1000
    assert np.allclose(places_before(move, moved, image.shape), places_of(table), rtol=0, atol=0.002)


def places_before(move, table, shape):
    """Where the sources of a frame lay before it was moved."""
    lines = (np.pad(move(one), 2, "reflect", reflect_type="odd") for one in np.indices(shape, float))
    return np.transpose([ndimage.map_coordinates(one, places_of(table).T + 2, order=1) for one in lines])


@pytest.mark.filterwarnings("ignore:psf is centred")
@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("turn", [Turn((-1,), True), Turn((-2,), False), Turn((-2, -1), True)])
@pytest.mark.parametrize("kind", ["grid", "oversampled", "even"])
def test_the_orientation_of_the_search_does_not_show_in_the_result(kind, turn, rng, monkeypatch):
    def lopsided(width, fine=1):
        y, x = np.ogrid[-9 * fine : 9 * fine + 1, -9 * fine : 9 * fine + 1]
        light = fields.moffat(y / fine / width, 1.3 * x / fine) + 0.3 * fields.moffat(y / fine - 1, x / fine - 0.5)
        return light / light.sum()

    def given(k):
        if kind == "grid":
            return nf.psf.grid(np.array([[lopsided(k + 0.1 * n + row) for n in range(3)] for row in (0, 0.3)]))
        return nf.psf.oversampled(lopsided(k, 3), 3) if kind == "oversampled" else lopsided(k)[:-1, :-1]

    truth = np.zeros((80, 110))
    places = np.argwhere(np.ones((3, 4))) * 24 + 13 + rng.integers(0, 5, (12, 2))
    truth[*places.T] = 10 ** rng.uniform(4, 5, 12)
    image = rng.poisson(100 + (nf.Convolution(given(1.0), truth.shape, boundary="zero") @ truth).clip(0))
    image = np.ma.masked_array(image, rng.random(image.shape) < 0.01)
    results = []
    for own in (Turn(), turn):
        monkeypatch.setattr(points, "turn_for", lambda *_, own=own: own)
        results.append(nf.deconvolve(image, given(1.08)))
    plain, turned = (np.sort(one.sources, order="flux") for one in results)
    assert len(plain) == len(turned) == 12 and distances(places, turned).max() < 0.2
    for name in ("x", "y", "flux"):
        assert (np.abs(turned[name] - plain[name]) < plain[f"{name}_error"]).all()
        assert turned[f"{name}_error"] == pytest.approx(plain[f"{name}_error"], rel=0.05)
    assert relative_error(results[1].x, results[0].x) < 0.01
    widths = [[one.estimates[f"psf_width_{axis}"] for axis in "xy"] for one in results]
    assert widths[1] == pytest.approx(widths[0], abs=0.002) and widths[0][1] < widths[0][0] - 0.02


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("angle", [20, 70, 125, 163])
def test_stars_at_the_border_under_a_slanted_streak_stay_single(angle, rng):
    psf, scene = nf.psf.motion(9, 13, angle=angle), np.full((112, 112), 30.0)
    inside = np.array([[1, 27], [70, 95], [79, 4], [98, 50], [30, 98], [40, 40], [60, 60], [20, 70]])
    outside = np.array([[38, -3], [-2, 80]])
    scene[*(np.vstack([inside, outside]) + 6).T] += 2e4
    blurred, truth = problems.observe(scene, psf)
    result = nf.deconvolve(image := rng.poisson(blurred), psf)
    assert len(result.sources) == len(inside) and distances(inside, result.sources).max() < 0.3
    assert relative_error(result.x, truth) < 0.1 * relative_error(image, truth)
    assert np.abs(places_of(listed(image, psf, sources=inside)) - inside).max() < 0.3


def test_a_few_stars_among_many_knots_are_listed_and_the_knots_are_not_fitted_again(monkeypatch):
    scene = 1000 * problems.cells((424, 424), count=250) + 10
    places = np.array([[60, 300], [250, 111]])
    scene[*(places + 12).T] += 5e4
    psf = nf.psf.moffat(4, 25)
    image = problems.poisson_noise(problems.observe(scene, psf)[0])
    counts, add_next = [], Search._add_next
    monkeypatch.setattr(Search, "_add_next", lambda own, *a: (counts.append(len(own.field.rows)), add_next(own, *a))[1])
    table = listed(image, psf, correct_psf=False)
    assert len(table) == 2 and distances(places, table).max() < 0.1 and table["flux"] == pytest.approx(5e4, rel=0.05)
    assert 0 < max(counts) < 10


def test_the_values_under_a_mask_change_nothing():
    image, mask = ON_GALAXIES.image, np.zeros(ON_GALAXIES.image.shape, bool)
    mask[:20, :30] = mask[-20:, -30:] = True
    slope = 1e6 * np.linspace(-1, 1, len(image))[:, None]
    first, second = (listed(np.where(mask, k * slope, image), mask=mask) for k in (1, -1))
    assert len(first) > 20 and first.tolist() == second.tolist()


def test_small_galaxies_are_not_divided_into_pairs(shared):
    case = np.load(shared / "cases/photometry/mostly_galaxies.npz")
    table = listed(case["image"], case["truth"])
    assert distances(case["stars"], table).max() < 0.5 and spatial.distance.pdist(places_of(table)).min() > 8


def test_a_galaxys_core_holds_one_source_at_most(rng):
    radius = np.hypot(*(np.indices((200, 200)) % 50 - 25.3))
    places = np.argwhere(np.ones((3, 3))) * 50 + 50 + rng.uniform(-4, 4, (9, 2))
    table = listed(fields.field(places, np.full(9, 60), 200, 0, 3000 * np.exp(-radius / 2)).image)
    cores = np.argwhere(np.ones((4, 4))) * 50 + 25.3
    assert distances(places, table).max() < 0.2
    assert (spatial.distance.cdist(cores, places_of(table)) < 10).sum(axis=1).max() <= 1


@pytest.mark.parametrize("shear", [1.0, 3.0])
def test_spots_in_a_skewed_stack_stay_single(shear, rng):
    def profile(z, y, x):
        return np.exp(-((z / 2) ** 2 + (y / 1.3) ** 2 + ((x - shear * z) / 1.3) ** 2) / 2)

    psf = profile(*np.ogrid[-8:9, -6:7, -30:31])
    places = np.argwhere(np.ones((1, 3, 2))) * [0, 20, 50] + [12, 12, 35] + rng.uniform(0, 3, (6, 3))
    table = listed(rng.poisson(50 + fields.light((26, 66, 124), places, np.full(6, 2e3), profile, 32)), psf)
    assert len(table) == 6 and distances(places, table).max() < 0.1
    assert table["flux"] == pytest.approx(2e3 * psf.sum(), rel=0.02)


@pytest.mark.parametrize(("scatter", "share"), [(3.5, 0), (5, 0), (8, 0.7)])
def test_tight_clusters_give_no_warning_and_no_false_source(scatter, share, rng):
    centres = np.array([[40, 40], [40, 160], [100, 100], [160, 40], [160, 160]])
    field = fields.field(np.repeat(centres, 15, 0) + rng.normal(0, scatter, (75, 2)), rng.uniform(40, 80, 75), 200, 0)
    table = nf.deconvolve(field.image, PSF).sources
    assert len(table) >= share * 75 and (spatial.cKDTree(field.places).query(places_of(table))[0] < 2).all()


def test_the_stars_of_tight_clusters_are_listed_if_there_is_no_extended_light(rng):
    centres = np.array([[40, 40], [40, 160], [100, 100], [160, 40], [160, 160]])
    field = fields.field(np.repeat(centres, 15, 0) + rng.normal(0, 5, (75, 2)), rng.uniform(40, 80, 75), 200, 0)
    table = listed(field.image, sources="only")
    assert np.count_nonzero(distances(field.places, table) < 1) >= 40


def wide_spots(shape, sigmas, count, seed):
    rng, grid = np.random.default_rng(seed), np.indices(shape, sparse=True)
    places = rng.uniform(6, np.subtract(shape, 7), (count, len(shape)))
    squares = (sum(((g - c) / s) ** 2 for g, c, s in zip(grid, place, sigmas, strict=True)) for place in places)
    return rng.poisson(100 + sum(rng.uniform(200, 500) * np.exp(-one / 2) for one in squares)), places


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("width", [0.72, 0.55])
@pytest.mark.parametrize(("shape", "sigmas"), [((200, 200), (1.8, 1.8)), ((32, 96, 96), (2.0, 1.5, 1.5))])
def test_spots_under_a_far_too_narrow_psf_give_a_warning_whose_remedies_work(shape, sigmas, width):
    image, places = wide_spots(shape, sigmas, 40, 8)
    psf = nf.psf.gaussian(np.multiply(width, sigmas))
    with pytest.warns(UserWarning, match="objects of one size .* pass psf=None .* pass sources=None"):
        result = nf.deconvolve(image, psf)
    assert result.estimates["resolved"] > 20 and not result.plan.psf_correction.shares
    assert np.mean(distances(places, listed(image, None, stop=None)) < 1) > 0.9
    assert not nf.deconvolve(image, psf, sources=None).doubts


@pytest.mark.slow
def test_tiles_warn_of_a_far_too_narrow_psf_too(tmp_path):
    image, _ = wide_spots((200, 200), (1.8, 1.8), 40, 8)
    with pytest.warns(UserWarning, match="objects of one size"):
        nf.deconvolve_tiled(image, nf.psf.gaussian(1.2), tile=100, out=tmp_path / "x")


@pytest.mark.parametrize("planes", [2, 4])
def test_a_stack_that_is_thinner_than_a_spot_lists_the_spots_in_focus(planes):
    sigmas = 2.0, 1.3, 1.3
    image, places = wide_spots((16, 128, 128), sigmas, 30, 9)
    table = listed(image[8 - planes // 2 : 8 + planes // 2], nf.psf.gaussian(sigmas))
    in_focus = places[np.abs(places[:, 0] - 7.5) < planes / 2, 1:]
    assert np.mean(distances(in_focus, table[["y", "x"]]) < 1) > 0.8


def test_a_few_stars_of_another_shape_do_not_narrow_the_psf(rng):
    places = [[60.3, 70.1], [140.6, 50.4], [110.2, 150.7]]
    image = rng.poisson(
        200 + fields.light((200, 200), places, [5e6, 2e5, 3e4], lambda y, x: fields.moffat(y, x, beta=6))
    )
    with pytest.warns(UserWarning, match="psf does not match.*could not correct"):
        result = nf.deconvolve(image, PSF, max_iter=0)
    assert result.psf.max() == pytest.approx(PSF.max()) and distances(places, result.sources).max() < 0.1


def test_stars_near_the_top_of_the_range_do_not_widen_the_psf():
    """The detector's response bends over, which flattens the forty brightest."""
    field = fields.isolated(35, 400, (60, 150))
    fluxes = field.fluxes * np.where(np.arange(len(field.fluxes)) < 40, 30, 1)
    light = fields.light((400, 400), field.places, fluxes)
    top = 1.2 * np.sort(fluxes)[-20] * PSF.max()
    result = nf.deconvolve(problems.poisson_noise(top * np.tanh(light / top) + 200), PSF, max_iter=0)
    assert result.psf.max() == pytest.approx(PSF.max(), rel=0.02)


def test_a_difference_image_lists_its_negative_sources(rng):
    field = fields.isolated(34, 200, (12, 60))
    fluxes = field.fluxes * np.resize([1, -1], len(field.fluxes))
    difference = fields.light((200, 200), field.places, fluxes) + rng.normal(0, 14, (200, 200))
    table = listed(difference)
    found = fields.match(field._replace(fluxes=fluxes), table)
    assert np.abs(found.flux_score).max() < 4 and not found.false
    assert (listed(difference + 2000)["flux"] > 0).all()  # those are only dark spots


@pytest.mark.slow
def test_m2_against_hubble(shared):
    folder = shared / "data/astronomy/m2"
    true = np.genfromtxt(folder / "hubble.csv", delimiter=",", names=True)
    true = true[(true["mag"] < 21) & (np.abs(places_of(true) - 49.5).max(axis=1) < 46.5)]
    image, psf = (fits.getdata(folder / name).clip(0).astype(float) for name in ("sdss_r.fits", "psf_r.fits"))
    result = nf.deconvolve(image, psf, max_iter=0)
    is_near = spatial.distance.cdist(places_of(true), places_of(result.sources)) < 0.75
    is_alike = np.abs(2.5 * np.log10(result.sources["flux"] / true["counts"][:, None])) < 0.5
    assert (is_near & is_alike).any(axis=1).mean() > 0.65
    assert result.plan.electrons_per_count == pytest.approx(4.62, rel=0.3)


@pytest.mark.slow
def test_the_cases_of_photometry(shared):
    folder = shared / "cases/photometry"
    lines = subprocess.check_output([sys.executable, folder / "check.py", folder], text=True).splitlines()
    assert [line.split()[1] for line in lines] == ["ok"] * 10, lines
