"""Numba's options, and the one use of its private parts on the CPU: translating a function without optimising it.

Numba would optimise each function for this processor. That would rule out compiling for another, and take longer.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba

# Enough to vectorise a sum. Full `fastmath` would also delete the checks for NaN.
FAST_MATH = {"reassoc", "contract"}
OPTIONS = {"error_model": "numpy", "fastmath": FAST_MATH, "no_cfunc_wrapper": True, "debug": False, "_nrt": False}

# Under `numba.core`. The last three serve `native.as_job`, and `raw_arrays`.
PRIVATE = (
    "compiler.Compiler.compile_extra",
    "codegen.JITCodeLibrary._optimize_functions",
    "codegen.JITCodeLibrary._optimize_final_module",
    "codegen.JITCodeLibrary._finalize_final_module",
    "codegen.JITCodeLibrary._ensure_finalized",
    "codegen.JITCodeLibrary.get_pointer_to_function",
    "codegen.JITCPUCodegen.set_env",
    "funcdesc.FunctionDescriptor.llvm_func_name",
    "cpu.CPUContext.add_linking_libs",
    "cpu.CPUContext.call_internal_no_propagate",
    "callconv.CPUCallConv.return_user_exc",
)
for _name in PRIVATE:
    try:
        functools.reduce(getattr, _name.split("."), numba.core)
    except AttributeError:
        raise ImportError(
            f"nnlsfast cannot compile with Numba {numba.__version__}, which lacks numba.core.{_name}: "
            "install nnlsfast again, which brings a Numba that it supports"
        ) from None


class _NoEngine:
    """A code generator in which nothing is ever run."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass


class _Translated(numba.core.codegen.JITCodeLibrary):
    """Code that stays as it was written."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()  # which links in what it calls
        return 0


class _Pipeline(numba.core.compiler.Compiler):
    """Numba's own passes, into that library."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Translated(_NoEngine(self.state.targetctx.codegen()), function.__qualname__)
        return super().compile_extra(function)


TRANSLATED = {"no_cpython_wrapper": True, "pipeline_class": _Pipeline}
# A user's formula may allocate.
INLINE = {**{name: value for name, value in OPTIONS.items() if name != "_nrt"}, **TRANSLATED, "forceinline": True}


def symbol_of(dispatcher: Any, arguments: tuple[Any, ...]) -> str:
    return dispatcher.overloads[arguments].fndesc.llvm_func_name
