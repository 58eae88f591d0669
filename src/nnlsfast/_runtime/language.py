"""Decorators that mark functions for compiling. They only register, so Numba is imported only where it must compile."""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

compiled_only: dict[Any, bool] = {}  # whether each is always inlined
primitives: set[Any] = set()
_overloads: list[tuple[Any, Any]] = []  # each function with its chooser, or with None if it stands for itself
_register: Callable[[tuple[Any, Any]], None] = _overloads.append


def hand_overloads_to(register: Callable[[tuple[Any, Any]], None]) -> None:
    """Those that are defined so far, and from now on each new one."""
    global _register
    _register = register
    while _overloads:
        register(_overloads.pop())


def internal(function: Function) -> Function:
    """A function that only compiled code calls. It cannot allocate."""
    compiled_only[function] = False
    return function


def inlined(function: Function) -> Function:
    """As `internal`, for a function so short that passing it arrays would cost more than its work."""
    compiled_only[function] = True
    return function


def primitive(function: Function) -> Function:
    """An operation that `compiler` writes in LLVM, in a module and a function of the same names.

    Its Python body, if it has one, serves CUDA.
    """
    primitives.add(function)
    return function


def formula(function: Function) -> Function:
    """Let bodies call `function`, on every backend. It stays an ordinary Python function too."""
    _register((function, None))
    return function


def overload(function: Callable[..., Any]) -> Callable[[Function], Function]:
    """As Numba's: the decorated chooser takes the arguments' types, and returns what stands for `function`."""

    def register(chooser: Function) -> Function:
        _register((function, chooser))
        return chooser

    return register


def named_after(origin: Callable[..., Any]) -> Callable[[Any], Any]:
    """Give a closure a name of its own: compiled symbols and cache entries are made from it."""

    def rename(closure: Any) -> Any:
        closure.__qualname__ = f"{origin.__module__}.{origin.__qualname__}.{closure.__name__}"
        return closure

    return rename
