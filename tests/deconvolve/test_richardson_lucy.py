"""`richardson_lucy` against scikit-image."""

import inspect

import numpy as np
import pytest
from benchmarks.quality import skimage_errors
from skimage import restoration

import nnlsfast as nf


def test_signature_is_scikit_images():
    ours, theirs = (inspect.signature(f).parameters.values() for f in (nf.richardson_lucy, restoration.richardson_lucy))
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize(
    ("shape", "taps"),
    [
        ((40,), (6,)),
        ((30, 33), (5, 7)),
        ((30, 33), (4, 6)),
        ((9, 12, 13), (3, 4, 5)),
        ((2, 20, 21), (1, 5, 5)),
        ((20, 21, 3), (5, 5, 1)),
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8", "u1"])
@pytest.mark.parametrize(
    "keywords", [{}, {"num_iter": 7, "clip": False}, {"num_iter": 3, "filter_epsilon": 0.1}, {"num_iter": 0}]
)
def test_result_is_scikit_images(rng, shape, taps, dtype, keywords):
    image, psf = ((200 if dtype == "u1" else 1) * rng.uniform(0.5, 1, shape)).astype(dtype), rng.uniform(0.5, 1, taps)
    expected = restoration.richardson_lucy(image, psf, **keywords)
    exact = restoration.richardson_lucy(image.astype(float), psf, **keywords)
    found = nf.richardson_lucy(image, psf, **keywords)
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    # With an even PSF the iteration amplifies rounding, so float32 is judged against float64.
    np.testing.assert_allclose(found, exact, atol=(1e-3 if dtype == "f4" else 1e-8) * exact.max())


def test_tiny_units_and_missing_pixels_do_no_harm():
    image, psf = nf.problems.texture((40, 40)), nf.psf.gaussian(1.0)
    clean = nf.richardson_lucy(image, psf, clip=False)
    np.testing.assert_allclose(1e20 * nf.richardson_lucy(1e-20 * image, psf), clean, rtol=1e-7)
    image[20, 20] = np.nan
    holed = nf.richardson_lucy(image, psf, clip=False)
    assert np.isfinite(holed).all()
    np.testing.assert_allclose(holed[:10], clean[:10], atol=1e-3)


def test_the_quality_benchmarks_copy_of_scikit_images_iteration_is_faithful():
    image, psf = nf.problems.texture((40, 40)).astype("f4"), nf.psf.gaussian(1.0).astype("f4")
    peaks = skimage_errors(image, psf, np.max, most=5)
    assert peaks == pytest.approx([restoration.richardson_lucy(image, psf, k, False).max() for k in range(1, 6)], 1e-5)
