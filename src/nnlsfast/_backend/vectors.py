"""Kernels for plain vector algebra."""

from nnlsfast._backend.kernel import Operand, Real, Vector, at, clip, kernel
from nnlsfast._runtime.patterns import BOUNDS, OPERAND, REAL, VECTOR, takes


@takes(VECTOR, OPERAND, REAL)
@kernel()
def assign(i: int, out: Vector, values: Operand, factor: Real) -> None:
    """`out = factor * values`, for distinct vectors."""
    out[i] = factor * at(values, i)


@takes(VECTOR, VECTOR, REAL)
@kernel()
def copy_if(i: int, out: Vector, values: Vector, condition: Real) -> None:
    if condition:
        out[i] = values[i]


@takes(VECTOR, REAL, VECTOR, REAL)
@kernel()
def add_scaled(i: int, out: Vector, keep: Real, values: Vector, factor: Real) -> None:
    """`out = keep * out + factor * values`, for distinct vectors."""
    out[i] = keep * out[i] + factor * values[i]


@takes(VECTOR, VECTOR, OPERAND, REAL)
@kernel()
def offset(i: int, out: Vector, base: Vector, values: Operand, factor: Real) -> None:
    out[i] = base[i] + factor * at(values, i)


@takes(VECTOR, OPERAND)
@kernel()
def multiply(i: int, out: Vector, factors: Operand) -> None:
    out[i] *= at(factors, i)


@takes(VECTOR, [(VECTOR, VECTOR), (VECTOR, REAL), (REAL, REAL)])
@kernel(sums=1)
def dot(i: int, a: Vector, b: Operand, weights: Operand) -> tuple[Real]:
    return (a[i] * at(b, i) * at(weights, i),)


@takes(VECTOR)
@kernel(maxima=1)
def peak(i: int, a: Vector) -> tuple[Real]:
    return (abs(a[i]),)


@takes(VECTOR, BOUNDS)
@kernel(maxima=1)
def project(i: int, x: Vector, lower: Operand, upper: Operand) -> tuple[Real]:
    """Project onto the box, and return the largest move."""
    before = x[i]
    x[i] = clip(before, at(lower, i), at(upper, i))
    return (abs(x[i] - before),)
