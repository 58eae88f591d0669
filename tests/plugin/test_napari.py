"""The real widget, on an offscreen Qt. `.ci/installs` runs this where the `napari` extra is installed."""

import os
import threading

import numpy as np
import pytest

import nnlsfast as nf
from nnlsfast import problems

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
napari = pytest.importorskip("napari", reason="the napari extra is not installed")
pytest.importorskip("pytestqt", reason="pytest-qt is not installed")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]

PSF = nf.psf.gaussian(1.5)
CELLS = problems.poisson_noise(problems.observe(900 * problems.cells((100, 110)) + 20, PSF)[0])


@pytest.fixture
def viewer():
    """Without a canvas, which would need OpenGL."""
    return napari.components.ViewerModel()


@pytest.fixture
def widget(viewer, qtbot):
    """As napari makes it, from the manifest."""
    import npe2

    (command,) = npe2.PluginManifest.from_distribution("nnlsfast").contributions.commands
    module, name = command.python_name.split(":")
    made = getattr(__import__(module, fromlist=[name]), name)(viewer)
    qtbot.addWidget(made.native)
    made.show()
    return made


@pytest.fixture
def run(widget, qtbot):
    def click():
        widget.start.native.click()
        qtbot.waitUntil(lambda: widget.start.enabled, timeout=120_000)
        return widget.message.value

    return click


def test_a_real_image_with_no_psf(shared, viewer, run):
    import tifffile

    image = tifffile.imread(shared / "data" / "microscopy" / "celegans.tif")
    viewer.add_image(image, name="worm", scale=(0.2, 0.2), translate=(5, 7), units="um", colormap="green")
    assert run().startswith("This result passes every check.")
    layer = viewer.layers["worm restored"]
    np.testing.assert_array_equal(layer.data, nf.deconvolve(image).x)
    assert (tuple(layer.scale), tuple(layer.translate)) == ((0.2, 0.2), (5, 7))
    assert layer.units == viewer.layers["worm"].units and layer.colormap.name == "green"
    assert "estimated from the image's spectrum" in layer.metadata["description"]


@pytest.mark.parametrize("axes", ["TCYX", "CTYX"])
def test_sources_become_points_in_their_own_frames(axes, viewer, widget, run):
    scene = np.zeros((2, 3, 60, 60))
    places = [(a, b, 15 + 10 * a, 15 + 12 * b) for a, b in np.ndindex(2, 3)]
    scene[*np.transpose(places)] = 3e4
    blurred = [nf.Convolution(PSF, (60, 60)) @ one for one in scene.reshape(-1, 60, 60)]
    viewer.add_image(problems.poisson_noise(np.reshape(blurred, scene.shape) + 50), name="spots", scale=(1, 1, 2, 2))
    widget.origin.value = "Take it from a layer"
    widget.psf.value = viewer.add_image(PSF, name="psf")
    widget.axes.value = axes
    run()
    points = viewer.layers["spots sources"]
    np.testing.assert_allclose(sorted(points.data.tolist()), places, atol=0.1)
    np.testing.assert_allclose(points.features["flux"], 3e4, rtol=0.05)
    assert tuple(points.scale) == (1, 1, 2, 2)


def test_the_optics_take_the_voxel_size_from_the_layer(viewer, widget, run):
    psf = nf.psf.confocal(1.4, 520, (200, 60, 60))
    blurred, truth = problems.observe(900 * problems.cells(np.add((12, 40, 40), psf.shape) - 1) + 5, psf)
    viewer.add_image(image := problems.poisson_noise(blurred), name="stack", scale=(0.2, 0.06, 0.06), units="um")
    assert not widget.aperture.visible
    widget.origin.value, widget.microscope.value = "Compute it from the optics", "confocal"
    assert widget.aperture.visible and (widget.spacing.value, widget.pixel.value) == (200, 60)
    assert "confocal PSF" in run()
    assert np.linalg.norm(viewer.layers["stack restored"].data - truth) < 0.8 * np.linalg.norm(image - truth)


def test_colours_stay_colours(viewer, run):
    viewer.add_image((np.dstack([CELLS] * 3) // 4).astype("u1"), name="photo", rgb=True)
    run()
    layer = viewer.layers["photo restored"]
    assert layer.rgb and layer.data.mean() == pytest.approx((CELLS // 4).mean() / 255, rel=0.03)


def test_errors_are_messages(viewer, widget, run):
    assert "no image layer" in run()
    viewer.add_image(np.full((40, 40), np.nan), name="blank", contrast_limits=(0, 1))
    assert "blank is not restored: " in run() and "no usable pixel" in widget.message.value
    widget.origin.value = "Compute it from the optics"
    assert "size of a pixel" in run()
    widget.pixel.value, widget.index.value = 100, 1.0
    assert "pass the immersion medium's index" in run()
    widget.axes.value = "ZYX"
    assert "has 2 axes" in run()
    assert len(viewer.layers) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_doubtful_result_says_so(viewer, widget, run):
    viewer.add_image(CELLS)
    widget.origin.value, widget.psf.value = "Take it from a layer", viewer.add_image(nf.psf.gaussian(6.0))
    assert run().startswith("Do not trust this result yet")


def test_it_runs_off_the_guis_thread_shows_progress_and_can_be_cancelled(viewer, widget, qtbot, run, monkeypatch):
    may_go_on, deconvolve, threads = threading.Event(), nf.deconvolve, []

    def slowly(*arguments, callback, **keywords):
        threads.append(threading.current_thread())
        return deconvolve(*arguments, callback=lambda state: (callback(state), may_go_on.wait(60)), **keywords)

    monkeypatch.setattr(nf, "deconvolve", slowly)
    viewer.add_image(np.stack([CELLS] * 3))
    widget.axes.value = "TYX"
    widget.start.native.click()
    qtbot.waitUntil(lambda: "frame 1, iteration 1" in widget.message.value, timeout=60_000)
    assert widget.progress.visible and not widget.start.enabled and threads != [threading.main_thread()]
    widget.cancel.native.click()
    may_go_on.set()
    qtbot.waitUntil(lambda: widget.start.enabled)
    assert (widget.message.value, len(viewer.layers), widget.progress.visible) == ("Cancelled.", 1, False)
    run()
    assert len(viewer.layers) == 2


def test_the_import_loads_neither_napari_nor_qt(python):
    script = "import sys, nnlsfast; print([m for m in sys.modules if m.lower().startswith(('napari', 'pyqt', 'qtpy'))])"
    assert python(script).stdout.strip() == "[]"
