"""The CUDA backend. Everything runs in order on the default stream, and only a reduction makes the host wait."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import cuda
from numpy.typing import DTypeLike, NDArray

from nnlsfast._backend import vectors
from nnlsfast._backend.bands import Bands
from nnlsfast._backend.base import Backend, Field, Fourier, Product
from nnlsfast._backend.cuda import fft, launch
from nnlsfast._backend.cuda.banded import BandedProduct
from nnlsfast._backend.cuda.program import CudaProgram
from nnlsfast._backend.grid import Grid
from nnlsfast._backend.kernel import MAX_REDUCTIONS, Kernel, Operand, Vector, kernel
from nnlsfast._backend.padded_fft import PaddedFourier, PaddedProduct
from nnlsfast._backend.program import Pass
from nnlsfast._backend.scalars import JUMP_IF, LAUNCH, RESULTS, Scalar
from nnlsfast._util.device_arrays import allocating, empty, holds, to_device

_FILLING_THREADS = launch.MAX_BLOCKS * launch.BLOCK


@kernel()
def _dense_product(i: int, out: Vector, transposed: Vector, vector: Vector, rows: int) -> None:
    """If `out` is several times `rows` long, each part of it sums an equal share of the columns."""
    total = type(out[i])(0)
    row = i % rows
    for j in range(i // rows, len(vector), len(out) // rows):
        total += transposed[j * rows + row] * vector[j]
    out[i] = total


class CudaBackend(Backend):
    """Holds scratch space, so each thread needs its own."""

    def __init__(self, dtype: DTypeLike) -> None:
        super().__init__(dtype)
        self._scratch = empty((launch.MAX_BLOCKS, MAX_REDUCTIONS)), to_device(np.zeros(1, np.int32))
        # Outside a program, a launch is this one, which leaves its totals in the cells and starts again.
        cells = to_device(np.r_[0.0, np.ones(RESULTS + MAX_REDUCTIONS)])
        code = [LAUNCH, RESULTS, 0, 0]
        self._alone = cells, to_device(np.array([*code, JUMP_IF, 0, 0, RESULTS + MAX_REDUCTIONS])), 0
        self._totals = cells[RESULTS : RESULTS + MAX_REDUCTIONS]
        self._totals_on_host = cuda.pinned_array(MAX_REDUCTIONS, np.float64)
        self._postponed: tuple[Kernel, tuple[Any, ...]] | None = None

    def zeros(self, size: int) -> Vector:
        vector = empty(size, self.dtype)
        self.run(vectors.assign, vector, 0.0, 1.0)
        return vector

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return empty(shape, dtype)

    def upload(self, array: NDArray[Any]) -> Vector:
        return to_device(array.reshape(-1))

    def download(self, vector: Vector) -> NDArray[Any]:
        self.need_host()
        self._run_postponed()
        return vector.copy_to_host()

    def operand(self, values: Field, unit: float = 1.0) -> Operand:
        if not holds(values):
            return super().operand(values, unit)
        given: Any = values
        flat = given.reshape(given.size)
        if flat.dtype == self.dtype and unit == 1:
            return flat
        converted = empty(given.size, self.dtype)
        self.run(vectors.assign, converted, flat, 1 / unit)
        return converted

    def run(self, kernel: Kernel, *operands: Any) -> Sequence[Scalar]:
        operands = self._as_operands(operands)
        count = kernel.sums + kernel.maxima
        if count and self._postponed:
            first, its_operands = self._postponed
            written = its_operands[0]
            if len(written) == len(operands[0]) and any(operand is written for operand in operands):
                kernel = launch.fused(first, kernel)
                operands = written, its_operands, operands
                self._postponed = None
        self._run_postponed()
        function = launch.grid_function(kernel, self._real, launch.BLOCK)
        arguments = *(self._scratch if count else ()), operands
        return self._launch(function, -(-len(operands[0]) // launch.BLOCK), arguments, count)

    def run_box(self, kernel: Kernel, shape: tuple[int, ...], *operands: Any) -> None:
        self.run(launch.boxed(kernel), operands[0], shape, self._as_operands(operands))

    def repeat(self, body: Pass, *state: Scalar, unless: Scalar = False) -> Sequence[Scalar]:
        self._run_postponed()
        return super().repeat(body, *state, unless=unless)

    def call(self, function: Callable[[], Any]) -> None:
        self._run_postponed()
        super().call(function)

    def postpone(self, kernel: Kernel, *operands: Any) -> None:
        """Let the kernel that ends a product share a launch with the reduction that reads its first operand.

        That is sound because a body which reduces reads a product's result only at its own index.
        """
        self._run_postponed()
        self._postponed = kernel, operands

    def _new_program(self) -> CudaProgram:
        return CudaProgram()

    def _recorded(self, function: Callable[..., Sequence[Scalar]], count: int) -> Callable[..., Sequence[float]]:
        def whole(*arguments: Scalar) -> Sequence[Scalar]:
            results = function(*arguments)
            self._run_postponed()
            return results

        self._run_postponed()
        program = super()._recorded(whole, count)
        self._postponed = None  # a recording that failed may have left one
        return program

    def _launch(self, function: Any, blocks: int, arguments: Any, reductions: int = 0) -> Sequence[Scalar]:
        self._run_postponed()
        if self._recording:
            return self._recording.launch(function, blocks, arguments, reductions)
        launch.launch(function, launch.grid_for(blocks), *self._alone, *arguments)
        if reductions:
            self._totals.copy_to_host(self._totals_on_host)
        return self._totals_on_host[:reductions].tolist()

    def _run_postponed(self) -> None:
        if self._postponed:
            kernel, operands = self._postponed
            self._postponed = None
            self.run(kernel, *operands)

    def fft_product(self, grid: Grid, psf: NDArray[np.float64], *, squared: bool = False) -> Product:
        with allocating():
            return PaddedProduct(self, fft.plan, grid, psf, squared)

    def fourier(self, grid: Grid) -> Fourier:
        with allocating():
            return PaddedFourier(self, fft.plan, grid)

    def banded_product(self, forward: Bands, adjoint: Bands) -> Product:
        return BandedProduct(self, self._launch, forward, adjoint)

    def dense_product(self, matrix: NDArray[Any]) -> Product:
        return _DenseProduct(self, matrix)


class _DenseProduct:
    """Each direction has the layout in which neighbouring threads read neighbouring entries."""

    in_place = False

    def __init__(self, backend: CudaBackend, matrix: NDArray[Any]) -> None:
        self.forward, self.adjoint = _multiplication(backend, matrix), _multiplication(backend, matrix.T)


def _multiplication(backend: CudaBackend, matrix: NDArray[Any]) -> Any:
    """Too few rows to fill the GPU are summed in parts, and a second launch adds those."""
    rows, columns = matrix.shape
    transposed = backend.upload(matrix.T)
    parts = min(_FILLING_THREADS // rows, math.isqrt(columns))
    if parts < 2:
        return lambda vector, out: backend.run(_dense_product, out, transposed, vector, rows)
    partial = backend.zeros(parts * rows)
    ones = backend.upload(np.ones(parts, backend.dtype))

    def multiply(vector: Vector, out: Vector) -> None:
        backend.run(_dense_product, partial, transposed, vector, rows)
        backend.run(_dense_product, out, partial, ones, rows)

    return multiply
