"""Compile the declared kernels ahead of time, on all processors: into a wheel, or into the user's cache."""

import functools
import gc
import importlib
import itertools
import multiprocessing
import os
import pkgutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from nnlsfast._backend.cpu import fftw
from nnlsfast._backend.cpu.backend import variants_of
from nnlsfast._backend.cpu.fft import column_plans
from nnlsfast._backend.kernel import Kernel
from nnlsfast._operators.geometry import fast_size
from nnlsfast._runtime import cache, calls, processors, threads
from nnlsfast._runtime.calls import Compiled
from nnlsfast._runtime.code import Variant
from nnlsfast._runtime.machine import available_threads
from nnlsfast._runtime.patterns import PRECISIONS
from nnlsfast._runtime.processors import Processor

# The modules that hold the kernels of each kind of call.
_EVERY_FIT = (
    *("_backend", "_terms.data", "_terms.gaussian", "_terms.poisson", "_solve.sensitivity", "_solve.iterate"),
    *("_solve.run", "_deconvolve.estimate", "_deconvolve.picture", "_deconvolve.restore"),
)
PARTS = {
    "nnls": ("_nnls",),
    "deconvolve": (*_EVERY_FIT, "_deconvolve.default", "_sources"),
    "methods": (*_EVERY_FIT, "_operators", "_terms", "_solve", "_deconvolve.richardson_lucy"),
}
_MAX_PROCESSES = 8  # each takes about half a GB
_LONGEST_TRANSFORM = 2200  # beyond it, a restoration takes longer than the measuring
_IN_A_ROW = 4  # variants that one process takes, since those of a kernel share formulas


def kernels(part: str) -> Iterator[Kernel | Compiled]:
    """Those that the modules of one of the `PARTS` declare."""
    for name in PARTS[part]:
        root = importlib.import_module(f"nnlsfast.{name}")
        below = pkgutil.walk_packages(getattr(root, "__path__", ()), f"{root.__name__}.")
        for module in (root, *(importlib.import_module(one.name) for one in below if "cuda" not in one.name)):
            for value in vars(module).values():
                if isinstance(value, Kernel | Compiled) and value.pattern:
                    function = value.body if isinstance(value, Kernel) else value.function
                    yield from [value] * (function.__module__ == module.__name__)


def variants(parts: Iterable[str] = PARTS, precisions: Iterable[str] = PRECISIONS) -> list[Variant]:
    """Those of one kernel follow each other."""
    found = [Variant(one, as_written=True) for one in (calls.call, calls.prepare, threads.launch, threads.serve)]
    for kernel, real in itertools.product(itertools.chain(*map(kernels, parts)), precisions):
        found += variants_of(kernel, real) if isinstance(kernel, Kernel) else kernel.variants(real)
    return list(dict.fromkeys(found))


@functools.cache
def _every_variant() -> list[Variant]:
    return variants()


def fill_package(folder: str) -> None:
    """Only x86-64 has levels that are known beforehand. Elsewhere kernels are compiled when they are first used."""
    if processors.is_x86():
        with tempfile.TemporaryDirectory() as empty, _processes(None, empty) as pool:
            _fill(Path(folder), variants(), list(processors.LEVELS), pool)
        cache.save(Path(folder, fftw.SHIPPED_WISDOM), measured_wisdom())


def measured_wisdom() -> bytes:
    """In a new process that knows no earlier plans, and with nothing of ours running beside it."""
    with tempfile.TemporaryDirectory() as empty, _processes(1, empty) as pool:
        return pool.submit(_measure_transforms, empty, _LONGEST_TRANSFORM).result()


def fill_cache(missing: Sequence[Variant], workers: int | None) -> None:
    with _processes(workers, str(cache.directory())) as pool:
        _fill(cache.directory(), missing, [processors.host()], pool)


def _processes(workers: int | None, cache_folder: str) -> ProcessPoolExecutor:
    count = min(available_threads(workers), _MAX_PROCESSES)
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _use_cache, (cache_folder,))


def _use_cache(folder: str) -> None:
    os.environ["NNLSFAST_CACHE_DIR"] = folder


def _fill(folder: Path, wanted: Sequence[Variant], targets: list[Processor], pool: ProcessPoolExecutor) -> None:
    # A closure does not pickle, so the processes find each variant by its place in the list.
    places = {variant: k for k, variant in enumerate(_every_variant())}
    codes = pool.map(_compile, [places[one] for one in wanted], [targets] * len(wanted), chunksize=_IN_A_ROW)
    for variant, own in zip(wanted, codes, strict=True):
        for target, code in zip(targets, own, strict=True):
            cache.save(folder / variant.entry(target), code)


def _measure_transforms(empty: str, longest: int) -> bytes:
    """FFTW's plans for the lengths to which arrays are padded. Measuring takes longer than most restorations."""
    cache.SHIPPED = Path(empty)
    for length in sorted({fast_size(least) for least in range(1, longest)}):
        for dtype in map(np.dtype, PRECISIONS):
            fftw.row_plans(length, dtype, True)
            column_plans(length, dtype, True)
    return fftw.wisdom()


def _compile(place: int, targets: list[Processor]) -> list[bytes]:
    codes = _every_variant()[place].compile(targets)
    gc.freeze()  # Numba keeps millions of objects, and searching them for cycles would take half of the time
    return codes
