"""The compiled parts of the source search, against SciPy and LAPACK."""

import numpy as np
import pytest
from scipy import ndimage

import nnlsfast as nf
from nnlsfast._operators.clean_psf import CleanPsf, Refinement
from nnlsfast._sources.matched_filter import Filter
from nnlsfast._sources.smoothing import blurred, gaussians, high_passed
from nnlsfast._sources.stamps import Stamps
from nnlsfast._sources.view import View
from nnlsfast._terms.noise import Noise
from nnlsfast._util.eigenvalues import eigenvalues
from nnlsfast._util.windows import in_3d


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 40, 15), (1, 7, 64), (9, 21, 147)])
def test_the_gaussian_filter_is_scipys(shape, rng):
    values = wanted = rng.random(shape, "f4")
    taps = gaussians(np.array([1.2, 3.0, 2.1]), shape)
    for axis, own in enumerate(taps):
        wanted = ndimage.correlate1d(wanted.astype(float), own, axis, mode="reflect")
    np.testing.assert_allclose(blurred(values, taps, 2), wanted, rtol=2e-6)
    np.testing.assert_allclose(high_passed(values, taps, 3.0, 2), 3 * (values - wanted), atol=1e-5)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_filtering_around_a_few_sources_equals_filtering_the_whole_frame(has_gaps, rng):
    psf, shape = CleanPsf(np.array(nf.psf.moffat(3.0, 41)), 0.0), (1, 700, 600)
    weights = (rng.random(shape) > 0.01).astype("f4") if has_gaps else 1.0
    view = View(np.where(weights, rng.normal(size=shape), np.nan), Noise(1.0, weights=weights), psf, 2)
    stamps, light = Stamps(psf, shape, np.array([0, 8, 8]), Refinement()), np.empty(shape, "f4")
    local = Filter(view, psf.values)
    for places in ([[0, 300.2, 200.7], [0, 1.3, 598.1]], [[0, 301.9, 199.4], [0, 690.0, 30.5]], [[0, 99.0, 99.0]]):
        stamps.draw(light, places := np.array(places, float), np.full(len(places), 1e4), 2)
        for one in (local, whole := Filter(view, psf.values)):
            one.update(light, places, stamps.full_reach)
        np.testing.assert_allclose(local.response, whole.response, atol=0.01)


@pytest.mark.parametrize("steps", [(1, 1, 1), (1, 2, 3), (2, 3, 2)])
@pytest.mark.parametrize("shape", [(30,), (25, 90), (12, 14, 19)])
def test_a_stamp_is_scipys_spline_through_the_psf(shape, steps, rng):
    psf = nf.psf.gaussian([2.0] * len(shape), 25)
    is_blurred = np.array(in_3d((1,) * len(shape), 0))
    refinement = Refinement(steps=tuple(np.where(is_blurred, steps, 1)))
    stamps = Stamps(CleanPsf(np.array(psf), 0.0), in_3d(shape, 1), 6 * is_blurred, refinement)
    for place in rng.uniform(-1, shape, (3, len(shape))):
        light = np.zeros(in_3d(shape, 1), np.float32)
        stamps.add_cores(light, np.array([in_3d(tuple(place), 0.0)]), np.ones(1), 2)
        offsets = np.indices(shape) - place.reshape(-1, *[1] * len(shape))
        wanted = ndimage.map_coordinates(psf, offsets + 12, order=5, mode="grid-constant")
        np.testing.assert_allclose(light.reshape(shape), wanted, atol=1e-5 * psf.max())


@pytest.mark.parametrize("size", [1, 2, 3])
def test_eigenvalues_are_lapacks(size, rng):
    matrices, root = rng.normal(size=(50, 2, size, size)), rng.normal(size=(size, size))
    matrices += matrices.swapaxes(-1, -2)
    matrices[0] = 0
    matrices[1] = np.eye(size)
    for given in (matrices, root @ root.T @ matrices):
        np.testing.assert_allclose(eigenvalues(given), np.sort(np.linalg.eigvals(given).real), atol=1e-10)
