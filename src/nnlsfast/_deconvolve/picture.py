"""Turn the unknowns into the picture: blur to the resolution, cut off the border, and trim noise on an empty sky."""

from typing import Any

import numpy as np
import scipy

from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Real, Vector, formula, kernel, larger
from nnlsfast._backend.region import Region
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.psf_core import FWHM
from nnlsfast._runtime.patterns import BOOL, INT, REAL, VECTOR, takes
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.run import Run

_SKY_SAMPLES = 2**16  # pixels, on which the loss of flux is measured
_BISECTIONS = 10  # which give the level to a thousandth of the noise


def picture(scene: Vector, model: Model, blur: Blur, settings: ImageSettings, run: Run) -> Vector:
    """Return the restored frame on the run's device, above the zero level. This overwrites `scene`."""
    backend = run.backend
    if model.saturation is not None:  # a saturated core carries no information, but it must blur to saturation
        values = backend.download(scene).reshape(blur.x_shape)
        blurred = blur.apply(values, workers=settings.workers).reshape(-1, *blur.frame_shape)[0]
        missing = np.maximum(model.saturation.level - model.zero - blurred, 0)
        inside = values[blur.frame]
        np.add(inside, missing, out=inside, where=model.saturation.pixels, casting="same_kind")
        scene = backend.upload(values)
    if any(widths := settings.widths(len(blur.x_shape))):
        values = backend.download(scene).reshape(blur.x_shape)
        mode = "wrap" if blur.boundary == "periodic" else "reflect"
        scene = backend.upload(scipy.ndimage.gaussian_filter(values, np.divide(widths, FWHM), mode=mode))
    frame = Region(backend, blur.frame, blur.x_shape)
    return scene if frame.size == len(scene) else frame.cut(scene, run.workspace.give(frame.size))


@formula
def _share_lost(blurred: Real, level: Real, fades: bool) -> Real:
    share = level / larger(blurred, level)
    return share * share * share if fades else share


@takes(VECTOR, VECTOR, VECTOR, REAL)
@kernel(sums=5)
def _sky_sums(i: int, x: Vector, signal: Vector, blurred: Vector, unit: Real) -> tuple[Real, ...]:
    """Over the pixels with data: their count, the two excesses, and the count and sum of those below zero."""
    real = type(unit)
    given = signal[i]
    if given != given:
        return real(0), real(0), real(0), real(0), real(0)
    return real(1), x[i] / unit - given, blurred[i] - given, real(given < 0), -larger(real(0), -given)


@takes(VECTOR, VECTOR, VECTOR, VECTOR, INT, REAL, BOOL)
@kernel(sums=2)
def _flux_lost(
    i: int, _: Vector, x: Vector, signal: Vector, blurred: Vector, step: int, level: Real, fades: bool
) -> Any:
    """And the count of pixels with data, at every `step`-th pixel."""
    real = type(level)
    j = i * step
    return (x[j] * _share_lost(blurred[j], level, fades), real(1)) if signal[j] == signal[j] else (real(0), real(0))


@takes(VECTOR, VECTOR, REAL, BOOL)
@kernel()
def _trim(i: int, x: Vector, blurred: Vector, level: Real, fades: bool) -> None:
    x[i] *= type(level)(1) - _share_lost(blurred[i], level, fades)


def trim_sky(x: Vector, fit: Fit, level: float | None, fades: bool, backend: Backend) -> float:
    """Remove the positive bias of `x >= 0` on an empty sky, where it fits positive noise but not negative noise.

    The blurred result falls by one small `level`, but not below zero, so sources lose next to nothing. An early stop
    fits noise under sources too. A penalty does not, so under one the loss `fades` as the light grows.
    """
    if level is None:
        count, restored, fitted, negatives, depth = backend.run(_sky_sums, x, fit.signal, fit.product, fit.unit)
        if not negatives:
            return 0.0
        # Light that the blur carries across the border makes the two differ, and is no excess.
        excess = min(restored, fitted) / count
        stride = len(x) // _SKY_SAMPLES | 1
        level = 0.0
        step = -depth / negatives
        sample = x[: -(-len(x) // stride)], x, fit.signal, fit.product, stride
        for _ in range(_BISECTIONS):
            lost, seen = backend.run(_flux_lost, *sample, level + (step := step / 2), fades)
            level += step * (lost / fit.unit < excess * seen)
        level *= fit.unit
    if level:
        backend.run(_trim, x, fit.product, level / fit.unit, fades)
    return level
