"""Compile functions for the CPU, and keep the machine code on disk.

Numba's own cache misses on closures, goes stale when an inlined function changes, and numbers its files
in a way that two processes can race for. Ours is keyed by the source of everything a function reaches.
"""

import functools
import hashlib
import logging
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from nnlsfast._backend import store

# Enough to vectorise a sum. Full `fastmath` would also delete the checks for NaN.
FAST_MATH = {"reassoc", "contract"}
_PATIENCE = 4.0  # seconds of compiling before the user is told
# Numba's settings that change the code: what one debugging run compiles must not slow the later ones.
_SWITCHES = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


def internal(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls. Without Numba's runtime it cannot allocate."""
    return _jit(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """As `internal`, for a function so short that passing it arrays would cost more than its work."""
    return _jit(function, no_cpython_wrapper=True, forceinline=True)


def entry_point(function: Callable[..., Any], *, allocates: bool = False) -> Any:
    """Compile a function that Python calls, on first use, and cache it on disk."""
    dispatcher = _jit(function, nogil=True, _nrt=allocates)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


def named_after(origin: Callable[..., Any]) -> Callable[[Any], Any]:
    """Give a closure a name of its own: compiled symbols and cache entries are made from it."""

    def rename(closure: Any) -> Any:
        closure.__qualname__ = f"{origin.__module__}.{origin.__qualname__}.{closure.__name__}"
        return closure

    return rename


def _jit(function: Callable[..., Any], **options: bool) -> Any:
    common = {"error_model": "numpy", "fastmath": FAST_MATH, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(function, **(common | options))


class _DiskCache(NullCache):
    _seconds_compiling = 0.0  # in this process. Numba's compiler lock guards it

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._missed_at = function, 0.0

    def load_overload(self, signature: Any, context: Any) -> Any:
        payload = store.read(self._entry(signature, context.codegen()))
        if payload is None:
            self._missed_at = time.monotonic()
            return None
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        before = _DiskCache._seconds_compiling
        _DiskCache._seconds_compiling += time.monotonic() - self._missed_at
        if before < _PATIENCE <= _DiskCache._seconds_compiling:
            logging.getLogger("nnlsfast").warning("nnlsfast is compiling its kernels. Later runs will reuse them.")
        if not compiled.library.has_dynamic_globals:
            store.write(self._entry(signature, compiled.codegen), dumps(compiled._reduce()))

    def _entry(self, signature: Any, codegen: Any) -> str:
        switches = [getattr(numba.config, name) for name in _SWITCHES]
        toolchain = (sys.version, numba.__version__, codegen.magic_tuple(), switches)
        key = repr((self._function.__qualname__, str(signature), toolchain, _sources(self._function)))
        return f"kernel-{hashlib.sha256(key.encode()).hexdigest()[:32]}"


def _sources(root: Callable[..., Any]) -> list[str]:
    """Digests of the files that define `root` and all it calls, and the constants they freeze."""
    found, pending, parts = set(), [root], {_file_digest(__file__)}
    while pending:
        function = pending.pop()
        if function in found:
            continue
        found.add(function)
        parts.add(_file_digest(function.__code__.co_filename))
        for name, value in _references(function):
            # A dispatcher keeps its function as `py_func`, an intrinsic as `_defn`.
            value = getattr(value, "py_func", None) or getattr(value, "_defn", value)
            if isinstance(value, FunctionType) and value.__module__.startswith("nnlsfast."):
                pending.append(value)
            elif isinstance(value, int | float):
                parts.add(f"{name}={value!r}")
    return sorted(parts)


def _references(function: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    yield from ((name, cell.cell_contents) for name, cell in cells)
    codes = [function.__code__]
    for code in codes:
        codes.extend(constant for constant in code.co_consts if isinstance(constant, CodeType))
        yield from ((name, function.__globals__.get(name)) for name in code.co_names)


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
