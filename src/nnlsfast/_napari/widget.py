"""The widget, which calls `deconvolve` on another thread."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from napari.utils import notifications
from qtpy.QtCore import QTimer

import nnlsfast as nf
from nnlsfast._napari import layers

_FROM_IMAGE, _FROM_LAYER, _FROM_OPTICS = (
    "Estimate it from the image",
    "Take it from a layer",
    "Compute it from the optics",
)
_MICROSCOPES = "widefield", "confocal", "two-photon", "light-sheet"
_POLL = 100  # ms between two looks at the run


class Deconvolve(widgets.Container):
    """Restores an image layer, and adds the result and its point sources as layers."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer = napari_viewer
        self._cancelled = threading.Event()
        self._stage = ""
        self._frames = 0  # whose fit has begun
        self._running: tuple[Future[nf.Result], Any, str] | None = None
        self.image = widgets.ComboBox(label="Image", choices=self._image_layers)
        self.axes = widgets.LineEdit(label="Axes", tooltip="A letter for each axis: Time, Channel, Z, Y and X")
        self.origin = widgets.ComboBox(label="PSF", choices=[_FROM_IMAGE, _FROM_LAYER, _FROM_OPTICS])
        self.psf = widgets.ComboBox(label="PSF layer", choices=self._image_layers)
        self.microscope = widgets.ComboBox(label="Microscope", choices=_MICROSCOPES)
        self.aperture = widgets.FloatSpinBox(label="Numerical aperture", value=1.4, min=0.05, max=1.7, step=0.05)
        self.index = widgets.FloatSpinBox(label="Immersion's index", value=1.515, min=1, max=1.8, step=0.001)
        self.wavelength = _length("Emission (nm)", 520)
        self.excitation = _length("Laser (nm)", 920)
        self.thickness = _length("Sheet's FWHM (nm)", 2000)
        self.pixel = _length("Pixel size (nm)", 0)
        self.spacing = _length("Plane spacing (nm)", 0)
        self.smoothing = widgets.FloatSpinBox(label="Smoothing", value=1.0, min=0.1, max=10, step=0.1)
        self.finds_sources = widgets.CheckBox(text="List the point sources", value=True)
        self.start = widgets.PushButton(text="Deconvolve")
        self.cancel = widgets.PushButton(text="Cancel", enabled=False)
        self.progress = widgets.ProgressBar(min=0, max=0, visible=False)  # with no range, since the fit decides its end
        self.message = widgets.TextEdit()
        self.message.read_only = True
        self._optics = [self.microscope, self.aperture, self.index, self.wavelength, self.excitation, self.thickness]
        self._optics += [self.pixel, self.spacing]
        choices = [self.image, self.axes, self.origin, self.psf, *self._optics, self.smoothing, self.finds_sources]
        super().__init__(widgets=[*choices, self.start, self.cancel, self.progress, self.message])
        self._timer = QTimer(self.native, interval=_POLL, timeout=self._look)
        self.native.destroyed.connect(self._cancelled.set)
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self.reset_choices)
        self.image.changed.connect(self._take_from_layer)
        for choice in (self.origin, self.microscope, self.axes):
            choice.changed.connect(self._show_what_is_needed)
        self.start.clicked.connect(self._start)
        self.cancel.clicked.connect(lambda: self._cancelled.set())
        self._take_from_layer()
        self._show_what_is_needed()

    def _image_layers(self, _: Any = None) -> list[tuple[str, Any]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, napari.layers.Image)]

    def _take_from_layer(self) -> None:
        if (layer := self.image.value) is not None:
            self.axes.value = layers.usual_axes(layer)
            *others, _, self.pixel.value = layers.voxel_size(layer)
            self.spacing.value = others[-1] if others else 0.0

    def _show_what_is_needed(self) -> None:
        kind = self.microscope.value
        unneeded = [self.wavelength if kind == "two-photon" else self.excitation]
        unneeded += [self.thickness] * (kind != "light-sheet") + [self.spacing] * ("Z" not in self.axes.value.upper())
        self.psf.visible = self.origin.value == _FROM_LAYER
        for widget in self._optics:
            widget.visible = self.origin.value == _FROM_OPTICS and widget not in unneeded

    def _start(self) -> None:
        try:
            call, axes = self._call()
        except ValueError as error:
            self._say(str(error), notifications.show_error)
            return
        self._cancelled.clear()
        self._frames = 0
        self._stage = "Measuring the noise and the PSF..."
        self._running = (future := Future[nf.Result]()), self.image.value, axes
        self._set_running(True)
        threading.Thread(target=_fulfil, args=(future, call), daemon=True).start()  # so that napari can close at once

    def _call(self) -> tuple[Callable[[], nf.Result], str]:
        """With the axes of the image's values. The widgets are read here, since only this thread may."""
        if (layer := self.image.value) is None:
            raise ValueError("There is no image layer: open an image first.")
        axes = self.axes.value.strip().upper()
        if len(axes) != layer.ndim or len(set(axes)) < len(axes) or not set(axes) <= set("TCZYX"):
            raise ValueError(f"The image has {layer.ndim} axes: give each another letter of TCZYX, as in ZYX.")
        if self.origin.value == _FROM_LAYER and self.psf.value is layer:
            raise ValueError("The PSF layer is the image itself: choose a layer that shows one bead or star.")
        axes += "S" * layer.rgb
        stated = self._stated_optics(axes)
        values = layers.values_of(layer)
        psf = layers.values_of(self.psf.value) if self.origin.value == _FROM_LAYER else None
        keywords = {"smoothing": self.smoothing.value, "sources": "auto" if self.finds_sources.value else None}

        def call() -> nf.Result:
            kernel = None if psf is None else np.asarray(psf)
            return nf.deconvolve(
                nf.io.Image(np.asarray(values), axes, **stated), kernel, callback=self._count, **keywords
            )

        return call, axes

    def _stated_optics(self, axes: str) -> dict[str, Any]:
        """As a file would state them, so that the PSF gets the size that the stack needs."""
        if self.origin.value != _FROM_OPTICS:
            return {}
        sizes = {"X": self.pixel.value, "Y": self.pixel.value, "Z": self.spacing.value}
        if not all(sizes.get(axis, True) for axis in axes):
            raise ValueError("The optics need the size of a pixel and the spacing of any planes: enter them in nm.")
        kind = self.microscope.value
        optics = {"microscope": kind, "aperture": self.aperture.value, "index": self.index.value}
        optics |= (
            {"excitation": self.excitation.value} if kind == "two-photon" else {"wavelength": self.wavelength.value}
        )
        optics |= {"thickness": self.thickness.value} if kind == "light-sheet" else {}
        scales = {axis: nf.io.Scale(size, "nm") for axis, size in sizes.items() if axis in axes}
        return {"scales": scales, "header": {"optics": optics}}

    def _count(self, state: Any) -> None:
        """On the run's thread. To return True would end only one frame."""
        if self._cancelled.is_set():
            raise InterruptedError
        self._frames += state.nit == 1
        self._stage = f"Fitting frame {self._frames}, iteration {state.nit}..."

    def _look(self) -> None:
        assert self._running is not None
        future, layer, axes = self._running
        if not future.done():
            self.message.value = "Cancelling..." if self._cancelled.is_set() else self._stage
            return
        self._set_running(False)
        if self._cancelled.is_set():
            self.message.value = "Cancelled."
        elif error := future.exception():
            self._say(f"{layer.name} is not restored: {error or type(error).__name__}", notifications.show_error)
        else:
            self._show(future.result(), layer, axes)
        self._running = None

    def _show(self, result: nf.Result, layer: Any, axes: str) -> None:
        layers.add_result(self._viewer, layer, axes, result)
        verdict = "Do not trust this result yet:" if result.doubts else "This result passes every check."
        self.message.value = "\n\n".join([verdict, *(f"• {doubt}." for doubt in result.doubts), result.describe()])

    def _set_running(self, is_running: bool) -> None:
        self.start.enabled = not is_running
        self.cancel.enabled = self.progress.visible = is_running
        (self._timer.start if is_running else self._timer.stop)()

    def _say(self, text: str, notify: Callable[[str], None]) -> None:
        self.message.value = text
        notify(text)


def _length(label: str, value: float) -> Any:
    return widgets.FloatSpinBox(label=label, value=value, min=0, max=1e6, step=1)


def _fulfil(future: Future[nf.Result], call: Callable[[], nf.Result]) -> None:
    try:
        future.set_result(call())
    except Exception as error:  # whatever it is, the user gets it as a message
        future.set_exception(error)
