"""The types of a compiled function's arguments.

A signature is a tuple whose items are NumPy's names of numbers, such as `"float32"`; arrays with their number of axes,
such as `"float32[2]"`; or such tuples.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

# How `calls` writes one. `ARRAY` is followed by a byte each for the type's kind, its size and the number of axes.
ARRAY, OPEN, CLOSE, DOUBLE, SINGLE, INTEGER, BOOLEAN, OTHER = b"A()DFIBX"
_NUMBERS = {DOUBLE: "float64", SINGLE: "float32", INTEGER: "int64", BOOLEAN: "bool"}


def parse(text: Iterator[int], real: str) -> tuple[Any, ...]:
    """An array with no axes holds a float64 that is read as `real` when the function runs."""
    items: list[Any] = []
    while (code := next(text)) != CLOSE:
        if code == OTHER:
            raise TypeError(
                "a compiled kernel was passed something other than numbers, tuples and contiguous arrays; "
                "this is a bug in nnlsfast, please report it"
            )
        if code == ARRAY:
            dtype = np.dtype(f"{chr(next(text))}{next(text)}")
            ndim = next(text)
            items.append(f"{dtype}[{ndim}]" if ndim else real)
        else:
            items.append(parse(text, real) if code == OPEN else _NUMBERS[code])
    return tuple(items)
