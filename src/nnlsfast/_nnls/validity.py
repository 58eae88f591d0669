"""The values that the options may have. The test is compiled, since it must not slow a call of microseconds."""

import math

import numpy as np

from nnlsfast._nnls.solvers.algebra import EPS, Array
from nnlsfast._nnls.solvers.problem import own
from nnlsfast._runtime.calls import Compiled
from nnlsfast._runtime.language import inlined
from nnlsfast._runtime.patterns import INT, takes

_FAULTS = (
    ("weights is negative or not finite", "pass inverse variances, and 0 to ignore a row"),
    ("l1 is negative or not finite", "pass finite numbers from 0 up"),
    ("ridge is negative or not finite", "pass finite numbers from 0 up"),
    ("bounds are empty or NaN", "pass lower <= upper"),
    ("l1 applies to unknowns that may be negative", "give such unknowns an l1 of 0"),
    ("total is an empty range or NaN", "pass a finite number, or (minimum, maximum) in that order"),
    ("bounds keep x from summing to one, or to total", "widen them, or leave out sum_to_one and total"),
)
_WEIGHTS, _L1, _RIDGE, _BOUNDS, _SIGN, _TOTAL, _SUM, _KINDS = range(1, 9)


@inlined
def _element(values: Array, k: int, j: int, default: float) -> float:
    return own(values, k)[j] if values.shape[1] else default


@takes(INT, *("float64[2]",) * 6)
@Compiled
def first_fault(n: int, weights: Array, lower: Array, upper: Array, l1: Array, ridge: Array, total: Array) -> float:
    """0, or its kind and its place in one number. A NaN among a problem's own weights spoils only that problem."""
    width = max(n, weights.shape[1], 1)
    for k in range(len(weights)):
        for i in range(weights.shape[1]):
            if weights[k, i] < 0 or (len(weights) == 1 and not weights[k, i] < math.inf):
                return _WEIGHTS + _KINDS * (k * width + i)
    for k in range(max(len(lower), len(upper), len(l1), len(ridge), len(total))):
        least = most = rounding = 0.0
        for j in range(n):
            low, high, cost = _element(lower, k, j, 0.0), _element(upper, k, j, math.inf), _element(l1, k, j, 0.0)
            least = least + low
            most = most + high
            place = _KINDS * (k * width + j)
            if not 0 <= cost < math.inf:
                return _L1 + place
            if not 0 <= _element(ridge, k, j, 0.0) < math.inf:
                return _RIDGE + place
            if not (low <= high and low < math.inf and high > -math.inf):
                return _BOUNDS + place
            if cost > 0 and low < 0:
                return _SIGN + place
            rounding += 4 * EPS
        if total.shape[1]:
            low, high = own(total, k)[0], own(total, k)[total.shape[1] - 1]
            if not (low <= high and low < math.inf and high > -math.inf):
                return _TOTAL + _KINDS * k * width
            if least > high + rounding * abs(high) or most < low - rounding * abs(low):
                return _SUM + _KINDS * k * width
    return 0


def refuse(fault: float, n: int, arrays: tuple[Array, ...], shape: tuple[int, ...] = (), first: int = 0) -> None:
    """Raise what `first_fault(n, *arrays)` found, in a chunk that starts at the `first` problem of a batch."""
    place, kind = divmod(int(fault), _KINDS)
    k, element = divmod(place, max(n, arrays[0].shape[1], 1))
    cause, remedy = _FAULTS[kind - 1]
    places = [f"element {element}"] * (kind < _TOTAL)
    if max(map(len, arrays)) > 1:
        places.append(f"problem {tuple(map(int, np.unravel_index(first + k, shape)))}")
    raise ValueError(f"{cause}{' at ' * bool(places)}{' of '.join(places)}: {remedy}")
