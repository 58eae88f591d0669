"""The banded product on CUDA: a block mixes a stretch of a row into shared memory, and its threads sum the bands."""

import functools
from collections.abc import Callable
from typing import Any

from numba import cuda

from nnlsfast._backend.bands import Bands, sparse_row
from nnlsfast._backend.base import Backend
from nnlsfast._backend.cuda.launch import BLOCK
from nnlsfast._backend.kernel import Vector
from nnlsfast._backend.scalars import POSITION


@functools.cache
def tiled_function(real: Any, block: int) -> Any:
    """A tile is `block` elements of the result. It takes the bands `block` at a time, so any number fits."""
    span = 2 * block

    def multiply(cells: Any, code: Any, gate: int, operands: Any) -> None:
        if cells[POSITION] != gate:
            return
        out, x, mixing, taps, ends, sizes = operands
        rows, width, source_width, terms, bands, shift, low, high, adds = sizes
        line = cuda.shared.array(span, real)
        thread = cuda.threadIdx.x
        tiles = (width + block - 1) // block
        for tile in range(cuda.blockIdx.x, rows * tiles, cuda.gridDim.x):
            row = tile // tiles
            left = tile % tiles * block
            j = left + thread
            total = real(0)
            for term in range(terms):
                mix = row * terms + term
                for band in range(0, bands, block):
                    count = min(block, bands - band)
                    cuda.syncthreads()
                    for k in range(thread, block + count - 1, block):
                        column = left + shift + band + k
                        if 0 <= column < source_width:
                            line[k] = sparse_row(mixing, mix, x, source_width, column)
                    cuda.syncthreads()
                    if low <= j < high:
                        for k in range(count):
                            total += taps[term * bands + band + k] * line[thread + k]
                if j < low or high <= j < width:
                    end = (j if j < low else j - (high - low)) * terms + term
                    for entry in range(ends[0][end], ends[0][end + 1]):
                        total += ends[2][entry] * sparse_row(mixing, mix, x, source_width, ends[1][entry])
            if j < width:
                out[row * width + j] = out[row * width + j] + total if adds else total

    multiply.__qualname__ = f"{__name__}.multiply_{real.__name__}"
    return multiply


class BandedProduct:
    """Direct sums over the PSF, a stretch of a row to a block."""

    in_place = False

    def __init__(self, backend: Backend, launch: Callable[..., Any], forward: Bands, adjoint: Bands) -> None:
        real: Any = backend.dtype.type
        function = tiled_function(real, BLOCK)

        def prepare(bands: Bands) -> Any:
            mixing, taps, ends = bands.tables(backend.dtype)
            sizes = (bands.rows, bands.width, bands.source_width, *taps.shape, bands.shift, *bands.interior)
            tables = tuple(map(backend.upload, mixing)), backend.upload(taps), tuple(map(backend.upload, ends))
            tiles = bands.rows * -(-bands.width // BLOCK)
            return lambda x, out: launch(function, tiles, ((out, x, *tables, tuple(map(int, (*sizes, bands.adds)))),))

        self._forward, self._adjoint = prepare(forward), prepare(adjoint)

    def forward(self, x: Vector, out: Vector) -> None:
        self._forward(x, out)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._adjoint(y, out)
