"""Measure the curvatures of a filtered image at some pixels, and the clutter around them."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.patterns import BOX, takes
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.matched_filter import Taps

Array = NDArray[Any]

_PEAKS_IN_A_TASK = 64
_BORDER = 2.0  # in the PSF's sigma: nearer to the border, the curvature across it is that of a mirror image
_THINNEST = 4.0  # in the PSF's sigma
_ANNULUS = 3.0, 6.0  # in the PSF's sigma: the radii between which the clutter around a peak is measured
_SPACINGS = 0.5, 1.0, 2.0  # of its samples along 1, 2 and 3 axes, in the same unit
_NOISE_MARGIN = 1.5  # times its expected variance, which the noise in an annulus seldom reaches by chance
_CLUTTER_GAIN = 1.5  # a fitted flux takes up this much more of a texture than the Laplacian does


@inlined
def _at(values: Any, z: int, y: int, x: int) -> float:
    """Beyond its border, a frame repeats its last pixels."""
    depth, height, width = values.shape
    return float(values[min(max(z, 0), depth - 1), min(max(y, 0), height - 1), min(max(x, 0), width - 1)])


@internal
def _hessian(out: Any, values: Any, pixel: Any, steps: Any) -> None:
    """Its negative, from differences over `steps`, which has a row for each of its axes."""
    z, y, x = pixel[0], pixel[1], pixel[2]
    for a in range(len(steps)):
        i, j, k = steps[a, 0], steps[a, 1], steps[a, 2]
        out[a, a] = 2 * _at(values, z, y, x) - _at(values, z + i, y + j, x + k) - _at(values, z - i, y - j, x - k)
        for b in range(a):
            p, q, r = steps[b, 0], steps[b, 1], steps[b, 2]
            across = _at(values, z + i - p, y + j - q, x + k - r) + _at(values, z - i + p, y - j + q, x - k + r)
            along = _at(values, z + i + p, y + j + q, x + k + r) + _at(values, z - i - p, y - j - q, x - k - r)
            out[a, b] = out[b, a] = (across - along) / 4


@takes(("float64[3]", "float64[2]"), "float32[3]", "float32[1]", *("int64[2]",) * 3, BOX, ("float32",) * 3)
@parallel
def _describe(task: int, thread: int, job: Any) -> None:
    """The Hessian at each pixel. At some `offsets` from it, the mean squares of the Laplacian and of its noise."""
    (hessians, around), flux, weights, pixels, offsets, steps, (dz, dy, dx), (along_z, along_y, along_x) = job
    depth, height, width = flux.shape
    for k in range(task * _PEAKS_IN_A_TASK, min((task + 1) * _PEAKS_IN_A_TASK, len(pixels))):
        _hessian(hessians[k], flux, pixels[k], steps)
        squares, noise, count = 0.0, 0.0, 1e-9
        for s in range(len(offsets)):
            z, y, x = pixels[k, 0] + offsets[s, 0], pixels[k, 1] + offsets[s, 1], pixels[k, 2] + offsets[s, 2]
            if dz <= z < depth - dz and dy <= y < height - dy and dx <= x < width - dx:
                twice = np.float32(2) * flux[z, y, x]
                curvature = along_y * (twice - flux[z, y - dy, x] - flux[z, y + dy, x])
                curvature += along_x * (twice - flux[z, y, x - dx] - flux[z, y, x + dx])
                if dz:
                    curvature += along_z * (twice - flux[z - dz, y, x] - flux[z + dz, y, x])
                squares += curvature * curvature
                noise += np.float32(1) / weights[((z * height + y) * width + x) * (len(weights) > 1)]
                count += 1
        around[k, 0] = squares / count
        around[k, 1] = noise / count


class Curvatures:
    """For the mean response to some filters, which have these `shares` in it, over a frame of that `shape`.

    They are measured along its `axes`, and `size` is that of the frame along those, in the PSF's sigma.
    """

    def __init__(
        self, filters: Sequence[Taps], shares: Sequence[float], shape: Sequence[int], blurred: Sequence[int]
    ) -> None:
        sigmas = np.mean([one.sigmas for one in filters], axis=0)
        axes = np.array(blurred)
        # A frame that is thinner than a point shows no curvature across it.
        is_long = np.take(shape / np.maximum(sigmas, 1), axes) > _THINNEST
        axes = axes[is_long] if is_long.any() else axes
        self.axes = axes
        self.size = float(np.prod(np.take(shape, axes) / sigmas[axes]))
        self._steps = np.maximum(np.rint(sigmas), 1).astype(int) * np.isin(range(3), axes)
        self._margins = _BORDER * sigmas * (self._steps > 0)
        self._annulus = _annulus(sigmas, axes)
        self._along = np.zeros(3)  # the Laplacian's weights, which make it too give a point's flux
        pairs = list(zip(shares, filters, strict=True))
        point = sum(share * self._hessian_at_peak(one.point) for share, one in pairs)
        self._over_point = np.linalg.pinv(point)
        self._along[axes] = 1 / np.diag(point) / len(axes)
        self._noise_gain = sum(share * one.laplacian_gain(self._steps, self._along) for share, one in pairs)

    def at(self, response: Array, weights: Array, pixels: Array, threads: int) -> tuple[Array, Array, Array]:
        """For each pixel, as in `Peaks`: the clutter, the borders, and the Hessian times the flux."""
        borders = (pixels < self._margins) | (pixels > np.subtract(response.shape, 1) - self._margins)
        hessians, (squares, variances) = self._measured(response, weights, pixels, self._annulus, threads)
        # Clutter is measured in the Laplacian, since the fit's own background takes up any smoother light.
        clutter = _CLUTTER_GAIN * np.sqrt(np.maximum(squares - _NOISE_MARGIN * self._noise_gain * variances, 0))
        return clutter, borders.sum(axis=1), self._over_point @ hessians

    def _measured(self, values: Array, weights: Array, pixels: Array, offsets: Array, threads: int) -> tuple[Any, Any]:
        steps = np.diag(self._steps)[self._steps > 0]
        hessians, around = np.empty((len(pixels), len(steps), len(steps))), np.empty((len(pixels), 2))
        laplacian = tuple(self._steps.tolist()), tuple(self._along.astype(np.float32))
        job = (hessians, around), values, weights.reshape(-1), np.ascontiguousarray(pixels), offsets, steps
        _describe(threads, True, -(-len(pixels) // _PEAKS_IN_A_TASK), (*job, *laplacian))
        return hessians, around.T

    def _hessian_at_peak(self, point: Array) -> Array:
        peak = np.array([np.unravel_index(point.argmax(), point.shape)])
        return self._measured(point, np.ones(1, np.float32), peak, peak[:0], 1)[0][0] / point.max()


curvatures_for = functools.lru_cache(32)(Curvatures)  # for the frames of a series, in each orientation


def _annulus(sigmas: Array, axes: Array) -> Array:
    """Offsets around a peak, beyond its own response. They lie symmetrically, so a flip does not change them."""
    lines = np.arange(-_ANNULUS[1], _ANNULUS[1] + 0.1, _SPACINGS[len(axes) - 1])
    nodes = np.stack(np.meshgrid(*[lines] * len(axes)), axis=-1).reshape(-1, len(axes))
    distances = np.linalg.norm(nodes, axis=1)
    nodes = nodes[(distances > _ANNULUS[0]) & (distances <= _ANNULUS[1])]
    offsets = np.zeros((len(nodes), 3), int)
    offsets[:, axes] = np.rint(nodes * np.take(sigmas, axes))
    return offsets[np.unique(np.ravel_multi_index((offsets - offsets.min()).T, [np.ptp(offsets) + 1] * 3), True)[1]]
