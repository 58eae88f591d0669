"""Run the real numba-cuda dispatcher over a stand-in for the driver. Kernels are compiled and linked, but do not run.

`host_time` measures what an iteration costs the host. `parameters` compares a prepared launch with Numba's own.
"""

import contextlib
import ctypes
import itertools
import json
import sys
import time
from types import SimpleNamespace

import cuda.core
import numpy as np
from cuda.core._kernel_arg_handler import ParamHolder
from numba import cuda as numba_cuda
from numba.cuda import api, dispatcher
from numba.cuda.cudadrv import devices, driver

import nnlsfast as nf
from nnlsfast._backend.cuda import backend, fft, launch, program
from nnlsfast._backend.scalars import POSITION, RESULTS
from nnlsfast._util import device_arrays

LAUNCHES = []  # the last one


def install(free_bytes=80 * 10**9):
    """Every single sum that comes down is 1, and every program has reached its end."""
    addresses, gpu = itertools.count(2**40, 2**36), SimpleNamespace(compute_capability=(9, 0), id=0)
    module = SimpleNamespace(get_function=lambda name: SimpleNamespace(kernel=name), setup=lambda: None)
    context = SimpleNamespace(
        device=gpu,
        memalloc=lambda size: driver.MemoryPointer(None, ctypes.c_void_p(next(addresses)), size),
        memhostalloc=lambda size: np.ones(size // 8).data,
        create_module_image=lambda *_: module,
        get_memory_info=lambda: (free_bytes, free_bytes),
    )
    devices.get_context = api.current_context = numba_cuda.current_context = lambda *_: context
    dispatcher.get_context = devices.get_context
    devices._runtime.ensure_context = contextlib.nullcontext
    driver.driver.cuMemcpyHtoD = driver.driver.cuMemcpyDtoH = lambda *_: None
    driver._to_core_stream = lambda stream: stream
    dispatcher._Kernel.bind = lambda self: None
    device_arrays.driver, fft.plan = lambda: numba_cuda, lambda *_: (lambda: None, lambda: None)

    def launched(stream, configuration, kernel, *parameters):
        ParamHolder(parameters)  # all that the library does before it calls the driver
        LAUNCHES[:] = [(stream, configuration.grid, configuration.block, kernel, parameters)]

    def loaded(self, *arguments, load=program.CudaProgram._load):
        load(self, *arguments)
        self._on_host[POSITION], self._on_host[RESULTS:] = (
            self._end,
            0.0,
        )  # the objective never rises, so no step is shortened

    def run(self, kernel, *operands, run=backend.CudaBackend.run):
        return (0.0, 1.0, 0.0) if kernel.body.__name__ == "_extremes" else run(self, kernel, *operands)  # valid data

    dispatcher.launch = cuda.core.launch = launched
    program.CudaProgram._load, backend.CudaBackend.run = loaded, run


def host_time(method="auto"):
    """The median and the mean of an iteration, in seconds. cuFFT's calls are left out."""
    image, times = np.random.default_rng(0).poisson(100, (256, 256)).astype("f4"), []
    named = {} if method == "auto" else {"method": method, "penalty": nf.Roughness(1e-2, 10.0, 1.0)}

    def timed(_):
        times.append(time.perf_counter())
        if len(times) > 1000:
            raise InterruptedError  # there is no result to finish

    with contextlib.suppress(InterruptedError):
        nf.deconvolve(image, nf.psf.moffat(4.0, 25), stop=None, max_iter=2000, callback=timed, device="cuda", **named)
    steps = np.diff(times)[20:]
    return {"median": float(np.median(steps)), "mean": float(steps.mean())}


def parameters():
    """Whether both launches hand the same things to the driver."""

    def kernel(cells, gate, operands, numbers):
        cells[gate] = operands[0][operands[2]] * operands[1] + numbers[1]

    def seen():
        *head, values = LAUNCHES[0]
        kinds = {float: ctypes.c_double}
        return head, [repr(kinds.get(type(one), lambda one: one)(one)) for one in values]

    cells = device_arrays.empty(9)
    given = cells, 3, (device_arrays.empty(9, "f4")[2:], np.float32(0.5), np.int32(1), True)
    launch.launch(kernel, (200, 32), *given, (1.0, 2.0))
    expected = seen()
    launch.prepared(kernel, (200, 32), *given, numbers=2)(1.0, 2.0)
    return seen() == expected


def blocks(m, n):
    """Of the launch that solves 100,000 problems, and the bytes between two neighbouring threads' numbers."""
    from nnlsfast._nnls import batch_cuda

    found = {}

    def noted(function, grid, count, operands):
        if function is batch_cuda.STAGES[batch_cuda._by_gram]:
            (_, columns, _, _), *own = operands[1]
            found.setdefault("blocks", min(grid[0], -(-count // grid[1])))
            found.update(matrices=len(columns), stride=max(one.strides[0] for one in own))

    launch.launch = noted
    with np.errstate(all="ignore"):
        nf.nnls_batch(np.ones((int(m), int(n))), np.ones((100_000, int(m))), device="cuda")
    return found


if __name__ == "__main__":
    install()
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
