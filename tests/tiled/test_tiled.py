"""Tiled runs against whole frames, and their stores."""

import dataclasses
import json
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray
import zarr

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._backend.cpu import backend as cpu
from nnlsfast._tiled import worker

PSF = nf.psf.moffat(3.0, 15)


def observed(scene, psf, peak):
    """The left third is empty."""
    scene[..., : scene.shape[-1] // 3] = 0
    blurred, truth = problems.observe(peak * scene + 10, psf)
    return problems.poisson_noise(blurred).astype(np.float32), truth


IMAGE, TRUTH = observed(problems.cells((150, 170)), PSF, 3000)


def bands(shape, tile):
    near = np.zeros(shape, bool)
    for axis, step in enumerate(tile):
        for seam in range(step, shape[axis], step):
            np.moveaxis(near, axis, 0)[seam - 3 : seam + 3] = True
    return near


SCENES = {
    "stars": lambda: (problems.stars((500, 460), count=600), nf.psf.moffat(3.0), 2e4, (110, 130), "14MB"),
    "tissue": lambda: (problems.texture((500, 460)), nf.psf.airy(4.0, 25), 1e4, (110, 130), "14MB"),
    "streak": lambda: (problems.cells((500, 460)), nf.psf.motion(11, angle=30), 1e4, (110, 130), "14MB"),
    "volume": lambda: (problems.cells((60, 110, 120)), nf.psf.gaussian((1.6, 1.2, 1.2)), 3e3, (20, 44, 48), "60MB"),
}


@pytest.mark.slow
@pytest.mark.parametrize("scene", SCENES)
def test_error_is_that_of_the_whole_image_with_no_seams(scene):
    objects, psf, peak, tile, _ = SCENES[scene]()
    image, truth = observed(objects, psf, peak)
    tiled, whole = nf.deconvolve_tiled(image, psf, tile=tile).compute(), nf.deconvolve(image, psf).x
    near = bands(image.shape, tile)
    for where in (..., near):
        assert np.linalg.norm((tiled - truth)[where]) <= 1.01 * np.linalg.norm((whole - truth)[where])
    ours, theirs = (np.sqrt(x) - np.sqrt(truth) for x in (tiled, whole))
    at_seams, elsewhere = (np.linalg.norm(ours[where]) / np.linalg.norm(theirs[where]) for where in (near, ~near))
    assert at_seams <= 1.01 * max(elsewhere, 1)
    assert tiled[..., :20].mean() == pytest.approx(whole[..., :20].mean(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("scene", SCENES)
def test_a_plan_from_a_sample_leaves_no_seams(scene, monkeypatch):
    """The memory holds a part of the frame only. One tile that follows the same recipe shows the seamless result."""
    objects, psf, peak, tile, memory = SCENES[scene]()
    (image, truth), calls, follow = observed(objects, psf, peak), [], worker.follow
    monkeypatch.setattr(worker, "follow", lambda *arguments: calls.append(arguments) or follow(*arguments))
    tiled = nf.deconvolve_tiled(image, psf, tile=tile, memory=memory).compute()
    pilot, frame, *rest = calls[0]
    frame = dataclasses.replace(frame, data=image, corner=(0,) * image.ndim)
    seamless = follow(pilot, frame, *rest).x
    for where in (..., bands(image.shape, tile)):
        error = np.linalg.norm((tiled - truth)[where])
        assert error <= 1.01 * np.linalg.norm((seamless - truth)[where])
        assert error < 0.75 * np.linalg.norm((image - truth)[where])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("tile", [(250, 300), (90, 700)])
@pytest.mark.filterwarnings("ignore:psf does not match")
def test_a_frame_too_large_for_the_memory_gets_the_correction_of_the_whole(tile, monkeypatch):
    """Tiles of 90 rows are thinner than the windows on which the PSF is corrected, so each of those crosses a seam."""
    image, _ = observed(np.tile(problems.cells((330, 350)), (2, 2)), nf.psf.gaussian(2.0), 1000)
    psf, plans, follow = nf.psf.gaussian(2.5), [], worker.follow
    monkeypatch.setattr(worker, "follow", lambda recipe, *rest: plans.append(recipe.plan) or follow(recipe, *rest))
    nf.deconvolve_tiled(image, psf, tile=tile, memory="30MB").blocks[0, 0].compute()
    whole = nf.estimate(image, psf)
    assert plans[0].sigma != whole.sigma  # so it was made from a sample
    assert whole.psf_correction.shares and plans[0].psf_correction == whole.psf_correction


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:psf does not match")
def test_a_run_resumes_with_a_memory_that_changes_what_its_survey_reads(tmp_path):
    image = np.tile(IMAGE, (5, 4))
    image[215::200, 215::200] = np.nan  # just beyond the tiles
    keywords = {"tile": 200, "out": tmp_path / "run.zarr", "stop": None, "max_iter": 2}
    first = nf.deconvolve_tiled(image, PSF, memory="30MB", **keywords)[...]
    np.testing.assert_array_equal(nf.deconvolve_tiled(image, PSF, memory="1GB", **keywords), first)


def test_no_tile_stops_before_its_neighbours(monkeypatch):
    psf = nf.psf.gaussian(2.0)
    image, _ = observed(problems.texture((200, 200)), psf, 3000)
    steps, follow = [], worker.follow
    monkeypatch.setattr(worker, "follow", lambda *given: steps.append((result := follow(*given)).nit) or result)
    nf.deconvolve_tiled(image, psf, tile=100).compute()
    assert nf.deconvolve(image, psf).nit < min(steps) == 20


@pytest.mark.slow
def test_a_tile_splits_a_blend_that_the_whole_frame_splits():
    """This pair parts only at the second try, when its tile has found all else that it can."""
    psf, scene = nf.psf.moffat(3.0), problems.stars((500, 460), count=600, seed=13)
    scene[:, :153] = 0
    blurred, truth = problems.observe(2e4 * scene + 10, psf)
    x = nf.deconvolve_tiled(problems.poisson_noise(blurred, seed=13).astype("f4"), psf, tile=(110, 130)).compute()
    np.testing.assert_allclose(x[331, [222, 224]], truth[331, [222, 224]], rtol=0.3)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("boundary", ["free", "periodic", "zero", "reflect"])
@pytest.mark.parametrize("method", ["rl", "isra", "pl", "fista"])
def test_with_fixed_steps_tiles_are_parts_of_one_run(boundary, method):
    keywords = {"method": method, "boundary": boundary, "stop": None, "max_iter": 10}
    whole = nf.deconvolve(IMAGE, PSF, **keywords).x
    np.testing.assert_allclose(nf.deconvolve_tiled(IMAGE, PSF, tile=40, **keywords), whole, atol=3e-3 * whole.max())


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", nf.methods)
@pytest.mark.filterwarnings("ignore:in 1 of 1 frames")
def test_every_method_is_as_good_along_the_seams_or_warns(method):
    keywords = {"method": method, "max_iter": 40}
    if nf.methods[method]._tiles_match:
        tiled, whole = (
            nf.deconvolve_tiled(IMAGE, PSF, tile=40, **keywords).compute(),
            nf.deconvolve(IMAGE, PSF, **keywords).x,
        )
        near = bands(IMAGE.shape, (40, 40))
        at_seams, elsewhere = (
            np.linalg.norm((tiled - TRUTH)[at]) / np.linalg.norm((whole - TRUTH)[at]) for at in (near, ~near)
        )
        assert at_seams <= 1.05 * elsewhere
    else:
        with pytest.warns(UserWarning, match="seams may show"):
            assert nf.deconvolve_tiled(IMAGE, PSF, tile=40, **keywords).min().compute() >= 0


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, "9MB"])
def test_tiles_share_a_sloping_sky_and_a_resolution(memory, rng):
    truth = np.zeros((400, 420))
    truth[20::40, 20::40] = 3000
    image = nf.Convolution(PSF, truth.shape) @ truth + rng.normal(np.linspace(-30, 10, 420), 3, truth.shape)
    x = nf.deconvolve_tiled(image.astype("f4"), PSF, tile=100, memory=memory, resolution=2.5).compute()
    np.testing.assert_allclose(x[20::40, 20::40], 3000 * 0.1412, rtol=0.08)  # the peak of that Gaussian
    np.testing.assert_allclose(x[::40].mean(axis=0), np.maximum(np.linspace(-30, 10, 420), 0), atol=1)


def test_with_a_penalty_tiles_reach_the_same_minimum():
    keywords = {"penalty": nf.Tikhonov(0.02), "noise": "gaussian"}
    whole = nf.deconvolve(IMAGE, PSF, **keywords).x
    np.testing.assert_allclose(nf.deconvolve_tiled(IMAGE, PSF, tile=60, **keywords), whole, atol=3e-3 * whole.max())


@pytest.mark.slow
def test_every_kind_of_array_gives_one_result(tmp_path):
    np.save(tmp_path / "flipped.npy", np.pad(IMAGE[::-1], 2).astype(">f4"))
    kinds = [
        np.load(tmp_path / "flipped.npy", mmap_mode="r")[-3:1:-1, 2:-2],
        zarr.create_array(tmp_path / "in.zarr", data=IMAGE, chunks=(33, 47)),
        da.from_array(IMAGE, (33, 47)),
        xarray.DataArray(da.from_array(IMAGE, 100)),
        np.asfortranarray(IMAGE),
    ]
    expected = nf.deconvolve_tiled(IMAGE, PSF, tile=60).compute()
    for number, kind in enumerate(kinds):
        np.testing.assert_array_equal(nf.deconvolve_tiled(kind, PSF, tile=60), expected)
        np.testing.assert_array_equal(nf.deconvolve_tiled(kind, PSF, tile=60, out=tmp_path / str(number)), expected)


@pytest.mark.parametrize("tile", [50, None])
def test_channels_masks_weights_and_background_follow_deconvolve(rng, tile):
    image, psfs = np.dstack([IMAGE, 2 * IMAGE[::-1]]), [PSF, nf.psf.gaussian(1.5)]
    image[:80, :80], image[100, 100] = np.nan, np.inf
    mask, weights = rng.random((*IMAGE.shape, 1)) < 0.02, rng.uniform(0.5, 1, image.shape)
    keywords = {"channel_axis": -1, "background": np.array([5.0, 8.0]), "method": "rl", "stop": None, "max_iter": 6}
    whole = nf.deconvolve(image, psfs, mask=mask, weights=weights, **keywords).x
    tiled = nf.deconvolve_tiled(image, psfs, tile=tile, mask=da.from_array(mask, 40), weights=weights, **keywords)
    seen = np.isfinite(image)
    np.testing.assert_allclose(tiled.compute()[seen], whole[seen], atol=3e-3 * whole.max())


def test_nothing_is_read_until_computed_and_no_block_is_held_meanwhile():
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    image = da.from_array(IMAGE, 50).map_blocks(read, meta=IMAGE[:0, :0])
    lazy = nf.deconvolve_tiled(image, PSF, tile=50)
    assert (reads, lazy.chunksize, lazy.dtype) == ([], (50, 50), np.float32)
    lazy.compute()
    assert len(reads) == 2 * image.npartitions


@pytest.mark.slow
def test_plans_are_reused_and_the_budget_sets_the_tile(monkeypatch):
    made, make = [], cpu.FftProduct
    monkeypatch.setattr(cpu, "FftProduct", lambda *arguments: made.append(arguments[0].shape) or make(*arguments))
    lazy = nf.deconvolve_tiled(np.tile(IMAGE, (5, 5)), PSF, method="sgp", memory="6MB", workers=2)
    lazy.compute(num_workers=8)
    assert lazy.npartitions > 20
    assert len(made) <= 3  # the pilot, and two tiles at once
    assert all(20 * 4 * np.prod(shape) <= 6e6 for shape in made)


@pytest.fixture
def restored(monkeypatch):
    """Grows by one for each tile that is restored."""
    calls, follow = [], worker.follow
    monkeypatch.setattr(worker, "follow", lambda *arguments: calls.append(1) or follow(*arguments))
    return calls


def test_resuming_redoes_only_tiles_that_are_missing_or_torn(tmp_path, restored):
    out = tmp_path / "out.zarr"
    expected = nf.deconvolve_tiled(IMAGE, PSF, tile=50, out=out).compute()
    (out / "c/0/0").unlink()
    (out / "c/0/1").write_bytes((out / "c/0/1").read_bytes()[:100])
    shutil.copy(out / "c/1/1", out / "c/1/0")
    (out / "nnlsfast/done/100.100").unlink()
    restored.clear()
    np.testing.assert_array_equal(nf.deconvolve_tiled(IMAGE, PSF, out=out), expected)
    assert len(restored) == 4
    assert zarr.open(out).attrs["nnlsfast"].items() >= {"format": 4, "complete": True}.items()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("input", {"image": np.where(IMAGE.max() == IMAGE, 0, IMAGE)}),
        ("input", {"background": 1.0}),
        ("input", {"mask": IMAGE.max() == IMAGE}),
        ("psf", {"psf": PSF**1.01}),
        ("tile", {"tile": 60}),
        ("method", {"method": "rl"}),
        ("options", {"options": {"memory": 2}}),
        ("electrons_per_count", {"electrons_per_count": 2}),
        ("plan", {"plan": nf.Plan(3.0)}),
        ("stop", {"stop": nf.Whiteness()}),
        ("penalty", {"penalty": nf.L1(0.1)}),
        ("smoothing", {"smoothing": 2}),
        ("resolution", {"resolution": 2}),
        ("shape", {"image": IMAGE[1:]}),
    ],
)
def test_resuming_another_run_is_refused(tmp_path, name, change):
    arguments = {"image": IMAGE, "psf": PSF, "tile": 80, "out": tmp_path / "out"}
    arguments["method"] = "sgp" if name in ("options", "stop", "penalty") else "auto"
    before = nf.deconvolve_tiled(**arguments).compute()
    with pytest.raises(ValueError, match=f"another {name}"):
        nf.deconvolve_tiled(**{**arguments, **change})
    np.testing.assert_array_equal(zarr.open(tmp_path / "out")[:], before)


