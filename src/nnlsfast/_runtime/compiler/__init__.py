"""The compiler for the CPU, which nothing imports until code is missing.

Numba infers the types and translates a function to LLVM's language, once. LLVM then optimises that for each processor.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba import extending, types

from nnlsfast._runtime import language
from nnlsfast._runtime.compiler import bits as _bits  # noqa: F401 (it registers overloads)
from nnlsfast._runtime.compiler import native, payload
from nnlsfast._runtime.compiler.pipeline import INLINE, OPTIONS, TRANSLATED, symbol_of
from nnlsfast._runtime.compiler.port import Port
from nnlsfast._runtime.compiler.vectors import choose_register
from nnlsfast._runtime.language import named_after
from nnlsfast._runtime.processors import Processor

# Numba's functions return a status, and take the addresses of their result and of their exception first.
_AS_C = """
declare i32 @"{inner}"(ptr, ptr, i64, i64, i64)
define i64 @"{outer}"(i64 %a, i64 %b, i64 %c) {{
  %result = alloca i64
  %exception = alloca ptr
  %status = call i32 @"{inner}"(ptr %result, ptr %exception, i64 %a, i64 %b, i64 %c)
  %succeeded = icmp eq i32 %status, 0
  %value = load i64, ptr %result
  %returned = select i1 %succeeded, i64 %value, i64 -1
  ret i64 %returned
}}
"""
_WORDS = (types.int64,) * 3


def _register(overload: tuple[Any, Any]) -> None:
    function, chooser = overload
    if chooser:
        extending.overload(function, jit_options=INLINE, strict=False)(chooser)
    else:
        extending.register_jitable(**INLINE)(function)


language.hand_overloads_to(_register)


def _finish(function: Any, source: Any) -> Any:
    if source in language.primitives:
        return getattr(importlib.import_module(f"{__name__}.{source.__module__.rpartition('.')[2]}"), source.__name__)
    return numba.njit(function, **OPTIONS, **TRANSLATED, forceinline=language.compiled_only.get(source, False))


_on_cpu = Port({}, _finish)


def translate(function: Callable[..., Any], signature: tuple[Any, ...] | None, is_task: bool, symbol: str) -> Any:
    """A module, not yet optimised, that exports only the C function which `code.Variant` describes."""
    entry = _on_cpu(function)
    if signature is not None:
        wrapper = (_as_task if is_task else _as_call)(entry, payload.reader(signature))
        entry = numba.njit(named_after(function)(wrapper), **OPTIONS, **TRANSLATED)
    entry.compile(types.int64(*_WORDS))
    module = binding.parse_assembly(entry.inspect_llvm(_WORDS))
    wrapper = binding.parse_assembly(_AS_C.format(inner=symbol_of(entry, _WORDS), outer=symbol))
    wrapper.triple, wrapper.data_layout = module.triple, module.data_layout
    module.link_in(wrapper)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    return module


def _as_task(task: Any, read: Any) -> Any:
    def as_task(address: int, index: int, thread: int) -> int:
        task(index, thread, read(address))
        return 0

    return as_task


def _as_call(function: Any, read: Any) -> Any:
    floats_at = native.floats_at

    def as_call(address: int, index: int, thread: int) -> int:
        floats_at(address)[0] = function(*read(address))
        return 0

    return as_call


def optimised(module: Any, processor: Processor, as_written: bool) -> Any:
    module = module.clone()
    choose_register(module, processor)
    machine = _machine(processor)
    level = 0 if numba.config.BOUNDSCHECK else 2 if as_written else 3  # code for debugging need only compile quickly
    for _ in range(2 if level == 3 else 1):  # a body with nested loops vectorises only once they have been unrolled
        options = binding.create_pipeline_tuning_options(speed_level=level)
        options.loop_vectorization = options.loop_unrolling = not as_written
        options.slp_vectorization = False
        builder = binding.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
        if "llvm.loop.isvectorized" in str(module):
            break
    return module


def object_code(module: Any, processor: Processor, as_written: bool) -> bytes:
    module = optimised(module, processor, as_written)
    # A process without Numba could not link these, and would crash.
    outside = [one.name for one in module.functions if one.is_declaration]
    if needed := [name for name in outside if name.startswith(("numba_", "NRT_", "_ZN"))]:
        raise TypeError(f"a kernel calls {needed[0]} of Numba's runtime: use only arithmetic and C's math library")
    return bytes(_machine(processor).emit_object(module))


_machine = functools.cache(Processor.machine)


def launcher(task: Callable[[int, int, Any], None], distribute: Callable[..., int]) -> Any:
    """For a user's task, which Numba alone compiles and calls, so that it may take anything that Numba can."""
    compiled, run = _on_cpu(task), _on_cpu(distribute)
    as_job = native.as_job

    @named_after(task)
    def launch(control: int, threads: int, flush: bool, count: int, operands: Any) -> int:
        function, address = as_job(compiled, operands)
        return run(control, threads, flush, count, function, address)

    return numba.njit(launch, **OPTIONS, nogil=True)
