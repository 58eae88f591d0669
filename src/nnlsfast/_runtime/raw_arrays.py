"""A contiguous array as compiled code sees it: an address and a shape.

Numba's own arrays also carry strides and an owner, and allow negative indices. That is most of the code of a short
loop, and so most of the time that it takes to compile. A raw array has `len`, `shape`, `a[i]`, `a[i, j]` and
`a[start:stop]`, with no index ever negative or past the end.
"""

from typing import Any

from nnlsfast._runtime.language import primitive


@primitive
def address(array: Any) -> Any:
    """Of its first element."""


@primitive
def reshaped(array: Any, dtype: Any, shape: tuple[int, ...]) -> Any:
    """An array of another type and shape that starts at the same address."""
