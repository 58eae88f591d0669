"""A logarithm that vectorises. The C library's is a call, which makes the loop around it scalar."""

import math
from typing import Any

import numpy as np

from nnlsfast._backend.kernel import Real
from nnlsfast._runtime.bits import split
from nnlsfast._runtime.language import formula, overload

_LOG_2 = math.log(2)


@formula
def log_remainder(u: Real, ratio: Real) -> Real:
    """`u - log(ratio)` for a positive `ratio = 1 + u`, accurate to rounding however small `u` is.

    Both are passed since neither can be recovered from the other: `u` near 0, `ratio` near 0.
    """
    real = type(u)
    mantissa, exponent = split(ratio)
    t = u if exponent == 0 else mantissa - real(1)
    # log(1 + t) = 2 atanh(s) = t - s t + 2 s³ (1/3 + s²/5 + ...), with |s| < 0.172.
    s = t / (real(2) + t)
    near = s * (t - real(2) * s * s * _atanh_tail(s * s))
    return near if exponent == 0 else near + (u - t) - exponent * real(_LOG_2)


def _atanh_tail(z: Real) -> Real:
    return type(z)(sum(z**k / (2 * k + 3) for k in range(10)))


@overload(_atanh_tail)
def _atanh_tail_by_precision(z: Any) -> Any:
    real, terms = (np.float32, 4) if z.bitwidth == 32 else (np.float64, 10)

    def horner(z: Real) -> Real:
        total = real(0)
        for k in range(terms - 1, -1, -1):
            total = total * z + real(1 / (2 * k + 3))
        return total

    return horner
