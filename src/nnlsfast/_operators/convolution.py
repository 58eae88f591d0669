"""Convolution with a point-spread function."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnlsfast import _checks as check
from nnlsfast._backend.base import Backend, Product
from nnlsfast._backend.cpu import CpuBackend
from nnlsfast._backend.grid import Grid, as_three_axes
from nnlsfast._operators import banded
from nnlsfast._operators.base import Operator
from nnlsfast._operators.geometry import BOUNDARIES, make_grid

ENGINES = ("auto", "fft", "banded")


class Convolution(Operator):
    """Convolution of a signal, image or volume with a PSF, as a linear operator: `A @ x` and `A.T @ y`.

    Parameters
    ----------
    psf
        The kernel, with 1, 2 or 3 axes. It is used as given, not normalised.
    shape
        The shape of the data `y`.
    boundary
        `"periodic"`, `"zero"` and `"reflect"` equal `scipy.ndimage.convolve` with the modes `wrap`,
        `constant` and `reflect`. With `"free"`, `x` includes the light from outside the frame, so `x_shape`
        is `shape + psf.shape - 1`, and the frame starts at index `psf.shape - 1 - center` of `x`.
    center
        The index of the PSF's origin; by default `psf.shape // 2`.
    engine
        `"fft"`, `"banded"` (direct sums, for narrow or separable PSFs), or `"auto"` for the faster.
    """

    __array_ufunc__ = None  # `array @ A` is an error, not a loop over objects

    def __init__(
        self,
        psf: ArrayLike,
        shape: int | Sequence[int],
        *,
        boundary: str = "periodic",
        center: int | Sequence[int] | None = None,
        engine: str = "auto",
    ) -> None:
        self._psf = check.psf(psf)
        self.y_shape = self.x_shape = check.shape(shape, "shape")
        if len(self.y_shape) != self._psf.ndim:
            raise ValueError(
                f"psf has shape {self._psf.shape} but shape is {self.y_shape}: give both the same number of axes"
            )
        self._border = self._boundary = check.choice(boundary, BOUNDARIES, "boundary")
        self._engine = check.choice(engine, ENGINES, "engine")
        self._center = _checked_center(center, self._psf.shape)
        if self._boundary == "free":
            self.x_shape = tuple(n + k - 1 for n, k in zip(self.y_shape, self._psf.shape, strict=True))
        peak = float(np.abs(self._psf).max())
        self._gain = peak * float(np.abs(self._psf / peak).sum())
        if not math.isfinite(self._gain):
            raise ValueError("psf is so large that its sum overflows: divide it by its maximum")
        self._nonnegative = bool(self._psf.min() >= 0)
        self._idle: dict[np.dtype[Any], Product] = {}

    @property
    def T(self) -> "_Transpose":
        """The adjoint."""
        return _Transpose(self)

    def __matmul__(self, x: ArrayLike) -> NDArray[Any]:
        return self._apply(x, "x", self.x_shape, self.y_shape, "forward")

    def __repr__(self) -> str:
        return f"Convolution(psf of shape {self._psf.shape}, {self.y_shape}, boundary={self._boundary!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": {}}

    @property
    def _frame(self) -> tuple[slice, ...]:
        """The part of `x` that lies under the data."""
        margins = zip(self._psf.shape, self._center, strict=True)
        starts = [taps - 1 - center if self._boundary == "free" else 0 for taps, center in margins]
        return tuple(slice(start, start + n) for start, n in zip(starts, self.y_shape, strict=True))

    def _grid(self, *, twice: bool = False) -> Grid:
        shape, taps = as_three_axes(self.y_shape, 1), as_three_axes(self._psf.shape, 1)
        return make_grid(shape, taps, as_three_axes(self._center, 0), self._boundary, twice=twice)

    def _unit_psf(self) -> NDArray[np.float64]:
        return self._psf.reshape(as_three_axes(self._psf.shape, 1)) / self._gain

    def _psf_within_frame(self) -> NDArray[np.float32]:
        """As much of the PSF around its centre as fits, with sum 1, in a corner of an array of `y_shape`."""
        axes = zip(self._center, self._psf.shape, self.y_shape, strict=True)
        core = self._psf[tuple(slice(start := max(0, min(c - n // 2, k - n)), start + n) for c, k, n in axes)]
        out = np.zeros(self.y_shape, np.float32)
        out[tuple(map(slice, core.shape))] = core / (core.sum() or 1.0)
        return out

    def _banded_terms(self, backend: Backend) -> list[banded.Term] | None:
        """The terms of the banded product, if that is the engine to use."""
        if self._engine == "fft":
            return None
        terms = banded.split(self._unit_psf(), backend.eps)
        better = banded.beats_fft(terms, as_three_axes(self.y_shape, 1), self._grid().shape)
        return terms if better or self._engine == "banded" else None

    def _bind(self, backend: Backend) -> Product:
        terms = self._banded_terms(backend)
        if terms is None:
            return backend.fft_product(self._grid(), self._unit_psf())
        shape, center = as_three_axes(self.y_shape, 1), as_three_axes(self._center, 0)
        return backend.banded_product(*banded.tabulate(terms, shape, center, self._boundary))

    def _bind_gram(self, backend: Backend) -> Product | None:
        if self._boundary != "periodic" or self._banded_terms(backend) is not None:
            return None
        return backend.fft_product(self._grid(twice=True), self._unit_psf(), squared=True)

    def _apply(
        self, values: ArrayLike, name: str, shape: tuple[int, ...], out_shape: tuple[int, ...], direction: str
    ) -> NDArray[Any]:
        array = check.real_array(values, name)
        if array.shape not in (shape, (math.prod(shape),)):
            raise ValueError(f"{name} has shape {array.shape}, but {self} takes {shape}: pass that shape")
        dtype = np.dtype(np.float32 if array.dtype.type in (np.float16, np.float32) else np.float64)
        backend = CpuBackend(dtype, flush=False)
        # A product holds scratch space, so a thread takes it away while it works.
        product = self._idle.pop(dtype, None) or self._bind(backend)
        out = np.empty(out_shape if array.shape == shape else math.prod(out_shape), dtype)
        getattr(product, direction)(backend.operand(array), out.reshape(-1))
        self._idle[dtype] = product
        # A transform would spread one NaN everywhere; the sum finds it in one pass.
        with np.errstate(all="ignore"):
            if self._gain != 1:
                out *= self._gain
            suspect = not np.isfinite(out.sum())
        if suspect and not np.isfinite(out).all():
            check.finite_array(values, name)
            raise OverflowError(f"{name} is too large to convolve in {dtype}: rescale it, or pass float64")
        return out


class _Transpose:
    __array_ufunc__ = None

    def __init__(self, convolution: Convolution) -> None:
        self.T = convolution

    def __matmul__(self, y: ArrayLike) -> NDArray[Any]:
        return self.T._apply(y, "y", self.T.y_shape, self.T.x_shape, "adjoint")


def _checked_center(center: Any, taps: tuple[int, ...]) -> tuple[int, ...]:
    if center is None:
        return tuple(k // 2 for k in taps)
    indices = tuple(check.integer(c, "center", 0) for c in (center if np.iterable(center) else (center,)))
    if len(indices) != len(taps) or any(c >= k for c, k in zip(indices, taps, strict=True)):
        raise ValueError(f"center={center} is not an index into psf of shape {taps}: pass one for each axis")
    return indices
