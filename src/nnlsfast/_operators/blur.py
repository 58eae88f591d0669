"""Convolution with a point-spread function."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnlsfast._backend.base import Backend, Product
from nnlsfast._backend.factors import Factors
from nnlsfast._backend.grid import Grid, as_three_axes
from nnlsfast._operators import banded, low_rank
from nnlsfast._operators.base import Operator
from nnlsfast._operators.geometry import BOUNDARIES, make_grid
from nnlsfast._util import checks as check
from nnlsfast._util.windows import in_3d

ENGINES = ("auto", "fft", "banded")


class Blur(Operator):
    """Its arguments are those of the public `Convolution`, apart from the `rank_error`.

    That is the share of the PSF's light by which a lower rank may change it, if that makes the product faster.
    """

    boundary: str
    keeps_zeros = False
    _rank_error = 0.0  # which the pickles of release 0.1 lack

    def __init__(
        self,
        psf: ArrayLike,
        shape: int | Sequence[int],
        *,
        boundary: str = "periodic",
        center: int | Sequence[int] | None = None,
        engine: str = "auto",
        rank_error: float = 0.0,
    ) -> None:
        self.psf = check.psf(psf)
        self.frame_shape = self.y_shape = self.x_shape = check.shape(shape, "shape")
        if len(self.y_shape) != self.psf.ndim:
            raise ValueError(
                f"psf has shape {self.psf.shape} but shape is {self.y_shape}: give both the same number of axes"
            )
        self.boundary = check.choice(boundary, BOUNDARIES, "boundary")
        self._engine = check.choice(engine, ENGINES, "engine")
        self._rank_error = rank_error
        self.center = _checked_center(center, self.psf.shape)
        if self.boundary == "free":
            self.x_shape = tuple(n + k - 1 for n, k in zip(self.y_shape, self.psf.shape, strict=True))
        peak = float(np.abs(self.psf).max())
        self.gain = peak * float(np.abs(self.psf / peak).sum())
        if not math.isfinite(self.gain):
            raise ValueError("psf is so large that its sum overflows: divide it by its maximum")
        self.nonnegative = bool(self.psf.min() >= 0)

    @property
    def is_circulant(self) -> bool:  # type: ignore[override]
        return self.boundary == "periodic"

    @property
    def key(self) -> Hashable:
        """Equal for equal blurs."""
        return self.x_shape, self.psf.shape, self.center, self.psf.tobytes(), self._rank_error

    @property
    def frame(self) -> tuple[slice, ...]:
        """The part of `x` that lies under the data."""
        starts = [before if self.boundary == "free" else 0 for before, _ in self._reach()]
        return tuple(slice(start, start + n) for start, n in zip(starts, self.frame_shape, strict=True))

    def _reach(self) -> list[tuple[int, int]]:
        """How far `x` extends before and after the frame, under a free border."""
        return [(k - 1 - c, c) for c, k in zip(self.center, self.psf.shape, strict=True)]

    def grid(self, *, twice: bool = False) -> Grid:
        """For convolving with the PSF or, if `twice`, with its autocorrelation."""
        reach = [(k - 1, k - 1) for k in self.psf.shape] if twice else self._reach()
        return make_grid(
            as_three_axes(self.frame_shape, 1),
            as_three_axes(tuple(reach), (0, 0)),
            as_three_axes(self.center, 0),
            self.boundary,
        )

    def _unit_psf(self) -> NDArray[np.float64]:
        return self.psf.reshape(as_three_axes(self.psf.shape, 1)) / self.gain

    def psf_within_frame(self) -> NDArray[np.float32]:
        """As much of the PSF around its centre as fits, with sum 1, in a corner of an array like the frame."""
        axes = zip(self.center, self.psf.shape, self.frame_shape, strict=True)
        core = self.psf[tuple(slice(start := max(0, min(c - n // 2, k - n)), start + n) for c, k, n in axes)]
        out = np.zeros(self.frame_shape, np.float32)
        out[tuple(map(slice, core.shape))] = core / (core.sum() or 1.0)
        return out

    def banded_terms(self, backend: Backend) -> list[banded.Term] | None:
        """The terms of the banded product, if that is the engine to use."""
        if self._engine == "fft":
            return None
        terms = banded.split(self._unit_psf(), backend.eps)
        return terms if self._engine == "banded" or self._cost(terms) < self._cost(None) else None

    def _cost(self, terms: list[banded.Term] | None) -> float:
        """Of the banded product with these `terms` or, with none, of the FFT."""
        if terms is None:
            return banded.fft_cost(self.grid().shape)
        return banded.cost(terms, as_three_axes(self.y_shape, 1))

    def _factors(self, backend: Backend, rival: float) -> Factors | None:
        """None unless the product with them costs less than its `rival`."""
        if self._engine != "auto" or self.boundary not in ("free", "zero"):
            return None
        psf = self._unit_psf().reshape(in_3d(self.psf.shape, 1))
        factors = low_rank.factors_of(psf, max(self._rank_error, 4 * backend.eps))
        return factors if factors and low_rank.cost(factors, in_3d(self.y_shape, 1)) <= rival else None

    def bind(self, backend: Backend) -> Product:
        psf, terms = self._unit_psf(), self.banded_terms(backend)
        if factors := self._factors(backend, self._cost(terms)):
            zeros = tuple(0 if self.boundary == "free" else before for before, _ in self._reach())
            shapes = in_3d(self.x_shape, 1), in_3d(self.y_shape, 1), in_3d(zeros, 0)
            if product := backend.low_rank_product(factors, *shapes):
                return product
            psf = factors.psf().reshape(psf.shape)  # so that every device gives the same result
            terms = terms and banded.split(psf, backend.eps)
        if terms is None:
            return backend.fft_product(self.grid(), psf)
        shape, center = as_three_axes(self.y_shape, 1), as_three_axes(self.center, 0)
        return backend.banded_product(*banded.tabulate(terms, shape, center, self.boundary))

    def bind_gram(self, backend: Backend) -> Product | None:
        if self.boundary != "periodic" or self.banded_terms(backend) is not None:
            return None
        return backend.fft_product(self.grid(twice=True), self._unit_psf(), squared=True)


def _checked_center(center: Any, taps: tuple[int, ...]) -> tuple[int, ...]:
    if center is None:
        return tuple(k // 2 for k in taps)
    indices = tuple(check.integer(c, "center", 0) for c in (center if np.iterable(center) else (center,)))
    if len(indices) != len(taps) or any(c >= k for c, k in zip(indices, taps, strict=True)):
        raise ValueError(f"center={center} is not an index into psf of shape {taps}: pass one for each axis")
    return indices
