"""Formulas that vectorise only when they work on the bits of a float. `compiler.bits` writes them for both devices."""

import math
from typing import Any

ROOT_HALF = math.sqrt(0.5)


def fold(totals: tuple[Any, ...], values: tuple[Any, ...], sums: int) -> tuple[Any, ...]:
    """Add the first `sums` values to their totals, and keep the larger of each other pair."""
    pairs = enumerate(zip(totals, values, strict=True))
    return tuple(total + value if k < sums else max(total, value) for k, (total, value) in pairs)


def split(value: Any) -> tuple[Any, Any]:
    """`(m, e)` with `value = m * 2**e` and `m` between 1/√2 and √2."""
    mantissa, exponent = math.frexp(value)
    low = mantissa < ROOT_HALF
    return type(value)(mantissa * (1 + low)), type(value)(exponent - low)
