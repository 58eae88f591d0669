"""Sample a few patches that represent a frame or a series. Samples of its parts can be merged in any order."""

import hashlib
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._terms.noise import DIFFERENCE, plane_axes
from nnlsfast._util.symmetry import even_starts, standard_orientation

_SIDE = 64  # pixels of a patch, on which the noise's spectrum shows
_PATCHES = 16  # enough for the gain to a few percent
_FRAMES = 8  # of a series, evenly spaced, which show a drift in its brightness
_BRIGHTEST, _DARKEST = 1 / 4, 1 / 8  # the shares of the patches that are chosen for their extremes


class Patch(NamedTuple):
    """A piece of a frame, with the scores by which it is chosen."""

    frame: Frame
    chance: bytes  # a hash of its place, which gives a repeatable random order
    peak: float
    darkness: float
    deep: Frame  # the piece with a plane on each side, which shows what the planes share


def patch_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Within a plane. A small frame counts whole."""
    if math.prod(shape) <= _PATCHES * _SIDE**2 // 2:
        return shape
    axes = plane_axes(shape, len(DIFFERENCE))
    return tuple(_side(n, _SIDE ** (3 - len(axes))) if k in axes else 1 for k, n in enumerate(shape, -len(shape)))


def _side(length: int, most: int) -> int:
    """Of patches that hardly overlap. An odd number of them needs one in the very middle."""
    side = math.ceil(length / (count := math.ceil(length / most)))
    return side + count % 2 * (length - side) % 2


def spread_over(frames: Sequence[Any]) -> list[Any]:
    """The frames of a series that are sampled."""
    return [frames[k] for k in np.unique(np.linspace(0, len(frames) - 1, _FRAMES).round().astype(int))]


def sample(frame: Frame, patch: tuple[int, ...], count: int = _PATCHES) -> list[Patch]:
    starts = [even_starts(n, k) for n, k in zip(frame.shape, patch, strict=True)]
    peaks = lows = frame.with_nan()
    for axis, (own, k) in enumerate(zip(starts, patch, strict=True)):
        if k > 1:
            peaks, lows = (
                np.stack([extreme.reduce(values[(*[slice(None)] * axis, slice(n, n + k))], axis) for n in own], axis)
                for extreme, values in ((np.fmax, peaks), (np.fmin, lows))
            )
    numbers = standard_orientation(peaks, peaks.ndim)(np.arange(peaks.size).reshape(peaks.shape))
    corners = list(itertools.product(*(own.tolist() for own in starts)))
    found = []
    for rank, k in enumerate(numbers.flat):
        if peaks.flat[k] >= lows.flat[k]:
            chance = hashlib.sha256(repr((frame.index, frame.corner, rank)).encode()).digest()
            found.append((corners[k], chance, float(peaks.flat[k]), -float(lows.flat[k])))
    windows = ((tuple(map(slice, corner, np.add(corner, patch))), scores) for corner, *scores in chosen(found, count))
    return [_patch(frame, window, scores) for window, scores in windows]


def _patch(frame: Frame, window: tuple[slice, ...], scores: Sequence[Any]) -> Patch:
    piece = frame.window(window)
    first = min(max(window[0].start - 1, 0), frame.shape[0] - 3)
    deep = frame.window((slice(first, first + 3), *window[1:])) if piece.shape[0] == 1 and first >= 0 else piece
    chance, peak, darkness = scores
    return Patch(piece, chance, peak, darkness, deep)


def chosen(patches: Iterable[Any], count: int = _PATCHES) -> list[Any]:
    """A random sample can miss the few objects on an empty sky, so the brightest and darkest patches are added."""
    patches = list(patches)
    darkest = math.floor(_DARKEST * count)
    brightest = math.ceil(_BRIGHTEST * count)
    quotas = enumerate((count - brightest - darkest, brightest, darkest), 1)
    best = (one for k, quota in quotas for one in sorted(patches, key=lambda p: (p[k], p[1]), reverse=True)[:quota])
    return list(
        {one[1]: one for one in (sorted(patches, key=lambda p: p[1]) if len(patches) <= count else best)}.values()
    )
