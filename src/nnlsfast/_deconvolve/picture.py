"""Turn the unknowns into the picture: blur to the resolution, cut off the border, and trim noise on an empty sky."""

import math
from typing import Any

import numpy as np

from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Real, Vector, formula, kernel, larger
from nnlsfast._backend.region import Region
from nnlsfast._constants import OUTLIER, SAMPLES
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.psf_core import FWHM
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.run import Run


def picture(scene: Vector, model: Model, blur: Blur, settings: ImageSettings, run: Run) -> Vector:
    """Return the restored frame on the run's device, above the zero level. This overwrites `scene`."""
    backend = run.backend
    if model.saturation is not None:  # a saturated core carries no information, but it must blur to saturation
        values = backend.download(scene).reshape(blur.x_shape)
        blurred = blur.apply(values, workers=settings.workers).reshape(-1, *blur.frame_shape)[0]
        missing, inside = np.maximum(model.saturation.level - model.zero - blurred, 0), values[blur.frame]
        np.add(inside, missing, out=inside, where=model.saturation.pixels, casting="same_kind")
        scene = backend.upload(values)
    for axis, width in enumerate(settings.widths(len(blur.x_shape))):
        scene = _blurred(scene, blur, axis, width / FWHM, backend) if width else scene
    frame = Region(backend, blur.frame, blur.x_shape)
    return scene if frame.size == len(scene) else frame.cut(scene, run.workspace.give(frame.size))


@formula
def _share_lost(blurred: Real, level: Real, fades: bool) -> Real:
    share = level / larger(blurred, level)
    return share * share * share if fades else share


@kernel(sums=5)
def _sky_sums(i: int, x: Vector, signal: Vector, blurred: Vector, unit: Real) -> tuple[Real, ...]:
    """Over the pixels with data: their count, the two excesses, and the count and sum of those below zero."""
    real, given = type(unit), signal[i]
    if given != given:
        return real(0), real(0), real(0), real(0), real(0)
    return real(1), x[i] / unit - given, blurred[i] - given, real(given < 0), -larger(real(0), -given)


@kernel(sums=2)
def _flux_lost(
    i: int, _: Vector, x: Vector, signal: Vector, blurred: Vector, step: int, level: Real, fades: bool
) -> Any:
    """And the count of pixels with data, at every `step`-th pixel."""
    real, j = type(level), i * step
    return (x[j] * _share_lost(blurred[j], level, fades), real(1)) if signal[j] == signal[j] else (real(0), real(0))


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
        excess, stride = min(restored, fitted) / count, len(x) // (4 * SAMPLES) | 1
        level, step, sample = 0.0, -depth / negatives, (x[: -(-len(x) // stride)], x, fit.signal, fit.product, stride)
        for _ in range(10):  # bisection
            lost, seen = backend.run(_flux_lost, *sample, level + (step := step / 2), fades)
            level += step * (lost / fit.unit < excess * seen)
        level *= fit.unit
    if level:
        backend.run(_trim, x, fit.product, level / fit.unit, fades)
    return level


def _blurred(scene: Vector, blur: Blur, axis: int, sigma: float, backend: Backend) -> Vector:
    """By direct sums, which leave no negative value."""
    reach = min(int(OUTLIER * sigma + 0.5), 2 * blur.x_shape[axis])
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / sigma))
    lengths = math.prod(blur.x_shape[:axis]), blur.x_shape[axis], math.prod(blur.x_shape[axis + 1 :])
    backend.run_box(
        _smooth,
        lengths,
        out := backend.zeros(len(scene)),
        scene,
        backend.operand(taps / taps.sum()),
        lengths,
        blur.boundary == "periodic",
    )
    return out


@kernel()
def _smooth(a: int, b: int, c: int, out: Vector, scene: Vector, taps: Vector, lengths: Any, wraps: bool) -> None:
    """Along the middle axis, whose ends wrap or mirror."""
    total, (_, n, width) = type(taps[0])(0), lengths
    for k in range(len(taps)):
        place = (b + k - len(taps) // 2 + 2 * n) % (2 * n)
        place = place if place < n else place - n if wraps else 2 * n - 1 - place
        total += taps[k] * scene[(a * n + place) * width + c]
    out[(a * n + b) * width + c] = total
