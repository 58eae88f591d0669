"""Divide a PSF into a sharp core and a smooth halo, and choose the cheapest division that is accurate enough.

The halo is convolved in the space of cubic B-splines on a coarse grid. Projecting a frequency onto that space keeps
the share `β̂(f)² / Σ_k β̂(f + k)²` of its power (Blu and Unser 1999), from which the error follows.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators.geometry import fast_size, profile

Array = NDArray[Any]

_STEPS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
_GROWTH = 2**0.5  # of the core, from one trial to the next
_ENERGY = 0.9  # the share of the PSF's energy that sets the core's proportions
_RESAMPLING_COST = 0.3  # for each datum, in elements of a transform
_FIXED_COST = 2**15  # of the further launches and plans, in the same unit
_MIN_GAIN = 1.5  # a smaller one does not pay for giving up the exact convolution
HALO_ERROR = 0.003  # of a blurred scene's contrast, from the halo's coarse grid: below the noise of 100,000 photons


class Split(NamedTuple):
    """For each axis, how far the core reaches from the PSF's centre, and the spacing of the halo's grid."""

    radii: tuple[int, ...]
    steps: tuple[int, ...]

    @classmethod
    def finest(cls, splits: Sequence[Any]) -> "Split":
        """One that is as accurate as each of several."""
        radii, steps = zip(*splits, strict=True)
        return cls(tuple(np.max(radii, axis=0).tolist()), tuple(np.min(steps, axis=0).tolist()))

    def core(self, psf: Array, center: Sequence[int]) -> tuple[tuple[slice, ...], Array]:
        """Its place in the PSF, and its values. It fades out over the outer half of its reach."""
        window, fades = [], []
        for radius, c, taps in zip(self.radii, center, psf.shape, strict=True):
            window.append(part := slice(max(c - radius, 0), min(c + radius + 1, taps)))
            distances = np.abs(np.arange(part.start, part.stop) - c) * (part.stop - part.start < taps)
            fades.append(np.cos(np.pi / 2 * np.maximum(2 * distances / (radius + 1) - 1, 0)) ** 2)
        return tuple(window), psf[tuple(window)] * functools.reduce(np.multiply.outer, fades)

    def halo(self, psf: Array, center: Sequence[int]) -> Array:
        """On the coarse grid, with its centre at `shape // 2`."""
        window, core = self.core(psf, center)
        whole = psf
        total = psf.sum() - core.sum()
        for axis in reversed(range(psf.ndim)):
            matrix = _coarsening(psf.shape[axis], center[axis], self.steps[axis])
            pairs = (whole, matrix), (core, matrix[:, window[axis]])
            whole, core = (np.moveaxis(np.tensordot(one, own, (axis, 1)), -1, axis) for one, own in pairs)
        halo = whole - core
        # The kernel's ends cut off a little ringing, and with it a little light.
        return halo + (total - halo.sum()) * np.abs(halo) / (np.abs(halo).sum() or 1.0)

    def sizes(self, shape: Sequence[int], taps: Sequence[int]) -> tuple[int, int]:
        """Of the two transforms, under a free border."""
        fine = (n + min(2 * radius, k - 1) for n, radius, k in zip(shape, self.radii, taps, strict=True))
        coarse = (
            node_count(n, step) + 2 * _reach(k, k // 2, step)
            for n, k, step in zip(shape, taps, self.steps, strict=True)
        )
        return math.prod(map(fast_size, fine)), math.prod(map(fast_size, coarse))


def spline(places: Any, degree: int) -> Array:
    """The centred B-spline, as a sum of truncated powers."""
    inside = np.maximum((degree + 1) / 2 - np.abs(places), 0)
    terms = ((-1) ** k * math.comb(degree + 1, k) * np.maximum(inside - k, 0) ** degree for k in range(degree // 2 + 1))
    return np.asarray(sum(terms)) / math.factorial(degree)


def node_count(length: int, step: int) -> int:
    """Of the splines that reach a frame, if their grid is centred on it."""
    return length if step == 1 else -(-(length - 1) // step) + 3


def _reach(taps: int, center: int, step: int) -> int:
    return -(-max(center, taps - 1 - center) // step) + 2 * (step > 1)


def _coarsening(taps: int, center: int, step: int) -> Array:
    """From a kernel to that of `PAP`, for the convolution `A` and the orthogonal projection `P` onto the splines."""
    nodes = np.arange(-_reach(taps, center, step), _reach(taps, center, step) + 1)
    distances = (np.arange(taps) - center) / step - nodes[:, None]
    if step == 1:
        return 1.0 * (distances == 0)
    gram = spline(nodes - nodes[:, None], 7)
    return np.linalg.solve(gram @ gram, spline(distances, 7))


def choose_split(
    psfs: Sequence[Array], center: Sequence[int], shape: Sequence[int], boundary: str, tolerance: float
) -> Split | None:
    """For frames of that shape, or None if the exact convolution is about as cheap.

    The error is the rms of the change in a blurred scene over that scene's contrast, if the scene has equal contrast
    at every scale, as natural ones have. A volume is judged by its projections, which are slices of its spectrum.
    """
    taps = psfs[0].shape
    size = math.prod(shape)
    margins = [{"periodic": 0, "zero": k // 2}.get(boundary, k - 1) for k in taps]
    best = None
    least = math.prod(map(fast_size, map(int, np.add(shape, margins)))) / _MIN_GAIN
    least -= _RESAMPLING_COST * size + _FIXED_COST
    if least < size:
        return None
    planes = [_Projection(psf, axes) for psf in psfs for axes in itertools.combinations(range(len(taps)), 2)]
    planes = planes or [_Projection(psf, (0,)) for psf in psfs]
    counts = [[Split((0,), (int(s),)).sizes((n,), (k,))[1] for s in _STEPS] for n, k in zip(shape, taps, strict=True)]
    coarse_sizes = functools.reduce(np.multiply.outer, map(np.array, counts))
    for radii in _trial_radii(psfs, center):
        trial = Split(radii, (1,) * len(taps))
        if (fine_size := trial.sizes(shape, taps)[0]) >= least:
            break
        errors = functools.reduce(np.maximum, (plane.errors(trial, center) for plane in planes))
        costs = np.where(errors <= tolerance, fine_size + coarse_sizes, np.inf)
        if costs.min() < least:
            steps = _STEPS[list(np.unravel_index(costs.argmin(), costs.shape))]
            best = Split(radii, tuple(steps.tolist()))
            least = costs.min()
    return best


def sharp_radius(psf: Array, axis: int, center: int) -> int:
    """How far the PSF's energy reaches along an axis."""
    enclosed = np.cumsum(np.bincount(np.abs(np.arange(psf.shape[axis]) - center), profile(np.square(psf), axis)))
    return int(np.searchsorted(enclosed, _ENERGY * enclosed[-1]))


