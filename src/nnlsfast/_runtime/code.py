"""Object code: found in the package or in the user's cache, or else compiled into that cache, and then loaded.

The name of an entry holds a digest of its source, its signature, the system and the processor. So code from other
source is never found, and the package is asked only for levels that this processor has.
"""

import functools
import logging
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import binding

from nnlsfast._runtime import cache, digests, processors
from nnlsfast._runtime.processors import Processor

_CHECKS_BOUNDS = os.environ.get("NUMBA_BOUNDSCHECK")  # code for debugging must not be mixed up with the usual

_loading = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release)


@dataclass(frozen=True)
class Variant:
    """A function for one signature, as a C function of three integers that returns an integer, or -1 on failure.

    With no signature, those are the function's own. With one, they are the address of a payload that holds the
    arguments (see `calls`), and the numbers of a task and of a thread.
    """

    function: Callable[..., Any]
    signature: tuple[Any, ...] | None = None
    is_task: bool = False
    as_written: bool = False  # loops that are short, or already in lanes, run slower if vectorised and unrolled

    def symbol(self) -> str:
        form = self.signature, self.is_task, self.as_written, _CHECKS_BOUNDS, processors.system()
        return f"kernel_{digests.digest((digests.digest_of(self.function), form))}"

    def entry(self, processor: Processor) -> str:
        return f"{self.symbol()}-{digests.digest(processor)[:12]}"

    def compile(self, targets: list[Processor]) -> list[bytes]:
        from nnlsfast._runtime import compiler

        module = compiler.translate(self.function, self.signature, self.is_task, self.symbol())
        return [compiler.object_code(module, target, self.as_written) for target in targets]

    def saved(self) -> bytes | None:
        shipped = (cache.read(self.entry(level), cache.SHIPPED) for level in processors.supported_levels())
        return next(filter(None, shipped), None) or cache.read(self.entry(processors.host()))

    def for_this_processor(self) -> bytes:
        if not (code := self.saved()):
            announce()
            (code,) = self.compile([processors.host()])
            cache.write(self.entry(processors.host()), code)
        return code

    def address(self) -> int:
        """It stays valid for the life of the process."""
        with _loading:
            return _load(self)


@functools.cache
def announce() -> None:
    logging.getLogger("nnlsfast").warning(
        "nnlsfast is compiling kernels, for some seconds. Later runs will reuse them."
    )


@functools.cache
def _engine() -> Any:
    """LLVM's loader. It is never closed, since other threads may still run its code while Python ends."""
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), processors.host().machine())
    engine.close = lambda: None
    return engine


@functools.cache
def _load(variant: Variant) -> int:
    engine = _engine()
    engine.add_object_file(binding.ObjectFileRef.from_data(variant.for_this_processor()))
    engine.finalize_object()
    return engine.get_function_address(variant.symbol())
