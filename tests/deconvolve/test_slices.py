"""Slices with a factor or an offset of their own are corrected, and real structure along an axis is left alone."""

import numpy as np
import pytest
import scipy.signal

import nnlsfast as nf
from nnlsfast import problems

PSFS = {
    "image": nf.psf.moffat(4, 21),
    "confocal": nf.psf.gaussian((2, 1.4, 1.4), (15, 11, 11)),
    "widefield": nf.psf.widefield(1.2, 520, (300, 110, 110), index=1.33, shape=(47, 61, 61)),
}
SHAPES = {"image": (120, 150), "confocal": (32, 56, 64), "widefield": (24, 64, 56)}


def light(kind, seed=0):
    return scipy.signal.fftconvolve(1000 * problems.cells(SHAPES[kind], seed=seed) + 20, PSFS[kind], "same")


def exposed(mean, seed=0):
    return np.random.default_rng(seed).poisson(np.maximum(mean, 0)) + 100.0


def along(values, axis, ndim):
    return np.reshape(values, [-1 if k == axis else 1 for k in range(ndim)])


def reported(plan, axis, length):
    assert {one.axis for one in plan.slices} == {axis}
    factors, offsets = np.ones(length), np.zeros(length)
    for _, position, factor, offset in plan.slices:
        factors[position], offsets[position] = factor, offset
    return factors, offsets


@pytest.mark.filterwarnings("ignore:.*bad pixels")
@pytest.mark.parametrize(
    ("name", "error", "flux", "faulty"), [("dim_planes", 0.75, 0.07, [6, 14, 15]), ("unlit_plane", 0.75, 0.02, [11])]
)
def test_the_cases_of_planes(shared, name, error, flux, faulty):
    case = np.load(shared / f"cases/acquisition/{name}.npz")
    result = nf.deconvolve(case["image"], case["psf"])
    lit = np.arange(24) != case.get("bad", -1)
    x, image, truth = (one[lit].astype(float) for one in (result.x, case["image"], case["truth"]))
    assert np.linalg.norm(x - truth) <= error * np.linalg.norm(image - truth)
    assert x.sum() == pytest.approx(truth.sum(), rel=flux)
    assert [one[:2] for one in result.plan.slices] == [(0, k) for k in faulty]
    assert nf.Plan.from_json(result.plan.to_json()) == result.plan


def test_striped_rows_are_restored_as_if_their_offsets_were_known(shared):
    case = np.load(shared / "cases/acquisition/row_stripes.npz")
    image, psf, truth = (case[name].astype(float) for name in ("image", "psf", "truth"))
    offsets = np.median(image - scipy.signal.fftconvolve(truth, psf, "same"), axis=1)
    result, known = nf.deconvolve(image, psf), nf.deconvolve(image - offsets[:, None], psf)
    assert np.std(reported(result.plan, 0, 128)[1] - offsets) < 0.25 * offsets.std()
    assert np.linalg.norm(result.x - truth) < 1.05 * np.linalg.norm(known.x - truth)
    # What all rows share cannot be told from a sky.
    assert result.x.sum() == pytest.approx(truth.sum() + offsets.mean() * truth.size, rel=0.03)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("kind", "axis"), [("confocal", 0), ("confocal", 1), ("widefield", 0), ("image", 1)])
@pytest.mark.parametrize("seed", [0, 1])
def test_dim_slices_are_found_along_any_axis(kind, axis, seed):
    n, mean = SHAPES[kind][axis], light(kind, seed)
    factors = np.ones(n)
    factors[[n // 3, 2 * n // 3, 2 * n // 3 + 1]] = 0.7, 0.6, 0.6
    dimmed = mean * along(factors, axis, mean.ndim)
    plan = nf.estimate(exposed(dimmed), PSFS[kind])
    found, offsets = (along(one, axis, mean.ndim) for one in reported(plan, axis, n))
    assert np.linalg.norm((dimmed + 100 - offsets) / found - 100 - mean) < 0.4 * np.linalg.norm(dimmed - mean)


@pytest.mark.parametrize(("kind", "share"), [("confocal", 0.7), ("widefield", 0.6)])
@pytest.mark.parametrize("seed", [3, 4])
def test_flicker_in_every_plane_is_found_as_far_as_the_scene_cannot_imitate_it(kind, share, seed):
    factors = np.random.default_rng(seed).normal(1, 0.08, SHAPES[kind][0])
    plan = nf.estimate(exposed(light(kind) * along(factors, 0, 3)), PSFS[kind])
    assert np.std(reported(plan, 0, len(factors))[0] / factors) < share * factors.std()


def test_mask_false_leaves_slices_as_they_are():
    image = exposed(light("confocal") * along(1 - 0.5 * (np.arange(32) == 9), 0, 3))
    assert nf.deconvolve(image, PSFS["confocal"]).estimates["slices"] == 1
    assert not nf.deconvolve(image, PSFS["confocal"], mask=False).plan.slices


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("kind", "axis"), [("image", 0), ("image", 1), ("confocal", 2)])
def test_stripes_do_not_depend_on_units_and_survive_a_mask(kind, axis):
    offsets = np.random.default_rng(1).normal(0, 25, SHAPES[kind][axis])
    image = exposed(light(kind)) + along(offsets, axis, PSFS[kind].ndim)
    image[..., 20:26, 30:33] = np.nan
    factors, found = reported(nf.estimate(image, PSFS[kind]), axis, len(offsets))
    assert (factors == 1).all()
    assert np.std(found - offsets) < 0.45 * offsets.std()
    np.testing.assert_allclose(
        reported(nf.estimate(1e-6 * image, PSFS[kind]), axis, len(offsets))[1], 1e-6 * found, atol=1e-7
    )


def aligned_scenes(shape):
    position, rng = along(np.arange(shape[0]), 0, len(shape)) + np.zeros(shape), np.random.default_rng(0)
    middle = shape[0] // 2
    yield position == middle
    yield position >= middle
    yield (position == middle) & (rng.random(shape) < 0.02)
    yield along(rng.random(shape[0]) ** 8, 0, len(shape)) + np.zeros(shape)
    yield from (position % period < period // 2 for period in (4, 6, 10))


@pytest.mark.slow
@pytest.mark.parametrize("kind", PSFS)
@pytest.mark.parametrize("photons", [1e2, 1e6])
@pytest.mark.parametrize("width", [1, 0.9])
def test_sheets_edges_and_gratings_are_left_alone(kind, photons, width):
    true = nf.psf.resample(PSFS[kind], width, 1.0)
    for number, scene in enumerate(aligned_scenes(SHAPES[kind])):
        padded = np.pad(photons * scene, [(0, 0)] + [(k // 2, k // 2) for k in true.shape[1:]], "symmetric")
        padded = np.pad(padded, [(len(true) // 2,) * 2] + [(0, 0)] * (true.ndim - 1))
        image = exposed(scipy.signal.fftconvolve(padded, true, "valid"))
        assert not nf.estimate(image, PSFS[kind]).slices, number
