"""Convolution with a PSF of low rank on the CPU, by sums along one axis after another. Beyond an array it is zero.

Each row is filtered with all the last factors at once, into a ring of rows that stays in the cache. The middle factors
then combine that ring into some rows of the result at once, and the first factors do the same for its planes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.cpu.memory import aligned_zeros, thread_rows
from nnlsfast._backend.factors import Factors, Shape
from nnlsfast._backend.kernel import Vector
from nnlsfast._runtime.language import internal
from nnlsfast._runtime.patterns import BOX, INT, VECTOR, takes
from nnlsfast._runtime.sums import ROWS, SPAN_BYTES, folded_sums, weighted_sums
from nnlsfast._runtime.threads import parallel

_STRIP = 40  # spans, whose ring fits in the second cache
_SYMMETRIC = 4  # roundings, by which the two halves of a symmetric filter may differ
_COLUMNS = 16  # spans of every plane in a task
_TASKS_FOR_A_THREAD = 2  # each repeats the rows of a ring, so there are only enough to even out the threads' speeds


@internal
def _load_line(line: Any, row: Any, start: int) -> None:
    """From `row[start]` on, with zeros beyond that row."""
    low, high = min(max(-start, 0), len(line)), max(min(len(row) - start, len(line)), 0)
    for j in range(low):
        line[j] = 0
    inside, values = line[low:], row[start + low :]
    for j in range(high - low):
        inside[j] = values[j]
    for j in range(high, len(line)):
        line[j] = 0


@takes(VECTOR, VECTOR, ("real[2]",) * 2, ("real[2]",) * 2, (INT,) * 4, (INT, INT), (INT,) * 7)
@parallel
def _filter_planes(task: int, thread: int, job: Any) -> None:
    """Each term has `used` of the `rank` rows in a slot of the ring: all, or only its own."""
    x, out, (along, across), (lines, rings), given, wanted, (pitch, rank, used, taps, span, band, strip) = job
    height, width = wanted
    given_height, given_width, above, before = given
    strips, bands = -(-width // strip), -(-height // band)
    slots = across.shape[1] // (2 * used * ROWS)
    plane, top = task // (bands * strips), task // strips % bands * band
    left = task % strips * strip
    spans = -(-min(strip, width - left) // span)
    ring = rings[thread]
    size = slots * rank * span
    step = rank // used * span
    line = lines[thread, : spans * span + taps]
    is_folded = along.shape[1] < taps * ROWS
    loaded = top
    for row in range(top, min(top + band, height), ROWS):
        while loaded < row + slots:
            length = given_width if 0 <= loaded - above < given_height else 0
            _load_line(line, x[(plane * given_height + loaded - above) * given_width :][:length], left - before)
            for group in range(len(along)):
                slot = ring[(loaded % slots * rank + group * ROWS) * span :]
                ranks = rank - group * ROWS
                for k in range(spans):
                    if is_folded:
                        folded_sums(slot[k * size :], span, ranks, span, line[k * span :], taps - 1, along[group])
                    else:
                        weighted_sums(slot[k * size :], span, ranks, span, line[k * span :], 1, along[group])
            loaded += 1
        for term in range(len(across)):
            weights = across[term, (slots - row % slots) * used * ROWS :][: slots * used * ROWS]
            source = ring[term * span * (used < rank) :]
            rows = out[(plane * len(across) + term) * pitch + row * width + left :]
            for k in range(spans):
                columns = width - left - k * span
                weighted_sums(rows[k * span :], width, height - row, columns, source[k * size :], step, weights)


@takes(VECTOR, VECTOR, VECTOR, BOX, (INT,) * 4)
@parallel
def _combine_planes(task: int, thread: int, job: Any) -> None:
    planes, out, weights, (given_depth, depth, below), (size, pitch, rank, span) = job
    for plane in range(0, depth, ROWS):
        first = plane - below
        low = max(-first, 0)
        high = min(len(weights) // (rank * ROWS), given_depth - first)
        source = planes[(first + low) * rank * pitch :]
        own = weights[low * rank * ROWS : high * rank * ROWS]
        for j in range(task * _COLUMNS * span, min((task + 1) * _COLUMNS * span, size), span):
            weighted_sums(out[plane * size + j :], size, depth - plane, size - j, source[j:], pitch, own)


def _staggered(taps: NDArray[Any]) -> NDArray[Any]:
    """The weights with which each row of a source enters each of the next `ROWS` results, along a new last axis."""
    weights = np.zeros((len(taps) + ROWS - 1, *taps.shape[1:], ROWS))
    for m in range(ROWS):
        weights[m : m + len(taps), ..., m] = taps
    return weights


def _folded(taps: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """The first half of filters of unit norm, for `folded_sums`, if they are symmetric. Otherwise, all their taps."""
    if len(taps) == 1 or np.abs(taps - taps[::-1]).max() > _SYMMETRIC * np.finfo(dtype).eps:
        return taps
    half = (taps + taps[::-1])[: (len(taps) + 1) // 2] / 2
    half[len(taps) // 2 :] /= 2  # a middle tap is its own mirror image
    return half


class LowRankProduct:
    """The convolution takes an array of `x_shape` to one of `y_shape`, for which it pads it with `before` zeros."""

    def __init__(
        self,
        factors: Factors,
        x_shape: Shape,
        y_shape: Shape,
        before: Shape,
        dtype: Any,
        threads: int,
        launch: Callable[..., None],
    ) -> None:
        self._dtype = dtype
        self._threads = threads
        self._launch = launch
        self._span = span = SPAN_BYTES // dtype.itemsize
        terms, taps, rank = factors.middle.shape
        widest = min(_STRIP, math.ceil(max(x_shape[2], y_shape[2]) / span)) * span
        self._rings = thread_rows(threads, widest * (taps + ROWS - 1) * rank, dtype)
        self._lines = thread_rows(threads, widest + len(factors.last), dtype)
        self.in_place = len(factors.first) > 1  # since the planes are then filtered into a volume of their own
        volume = max(x_shape[0] * self._pitch(y_shape), y_shape[0] * self._pitch(x_shape))
        self._planes = aligned_zeros(terms * volume * self.in_place, dtype)
        self.forward = self._correlation(factors.flipped(), x_shape, y_shape, before)
        after = tuple(k - 1 - n for k, n in zip(factors.taps, before, strict=True))
        self.adjoint = self._correlation(factors, y_shape, x_shape, after)

    def _pitch(self, shape: Shape) -> int:
        """Of planes: an odd number of spans, so that they do not evict each other from the cache."""
        return (math.ceil(shape[1] * shape[2] / self._span) | 1) * self._span

    def _correlation(self, factors: Factors, given: Shape, wanted: Shape, before: Shape) -> Any:
        first, middle, last = factors
        depth, height, width = wanted
        span = self._span
        terms, _, rank = middle.shape
        middle = middle if self.in_place else middle * first.item()
        middle = np.einsum("sys->sy", middle)[..., None] if factors.is_diagonal else middle
        along = _folded(last, self._dtype)
        groups = np.pad(along, [(0, 0), (0, -rank % ROWS)]).reshape(len(along), -1, ROWS).swapaxes(0, 1)
        # A ring's rows change their roles as it turns, so its weights are repeated for a second turn.
        turns = np.array([np.tile(_staggered(one).ravel(), 2) for one in middle], self._dtype)
        weights = np.ascontiguousarray(groups.reshape(len(groups), -1), self._dtype), turns
        strips = math.ceil(width / (_STRIP * span))
        strip = math.ceil(width / strips / span) * span
        bands = math.ceil(_TASKS_FOR_A_THREAD * self._threads / (given[0] * strips)) if self._threads > 1 else 1
        band = math.ceil(height / bands / ROWS) * ROWS
        pitch = self._pitch(wanted) if self.in_place else height * width
        tasks = given[0] * math.ceil(height / band) * math.ceil(width / strip)
        shapes = (
            (*given[1:], *before[1:]),
            (height, width),
            (pitch, rank, middle.shape[2], len(last), span, band, strip),
        )
        in_planes = weights, (self._lines, self._rings), *shapes
        depths = given[0], depth, before[0]
        layout = height * width, pitch, terms, span
        in_depth = _staggered(first).astype(self._dtype).ravel(), depths, layout

        launch, threads = self._launch, self._threads
        planes = self._planes if self.in_place else None

        def correlate(x: Vector, out: Vector) -> None:  # without `self`, so that no cycle keeps the buffers alive
            launch(_filter_planes, threads, tasks, (x, out if planes is None else planes, *in_planes))
            if planes is not None:
                count = math.ceil(height * width / (_COLUMNS * span))
                launch(_combine_planes, threads, count, (planes, out, *in_depth))

        return correlate