def _trial_radii(psfs: Sequence[Array], center: Sequence[int]) -> Iterator[tuple[int, ...]]:
    radii = np.array([max(sharp_radius(psf, axis, c) for psf in psfs) + 1.0 for axis, c in enumerate(center)])
    while (radii < psfs[0].shape).any():
        yield tuple(np.rint(radii := radii * _GROWTH).astype(int).tolist())


class _Projection:
    """A PSF summed over all but some of its axes."""

    def __init__(self, psf: Array, axes: tuple[int, ...]) -> None:
        self._psf = psf
        self._axes = axes
        self._others = tuple(axis for axis in range(psf.ndim) if axis not in axes)
        self._values = psf.sum(axis=self._others).astype(np.float32)
        self._grid = [fast_size(n + n // 2 + 1) for n in self._values.shape]
        frequencies = [*map(np.fft.fftfreq, self._grid[:-1]), np.fft.rfftfreq(self._grid[-1])]
        squares = functools.reduce(np.add.outer, map(np.square, frequencies))
        self._scene = np.where(squares, squares, np.inf) ** (-len(axes) / 2) * np.where(frequencies[-1], 2, 1)
        self._contrast = self._power(self._values).sum()
        self._kept = [np.array([_kept(one, step) ** 2 for step in _STEPS]) for one in frequencies]

    def _power(self, values: NDArray[Any]) -> Array:
        return np.square(np.abs(scipy.fft.rfftn(values, self._grid))) * self._scene

    def errors(self, split: Split, center: Sequence[int]) -> Array:
        """With an axis of `_STEPS` for each axis of the PSF. The scene is projected, and then its image."""
        window, core = split.core(self._psf, center)
        halo = self._values.copy()
        halo[tuple(window[axis] for axis in self._axes)] -= core.sum(axis=self._others)
        kept = power = self._power(halo)
        for shares in self._kept:
            kept = np.tensordot(kept, shares, (0, 1))
        return np.expand_dims(np.sqrt(np.maximum(power.sum() - kept, 0) / self._contrast), self._others)


def _kept(frequencies: Array, step: int) -> Array:
    """The share of each frequency's power that the projection keeps."""
    if step == 1:
        return np.ones(len(frequencies))
    nodes = np.arange(-3, 4)
    aliases = np.cos(2 * np.pi * step * frequencies[:, None] * nodes) @ spline(nodes, 7)
    return np.sinc(step * frequencies) ** 8 / aliases
