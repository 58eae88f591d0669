"""The figure of a result."""

import numpy as np
import pytest
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import problems, psf


def test_report_shows_the_data_the_result_and_their_residual():
    blur = psf.gaussian(1.5)
    image = problems.gaussian_noise(ndimage.convolve(problems.cells((40, 50)), blur), 0.02)
    result = nf.deconvolve(image, blur, boundary="reflect")
    panels = {axes.get_title().partition(":")[0]: axes for axes in result.plot().axes}
    before, after, residual, convergence = map(panels.get, ("before", "after", "residual", "convergence"))
    np.testing.assert_allclose(before.images[0].get_array(), image, atol=1e-12)
    np.testing.assert_array_equal(after.images[0].get_array(), result.x)
    np.testing.assert_allclose(residual.images[0].get_array(), result.residual)
    np.testing.assert_array_equal(convergence.lines[0].get_ydata(), result.history["objective"])


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "axes"), [((60,), 1), ((9, 20, 22), 3), ((2, 20, 22), 2)])
def test_report_draws_signals_volumes_and_stacks(shape, axes):
    result = nf.deconvolve(problems.poisson_noise(100 * problems.texture(shape)), psf.gaussian((1.0,) * axes))
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    assert any("XZ" in one.get_title() for one in result.plot().axes) == (axes == 3)
    assert f"nit: {result.nit}" in repr(result)
    assert "<th>nit</th>" in result._repr_html_()
