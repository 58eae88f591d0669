"""The verdict, the figure and the paragraph of a restoration."""

import pickle
import warnings

import numpy as np
import pytest
import real_images
from benchmarks import real_pairs
from scipy import ndimage, special

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._report.sharpness import core_share, point_after, widths_between_pixels, widths_of

PSF = nf.psf.gaussian(1.5)
IMAGE = problems.poisson_noise(problems.observe(900 * problems.cells((140, 140)) + 20, PSF)[0])


def restored(*arguments, **keywords):
    """Every doubt must also be a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = nf.deconvolve(*arguments, **keywords)
    assert [str(one.message) for one in caught if "bad pixels" not in str(one.message)] == list(result.doubts)
    return result


def text_of(figure):
    return " ".join(" ".join(text.get_text() for axes in figure.axes for text in axes.texts).split())


def test_a_good_run_passes():
    result = restored(IMAGE, PSF)
    assert not result.doubts and "This result passes every check" in text_of(result.plot())


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("image", "psf", "keywords", "words"),
    [
        (IMAGE, nf.psf.gaussian(3.0), {"correct_psf": False}, "does not fit"),
        (IMAGE, nf.psf.gaussian(6.0), {}, "far too wide"),
        (IMAGE, nf.psf.widefield(1.45, 461, (650, 650)), {}, "undersampled"),
        (np.minimum(IMAGE, 300), PSF, {}, "saturated"),
        (IMAGE, PSF, {"max_iter": 3}, "raise max_iter"),
    ],
)
def test_each_check_can_fail(image, psf, keywords, words):
    result = restored(image, psf, **keywords)
    assert any(words in doubt for doubt in result.doubts) and words in repr(result)
    text = text_of(result.plot())
    assert "Do not trust this result yet" in text and words in text


@pytest.mark.slow
def test_good_and_bad_runs_on_real_images_are_told_apart(shared):
    frames, pairs = real_images.frames(shared / "data"), list(real_pairs.pairs(shared / "data" / "pairs"))
    worm, stars, nuclei = (frames[name]()[0] for name in ("C. elegans", "M13", "nuclei"))
    good = [frames[name]() for name in ("Hubble field", "SDSS, IC 3478", "DECaLS", "M13", "C. elegans", "nuclei")]
    good += [(worm, None), *((pair.image, nf.psf.gaussian(pair.sigma)) for pair in pairs)]
    bad = [(worm, nf.psf.gaussian(4.0)), (worm, nf.psf.motion(15.0)), (stars, nf.psf.moffat(7.0))]
    bad += [
        (nuclei, nf.psf.widefield(*optics, index=1.512))
        for optics in ((1.45, 461, (300, 650, 650)), (0.7, 461, (300, 130, 130)))
    ]
    bad += [(nf.io.read(shared / "data" / "formats" / "cluster.nd2"), None)]
    bad += [(pair.image, nf.psf.gaussian(2.5 * pair.sigma)) for pair in pairs]
    assert [restored(*one).doubts for one in good] == [()] * len(good)
    assert [k for k, one in enumerate(bad) if not restored(*one).doubts] == []


@pytest.mark.slow
def test_the_report_shows_the_doubtful_frame_by_its_name_with_a_scale_bar():
    data = np.array([[IMAGE, IMAGE], [IMAGE, IMAGE], [IMAGE, np.minimum(IMAGE, 300)]])
    scales = {"T": nf.io.Scale(30, "s"), "Y": nf.io.Scale(0.1, "um"), "X": nf.io.Scale(0.1, "um")}
    result = restored(nf.io.Image(data, "TCYX", scales, {"channels": [{"Name": "DAPI"}, {"Name": "$GFP_{$"}]}), PSF)
    assert [bool(frame.doubts) for frame in result.frames] == [False] * 5 + [True] and "1 of 6" in result.doubts[0]
    figure = result.plot()
    assert "channel 1 ($GFP_{$), time 2 (60 s)" in text_of(figure) and figure._repr_png_()
    assert "channel 0 (DAPI), time 1 (30 s)" in text_of(result.frames[1].plot())
    panels = {axes.get_title(): axes for axes in figure.axes}
    before, after = panels["before"].images[0], panels["after"].images[0]
    assert before.norm is after.norm and before.norm(np.mean(before.get_clim())) == pytest.approx(0.5)
    (bar,) = panels["before"].artists
    assert (bar.txt_label.get_text(), bar.size_bar.get_children()[0].get_width()) == ("2 µm", pytest.approx(20))
    assert "meets Nyquist (2) yes yes" in text_of(figure) and "PSF as given 0.354 0.354" in text_of(figure)


@pytest.mark.parametrize("shape", [(300, 280), (60, 90, 90)])
def test_the_resolution_is_that_of_a_known_filter(shape, rng):
    scene, sigmas = ndimage.gaussian_filter(rng.normal(size=shape), 0.5), np.array([2.0, 1.6, 1.6][-len(shape) :])
    data, psf = ndimage.gaussian_filter(scene, sigmas, truncate=8), nf.psf.gaussian(sigmas)
    assert widths_of(psf) == pytest.approx(2.355 * sigmas, rel=0.04)
    for share in (1.0, 0.8, 1.3):
        result = ndimage.gaussian_filter(scene, share * sigmas, truncate=8)
        point = point_after(data, result, psf)
        assert widths_between_pixels(point) == pytest.approx(2.355 * share * sigmas, rel=0.08)
        expected = special.erf(2.355 / share / 8**0.5) ** len(shape)
        assert core_share(point, 2.355 * sigmas) == pytest.approx(expected, rel=0.12)


def test_the_paragraph_names_the_version_the_method_the_psf_the_noise_and_the_call():
    text = restored(IMAGE, PSF, smoothing=2, mask=np.zeros(IMAGE.shape, bool)).describe()
    for words in (f"nnlsfast {nf.__version__}", "MacKay 1992", "supplied as an array", "Poisson", "electrons for each"):
        assert words in text
    assert text.endswith("nnlsfast.deconvolve(image, psf, mask=..., smoothing=2)")
    assert restored(IMAGE).describe().count("estimated from the image's spectrum") == 1
    named = restored(IMAGE, PSF, method="rl")
    assert nf.methods["rl"].citation in named.describe() == pickle.loads(pickle.dumps(named)).describe()
    assert "MacKay" not in named.describe() and "Benvenuto" in nf.solve(np.eye(3), [1, 2, 3], method="sgp").describe()
    assert "deconvolve_views(images, psfs" in nf.deconvolve_views([IMAGE, IMAGE], [PSF, PSF], offsets=0).describe()
