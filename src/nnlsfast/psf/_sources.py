"""Find the isolated point sources of an image, and cut out their cores."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._terms.noise import estimate_noise, saturation_level
from nnlsfast._util import checks as check
from nnlsfast.psf._models import Psf

_MIN_HEIGHT = 8.0  # of a source, in standard deviations of the noise
_RIVAL = 0.3  # a neighbour this bright, against the source, spoils a cut-out
_ODD_SIZE = 1.35  # a galaxy or a clump of beads is wider than the typical source by more than this

Peaks = NDArray[np.intp]


class StarImage:
    """An image of stars or beads. `light` is NaN where it is not usable, and 0 at its median."""

    def __init__(self, image: Any, count: int, bead: NDArray[Any] | None) -> None:
        data = check.not_empty(check.real_array(image, "image"), "image")
        if data.ndim > 3 or min(data.shape) < 5:
            raise ValueError(f"image has shape {data.shape}: pass one frame, with up to 3 axes of 5 pixels or more")
        usable = np.isfinite(data) & ~np.ma.getmask(image)
        if not usable.any():
            raise ValueError("image has no usable pixel, as all are NaN or masked: check the data")
        noise = estimate_noise(np.where(usable, data, np.nan)).noise
        if (top := saturation_level(data, usable, noise)) is not None:
            usable &= data != top
        light = np.where(usable, data - np.median(data[usable].astype(np.float64)), 0.0)
        unit = np.abs(light).max() or 1.0
        self.light = np.where(usable, light / unit, np.nan)
        # A large bead may be hollow, so it is found as a blob.
        self._found = light / unit if bead is None else scipy.ndimage.gaussian_filter(light / unit, bead / 3)
        alike = 0.0 if bead is None else _RIVAL * self._found.max()  # beads are all about as bright
        self.peaks = _peaks(self._found, max(_MIN_HEIGHT * noise.sigma / unit, alike))[: 40 * count]
        self._widths = np.array([widths(self._found, peak) for peak in self.peaks]).reshape(-1, data.ndim)
        # Hot pixels and cosmic rays are narrower than any optics.
        is_optical = (self._widths > 1.2).all(axis=1)
        some = self._widths[is_optical][: 2 * count]
        self.typical = np.percentile(some, 30, axis=0) if len(some) else np.ones(data.ndim)
        is_point = np.prod(self._widths / self.typical, axis=1) ** (1 / data.ndim) < _ODD_SIZE
        self.points = self.peaks[is_optical & is_point]

    def sources(self, lengths: tuple[int, ...], count: int) -> list[NDArray[np.float64]]:
        """The centres of the brightest points that are alone in a window of those lengths."""
        centres: Iterator[Any] = (self._centre(peak, lengths) for peak in self.points)
        return list(itertools.islice((centre for centre in centres if centre is not None), count))

    def _centre(self, peak: Peaks, lengths: tuple[int, ...]) -> NDArray[np.float64] | None:
        reach, peaks = np.array(lengths) // 2, self.peaks
        low, high = peak - reach, peak - reach + lengths
        window = tuple(map(slice, low, high))
        if (low < 0).any() or (high > self.light.shape).any() or np.isnan(self.light[window]).any():
            return None
        cut = self._found[window] - np.median(rim(self._found[window]))
        others = peaks[((peaks >= low) & (peaks < high)).all(axis=1) & (peaks != peak).any(axis=1)] - low
        height = cut[tuple(reach)]
        if height <= 0 or (cut[tuple(others.T)] > _RIVAL * height).any():
            return None
        if scipy.ndimage.label(scipy.ndimage.gaussian_filter(cut, 1.0) > _RIVAL * height)[1] > 1:  # one peaks outside
            return None
        # The centre of the light above a third of the peak, which neighbours and noise hardly move.
        islands, _ = scipy.ndimage.label(cut > height / 3)
        centre = np.array(scipy.ndimage.center_of_mass(cut - height / 3, islands, islands[tuple(reach)]))
        return low + centre if cut[tuple(np.rint(centre).astype(int))] > height / 2 else None

    def cut_out(self, centre: NDArray[np.float64], lengths: tuple[int, ...]) -> Psf:
        """Centred to a fraction of a pixel. It is NaN beyond the image, and nearer to another source than to this."""
        reach, nearest = np.array(lengths) // 2, np.rint(centre).astype(int)
        low = nearest - reach
        inside = tuple(slice(max(a, 0), min(a + k, n)) for a, k, n in zip(low, lengths, self.light.shape, strict=True))
        margins = [(part.start - a, a + k - part.stop) for part, a, k in zip(inside, low, lengths, strict=True)]
        cut = np.pad(self.light[inside], margins, constant_values=np.nan)
        is_missing = np.isnan(cut)
        cut = scipy.ndimage.shift(
            np.pad(np.nan_to_num(self.light[inside]), margins, "edge"), nearest - centre, mode="nearest"
        )
        # Across the planes of a stack, a source's light stays near its own axis.
        height, others = self._found[tuple(nearest)], (self.peaks - centre)[:, -2:]
        distances = np.linalg.norm(others / self.typical[-2:], axis=1)
        is_rival = (distances > 1.5) & (self._found[tuple(self.peaks.T)] > _RIVAL * height)
        grid = [axis - n // 2 for axis, n in zip(np.indices(lengths[-2:], sparse=True), lengths[-2:], strict=True)]
        for other in others[is_rival & (np.abs(others) < lengths[-2:]).all(axis=1)]:
            is_missing = is_missing | (sum(axis * k for axis, k in zip(grid, other, strict=True)) > other @ other / 2)
        return np.where(is_missing, np.nan, cut)


def _peaks(light: Psf, least: float) -> Peaks:
    """The local maxima, brightest first."""
    smooth = scipy.ndimage.gaussian_filter(light, 0.7)
    peaks = np.argwhere((smooth == scipy.ndimage.maximum_filter(smooth, 5)) & (light > max(least, 1e-6)))
    return peaks[np.argsort(-smooth[tuple(peaks.T)], kind="stable")]


def widths(light: Psf, peak: Any) -> list[float]:
    """The full width at half maximum along each axis."""
    half, found = light[tuple(peak)] / 2, []
    for axis, middle in enumerate(peak):
        line, width = light[(*peak[:axis], slice(None), *peak[axis + 1 :])], 0.0
        for side in (line[middle:], line[middle::-1]):
            k = int(np.argmax(side < half))
            width += k - (half - side[k]) / (side[k - 1] - side[k]) if k else len(side)
        found.append(float(width))
    return found


def rim(cut: Psf) -> NDArray[np.float64]:
    """The outermost pixels. Along a stack's depth the light does not end, so its top and bottom do not count."""
    return np.concatenate([cut.take([0, -1], axis).ravel() for axis in range(cut.ndim)[-2:]])


def odd(lengths: Any, limits: Any) -> tuple[int, ...]:
    return tuple(min(2 * math.ceil(length / 2) + 1, int(n) | 1) for length, n in zip(lengths, limits, strict=True))
