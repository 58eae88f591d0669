"""Real frames with no tuning, and the examples that run on real data."""

import numpy as np
import pytest
import real_images
import unmixing
from scipy import ndimage

import nnlsfast as nf

NAMES = list(real_images.frames(None))
pytestmark = pytest.mark.filterwarnings(
    "ignore::astropy.utils.exceptions.AstropyWarning",
    "ignore:.*bad pixels",
    "ignore:psf does not match",
    "ignore:the result does not fit",
)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", NAMES)
def test_frame_is_sharper_with_its_flux_and_no_bright_border(shared, name):
    image, psf = real_images.frames(shared / "data")[name]()
    result = nf.deconvolve(image, psf)
    x, image = result.x, np.where(np.isfinite(image), image, result.x).astype(float)
    assert result.success and result.estimates["damaged"] < 1e-4 * x.size
    assert np.square(np.diff(x)).sum() > np.square(np.diff(ndimage.uniform_filter(image, 3))).sum()
    assert x.max() > image.max()
    rim = np.pad(np.zeros(np.subtract(x.shape[-2:], 6), bool), 3, constant_values=True)
    assert x[..., rim].mean() < image[..., rim].mean() + 0.1 * image.std()
    if name not in LIGHT_CROSSES_THE_BORDER:
        assert x.sum(dtype=float) == pytest.approx(image.sum(), rel=0.01)


# Where wings reach far beyond the frame, the light that they carried across its border is put back.
LIGHT_CROSSES_THE_BORDER = ("Hubble, Abell 2744", "nuclei", "hollow bead")


@pytest.mark.slow
@pytest.mark.parametrize("name", LIGHT_CROSSES_THE_BORDER[1:])  # Abell's sky is also over-subtracted
def test_flux_is_kept_where_no_light_can_leave(shared, name):
    image, psf = real_images.frames(shared / "data")[name]()
    x = nf.deconvolve(image, psf, boundary="periodic", method="sgp", max_iter=100).x
    assert x.sum(dtype=float) == pytest.approx(image.sum(dtype=float), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["M13", "Spitzer"])
def test_stars_do_not_move(shared, name):
    image, psf = real_images.frames(shared / "data")[name]()
    # The centre of a star that is one pixel wide can be measured only to the nearest pixel.
    x, image = nf.deconvolve(image, psf, resolution=2.5).x, np.nan_to_num(image).astype(float)
    is_star = (image == ndimage.maximum_filter(image, 15)) & (image > np.percentile(image, 99.5))
    boxes = [np.s_[r - 3 : r + 4, c - 3 : c + 4] for r, c in np.argwhere(is_star[9:-9, 9:-9]) + 9]
    before, after = (
        np.array([ndimage.center_of_mass((a[box] - a[box].min()) ** 2) for box in boxes]) for a in (image, x)
    )
    assert len(boxes) > 20
    assert np.abs(np.median(after - before, axis=0)).max() < 0.05  # pixels


@pytest.mark.slow
def test_a_globular_cluster_gets_no_moats(shared):
    image, psf = real_images.frames(shared / "data")["M13"]()
    result = nf.deconvolve(image, psf)
    sky = np.percentile(image, 1)
    assert len(result.sources) > 500 and (result.x < 0.8 * sky).mean() < 0.002


def test_the_dwarfs_faint_sources_keep_their_flux_on_a_sky_that_is_not_clipped(shared):
    image, psf = real_images.frames(shared / "data")["Hubble, Abell 2744"]()
    result, (rows, columns) = nf.deconvolve(image, psf), np.indices(image.shape)
    assert result.estimates["sky"] < 0 and (result.x == 0).mean() < 0.2
    smooth = ndimage.gaussian_filter(image.astype(float), 1.5)
    height = smooth - ndimage.median_filter(smooth, 21)
    sources = np.argwhere(
        ((smooth == ndimage.maximum_filter(smooth, 9)) & (height > 0.003) & (height < 0.02))[5:-5, 5:-5]
    )
    assert len(sources) > 5
    for row, column in sources + 5:
        distance = np.hypot(rows - row, columns - column)
        before, after = ((v[distance <= 4] - np.median(v[np.abs(distance - 10) < 2])).sum() for v in (image, result.x))
        assert after > 0.8 * before


@pytest.mark.slow
def test_unmixing_examples(shared, capsys):
    for example in (unmixing.jasper_ridge, unmixing.signatures, unmixing.surveying):
        example(shared / "data")
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 1 + 21 + 4
    assert float(lines[0].split(" rms")[0].split()[-1]) < 0.1
