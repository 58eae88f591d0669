"""FFTW plans that compiled code can execute, and the wisdom that makes planning them instant.

Every plan is single-threaded and transforms one row or one block of columns. Our own team spreads the calls
over threads, so FFTW's OpenMP, which hangs in a forked child, never starts.
"""

import ctypes
import functools
import os
import platform
import re
import threading
from importlib import resources
from typing import Any

import numpy as np
from llvmlite import binding
from numpy.typing import DTypeLike, NDArray

from nnlsfast._backend import store

ALIGNMENT = 64

# Planning, destroying a plan and moving wisdom all change FFTW's global state.
_planner = threading.Lock()
_retired: list[Any] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_planner.release)


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)


def thread_rows(threads: int, length: int, dtype: DTypeLike) -> NDArray[Any]:
    """An aligned row of scratch for each thread. Spare elements keep two threads off one cache line."""
    return aligned_zeros((threads, (length // 16 + 2) * 16), dtype)


class Plan:
    """An out-of-place transform that may destroy its input. Any thread may run it on any aligned arrays."""

    def __init__(self, source: NDArray[Any], target: NDArray[Any], inverse: bool, measure: bool) -> None:
        import pyfftw  # not sooner, since it loads Dask and CuPy if they are installed

        def plan(*flags: str) -> Any:
            direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
            return pyfftw.FFTW(source, target, (1,), direction, (*flags, "FFTW_DESTROY_INPUT"), threads=1)

        with _planner:
            _retired.clear()
            self._fftw = (_from_wisdom_or_measured if measure else _estimated)(pyfftw, plan)
        execution = _execution_getter(pyfftw)(self._fftw)
        if (execution.source, execution.target) != (source.ctypes.data, target.ctypes.data):
            raise ImportError(f"pyFFTW {pyfftw.__version__} is not supported: install pyfftw==0.15.*")
        self.handle: tuple[int, int] = (execution.function, execution.plan)

    def __del__(self, retired: list[Any] = _retired) -> None:
        # The collector may run while another thread plans, so destruction waits for the lock.
        retired.append(getattr(self, "_fftw", None))


@functools.lru_cache(maxsize=64)
def row_plans(length: int, dtype: np.dtype[Any], measure: bool) -> tuple[Plan, Plan]:
    """The real transform of one row, and its inverse."""
    real = aligned_zeros((1, length), dtype)
    spectrum = aligned_zeros((1, length // 2 + 1), np.result_type(dtype, np.complex64))
    return Plan(real, spectrum, False, measure), Plan(spectrum, real, True, measure)


@functools.lru_cache(maxsize=64)
def line_plans(lines: int, length: int, pitch: int, dtype: np.dtype[Any], measure: bool) -> tuple[Plan, Plan]:
    """The complex transforms of lines that start `pitch` elements apart into packed ones, and the inverse."""
    spaced, packed = aligned_zeros((lines, pitch), dtype)[:, :length], aligned_zeros((lines, length), dtype)
    return Plan(spaced, packed, False, measure), Plan(packed, spaced, True, measure)


def _estimated(pyfftw: Any, plan: Any) -> Any:
    """FFTW would use any wisdom at hand, and so make rounding depend on what the process did before."""
    wisdom = pyfftw.export_wisdom()
    try:
        pyfftw.forget_wisdom()
        return plan("FFTW_ESTIMATE")
    finally:
        pyfftw.forget_wisdom()
        pyfftw.import_wisdom(wisdom)


def _from_wisdom_or_measured(pyfftw: Any, plan: Any) -> Any:
    entry = f"wisdom-{pyfftw.__version__}-{platform.machine()}-{binding.get_host_cpu_name()}"

    def from_wisdom(reload: bool) -> Any:
        """Reloading picks up what earlier runs and other processes have measured."""
        if reload and (saved := store.read(entry)):
            pyfftw.import_wisdom(tuple(saved.split(b"\0")))
        try:
            return plan("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
        except RuntimeError:
            return None

    if known := from_wisdom(reload=False) or from_wisdom(reload=True):
        return known
    # Processes that measured at once could choose different plans, and so round differently.
    with store.turn(entry):
        if known := from_wisdom(reload=True):
            return known
        measured = plan("FFTW_MEASURE")
        store.write(entry, b"\0".join(pyfftw.export_wisdom()))
        return measured


class _Execution(ctypes.Structure):
    """`fftw_exe` of pyFFTW's Cython interface: `function(plan, source, target)` needs no GIL."""

    _fields_ = [(name, ctypes.c_ssize_t) for name in ("function", "plan", "source", "target")]


@functools.cache
def _execution_getter(pyfftw: Any) -> Any:
    """`FFTW.get_fftw_exe`, found as Cython finds it: by its place in the declarations that pyFFTW ships."""
    declarations = resources.files("pyfftw").joinpath("pyfftw.pxd").read_text()
    members = declarations.partition("cdef class FFTW:")[2]
    slot = re.findall(r"^    cp?def .*?(\w+)\(self", members, re.MULTILINE).index("get_fftw_exe")
    open_capsule = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p)
    table = open_capsule(("PyCapsule_GetPointer", ctypes.pythonapi))(pyfftw.FFTW.__pyx_vtable__, None)
    return ctypes.PYFUNCTYPE(_Execution, ctypes.py_object)(table[slot])
