"""What the solvers need to know about a linear operator."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnlsfast._backend.base import Backend, Field, Product
from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._util import checks as check


class Operator(ABC):
    """An immutable description, which declares what it is and binds to a backend."""

    x_shape: tuple[int, ...]
    y_shape: tuple[int, ...]
    gain: float  # about the spectral norm; products are divided by it, so that units do not matter
    nonnegative: bool  # no entry is negative
    boundary: str | None = None  # of a blur
    is_circulant: bool = False
    repeats_border: bool = False  # its outermost unknowns stand for many, so their sensitivity is unusually high
    keeps_zeros: bool = True  # false if rounding errors spread from bright elements to all, as through an FFT

    @abstractmethod
    def bind(self, backend: Backend) -> Product:
        """Products with `A / gain`."""

    def bind_gram(self, backend: Backend) -> Product | None:
        """Products with `AᵀA / gain²`, if one costs less than a product with `A` and one with `Aᵀ`."""
        return None

    def column_energy(self, weights: Field) -> Field:
        """The diagonal of `AᵀWA / gain²`, or 1 where it is constant or unknown."""
        return 1.0

    def apply(self, values: ArrayLike, adjoint: bool = False, workers: int | None = None) -> NDArray[Any]:
        """`A x` or `Aᵀy` for a user's array, in its own shape or flat."""
        name, shape, out_shape = ("y", self.y_shape, self.x_shape) if adjoint else ("x", self.x_shape, self.y_shape)
        array = check.real_array(values, name)
        if array.shape not in (shape, (math.prod(shape),)):
            raise ValueError(f"{name} has shape {array.shape}, but the operator takes {shape}: pass that shape")
        dtype = np.dtype(np.float32 if array.dtype.type in (np.float16, np.float32) else np.float64)
        backend = CpuBackend(dtype, workers, flush=False)
        # A product holds scratch space, so a thread takes it away while it works.
        product = self._idle.pop((dtype, backend.workers), None) or self.bind(backend)
        out = np.empty(out_shape if array.shape == shape else math.prod(out_shape), dtype)
        (product.adjoint if adjoint else product.forward)(backend.operand(array), out.reshape(-1))
        self._idle[dtype, backend.workers] = product
        # A transform would spread one NaN everywhere; the sum finds it in one pass.
        with np.errstate(all="ignore"):
            if self.gain != 1:
                out *= self.gain
            suspect = not np.isfinite(out.sum())
        if suspect and not np.isfinite(out).all():
            check.finite_array(values, name)
            raise OverflowError(f"{name} is too large to convolve in {dtype}: rescale it, or pass float64")
        return out

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": {}}

    @functools.cached_property
    def _idle(self) -> dict[tuple[np.dtype[Any], int], Product]:
        return {}
