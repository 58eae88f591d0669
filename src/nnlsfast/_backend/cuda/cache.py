"""Keep compiled CUDA kernels on disk, under the digest of their source. This is the one use of Numba's cache."""

import functools
import pickle
import sys
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numba

from nnlsfast._runtime import cache, digests
from nnlsfast._runtime.code import announce
from nnlsfast._util.warn import warn

# Numba's settings that change the code: what one debugging run compiles must not slow the later ones.
_SWITCHES = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT")


def keep_on_disk(dispatcher: Any) -> None:
    try:
        _ = dispatcher._cache.load_overload  # raises if a dispatcher keeps its cache elsewhere
        dispatcher._cache = _DiskCache(dispatcher.py_func)
    except AttributeError as error:
        _give_up(str(error))


@functools.cache
def _give_up(cause: str) -> None:
    warn(f"CUDA kernels cannot be saved with this numba-cuda ({cause}), so every process compiles them: install 0.30")


class _DiskCache:
    """A kernel pickles with its linked code. The key has the GPU's capability, through `magic_tuple`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if payload := cache.read(self._entry(signature, context.codegen())):
                return pickle.loads(payload)
        except (AttributeError, TypeError) as error:
            _give_up(str(error))
        announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            cache.write(self._entry(signature, compiled.codegen), numba.core.serialize.dumps(compiled))
        except (AttributeError, TypeError, RuntimeError) as error:
            _give_up(str(error))

    def _entry(self, signature: Any, codegen: Any) -> str:
        switches = [getattr(numba.config, name) for name in _SWITCHES]
        toolchain = sys.version, numba.__version__, metadata.version("numba-cuda"), codegen.magic_tuple(), switches
        return f"cuda-{digests.digest((digests.digest_of(self._function), str(signature), toolchain))}"
