"""Plans and buffers for convolving by FFT on the CPU."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.cpu import fft_passes, fftw
from nnlsfast._backend.cpu.fft_passes import ADJOINT, BLOCK, FORWARD, SPECTRUM
from nnlsfast._backend.cpu.memory import ALIGNMENT, aligned_zeros
from nnlsfast._backend.grid import Grid, Placement
from nnlsfast._backend.kernel import Vector

_TASK_ELEMENTS = 4096
# Measured plans run up to 1.7 times faster and take a few tenths of a second for each size, unless the wheel has it.
_MEASURE_FROM = 2**16
_LONGEST_MEASURED = 2**14


def _axes(placements: tuple[Placement, ...]) -> Any:
    return tuple((axis.source, axis.start, axis.length) for axis in placements)


def _pitch(length: int, dtype: np.dtype[Any]) -> int:
    """An odd number of cache lines, so that the rows of a column do not evict each other."""
    per_line = ALIGNMENT // dtype.itemsize
    return (-(-length // per_line) | 1) * per_line


def column_plans(length: int, dtype: np.dtype[Any], measure: bool) -> tuple[fftw.FftwPlan, fftw.FftwPlan]:
    spectrum = np.result_type(dtype, np.complex64)
    return fftw.line_plans(BLOCK, length, _pitch(length, spectrum), spectrum, measure)


class Passes:
    """Plans and scratch space, which all transforms of one shape on a backend share."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], threads: int, launch: Callable[..., None]) -> None:
        depth, height, width = shape
        self._complex = np.result_type(dtype, np.complex64)
        self._threads = threads
        self._launch = launch
        half = width // 2 + 1
        blocks = -(-height * (width // 2 + 1) // BLOCK)
        whole_blocks = -(-half // BLOCK) * BLOCK
        self.transfer_shape = (blocks, BLOCK * depth)
        self._all_blocks = np.ones(blocks, bool)

        def spaced(*shape: int, dtype: np.dtype[Any] = self._complex) -> NDArray[Any]:
            return aligned_zeros((*shape[:-1], _pitch(shape[-1], dtype)), dtype)

        self._spectrum = spaced(depth, whole_blocks * height)
        plane = spaced(threads, height, whole_blocks if height > 1 else 1)
        self._slab_scratch = spaced(threads, width, dtype=dtype), plane, spaced(threads, BLOCK, height)
        self._column_scratch = spaced(threads, BLOCK, depth), spaced(threads, BLOCK * depth)
        measure = math.prod(shape) >= _MEASURE_FROM and max(shape) <= _LONGEST_MEASURED
        self._row_plans = fftw.row_plans(width, dtype, measure)
        self._middle_plans, self._first_plans = (column_plans(length, dtype, measure) for length in (height, depth))
        self._slab_group = -(-_TASK_ELEMENTS // (height * width))
        self._block_group = -(-_TASK_ELEMENTS // (2 * BLOCK * depth))

    def new_transfer(self) -> NDArray[Any]:
        return aligned_zeros(self.transfer_shape, self._complex)

    def spectrum(self, array: Vector, axes: Any, out: NDArray[Any]) -> None:
        self._slab_pass(fft_passes.load_slabs, array, axes, 0)
        self._column_pass(axes[0], axes[0], out, self._all_blocks, SPECTRUM)

    def convolve(self, array: Vector, axes: Any, out: Vector, out_axes: Any, *transfer: Any) -> None:
        self._slab_pass(fft_passes.load_slabs, array, axes, 0)
        self._column_pass(axes[0], out_axes[0], *transfer)
        self._slab_pass(fft_passes.store_slabs, out, out_axes, 1)

    def _slab_pass(self, run: Any, array: Vector, axes: Any, inverse: int) -> None:
        plans = self._row_plans[inverse].handle, self._middle_plans[inverse].handle
        operands = (array, axes, self._spectrum, self._slab_scratch, *plans, self._slab_group)
        self._launch(run, self._threads, -(-axes[0][2] // self._slab_group), operands)

    def _column_pass(self, axis_in: Any, axis_out: Any, transfer: Any, passes: Any, mode: int) -> None:
        forward, inverse = self._first_plans
        plans = (self._column_scratch, forward.handle, inverse.handle, self._block_group)
        operands = (self._spectrum, axis_in, axis_out, transfer, passes, mode, *plans)
        self._launch(fft_passes.filter_columns, self._threads, -(-len(transfer) // self._block_group), operands)


class FftProduct:
    """Convolution in three passes, with the PSF's transfer function."""

    in_place = True

    def __init__(self, grid: Grid, psf: NDArray[np.float64], squared: bool, dtype: Any, passes: Passes) -> None:
        self._passes = passes
        self._x, self._y = _axes(grid.x), _axes(grid.y)
        transfer = self._passes.new_transfer()
        whole = _axes(tuple(Placement.padded(size, size) for size in grid.shape))
        self._passes.spectrum(grid.wrap(psf, dtype).reshape(-1), whole, transfer)
        if squared:
            transfer = np.square(transfer.real) + np.square(transfer.imag)
        elif _is_symmetric(psf, grid.center):
            transfer = np.ascontiguousarray(transfer.real)
        parts = transfer.view(dtype).reshape(len(transfer), -1)
        peaks = np.maximum(parts.max(axis=1), -parts.min(axis=1))
        # Beyond the band of the optics the product is below its own rounding error.
        self._in_band = peaks > peaks.max() * np.finfo(dtype).eps / 4
        parts /= math.prod(grid.shape)  # FFTW does not normalise
        self._transfer = transfer

    def forward(self, x: Vector, out: Vector) -> None:
        self._passes.convolve(x, self._x, out, self._y, self._transfer, self._in_band, FORWARD)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._passes.convolve(y, self._y, out, self._x, self._transfer, self._in_band, ADJOINT)


class CpuFourier:
    """The first two passes alone, which give the spectrum."""

    def __init__(self, grid: Grid, dtype: Any, passes: Passes) -> None:
        self._passes = passes
        self._axes = _axes(grid.y)
        self._out = passes.new_transfer()
        self.spectrum = self._out.view(dtype).reshape(-1)

    def transform(self, array: Vector) -> Vector:
        self._passes.spectrum(array, self._axes, self._out)
        return self.spectrum


def _is_symmetric(psf: NDArray[np.float64], center: tuple[int, ...]) -> bool:
    centred = all(2 * middle == taps - 1 for middle, taps in zip(center, psf.shape, strict=True))
    return centred and np.abs(psf - np.flip(psf)).sum() <= 2 * np.finfo(float).eps * np.abs(psf).sum()
