"""A PSF that varies over the frame, or with depth."""

import pickle

import numpy as np
import pytest
import reference
from reference import relative_error

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main

GRIDS = {
    "signal": ((3, 4), (17,), None),
    "image": ((2, 3, 3, 4), (9, 11), None),
    "placed": ((3, 2, 4, 3), (10, 8), ([-1, 2.5, 12], [3, 4])),
    "wide": ((2, 2, 7, 9), (5, 6), None),
    "by depth": ((2, 1, 1, 3, 2, 3), (6, 4, 5), None),
}


def dense(psfs, shape, positions, boundary):
    """The sum of each node's matrix, with its columns weighted."""
    axes, taps, matrix = len(shape), psfs.shape[len(shape) :], 0
    for node in np.ndindex(*psfs.shape[:axes]):
        weight = np.ones(())
        for axis, (n, k, count) in enumerate(zip(shape, taps, psfs.shape, strict=False)):
            places = np.arange(n + k - 1) - (k - 1 - k // 2) if boundary == "free" else np.arange(n)
            nodes = positions[axis] if positions else (np.arange(count) + 0.5) * n / count - 0.5
            weight = np.multiply.outer(weight, np.interp(places, nodes, np.eye(count)[node[axis]]))
        matrix = matrix + reference.dense(psfs[node], shape, boundary) * weight.ravel()
    return matrix


@pytest.mark.parametrize("boundary", reference.BOUNDARIES)
@pytest.mark.parametrize("name", GRIDS)
def test_products_are_those_of_the_dense_matrix(name, boundary, rng):
    size, shape, positions = GRIDS[name]
    psfs = rng.normal(size=size)
    A, matrix = (
        nf.Convolution(nf.psf.grid(psfs, positions), shape, boundary=boundary),
        dense(psfs, shape, positions, boundary),
    )
    x, y = rng.normal(size=A.x_shape), rng.normal(size=shape)
    assert relative_error(A @ x, matrix @ x.ravel()) < 1e-12
    assert relative_error(pickle.loads(pickle.dumps(A)).T @ y, matrix.T @ y.ravel()) < 1e-12
    assert np.vdot(A @ x, y) == pytest.approx(np.vdot(x, A.T @ y))


@pytest.mark.parametrize("method", ["sgp", "rl", "lbfgs", "gpcg"])
def test_methods_reach_the_minimum(method, rng):
    psfs, shape, noise = rng.random((2, 2, 3, 3)) + 6 * np.pad([[1]], 1), (7, 8), nf.methods[method].noise[-1]
    y = rng.poisson(40 * rng.random(shape)).astype(float)
    result = nf.solve(nf.Convolution(nf.psf.grid(psfs), shape), y, method=method, noise=noise, max_iter=50_000)
    gradient = reference.objective(dense(psfs, shape, None, "periodic"), y, result.x, noise)[1]
    assert reference.kkt_residual(result.x, gradient) < 1e-5


def test_which_axes_span_the_grid(rng):
    flat, deep = nf.psf.gaussian(1.0, 5), nf.psf.gaussian([1.0] * 3, 5)
    assert nf.psf.grid([flat, flat[1:-1]]).psfs.shape == (2, 1, 5, 5)
    assert nf.psf.grid([flat] * 3, (None, [1, 5, 9])).psfs.shape == (1, 3, 5, 5)
    assert nf.psf.grid(np.array([deep] * 5)).psfs.shape == (5, 1, 1, 5, 5, 5)
    assert nf.psf.grid(np.array([[flat] * 5] * 5)).psfs.shape == (5, 5, 5, 5)
    either = nf.psf.grid(rng.random((2, 3, 3, 3)))
    assert [nf.Convolution(either, shape, boundary="free").x_shape for shape in ((8, 8), (8, 8, 8))] == [
        (10, 10),
        (10,) * 3,
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nf.psf.grid(np.ones(5)), "leading axis"),
        (lambda: nf.psf.grid(np.ones((2, 2, 3, 3)), ([0, 1], [0, 1, 2])), "positions has"),
        (lambda: nf.psf.grid(np.ones((2, 3, 3)), [4, 1]), "increasing"),
        (lambda: nf.psf.grid([np.ones((3, 3)), np.ones(3)]), "numbers of axes"),
        (lambda: nf.psf.grid([np.ones((3, 3)), np.zeros((3, 3))]), "all zeros"),
        (lambda: nf.deconvolve(np.ones(30), nf.psf.grid(np.ones((2, 3, 3)))), "no more axes"),
        (lambda: nf.Convolution(nf.psf.grid(np.ones((2, 3, 3))), (9, 9, 9)), "same number of axes"),
    ],
)
def test_mismatches_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def widening(cells=3):
    return nf.psf.grid(
        [[nf.psf.gaussian((1.1 + 0.7 * i, 1.1 + 0.5 * j), 19) for j in range(cells)] for i in range(cells)]
    )


