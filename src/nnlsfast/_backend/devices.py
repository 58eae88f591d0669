"""The one door to CUDA, so that nothing of it loads until it is asked for."""

import functools
import importlib
from typing import Any

from nnlsfast._extras import require


def holds(array: Any) -> bool:
    """Whether an array lives on a GPU, or on the simulator's."""
    return hasattr(array, "__cuda_array_interface__") or hasattr(array, "__cuda_ndarray__")


@functools.cache
def cuda() -> Any:
    """The module of the CUDA backend, or an error that names what is missing."""
    numba_cuda = require("numba.cuda", "cuda", "device='cuda'")
    if not is_simulated():
        require("numba_cuda", "cuda", "device='cuda'")
        if not numba_cuda.is_available():
            cause = numba_cuda.cuda_error() or "the driver reports no device"
            raise RuntimeError(
                f"device='cuda' finds no NVIDIA GPU with a working driver ({' '.join(str(cause).split()[:30])}): "
                "check that nvidia-smi lists one, or pass device='cpu'"
            )
        require("cupyx.scipy.fft", "cuda", "device='cuda'")
    return importlib.import_module("nnlsfast._backend.cuda")


def is_simulated() -> bool:
    return "simulator" in importlib.import_module("numba.cuda").jit.__module__
