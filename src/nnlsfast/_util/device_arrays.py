"""Arrays that live on a GPU. Nothing of CUDA loads until one is met or asked for."""

import functools
import importlib
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnlsfast._util.extras import require

_OUT_OF_MEMORY = 2  # in the driver's codes and in cuFFT's
_DEVICE_MEMORY = 2  # of `cudaMemoryType`
_DLPACK_CUDA = (2, 13)  # device and managed memory, in `DLDeviceType`


def holds(array: Any) -> bool:
    """Whether an array lives on a GPU, or on the simulator's."""
    if hasattr(array, "__cuda_array_interface__") or hasattr(array, "__cuda_ndarray__"):
        return True
    is_foreign = hasattr(array, "__dlpack_device__") and not isinstance(array, np.ndarray)
    return is_foreign and array.__dlpack_device__()[0] in _DLPACK_CUDA


@functools.cache
def driver() -> Any:
    """`numba.cuda`, or an error that names what is missing."""
    cuda = require("numba.cuda", "cuda12", "device='cuda'")
    if not is_simulated():
        require("numba_cuda", "cuda12", "device='cuda'")
        if not cuda.is_available():
            cause = cuda.cuda_error() or "the driver reports no device"
            raise RuntimeError(
                f"device='cuda' finds no NVIDIA GPU with a working driver ({' '.join(str(cause).split()[:30])}): "
                "check that nvidia-smi lists one, or pass device='cpu'"
            )
        require("cupyx.scipy.fft", "cuda12", "device='cuda'")
        if fault := installation_fault():
            raise RuntimeError(f"device='cuda' cannot run, as {fault}")
    return cuda


def installation_fault() -> str | None:
    """What would stop the first kernel or transform. This needs no GPU."""
    if not hasattr(np, "row_stack") and metadata.version("numba-cuda").startswith("0.30."):
        return f"numba-cuda 0.30 does not work with NumPy {np.__version__}: install 'numpy<2.5'"
    try:
        importlib.import_module("cupy.cuda").cufft.getVersion()  # CuPy finds and loads it only at this attribute
    except (ImportError, OSError, RuntimeError) as error:
        return f"cuFFT does not load ({' '.join(str(error).split()[:20])}): install the extra 'cuda12' or 'cuda13'"
    return None


def free_memory() -> int | None:
    """None in the simulator."""
    cuda = driver()
    return None if is_simulated() else int(cuda.current_context().get_memory_info()[0])


def current_gpu() -> int | None:
    """None in the simulator."""
    return None if is_simulated() else int(driver().get_current_device().id)


def on_gpu(number: int | None) -> AbstractContextManager[Any]:
    """A new thread uses the first GPU, whichever one the thread that started it has chosen."""
    return nullcontext() if number is None else driver().gpus[number]


def is_simulated() -> bool:
    return "simulator" in importlib.import_module("numba.cuda").jit.__module__


def describe() -> str:
    cuda = driver()
    if is_simulated():
        return "Numba's simulator, with no GPU"
    free, total = cuda.current_context().get_memory_info()
    device = cuda.get_current_device()
    name = device.name.decode() if isinstance(device.name, bytes) else device.name
    capability = ".".join(map(str, device.compute_capability))
    return f"{name} (of {len(cuda.gpus)}), compute capability {capability}, {free >> 20} of {total >> 20} MiB free"


@contextmanager
def allocating() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        codes = getattr(error, "code", None), getattr(error, "result", None)
        if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY in codes):
            raise
        raise MemoryError(
            "device='cuda' has too little free memory for this problem: use float32, deconvolve_tiled with "
            "a memory budget, or device='cpu'"
        ) from error


def empty(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64, order: str = "C") -> Any:
    with allocating():
        return driver().device_array(shape, dtype, order=order)


def to_device(array: NDArray[Any]) -> Any:
    with allocating():
        return driver().to_device(np.require(array, requirements=["C", "W"]))


def to_host(array: Any) -> NDArray[Any]:
    view = _view(array)
    return view.copy_to_host() if _is_packed(view) else _packed(view).copy_to_host()


def borrow(array: Any, name: str) -> Any:
    """Another library's device array, copied only if it is strided."""
    view = _view(array)
    if view.dtype.kind not in "biuf":
        raise ValueError(f"{name} is {view.dtype}, but only real data are supported: pass its real part")
    return view if _is_packed(view) else _packed(view)


def _view(array: Any) -> Any:
    """It belongs to the default stream, since a copy on any other could return early."""
    if not hasattr(array, "__cuda_array_interface__"):
        if hasattr(array, "__cuda_ndarray__"):  # the simulator's
            return array
        array = require("cupy", "cuda12", "an array on a GPU").from_dlpack(array)
    interface = dict(array.__cuda_array_interface__)
    own = _device_of(interface["data"][0])
    current = driver().get_current_device().id
    if own not in (None, current):
        raise ValueError(f"an array is on GPU {own}, but GPU {current} is in use: call numba.cuda.select_device({own})")
    # The stride of an axis of length 1 means nothing, but Numba would take the array for strided.
    if _are_packed(interface["shape"], interface.get("strides"), np.dtype(interface["typestr"]).itemsize):
        interface["strides"] = None
    interface.pop("stream", None)
    driver().synchronize()  # all streams, since PyTorch does not name the one that may still be writing
    return driver().from_cuda_array_interface(interface, owner=array)


def _device_of(address: int) -> int | None:
    """None for an empty array, and for memory that all GPUs reach."""
    import cupy

    found = cupy.cuda.runtime.pointerGetAttributes(address) if address else None
    return found.device if found and found.type == _DEVICE_MEMORY else None


def _is_packed(array: Any) -> bool:
    return _are_packed(array.shape, array.strides, array.dtype.itemsize)


def _are_packed(shape: tuple[int, ...], strides: Any, size: int) -> bool:
    steps = enumerate(zip(shape, strides or (), strict=False))
    return all(n < 2 or step == size * math.prod(shape[k + 1 :]) for k, (n, step) in steps)


def _packed(array: Any) -> Any:
    import cupy

    with allocating():
        return _view(cupy.ascontiguousarray(cupy.asarray(array)))
