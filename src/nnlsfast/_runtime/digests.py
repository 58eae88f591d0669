"""A digest of all the source that a compiled function depends on, by which its saved code is found.

Numba's own cache misses on closures, and goes stale when an inlined function changes.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_RUNTIME = sorted(map(str, Path(__file__).parent.rglob("*.py")))  # the compiler, and the code of the primitives


def digest(key: Any) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:24]


@functools.cache
def digest_of(root: Callable[..., Any]) -> str:
    """Of the files that define `root` and all it calls, and the constants they freeze. Any Python gives the same."""
    found = set()
    pending = [root]
    parts = set(map(_file_digest, _RUNTIME))
    while pending:
        function = pending.pop()
        if function in found:
            continue
        found.add(function)
        parts.add(_file_digest(function.__code__.co_filename))
        for name, value in _references(function):
            value = getattr(value, "__wrapped__", value)  # the function of a dispatcher or an intrinsic
            if isinstance(value, FunctionType) and value.__module__.startswith("nnlsfast."):
                pending.append(value)
            elif _is_constant(value):
                parts.add(f"{name}={value!r}")
    return digest((root.__module__, root.__qualname__, sorted(parts)))


def _is_constant(value: Any) -> bool:
    return isinstance(value, int | float) or (isinstance(value, tuple) and all(map(_is_constant, value)))


def _references(function: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    yield from ((name, cell.cell_contents) for name, cell in cells)
    codes = [function.__code__]
    for code in codes:
        codes.extend(constant for constant in code.co_consts if isinstance(constant, CodeType))
    names = {name for code in codes for name in code.co_names}
    used = map(function.__globals__.get, names)
    modules = [vars(one) for one in used if isinstance(one, ModuleType) and one.__name__.startswith("nnlsfast.")]
    for scope in (function.__globals__, *modules):
        yield from ((name, scope[name]) for name in names & scope.keys())


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
