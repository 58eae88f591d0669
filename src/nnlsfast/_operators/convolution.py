"""Operators as users hold them. Importing this loads `scipy.sparse.linalg`, which restoring an image does not need."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from nnlsfast._operators import psf_grid
from nnlsfast._operators.base import Operator
from nnlsfast._operators.blur import ENGINES, Blur
from nnlsfast._operators.combined import Composition, Stack
from nnlsfast._operators.halo import SplitBlur
from nnlsfast._operators.halo_split import choose_split
from nnlsfast._operators.matrix import as_operator
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._operators.varying import VaryingBlur
from nnlsfast._util import checks as check


class _Map(LinearOperator):
    """A SciPy operator that also takes arrays in their own shape, and that the solvers run on either device."""

    def __init__(self, operator: Operator, transpose_of: "_Map | None" = None) -> None:
        self._operator = operator
        self._transpose_of = transpose_of
        self.x_shape, self.y_shape = (operator.x_shape, operator.y_shape)[:: -1 if transpose_of else 1]
        super().__init__(np.dtype(np.float64), (math.prod(self.y_shape), math.prod(self.x_shape)))

    @property
    def _description(self) -> Operator | None:
        """For `as_operator`. A transpose has none, and runs through `matvec`."""
        return None if self._transpose_of else self._operator

    def __matmul__(self, x: Any) -> Any:
        if hasattr(x, "matvec"):
            return compose(self, x)
        is_columns = np.ndim(x) == 2 and np.shape(x) != self.x_shape and len(x) == self.shape[1]
        return self.matmat(x) if is_columns else self._operator.apply(x, bool(self._transpose_of))

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._operator.apply(np.ravel(x), bool(self._transpose_of)).ravel()

    def _rmatvec(self, y: NDArray[Any]) -> NDArray[Any]:
        return self._operator.apply(np.ravel(y), not self._transpose_of).ravel()

    def _adjoint(self) -> "_Map":
        return self._transpose_of or _Map(self._operator, self)

    _transpose = _adjoint


class Convolution(_Map):
    """The convolution of a signal, an image or a volume with a PSF, as a linear operator.

    `A @ x` convolves, and `A.T @ y` applies the adjoint. It is a `scipy.sparse.linalg.LinearOperator`, and `A @ B`
    composes it with another operator.

    Parameters
    ----------
    psf
        The kernel, with 1, 2 or 3 axes, or a `psf.grid`. It is not normalised.
    shape
        The shape of the data `y`.
    boundary
        `"periodic"`, `"zero"` and `"reflect"` give the results of `scipy.ndimage.convolve` with the modes `wrap`,
        `constant` and `reflect`. With `"free"`, `x` also includes the light from outside the frame. `x_shape` is then
        `shape + psf.shape - 1`, and the frame starts at index `psf.shape - 1 - center` of `x`.
    center
        The index of the PSF's origin. The default is `psf.shape // 2`.
    engine
        `"fft"`, `"banded"` for direct sums, which suit narrow or separable PSFs, or `"auto"` for the fastest way.
    tolerance
        With 0 the convolution is exact. With a positive value, a PSF that has wide, smooth wings is split into an exact
        core and a halo on a coarse grid, if that is much faster. The error in a blurred scene is then about this
        fraction of its contrast. `deconvolve` uses 0.003. With a free boundary, `x` then extends only as far as the
        core reaches, so take its size from `x_shape`.
    """

    def __init__(
        self,
        psf: ArrayLike | PsfGrid,
        shape: int | Sequence[int],
        *,
        boundary: str = "periodic",
        center: int | Sequence[int] | None = None,
        engine: str = "auto",
        tolerance: float = 0.0,
    ) -> None:
        if isinstance(psf, PsfGrid):
            shape = check.shape(shape, "shape")
            psf = psf_grid.placed(psf_grid.with_axes(psf, len(shape)), shape)
            psf = psf if len(psf_grid.each(psf)) > 1 else psf_grid.each(psf)[0]
        if not isinstance(psf, PsfGrid):
            self._blur = Blur(psf, shape, boundary=boundary, center=center, engine=engine)
        elif check.choice(engine, ENGINES, "engine") == "banded":
            raise ValueError("engine='banded' is for one PSF, but psf is a grid: pass engine='auto'")
        else:
            self._blur = VaryingBlur(psf, check.shape(shape, "shape"), boundary=boundary, center=center)
        if exact := check.number(tolerance, "tolerance", 0, 0.1, closed=True) and self._blur:
            psfs = list(psf_grid.each(psf)) if isinstance(psf, PsfGrid) else [exact.psf]
            if split := choose_split(psfs, exact.center, exact.y_shape, boundary, tolerance):
                kernel = psf if isinstance(psf, PsfGrid) else exact.psf
                self._blur = SplitBlur(kernel, exact.y_shape, split, boundary=boundary, center=center)
        super().__init__(self._blur)

    def __repr__(self) -> str:
        return f"Convolution(psf of shape {self._blur.psf.shape}, {self.y_shape}, boundary={self._blur.boundary!r})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_psf" in state:  # as release 0.1 stored it
            keywords = {name: state[f"_{name}"] for name in ("boundary", "center", "engine")}
            Convolution.__init__(self, state["_psf"], state["y_shape"], **keywords)
        else:
            self.__dict__.update(state)


def compose(outer: Any, inner: Any) -> LinearOperator:
    """Return the operator `x -> outer @ (inner @ x)`. Each argument may be anything that `solve` takes as `A`."""
    return _Map(Composition(as_operator(outer), as_operator(inner)))


def stack(operators: Sequence[Any]) -> LinearOperator:
    """Return the operator that applies each of several operators to the same `x`.

    Their outputs are stacked along a new first axis. If their shapes differ, they are flattened and concatenated.
    """
    return _Map(Stack([as_operator(one) for one in operators]))
