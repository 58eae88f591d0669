"""The language of kernels: one per-element body, which each backend wraps in its own loop.

A body takes the index `i`, then the vector that sets the length, then any other operands. It may return a
tuple of values to reduce: first those to sum, then those (never negative) whose maximum is wanted.
A body that reduces must read the result of a product only at `i`, since CUDA fuses the two.
Above `@kernel`, `@takes` declares the types of the operands. Each tuple of floats must be in the working precision.
A bare `0.5` would promote float32 to float64, so bodies write `real = type(x[i])` and `real(0.5)`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nnlsfast._runtime.language import formula as formula
from nnlsfast._runtime.language import overload
from nnlsfast._runtime.patterns import Pattern

Vector: TypeAlias = Any  # a flat array on the backend's device
Operand: TypeAlias = Any  # a vector, or one number that stands for all its elements
Real: TypeAlias = Any  # a number in the backend's precision

MAX_REDUCTIONS = 10


@dataclass(eq=False)
class Kernel:
    """A body, with how many of its values are summed, and how many maximised."""

    body: Callable[..., Any]
    sums: int
    maxima: int
    pattern: Pattern | None = None  # of its operands, which `takes` declares for the library's own kernels


def kernel(*, sums: int = 0, maxima: int = 0) -> Callable[[Callable[..., Any]], Kernel]:
    """Turn `body(i, vector, *operands)` into a kernel, which runs at every index of `vector` on either device.

    The body returns a tuple of `sums` values to add up, then `maxima` values, never negative, to maximise.
    """
    return lambda body: Kernel(formula(body), sums, maxima)


@formula
def larger(a: Real, b: Real) -> Real:
    """As `max`, in one instruction; `b` if either is NaN."""
    return a if a > b else b


@formula
def clip(value: Real, lower: Real, upper: Real) -> Real:
    """The nearest point of the interval. NaN passes through, so that it is noticed."""
    value = larger(lower, value)
    return upper if value > upper else value


def at(operand: Operand, i: int) -> Real:
    """Element `i` of an operand. For a single number this costs no memory traffic."""
    return operand[i] if getattr(operand, "ndim", 0) else operand


@overload(at)
def _at(operand: Any, i: Any) -> Any:
    if hasattr(operand, "ndim"):
        return lambda operand, i: operand[i]
    return lambda operand, i: operand


def weighted(value: Real, weights: Operand, i: int) -> Real:
    """`value` times a relative weight. A single number stands for equal weights, and costs nothing."""
    return value * weights[i] if getattr(weights, "ndim", 0) else value


@overload(weighted)
def _weighted(value: Any, weights: Any, i: Any) -> Any:
    if hasattr(weights, "ndim"):
        return lambda value, weights, i: value * weights[i]
    return lambda value, weights, i: value


def near(vector: Vector, i: int) -> Real:
    """`vector[i]` for a computed index that is never negative. Allowing for one would keep a loop from vectorising."""
    return vector[i]


@overload(near)
def _near(vector: Any, i: Any) -> Any:
    return lambda vector, i: vector[np.uint64(i)]


NOWHERE = False  # an output that is not wanted; a CUDA kernel cannot be passed None


def put(target: Operand, i: int, value: Real) -> None:
    """Store into a vector, or `NOWHERE`."""
    if getattr(target, "ndim", 0):
        target[i] = value


@overload(put)
def _put(target: Any, i: Any, value: Any) -> Any:
    def store(target: Vector, i: int, value: Real) -> None:
        target[i] = value

    return store if hasattr(target, "ndim") else lambda target, i, value: None
