"""Primitives that move a tile of complex numbers through vector registers, which LLVM does not find by itself."""

from typing import Any

from nnlsfast._runtime.language import primitive

TILE = 4


@primitive
def transpose_tile(source: Any, row: int, column: int, target: Any, to_row: int, to_column: int) -> None:
    """`target[to_row + j, to_column + i] = source[row + i, column + j]` for `i, j < TILE`, bounds unchecked."""


@primitive
def prefetch(array: Any, row: int, column: int) -> None:
    """Ask for an element's cache line. An address past the end is harmless."""
