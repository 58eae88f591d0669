"""A wide PSF as an exact core and a halo on a coarse grid."""

import numpy as np
import pytest
import scipy.signal
from reference import BOUNDARIES

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._deconvolve import optics
from nnlsfast._operators.halo import SplitBlur
from nnlsfast._operators.halo_split import Split
from nnlsfast._operators.psf_grid import PsfGrid, placed

WIDEFIELD = nf.psf.widefield(1.2, 520, (300, 110, 110), index=1.33, shape=(31, 95, 95))
TELESCOPE = nf.psf.moffat(3, 301, beta=1.6)


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def matrix(blur, adjoint):
    return np.array([blur.apply(unit, adjoint) for unit in np.eye(np.prod(blur.y_shape if adjoint else blur.x_shape))])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("is_grid", [False, True])
@pytest.mark.parametrize(
    ("shape", "taps", "split"),
    [
        ((23,), (14,), Split((2,), (3,))),
        ((9, 11), (8, 13), Split((1, 2), (2, 3))),
        ((4, 5, 7), (5, 9, 6), Split((1, 2, 1), (1, 2, 2))),
    ],
)
def test_the_adjoint_is_the_transposed_matrix(boundary, is_grid, shape, taps, split, rng):
    nodes = (2,) + (1,) * (len(shape) - 1)
    grid = placed(PsfGrid(rng.random(nodes + taps), (None,) * len(shape)), shape)
    blur = SplitBlur(grid if is_grid else rng.random(taps), shape, split, boundary=boundary, center=None)
    np.testing.assert_allclose(matrix(blur, False), matrix(blur, True).T, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 3e-3])
@pytest.mark.parametrize("scene", [problems.cells, problems.texture])
@pytest.mark.parametrize(("psf", "shape"), [(WIDEFIELD, (16, 96, 96)), (TELESCOPE, (256, 256))])
def test_the_error_is_about_the_tolerance(psf, shape, scene, tolerance):
    A = nf.Convolution(psf, shape, boundary="free", tolerance=tolerance)
    whole = np.add(shape, psf.shape) - 1
    assert np.prod(A.x_shape) < 0.5 * np.prod(whole)
    x = scene(A.x_shape)
    exact = scipy.signal.fftconvolve(np.pad(x, [(k // 2,) * 2 for k in whole - A.x_shape], "edge"), psf, "valid")
    assert np.std(A @ x - exact) < 2 * tolerance * exact.std()


@pytest.mark.parametrize("boundary", ["zero", "reflect"])
def test_other_borders_keep_their_meaning(boundary):
    x = problems.cells((256, 256))
    exact, split = (
        nf.Convolution(nf.psf.moffat(3, 511, beta=1.6), x.shape, boundary=boundary, tolerance=t) @ x for t in (0, 3e-3)
    )
    assert 1e-9 < np.std(split - exact) < 6e-3 * exact.std()


def test_a_compact_psf_stays_exact():
    psf, x = nf.psf.gaussian((2, 2), 15), problems.texture((142, 142))
    A = nf.Convolution(psf, (128, 128), boundary="free", tolerance=0.01)
    np.testing.assert_allclose(A @ x, scipy.signal.fftconvolve(x, psf, "valid"), atol=1e-12)


@pytest.fixture(scope="module")
def stack():
    blurred, truth = problems.observe(3000 * problems.cells((46, 190, 190), count=30), WIDEFIELD)
    return problems.poisson_noise(blurred).astype(np.float32), truth


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sgp", "rl", "lbfgs", "isra"])
def test_a_stack_is_restored_as_well_as_through_the_exact_convolution(stack, method, monkeypatch):
    image, truth = stack
    assert optics.prepared(WIDEFIELD, image.shape).split

    def late_error():
        """The mean over ten iterations, since a long Barzilai-Borwein step can spoil any single one."""
        errors = []
        nf.deconvolve(
            image,
            WIDEFIELD,
            method=method,
            stop=None,
            max_iter=40,
            callback=lambda state: errors.append(error(state.x, truth)),
        )
        return np.mean(errors[-10:])

    split = late_error()
    monkeypatch.setattr(optics, "choose_split", lambda *_: None)
    assert split < 1.1 * late_error()


@pytest.mark.slow
def test_haze_gets_the_steps_that_it_needs(stack):
    image, truth = stack
    few = nf.deconvolve(image, WIDEFIELD, stop=None, max_iter=25).x
    assert error(nf.deconvolve(image, WIDEFIELD).x, truth) < 0.9 * error(few, truth)


@pytest.mark.slow
def test_a_grid_by_depth_is_split_too(stack):
    image, _ = stack
    grid = nf.psf.widefield(1.2, 520, (300, 110, 110), (31, 95, 95), index=1.4, sample_index=1.33, depth=[0, 4500])
    A, exact = (nf.Convolution(grid, image.shape, boundary="free", tolerance=t) for t in (3e-3, 0))
    x = problems.texture(A.x_shape)
    blurred = exact @ np.pad(x, [(k // 2,) * 2 for k in np.subtract(exact.x_shape, A.x_shape)], "edge")
    assert x.size < np.prod(exact.x_shape) / 2
    assert np.std(A @ x - blurred) < 0.01 * blurred.std()


@pytest.mark.slow
def test_tiles_overlap_by_the_core_of_a_telescopes_psf(tmp_path):
    blurred, _ = problems.observe(1000 * problems.cells((620, 620), count=40) + 50, TELESCOPE)
    image = problems.poisson_noise(blurred).astype(np.float32)
    tiled = nf.deconvolve_tiled(image, TELESCOPE, memory="12MiB", out=tmp_path / "out.zarr")
    assert tiled.npartitions > 1
    assert error(tiled.compute(), nf.deconvolve(image, TELESCOPE).x) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the result does not fit")  # the computed PSF lacks the microscope's aberrations
def test_a_flat_background_under_a_stack_gets_no_moat(shared):
    import tifffile

    image = tifffile.imread(shared / "data/microscopy/dapi_001.tif")[:, 10:138]
    x = nf.deconvolve(image, nf.psf.widefield(1.45, 461, (300, 130, 130), index=1.512, shape=(79, 101, 101))).x[20]
    beside, far, nucleus = x[25:35, 20:40].mean(), np.median(x[:12]), x[60:70, 20:30].mean()
    assert far - beside < 0.005 * nucleus
