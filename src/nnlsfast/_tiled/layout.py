"""Divide a frame into tiles, each of which is restored within a larger window."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.footprint import working_size
from nnlsfast._operators.geometry import fast_size
from nnlsfast._operators.halo_split import sharp_radius
from nnlsfast._util.windows import Window, blocks

_ENCLOSED = 0.99  # the share of the light that sets a PSF's radius
_MIN_HALO, _SPARE, _WIDE_HALO = 10, 4, 64
_PADDING, _MOST_PADDED = 12, 2048  # times a core's width, and in pixels: the grid within which that filter fades
_GROWTH = 1 / 16  # of the tiles along an axis, which each trial adds, so that a huge frame needs few trials
_NOISE_TO_SIGNAL = 1e-3
# Larger tiles save little more halo, but run slower and lose more work when a run is killed.
_LARGE, _LARGE_MARGINS = 2**22, 8


def halo_for(psfs: Sequence[NDArray[np.float64]], boundary: str, starts_flat: bool) -> tuple[int, ...]:
    """Return the overlap beyond which a tile's edge no longer affects the result. A flat start needs more."""

    def along(psf: NDArray[np.float64], axis: int) -> int:
        lines = np.moveaxis(psf, axis, 0)
        plane = lines.reshape(len(lines), -1, lines.shape[-1] if psf.ndim > 1 else 1).sum(axis=1)
        radii = _radius(plane.sum(axis=1)), _radius(plane.sum(axis=0))
        inverse = _radius(_inverse_power(plane, radii))
        halo = max((4 if starts_flat else 2) * radii[0] + _SPARE, inverse, _MIN_HALO) if len(plane) > 1 else 0
        if halo > _WIDE_HALO:  # haze reaches far but is smooth, so the free border stands in for most of it
            halo = min(halo, max(_WIDE_HALO, radii[0], 4 * sharp_radius(psf, axis, len(plane) // 2) + _SPARE, inverse))
        return halo + (0 if boundary == "free" else len(plane) // 2)  # see `Layout.rim`

    return tuple(max(along(psf, axis) for psf in psfs) for axis in range(psfs[0].ndim))


def _radius(profile: NDArray[Any]) -> int:
    enclosed = np.cumsum(np.bincount(np.abs(np.arange(len(profile)) - len(profile) // 2), profile))
    return int(np.searchsorted(enclosed, _ENCLOSED * enclosed[-1]))


def _inverse_power(plane: NDArray[np.float64], radii: tuple[int, int]) -> NDArray[np.float64]:
    """The profile of a Wiener filter's energy. Zeros in the spectrum, as a streak has, make it reach far."""
    core = plane[tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in zip(plane.shape, radii, strict=True))]
    shape = [max(fast_size(min(_PADDING * n, _MOST_PADDED)), n) for n in core.shape]
    transfer = np.fft.rfft2(core, shape)
    energy = np.square(np.fft.irfft2(transfer / (np.abs(transfer) ** 2 + _NOISE_TO_SIGNAL), shape)).sum(axis=1)
    return np.roll(energy, len(energy) // 2 - len(core) // 2)


@dataclass(frozen=True)
class Layout:
    """All windows have one shape, so that they share plans. Only periodic ones reach outside the frame."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]
    halo: tuple[int, ...]
    taps: tuple[int, ...]
    periodic: bool

    @property
    def window_shape(self) -> tuple[int, ...]:
        """What the transform's fast size leaves over widens the halo."""
        axes = zip(self.shape, self.tile, self.halo, self.taps, strict=True)
        needs = ((n, t + h * (1 if n <= 2 * t and not self.periodic else 2), k - 1) for n, t, h, k in axes)
        return tuple(min(n, fast_size(least + margin) - margin) for n, least, margin in needs)

    @property
    def working_size(self) -> int:
        return working_size(self.window_shape, self.taps)

    @property
    def count(self) -> int:
        return math.prod(-(-n // t) for n, t in zip(self.shape, self.tile, strict=True))

    @property
    def overhead(self) -> float:
        """The elements that are transformed, over those of a run without tiles."""
        return self.count * self.working_size / working_size(self.shape, self.taps)

    def tiles(self) -> Iterator[Window]:
        return blocks(self.shape, self.tile)

    def position(self, tile: Window) -> tuple[int, ...]:
        return tuple(part.start // step for part, step in zip(tile, self.tile, strict=True))

    def window(self, tile: Window) -> Window:
        def around(part: slice, length: int, n: int) -> slice:
            start = (part.start + part.stop - length) // 2
            start = start if self.periodic and length < n else min(max(start, 0), n - length)
            return slice(start, start + length)

        return tuple(itertools.starmap(around, zip(tile, self.window_shape, self.shape, strict=True)))

    def rim(self, window: Window) -> NDArray[np.bool_]:
        """The pixels that receive light from beyond an inner tile edge. Masking them makes that boundary free."""
        rim = np.zeros(self.window_shape, bool)
        for axis, (part, n, taps) in enumerate(zip(window, self.shape, self.taps, strict=True)):
            lines = np.moveaxis(rim, axis, 0)
            wraps = self.periodic and part.stop - part.start < n
            lines[: taps // 2] |= wraps or part.start > 0
            lines[len(lines) - taps // 2 :] |= wraps or part.stop < n
        return rim


def fitted(untiled: Layout, most: int, steps: Sequence[int]) -> Layout:
    """The layout of least work whose working size is within `most`, or else the smallest worth running.

    Tiles are multiples of `steps`.
    """
    large = math.prod(_LARGE_MARGINS * (2 * h + k) for h, k in zip(untiled.halo, untiled.taps, strict=True))
    layout = untiled
    counts = [1] * len(steps)

    def divided(counts: list[int]) -> Layout:
        axes: Any = zip(untiled.shape, counts, steps, strict=True)
        tile = tuple(min(n, -(-n // (count * step)) * step) for n, count, step in axes)
        return Layout(untiled.shape, tile, untiled.halo, untiled.taps, untiled.periodic)

    def thickness(axis: int) -> float:
        """Halos cost least when tiles have their proportions."""
        length = untiled.shape[axis] / counts[axis]
        can_shrink = length > max(steps[axis], untiled.halo[axis] / 2, 1)
        return length / (2 * untiled.halo[axis] + untiled.taps[axis]) if can_shrink else 0.0

    while layout.working_size > min(most, max(_LARGE, large)):
        axis = max(range(len(counts)), key=thickness)
        if not thickness(axis):
            break
        counts[axis] += 1 + int(_GROWTH * counts[axis])
        layout = divided(counts)
    return layout
