"""`nnls` inside a user's `@njit` function. It calls the same object code as Python does, by its address."""

import ctypes
import math
from typing import Any

import numpy as np

from nnlsfast._backend.kernel import at
from nnlsfast._nnls.functions import nnls
from nnlsfast._nnls.solvers import kernels
from nnlsfast._nnls.solvers.algebra import EPS
from nnlsfast._runtime.language import overload

_PAYLOAD = 64  # words, which are room enough for the arguments that the solver declares


def register() -> None:
    """Numba calls this before it first compiles anything, through the entry point `numba_extensions`."""
    from numba import extending

    extending.overload(nnls, strict=False)(_nnls)


def _fits(value: Any, length: int) -> bool:
    """Whether it is one number, or `length` of them."""
    return np.shape(value) in ((), (length,))


@overload(_fits)
def _fits_in_compiled_code(value: Any, length: Any) -> Any:
    return (lambda value, length: len(value) == length) if hasattr(value, "ndim") else lambda value, length: True


def _pack(words: Any, value: Any) -> int:
    """Write a value as `calls` does, and return the number of its words."""
    raise NotImplementedError("compiled only")


@overload(_pack)
def _pack_by_type(words: Any, value: Any) -> Any:
    def number(words: Any, value: Any) -> int:
        words[0] = value
        return 1

    def array(words: Any, value: Any) -> int:
        return _pack(words, (value.ctypes.data, value.shape))

    def several(words: Any, value: Any) -> int:
        count = _pack(words, value[0])
        return count + _pack(words[count:], value[1:])

    if hasattr(value, "types"):
        return several if len(value) else lambda words, value: 0
    return array if hasattr(value, "ndim") else number


def _call(words: Any, arguments: Any) -> None:
    """Run the solver, with room for its payload in `words`."""
    raise NotImplementedError("compiled only")


def _signature(kind: Any) -> Any:
    """From Numba's type. The solver takes every array to be contiguous."""
    if hasattr(kind, "types"):
        return tuple(map(_signature, kind.types))
    if hasattr(kind, "ndim"):
        return f"{kind.dtype}[{kind.ndim}]" if kind.layout == "C" else str(kind)
    return str(getattr(kind, "literal_type", kind))


@overload(_call)
def _call_by_type(words: Any, arguments: Any) -> Any:
    """The types of the arguments choose the code, so it never reads them as others."""
    solve = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)(kernels.solve_alone.variant(_signature(arguments)).address())

    def call(words: Any, arguments: Any) -> None:
        _pack(words, arguments)
        solve(words.ctypes.data, 0, 0)

    return call


def _nnls(
    A: Any,
    b: Any,
    maxiter: Any = 0,
    bounds: Any = 0,
    l1: Any = 0,
    ridge: Any = 0,
    weights: Any = 0,
    sum_to_one: Any = 0,
) -> Any:
    from nnlsfast._runtime import compiler  # noqa: F401 (it tells Numba of the formulas)

    if (getattr(A, "ndim", 0), getattr(b, "ndim", 0)) != (2, 1):
        return None

    def compiled(
        A: Any,
        b: Any,
        maxiter: int = 0,
        bounds: Any = (0.0, math.inf),
        l1: Any = 0.0,
        ridge: Any = 0.0,
        weights: Any = 1.0,
        sum_to_one: bool = False,
    ) -> Any:
        m, n = A.shape
        lower, upper = bounds[0], bounds[1]
        if len(b) != m or not _fits(weights, m):
            raise ValueError("b or weights does not match the shape of A: pass one value for each row of A")
        if not (_fits(lower, n) and _fits(upper, n) and _fits(l1, n) and _fits(ridge, n)):
            raise ValueError(
                "bounds, l1 or ridge does not match the shape of A: pass one number, or one for each column of A"
            )
        # One array holds all that is passed by address, so that reading the result keeps it alive.
        given = np.empty(_PAYLOAD + 3 + (m + 4) * n + m + kernels.memory_for(m, n, sum_to_one, True))
        x = np.empty(n)
        words = given.view(np.int64)
        rest = given[_PAYLOAD + 3 :]
        matrix, terms = rest[: m * n].reshape(m, n), rest[m * n : (m + 4) * n].reshape(4, n)
        side, memory = rest[(m + 4) * n :][:m], rest[(m + 4) * n + m :]
        has_data, has_ridge = False, False
        least, most = 0.0, 0.0
        for i in range(m):
            if not 0 <= at(weights, i) < math.inf:
                raise ValueError("weights is negative or not finite: pass inverse variances, and 0 to ignore a row")
            root = math.sqrt(np.float64(at(weights, i)))
            side[i] = root * b[i] if root else 0.0
            has_data = has_data or root > 0
            for j in range(n):
                matrix[i, j] = root * A[i, j] if root else 0.0
        for j in range(n):
            low, high, cost, damping = at(lower, j), at(upper, j), at(l1, j), at(ridge, j)
            if not (low <= high and low < math.inf and high > -math.inf):
                raise ValueError("bounds are empty or NaN: pass lower <= upper")
            if not (0 <= cost < math.inf and 0 <= damping < math.inf) or (cost > 0 and low < 0):
                raise ValueError(
                    "l1 or ridge is out of range: pass finite numbers from 0 up, and l1=0 where x may be negative"
                )
            terms[0, j] = low
            terms[1, j] = high
            terms[2, j] = cost
            terms[3, j] = damping
            x[j] = 0.0
            has_ridge = has_ridge or damping > 0
            least = least + low
            most = most + high
        if sum_to_one and not (has_data and least - 4 * EPS * n <= 1 <= most + 4 * EPS * n):
            raise ValueError("sum_to_one has no data, or bounds that rule it out: widen them, or pass sum_to_one=False")
        limit, total, norm = words[_PAYLOAD:][:1], given[_PAYLOAD + 1 :][:1], given[_PAYLOAD + 2 :][:1]
        limit[0] = maxiter if 0 < maxiter < 3 * n else kernels.NO_LIMIT
        total[0] = 1.0
        ridges = terms[3][: n * has_ridge].reshape(1, n * has_ridge)
        totals = total[: int(sum_to_one)].reshape(1, int(sum_to_one))
        shared = matrix, total[:0].reshape(1, 0), terms[:1], terms[1:2], terms[2:3], ridges, totals
        _call(words, (shared, m, side, x, norm, kernels.COLD, limit, memory))
        rnorm = norm[0]
        if rnorm < 0:
            raise RuntimeError("Maximum number of iterations reached: leave maxiter out, or else pass a small ridge")
        if not rnorm < math.inf:
            raise ValueError("A or b has non-finite values (NaN or inf): replace them with numbers")
        return x, rnorm

    return compiled
