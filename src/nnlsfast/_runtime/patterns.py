"""The types that a kernel declares for its arguments. A wheel holds it compiled for each choice among them.

A pattern is a signature (see `signatures`) in which `"real"` and `"complex"` stand for the working precision. A list
in it is a choice, each of whose items is a tuple of the arguments that take its place.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Pattern = tuple[Any, ...]
Declared = TypeVar("Declared")

PRECISIONS = {"float32": "complex64", "float64": "complex128"}

VECTOR, REAL, INT, BOOL = "real[1]", "real", "int64", "bool"
INDICES, BYTES = "int64[1]", "uint8[1]"
OPERAND = [(VECTOR,), (REAL,)]
OUTPUT = [(VECTOR,), (BOOL,)]  # a vector, or `NOWHERE`
BOUNDS = [(VECTOR, VECTOR), (REAL, REAL)]  # two arguments
BOX = (INT, INT, INT)
SPARSE = (INDICES, INDICES, VECTOR)  # a matrix in compressed rows
_NUMBERS = (INT, *PRECISIONS)


def takes(*pattern: Any) -> Callable[[Declared], Declared]:
    """Declare the arguments of a kernel after its indices, or the job of a task."""

    def declare(kernel: Any) -> Any:
        kernel.pattern = pattern
        return kernel

    return declare


def signatures_of(pattern: Pattern, real: str) -> Iterator[tuple[Any, ...]]:
    def choices(item: Any) -> list[tuple[Any, ...]]:
        if isinstance(item, str):
            return [(item.replace("complex", PRECISIONS[real]).replace("real", real),)]
        if isinstance(item, list):
            return [signature for choice in item for signature in signatures_of(choice, real)]
        return [(signature,) for signature in signatures_of(item, real)]

    return (sum(parts, ()) for parts in itertools.product(*map(choices, pattern)))


def allows(pattern: Pattern, signature: tuple[Any, ...]) -> bool:
    """Whether each argument has a declared type, in one precision.

    More axes, another kind of number for a float, and choices that no wheel holds together are allowed too. They are
    compiled when they are needed.
    """
    return any(_is_among(signature, list(signatures_of(pattern, real))) for real in PRECISIONS)


def _is_among(found: Any, declared: list[Any]) -> bool:
    if isinstance(found, str):
        return found in declared or (found in _NUMBERS and any(one in declared for one in PRECISIONS))
    tuples = [one for one in declared if isinstance(one, tuple)]
    if alike := [one for one in tuples if len(one) == len(found)]:
        return all(_is_among(item, list(places)) for item, *places in zip(found, *alike, strict=True))
    has_axes = len({len(one) for one in tuples}) > 1
    return has_axes and all(_is_among(item, [*tuples[-1]]) for item in found)