def test_later_format_is_refused(tmp_path):
    nf.deconvolve_tiled(IMAGE, PSF, out=tmp_path)
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["attributes"]["nnlsfast"]["format"] = 5
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="upgrade nnlsfast"):
        nf.deconvolve_tiled(IMAGE, PSF, out=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("form", [{"zarr_format": 2}, {"shards": (34, 38)}])
def test_a_given_array_is_filled_in_whole_chunks(tmp_path, form):
    out = zarr.create_array(tmp_path, shape=IMAGE.shape, dtype="f4", chunks=(17, 19), **form)
    with pytest.raises(ValueError, match="do not divide"):
        nf.deconvolve_tiled(IMAGE, PSF, tile=50, out=out)
    nf.deconvolve_tiled(IMAGE, PSF, memory="1.5MB", out=out)
    tile = zarr.open(tmp_path).attrs["nnlsfast"]["run"]["tile"]
    assert tile[1] < IMAGE.shape[1]
    np.testing.assert_array_equal(out[:], nf.deconvolve_tiled(IMAGE, PSF, memory="1.5MB", tile=tile))


def test_other_data_is_never_overwritten(tmp_path):
    array = zarr.create_array(tmp_path / "array", data=IMAGE)
    zarr.open_group(tmp_path / "group")
    (tmp_path / "file").write_text("notes")
    for out in (tmp_path, *tmp_path.iterdir()):
        with pytest.raises(FileExistsError, match="choose a new place"):
            nf.deconvolve_tiled(IMAGE, PSF, out=out)
    for image in (array, da.from_zarr(array)):
        with pytest.raises(ValueError, match="out is also an input"):
            nf.deconvolve_tiled(image, PSF, out=array)
    np.testing.assert_array_equal(array[:], IMAGE)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"memory": 1000}, "raise memory"),
        ({"memory": "1MB", "tile": 200}, "smaller tile"),
        ({"tile": (5, 5, 5)}, "tile"),
        ({"tile": 0}, "tile"),
        ({"callback": print}, "callback"),
        ({"mask": np.ones(7)}, "mask has shape"),
        ({"scheduler": "tcp://127.0.0.1:1"}, "scheduler needs out"),
        ({"out": 3}, "out must be"),
        ({"image": da.ones((9, 9), dtype=complex)}, "image is complex"),
        ({"image": np.full((90, 90), np.nan), "out": zarr.storage.MemoryStore()}, "no usable pixel"),
    ],
)
def test_bad_arguments_are_refused(keywords, cause):
    with pytest.raises((ValueError, TypeError, MemoryError), match=cause):
        nf.deconvolve_tiled(**{"image": IMAGE, "psf": PSF, **keywords})


def test_nnls_batch_maps_lazily_over_a_cube(rng):
    A, cube = rng.random((12, 4)), rng.random((9, 10, 12))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too soon")):
        lazy = nf.nnls_batch(A, da.from_array(cube, 5), sum_to_one=True)
    for found, expected in zip(dask.compute(*lazy), nf.nnls_batch(A, cube, sum_to_one=True), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
