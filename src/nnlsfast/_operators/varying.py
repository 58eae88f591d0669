"""A blur that varies over the frame: `A x = Σ psf_k * (w_k x)`, after Nagy and O'Leary 1998.

The weight `w_k` of a node is 1 there and falls to 0 at its neighbours, so each term is the convolution of one patch.
"""

import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend, Product
from nnlsfast._backend.grid import Grid, Placement, as_three_axes
from nnlsfast._backend.kernel import Vector
from nnlsfast._backend.padded_fft import Border
from nnlsfast._backend.region import Region
from nnlsfast._operators import psf_grid
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.combined import InTurn
from nnlsfast._operators.geometry import extend, fast_size
from nnlsfast._operators.psf_grid import Array, PsfGrid


class _Span(NamedTuple):
    """A node's reach along one axis: over the scene with its border, and over the data."""

    node: int
    weights: Array
    scene: range
    data: range

    def placements(self, taps: int) -> tuple[Placement, Placement, int]:
        """On the shortest circle around which no light wraps into the data, with the PSF's centre for it."""
        scene, data = self.scene, self.data
        size = fast_size(max(scene.stop - data.start, data.stop - 1 + taps - scene.start))
        return (
            Placement.padded(len(scene), size),
            Placement.padded(len(data), size),
            data.start + taps - 1 - scene.start,
        )


class VaryingBlur(Blur):
    """`psf` is the mean of those of a placed `grid`."""

    is_circulant = False

    def __init__(self, grid: PsfGrid, shape: tuple[int, ...], *, boundary: str, center: Any = None) -> None:
        psfs = psf_grid.each(grid)
        super().__init__(psfs.mean(axis=0), shape, boundary=boundary, center=center, engine="fft")
        self._nodes = grid
        self.nonnegative = bool(psfs.min() >= 0)
        self.gain = max(Blur(one, shape).gain for one in psfs)

    @property
    def key(self) -> Hashable:
        nodes: Any = self._nodes
        return super().key, nodes.psfs.tobytes(), *(one.tobytes() for one in nodes.positions)

    def bind_gram(self, backend: Backend) -> None:
        return None

    def bind(self, backend: Backend) -> Product:
        # The frame's index of each element of the scene with its border.
        places = [np.arange(-before, n + after) for n, (before, after) in zip(self.y_shape, self._reach(), strict=True)]
        if self.boundary != "free":
            places = [extend(one, n, self.boundary) for one, n in zip(places, self.y_shape, strict=True)]
        spans = [list(self._spans(axis, one)) for axis, one in enumerate(places)]
        if self.boundary in ("free", "zero"):
            starts = [before * (self.boundary == "zero") for before, _ in self._reach()]
            return _Patches(backend, self._nodes.psfs / self.gain, spans, starts, self.x_shape, self.y_shape)
        extended = tuple(map(len, places))
        patches = _Patches(backend, self._nodes.psfs / self.gain, spans, [0] * len(spans), extended, self.y_shape)
        axes = (Placement(one, 0, n) for one, n in zip(places, self.y_shape, strict=True))
        border = Border(backend, as_three_axes(tuple(axes), Placement.padded(1, 1)))
        return InTurn(patches, border, backend.zeros(math.prod(extended)))

    def _spans(self, axis: int, places: Any) -> Iterator[_Span]:
        """A border that wraps or mirrors can give a node several."""
        taps, n = self.psf.shape[axis], self.y_shape[axis]
        for node, weights in enumerate(psf_grid.shares(self._nodes.positions[axis], places)):
            is_lit = (weights > 0) & ((places >= 0) | (self.boundary == "free"))
            for start, stop in np.flatnonzero(np.diff(is_lit, prepend=False, append=False)).reshape(-1, 2).tolist():
                yield _Span(
                    node, weights[start:stop], range(start, stop), range(max(start - taps + 1, 0), min(stop, n))
                )


def blur_of(
    psf: Array | PsfGrid, shape: tuple[int, ...], boundary: str, center: Any = None, rank_error: float = 0.0
) -> Blur:
    if isinstance(psf, PsfGrid):
        return VaryingBlur(psf, shape, boundary=boundary, center=center)
    return Blur(psf, shape, boundary=boundary, center=center, rank_error=rank_error)


class _Patches:
    """Cuts each patch out, convolves it, and adds it in. `starts` is where `x` begins in the scene with its border."""

    in_place = False

    def __init__(
        self, backend: Backend, psfs: Array, spans: list[list[_Span]], starts: list[int], x_shape: Any, y_shape: Any
    ) -> None:
        self._run = backend.run
        self._patches = []
        for patch in itertools.product(*spans):
            psf = psfs[tuple(span.node for span in patch)]
            single = *[Placement.padded(1, 1)] * 2, 0
            axes = tuple(span.placements(taps) for span, taps in zip(patch, psf.shape, strict=True))
            grid = Grid(*zip(*as_three_axes(axes, single), strict=True))
            inside = [range(span.scene.start - k, span.scene.stop - k) for span, k in zip(patch, starts, strict=True)]
            source = Region(backend, inside, x_shape, [span.weights for span in patch])
            target = Region(backend, [span.data for span in patch], y_shape)
            self._patches.append((backend.fft_product(grid, psf.reshape(as_three_axes(psf.shape, 1))), source, target))
        self._scratch = backend.zeros(max(window.size for _, *windows in self._patches for window in windows))

    def forward(self, x: Vector, out: Vector) -> None:
        self._sum(x, out, [(product.forward, source, target) for product, source, target in self._patches])

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._sum(y, out, [(product.adjoint, target, source) for product, source, target in self._patches])

    def _sum(self, values: Vector, out: Vector, terms: list[Any]) -> None:
        self._run(vectors.assign, out, 0.0, 1.0)
        for convolve, source, target in terms:
            convolve(source.cut(values, self._scratch[: source.size]), blurred := self._scratch[: target.size])
            target.add(blurred, out)
