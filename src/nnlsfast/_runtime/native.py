"""Primitives for what Numba's language lacks: pointers, atomics, calls by address and the floating-point mode."""

from typing import Any

from nnlsfast._runtime.language import primitive

STACK_WORDS = 256
PYTHON_TABLE = "nnlsfast_python"  # the symbol of the table of Python's functions and types in `calls`


@primitive
def bytes_at(address: int) -> Any:
    """A pointer to uint8."""


@primitive
def words_at(address: int) -> Any:
    """A pointer to int64."""


@primitive
def floats_at(address: int) -> Any:
    """A pointer to float64."""


@primitive
def stack_memory() -> Any:
    """The address of `STACK_WORDS` words that last until the calling function returns."""


@primitive
def python_table() -> Any:
    """A pointer to the words at `PYTHON_TABLE`."""


@primitive
def atomic_load(words: Any, index: int) -> Any:
    """`words[index]`, in one order with all other atomic operations."""


@primitive
def atomic_add(words: Any, index: int, value: int) -> Any:
    """Return what the element held before."""


@primitive
def atomic_swap(words: Any, index: int, value: int) -> Any:
    """Return what the element held before."""


@primitive
def assume(condition: bool) -> None:
    """Let the optimiser rely on a condition."""


@primitive
def call_address(address: int, arguments: tuple[Any, ...]) -> Any:
    """Call a C function of integers, pointers and floats, which returns an integer or a pointer."""


@primitive
def call_for_float(address: int, arguments: tuple[Any, ...]) -> Any:
    """As `call_address`, for a function that returns a float64."""


@primitive
def swap_flush_mode(flush: bool) -> Any:
    """Make this thread treat subnormal numbers as zero, or not, and return whether it did before.

    Only x86 is slow on them, so elsewhere this does nothing.
    """
