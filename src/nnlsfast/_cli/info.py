"""`nnlsfast info`."""

import argparse
import platform
from importlib import metadata

import numpy as np

from nnlsfast._backend.devices import backend_for
from nnlsfast._deconvolve.footprint import in_words
from nnlsfast._operators.blur import Blur
from nnlsfast._runtime import cache, machine, processors
from nnlsfast._runtime.code import Variant
from nnlsfast._runtime.threads import serve
from nnlsfast._util import device_arrays
from nnlsfast._version import __version__

_PACKAGES = "numpy scipy numba pyfftw psutil matplotlib astropy tifffile imagecodecs dask distributed zarr numba-cuda"


def run(arguments: argparse.Namespace) -> None:
    """Print the installed versions and the available devices."""
    print(
        "\n".join(
            f"{name:>12}: {text}"
            for name, text in (facts() | {"kernels": _kernels(), "cache": cache.directory()}).items()
        )
    )


def facts() -> dict[str, str]:
    installed = {(one.name or "").lower(): one.version for one in reversed(list(metadata.distributions()))}
    cupy = [name for name in installed if name.startswith("cupy")] or ["cupy"]
    return {
        "nnlsfast": __version__,
        "python": f"{platform.python_version()} on {platform.platform()}",
        **{name: installed.get(name, "not installed") for name in (*_PACKAGES.split(), *cupy)},
        "cpu": f"{machine.available_threads()} threads, {in_words(machine.usable_memory())}",
        "cuda": _cuda(),
    }


def _kernels() -> str:
    probe = Variant(serve, as_written=True)
    levels = [level.name for level in processors.supported_levels() if cache.read(probe.entry(level), cache.SHIPPED)]
    return f"from the wheel, for {levels[0]}" if levels else f"compiled at first use, for {processors.host().name}"


def _cuda() -> str:
    """A driver that answers proves little, so a kernel and a transform must run."""
    try:
        description = device_arrays.describe()
        backend = backend_for("cuda", np.float32, None)
        product = Blur([1.0, 2.0, 1.0], 4, engine="fft").bind(backend)
        product.forward(backend.operand(np.array([4.0, 0.0, 0.0, 0.0])), out := backend.zeros(4))
        if not np.allclose(backend.download(out), [2, 1, 0, 1], atol=1e-5):
            return f"unavailable: {description} gives a wrong convolution: run nnlsfast check-cuda, and report it"
    except Exception as error:  # each of CUDA's libraries has kinds of its own
        return f"unavailable: {' '.join(str(error).split()[:60]) or type(error).__name__}"
    return f"usable: {description}"
