"""The CUDA backend. Everything runs in order on the default stream, and only a reduction makes the host wait."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import cuda
from numpy.typing import DTypeLike, NDArray

from nnlsfast._backend import cuda_grid, devices, vectors
from nnlsfast._backend.bands import Bands
from nnlsfast._backend.base import Backend, Excerpt, Field, Fourier, Product
from nnlsfast._backend.cuda_banded import BandedProduct
from nnlsfast._backend.cuda_fft import CudaFourier, FftProduct
from nnlsfast._backend.grid import Grid
from nnlsfast._backend.kernel import MOST_REDUCTIONS, Kernel, Operand, Vector, kernel

_OUT_OF_MEMORY = 2  # in the driver's codes and in cuFFT's


def describe() -> str:
    if devices.is_simulated():
        return "Numba's simulator, with no GPU"
    free, total = cuda.current_context().get_memory_info()
    device = cuda.get_current_device()
    name = device.name.decode() if isinstance(device.name, bytes) else device.name
    capability = ".".join(map(str, device.compute_capability))
    return f"{name} (of {len(cuda.gpus)}), compute capability {capability}, {free >> 20} of {total >> 20} MiB free"


@contextmanager
def allocating() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        codes = getattr(error, "code", None), getattr(error, "result", None)
        if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY in codes or "OUT_OF_MEMORY" in str(error)):
            raise
        raise MemoryError(
            "device='cuda' has too little free memory for this problem: use float32, deconvolve_tiled with "
            "a memory budget, or device='cpu'"
        ) from error


def empty(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> Any:
    with allocating():
        return cuda.device_array(shape, dtype)


def to_device(array: NDArray[Any]) -> Any:
    with allocating():
        return cuda.to_device(np.require(array, requirements=["C", "W"]))


def to_host(array: Any) -> NDArray[Any]:
    view = _view(array)
    return view.copy_to_host() if _is_packed(view) else _packed(view).copy_to_host()


def borrow(array: Any, name: str) -> Any:
    """Another library's device array, copied only if it is strided."""
    view = _view(array)
    if view.dtype.kind not in "biuf":
        raise ValueError(f"{name} is {view.dtype}, but only real data are supported: pass its real part")
    return view if _is_packed(view) else _packed(view)


def _view(array: Any) -> Any:
    """This waits for the stream that the array's interface names."""
    return cuda.as_cuda_array(array, sync=True) if hasattr(array, "__cuda_array_interface__") else array


def _is_packed(array: Any) -> bool:
    steps = zip(array.shape, array.strides, strict=True)
    return all(
        n < 2 or step == array.dtype.itemsize * math.prod(array.shape[k + 1 :]) for k, (n, step) in enumerate(steps)
    )


def _packed(array: Any) -> Any:
    import cupy

    with allocating():
        return _view(cupy.ascontiguousarray(cupy.asarray(array)))


@kernel()
def _pick(i: int, out: Vector, vector: Vector, first: int, width: int, columns: int, stride: int) -> None:
    out[i] = vector[first + stride * (i // width * columns + i % width)]


@kernel()
def _dense_product(i: int, out: Vector, transposed: Vector, vector: Vector) -> None:
    total = type(out[i])(0)
    for j in range(len(vector)):
        total += transposed[j * len(out) + i] * vector[j]
    out[i] = total


class CudaBackend(Backend):
    """Holds scratch space, so each thread needs its own."""

    on_host = False

    def __init__(self, dtype: DTypeLike) -> None:
        super().__init__(dtype)
        self._real: Any = self.dtype.type
        partials = empty((cuda_grid.MOST_BLOCKS, MOST_REDUCTIONS))
        self._scratch = partials, to_device(np.zeros(1, np.int32))
        self._totals, self._totals_on_host = partials[0], cuda.pinned_array(MOST_REDUCTIONS, np.float64)
        self._postponed: tuple[Kernel, tuple[Any, ...]] | None = None

    def zeros(self, size: int) -> Vector:
        vector = empty(size, self.dtype)
        self.run(vectors.assign, vector, 0.0, 1.0)
        return vector

    def upload(self, array: NDArray[Any]) -> Vector:
        return to_device(array.reshape(-1))

    def download(self, vector: Vector) -> NDArray[Any]:
        self.catch_up()
        return vector.copy_to_host()

    def operand(self, values: Field, unit: float = 1.0) -> Operand:
        if not devices.holds(values):
            return super().operand(values, unit)
        given: Any = values
        flat = given.reshape(given.size)
        if flat.dtype == self.dtype and unit == 1:
            return flat
        converted = empty(given.size, self.dtype)
        self.run(vectors.assign, converted, flat, 1 / unit)
        return converted

    def excerpt(self, vector: Vector, part: Excerpt) -> Any:
        shape = -(-part.rows // part.stride), -(-part.columns // part.stride)
        out = empty(math.prod(shape), self.dtype)
        self.run(_pick, out, vector, part.first, shape[1], part.columns, part.stride)
        return out.reshape(shape)

    def run(self, kernel: Kernel, *operands: Any) -> Sequence[float]:
        operands = tuple(self._real(value) if isinstance(value, float) else value for value in operands)
        count = kernel.sums + kernel.maxima
        if count and self._postponed:
            first, its_operands = self._postponed
            written = its_operands[0]
            if len(written) == len(operands[0]) and any(operand is written for operand in operands):
                kernel, operands = cuda_grid.fused(first, kernel), (written, its_operands, operands)
                self._postponed = None
        self.catch_up()
        function = cuda_grid.grid_function(kernel, self._real, cuda_grid.BLOCK)
        cuda_grid.launch(function, -(-len(operands[0]) // cuda_grid.BLOCK), *(self._scratch if count else ()), operands)
        if not count:
            return ()
        self._totals.copy_to_host(self._totals_on_host)
        return self._totals_on_host[:count].tolist()

    def postpone(self, kernel: Kernel, *operands: Any) -> None:
        """Let the kernel that ends a product share a launch with the reduction that reads its first operand.

        That is sound because a body which reduces reads a product's result only at its own index.
        """
        self.catch_up()
        self._postponed = kernel, operands

    def catch_up(self) -> None:
        if self._postponed:
            (kernel, operands), self._postponed = self._postponed, None
            self.run(kernel, *operands)

    def fft_product(self, grid: Grid, psf: NDArray[np.float64], *, squared: bool = False) -> Product:
        with allocating():
            return FftProduct(self, grid, psf, squared)

    def fourier(self, grid: Grid) -> Fourier:
        with allocating():
            return CudaFourier(self, grid)

    def banded_product(self, forward: Bands, adjoint: Bands) -> Product:
        return BandedProduct(self, forward, adjoint)

    def dense_product(self, matrix: NDArray[Any]) -> Product:
        return _DenseProduct(self, matrix)


class _DenseProduct:
    """Each direction has the layout in which neighbouring threads read neighbouring entries."""

    in_place = False

    def __init__(self, backend: CudaBackend, matrix: NDArray[Any]) -> None:
        self._run, self._by_rows, self._by_columns = backend.run, backend.upload(matrix), backend.upload(matrix.T)

    def forward(self, x: Vector, out: Vector) -> None:
        self._run(_dense_product, out, self._by_columns, x)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._run(_dense_product, out, self._by_rows, y)
