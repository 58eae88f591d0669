"""The CPU backend: a kernel's body becomes a vectorised loop over chunks, which the threads share."""

import functools
import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnlsfast._backend.bands import Bands
from nnlsfast._backend.base import Backend, Fourier, Product
from nnlsfast._backend.cpu import fftw
from nnlsfast._backend.cpu.banded import BandedProduct
from nnlsfast._backend.cpu.fft import CpuFourier, FftProduct, Passes
from nnlsfast._backend.cpu.low_rank import LowRankProduct
from nnlsfast._backend.cpu.memory import aligned_zeros, thread_rows
from nnlsfast._backend.cpu.program import CpuProgram, combine
from nnlsfast._backend.factors import Factors, Shape
from nnlsfast._backend.grid import Grid
from nnlsfast._backend.kernel import MAX_REDUCTIONS, Kernel, Vector
from nnlsfast._backend.padded_fft import PaddedFourier, PaddedProduct
from nnlsfast._backend.scalars import Scalar
from nnlsfast._runtime.bits import fold
from nnlsfast._runtime.code import Variant
from nnlsfast._runtime.language import named_after
from nnlsfast._runtime.machine import available_threads
from nnlsfast._runtime.native import assume
from nnlsfast._runtime.patterns import BOX, INT, signatures_of
from nnlsfast._runtime.threads import Tasks, UsersTasks

# A chunk is summed in the working precision, over some thirty vector lanes, and the chunks are summed in
# order in float64. So sums are accurate, and the same for any number of threads.
CHUNK = 4096
_ELEMENTS_PER_THREAD = 8192


