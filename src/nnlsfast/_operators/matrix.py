"""Dense and sparse matrices, and other libraries' operators."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend import vectors
from nnlsfast._backend.bands import Sparse, sparse_row
from nnlsfast._backend.base import Backend, Field, Product
from nnlsfast._backend.kernel import Vector, kernel
from nnlsfast._operators.base import Operator
from nnlsfast._runtime.patterns import SPARSE, VECTOR, takes
from nnlsfast._util import checks as check

Apply = Callable[[NDArray[Any]], NDArray[Any]]
_POWER_ITERATIONS = 8
_SIGN_PROBES = 16


def as_operator(A: Any) -> Operator:
    if isinstance(own := getattr(A, "_description", A), Operator):
        return own
    if hasattr(A, "matvec") and not scipy.sparse.issparse(A):
        return Opaque(A)
    return Matrix(A)


def _spectral_norm(forward: Apply, adjoint: Apply, columns: int) -> float:
    """A rough estimate, which squares nothing and so cannot overflow. It is 1 for a zero matrix."""
    vector = np.random.default_rng(0).normal(0.5, 1.0, columns)
    size = 1.0
    for apply in (forward, adjoint) * _POWER_ITERATIONS:
        vector = apply(vector / scipy.linalg.norm(vector, check_finite=False))
        size = float(scipy.linalg.norm(vector, check_finite=False))
        if size == 0:
            return 1.0
        if not np.isfinite(size):
            raise ValueError("A gives non-finite products (NaN or inf): check its entries, or rescale it")
    return size


class Matrix(Operator):
    """A dense or sparse matrix."""

    def __init__(self, A: Any) -> None:
        if scipy.sparse.issparse(A):
            check.finite_array(A.tocsr().data, "A")
            matrix = scipy.sparse.csr_array(A, dtype=np.float64, copy=True)
        else:
            matrix = np.array(check.finite_array(A, "A"), np.float64)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(
                f"A has shape {matrix.shape}: pass a matrix with rows and columns, a Convolution, "
                "or an operator with matvec and rmatvec"
            )
        self.y_shape, self.x_shape = matrix.shape[:1], matrix.shape[1:]
        self.nonnegative = bool(matrix.min() >= 0)
        self.gain = _spectral_norm(matrix.dot, matrix.T.dot, matrix.shape[1])
        matrix /= self.gain
        self._matrix = matrix

    def bind(self, backend: Backend) -> Product:
        matrix = self._matrix.astype(backend.dtype, copy=False)
        return backend.dense_product(matrix) if isinstance(matrix, np.ndarray) else _Csr(backend, matrix)

    def column_energy(self, weights: Field) -> Field:
        return (self._matrix * self._matrix).T @ np.broadcast_to(weights, self.y_shape)


@takes(VECTOR, SPARSE, VECTOR)
@kernel()
def _sparse_product(i: int, out: Vector, matrix: Sparse, vector: Vector) -> None:
    out[i] = sparse_row(matrix, i, vector, 1, 0)


class _Csr:
    """A sparse matrix by rows, and its transpose likewise."""

    in_place = False

    def __init__(self, backend: Backend, matrix: Any) -> None:
        self._run = backend.run
        self._rows, self._columns = (
            tuple(map(backend.upload, (m.indptr.astype(np.int64), m.indices.astype(np.int64), m.data)))
            for m in (matrix, matrix.T.tocsr())
        )

    def forward(self, x: Vector, out: Vector) -> None:
        self._run(_sparse_product, out, self._rows, x)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._run(_sparse_product, out, self._columns, y)


class Opaque(Operator):
    """Anything with `shape`, `matvec` and `rmatvec`, such as a SciPy or PyLops operator."""

    def __init__(self, A: Any) -> None:
        if not hasattr(A, "rmatvec") or len(getattr(A, "shape", ())) != 2:
            raise TypeError("A has matvec but lacks rmatvec or a shape (rows, columns): give it both")
        self._operator = A
        self._rows, self._columns = check.shape(A.shape, "A.shape")
        self.y_shape = tuple(getattr(A, "dimsd", (self._rows,)))
        self.x_shape = tuple(getattr(A, "dims", (self._columns,)))
        self.gain = _spectral_norm(self.apply, lambda y: self.apply(y, adjoint=True), self._columns)
        self.nonnegative = self._seems_nonnegative()

    def apply(self, values: Any, adjoint: bool = False, workers: int | None = None) -> NDArray[Any]:
        if not adjoint:
            return _checked_product(self._operator.matvec(values), self._rows, "A.matvec")
        try:
            return _checked_product(self._operator.rmatvec(values), self._columns, "A.rmatvec")
        except NotImplementedError:
            raise TypeError("A has no adjoint: define its rmatvec, which every method needs") from None

    def _seems_nonnegative(self) -> bool:
        """The entries are hidden, so look at some columns, allowing for the rounding of an FFT."""
        for column in np.unique(np.linspace(0, self._columns - 1, _SIGN_PROBES).astype(int)):
            entries = self.apply(np.eye(1, self._columns, column).ravel())
            if entries.min() < -1e-6 * np.abs(entries).max():
                return False
        return True

    def bind(self, backend: Backend) -> Product:
        return _OnHost(backend, self)


class _OnHost:
    """Products that go through the host. The operator gets a copy, in case it writes to its argument."""

    in_place = True

    def __init__(self, backend: Backend, operator: Opaque) -> None:
        self._backend = backend
        self._operator = operator

    def forward(self, x: Vector, out: Vector, adjoint: bool = False) -> None:
        values = self._operator.apply(self._backend.download(x).astype(np.float64), adjoint)
        self._backend.run(vectors.assign, out, self._backend.operand(values, self._operator.gain), 1.0)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self.forward(y, out, adjoint=True)


def _checked_product(values: Any, size: int, name: str) -> NDArray[Any]:
    array = check.real_array(values, f"the result of {name}").ravel()
    if array.size != size:
        raise ValueError(f"{name} returned {array.size} values, but A.shape promises {size}: make them agree")
    return array.astype(np.float64, copy=False)


class Identity(Operator):
    """No blur at all, for denoising."""

    gain = 1.0
    nonnegative = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.x_shape = self.y_shape = shape

    def bind(self, backend: Backend) -> Product:
        return _Copy(backend)


class _Copy:
    """The identity's product."""

    in_place = False

    def __init__(self, backend: Backend) -> None:
        self._run = backend.run

    def forward(self, x: Vector, out: Vector) -> None:
        self._run(vectors.assign, out, x, 1.0)

    adjoint = forward