def observed(scene, grid):
    A = nf.Convolution(grid, np.subtract(scene.shape, grid.shape) + 1, boundary="free")
    truth = scene[tuple(slice(k // 2, k // 2 + n) for k, n in zip(grid.shape, A.y_shape, strict=True))]
    return problems.poisson_noise(A @ scene).astype("f4"), truth


@pytest.mark.parametrize("method", ["auto", "sgp"])
def test_equal_psfs_give_the_plain_result(method):
    psf = nf.psf.moffat(3.0, 15)
    image = problems.poisson_noise(problems.observe(900 * problems.cells((90, 80)) + 9, psf)[0])
    plain, on_grid = (nf.deconvolve(image, one, method=method).x for one in (psf, nf.psf.grid([[psf] * 3] * 2)))
    np.testing.assert_array_equal(on_grid, plain)


@pytest.mark.slow
def test_a_large_frame_beats_one_psf_whole_and_in_tiles():
    grid = widening()
    image, truth = observed(3000 * np.tile(problems.cells((190, 180)), (2, 2)) + 20, grid)
    whole, single = (relative_error(nf.deconvolve(image, psf).x, truth) for psf in (grid, grid.psfs[1, 1]))
    assert whole < 0.8 * single
    keywords = {"stop": None, "max_iter": 30}  # until then, each tile converges at its own pace
    tiled, whole = nf.deconvolve_tiled(image, grid, tile=150, **keywords), nf.deconvolve(image, grid, **keywords).x
    assert relative_error(tiled.compute(), truth) < 1.02 * relative_error(whole, truth)


def test_a_store_knows_its_grid(tmp_path):
    image, keywords = (
        observed(300 * problems.cells((70, 70)), widening(2))[0],
        {"tile": 30, "stop": None, "max_iter": 2},
    )
    nf.deconvolve_tiled(image, widening(2), out=tmp_path / "run.zarr", **keywords)
    with pytest.raises(ValueError, match="psf"):
        nf.deconvolve_tiled(
            image, nf.psf.grid(widening(2).psfs, ([0, 9], [0, 9])), out=tmp_path / "run.zarr", **keywords
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:psf does not match", "ignore:the result does not fit")  # under one PSF
def test_star_cluster(shared):
    arrays = np.load(shared / "data" / "satellite" / "star_cluster.npz")
    psfs = np.roll(arrays["psf25"], 1, axis=2)  # they peak at row 29
    on_grid, with_one = (nf.deconvolve(arrays["b"], psf, mask=False).x for psf in (nf.psf.grid(psfs), psfs[2, 2]))
    assert relative_error(on_grid, arrays["x_true"]) < min(0.07, 0.8 * relative_error(with_one, arrays["x_true"]))
    # Its stars lie at the centres of pixels, which a fit of their positions does not know.
    on_pixels = nf.deconvolve(arrays["b"], nf.psf.grid(psfs), mask=False, sources=None).x
    assert relative_error(on_pixels, arrays["x_true"]) < 0.06


@pytest.mark.filterwarnings("ignore:the result does not fit")
@pytest.mark.slow
def test_depth_beats_any_one_psf_and_leaves_no_steps():
    optics = {"shape": (15, 15, 15), "sample_index": 1.33, "depth": np.linspace(0, 14000, 4)}
    grid = nf.psf.confocal(1.3, 520, (300, 90, 90), **optics)
    image, truth = observed(4000 * problems.cells((68, 60, 60), count=60) + 20, grid)
    x = nf.deconvolve(image, grid).x
    assert grid.positions[0] == pytest.approx(np.linspace(0, 14000, 4) / 300 * 1.515 / 1.33)
    assert relative_error(x, truth) < min(
        relative_error(nf.deconvolve(image, one).x, truth) for one in grid.psfs[:, 0, 0]
    )
    ratios = x.mean(axis=(1, 2)) / truth.mean(axis=(1, 2))
    steps, is_border = (
        np.abs(np.diff(ratios)),
        np.isin(np.arange(len(x) - 1), np.linspace(0, len(x) - 1, 7).astype(int)),
    )
    assert np.abs(ratios - 1).max() < 0.05  # at the nodes and halfway between them, no more than elsewhere:
    assert steps[is_border].max() <= steps[~is_border].max()


def star_field(rng):
    scene = np.full((378, 378), 50.0)
    places = np.mgrid[20:370:24, 20:370:24].reshape(2, -1) + rng.integers(-3, 4, (2, 225))
    places = places[:, (places[0] > 130) | (places[1] < 250)]  # one corner has none
    scene[tuple(places)] += rng.uniform(2e4, 9e4, places.shape[1])
    return observed(scene, widening())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:psf does not match")  # as one PSF for the whole field does not
def test_measure_over_cells_with_one_empty(rng):
    image, truth = star_field(rng)
    grid, details = nf.psf.measure(image, 19, grid=3, full_output=True)
    errors = np.array(
        [
            [relative_error(a, b) for a, b in zip(*rows, strict=True)]
            for rows in zip(grid.psfs, widening().psfs, strict=True)
        ]
    )
    assert np.median(errors) < 0.08 and errors.max() < 0.35 and len(details.sources) > 100
    assert grid.psfs.sum(axis=(2, 3)) == pytest.approx(1, abs=0.01)
    with_grid, with_one = (relative_error(nf.deconvolve(image, psf).x, truth) for psf in (grid, nf.psf.measure(image)))
    assert with_grid < 0.5 * with_one


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:psf does not match")  # some of these grids are wrong on purpose
def test_command_line(tmp_path, monkeypatch, rng, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", image := star_field(rng)[0])
    np.save("grid.npy", widening().psfs)
    for k, one in enumerate(widening().psfs[:, 0]):
        np.save(f"{k}.npy", one)

    def restored(flags):
        assert main(f"deconvolve image.npy {flags} --iterations 3 -o out.npy --overwrite".split()) == 0
        return np.load("out.npy")

    def expected(grid):
        return pytest.approx(nf.deconvolve(image, grid, stop=None, max_iter=3).x, rel=1e-3, abs=0.1)

    assert restored("grid.npy --grid 3,3") == expected(widening())
    assert restored("0.npy 1.npy 2.npy --grid 1,3 --positions 0,50,300") == expected(
        nf.psf.grid(widening().psfs[:, 0], (None, [0, 50, 300]))
    )
    assert main(["psf", "measure", "image.npy", "--grid", "2", "2", "-o", "measured.fits"]) == 0
    measured = nf.psf.measure(image, grid=2)
    assert restored("measured.fits --grid 2,2") == expected(nf.psf.grid(measured.psfs.astype(np.float32)))  # as stored
    assert restored("--psf measure --grid 2,2") == expected(measured)
    assert main(["deconvolve", "image.npy", "grid.npy", "-o", "other.npy"]) == 1 and "--grid" in capsys.readouterr().err
    np.save("image.npy", rng.poisson(50, (9, 20, 20)))
    restored("--aperture 1.3 --wavelength 520 --voxel-size 300 90 90 --sample-index 1.33 --grid 3")
    assert "3x1x1 PSFs" in capsys.readouterr().out


def test_an_image_from_a_file_takes_a_grid():
    image = observed(300 * problems.cells((70, 70)), widening(2))[0]
    read, plain = (
        nf.deconvolve(one, widening(2), stop=None, max_iter=3).x for one in (nf.io.Image(image, "YX"), image)
    )
    np.testing.assert_array_equal(read, plain)