class CpuBackend(Backend):
    """Holds scratch space, so each thread needs its own.

    With `flush`, subnormal numbers count as zero inside kernels, which suits data of order one.
    """

    def __init__(self, dtype: DTypeLike, workers: int | None = None, *, flush: bool = True) -> None:
        super().__init__(dtype)
        self.workers = available_threads(workers)
        self._flush = flush
        self._passes: WeakValueDictionary[tuple[int, ...], Passes] = WeakValueDictionary()
        self._make_partials(1)

    def threads_for(self, elements: int) -> int:
        return max(1, min(self.workers, elements // _ELEMENTS_PER_THREAD))

    def zeros(self, size: int) -> Vector:
        return aligned_zeros(size, self.dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return aligned_zeros(shape, dtype)

    def thread_rows(self, length: int) -> NDArray[Any]:
        return thread_rows(self.workers, length, self.dtype)

    def upload(self, array: NDArray[Any]) -> Vector:
        return np.require(array, requirements=["C", "A", "W"]).reshape(-1)

    def download(self, vector: Vector) -> NDArray[Any]:
        self.need_host()
        return vector

    def run(self, kernel: Kernel, *operands: Any) -> Sequence[Scalar]:
        size = len(operands[0])
        reductions = kernel.sums + kernel.maxima
        operands = self._as_operands(operands)
        count = -(-size // CHUNK) or 1
        threads = self.threads_for(size)
        tasks = launcher(kernel, self._real)
        if not reductions:
            self.launch(tasks, threads, count, operands)
            return ()
        if count > len(self._partials):
            self._make_partials(count)
        job = tasks, threads, self._flush, count, (self._partials, operands)
        if self._recording:
            return self._recording.launch(*job, kernel.sums, reductions)
        tasks(*job[1:])
        if count > 1:
            combine.run(self._address, count, kernel.sums, reductions)
        return self._totals[:reductions].tolist()

    def run_box(self, kernel: Kernel, shape: tuple[int, ...], *operands: Any) -> None:
        rows = -(-CHUNK // shape[2])
        threads = self.threads_for(math.prod(shape))
        job = rows, shape, self._as_operands(operands)
        self.launch(box_launcher(kernel), threads, -(-shape[0] * shape[1] // rows), job)

    def launch(self, tasks: Tasks, threads: int, count: int, operands: Any) -> None:
        """Run a job now, or as a step of the program."""
        if self._recording:
            self._recording.launch(tasks, threads, self._flush, count, operands)
        else:
            tasks(threads, self._flush, count, operands)

    def fft_product(self, grid: Grid, psf: NDArray[np.float64], *, squared: bool = False) -> Product:
        if not fftw.has_handles():
            return PaddedProduct(self, fftw.plan_grid, grid, psf, squared)
        return FftProduct(grid, psf, squared, self.dtype, self._passes_for(grid.shape))

    def fourier(self, grid: Grid) -> Fourier:
        if not fftw.has_handles():
            return PaddedFourier(self, fftw.plan_grid, grid)
        return CpuFourier(grid, self.dtype, self._passes_for(grid.shape))

    def banded_product(self, forward: Bands, adjoint: Bands) -> Product:
        return BandedProduct(forward, adjoint, self.dtype, self.threads_for(forward.size), self.launch)

    def low_rank_product(self, factors: Factors, x_shape: Shape, y_shape: Shape, before: Shape) -> Product:
        threads = self.threads_for(math.prod(y_shape))
        return LowRankProduct(factors, x_shape, y_shape, before, self.dtype, threads, self.launch)

    def dense_product(self, matrix: NDArray[Any]) -> Product:
        return _BlasProduct(self, matrix)

    def _new_program(self) -> CpuProgram:
        return CpuProgram()

    def _make_partials(self, tasks: int) -> None:
        self._partials = np.zeros((tasks, MAX_REDUCTIONS))
        self._totals = memoryview(self._partials[0].data)
        self._address = self._partials.ctypes.data

    def _passes_for(self, shape: tuple[int, ...]) -> Passes:
        """A product holds its backend, so the backend must not hold the product's passes, or neither is freed."""
        passes = self._passes.get(shape) or Passes(shape, self.dtype, self.threads_for(math.prod(shape)), self.launch)
        self._passes[shape] = passes
        return passes


class _BlasProduct:
    """A dense matrix, through NumPy."""

    in_place = False

    def __init__(self, backend: Backend, matrix: NDArray[Any]) -> None:
        self._call = backend.call
        self._matrix = matrix

    def forward(self, x: Vector, out: Vector) -> None:
        self._call(functools.partial(np.dot, self._matrix, x, out))

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._call(functools.partial(np.dot, y, self._matrix, out))


@functools.cache
def launcher(kernel: Kernel, real: type) -> Tasks:
    """A kernel's tasks, one for each chunk. Each leaves its reductions in a row of `partials`."""
    body, sums = kernel.body, kernel.sums
    reductions = kernel.sums + kernel.maxima
    nothing = (real(0),) * reductions

    # A loop that must allow for negative indices does not vectorise.
    def plain(task: int, thread: int, operands: Any) -> None:
        for i in range(task * CHUNK, min((task + 1) * CHUNK, len(operands[0]))):
            assume(i >= 0)
            body(i, *operands)

    def reducing(task: int, thread: int, job: Any) -> None:
        partials, operands = job
        totals = nothing
        for i in range(task * CHUNK, min((task + 1) * CHUNK, len(operands[0]))):
            assume(i >= 0)
            totals = fold(totals, body(i, *operands), sums)
        for k in range(reductions):
            partials[task, k] = totals[k]

    kind = Tasks if str(body.__module__).startswith("nnlsfast.") else UsersTasks
    tasks = kind(named_after(body)(reducing if reductions else plain), real=real.__name__)
    tasks.pattern = kernel.pattern and (("float64[2]", kernel.pattern) if reductions else kernel.pattern)
    return tasks


@functools.cache
def box_launcher(kernel: Kernel) -> Tasks:
    """A task takes some rows of the box."""
    body = kernel.body

    def in_rows(task: int, thread: int, job: Any) -> None:
        rows, (depth, height, width), operands = job
        for row in range(task * rows, min((task + 1) * rows, depth * height)):
            first = row // height
            middle = row % height
            for last in range(width):
                body(first, middle, last, *operands)

    tasks = Tasks(named_after(body)(in_rows))
    tasks.pattern = kernel.pattern and (INT, BOX, kernel.pattern)
    return tasks


def variants_of(kernel: Kernel, real: str) -> list[Variant]:
    """Those that a kernel declares, for one working precision."""
    operands = len(next(signatures_of(kernel.pattern or (), real)))
    has_three_indices = kernel.body.__code__.co_argcount == operands + 3
    return (box_launcher(kernel) if has_three_indices else launcher(kernel, getattr(np, real))).variants(real)
