"""Find seams, at which the offset steps from one slice to the next, as it does between a detector's amplifiers.

No light can make so sharp a step, so a fit would ring beside it. The offsets of the regions between the seams become a
part of the zero level instead, and stay in the result as they were.
"""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._operators.psf_core import core_of
from nnlsfast._terms.noise import plane_axes

Array = NDArray[Any]

_LINES = 200  # which show a step of three times the noise, even along a quarter of them
_REACH = 6  # slices on each side, over which a step's height is measured, and within which it must be the only one
_LEAST_SIGMA = 0.9  # pixels: under a sharper PSF, the edge of an object can look like a step
_AGREEMENT = 0.6  # the excess of lines that step sharply one way, from which a slice is looked at closely
_SIGNIFICANT = 6.0  # standard errors, for a test of every slice
_SHARP = 0.75  # of a step's height that lies between two slices, where a blurred edge has 0.45 at most
_EVEN = 0.3  # of a step's height: the most that it may vary along its seam, beyond the noise
_ALONG = 0.7  # of the lines, in which it must be that even, since stars disturb the others


def with_steps(frame: Frame) -> Frame:
    """The frame with the offsets of the rectangles that its seams enclose, if it has any."""
    axes = plane_axes(frame.shape, 4 * _REACH)
    sigmas = core_of(frame.psf.values)[0]
    if len(axes) < 2:
        return frame
    light = np.moveaxis(frame.light(), axes, (0, 1))
    if light.ndim > 2:  # all planes come from the same detector
        light = (
            np.ma.masked_invalid(light).mean(axis=2).filled(np.nan) if frame.usable is not None else light.mean(axis=2)
        )
    with np.errstate(all="ignore"):
        seams = [_seams(light, k) if sigmas[axis] > _LEAST_SIGMA else [] for k, axis in enumerate(axes)]
    # A tile that wraps around a periodic frame joins its two ends, which is no seam.
    seams = [[k for k in own if (frame.corner[a] + k) % frame.whole[a]] for own, a in zip(seams, axes, strict=True)]
    if not any(seams):
        return frame
    edges = [[0, *own, frame.shape[axis]] for own, axis in zip(seams, axes, strict=True)]
    offsets = _offsets(light, edges)
    steps = offsets.repeat(np.diff(edges[0]), 0).repeat(np.diff(edges[1]), 1)
    steps = np.expand_dims(steps, [axis for axis in range(-frame.data.ndim, 0) if axis not in axes])
    names = (
        f"{name} {frame.corner[axis] + position}"
        for name, axis, own in zip(("row", "column"), axes, seams, strict=True)
        for position in own
    )
    note = f"the offset steps at {' and '.join(names)}, by up to {np.ptp(offsets):.3g}, and is left unsharpened"
    return dataclasses.replace(frame, steps=np.broadcast_to(steps, frame.shape), notes=(*frame.notes, note))


def _seams(light: Array, axis: int) -> list[int]:
    """The first slice after each. Amplifiers meet along all or half of a frame, and a tile may hold only an end."""
    # Some lines across the axis stand for all, so that the cost does not grow with the frame's area.
    table = np.ascontiguousarray(np.moveaxis(light, axis, 0)[:, :: -(-light.shape[1 - axis] // _LINES)])
    rises = np.diff(table, axis=0)
    sharp = rises[1:-1] - (rises[:-2] + rises[2:]) / 2
    is_sharp = sharp * rises[1:-1] > _SHARP / 2 * rises[1:-1] ** 2
    signs = np.subtract(is_sharp & (sharp > 0), is_sharp & (sharp < 0), dtype=np.int8)
    n = table.shape[1]
    found = set()
    for lines in (slice(n // 2), slice(n // 2, n), slice(n // 4), slice(n - n // 4, n)):
        own = signs[:, lines]
        for k in np.flatnonzero(np.abs(own.sum(axis=1, dtype=np.int16)) > _AGREEMENT * own.shape[1]).tolist():
            if _REACH <= k + 2 <= len(table) - _REACH and _is_seam(table[k + 2 - _REACH : k + 2 + _REACH, lines]):
                found.add(k + 2)
    return sorted(found)


def _is_seam(lines: Array) -> bool:
    """Whether these lines share one sharp step in the middle of their first axis."""
    lines = lines[:, ~np.isnan(lines).any(axis=0)].astype(float)
    if lines.shape[1] < _REACH:
        return False
    heights = _heights(lines)
    rises = np.diff(lines, axis=0)
    height = np.median(heights)
    steps = np.median(rises[1:-1] - (rises[:-2] + rises[2:]) / 2, axis=1)
    deviations = np.abs(heights - height)
    noise = np.median(np.abs(np.diff(rises[0])))
    step = steps[len(steps) // 2]
    is_significant = abs(height) * math.sqrt(len(heights)) > 2 * _SIGNIFICANT * np.median(deviations)
    is_even = np.quantile(deviations, _ALONG) < _EVEN * abs(height) + noise
    return bool(is_significant and is_even and abs(step) == np.abs(steps).max() and _SHARP < step / height < _SHARP**-2)


def _heights(lines: Array) -> Array:
    """Of a step in the middle of the first axis, from a straight line through the slices on both sides."""
    places = np.arange(len(lines)) - (len(lines) - 1) / 2
    return np.tensordot(np.linalg.pinv(np.c_[np.ones(len(places)), places, places > 0])[2], lines, 1)


def _offsets(light: Array, edges: list[list[int]]) -> Array:
    """Of each rectangle above the lowest, by least squares from the heights of the steps between neighbours."""
    counts = [len(own) - 1 for own in edges]
    rows, heights = [], []
    for axis, lines in enumerate((light, light.swapaxes(0, 1))):
        for (k, seam), (j, span) in itertools.product(
            enumerate(edges[axis][1:-1]), enumerate(itertools.pairwise(edges[1 - axis]))
        ):
            own = _heights(lines[seam - _REACH : seam + _REACH, slice(*span)])
            if (own := own[~np.isnan(own)]).size:
                rows.append(row := np.zeros(counts))
                np.moveaxis(row, axis, 0)[k : k + 2, j] = -1, 1
                heights.append(np.median(own))
    offsets = np.linalg.lstsq(np.reshape(rows, (len(rows), math.prod(counts))), np.array(heights))[0].reshape(counts)
    return offsets - offsets.min()
