"""Primitives for `WIDTH` float64 numbers that are computed at once, in vector registers.

They have arithmetic, and comparisons whose results combine with `&` and `|`. A plain number stands for all lanes. The
Python bodies here are those for a single lane, with which the same code runs on a CUDA thread.
"""

from typing import Any

from nnlsfast._runtime.language import primitive

WIDTH = 8  # one register of AVX-512, or several narrower ones, whose latencies overlap


@primitive
def lanes(array: Any) -> Any:
    """A view of the same numbers as lanes. A vector loses what does not fill its lanes; a matrix must have none."""
    return array


@primitive
def read(row: Any, i: int, fill: float) -> Any:
    """Lanes `i` of a row of any length and any real type, with `fill` past its end."""
    return row[i] if i < len(row) else fill


@primitive
def spread(number: float) -> Any:
    return number


@primitive
def positions(i: int) -> Any:
    """The indices, in a row, of the numbers in its lanes `i`."""
    return float(i)


@primitive
def where(condition: Any, a: Any, b: Any) -> Any:
    return a if condition else b


@primitive
def maximum(a: Any, b: Any) -> Any:
    """`b` where either is NaN."""
    return a if a > b else b


@primitive
def total(values: Any) -> float:
    return values


@primitive
def totals(p: Any, q: Any, r: Any, s: Any) -> tuple[float, float, float, float]:
    """The `total` of each, in half the instructions."""
    return p, q, r, s


@primitive
def largest(values: Any) -> float:
    return values


@primitive
def transpose(source: Any, step: int, target: Any, stride: int) -> None:
    """A square of `WIDTH` lanes: `source[0]`, `source[step]` and so on give `target[0]`, `target[stride]`, ..."""


@primitive
def prefetch(row: Any, i: int) -> None:
    """Start to fetch `row[i]` into the cache."""
