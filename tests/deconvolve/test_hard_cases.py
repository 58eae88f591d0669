"""The hard cases in `../shared/cases/deconvolve`, as its README states them."""

import numpy as np
import pytest

from nnlsfast import deconvolve

# The largest error allowed, relative to the input's, and what else must hold.
CASES = {
    "zero_background": (0.65, "flux"),
    "uint16_counts": (0.72, "flux unclipped"),
    "bright_edges": (0.85, "edges"),
    "even_psf": (0.55, "peaks"),
    "asymmetric_psf_3d": (0.35, "peaks flux"),
    "prime_shape_3d": (0.65, "peaks"),
    "negative_pixels": (0.7, "peaks"),
    "uint16_psf": (0.72, "flux"),
    "psf_deeper_than_stack": (0.8, "peaks"),
    "rgb_image": (0.75, ""),
    "nan_pixels": (0.72, ""),
}
FIFTY_RL = {"method": "rl", "stop": None, "max_iter": 50}


def load(shared, name):
    with np.load(shared / "cases" / "deconvolve" / f"{name}.npz") as case:
        return case["image"], case["psf"], case["truth"]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("keywords", [FIFTY_RL, {}, {"method": "rl"}], ids=["50 RL", "default", "RL, auto"])
@pytest.mark.parametrize("name", CASES)
def test_case(shared, name, keywords):
    (image, psf, truth), (limit, claims) = load(shared, name), CASES[name]
    before = image.copy(), psf.copy()
    out = deconvolve(image, psf, channel_axis=-1 if name == "rgb_image" else None, **keywords).x
    np.testing.assert_equal((image, psf), before)
    assert out.shape == image.shape and out.dtype.kind == "f" and np.isfinite(out).all() and out.min() >= 0
    known = np.isfinite(image)
    assert np.linalg.norm((out - truth)[known]) <= limit * np.linalg.norm((image - truth)[known])
    if "flux" in claims:
        assert out.sum() == pytest.approx(truth.sum(), rel=0.01)
    if "unclipped" in claims:
        assert out.max() > image.max()
    if "edges" in claims:
        error = np.abs(out - truth)
        error[4:-4, 4:-4] = 0
        assert error.max() <= 0.05
    if "peaks" in claims:
        for source in np.argwhere(truth > np.median(truth)):
            assert out[tuple(source)] == out[tuple(slice(max(k - 3, 0), k + 4) for k in source)].max()


def test_unnormalised_integer_psf(shared):
    image, psf, _ = load(shared, "uint16_psf")
    expected = deconvolve(image, psf / psf.sum(), **FIFTY_RL).x
    np.testing.assert_allclose(deconvolve(image, psf, **FIFTY_RL).x, expected, atol=1e-4 * expected.max())


def test_colours_must_be_declared(shared):
    image, psf, _ = load(shared, "rgb_image")
    with pytest.raises(ValueError, match=r"\(7, 7\).*\(64, 64, 3\).*channel_axis"):
        deconvolve(image, psf)
    out = deconvolve(image, psf, channel_axis=-1, **FIFTY_RL).x
    np.testing.assert_array_equal(out[..., 1], deconvolve(image[..., 1], psf, **FIFTY_RL).x)
