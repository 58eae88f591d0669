"""FFTW plans that compiled code can execute, and the wisdom that makes planning them instant.

Every plan is single-threaded and transforms one row or one block of columns. Our own pool spreads the calls
over threads, so FFTW's OpenMP, which hangs in a forked child, never starts.
"""

import functools
import os
import platform
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.cpu import fftw_handle
from nnlsfast._backend.cpu.memory import aligned_zeros
from nnlsfast._backend.padded_fft import Transforms
from nnlsfast._runtime import cache, processors
from nnlsfast._util.warn import warn

SHIPPED_WISDOM = "wisdom"

# Planning, destroying a plan and moving wisdom all change FFTW's global state.
_planner = threading.Lock()
_retired: list[Any] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_planner.release)


class FftwPlan:
    """An out-of-place transform that may destroy its input, as may planning it."""

    def __init__(
        self, source: NDArray[Any], target: NDArray[Any], inverse: bool, measure: bool, axes: Sequence[int] = (1,)
    ) -> None:
        import pyfftw  # not sooner, since it loads Dask and CuPy if they are installed

        def plan(*flags: str) -> Any:
            direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
            return pyfftw.FFTW(source, target, axes, direction, (*flags, "FFTW_DESTROY_INPUT"), threads=1)

        with _planner:
            _retired.clear()
            self._fftw = (_from_wisdom_or_measured if measure else _estimated)(pyfftw, plan)

    @functools.cached_property
    def handle(self) -> tuple[int, int]:
        """With this, compiled code on any thread may run the plan on any aligned arrays."""
        return fftw_handle.of(self._fftw)

    def execute(self) -> None:
        self._fftw.execute()

    def __del__(self, retired: list[Any] = _retired) -> None:
        # The collector may run while another thread plans, so destruction waits for the lock.
        retired.append(getattr(self, "_fftw", None))


@functools.lru_cache(maxsize=64)
def row_plans(length: int, dtype: np.dtype[Any], measure: bool) -> tuple[FftwPlan, FftwPlan]:
    """The real transform of one row, and its inverse."""
    real = aligned_zeros((1, length), dtype)
    spectrum = aligned_zeros((1, length // 2 + 1), np.result_type(dtype, np.complex64))
    return FftwPlan(real, spectrum, False, measure), FftwPlan(spectrum, real, True, measure)


@functools.lru_cache(maxsize=64)
def line_plans(lines: int, length: int, pitch: int, dtype: np.dtype[Any], measure: bool) -> tuple[FftwPlan, FftwPlan]:
    """The complex transforms of lines that start `pitch` elements apart into packed ones, and the inverse."""
    spaced = aligned_zeros((lines, pitch), dtype)[:, :length]
    packed = aligned_zeros((lines, length), dtype)
    return FftwPlan(spaced, packed, False, measure), FftwPlan(packed, spaced, True, measure)


def plan_grid(real: NDArray[Any], spectrum: NDArray[Any], shape: tuple[int, ...]) -> Transforms:
    """The transforms of a whole grid, which need no handle."""
    values = real.reshape(shape)
    axes = tuple(range(len(shape)))
    half = spectrum.view(np.result_type(real.dtype, np.complex64)).reshape(*shape[:-1], -1)
    return FftwPlan(values, half, False, False, axes).execute, FftwPlan(half, values, True, False, axes).execute


@functools.cache
def has_handles() -> bool:
    try:
        return bool(row_plans(8, np.dtype(np.float32), False)[0].handle)
    except (AttributeError, OSError, ValueError) as error:
        warn(f"this pyFFTW cannot be called from compiled code ({error}), so transforms are slower: install 0.15")
        return False


def _estimated(pyfftw: Any, plan: Any) -> Any:
    """FFTW would use any wisdom at hand, and so make rounding depend on what the process did before."""
    wisdom = pyfftw.export_wisdom()
    try:
        pyfftw.forget_wisdom()
        return plan("FFTW_ESTIMATE")
    finally:
        pyfftw.forget_wisdom()
        pyfftw.import_wisdom(wisdom)


def wisdom() -> bytes:
    """All that this process has measured or loaded."""
    import pyfftw

    return b"\0".join(pyfftw.export_wisdom())


def _shipped_wisdom() -> bytes | None:
    """FFTW itself rejects that of a build with other algorithms."""
    return cache.read(SHIPPED_WISDOM, cache.SHIPPED) if processors.supported_levels() else None


def wisdom_entry() -> str:
    """In the user's cache."""
    import pyfftw

    return f"wisdom-{pyfftw.__version__}-{platform.machine()}-{processors.host().name}"


def _from_wisdom_or_measured(pyfftw: Any, plan: Any) -> Any:
    entry = wisdom_entry()

    def from_wisdom(reload: bool) -> Any:
        """Reloading picks up what earlier runs, other processes and the wheel's build have measured."""
        for saved in filter(None, (cache.read(entry), _shipped_wisdom()) if reload else ()):
            pyfftw.import_wisdom(tuple(saved.split(b"\0")))
        try:
            return plan("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
        except RuntimeError:
            return None

    if known := from_wisdom(reload=False) or from_wisdom(reload=True):
        return known
    # Processes that measured at once could choose different plans, and so round differently.
    with cache.locked(entry):
        if known := from_wisdom(reload=True):
            return known
        measured = plan("FFTW_MEASURE")
        cache.write(entry, wisdom())
        return measured
